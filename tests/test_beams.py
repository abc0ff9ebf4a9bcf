"""Beams through the dual uplink, and proofs for concave interference functions."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.optimize
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from support import case_problem

import jaxsumrate as jsr
from jaxsumrate import mmse, models
from jaxsumrate.bounds import simplices


def rayleigh(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def rates_of(channels, beams, noise):
    heard = np.abs(channels.conj() @ np.swapaxes(beams, -1, -2)) ** 2
    signals = np.einsum("...nn->...n", heard)
    return np.log1p(signals / (noise + heard.sum(axis=-1) - signals))


def best_beams(rng, channels, noise, power, weights, starts=12):
    """By L-BFGS on the beams themselves, which knows nothing of the uplink."""

    def loss(parts):
        beams = (parts[::2] + 1j * parts[1::2]).reshape(channels.shape)
        return -weights @ rates_of(channels, beams * power**0.5 / np.linalg.norm(beams), noise)

    tries = rng.normal(size=(starts, 2 * channels.size))
    return -min(scipy.optimize.minimize(loss, start).fun for start in tries)


def smooth(coupling, powers):
    """Concave, standard, and with an infinite slope at zero."""
    return 0.01 + coupling @ powers + 0.05 * jnp.sqrt(powers).sum()


MODELS = {
    "mmse": lambda rng: models.mmse_receiver(rayleigh(rng, 3, 2), 10 ** rng.uniform(-4, 0)),
    "best": lambda rng: models.best_receiver(rng.exponential(size=(2, 3)) ** 3, 0.01),
    "own": lambda rng: Partial(smooth, rng.exponential(0.3, (3, 3))),
}


def test_beams_reach_the_proved_optimum_with_weights_and_uneven_noise():
    rng = np.random.default_rng(0)
    channels, power = rayleigh(rng, 40, 4, 4), 10 ** rng.uniform(0, 5, 40)
    noise, weights = 10 ** rng.uniform(-1, 1, (40, 4)), rng.uniform(0.2, 2, (40, 4))
    weights[0, 1], channels[1, 2], channels[2, 0] = 0, 0, channels[2, 1]

    def beamform(channels, noise, power, weights):
        return jsr.beamform(channels, noise, total_power=power, weights=weights)

    found = jax.jit(jax.vmap(beamform))(channels, noise, power, weights)
    assert_array_equal(found.status_name, "converged")
    assert np.all(np.linalg.norm(found.beams, axis=(1, 2)) ** 2 <= power)
    assert not found.beams[0, 1].any() and not found.beams[1, 2].any()
    rates = rates_of(channels, np.asarray(found.beams), noise)
    assert_allclose(found.rates, rates, atol=1e-8)
    assert_allclose(found.sum_rate, (weights * rates).sum(axis=1), rtol=1e-10)

    uplinks = models.dual_uplink(channels, noise, total_power=power, weights=weights)
    proved = jsr.certify(uplinks, 0, relative_tolerance=1e-4)
    assert proved.certified.all() and np.all(proved.upper_bound >= found.sum_rate)
    assert_allclose(found.sum_rate, proved.solution.sum_rate, rtol=1e-9)
    for drop in range(3, 6):
        direct = best_beams(rng, *(x[drop] for x in (channels, noise, power, weights)), starts=3)
        assert direct <= found.sum_rate[drop] + 1e-9


@pytest.mark.quick
def test_a_direct_search_over_beams_finds_the_same_optimum():
    rng = np.random.default_rng(1)
    channels, noise, weights = rayleigh(rng, 3, 2), np.array([1, 0.3, 2]), np.array([1, 0.7, 1.6])
    found = jsr.beamform(channels, noise, total_power=10, weights=weights)
    assert found.sum_rate == pytest.approx(best_beams(rng, channels, noise, 10, weights), rel=1e-7)


@pytest.mark.parametrize(("antennas", "dtype"), [(64, np.complex64), (6, np.complex128)])
def test_sixteen_users_beat_zero_forcing_to_the_strongest(antennas, dtype):
    channels = rayleigh(np.random.default_rng(2), 16, antennas).astype(dtype)
    found = jsr.beamform(channels, 1, total_power=100)
    assert found.status_name == "converged" and found.beams.dtype == dtype
    assert_allclose(rates_of(channels.astype(complex), found.beams, 1), found.rates, atol=1e-3)
    chosen = channels[np.argsort(np.linalg.norm(channels, axis=1))[-min(16, antennas - 1) :]]
    forced = np.linalg.pinv(chosen.conj()).T
    forced *= (100 / len(chosen)) ** 0.5 / np.linalg.norm(forced, axis=1, keepdims=True)
    assert found.sum_rate > rates_of(chosen, forced, 1).sum()


def test_one_user_gets_maximum_ratio():
    found = jsr.beamform([[3, 4j]], "0dBm", total_power="4mW")
    assert_allclose(found.beams, [[1.2, 1.6j]])
    assert_allclose(found.sum_rate, np.log(101))


@pytest.mark.parametrize("snr", [1, 1e4, 1e9])
def test_the_batched_receivers_are_as_accurate_as_proofs_assume(snr):
    rng = np.random.default_rng(3)
    for spread in (1, 1e-4):  # the second has nearly parallel channels
        channels = (rayleigh(rng, 1, 3) + spread * rayleigh(rng, 5, 3)) * snr**0.5
        problem, powers = models.dual_uplink(channels, 1, total_power=1), rng.random(5) ** 4
        heard, coupling = (x[..., 0] for x in jax.jit(models.evaluated)(problem, powers[:, None]))
        with mpmath.workdps(60):
            h = mpmath.matrix(channels.T.tolist())
            exact = h.H * (mpmath.eye(3) + h * mpmath.diag(powers.tolist()) * h.H) ** -1 * h
            own = np.array([float(1 / exact[n, n].real - powers[n]) for n in range(5)])
            slopes = [
                [float(abs(exact[n, j] / exact[n, n]) ** 2) for j in range(5)] for n in range(5)
            ]
        allowed = models.accuracy(problem) / 4
        assert_allclose(heard, own, rtol=allowed)
        assert np.all(
            np.abs(np.asarray(coupling) - slopes + np.eye(5)).sum(axis=1)
            <= allowed * (own + np.sum(slopes, 1))
        )


def test_the_hessian_of_the_receivers_agrees_with_autodiff():
    rng = np.random.default_rng(4)
    channels, (powers, costs) = rayleigh(rng, 4, 3), rng.random((2, 4))
    real, imaginary = jax.jit(mmse.overlaps)(mmse.gram(channels), powers[:, None])
    expected = jax.jit(jax.hessian(lambda p: costs @ models.mmse_receiver(channels, 1)(p)))(powers)
    assert_allclose(mmse.hessian((real + 1j * imaginary)[..., 0], costs), expected, atol=1e-12)


@jax.jit
def bounds_and_values(problem, directions, guesses, mixtures):
    """Each cone's bound from a tangent anywhere, and sum rates at its feasible powers."""
    bounds = simplices.tops(problem, simplices.outer(problem, directions), guesses).max(axis=0)
    powers = jnp.einsum("nkb,skb->sbn", directions, mixtures).reshape(-1, len(guesses))
    values = jax.vmap(lambda p: jsr.sum_rate(problem, p / problem.norm(p)))(powers)
    return bounds, values.reshape(len(mixtures), -1).max(axis=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("order", [1, 1.5, 2, 7, np.inf])
def test_no_powers_of_a_cone_beat_its_bound(model, order):
    rng = np.random.default_rng(5)
    for _ in range(6):
        norm = models.lp_norm(order, rng.uniform(0.3, 3, 3))
        problem = jsr.general_problem(
            MODELS[model](rng), norm, rng.uniform(0, 2, 3), concave=model == "own"
        )
        centres, widths = rng.random((3, 1, 60)) ** 3, np.geomspace(1e-4, 10, 60)
        directions = centres + widths * rng.random((3, 3, 60)) * (rng.random((3, 3, 60)) < 0.6)
        middles = np.asarray(simplices.outer(problem, centres.repeat(3, axis=1)).corners[:, 0])
        guesses = middles * np.exp(np.minimum(widths, 1) * rng.normal(size=(3, 60)))
        mixtures = np.concatenate(
            [np.eye(3)[..., None].repeat(60, 2), rng.random((40, 3, 60)) ** 3]
        )
        bounds, values = bounds_and_values(problem, directions, guesses, mixtures)
        assert np.all(bounds >= values) and np.min(bounds - values) < 1e-4


@pytest.mark.parametrize(("model", "order"), [("mmse", np.inf), ("best", 2), ("own", 1)])
def test_certify_agrees_with_a_grid(model, order):
    rng, axis = np.random.default_rng(6), np.r_[0, np.geomspace(1e-3, 1, 24)]
    # Beyond 16384 points this would meet the fault of jaxlib 0.10.2 that docs/limits.md describes.
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)[1:]
    values = jax.jit(jax.vmap(lambda x, p: jsr.sum_rate(x, p / x.norm(p)), (None, 0)))
    for _ in range(4):
        weights, norm = rng.uniform(0.5, 2, 3), models.lp_norm(order, 2.0)
        problem = jsr.general_problem(MODELS[model](rng), norm, weights, concave=model == "own")
        found, best = jsr.certify(problem, 0, relative_tolerance=1e-3), values(problem, grid).max()
        assert found.certified and found.proof == "concavity"
        assert best <= found.upper_bound <= 1.01 * best
        assert problem.norm(found.solution.powers) <= 1


def test_a_function_must_be_declared_concave_and_is_then_tested():
    def worst_case(powers):
        return 0.1 + jnp.maximum(powers[::-1], 0.5 * powers.sum())

    def slightly_bent(powers):
        return (
            0.1
            + jnp.sqrt(powers.sum())
            + 0.02 * jnp.abs(powers[0] - powers[1])
            + powers.sum()
            + 0 * powers
        )

    build = functools.partial(jsr.general_problem, norm=models.lp_norm(1), weights=np.ones(2))
    with pytest.raises(ValueError, match=r"general_problem\(..., concave=True\)"):
        jsr.certify(build(case_problem("two_users_periodic").interference))
    for function in (worst_case, slightly_bent, lambda p: 0.1 + jnp.linalg.norm(p) + 0 * p):
        assert models.check_interference(jax.random.key(0), function, np.ones(2)).holds
        with pytest.raises(ValueError, match="interference function is not concave from"):
            jsr.certify(build(function, concave=True))


def test_a_ridge_between_like_corners_does_not_stall_the_search():
    gains = [[4.223, 0.0534, 8.559], [1.164, 19.65, 0.0586]]
    norm = models.lp_norm(1, np.array([0.0202, 0.586, 14.61]))
    problem = jsr.general_problem(models.best_receiver(gains, 1), norm, [4.788, 0.175, 0.136])
    assert jsr.certify(problem, max_seconds=20).certified


@pytest.mark.parametrize(
    ("norm", "cause"),
    [
        (lambda p: jnp.minimum(p[0] + 4 * p[1], 4 * p[0] + p[1]), "is not convex"),
        (lambda p: (p**2).sum(), "does not double"),
        (lambda p: jnp.abs(p[0] - p[1]) + 0.1 * p.sum(), "falls as a power rises"),
    ],
)
def test_what_is_no_norm_is_caught(norm, cause):
    with pytest.raises(ValueError, match=cause):
        jsr.certify(jsr.general_problem(models.mmse_receiver(np.eye(2), 1), norm, np.ones(2)))


def test_in_float32_a_faint_user_spoils_nothing_and_too_high_an_snr_shows():
    def beamform(faint, power):
        return jsr.beamform(
            np.complex64([[1, 0.2j], [0.3, 1], [faint, faint]]), 0.1, total_power=power
        )

    for faint in (1e-7, 1e-10, 1e-30):
        assert beamform(faint, 1).status_name == "converged"
        assert beamform(faint, 1).sum_rate == pytest.approx(beamform(0, 1).sum_rate)
    assert beamform(1, 1e7).status_name != "converged"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"channels": [1, 2]}, r"channels must be \[users, antennas\]"),
        ({"channels": [[1, np.nan]]}, "must be finite"),
        ({"channels": np.ones((5, 2, 3))}, "map it over the batch with jax.vmap"),
        ({"noise": 0}, "noise is 0"),
        ({"noise": [1, 2, 3]}, "one entry for each of 2 users"),
        ({"total_power": [1, 2]}, "total_power must be one number"),
    ],
)
def test_bad_arguments_are_named(given, cause):
    with pytest.raises(ValueError, match=cause):
        jsr.beamform(**({"channels": np.ones((2, 3)), "noise": 1, "total_power": 1} | given))
