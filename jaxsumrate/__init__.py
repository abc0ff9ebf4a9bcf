"""Weighted sum-rate power control for wireless networks, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsumrate.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsumrate import convexity, models, networks, schedules
    from jaxsumrate.certificates.certify import Certificate, certify
    from jaxsumrate.certificates.direct import upper_bound
    from jaxsumrate.eigenpair import perron
    from jaxsumrate.files.loading import load_problem, load_study
    from jaxsumrate.general import GeneralProblem, general_problem
    from jaxsumrate.problem import Problem, from_gains, make_problem, sinr, sum_rate
    from jaxsumrate.projection import hsd_step, subgradient_projection
    from jaxsumrate.region import powers_for_rates, spectral_radius
    from jaxsumrate.solvers.hsd import hsd_rate, hsd_sinr
    from jaxsumrate.solvers.methods import alpha_fair, max_min, solve
    from jaxsumrate.solvers.solution import Solution, Status, Trace
    from jaxsumrate.solvers.wmmse import wmmse
    from jaxsumrate.sweeps import sweep

__all__ = [
    "Certificate",
    "GeneralProblem",
    "Problem",
    "Solution",
    "Status",
    "Trace",
    "alpha_fair",
    "certify",
    "convexity",
    "from_gains",
    "general_problem",
    "hsd_rate",
    "hsd_sinr",
    "hsd_step",
    "load_problem",
    "load_study",
    "make_problem",
    "max_min",
    "models",
    "networks",
    "perron",
    "powers_for_rates",
    "schedules",
    "sinr",
    "solve",
    "spectral_radius",
    "subgradient_projection",
    "sum_rate",
    "sweep",
    "upper_bound",
    "wmmse",
]

# Names load on first use, so that `jaxsumrate --help` does not wait for JAX.
_HOMES = {
    "certificates.certify": ("Certificate", "certify"),
    "certificates.direct": ("upper_bound",),
    "eigenpair": ("perron",),
    "files.loading": ("load_problem", "load_study"),
    "general": ("GeneralProblem", "general_problem"),
    "problem": ("Problem", "from_gains", "make_problem", "sinr", "sum_rate"),
    "projection": ("hsd_step", "subgradient_projection"),
    "region": ("powers_for_rates", "spectral_radius"),
    "solvers.hsd": ("hsd_rate", "hsd_sinr"),
    "solvers.methods": ("alpha_fair", "max_min", "solve"),
    "solvers.solution": ("Solution", "Status", "Trace"),
    "solvers.wmmse": ("wmmse",),
    "sweeps": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
