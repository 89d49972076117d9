"""Regenerate results/: ``python -m results`` for all of it, or with names for some of its parts.

Each part is a module of `scripts/`. Its `measure` simulates, and saves tables and figures into the part's folder. Its
`render` fills in the part's template from those tables.
"""

import argparse
import shutil
import sys
import time
from importlib import import_module
from pathlib import Path

from results.scripts.page import TEMPLATES

HERE = Path(__file__).parent
PARTS = ("papers", "channels", "congestion", "control", "demo")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m results", description="Regenerate results/.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (all)")
    parser.add_argument("--text", action="store_true", help="render the page from the saved tables, without simulating")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    page, opening = HERE / "README.md", (TEMPLATES / "opening.md").read_text(encoding="utf-8")
    # Each part's text follows a comment with its name, so that one part can be redone alone.
    pieces = page.read_text(encoding="utf-8").split("\n<!-- part: ")[1:] if page.exists() else []
    sections = dict(piece.split(" -->\n", 1) for piece in pieces)
    for name in arguments.parts or PARTS:
        start, folder, part = time.monotonic(), HERE / name, import_module(f"results.scripts.{name}")
        if not arguments.text:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            part.measure(folder)
        sections[name] = part.render(folder).strip() + "\n"
        print(f"{name}: {time.monotonic() - start:.0f} s", file=sys.stderr)
        parts = "".join(f"\n<!-- part: {each} -->\n{sections[each]}" for each in PARTS if each in sections)
        page.write_text(opening + parts, encoding="utf-8")


if __name__ == "__main__":
    main()
