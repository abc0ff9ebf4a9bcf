"""The covariance of the channel between each user and each access point's antennas.

Covariances are `[users, APs, antennas, antennas]`. Diagonal ones may be kept as a single column,
`[users, APs, antennas, 1]`, which spares large arrays the cost of their zeros.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsumrate import checks

# A Gaussian has fallen below the rounding of float64 this many standard deviations out.
GAUSSIAN_REACH = 8.6
# So has the Bessel function J_n(x) once n exceeds x by this many times the cube root of x + 1.
BESSEL_REACH = 12


def independent(gains: ArrayLike, antennas: int) -> Array:
    """The covariances `β I` of independent Rayleigh fading, as columns, from linear gains β."""
    checks.require_count("antennas", antennas)
    return jnp.tile(jnp.asarray(gains)[..., None, None], (*[1] * np.ndim(gains), antennas, 1))


def local_scattering(
    gains: ArrayLike,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    antennas: int,
    azimuth_spread: float,
    elevation_spread: float = 0.0,
) -> Array:
    """The covariances at a linear array with half-wavelength spacing, under local scattering.

        R[m, n] = β E exp(jπ (n − m) sin(φ + δ) cos(θ + ε)),   δ and ε Gaussian

    This is the model of Demir, Björnson and Sanguinetti (2021), section 2.5. The mean is summed
    as a Fourier series in the two angles, which is exact to rounding at any spread.

    Args:
        gains: β, linear, of any shape.
        azimuth: φ, in radians, of the same shape.
        elevation: θ, likewise; 0 for a flat world.
        antennas: in the array.
        azimuth_spread: the standard deviation of δ in radians, static under `jit`.
        elevation_spread: that of ε.
    """
    checks.require_count("antennas", antennas)
    checks.require_number("azimuth_spread", azimuth_spread, least=0)
    checks.require_number("elevation_spread", elevation_spread, least=0)
    dtype = checks.float_dtype(gains, azimuth, elevation)
    gains, azimuth, elevation = jnp.broadcast_arrays(
        *(jnp.asarray(x, dtype) for x in (checks.nonnegative("gains", gains), azimuth, elevation))
    )
    terms = _fourier_terms(antennas, azimuth_spread, elevation_spread).astype(dtype)

    def harmonics(angle: Array, count: int) -> Array:
        orders = jnp.arange(count, dtype=dtype) - count // 2
        return jnp.exp(1j * jnp.tensordot(angle, orders, 0))

    # The terms are even in the elevation's order, so its sines cancel.
    by_azimuth = jnp.einsum("duv,...v->...du", terms, harmonics(elevation, terms.shape[2]).real)
    first_row = jnp.sum(by_azimuth * harmonics(azimuth, terms.shape[1])[..., None, :], axis=-1)
    lag = np.arange(antennas)[None] - np.arange(antennas)[:, None]
    entries = (gains[..., None] * first_row)[..., abs(lag)]
    return jnp.where(np.broadcast_to(lag >= 0, entries.shape), entries, entries.conj())


def _fourier_terms(antennas: int, azimuth_spread: float, elevation_spread: float) -> np.ndarray:
    """The weight of `exp(j u φ + j v θ)` at each lag d, as `[d, u, v]`, centred on order 0.

    `sin φ cos θ` is half of `sin(φ + θ) + sin(φ − θ)`, and the Jacobi-Anger expansion of each part
    gives `J_{(u+v)/2}(πd/2) J_{(u−v)/2}(πd/2)`. A Gaussian spread σ damps order u by `e^(−u²σ²/2)`.
    """
    import scipy.special  # slow to import, and needed only here

    widest = np.pi * (antennas - 1)
    reach = math.ceil(widest + BESSEL_REACH * (widest + 1) ** (1 / 3))
    u, v = np.ix_(
        *(
            np.arange(-order, order + 1)
            for spread in (azimuth_spread, elevation_spread)
            for order in [int(GAUSSIAN_REACH / max(spread, GAUSSIAN_REACH / reach))]
        )
    )
    bessel = scipy.special.jv(np.arange(-reach, reach + 1), np.pi / 2 * np.c_[:antennas])
    damping = np.exp(-((u * azimuth_spread) ** 2 + (v * elevation_spread) ** 2) / 2)
    is_even = (u + v) % 2 == 0
    return is_even * damping * bessel[:, reach + (u + v) // 2] * bessel[:, reach + (u - v) // 2]


def is_diagonal(matrices: Array) -> bool:
    """Whether the matrices are kept as columns."""
    return matrices.shape[-1] == 1


def dense(matrices: Array) -> Array:
    """The matrices in full."""
    if not is_diagonal(matrices):
        return matrices
    return jnp.einsum("...m,mn->...mn", matrices[..., 0], jnp.eye(matrices.shape[-2], dtype=bool))


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes of full matrices."""
    return matrices.conj().swapaxes(-1, -2)


def plus_identity(matrices: Array) -> Array:
    """Full matrices with the noise's covariance added."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return matrices + jnp.broadcast_to(identity, matrices.shape)


@jax.custom_jvp
def square_root(matrices: Array) -> Array:
    """The Hermitian square roots of full covariances, which may be singular."""
    roots, vectors = _eigenroots(matrices)
    return vectors * roots[..., None, :] @ adjoint(vectors)


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solves `S dS + dS S = dR`. The derivative of `eigh` would be NaN at equal eigenvalues."""
    roots, vectors = _eigenroots(*primals)
    sums = roots[..., :, None] + roots[..., None, :]
    rotated = adjoint(vectors) @ tangents[0] @ vectors / jnp.where(sums > 0, sums, jnp.inf)
    return square_root(*primals), vectors @ rotated @ adjoint(vectors)


def _eigenroots(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices)
    return jnp.sqrt(jnp.maximum(values, 0)), vectors
