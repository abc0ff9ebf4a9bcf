"""What the experiment scripts share: their flags, their drops, and how results are saved."""

import argparse
import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

FIGURES = Path(__file__).resolve().parent.parent / "paper_figures"
CERTIFIED_TO = 1e-9  # nats
PAGE_WIDTH = 7.16  # inches, as in IEEE journals

# Each method differs in dashes or marker too, so that the figures survive greyscale.
STYLES: dict[str, dict[str, Any]] = {
    "Algorithm 1 (rates)": {"color": "#003f7f", "linestyle": "-", "marker": "o"},
    "Algorithm 2 (SINRs)": {"color": "#d55e00", "linestyle": "--", "marker": "s"},
    "WMMSE, start (a)": {"color": "#009e73", "linestyle": "-.", "marker": "^"},
    "WMMSE, start (b)": {"color": "#808080", "linestyle": (0, (4, 1, 1, 1, 1, 1)), "marker": "v"},
    "Algorithm 1, scaled steps": {"color": "#56b4e9", "linestyle": ":", "marker": "x"},
    "solve": {"color": "black", "linestyle": "-", "marker": "D"},
}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags that every script has."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--out", type=Path, help="default: paper_figures/, or its quick/ folder")
    flags.add_argument("--quick", action="store_true", help="a small run, to try the script")
    return flags


def start(flags: argparse.ArgumentParser) -> argparse.Namespace:
    """Parses the flags, makes the output folder, and sets up JAX and Matplotlib."""
    options = flags.parse_args()
    options.out = options.out or (FIGURES / "quick" if options.quick else FIGURES)
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", min(os.cpu_count() or 1, 8))
    mpl.rcParams.update(
        {
            "axes.grid": True,
            "axes.titlesize": 9,
            "figure.constrained_layout.use": True,
            "font.family": "STIXGeneral",
            "font.size": 9,
            "grid.color": "0.9",
            "legend.fontsize": 8,
            "legend.framealpha": 1,
            "lines.linewidth": 1.2,
            "lines.markerfacecolor": "white",
            "lines.markersize": 4,
            "mathtext.fontset": "stix",
            "pdf.fonttype": 42,
        }
    )
    return options


def drop_key(seed: int, index: int | jax.Array) -> jax.Array:
    """The key of one drop. Every script numbers the drops of a seed alike."""
    return jax.random.fold_in(jax.random.key(seed), index)


def chord_key(key: jax.Array) -> jax.Array:
    """The key for a drop's sampled convexity tests, independent of the drop."""
    return jax.random.split(key, 5)[4]


def certified_optima(problems: jsr.Problem) -> Any:
    """The best sum rate of a drop or of each in a stack, proved to within `CERTIFIED_TO`."""
    certificate = jsr.certify(problems, tolerance=CERTIFIED_TO)
    if not np.all(certificate.certified):
        raise SystemExit(f"a drop stayed open, with a gap of {np.max(certificate.gap)} nats")
    return np.asarray(certificate.solution.sum_rate)[()]


def save(figure: Figure, stem: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes the figure as PDF and PNG, and its numbers as CSV."""
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    figure.savefig(stem.with_suffix(".png"), dpi=200)
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{x:.10g}" if isinstance(x, float) else x for x in row] for row in rows)
    print(f"wrote {stem}.pdf, .png and .csv")
