#!/usr/bin/env python3
"""Set up `.venv` in this checkout if need be, and run one task in it.

python3 dev.py demo        compare the factory's policies, and write demo/report.html
python3 dev.py test        run the tests; further arguments go to pytest
python3 dev.py lowest      the same in `.venv-lowest`, on the lowest version of each dependency that is declared
python3 dev.py lint        ruff, mypy and import-linter
python3 dev.py benchmarks  measure the speed targets
python3 dev.py results     regenerate results/
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
LOWEST = sys.argv[1:2] == ["lowest"]
VENV = ROOT / (".venv-lowest" if LOWEST else ".venv")
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(BIN / "python")

# For each task: the extra that it needs, and its commands.
TASKS = {
    "demo": ("", [[PYTHON, "-m", "cosim", "compare", "factory", "--out", "demo", "--overwrite"]]),
    "test": ("test", [[PYTHON, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"]]),
    "lowest": ("test", [[PYTHON, "-m", "pytest", "-q"]]),
    "lint": (
        "lint",
        [
            [PYTHON, "-m", "ruff", "check"],
            [PYTHON, "-m", "ruff", "format", "--check"],
            [PYTHON, "-m", "mypy"],
            [str(BIN / "lint-imports")],
        ],
    ),
    "benchmarks": ("benchmarks", [[PYTHON, "-m", "benchmarks"]]),
    "results": ("", [[PYTHON, "-m", "results"]]),
}


def install(extra: str) -> None:
    """Install the project and an extra, unless that was done since pyproject.toml last changed."""
    stamp = VENV / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {VENV}. This happens once.", file=sys.stderr)
    if not any(VENV.glob("installed-*")):
        call([sys.executable, "-m", "venv", "--clear", str(VENV)])
    pins = floors() if LOWEST else []
    call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".", *pins])
    stamp.write_text(wanted)


def floors() -> list[str]:
    """Each direct dependency of the tests, pinned to its lower bound. What they depend on in turn is the newest."""
    import tomllib  # An older Python has none, and must get as far as the advice in `main`.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    return [
        each.replace(">=", "==")
        for each in project["dependencies"] + extras["cluster"] + extras["gym"] + extras["test"]
        if ">=" in each
    ]


def call(command: list[str]) -> None:
    if status := subprocess.call(command, cwd=ROOT):
        sys.exit(status)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this file is run by whichever Python the user has)
        sys.exit(f"cosim needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    install(extra)
    if LOWEST:  # so that two versions of Numba do not replace each other's kernels
        os.environ["NUMBA_CACHE_DIR"] = str(VENV / "kernels")
    for command in commands:
        call(command + sys.argv[2:])


if __name__ == "__main__":
    main()
