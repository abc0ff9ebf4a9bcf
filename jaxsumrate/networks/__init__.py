"""The paper's cell-less uplink: placement -> gains -> channels -> UatF moments -> Problem."""

from jaxsumrate.networks.config import CelllessConfig
from jaxsumrate.networks.drops import cellless, cellless_layout
from jaxsumrate.networks.uatf import uatf_problem

__all__ = ["CelllessConfig", "cellless", "cellless_layout", "uatf_problem"]
