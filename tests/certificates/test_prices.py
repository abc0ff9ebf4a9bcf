import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import limit_rows, random_problem, sum_rates

from jaxsumrate.bounds import prices
from jaxsumrate.logarithm import log1p

BOXES = 64
shapes = pytest.mark.parametrize(("users", "budgets"), [(3, 0), (5, 2)])


def random_boxes(rng, users, budgets):
    """Problems with boxes of every width, and `[points, boxes, users]` samples with corners."""
    for _ in range(30):
        problem = jax.device_get(random_problem(rng, users, budgets, decades=12))
        high = np.minimum(1, 10 ** rng.uniform(-5, 2, (BOXES, users))) * problem.p_max
        width = np.minimum(1, 10 ** rng.uniform(-4, 2, (BOXES, 1)) * rng.random((BOXES, users)))
        low = high * (1 - width)
        share = rng.random((300, BOXES, users)) ** rng.choice(
            [0, 1, 6, np.inf], (300, BOXES, users)
        )
        points = np.clip(low + share * (high - low), low, high)
        feasible = (points @ problem.budgets.T <= 1).all(axis=-1)
        values = np.where(feasible, sum_rates(problem, points), -np.inf)
        yield problem, prices.PowerBox(low.T, high.T), points, values


def contains(box, points):
    return ((points >= box.low.T[None]) & (points <= box.high.T[None])).all(axis=-1)


@pytest.mark.quick
@shapes
def test_no_point_beats_its_bound_at_chosen_or_at_random_prices(users, budgets):
    rng = np.random.default_rng(users)
    closest = np.inf
    for problem, box, _, values in random_boxes(rng, users, budgets):
        chosen = jax.jit(prices.best_relaxation)(problem, box, rng.random(budgets))
        spoilt = chosen.interference_prices * rng.uniform(0, 3, (users, BOXES))
        other = jax.jit(prices.relax)(problem, box, spoilt, rng.random((budgets, BOXES)))
        assert np.all(values.max(axis=0) <= np.minimum(chosen.bound, other.bound))
        closest = min(closest, np.median(chosen.bound - values.max(axis=0)))
    assert closest < 1e-3  # an infinite bound would pass the rest


@shapes
def test_shrinking_and_splitting_lose_no_point_above_the_threshold(users, budgets):
    rng, removed = np.random.default_rng(users), 0
    for problem, box, points, values in random_boxes(rng, users, budgets):
        relaxed = jax.jit(prices.best_relaxation)(problem, box, np.zeros(budgets))
        threshold = np.median(np.maximum(values, 0), axis=0)
        shrunk = jax.device_get(jax.jit(prices.shrink)(problem, box, relaxed, threshold))
        lower, upper = jax.device_get(jax.jit(prices.split)(problem, shrunk))
        kept = contains(lower, points) | contains(upper, points)
        assert kept[values > threshold].all()
        removed += np.sum(~kept & np.isfinite(values))
    assert removed > 1000


@shapes
def test_following_the_slopes_loses_nothing(users, budgets):
    rng, moved = np.random.default_rng(users), 0
    for problem, box, points, values in random_boxes(rng, users, budgets):
        low, high = jax.device_get(jax.jit(prices.follow_slopes)(problem, box))
        followed = np.clip(points, low.T, high.T)[np.isfinite(values)]
        assert np.all(sum_rates(problem, followed) >= values[np.isfinite(values)] * (1 - 1e-14))
        assert np.all(followed @ problem.budgets.T <= 1)
        moved += np.sum(low == high)
    assert moved > 1000


@shapes
def test_fitting_keeps_every_point_with_a_tight_limit(users, budgets):
    rng = np.random.default_rng(users)
    for problem, _, points, _ in random_boxes(rng, users, budgets):
        inner = points[0] + 1e-9 * problem.p_max
        tight = np.minimum(inner / (inner @ limit_rows(problem).T).max(1)[:, None], problem.p_max)
        low = tight * rng.random(tight.shape)
        high = np.minimum(tight * rng.uniform(1, 3, tight.shape), problem.p_max)
        fitted, possible = jax.jit(prices.fit_to_limits, static_argnums=2)(
            problem, prices.PowerBox(low.T, high.T), True
        )
        assert possible.all()
        assert np.all(tight * (1 + 1e-15) >= fitted.low.T) and np.all(tight <= fitted.high.T)


def test_logarithm_matches_mpmath():
    x = np.concatenate([[0], np.geomspace(1e-300, 1e300, 500), np.linspace(0, 4, 2000)])
    with mpmath.workdps(40):
        expected = [float(mpmath.log1p(value)) for value in x]
    assert_allclose(jax.jit(log1p)(x), expected, rtol=3 * np.finfo(float).eps)
