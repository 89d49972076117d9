"""Regenerate results/: ``python -m results`` for all of it, or with names for some of its parts."""

import shutil
import sys
import time
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
PARTS = ("papers", "channels", "congestion", "control", "demo")
OPENING = """# Results

`python3 dev.py results` regenerates this page and every table and figure beside it. Nothing here is typed in but the
papers' printed values.
"""


def main() -> None:
    page = HERE / "README.md"
    wanted = sys.argv[1:] or PARTS
    if unknown := set(wanted) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    # Each part's text follows a comment with its name, so that one part can be redone alone.
    pieces = page.read_text(encoding="utf-8").split("\n<!-- part: ")[1:] if page.exists() else []
    sections = dict(piece.split(" -->\n", 1) for piece in pieces)
    for name in wanted:
        start, folder = time.monotonic(), HERE / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        sections[name] = import_module(f"results.scripts.{name}").build(folder).strip() + "\n"
        print(f"{name}: {time.monotonic() - start:.0f} s", file=sys.stderr)
        parts = "".join(f"\n<!-- part: {each} -->\n{sections[each]}" for each in PARTS if each in sections)
        page.write_text(OPENING + parts, encoding="utf-8")


if __name__ == "__main__":
    main()
