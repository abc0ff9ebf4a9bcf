"""No point beats the transport bound of the whole problem, or of a box of SINRs that holds it."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import brute_force, limit_rows, paper_drops, random_problem, stack, sum_rates

import jaxsumrate as jsr
from jaxsumrate.bounds import interior_point, transport
from jaxsumrate.certificates import sinr_search
from jaxsumrate.certificates.sinr_search import SinrBox
from jaxsumrate.linalg import inverse_cholesky

USERS, BUDGETS = 3, 3
proved_bound = jax.jit(transport.proved_bound)
in_a_box = pytest.mark.parametrize("boxed", [False, True], ids=["root", "box"])


def problems(rng, count):
    """One shape, so that it compiles once. A budget of zeros is no budget."""
    for _ in range(count):
        problem = jax.device_get(random_problem(rng, USERS, BUDGETS, decades=rng.choice([2, 12])))
        yield problem._replace(budgets=problem.budgets * (rng.random((BUDGETS, 1)) < 0.4))


def box_and_best_point(rng, problem):
    """A box of any width about some feasible powers, and the best of many points in it."""
    on = problem.weights > 0
    centre = problem.p_max * rng.random(USERS) ** rng.choice([0, 1, 8], USERS) * on
    spread = 10 ** rng.uniform(-5, 0.5)
    powers = centre * np.exp(spread * rng.normal(size=(4000, USERS)))
    powers /= np.maximum((powers @ limit_rows(problem).T).max(axis=1, keepdims=True), 1)
    sinr = powers / (powers @ problem.coupling.T + problem.noise)
    corners = sinr[: rng.integers(2, 8)]
    low = corners.min(axis=0) * (1 - 1e-13) * (rng.random(USERS) < 0.7)
    high = np.where(on, corners.max(axis=0) * (1 + 1e-13), 1)
    inside = ((sinr >= low) & (sinr <= high)).all(axis=1)
    return SinrBox(low, high), sum_rates(problem, powers[inside]).max()


def cases(seed, count, boxed):
    """A problem, its box if any, and a sum rate that is reached there."""
    rng = np.random.default_rng(seed)
    for problem in problems(rng, count):
        if boxed:
            yield problem, *box_and_best_point(rng, problem)
        else:
            searched = jsr.certify(problem, 1e-7)
            assert searched.certified and searched.proof != "transport"
            yield problem, None, max(brute_force(problem, 11), searched.solution.sum_rate)


def iterates(problem, box):
    forms, state = sinr_search.begin(problem, box)
    for _ in range(25):
        yield forms, state
        state, _ = sinr_search.advance(problem, box, forms, state, 1, -1e300, -1e300)


@in_a_box
def test_the_bound_holds_after_any_number_of_steps_and_with_spoilt_multipliers(boxed):
    rng, gaps, spoilt_bounds = np.random.default_rng(1), [], []
    for problem, box, reached in cases(0, 60, boxed):
        for forms, state in iterates(problem, box):
            good = jax.device_get(interior_point.multipliers(state))
            size = 10 ** rng.uniform(-9, 2)
            spoilt = [x * np.exp(size * rng.normal(size=x.shape)) for x in good]
            if rng.random() < 0.3:
                spoilt[rng.integers(3)][0, 0] = rng.choice([0, -1, np.nan, np.inf, 1e-320, 1e300])
            spoilt_bounds.append(proved_bound(forms, transport.Multipliers(*spoilt)))
            assert reached <= min(proved_bound(forms, good), state.bound)
            assert reached <= spoilt_bounds[-1]
        # An infinite bound would pass the rest. Where an SINR is held near zero the steps may break
        # down, and rounding decides whether the first proves anything. The search has a fallback.
        assert np.isfinite(state.bound) or (boxed and box.high.min() < 1e-8)
        _, outcome = sinr_search.advance(problem, box, forms, state, 1, -1e300, -1e300)
        assert reached <= outcome.bound < np.inf
        gaps.append(state.bound / reached - 1)
    assert np.quantile(gaps, 0.1) < 0.02
    assert np.isfinite(spoilt_bounds).mean() > 0.7


def exact_bound(problem, box, forms, multipliers):
    """The formula of docs/bounds.md from the problem's own numbers, trying every corner."""
    exact = np.vectorize(mpmath.mpf, otypes=[object])
    log = np.vectorize(mpmath.log, otypes=[object])
    coupling, noise, p_max, budgets, weights = map(exact, problem)
    plan, shares, prices = (exact(np.asarray(x)) for x in multipliers)
    slopes, offsets, shifts = exact(np.asarray(forms.slopes)), np.zeros(USERS), np.ones((1, USERS))
    if box is not None:
        low, high = map(exact, box)
        shifts = np.vstack([shifts, exact(np.asarray(forms.received[USERS:, -1]))])
        ends = [log(s + shifts[1]) - slopes[USERS:] * log(1 + s) for s in (low, high)]
        offsets = np.append(offsets, np.minimum(*ends))

    plan = plan * np.tile(weights / (slopes * plan.sum(0)).reshape(-1, USERS).sum(0), len(shifts))
    columns = plan.sum(0)
    rows = columns.reshape(-1, USERS).sum(0)
    plan = plan * np.minimum(rows / plan.sum(1), 1)[:, None]
    lack = rows - plan.sum(1)
    plan = plan + np.outer(lack / (lack.sum() or 1), columns - plan.sum(0))

    ratios = []
    for corner in itertools.product([0, 1], repeat=USERS):
        own, heard = p_max * corner / noise, coupling @ (p_max * corner) / noise + 1
        conditions = 1 - budgets @ (p_max * corner)
        if box is not None:
            above = np.where(low > 0, own - low * heard, own + heard)
            conditions = np.concatenate([conditions, above, high * heard - own])
        ratios.append((shares @ (own + shifts * heard).ravel() + prices @ conditions) / heard)
    repair = np.max(ratios, axis=0)
    return np.sum(plan * (log(plan * (repair / rows)[:, None] / shares) - offsets))


@in_a_box
def test_the_evaluation_is_above_the_same_in_mpmath_and_close_to_it(boxed):
    excess = []
    for problem, box, _ in cases(2, 20, boxed):
        for forms, state in itertools.islice(iterates(problem, box), 1, None, 6):
            multipliers = interior_point.multipliers(state)
            if problem.weights.all() and np.isfinite(bound := proved_bound(forms, multipliers)):
                with mpmath.workdps(60):
                    excess.append(
                        float(float(bound) - exact_bound(problem, box, forms, multipliers))
                    )
    assert len(excess) > 40 and min(excess) > 0 and np.median(excess) < 1e-9


@pytest.mark.quick
def test_upper_bound_composes_and_is_finite_and_valid():
    batch = list(problems(np.random.default_rng(3), 40))
    batch[0] = batch[0]._replace(weights=np.zeros(USERS))
    batch[1] = batch[1]._replace(coupling=np.zeros((USERS, USERS)))
    # The solver overflows on this one, and the interference-free bound is what remains.
    batch[2] = batch[2]._replace(coupling=1e300 * np.ones((USERS, USERS)))
    bounds = jax.jit(jax.vmap(jsr.upper_bound))(stack(batch))
    free = [p.weights @ np.log1p(p.solo_sinr()) for p in batch]
    assert bounds[0] == 0 and np.all(bounds <= np.multiply(free, 1 + 1e-13))
    assert np.all(bounds >= np.array([brute_force(problem, 11) for problem in batch]))
    assert np.mean(bounds < np.multiply(free, 0.99)) > 0.5


def test_upper_bound_is_the_optimum_where_the_region_is_convex():
    drops = paper_drops(100)
    convex = jax.vmap(jsr.convexity.is_region_convex)(drops)
    gaps = jax.vmap(jsr.upper_bound)(drops) - jax.vmap(jsr.solve)(drops).sum_rate
    assert convex.sum() > 50 and gaps.min() >= 0 and gaps[convex].max() < 1e-6


def test_one_user_under_a_budget():
    problem = jsr.make_problem([[0.1]], 0.5, p_max=4, total_power=2, weights=3)
    assert 0 <= jsr.upper_bound(problem) - 3 * np.log1p(2 / 0.7) < 1e-7


def test_bad_arguments():
    problem = next(problems(np.random.default_rng(0), 1))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jsr.upper_bound(problem)
    with pytest.raises(ValueError, match="vmap"):
        jsr.upper_bound(stack([problem, problem]))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(jsr.upper_bound)(problem)


@pytest.mark.parametrize("size", [5, 53])
def test_inverse_cholesky_matches_numpy(size):
    factor = np.random.default_rng(size).normal(size=(size, 2 * size))
    expected = np.linalg.inv(np.linalg.cholesky(factor @ factor.T))
    assert_allclose(jax.jit(inverse_cholesky)(factor @ factor.T), expected, atol=1e-14)


def test_overflow_proves_nothing_false():
    forms = transport.linear_forms(jsr.make_problem([[0.0]], 1, p_max=1e250, total_power=1))
    huge = transport.Multipliers(*(np.full((1, 1), x) for x in (1, 1e70, 1e60)))
    assert transport.proved_bound(forms, huge) >= np.log(2)
    problem = jsr.make_problem(np.zeros((2, 2)), 1e-300, p_max=1e300, weights=[1, 0])
    assert 600 * np.log(10) <= jsr.upper_bound(problem) < np.inf
