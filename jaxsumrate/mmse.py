"""The interference behind MMSE receivers and its derivatives, for many powers at once.

It all follows from `C_nj = h_nᴴ (1 + Σ p h hᴴ)⁻¹ h_j`, whose size does not depend on the antennas.
The powers of a batch lie along the last axis, and all numbers are real, since only so does XLA
vectorise. The relative error is a few ε times the SNR.
"""

import jax.numpy as jnp
from jax import Array, lax


def gram(channels: Array) -> Array:
    """C when nobody sends, for `[N, antennas]` channels over the noise's amplitude."""
    return jnp.matmul(channels.conj(), channels.T, precision="highest")


def overlaps(gram: Array, powers: Array) -> tuple[Array, Array]:
    """The two parts of C, each `[N, N, batch]`, by Sherman and Morrison's formula for each user.

    One part is symmetric and the other skew, so on the way their sum holds both.
    """
    users = len(powers)

    def update(both: Array, user: Array | int) -> tuple[Array, ...]:
        """It is worked out a turn ahead, or XLA would repeat it for every entry."""
        row, column, is_own = both[user], both[:, user], (jnp.arange(users) == user)[:, None]
        shrink = 1 / (1 + powers[user] * row[user])[None]
        # A user's own row and column only shrink, and as a difference that would lose digits.
        row, column = jnp.where(is_own, 0, row), jnp.where(is_own, 0, column)
        share = powers[user][None] * shrink / 2
        return (
            row,
            column,
            share * (row + column),
            share * (row - column),
            jnp.where(is_own, shrink, 1),
        )

    def add(
        user: Array, carried: tuple[Array, tuple[Array, ...]]
    ) -> tuple[Array, tuple[Array, ...]]:
        both, (row, column, real, imaginary, kept) = carried
        both *= jnp.minimum(kept[:, None], kept[None])
        both += imaginary[:, None] * column[None] - real[:, None] * row[None]
        return both, update(both, jnp.minimum(user + 1, users - 1))

    first = jnp.broadcast_to((gram.real + gram.imag)[..., None], (users, *powers.shape))
    both = lax.fori_loop(0, users, add, (first, update(first, 0)))[0]
    return (both + both.swapaxes(0, 1)) / 2, (both - both.swapaxes(0, 1)) / 2


def tangents(overlaps: tuple[Array, Array], powers: Array) -> tuple[Array, Array]:
    """F, `[N, batch]`, and its Jacobian, `[N, N, batch]`: the coupling of the receivers there."""
    (real, imaginary), users = overlaps, len(powers)
    received = 1 / lax.slice_in_dim(lax.collapse(real, 0, 2), 0, users**2, users + 1)
    coupling = (real**2 + imaginary**2) * received[:, None] ** 2
    least = jnp.finfo(powers.dtype).eps * jnp.abs(received)
    return jnp.maximum(received - powers, least), coupling * (
        1 - jnp.eye(users, dtype=powers.dtype)
    )[..., None]


def hessian(overlaps: Array, costs: Array) -> Array:
    """That of `costs · F`, for one complex C."""
    own = jnp.diagonal(overlaps).real
    squares, scaled = jnp.abs(overlaps) ** 2, (costs / own**2)[:, None]
    cycles = (overlaps.T * (overlaps @ (scaled * overlaps))).real
    return 2 * (squares.T @ (scaled / own[:, None] * squares) - cycles)
