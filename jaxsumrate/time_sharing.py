"""`time_share`: the best mixture in time of a few power vectors, with a proved bound.

It is column generation. A linear program mixes the vectors that are known, and its prices are the
weights under which `solve` looks for more. `certify` under the best weights bounds all mixtures.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import checks, report
from jaxsumrate.bounds.prices import rounding
from jaxsumrate.certificates import compiling, mixtures
from jaxsumrate.certificates.certify import EXACT, certify
from jaxsumrate.objectives import levels as level_objective
from jaxsumrate.objectives.mean_rates import SPARE, MeanUtility, Reach
from jaxsumrate.problem import Problem, single_affine, with_stand_ins
from jaxsumrate.solvers import methods, rate_limits
from jaxsumrate.solvers.solution import Solution, Status
from jaxsumrate.trees import take

# A round tries weights at these shares of the way from the best so far to the program's prices,
# which jump about.
STRIDES = np.array([1, 0.5, 0.25, 0.12, 0.06, 0.03])
# The search for vectors ends once the next could add only this share of the gap that is to be
# proved, or after the second share of the time.
OF_THE_GAP, OF_THE_TIME = 0.05, 0.5
# A vector that has had no share for this many rounds is forgotten.
MEMORY = 30
# At the last weights many vectors are about as good, and a plain `solve` often misses the best.
EFFORT, EFFORT_ON_SCHEDULES = 4, 24
# A proof gets this share of the time that is left, so that a vector that it finds is of use.
FOR_A_PROOF = 0.8
# Minimum rates on the very edge of what is possible are only approached, and met to this share.
ON_THE_EDGE = 5e-7
# The linear program takes a smaller entry than this for zero.
SMALLEST_ENTRY = 2e-9
# The utility's size must lie between this and its inverse, with room for the prices.
UTILITY_RANGE = 1e200


class Mixture(NamedTuple):
    """Power vectors, each used for its share of the time.

    Attributes:
        powers: `[K, N]`, the most used first. K is at most N + 1.
        shares: `[K]`, which add up to 1.
        rates: `[N]`, the means over time, in nats.
        utility: `Σ w r^(1-α) / (1-α)` of those, or `Σ w log r` at α = 1.
        upper_bound: no mixture that meets the minimum rates has a higher utility.
        status: `CONVERGED` if `solve` finds no vector that would gain, `ITERATION_LIMIT` if time
            ran out first, or `NUMERICAL_FAILURE` if the linear program broke down. If the minimum
            rates are missed, it is `INFEASIBLE` where that is proved, and else `NOT_FOUND`; the
            mixture then meets the largest common share of them.
        certified: whether the bound is within the tolerance.
    """

    powers: np.ndarray
    shares: np.ndarray
    rates: np.ndarray
    utility: float
    upper_bound: float
    status: Status
    certified: bool

    def __repr__(self) -> str:
        return "\n  ".join(["Mixture", *report.summary(self)])

    @property
    def status_name(self) -> str:
        """The status in words."""
        return self.status.name.lower()


def time_share(
    problem: Problem,
    *,
    alpha: float = 0,
    min_rates: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    relative_tolerance: float = 1e-6,
    max_seconds: float = 10,
) -> Mixture:
    """Maximises the α-fair utility of the rates' means over time. Runs on the host, in float64.

    Args:
        problem: one affine problem. Its power limits hold at every moment.
        alpha: as for `alpha_fair`: 0 is the sum rate, and 1 proportional fairness.
        min_rates: the least mean rate of each user, as for `solve`.
        levels: as for `solve`.
        relative_tolerance: the gap to prove, as what raising all rates by this share would add.
        max_seconds: for the search and the proof together. Compiling does not count.

    Example:
        Alone, these users get 4 and 3 bits. Proportional fairness gives each half of the time.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> mixture = jsr.time_share(problem, alpha=1)
        >>> print(mixture.shares.round(2), (mixture.rates / np.log(2)).round(2))
        [0.5 0.5] [2.  1.5]
    """
    problem = single_affine(problem, "time_share", host=True)
    if checks.is_traced(problem):
        raise ValueError("time_share runs on the host: call it outside jit and vmap")
    checks.require_number("alpha", alpha, least=0)
    checks.require_number("relative_tolerance", relative_tolerance, above=0)
    if not max_seconds >= 0:
        raise ValueError(f"max_seconds is {max_seconds}: it must not be negative")
    wide = checks.in_float64("time_share", jax.tree.map(np.asarray, problem))
    least = rate_limits.checked(wide, 0 if min_rates is None else min_rates, None).min_rates
    shares = level_objective.checked(problem, levels)
    with compiling.stopwatch(bool) as clock:
        ends = clock() + max_seconds
        pool = _Pool(wide, shares, relative_tolerance, lambda: ends - clock())
        # A user who can have no rate is left out, as in `alpha_fair`.
        weights = np.where(pool.rates.any(axis=0), wide.weights, 0)
        most = np.log1p(np.asarray(with_stand_ins(wide).solo_sinr())) * (1 + rounding(wide))
        return _within_minima(pool, MeanUtility(weights, float(alpha), least, most))


def _within_minima(pool: "_Pool", utility: MeanUtility) -> Mixture:
    """First finds a mixture that meets the minimum rates, and then improves it."""
    start, least = pool.in_turns(), utility.least
    with np.errstate(over="ignore"):
        size = utility.size(start.rates)
    if utility.alpha > 1 and utility.weights.any() and not 1 / UTILITY_RANGE < size < UTILITY_RANGE:
        raise ValueError(f"alpha is {utility.alpha:g}: at these rates the utility leaves float64")
    if not least.any():
        return pool.best(utility, start)

    excess = max(np.max(least / utility.most), 1)
    met = pool.best(Reach(least / excess), start, enough=1)
    if met.utility >= (1 - ON_THE_EDGE) * excess:
        # The program needs some room below what is known to be met.
        least = np.minimum(least, met.rates * (1 - 1.5 * SPARE))
        return pool.best(utility._replace(least=least), met)
    is_proved = met.upper_bound < (1 - SPARE) * excess
    status = Status.INFEASIBLE if is_proved else Status.NOT_FOUND
    bound = -np.inf if is_proved else utility.ceiling()
    return Mixture(*met[:3], utility.value(met.rates), bound, status, False)


@jax.jit
def _solved(problem: Problem, weights: jax.Array, levels: Any) -> Solution:
    effort = EFFORT if levels is None or len(levels) > 2 else EFFORT_ON_SCHEDULES

    def solve(own: jax.Array) -> Solution:
        return methods.solve(problem._replace(weights=own), levels=levels, effort=effort)

    return jax.lax.map(solve, weights)


class _Pool:
    """The power vectors that are known, their rates, and for how long each has had no share."""

    def __init__(
        self, problem: Any, levels: Any, tolerance: float, seconds: Callable[[], float]
    ) -> None:
        self.problem, self.levels = problem, levels
        self.tolerance, self.seconds = tolerance, seconds
        users = len(problem.weights)
        self.powers, self.rates, self.idle = np.zeros((0, users)), np.zeros((0, users)), np.zeros(0)
        # The sum rate's own vector, and each user's best.
        firsts = np.vstack([problem.weights, np.eye(users)])
        for first in range(0, len(firsts), len(STRIDES)):
            self._seek(firsts.take(first + np.arange(len(STRIDES)), axis=0, mode="wrap"))

    def in_turns(self) -> Mixture:
        """Each user's best vector for the same time. Its utility is left to a goal."""
        used = np.unique(self.rates.argmax(axis=0))
        found = self.powers[used], np.full(len(used), 1 / len(used)), self.rates[used].mean(axis=0)
        return Mixture(*found, np.nan, np.inf, Status.CONVERGED, False)

    def best(self, goal: Reach | MeanUtility, start: Mixture, enough: float = np.inf) -> Mixture:
        """Mixes and proves, and begins again if the proof comes across a better vector."""
        found, prices = start._replace(utility=goal.value(start.rates)), None
        bound = goal.ceiling()
        while True:
            found, prices = self._mixed(goal, found, prices, enough)
            if found.utility >= enough:
                return found
            priced = self.problem._replace(weights=prices)
            seconds = FOR_A_PROOF * max(self.seconds(), 0)
            gap = self.tolerance * goal.size(found.rates)
            aim = {"relative_tolerance": EXACT.relative, "levels": self.levels}
            proof = certify(priced, gap / 2, seconds, progress=False, **aim)
            bound = min(bound, goal.surplus(prices) + proof.upper_bound)
            certified = bool(bound - found.utility <= gap)
            known = np.max(self.rates @ prices) + OF_THE_GAP * gap
            if certified or proof.solution.sum_rate <= known or self.seconds() <= 0:
                return found._replace(upper_bound=bound, certified=certified)
            self._add(take(proof.solution, None))

    def _mixed(
        self, goal: Reach | MeanUtility, best: Mixture, prices: np.ndarray | None, enough: float
    ) -> tuple[Mixture, np.ndarray]:
        """The best mixture that `solve` leads to, and the prices that promise the least bound."""

        def promise(prices: np.ndarray) -> float:
            return goal.surplus(prices) + np.max(self.rates @ prices)

        ends = (1 - OF_THE_TIME) * self.seconds()
        around = np.where(self.rates.any(axis=0), self.rates.max(axis=0), 1) / self.rates.shape[1]
        while True:
            if (answer := self._program(goal, around)) is None:
                prices = self.problem.weights if prices is None else prices
                return best._replace(status=Status.NUMERICAL_FAILURE), prices
            found, offered = answer
            around = goal.followed(around, found.rates)
            is_met = np.all(found.rates >= goal.least * (1 - ON_THE_EDGE / 2))
            if found.utility > best.utility and (is_met or isinstance(goal, Reach)):
                best = found
            prices = offered if prices is None else prices
            trials = prices + STRIDES[:, None] * (offered - prices)
            self._seek(trials)
            prices = min([prices, *trials], key=promise)

            # The program's spare on the minimum rates has its price too.
            gap = OF_THE_GAP * self.tolerance * goal.size(best.rates)
            gap += 4 * SPARE * prices @ goal.least
            if promise(prices) - best.utility <= gap or best.utility >= enough:
                return best._replace(status=Status.CONVERGED), prices
            if self.seconds() <= ends:
                return best._replace(status=Status.ITERATION_LIMIT), prices

    def _program(
        self, goal: Reach | MeanUtility, around: np.ndarray
    ) -> tuple[Mixture, np.ndarray] | None:
        """Matches the vectors' rates with the goal's demands, each rate in units of `around`."""
        owners, values, wanted = goal.demands(around)
        wanted = np.where(wanted > 0, np.maximum(wanted, SMALLEST_ENTRY * around), 0)
        count = len(self.rates)
        uses = np.vstack([-self.rates, wanted]) / around
        columns = mixtures.Columns(
            np.r_[np.zeros(count, int), owners + 1], np.pad(values, (count, 0)), uses
        )
        mixture = mixtures.best(columns, np.zeros(len(around)))
        if mixture is None:
            return None
        shares = np.maximum(mixture.shares[:count], 0)
        used = np.argsort(-shares)[: np.count_nonzero(shares)]
        powers, rates = self.powers[used], shares @ self.rates / shares.sum()
        found = powers, shares[used] / shares.sum(), rates, goal.value(rates)

        self.idle = np.where(shares > 0, 0, self.idle + 1)
        kept = (self.idle <= MEMORY) | np.isin(np.arange(count), self.rates.argmax(axis=0))
        self.powers, self.rates, self.idle = take((self.powers, self.rates, self.idle), kept)
        return Mixture(*found, np.inf, Status.CONVERGED, False), mixture.prices / around

    def _seek(self, weights: np.ndarray) -> None:
        found = jax.device_get(_solved(self.problem, weights, self.levels))
        if np.any(found.status == Status.INFEASIBLE):
            raise ValueError("even the lowest levels exceed a budget")
        self._add(take(found, np.isfinite(found.sum_rate)))

    def _add(self, found: Solution) -> None:
        self.powers, self.rates = np.r_[self.powers, found.powers], np.r_[self.rates, found.rates]
        self.idle = np.pad(self.idle, (0, len(found.powers)))
