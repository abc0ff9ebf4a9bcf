"""What a network's SNR and its incumbent predict about each method, before any has run.

These are head starts, in seconds. A negative one is a wait, which spares a method that is unlikely
to help its compilation. `turns` corrects a wrong prediction by what the methods then achieve.
"""

from typing import Any

import numpy as np

from jaxsumrate.certificates.method import Standing
from jaxsumrate.objectives import Objective

HEAD_START, WAIT = 3.0, -30.0
# With no more users on than this, the search on the powers usually ends within its head start.
FEW_ACTIVE_USERS = 10
# From this median SINR of users who are alone, the powers that matter span too many decades for it;
# under strong interference from the second on.
HIGH_SNR, FAIR_SNR = 1e3, 20
# It copes with that in a network of up to this many users, or with up to that many on.
VERY_SMALL, VERY_FEW_ACTIVE_USERS = 8, 4
# The search on the log SINRs gets this many seconds for each pattern of users who are on and off,
# and at least the second number. Beyond the third number of users it would never end.
SECONDS_PER_PATTERN, LEAST_SECONDS, LARGE = 1e-5, 0.05, 28
# Its guesses are in float32, so it seldom proves a gap below this share of the sum rate.
FINE = 1e-6
# A user with this share of its SINR cap is held by it.
AT_CAP = 0.999
# Within this factor of its minimum SINR, a user may be held by that.
NEAR_MINIMUM = 3
# Interference is strong if this share of the users is off, and the others' rates would rise by this
# factor without it.
MANY_OFF, MUCH_LOST = 0.2, 1.5
# Up to this many users, a search of the whole may soon close the gap, however loose its root is.
SMALL = 16
# Groups seldom help with a gap below this share of the sum rate, and give no bound at all with less
# than this many seconds for each user.
NARROW, SECONDS_PER_USER = 0.005, 0.02
# The search on levels needs no tables, and ends within milliseconds up to this many links.
FEW_LINKS = 12
# Up to this many links, windows as a rule prove the best schedule within their head start.
WINDOW_LINKS = 64


def at_caps(objective: Objective, standing: Standing) -> np.ndarray:
    """The users whom their caps hold back."""
    coupling, noise, _, _, weights = map(np.asarray, objective.problem)
    powers, caps = standing.incumbent.powers, objective.max_sinr
    needed = np.inf if caps is None else AT_CAP * np.asarray(caps) * (coupling @ powers + noise)
    return (powers > needed) & (weights > 0)


def near_minimum(objective: Objective, standing: Standing) -> np.ndarray:
    """The users whose minimum rates may hold others back. Only levels keep such rates."""
    coupling, noise, *_ = map(np.asarray, objective.problem)
    powers, least = standing.incumbent.powers, getattr(objective, "min_sinr", None)
    return powers < (0 if least is None else NEAR_MINIMUM * least) * (coupling @ powers + noise)


def suits_log_sinrs(objective: Objective, standing: Standing) -> bool:
    """Whether the search on the log SINRs is likely to beat that on the powers."""
    if objective.max_sinr is not None and at_caps(objective, standing).any():
        return True
    if users(objective) <= VERY_SMALL or _on(standing) <= VERY_FEW_ACTIVE_USERS:
        return False
    alone = np.median(objective.problem.solo_sinr()[objective.problem.weights > 0])
    return bool(alone >= (FAIR_SNR if is_strongly_coupled(objective, standing) else HIGH_SNR))


def is_strongly_coupled(objective: Objective, standing: Standing) -> bool:
    """Whether interference switches many users off, and costs the others much of their rates."""
    coupling, noise, _, _, weights = map(np.asarray, objective.problem)
    powers = standing.incumbent.powers
    undisturbed = weights @ np.log1p(powers / (coupling.diagonal() * powers + noise))
    many_off = np.mean(powers[weights > 0] == 0) >= MANY_OFF
    return bool(many_off and undisturbed >= MUCH_LOST * standing.incumbent.value)


def of_log_sinr_search(objective: Objective, standing: Standing) -> float:
    """It is for small networks with a high SNR, or with caps."""
    if users(objective) > LARGE:
        return WAIT
    if not suits_log_sinrs(objective, standing):
        return -HEAD_START
    seconds = max(SECONDS_PER_PATTERN * 2 ** users(objective), LEAST_SECONDS)
    return seconds if seconds < HEAD_START and standing.gap > FINE * standing.incumbent.value else 0


def of_power_search(objective: Objective, standing: Standing) -> float:
    """It is for networks with few users on, and it cannot see caps."""
    if suits_log_sinrs(objective, standing):
        return WAIT if users(objective) > LARGE else 0
    return HEAD_START if _on(standing) <= FEW_ACTIVE_USERS else 0


def of_transport(objective: Objective, standing: Standing) -> float:
    """It takes polynomial time, so it runs to its end, unless it is going to be loose."""
    is_loose = users(objective) > SMALL and is_strongly_coupled(objective, standing)
    has_rival = standing.seconds >= SECONDS_PER_USER * users(objective)
    return WAIT if is_loose and has_rival else np.inf


def of_sinr_search(objective: Objective, standing: Standing) -> float:
    """It starts from the transport bound."""
    return min(of_transport(objective, standing), 0)


def of_groups(objective: Objective, standing: Standing) -> float:
    """They are for the wide gaps that the others leave."""
    if standing.bound < (1 + NARROW) * standing.incumbent.value:
        return WAIT
    return -HEAD_START if users(objective) <= SMALL else 0


def of_window(objective: Objective, standing: Standing) -> float:
    """It gives a good bound at once, at any size, unless budgets bind."""
    _, _, p_max, budgets, _ = map(np.asarray, objective.problem)
    is_quick = users(objective) <= WINDOW_LINKS and np.all(budgets @ p_max <= 1)
    return HEAD_START if is_quick else LEAST_SECONDS


def of_level_search(objective: Any, standing: Standing) -> float:
    """It is for small networks, and for few users on."""
    if users(objective) <= FEW_LINKS or _on(standing) <= VERY_FEW_ACTIVE_USERS:
        return HEAD_START
    return 0 if users(objective) <= LARGE or _on(standing) <= FEW_ACTIVE_USERS else -HEAD_START


def of_continuous(objective: Objective, standing: Standing) -> float:
    """Under strong interference, powers between the levels gain a few percent."""
    return WAIT if is_strongly_coupled(objective, standing) else -HEAD_START


def of_carriers(objective: Objective, standing: Standing) -> float:
    """Its gap shrinks as the carriers grow in number."""
    return HEAD_START


def of_joined(objective: Objective, standing: Standing) -> float:
    """It is for the gap that prices leave on a few carriers."""
    return -HEAD_START


def users(objective: Objective) -> int:
    """How many count towards the sum rate."""
    return int(np.count_nonzero(np.asarray(objective.problem.weights)))


def _on(standing: Standing) -> int:
    return int(np.count_nonzero(standing.incumbent.powers))
