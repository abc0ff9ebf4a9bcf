"""Simulated networks, as pure functions from a PRNG key to a Problem.

A cell-free network passes through stages, each a module that can be used alone:
geometry -> large_scale -> covariances -> pilots -> estimates -> combiners -> moments -> uatf.
`cellless` runs all of them, and `from_covariances` those from the estimates on.
"""

from jaxsumrate.networks.cell_free import from_covariances
from jaxsumrate.networks.config import BOOK, PAPER, CelllessConfig
from jaxsumrate.networks.drops import cellless, cellless_layout
from jaxsumrate.networks.scenarios import D2DConfig, d2d, d2d_layout, gaussian_channel
from jaxsumrate.networks.uatf import uatf_problem

__all__ = [
    "BOOK",
    "PAPER",
    "CelllessConfig",
    "D2DConfig",
    "cellless",
    "cellless_layout",
    "d2d",
    "d2d_layout",
    "from_covariances",
    "gaussian_channel",
    "uatf_problem",
]
