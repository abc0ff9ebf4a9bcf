"""A drop of the cell-free book's network in plain NumPy, with every loop over samples vectorised.

It draws true channels and noisy pilots, and solves for each combiner as its formula reads.
"""

from typing import Any

import numpy as np
import scipy.linalg

# Gauss-Hermite nodes for each angle. At 15° and four antennas they leave an error of about 1e-9.
NODES = 20


def drop(rng: np.random.Generator, layout: Any, config: Any) -> tuple[np.ndarray, np.ndarray]:
    """The uplink's coupling and noise, for P-MMSE, or for LP-MMSE with LSFD."""
    gains = 10 ** ((layout.gains_db - config.noise_dbm) / 10)
    matrices = gains[..., None, None] * _correlations(layout, config)
    pilots, serving = _pilots_and_clusters(gains, config.pilot_length)
    channels, estimates, errors = _estimates(rng, matrices, pilots, config)
    rows = _central if config.combiner == "central-mmse" else _local
    signal, received, norms = map(
        np.array, zip(*rows(channels, estimates, errors, serving, config.p_max_mw), strict=True)
    )
    return received / signal[:, None] - np.eye(len(signal)), norms / signal


def _correlations(layout: Any, config: Any) -> np.ndarray:
    apart = layout.users[:, None] - layout.access_points
    x, y = np.moveaxis(apart - config.side_m * np.round(apart / config.side_m), -1, 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
    azimuths = np.arctan2(y, x)[..., None] + np.radians(config.azimuth_spread_deg) * nodes
    elevations = np.arctan2(config.height_m, np.hypot(x, y))[..., None]
    elevations = elevations + np.radians(config.elevation_spread_deg) * nodes
    phase = np.exp(1j * np.pi * np.sin(azimuths)[..., None] * np.cos(elevations)[..., None, :])
    lags = np.arange(config.antennas)
    row = np.stack([phase**lag @ weights @ weights for lag in lags], axis=-1) / (2 * np.pi)
    entries = row[..., abs(lags - lags[:, None])]
    return np.where(lags >= lags[:, None], entries, entries.conj())


def _pilots_and_clusters(gains: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    pilots, strongest = np.arange(len(gains)), gains.argmax(axis=1)
    for user in range(length, len(gains)):
        pilots[user] = np.bincount(pilots[:user], gains[:user, strongest[user]]).argmin()
    best = np.array([gains[pilots == pilot].max(axis=0) for pilot in pilots])
    return pilots, (gains == best) | (strongest[:, None] == np.arange(gains.shape[1]))


def _estimates(
    rng: np.random.Generator, matrices: np.ndarray, pilots: np.ndarray, config: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Channels and estimates as `[users, APs, antennas, samples]`, and the errors' covariances."""

    def white(*shape: int) -> np.ndarray:
        return rng.normal(0, 0.5**0.5, (*shape, 2 * config.samples)).view(complex)

    values, vectors = np.linalg.eigh(matrices)
    channels = vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ white(*values.shape)
    estimates, errors = np.empty_like(channels), np.empty_like(matrices)
    energy = config.p_max_mw * config.pilot_length
    for pilot in np.unique(pilots):
        own = pilots == pilot
        received = energy**0.5 * channels[own].sum(axis=0) + white(*values.shape[1:])
        inverse = np.linalg.inv(energy * matrices[own].sum(axis=0) + np.eye(config.antennas))
        estimates[own] = energy**0.5 * matrices[own] @ inverse @ received
        errors[own] = matrices[own] - energy * matrices[own] @ inverse @ matrices[own]
    return channels, estimates, errors


def _mmse(estimates: np.ndarray, error: np.ndarray, wanted: np.ndarray, power: float) -> np.ndarray:
    """From `[samples, antennas, users]` estimates, the combiners of the `wanted` columns."""
    matrix = power * (estimates @ estimates.conj().mT + error) + np.eye(len(error))
    return power * np.linalg.solve(matrix, estimates[..., wanted])


def _central(
    channels: np.ndarray,
    estimates: np.ndarray,
    errors: np.ndarray,
    serving: np.ndarray,
    power: float,
) -> list[tuple[float, np.ndarray, float]]:
    rows = []
    for user, points in enumerate(serving):
        near = np.flatnonzero(serving[:, points].any(axis=1))
        known = estimates[np.ix_(near, points)].reshape(len(near), -1, channels.shape[-1])
        error = scipy.linalg.block_diag(*errors[np.ix_(near, points)].sum(axis=0))
        vector = _mmse(np.ascontiguousarray(known.T), error, near == user, power)[..., 0]
        heard = channels[:, points].reshape(len(serving), -1, len(vector))
        products = np.einsum("sa,ias->is", vector.conj(), heard)
        norm = np.sum(abs(vector) ** 2) / len(vector)
        rows.append((abs(products[user].mean()) ** 2, np.mean(abs(products) ** 2, axis=1), norm))
    return rows


def _local(
    channels: np.ndarray,
    estimates: np.ndarray,
    errors: np.ndarray,
    serving: np.ndarray,
    power: float,
) -> list[tuple[float, np.ndarray, float]]:
    users, points = serving.shape
    means, variances = np.zeros((users, users, points), complex), np.zeros((users, users, points))
    norms = np.zeros((users, points))
    for point, served in enumerate(serving.T):
        known, error = estimates[served, point].T, errors[served, point].sum(axis=0)
        vectors = _mmse(known, error, np.arange(served.sum()), power)
        products = vectors.conj().mT @ channels[:, point].T
        means[served, :, point], variances[served, :, point] = products.mean(0), products.var(0)
        norms[served, point] = np.sum(abs(vectors) ** 2, axis=1).mean(axis=0)

    rows = []
    for user, own in enumerate(serving):
        mean, variance, norm = means[user][:, own], variances[user][:, own], norms[user, own]
        near = serving[:, own].any(axis=1)
        second = mean[near].T @ mean[near].conj() + np.diag(variance[near].sum(axis=0))
        weights = np.linalg.solve(power * second + np.diag(norm), mean[user])
        coherent, squares = abs(mean @ weights.conj()) ** 2, abs(weights) ** 2
        rows.append((coherent[user], coherent + variance @ squares, norm @ squares))
    return rows
