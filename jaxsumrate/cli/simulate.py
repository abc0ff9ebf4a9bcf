"""`jaxsumrate simulate`."""

import argparse
import dataclasses
import functools
from typing import Any

import jax

from jaxsumrate import checks
from jaxsumrate.files import limits, saving
from jaxsumrate.networks import CelllessConfig, cellless, cellless_layout
from jaxsumrate.sweeps import sweep
from jaxsumrate.version import __version__


def run(options: argparse.Namespace) -> int:
    """Writes the drops, and plots the first."""
    names = (field.name for field in dataclasses.fields(CelllessConfig))
    chosen: dict[str, Any] = {
        name: value for name in names if (value := vars(options).get(name)) is not None
    }
    if options.samples == 0:
        chosen["samples"] = None
    config = CelllessConfig(**chosen)
    count = 1 if options.drops is None else options.drops
    checks.require_count("--drops", count)
    limits.require_few_users(config.users)
    limits.require_fits("the coupling", (count, config.users, config.users))
    samples = (config.samples or 1, config.users, config.access_points, config.antennas)
    limits.require_fits("a drop's channel samples (--samples 0 needs none)", samples)

    draw = functools.partial(cellless, config=config)
    problems = sweep(draw, count, seed=options.seed, chunk_size=256, batch_size=1)
    fields = {
        name: field if options.drops else field[0]
        for name, field in problems._asdict().items()
        if name != "budgets"
    }
    settings = {"jaxsumrate": __version__, "command": "simulate", "seed": options.seed}
    settings |= {"drops": options.drops, **dataclasses.asdict(config)}
    saving.save_fields(options.out, saving.stamped(fields | {"power_unit": "mW"}, settings))
    print(f"wrote {count} drop{'s' * (count > 1)} of {config.users} users to {options.out}")

    if options.plot:
        from jaxsumrate.cli import plots

        first = jax.random.fold_in(jax.random.key(options.seed), 0)
        users, points, _, clusters = jax.device_get(cellless_layout(first, config))
        plots.save(plots.layout(users, points, clusters, config.side_m), options.plot)
    return 0
