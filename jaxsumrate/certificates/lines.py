"""Puts links in a line, so that the loud neighbours of each receiver fit into a window."""

import numpy as np

from jaxsumrate.bounds.window import Line
from jaxsumrate.objectives.levels import LevelObjective

# A link that is off in the incumbent counts by one of these shares, since rivals have it on.
WHEN_OFF = (0.3, 0.7, 0.1)
# Lines are tried along this many directions of the network's spectral map.
DIRECTIONS = 4
# A pair is a little too far apart from the first share of the width on, and wholly from the second.
NEAR, FAR = 0.3, 1.0


def choose(objective: LevelObjective, powers: np.ndarray, width: int, attempt: int) -> Line:
    """The best of a few lines for an incumbent with these `powers`. Each `attempt` tries others."""
    coupling, noise, _, _, weights = map(np.asarray, objective.problem)
    low, high = np.asarray(objective.levels).T[[0, -1]]
    users, likely = len(noise), np.where(powers > low, 1, WHEN_OFF[attempt % len(WHEN_OFF)])
    heard = coupling * likely * (high - low) * (1 - np.eye(users))
    # About what each receiver's rate would gain from not hearing each link.
    gains = heard / (heard.sum(axis=1) + coupling @ low + noise)[:, None]
    gains *= (likely * weights / max(weights.max(), np.finfo(float).tiny))[:, None]
    ties = gains + gains.T
    if users <= width:
        return Line(np.arange(users), np.full(users, users - 1))
    across, along = np.linalg.eigh(np.diag(ties.sum(axis=1)) - ties)[1][:, 1:3].T
    angles = np.pi * np.arange(DIRECTIONS) / DIRECTIONS + attempt
    orders = (np.argsort(np.cos(angle) * across + np.sin(angle) * along) for angle in angles)
    found = (_windows(gains, _swapped(ties, order, width), width) for order in orders)
    return max(found, key=lambda pair: pair[0])[1]


def _swapped(ties: np.ndarray, order: np.ndarray, width: int) -> np.ndarray:
    """Swaps two links at a time, while that brings those with strong ties closer."""
    places = np.arange(len(order))
    apart = np.clip((np.abs(places[:, None] - places) / width - NEAR) / (FAR - NEAR), 0, 1)
    for _ in range(4 * len(order)):
        placed = ties[order][:, order]
        moved = placed @ apart
        rises = moved - moved.diagonal()[:, None] + placed * apart
        pair = np.unravel_index(np.argmin(rises + rises.T), rises.shape)
        if rises[pair] + rises.T[pair] > -1e-9:
            break
        order[list(pair)] = order[list(pair[::-1])]
    return order


def _windows(gains: np.ndarray, order: np.ndarray, width: int) -> tuple[float, Line]:
    """How much the best windows hear, and the line with those."""
    summed = np.pad(gains[:, order], ((0, 0), (width, 0))).cumsum(axis=1)
    behind = np.arange(len(order)) - np.argsort(order)[:, None]
    inside = np.where((behind >= 0) & (behind < width), summed[:, width:] - summed[:, :-width], -1)
    return inside.max(axis=1).sum(), Line(order, inside.argmax(axis=1))
