"""Run the benchmarks on the device that JAX finds, and write their tables and plots."""

import argparse
import importlib
from pathlib import Path

import jax
import matplotlib
from threadpoolctl import threadpool_limits

from benchmarks.report import Options

NAMES = (
    "timing",
    "calls",
    "hard",
    "endings",
    "families",
    "regressions",
    "least_squares",
    "terms",
    "constrained",
    "hock_schittkowski",
    "trajectories",
    "accelerated",
    "ablation",
    "weight",
    "edits",
    "scaling",
    "stochastic",
    "tables",
    "cutest",
    "device",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few cases, only to catch errors")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    # This, and one BLAS thread below, speed up the peers that run in NumPy.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    matplotlib.use("Agg")
    for name in arguments.names or NAMES:
        module = importlib.import_module(f"benchmarks.experiments.{name}")
        with threadpool_limits(1):
            module.main(Options(arguments.output, arguments.quick))


if __name__ == "__main__":
    main()
