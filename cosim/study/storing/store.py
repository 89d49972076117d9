"""Results to a folder, and back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from cosim import __version__
from cosim.engine.checks.heavy_tails import HEAVY
from cosim.errors import ScenarioError
from cosim.scenario.values.columns import COLUMNS
from cosim.study import frames
from cosim.study.frames import TEXT
from cosim.study.results import FORMAT_VERSION, TABLES, Manifest, Results, row_numbers
from cosim.study.statistics.ranking import by_variant, ranking_table
from cosim.study.statistics.tails import dominant_run
from cosim.study.storing import formats
from cosim.study.storing.folder import FORMATS, MANIFEST, PRIVATE, Folder, Place, as_path

_AGAIN = "Run the study again with the same --out, which writes its tables anew."
_OF_LOOPS = {"actuators", "inputs"}
_OF_A_PLANT = (
    "mse predicted_mse nees mean_age mean_delay packets_sent packets_delivered packets_lost packets_dropped "
    "packets_in_flight delivery_ratio offered_bitrate"
)


class Listing(TypedDict):
    """A table's entry in the manifest."""

    file: str
    rows: int
    columns: dict[str, str]  # each one's type


class _Saved(Manifest):
    tables: dict[str, Listing]


def write(results: Results, folder: Folder, format: str, streamed: Mapping[str, Listing] | None = None) -> None:
    """`streamed` lists the tables that are staged already."""
    tables = {}
    for name in TABLES:
        tables[name] = (streamed or {}).get(name) or stage_table(folder, name, getattr(results, name), format)
    manifest = json.dumps({**results.manifest, "format_version": FORMAT_VERSION, "tables": tables}, indent=1)
    folder.stage(MANIFEST).write_text(manifest + "\n", encoding="utf-8")
    folder.publish(results.manifest["replications"])


def stage_table(folder: Folder, name: str, frame: pd.DataFrame, format: str) -> Listing:
    formats.write_table(frame, folder.stage(f"{name}.{format}"))
    return {"file": f"{name}.{format}", "rows": len(frame), "columns": formats.column_types(frame)}


def read(place: Place) -> Results:
    path = as_path(place)
    path = path.parent if path.name == MANIFEST else path
    manifest = _read_manifest(path)
    listings = manifest.pop("tables")
    tables = {name: read_listed(path, name, listings[name]) for name in _tables_of(manifest)}
    if "plants" not in tables:
        tables |= _with_one_plant(manifest, tables)
    for name in _OF_LOOPS - tables.keys():
        keys = tables["runs"][["policy", *manifest["swept"], "replication"]].iloc[:0]
        tables[name] = pd.concat([keys, frames.empty(name)], axis=1)
    if "ranking" not in tables:
        tables["ranking"] = _ranking_of_format_1(manifest, tables["runs"], tables["summary"])
    if len(tables["ranking"]) != len(manifest["variants"]):
        raise _damaged(path / MANIFEST)
    return Results(manifest, **tables | _with_objective(tables["ranking"], tables["fronts"]))


def _with_objective(ranking: pd.DataFrame, fronts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A study from before `objective` and controllers gets the columns that came with them."""
    if "diverged" not in ranking:
        ranking = ranking.assign(diverged=0)
    if "metric" not in fronts:
        same = {"mean": "mse", "low": "mse_low", "high": "mse_high", "relative": "relative_mse"}
        metric = pd.Series(["mse"] * len(fronts), dtype=TEXT)
        fronts = fronts.assign(metric=metric, **{new: fronts.get(old) for new, old in same.items()})
    return {"ranking": ranking, "fronts": fronts}


def _tables_of(manifest: Manifest) -> list[str]:
    since = {"ranking": 2, **dict.fromkeys(("plants", *_OF_LOOPS), 3)}
    return [name for name in TABLES if manifest["format_version"] >= since.get(name, 1)]


def _with_one_plant(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Before format 3 a study had one plant, at the sink, whose figures are those of the run."""
    runs, sinks = tables["runs"], np.full(len(tables["runs"]), "", dtype=object)
    for variant, rows in zip(manifest["variants"], row_numbers(manifest, runs), strict=True):
        sinks[rows] = manifest["topologies"][variant["topology"] or 0]["sink"] if rows else ""

    def named(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
        return table.assign(**dict.fromkeys(columns, pd.Series("plant", table.index, dtype=TEXT)))

    plants = named(runs[["policy", *manifest["swept"], "replication"]], "plant", "group")
    plants = plants.assign(node=pd.Series(sinks, dtype=TEXT), **{name: runs[name] for name in _OF_A_PLANT.split()})
    return {"plants": plants} | {name: named(tables[name], "plant") for name in ("sensors", "states", "estimates")}


def _ranking_of_format_1(manifest: Manifest, runs: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """From the runs alone. The theory of tails needs the scenario's input files, which the folder does not hold."""
    errors, expected = (by_variant(manifest, runs, metric).T for metric in ("mse", "predicted_mse"))
    tails = {i: HEAVY for i, own in enumerate(zip(errors, expected, strict=True)) if dominant_run(*own, len(errors))}
    keys = summary[["policy", *manifest["swept"]]].drop_duplicates(ignore_index=True)
    return pd.concat([keys, ranking_table(manifest, runs, tails)], axis=1)


def read_listed(folder: Path, name: str, listing: Listing) -> pd.DataFrame:
    if listing["file"] not in [f"{name}.{format}" for format in FORMATS]:
        raise ScenarioError(f"{listing['file']!r} is not the table {name}", _AGAIN, file=folder / MANIFEST)
    path = folder / listing["file"]
    try:
        frame = formats.read_table(path, listing["columns"])
    except OSError as error:
        raise ScenarioError(f"this table cannot be read: {error.strerror or error}", _AGAIN, file=path) from None
    except (pa.ArrowException, ValueError, KeyError, TypeError, AttributeError) as error:
        raise ScenarioError(f"this table is damaged or was edited: {error}", _AGAIN, file=path) from None
    if len(frame) != listing["rows"]:
        raise ScenarioError(
            f"this table has {len(frame)} rows, and was saved with {listing['rows']}", _AGAIN, file=path
        )
    return frame


def _read_manifest(folder: Path) -> Any:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        if (folder / PRIVATE / "state.json").exists():
            raise ScenarioError("this study is not finished", "Repeat its command to resume it.", file=folder) from None
        problem = f"there is no {MANIFEST} in it" if folder.is_dir() else "there is no such folder"
        raise ScenarioError(problem, "Give the folder that a study was saved to.", file=folder) from None
    except OSError as error:
        raise ScenarioError(f"it cannot be read: {error.strerror}", "Check the path.", file=path) from None
    except (ValueError, RecursionError):
        manifest = None
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        problem = f"it has format version {version}, and cosim {__version__} reads up to {FORMAT_VERSION}"
        raise ScenarioError(problem, "Upgrade cosim to open it.", file=path)
    try:
        TypeAdapter(_Saved).validate_python(manifest, strict=True)
    except ValidationError:
        raise _damaged(path) from None
    if not _is_consistent(manifest):
        raise _damaged(path)
    return manifest


def _is_consistent(manifest: _Saved) -> bool:
    """Whether all that the manifest refers to is in it."""
    variants, tables, keys = manifest["variants"], manifest["tables"], ["policy", *manifest["swept"]]
    return (
        bool(variants)
        and manifest["policies"] == list(dict.fromkeys(variant["policy"] for variant in variants))
        and manifest.get("objective", "mse") in COLUMNS
        and ("stopping" not in manifest or manifest["stopping"]["looks"] > 0)
        and "cosim" in manifest["versions"]
        and all(name in tables and list(tables[name]["columns"])[: len(keys)] == keys for name in _tables_of(manifest))
        and all(
            variant["point"].keys() <= manifest["swept"].keys()
            and (variant["reference"] or 0) in range(len(variants))
            and (variant["topology"] is None or variant["topology"] in range(len(manifest["topologies"])))
            for variant in variants
        )
    )


def _damaged(path: Path) -> ScenarioError:
    return ScenarioError("this is not a study's manifest, or it is damaged", _AGAIN, file=path)
