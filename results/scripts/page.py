"""A part's text: its template, filled in with what was measured."""

from pathlib import Path
from string import Template

import pandas as pd

TEMPLATES = Path(__file__).parents[1] / "templates"


def fill(folder: Path, **values: object) -> str:
    """The template that is named as the part's `folder`."""
    template = Template((TEMPLATES / f"{folder.name}.md").read_text(encoding="utf-8"))
    return template.substitute(values, folder=folder.name)


def markdown(table: pd.DataFrame, digits: int = 6) -> str:
    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.{digits}g}" if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *(map(cell, row) for row in table.itertuples(index=False))]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
