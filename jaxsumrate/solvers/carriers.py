"""Powers over several carriers, in time and memory that grow linearly with the carriers.

A round lets the powers settle, which puts a price on each user's power. At those prices every
carrier tries other sets of users by itself. The carriers then choose among their trials in turn,
each minding what the others have left of the limits. Newton's method finishes the best round.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.carriers import CarrierObjective, JoinedObjective, joined
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import Problem
from jaxsumrate.solvers import barrier, multistart, warm_up
from jaxsumrate.solvers.solution import Solution, Status, make_solution
from jaxsumrate.trees import select, take

# Rounds of a search, and the steps of the warm-up in each: for all carriers, and for a trial.
ROUNDS, SETTLING_STEPS, TRIAL_STEPS = 6, 40, 16
# A carrier tries this many users alone in a round, and switches as many on or off.
TRIED_USERS = 8
# The carriers choose this many times over.
SWEEPS = 2
# The fewer the carriers, the more it matters who starts on which. So there are this many searches
# over their number, within that range.
SEARCHED_CARRIERS, SEARCHES = 128, (1, 16)
# A user is on from this SINR.
ON = 0.1
# Minimum rates take more rounds. Their penalty is soft in those, but for every other choice.
ROUNDS_WITH_MINIMA, SOFT, FIRM = 16, 3.0, 100.0
# During the search a premium stays above this share of the largest weight. A minimum that is missed
# even at the second is given up, and the premium stays finite.
LEAST_PREMIUM, HIGHEST_PREMIUM = 1e-3, 1e6
# Each pass of the finish is firmer by this factor, up to ε to minus that power, beyond which
# rounding would show. A pass gains a digit or more, unless the minima are barely possible.
TIGHTER, FIRMEST, PASSES = 5.0, 0.2, 24


class Trials(NamedTuple):
    """What each carrier could do. Each field begins `[C, trials]`.

    Attributes:
        powers: `[N]`, like `rates`.
        loads: `[K + N]`, the share of each limit that they use.
        stakes: likewise, what they would gain from a limit that is larger by the factor e.
    """

    powers: Array
    rates: Array
    loads: Array
    stakes: Array


def solve(
    problem: CarrierProblem, objective: CarrierObjective, start: Array | None, effort: int = 1
) -> tuple[Solution, Array]:
    """The best KKT point that it finds, and the multipliers of the limits and minimum rates."""
    carriers, limits = objective.problem, objective.limits
    unit, scale = 1 / limits.max(axis=0), optimality.weight_scale(carriers.weights.ravel())
    scaled = _normalised(objective, unit, scale)
    if start is None:
        count = effort * int(np.clip(SEARCHED_CARRIERS // len(carriers.noise), *SEARCHES))
        shape = count, *carriers.noise.shape
        is_on = jax.random.uniform(jax.random.key(0), shape) < 1 / min(shape[2], 3)
        starts = jnp.where(is_on.at[0].set(True), 1, warm_up.QUIET**2).astype(unit.dtype)
    else:
        starts = (start / unit[None])[None]

    def searched(start: Array) -> tuple[Array, KktPoint, Array, Array]:
        pressed, point, error = _finished(*_search(scaled, limits * unit[None], start.ravel()))
        return pressed.premiums, point, error, _merit(pressed, point.powers)

    *found, merits = lax.map(searched, starts)
    premiums, point, error = take(found, jnp.argmax(merits))
    # With the premiums in the weights, the minimum rates have no more to say.
    pressed = dataclasses.replace(scaled, premiums=premiums, firmness=0)
    residual = jnp.maximum(multistart.kkt_solution(pressed, point).residual, error)
    residual = jnp.where(carriers.weights.any(), residual, 0)
    powers = scaled.problem.by_carrier(scaled.feasible(point.powers)) * unit[None]
    solution = _solution(problem, objective, powers, residual)
    multipliers = point.multipliers if premiums is None else jnp.append(point.multipliers, premiums)
    return solution, multipliers * scale


def _normalised(objective: CarrierObjective, unit: Array, scale: Array) -> JoinedObjective:
    coupling, noise, p_max, budgets, weights = objective.problem
    coupling, noise = coupling * (unit[None] / unit[:, None])[None], noise / unit[None]
    carriers = Problem(coupling, noise, jnp.ones_like(p_max), budgets, weights / scale)
    whole = joined(carriers, objective.limits * unit[None])
    if objective.min_rates is None:
        return JoinedObjective(problem=whole)
    # The aim lies just above the minimum, so that the last pass's error does not miss that.
    aims = objective.min_rates * (1 + optimality.SAFETY * optimality.tolerance(unit.dtype))
    return JoinedObjective(
        problem=whole, min_rates=aims, premiums=0 * aims + 1, firmness=0 * scale + SOFT
    )


def _repriced(objective: JoinedObjective, powers: Array, least: float) -> JoinedObjective:
    """With the pressure at these powers as the new premiums, from which a `least` can recover."""
    pressure = objective.pressure(objective.totals(objective.sinr(powers)))
    return dataclasses.replace(objective, premiums=jnp.clip(pressure, least, HIGHEST_PREMIUM))


def _merit(objective: JoinedObjective, powers: Array) -> Array:
    """The sum rate, or else minus the shares by which the minimum rates are missed."""
    value = JoinedObjective(problem=objective.problem).value(powers)
    if objective.min_rates is None:
        return value
    shortfalls = objective.shortfalls(objective.totals(objective.sinr(powers)))
    lack = shortfalls.sum(where=shortfalls > optimality.tolerance(powers.dtype))
    return jnp.where(lack > 0, -lack, value)


def _search(
    objective: JoinedObjective, limits: Array, start: Array
) -> tuple[JoinedObjective, KktPoint]:
    """The best round, and the objective with the premiums that it had."""

    def round_(carried: tuple, count: Array) -> tuple[tuple, None]:
        objective, powers, best = carried
        first = warm_up.init(objective, _fitted(objective, powers))
        state, _ = warm_up.run(objective, first, SETTLING_STEPS)
        judge = chooser = objective
        if objective.min_rates is not None:
            objective = _repriced(objective, state.powers, LEAST_PREMIUM)
            judge = dataclasses.replace(
                objective,
                premiums=0 * objective.premiums + 1,
                firmness=objective.firmness * (FIRM / SOFT),
            )
            # A soft penalty lets a user give up a carrier, and a firm one gets it those it needs.
            chooser = select(count % 2 == 1, objective, judge)
        found = KktPoint(state.powers, state.multipliers), objective.premiums
        is_better = judge.value(state.powers) > judge.value(best[0].powers)
        trials = _trials(objective, limits, state, count)
        return (objective, _chosen(chooser, trials), select(is_better, found, best)), None

    given = KktPoint(_fitted(objective, start), jnp.zeros(len(limits), start.dtype))
    rounds = jnp.arange(ROUNDS if objective.min_rates is None else ROUNDS_WITH_MINIMA)
    first = objective, start, (given, objective.premiums)
    (_, _, (point, premiums)), _ = lax.scan(round_, first, rounds)
    return dataclasses.replace(objective, premiums=premiums), point


def _fitted(objective: JoinedObjective, powers: Array) -> Array:
    """Scales each user down by the fullest of its own limits."""
    budgets = objective.problem.budgets
    loads = jnp.where(budgets > 0, (budgets @ powers)[:, None], 0).max(axis=0)
    return jnp.where(objective.problem.weights > 0, powers / jnp.maximum(loads, 1), 0)


def _trials(
    objective: JoinedObjective, limits: Array, state: warm_up.State, count: Array
) -> Trials:
    """For each carrier its present powers, and where some others lead at the present prices."""
    tangent, users = objective.tangent(state.powers), limits.shape[1]
    carriers, powers = tangent.carriers(), tangent.by_carrier(state.powers)
    tariff, tried = state.multipliers @ limits, min(users, TRIED_USERS)
    whose = state.multipliers[:, None] * limits / tariff[None]
    is_tried = (count * tried + jnp.arange(tried))[:, None] % users == jnp.arange(users)[None]

    def of_carrier(carrier: Problem, present: Array) -> Trials:
        priced = Objective(carrier, tariff=tariff)
        quiet = warm_up.quiet_powers(priced, warm_up.init(priced, present))
        loud = jnp.minimum(carrier.weights / tariff, 1)
        switched = jnp.where(priced.sinr(present) > ON, quiet, loud)
        starts = [jnp.where(is_tried, loud[None], warm_up.QUIET * quiet[None])]
        starts.append(jnp.where(is_tried, switched[None], jnp.maximum(present, quiet)[None]))

        def settled(start: Array, held: Array) -> Array:
            return warm_up.run(priced, warm_up.init(priced, start), TRIAL_STEPS, held)[0].powers

        found = jax.vmap(settled)(jnp.vstack(starts), jnp.vstack([is_tried, is_tried]))
        found = jnp.vstack([present, found]) * (carrier.weights > 0)[None]
        gain, harm = jax.vmap(optimality.marginals, (None, 0))(carrier, found)
        worth = jnp.where(found < 1, tariff[None], jnp.maximum(gain - harm, tariff[None])) * found
        rates = jnp.log1p(jax.vmap(priced.sinr)(found))
        return Trials(found, rates, found @ limits.T, worth @ whose.T)

    return jax.vmap(of_carrier)(carriers, powers)


def _chosen(objective: JoinedObjective, trials: Trials) -> Array:
    """Each carrier in turn takes the trial that does best once every limit is scaled to be full."""
    weights = objective.problem.by_carrier(objective.problem.weights).max(axis=0)
    least = optimality.floor(weights.dtype)

    def worth(sums: Trials) -> Array:
        scaling = sums.stakes @ jnp.log(jnp.maximum(sums.loads, least))
        return weights @ sums.rates - objective.penalty(sums.rates) - scaling

    def choose(sums: Trials, carrier: tuple[Trials, Array]) -> tuple[Trials, Array]:
        options = jax.tree.map(lambda all, x: (all - x[carrier[1]])[None] + x, sums, carrier[0])
        choice = jnp.argmax(jax.vmap(worth)(options))
        return take(options, choice), choice

    def sweep(_: int, carried: tuple[Trials, Array]) -> tuple[Trials, Array]:
        return lax.scan(choose, carried[0], (trials, carried[1]))

    present = jax.tree.map(lambda field: field[:, 0].sum(axis=0), trials)
    _, choices = lax.fori_loop(0, SWEEPS, sweep, (present, jnp.zeros(len(trials.powers), int)))
    return jnp.take_along_axis(trials.powers, choices[:, None, None], axis=1).ravel()


def _finished(
    objective: JoinedObjective, point: KktPoint
) -> tuple[JoinedObjective, KktPoint, Array]:
    """Newton's method. With minimum rates it runs again and again, as their premiums settle.

    Also returns the share by which a rate misses its aim, or exceeds one that has a premium.
    """
    one, eps = jnp.ones((), point.powers.dtype), float(jnp.finfo(point.powers.dtype).eps)
    if objective.min_rates is None:
        return objective, barrier.maximise(objective, point), 0 * one

    def goes_on(carried: tuple[JoinedObjective, KktPoint, Array, Array]) -> Array:
        return (carried[2] > optimality.tolerance(point.powers.dtype)) & (carried[3] < PASSES)

    def again(carried: tuple) -> tuple[JoinedObjective, KktPoint, Array, Array]:
        objective, point, _, passes = carried
        firmness = jnp.minimum(SOFT * TIGHTER ** (passes + 1), eps**-FIRMEST)
        objective = dataclasses.replace(objective, firmness=firmness)
        point = barrier.maximise(objective, point)
        objective = _repriced(objective, point.powers, eps**2)
        shortfalls = objective.shortfalls(objective.totals(objective.sinr(point.powers)))
        stakes = objective.premiums * objective.min_rates / objective.size(point.powers)
        error = jnp.maximum(shortfalls, -shortfalls * jnp.minimum(stakes, 1)).max()
        return objective, point, error, passes + 1

    return lax.while_loop(goes_on, again, (objective, point, one, 0 * one))[:3]


def _solution(
    problem: CarrierProblem, objective: CarrierObjective, powers: Array, residual: Array
) -> Solution:
    solution = make_solution(problem, powers, residual, optimality.tolerance(powers.dtype))
    if objective.min_rates is None:
        return solution
    is_missed = jnp.any(solution.rates.sum(axis=0) < objective.min_rates)
    is_beyond = jnp.any(objective.solo_rates() < objective.min_rates)
    status = jnp.where(is_missed, jnp.int32(Status.NOT_FOUND), solution.status)
    return solution._replace(status=jnp.where(is_beyond, jnp.int32(Status.INFEASIBLE), status))
