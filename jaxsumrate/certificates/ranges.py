"""The range of numbers in which the searches' products neither overflow nor underflow."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxsumrate import checks
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem, with_stand_ins

# The bounds multiply up to two powers and two ratios of powers, and float64 ends at 1e308.
POWER_RANGE = 1e60
RATIO_RANGE = 1e100
# Groups scale couplings and noise by up to 1e25 each, and multipliers scale with the weights.
MODERATE = 1e40
# Guesses are made in float32, which ends at 1e38, from numbers that are clipped to this range.
ROUGH_RANGE = 1e16


def require_provable(problem: Problem | CarrierProblem) -> None:
    """Raises, naming the entry, if a problem or a stack holds NaN or is out of that range."""
    if isinstance(problem, CarrierProblem):
        coupling, noise, *shared = map(np.asarray, problem)
        p_max, budgets, weights = (np.expand_dims(x, noise.ndim - 2) for x in shared)
        problem = Problem._make([coupling, noise, p_max * np.ones_like(noise), budgets, weights])
    coupling, noise, p_max, _, _ = fields = list(map(np.asarray, with_stand_ins(problem)))
    for name, field in zip(Problem._fields, fields, strict=True):
        reason = "it must be finite and not negative: build the problem with make_problem"
        checks.refuse(name, field, ~((field >= 0) & (field < np.inf)), reason)
    advice = "certify cannot prove anything at this scale: choose another unit of power"
    checks.refuse("p_max", p_max, (p_max > POWER_RANGE) | (p_max < 1 / POWER_RANGE), advice)
    checks.refuse("noise", noise, noise < 1 / RATIO_RANGE, advice)
    with np.errstate(over="ignore"):
        received = ((coupling @ p_max[..., None])[..., 0] + p_max) / noise
    reason = f"certify needs it below {RATIO_RANGE:g}: are the units mixed up?"
    checks.refuse("received power over noise", received, received > RATIO_RANGE, reason)


def is_moderate(problem: Problem) -> bool:
    """Whether the bounds that scale a problem's numbers still keep them within those ranges."""
    coupling, noise, p_max, _, weights = map(np.asarray, problem)
    sizes = np.r_[weights.max(), noise, (coupling @ p_max + p_max + noise) / noise]
    return bool(np.all((sizes > 1 / MODERATE) & (sizes < MODERATE)))


def roughly(objective: Objective) -> Objective:
    """The `normalised` objective in float32: good for guesses, and for nothing that is proved."""
    rough = jax.tree.map(clipped, objective.normalised())
    noise = jnp.maximum(rough.problem.noise, 1 / ROUGH_RANGE)
    return dataclasses.replace(rough, problem=rough.problem._replace(noise=noise))


def clipped(values: jax.Array) -> jax.Array:
    """In float32, where a product of two does not overflow."""
    return jnp.minimum(values, ROUGH_RANGE).astype(jnp.float32)
