"""What the experiment scripts share: their flags, their drops, and how results are saved."""

import argparse
import csv
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib.style
import numpy as np
import style
from matplotlib.figure import Figure

import jaxsumrate as jsr

FIGURES = Path(__file__).resolve().parent.parent / "paper_figures"
CERTIFIED_TO = 1e-9  # nats

Results = tuple[Sequence[str], Iterable[Sequence[Any]]]  # a header and rows
Table = dict[str, np.ndarray]  # a CSV file's columns


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags that every script has."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--out", type=Path, help="default: paper_figures/, or its quick/ folder")
    flags.add_argument("--quick", action="store_true", help="a small run, to try the script")
    flags.add_argument(
        "--redraw", action="store_true", help="only draw the figure, from an earlier run's CSV"
    )
    return flags


def start(flags: argparse.ArgumentParser) -> argparse.Namespace:
    """Parses the flags, makes the output folder, and sets up JAX and Matplotlib."""
    options = flags.parse_args()
    options.out = options.out or (FIGURES / "quick" if options.quick else FIGURES)
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", min(os.cpu_count() or 1, 8))
    matplotlib.style.use(style.SHEET)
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


def run(
    options: argparse.Namespace,
    name: str,
    measure: Callable[[argparse.Namespace], Results],
    report: Callable[[Table], None],
    draw: Callable[[Table], Figure],
) -> None:
    """Measures into a CSV file, and makes the printed report and the figure from that alone."""
    path = options.out / f"{name}.csv"
    if not options.redraw:
        write(path, *measure(options))
        report(read(path))
    figure = draw(read(path))
    figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    figure.savefig(path.with_suffix(".png"))
    print(f"drew {path.with_suffix('.pdf')} and .png from {path.name}")


def write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{x:.10g}" if isinstance(x, float) else x for x in row] for row in rows)


def read(path: Path) -> Table:
    """Each column as numbers, with NaN for an empty cell, or else as text."""
    if not path.is_file():
        raise SystemExit(f"the results of an earlier run are needed, in {path}")
    with path.open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.reader(file) if row]
    table = {}
    for name, *cells in zip(*rows, strict=True):
        try:
            table[name] = np.array([cell or "nan" for cell in cells], float)
        except ValueError:
            table[name] = np.array(cells)
    return table


def groups(table: Table, column: str) -> dict[Any, Table]:
    """The rows for each value of a column, in the order in which the values first occur."""
    return {
        value: {name: cells[table[column] == value] for name, cells in table.items()}
        for value in dict.fromkeys(table[column].tolist())
    }


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints Markdown, ready for the manual."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    print("", lines[0], "|" + "---|" * len(header), *lines[1:], "", sep="\n")


def rounded(value: float, digits: int = 2) -> str:
    """A number as the manual writes it: 4.1e-5, 0.032, 3.0 or 212."""
    if 0 < abs(value) < 0.01:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-")
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) - 0.05 else f"{value:#.{digits}g}"
