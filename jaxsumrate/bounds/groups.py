"""A bound on a large network from small groups of its users, which docs/bounds.md derives.

Each user's weight is split among its groups, and so is all that it hears. A rate is convex in the
interference, so the groups' optima add up to at least the network's, whatever the split.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.levels import LevelObjective
from jaxsumrate.problem import Problem

# Logits are clipped to this size, so that no share underflows and no coupling grows by over 1e25.
MAX_LOGIT = 10.0


class Cover(NamedTuple):
    """Groups of users, with the groups first. `cover` builds it.

    Attributes:
        members: `[S]`.
        paths: `[S, S + 1]`, a number for each way in which a member hears another, or its noise.
        held: `[S]`, the members who keep their rate limits, and so hear just what they really do.
        networks: each group's own part of the network.
    """

    members: np.ndarray
    paths: np.ndarray
    held: np.ndarray
    networks: Objective


class Split(NamedTuple):
    """Logits of each group's shares.

    Attributes:
        weights: `[groups, S]`.
        paths: `[groups, S, S + 1]`, added to those of the weights.
    """

    weights: Any
    paths: Any


def cover(objective: Objective, members: np.ndarray, held: np.ndarray) -> Cover:
    """The groups with these `[groups, S]` members. `held` is `[N]`, and any choice is valid."""
    coupling, noise, _, budgets, weights = map(np.asarray, objective.problem)
    (groups, size), users = members.shape, len(noise)
    if np.any(np.diff(np.sort(members)) == 0):
        raise ValueError("a group has one user twice")
    sources = np.hstack([members, np.full((groups, 1), users)])
    _, paths = np.unique(members[..., None] * (users + 1) + sources[:, None], return_inverse=True)

    # Leaving a budget out can only raise the optimum, so a group keeps those that bind it most.
    p_max = np.asarray(objective.unit)[members]
    rows: Any = budgets[:, members].swapaxes(0, 1)
    fullest = np.argsort(-(rows @ p_max[..., None]), axis=1)[:, :size]
    rows = np.take_along_axis(rows, fullest, axis=1)
    among = coupling[members[..., None], members[:, None]]
    problems = Problem(among, noise[members], p_max, rows, weights[members])

    caps = None if objective.max_sinr is None else np.asarray(objective.max_sinr)[members]
    if caps is not None:
        # A capped rate is not convex in the interference. Its tangent at the cap rises to this.
        raised = caps + (1 + caps) * np.expm1(caps / (1 + caps))
        caps = np.where(held[members], caps, raised * (1 + _rounding(members, float)))
    paths = paths.reshape(groups, size, -1).astype(np.int32)
    networks = Objective(problems, caps)
    if isinstance(objective, LevelObjective):
        # A minimum rate holds only for what its user really hears.
        levels, least = np.asarray(objective.levels)[members], objective.min_sinr
        least = None if least is None else np.where(held, least, 0)[members]
        networks = LevelObjective(problems, caps, levels=levels, min_sinr=least)
    return Cover(members.astype(np.int32), paths, held[members], networks)


def shared(cover: Cover, split: Split) -> Objective:
    """The groups' objectives under any split, rounded in favour of their sum rates."""
    coupling, noise, p_max, budgets, weights = cover.networks.problem
    logits = Split(*(jnp.clip(jnp.nan_to_num(x), -MAX_LOGIT, MAX_LOGIT) for x in split))

    def totals(values: Array, labels: np.ndarray, count: int) -> Array:
        return jax.ops.segment_sum(values.ravel(), labels.ravel(), count)[labels]

    # A user's path from its noise stands for the user.
    count, owners = cover.paths.size, cover.paths[:, :, -1]
    shares = jnp.exp(logits.weights) / totals(jnp.exp(logits.weights), owners, count)
    gains = jnp.exp(logits.paths)
    gains /= totals(shares[..., None] * gains, cover.paths, count)
    margin = _rounding(cover.members, noise.dtype)
    gains = jnp.where(cover.held[..., None], 1, gains * (1 - margin))
    heard = coupling * gains[..., :-1], noise * gains[..., -1]
    problems = Problem(*heard, p_max, budgets, weights * shares * (1 + margin))
    return dataclasses.replace(cover.networks, problem=problems)


def total_bound(objective: Objective, members: np.ndarray, bounds: np.ndarray) -> float:
    """From bounds on the `shared` objectives. A user in no group counts as if it were alone."""
    alone = np.asarray(objective.problem.weights) * np.log1p(objective.problem.solo_sinr())
    alone[members] = 0
    return float((bounds.sum() + alone.sum()) * (1 + _rounding(np.r_[bounds, alone], float)))


def _rounding(terms: np.ndarray, dtype: np.typing.DTypeLike) -> float:
    """A generous bound on the relative error of a share or a sum over that many terms."""
    return 4 * (len(terms) + 16) * float(jnp.finfo(dtype).eps)
