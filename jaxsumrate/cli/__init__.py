"""The `jaxsumrate` command."""

import argparse
import json
import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit code."""
    parser = argparse.ArgumentParser(prog="jaxsumrate")
    solve = parser.add_subparsers(required=True).add_parser("solve", help="choose the powers")
    solve.add_argument("file", help="a .json or .npz problem")
    solve.add_argument("--json", action="store_true", help="print JSON")
    options = parser.parse_args(argv)

    import jax

    import jaxsumrate as jsr
    from jaxsumrate.files import load_problem

    jax.config.update("jax_enable_x64", True)
    try:
        solution = jsr.solve(load_problem(options.file))
    except (OSError, ValueError) as error:
        print(f"jaxsumrate: {error}", file=sys.stderr)
        return 2
    names = ("powers", "sinr", "rates", "sum_rate")
    report = {name: getattr(solution, name).tolist() for name in names}
    report |= {"unit": "nats", "status": jsr.Status(int(solution.status)).name.lower()}
    print(json.dumps(report) if options.json else "\n".join(f"{k}: {v}" for k, v in report.items()))
    return 0
