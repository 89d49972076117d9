"""The report as one HTML file that needs no network, and its short form for notebooks."""

import base64
import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2

from cosim.errors import CosimWarning
from cosim.files.text.documents import to_toml
from cosim.report.entries import by_policy, conditions, entries, grouped, objective_in
from cosim.report.keys import Terms
from cosim.report.tables import results as tables
from cosim.report.tables.plants import worst_plants
from cosim.report.text import Grid, printable
from cosim.report.verdict.sentences import Verdict, judge
from cosim.report.verdict.standings import is_same_rate
from cosim.study.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAVED = ("error", "front", "planned", "plants", "loop", "topology", "trace")  # as PNG, beside the page
_NOTEBOOK_ROWS = 60
_MOST_SCENARIO = 200_000  # characters; a scenario may hold whole matrices


@dataclass(frozen=True)
class _Image:
    """A figure inside the page. One with no `source` is left out, and has a `reason` only if it failed."""

    source: str = ""
    title: str = ""
    reason: str = ""
    panels: bool = False
    png: bytes = b""


def render(results: Results) -> str:
    """The whole page."""
    return _page(results, _images(results, ()))


def files(results: Results) -> dict[str, bytes]:
    """report.html, and as PNG those of the main figures that have something to show, by file name."""
    images = _images(results, _SAVED)
    pictures = {f"{kind}.png": image.png for kind, image in images.items() if image.png}
    return {"report.html": _page(results, images).encode(), **pictures}


def fragment(results: Results) -> str:
    """A study's verdict and ranking, or a single run's figures, for a notebook."""
    name, cautions = results.manifest["name"], [*tables.missing(results), *results.warnings]
    if len(results.manifest["variants"]) == len(results.runs) == 1:
        title = f"{name}: {results.manifest['policies'][0]}"
        return tables_html(title, run_grids(results), warnings=cautions)
    grids = [tables.ranking(results, _NOTEBOOK_ROWS)]
    return tables_html(f"{name}: {tables.scope(results)}", grids, judge(results), cautions)


def run_grids(results: Results) -> list[Grid]:
    """A single run's figures, its plants if there are several, its sensors and its actuators."""
    grids = [
        tables.run_figures(results),
        worst_plants(results),
        tables.run_sensors(results),
        tables.run_actuators(results),
    ]
    return [grid for grid in grids if grid.rows]


def tables_html(title: str, grids: Sequence[Grid], lead: Verdict | str = "", warnings: Iterable[str] = ()) -> str:
    """Any result for a notebook, in the colours of its theme."""
    template = _templates().get_template("fragment.html")
    verdict = lead if isinstance(lead, Verdict) else Verdict("", lead, [])
    return template.render(title=title, grids=grids, verdict=verdict, warnings=list(warnings))


def _images(results: Results, saved: Sequence[str]) -> dict[str, _Image]:
    from cosim.report.figures import (
        catalogue as figures,  # Matplotlib is slow to load, and a notebook's tables do not need it.
    )

    images, idle = dict.fromkeys(figures.KINDS, _Image()), _idle(results)
    for kind in [kind for kind in images if kind not in idle or kind in saved]:
        try:
            images[kind] = _embed(figures.plot(results, kind), with_png=kind in saved)
            if kind in idle:  # Its file is written all the same, since a script may count on it.
                images[kind] = _Image(png=images[kind].png)
        except (ArithmeticError, ValueError) as error:  # Numbers near the end of floating point defeat an axis.
            images[kind] = _Image(reason=f"The figure {kind!r} could not be drawn: {error}.")
            warnings.warn(images[kind].reason, CosimWarning, stacklevel=2)
    return images


def _idle(results: Results) -> list[str]:
    """The figures that could be drawn, but would say nothing that the table does not."""
    found = [entry for entry in entries(results) if entry.runs]
    rivals = grouped(found, conditions(results))
    rates = ([entry.bitrate for entry in group] for group in rivals)
    idle = {
        "error": len(found) < 2,
        "front": (len(rivals) > 1 and all(len(group) == len(by_policy(group)) for group in rivals))
        or all(is_same_rate(min(each), max(each)) for each in rates),
        "topology": all(len(each["nodes"]) <= 2 for each in results.manifest.get("topologies", ())),
    }
    return [kind for kind, is_idle in idle.items() if is_idle]


def _scenario(document: dict[str, Any]) -> tuple[str, str]:
    """The scenario's text, and a name for its file. None removes a key, which only JSON can say."""

    def has_none(value: Any) -> bool:
        items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        return value is None or any(map(has_none, items))

    as_json = has_none(document)
    text = json.dumps(document, indent=2, ensure_ascii=False) if as_json else to_toml(document)
    if len(text) > _MOST_SCENARIO:
        text = f"{text[:_MOST_SCENARIO]}\n\nIt is cut here. The study's manifest holds it whole."
    escaped = "".join(c if c == "\n" or printable(c) == c else f"\\u{ord(c):04x}" for c in text)
    return escaped, "scenario.json" if as_json else "scenario.toml"


def _page(results: Results, images: dict[str, _Image]) -> str:
    from cosim.report.figures import style

    manifest = results.manifest
    failures = [image.reason for image in images.values() if image.reason]
    scenario, file = _scenario(manifest["scenario"])
    return (
        _templates()
        .get_template("report.html")
        .render(
            manifest=manifest,
            description=manifest["scenario"].get("description", ""),
            scope=tables.scope(results),
            verdict=judge(results),
            objective=objective_in(results),
            front_metric=tables.front_metric(results),
            terms=Terms(manifest),
            images=images,
            ranking=tables.ranking(results),
            plants=worst_plants(results),
            fronts=tables.fronts(results),
            missing=tables.missing(results),
            warnings=[text for text in results.warnings if text not in results.manifest["notes"]] + failures,
            scenario=scenario,
            file=file,
            colours={policy: style.colour(place) for place, policy in enumerate(manifest["policies"])},
        )
    )


def _embed(figure: "Figure", *, with_png: bool) -> _Image:
    from cosim.report.figures import style

    if style.why_empty(figure):
        return _Image()
    svg = base64.b64encode(style.render(figure, "svg")).decode()
    figure.set_layout_engine("none")  # Laying it out again for the PNG would double the time.
    png = style.render(figure, "png") if with_png else b""
    return _Image(
        f"data:image/svg+xml;base64,{svg}", str(figure.get_label()), panels=figure.get_figwidth() > 7, png=png
    )


@cache
def _templates() -> jinja2.Environment:
    def as_text(value: Any) -> Any:
        return printable(value, lines=True) if type(value) is str else value

    return jinja2.Environment(
        loader=jinja2.PackageLoader("cosim.report"),
        autoescape=True,
        finalize=as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
