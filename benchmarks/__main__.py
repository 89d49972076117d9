"""Measure the speed targets: ``python -m benchmarks`` for all, or with names for some groups."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")  # before NumPy loads

import sys
import warnings
from importlib import import_module

GROUPS = (
    "peers",
    "scaling",
    "plants",
    "control",
    "costs",
    "tails",
    "radios",
    "release",
    "first_run",
    "planning",
    "measured_plans",
    "silence",
    "fitting",
    "scheduling",
)


def main() -> None:
    wanted = sys.argv[1:] or GROUPS
    if unknown := set(wanted) - set(GROUPS):
        sys.exit(f"There is no group {unknown.pop()!r}. Choose from {', '.join(GROUPS)}.")
    warnings.simplefilter("ignore")  # Overload is the point of several of these.
    for group in wanted:
        print(f"\n## {group}\n\n| what | measured | target |\n|---|---|---|")
        for row in import_module(f"benchmarks.{group}").measure():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
