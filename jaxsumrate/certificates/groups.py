"""The proof by groups: choose them, split the network among them, prove each, and grow them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsumrate.bounds import groups
from jaxsumrate.bounds.groups import Cover
from jaxsumrate.certificates import (
    incumbents,
    level_search,
    log_sinr_search,
    neighbourhoods,
    power_search,
    prospects,
    ranges,
    search,
    splitting,
)
from jaxsumrate.certificates.compiling import jit_once, jit_search
from jaxsumrate.certificates.method import Method, Standing, Step
from jaxsumrate.certificates.portfolio import MANY, Portfolio
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.levels import LevelObjective
from jaxsumrate.solvers import local_search

# Groups start at the first size, or at the second under strong interference, where searches are
# quick, given the third number of seconds for each user. They end at the last size.
SMALLEST, QUICK_SIZE, QUICK_SECONDS, LARGEST = 8, 12, 0.15, 24
# The size grows by this many users, which takes about that many times as long.
GROWTH, COST_OF_GROWTH = 2, 3
# A group leaves out at least this many users. With fewer, the whole network is as quickly searched.
LEFT_OUT = 4
# Each user is in about this many groups. A small network has that many groups all the same.
OVERLAP, LEAST_GROUPS = 12, 40
# Rounds of splitting are this many times the size squared, and a step does the second number of
# them over the number of members, which takes about a tenth of a second.
ROUNDS, ROUNDS_PER_STEP = 0.8, 5000
# There are fewer if they would take more than this share of the time.
SPLITTING_SHARE = 0.35
# A search ends within this share of the gap that the split leaves, and larger groups take over at
# the second share.
FINEST, ENOUGH = 0.05, 0.5
# There is no bound until every group has had its turn. So if there are `MANY`, each search ends at
# its part of this share of the sum rate.
COARSE = 0.005
# The first groups are expected to leave this share of the sum rate, and larger ones the second
# share of the gap.
FIRST_PROMISE, PROMISE = 0.02, 0.5
# This many roundings of the groups' powers are tried as incumbents.
CANDIDATES = 16

_shared = jit_once(groups.shared)


@dataclasses.dataclass
class _Stage:
    """The work on groups of one size.

    Attributes:
        rough: the cover as `splitting` wants it.
        began: the method's seconds at the start.
        hope: the gap that this stage was expected to leave.
    """

    cover: Cover
    rough: Cover
    splitting: splitting.State
    search: search.Search
    began: float
    hope: float
    proofs: Portfolio | None = None


def _step(objective: Objective, standing: Standing, stage: _Stage | tuple[()]) -> Step:
    if not stage:
        users = len(objective.problem.noise)
        is_quick = prospects.is_strongly_coupled(objective, standing)
        is_quick &= standing.seconds >= QUICK_SECONDS * users and _fits(objective, QUICK_SIZE)
        hope = FIRST_PROMISE * standing.incumbent.value
        stage = _stage(objective, standing, QUICK_SIZE if is_quick else SMALLEST, hope)
    assert isinstance(stage, _Stage)
    if stage.proofs is None:
        return _split(objective, standing, stage)

    proofs, value = stage.proofs, standing.incumbent.value
    estimate = groups.total_bound(objective, stage.cover.members, proofs.values)
    aim = max((standing.threshold - estimate) / 2, FINEST * max(estimate - value, standing.gap))
    aim = max(aim, COARSE * value) if len(proofs.values) > MANY else aim
    boxes = proofs.step(aim / len(proofs.values), standing.seconds)
    bound = groups.total_bound(objective, stage.cover.members, proofs.bounds)

    size, hope = stage.cover.members.shape[1] + GROWTH, PROMISE * (estimate - value)
    is_done = proofs.is_done
    has_time = COST_OF_GROWTH * (standing.spent - stage.began) < standing.seconds
    may_grow = _fits(objective, size) and (is_done or (has_time and estimate > standing.threshold))
    following = None if is_done else stage
    if may_grow and (is_done or bound - estimate < ENOUGH * (estimate - value)):
        following = _stage(objective, standing, size, hope)
    return Step(following, bound, None, boxes, outlook=value + hope if may_grow else estimate)


def _fits(objective: Objective, size: int) -> bool:
    """Whether groups of that size are well below the whole network."""
    return size <= min(LARGEST, prospects.users(objective) - LEFT_OUT)


def _stage(objective: Objective, standing: Standing, size: int, hope: float) -> _Stage:
    count = max(math.ceil(OVERLAP * len(objective.problem.noise) / size), LEAST_GROUPS)
    members = neighbourhoods.choose(objective.problem, count, size)
    held = prospects.at_caps(objective, standing) | prospects.near_minimum(objective, standing)
    cover = groups.cover(objective, members, held)
    rough = cover._replace(networks=_rough(cover.networks))
    first = splitting.init(rough, standing.incumbent.powers / np.asarray(objective.unit))
    if isinstance(objective, LevelObjective):
        kind: Any = level_search
    else:
        kind = log_sinr_search if prospects.suits_log_sinrs(objective, standing) else power_search
    return _Stage(cover, jax.device_put(rough), first, kind.SEARCH, standing.spent, hope)


@jit_once
def _rough(networks: Objective) -> Objective:
    rough = jax.vmap(ranges.roughly)(networks)
    weights = networks.problem.weights / networks.problem.weights.max()
    return dataclasses.replace(
        rough, problem=rough.problem._replace(weights=weights.astype(np.float32))
    )


def _split(objective: Objective, standing: Standing, stage: _Stage) -> Step:
    """Improves the split. Once that is done, it sets the proofs up and offers an incumbent."""
    members = stage.cover.members
    done, spent = int(stage.splitting.rounds), standing.spent - stage.began
    in_time = SPLITTING_SHARE * (spent + standing.seconds) * done / spent if done else np.inf
    planned = max(int(min(ROUNDS * members.shape[1] ** 2, in_time)), done + 1)
    rounds = min(math.ceil(ROUNDS_PER_STEP / members.size), planned - done)
    stage.splitting, values = splitting.advance(stage.rough, stage.splitting, rounds, planned)
    outlook = standing.incumbent.value + stage.hope
    if done + rounds < planned:
        return Step(stage, np.inf, outlook=outlook)

    split = jax.tree.map(lambda logits: np.asarray(logits, float), stage.splitting.split)
    objectives = jax.device_get(_shared(stage.cover, split))
    best = np.asarray(values, float).max(axis=1) * stage.cover.networks.problem.weights.max()
    stage.proofs = Portfolio(
        objectives, np.nan_to_num(best, posinf=0), stage.search._replace(short_users=0)
    )
    return Step(stage, np.inf, _rounded(objective, stage, objectives), outlook=outlook)


def _rounded(objective: Objective, stage: _Stage, objectives: Objective) -> jax.Array:
    """The best of some powers in which each user is on as often as in the groups' mixtures."""
    coupling, noise, _, _, weights = objectives.problem
    pool, use = np.asarray(stage.splitting.pool), np.asarray(stage.splitting.use)
    is_on = pool > splitting.ON * (coupling @ pool + noise[..., None])
    often = (is_on @ use[..., None])[..., 0] / use.sum(axis=1, keepdims=True)
    unit, members = np.asarray(objective.unit), stage.cover.members.ravel()
    votes, voters = (np.bincount(members, x.ravel(), len(unit)) for x in (weights * often, weights))
    draws = np.random.default_rng(0).random((CANDIDATES, len(unit)))
    # The first candidate follows the majority, and the later ones more and more the draws.
    needed = 0.5 + (draws - 0.5) * np.linspace(0, 1, CANDIDATES)[:, None]
    candidates = unit * (votes > needed * voters)
    if isinstance(objective, LevelObjective):
        return _best_levels(objective, candidates)
    return incumbents.best_of(objective, candidates)


@jit_search
def _best_levels(objective: LevelObjective, candidates: jax.Array) -> jax.Array:
    return local_search.best_from(objective, candidates)[0]


def _applies(objective: Objective) -> bool:
    return _fits(objective, SMALLEST) and ranges.is_moderate(objective.problem)


METHOD = Method("groups", _step, _applies, head_start=prospects.of_groups)
ON_LEVELS = METHOD._replace(kind=LevelObjective)
