"""The tables of a study and of a run, for the terminal and the page alike."""

import math

from cosim.report.contests import Contest, contests, load_gauge
from cosim.report.entries import Entry, conditions, entries, objective_in, shared_keys, varied
from cosim.report.keys import Terms
from cosim.report.metrics import BY_TOPIC, Metric
from cosim.report.plants import fleets, plant_metric
from cosim.report.text import NOTHING, Grid, between, counted, figure_of, number, percent, quantity
from cosim.study.results import Results, row_numbers
from cosim.study.statistics.intervals import Gain
from cosim.study.statistics.ranking import NO_RUNS

_MOST_ROWS = 400
_MOST_MISSING = 10
_MOST_SENSORS = 12
# By heading, in the order shown.
_CONTEXT = {
    "cost": "cost",
    "mse": "mse",
    "p99 error": "p99_error",
    "missed": "deadline_miss_ratio",
    "loop delay": "loop_delay",
    "packets": "packets_sent",
    "delay": "mean_delay",
    "delivered": "delivery_ratio",
    "busy": "utilization",
    "bit rate": "channel_bitrate",
    "energy": "energy",
    "nees": "nees",
}
_IDLE = ("mean_delay", "loop_delay", "utilization", "energy")  # left out where they are zero throughout
_EXPENDABLE = (
    *("energy", "p99 error", "nees", "bit rate", "delivered", "delay", "packets", "mse", "busy", "loop delay"),
    *("cost", "missed"),
)
_PAIRED = " Gaps are paired by replication, and allow for the number of comparisons."


def scope(results: Results) -> str:
    """What was run, in a line."""
    manifest = results.manifest
    points = {tuple(map(each["point"].get, shared_keys(results))) for each in manifest["variants"]}
    sizes = [counted(len(manifest["policies"]), "policy", "policies")]
    sizes += [counted(len(points), "sweep point")] if len(points) > 1 else []
    sizes += [f"{counted(manifest['replications'], 'replication')} of {_duration(manifest['duration'])}"]
    return ", ".join(sizes)


def _duration(seconds: float) -> str:
    return quantity(seconds, "time", 6) if seconds < 7200 else f"{seconds / 3600:,.4g} h"


def ranking(results: Results, most: int = _MOST_ROWS) -> Grid:
    """The policies at each sweep point, the best first."""
    found, objective, terms = entries(results), objective_in(results), Terms(results.manifest)
    keys = varied(results, shared_keys(results))
    held, gauge = contests(found, keys), load_gauge(found, keys)
    rivalry = any(len(contest.entries) > 1 for contest in held)
    sure = not results.manifest.get("certain") and any(math.isfinite(each.margin[objective.name]) for each in found)
    is_ranked = rivalry and "answer" not in results.manifest  # A sizing has its own answer, whoever has less error.
    context = _context(found, objective)
    planned = [name for name in [f"planned_{objective.name}"] if _has(found, name)]
    served = fleets(results, found)
    headers = ["policy", objective.name, *["±"] * sure, *planned, *["against the best"] * is_ranked]
    headers += [*["worst plant"] * bool(served), *context]
    rows: list[list[str]] = []
    strong, shown = set(), 0
    for contest in held:
        if where := terms.label(contest.best.point, keys):
            load = f" ({gauge} offers {percent(contest.load)} load)" if math.isfinite(contest.load) else ""
            rows += [[where + load]] if rivalry else []
        for entry in contest.entries[: most - shown]:
            name = entry.name if rivalry or not where else where
            cells = {heading: _brief(metric, entry.mean[metric]) for heading, metric in context.items()}
            cells |= {metric: objective.show(entry.mean[metric]) for metric in [objective.name, *planned]}
            cells["policy"] = name + _remark(entry, results, is_ranked)
            cells["±"] = objective.show_margin(entry.margin[objective.name])
            cells["against the best"] = _standing(entry, contest)
            cells["worst plant"] = served[entry].metric.show(served[entry].figure) if entry in served else NOTHING
            strong |= {len(rows)} if is_ranked and entry is contest.best and entry.rank else set()
            rows.append([cells[header] for header in headers])
            shown += 1
        if shown == most:
            break
    notes = ["± is half the 95% interval." + _PAIRED * is_ranked] if sure else []
    if served:
        notes.append(f"The worst plant is the one with the largest mean of {plant_metric(results).name}.")
    notes += [f"{len(found) - shown:,} more rows are in the summary table."] if shown < len(found) else []
    if not rivalry and keys:
        headers[0] = found[0].policy if len(results.manifest["policies"]) == 1 else "sweep point"
    optional = [heading for heading in _EXPENDABLE if heading in context]
    return Grid(headers, rows, optional=optional, notes=notes, strong=frozenset(strong))


def _has(found: list[Entry], metric: str) -> bool:
    values = (entry.mean.get(metric, math.nan) for entry in found)
    return any(not math.isnan(value) and (value or metric not in _IDLE) for value in values)


def _context(found: list[Entry], objective: Metric) -> dict[str, str]:
    """The figures that help to explain the objective, by their headings."""
    context = {head: metric for head, metric in _CONTEXT.items() if metric != objective.name and _has(found, metric)}
    if "busy" in context:  # The channel's load then says more than a count.
        context.pop("packets", None)
    if "loop delay" in context:
        context.pop("delay", None)
        context.pop("p99 error", None)
    return context


def _brief(metric: str, value: float) -> str:
    return number(value, 3) if metric in ("nees", "p99_error") and value < math.inf else figure_of(metric, value)


def _remark(entry: Entry, results: Results, has_standing: bool) -> str:
    wanted = results.manifest["replications"]
    remarks = [f"{entry.runs} of {wanted} runs"] if 0 < entry.runs < wanted else []
    remarks += [_flaw(entry)] if entry.runs and entry.unranked and not has_standing else []
    return f" ({', '.join(remarks)})" if remarks else ""


def _flaw(entry: Entry) -> str:
    return f"diverged in {entry.diverged:,} of {entry.runs:,}" if entry.diverged else entry.unranked


def _standing(entry: Entry, contest: Contest) -> str:
    if not entry.rank:
        return "missing" if entry.unranked == NO_RUNS else "not ranked: " * (not entry.diverged) + _flaw(entry)
    if entry is contest.best:
        is_open = any(other.rank > 1 and not other.beaten for other in contest.entries)
        return "best so far" if is_open else "best" if any(each.runs for each in contest.entries[1:]) else NOTHING
    if entry.rank == 1:
        return "the same"
    extra, low, high = -entry.saving.share, 0 - entry.saving.high, -entry.saving.low
    if isinstance(entry.saving, Gain):
        size, sure = "−" * (extra >= 0.001) + percent(extra), between(low, high, percent)
    elif math.isinf(extra):  # The best has no error at all, or none to speak of.
        size, sure = f"+{_gap(entry.score - contest.best.score, entry.objective)}", ""
    elif extra >= 2:
        size, sure = f"{_times(extra)} times", between(low, high, _times)
    else:
        size, sure = ("+" if extra >= 0.001 else "") + percent(extra), between(low, high, percent)
    if not entry.beaten:
        return f"{size}, cannot tell yet"
    return size + (sure if low >= 0 else ", beaten by another")


def _gap(gap: float, objective: Metric) -> str:
    return objective.show(gap) if objective.column.dimension else number(gap, 3)


def _times(extra: float) -> str:
    return number(float(f"{extra + 1:.2g}"), 2)


def front_metric(results: Results) -> Metric:
    """What the fronts hold against the bit rate: the objective, unless that is a bit rate itself."""
    objective = objective_in(results)
    return Metric("mse") if objective.column.dimension == "bitrate" else objective


def fronts(results: Results) -> Grid:
    """The points that no other of their policy beats on both counts, cheapest first."""
    terms, metric, apart = Terms(results.manifest), front_metric(results), conditions(results)
    others = varied(results, [key for key in results.manifest["swept"] if key not in apart])
    groups: dict[str, list[tuple[float, list[str], bool]]] = {}
    records = results.fronts.to_dict("records")
    for variant, numbers in zip(
        results.manifest["variants"], row_numbers(results.manifest, results.fronts), strict=True
    ):
        for row in (records[index] for index in numbers if records[index]["on_front"]):
            cells = [variant["policy"], terms.label(variant["point"], others, brief=True)]
            cells += [quantity(row["channel_bitrate"], "bitrate"), metric.show(row["mean"]), number(row["relative"], 3)]
            where = terms.label(variant["point"], apart)
            groups.setdefault(where, []).append((row["channel_bitrate"], cells, bool(row["on_overall_front"])))
    rows: list[list[str]] = []
    strong = set()
    for where, group in groups.items():
        rows += [[where]] if where else []
        for _, cells, unbeaten in sorted(group):
            strong |= {len(rows)} if unbeaten else set()
            rows.append(cells)
    first = f"the {metric.noun} of {results.manifest['policies'][0]}"
    notes = [f"Relative: to {first} at the same bit rate. No policy beats a bold row on both counts."]
    headers = ["policy", "setting", "bit rate", metric.name, "relative"]
    return Grid(headers, rows[:_MOST_ROWS] if others else [], left=2, notes=notes, strong=frozenset(strong))


def missing(results: Results) -> list[str]:
    """A line for each policy and sweep point that lacks runs, with a command that repeats the first of them."""
    lines, terms = [], Terms(results.manifest)
    records = results.missing.astype(object).where(results.missing.notna(), None).to_dict("records")
    for variant, numbers in zip(
        results.manifest["variants"], row_numbers(results.manifest, results.missing), strict=True
    ):
        if numbers:
            where = variant["policy"] + (f" with {terms.phrase(variant['point'])}" if variant["point"] else "")
            first = records[numbers[0]]
            what = "has no plan" if first["replication"] is None else f"lacks {counted(len(numbers), 'run')}"
            what += ", of which the first" if len({records[index]["reason"] for index in numbers}) > 1 else ""
            again = f" Repeat it with: {first['command']}" if first["command"] else ""
            lines.append(f"{where} {what}: {str(first['reason']).rstrip('.')}.{again}")
    if len(lines) > _MOST_MISSING:
        return [*lines[:_MOST_MISSING], f"{len(lines) - _MOST_MISSING:,} more are in the table of missing runs."]
    return lines


def run_figures(results: Results) -> Grid:
    """The figures of a single run, each with its meaning."""
    means = entries(results)[0].mean
    order = dict.fromkeys([objective_in(results).name, *BY_TOPIC, *means])
    figures = {metric: means[metric] for metric in order if not math.isnan(means.get(metric, math.nan))}
    rows = [[metric, Metric(metric).meaning, figure_of(metric, value)] for metric, value in figures.items()]
    return Grid(["figure", "meaning", "value"], rows, left=2, optional=["meaning"])


def run_sensors(results: Results) -> Grid:
    """The sensors of a single run; of many, those whose data is oldest."""
    columns = {
        "sent": "packets_sent",
        "delivered": "delivery_ratio",
        "lost": "packets_lost",
        "dropped": "packets_dropped",
        "delay": "mean_delay",
        "age": "mean_age",
        "peak age": "mean_peak_age",
        "missed": "deadline_miss_ratio",
    }
    columns = {
        head: name for head, name in columns.items() if name in results.sensors and results.sensors[name].notna().any()
    }
    sensors, notes = results.sensors, []
    if len(sensors) > _MOST_SENSORS:
        notes = [f"These are the {_MOST_SENSORS} of {len(sensors):,} sensors whose data is oldest."]
        sensors = sensors.sort_values("mean_age", ascending=False, kind="stable").head(_MOST_SENSORS)
    rows = [
        [str(row["sensor"]), *(figure_of(name, float(row[name])) for name in columns.values())]
        for row in sensors.to_dict("records")
    ]
    return Grid(["sensor", *columns], rows, optional=["peak age", "lost", "dropped", "age"], notes=notes)


def run_actuators(results: Results) -> Grid:
    """The actuators of a single run; of many, those whose commands take longest."""
    actuators, notes = results.actuators, []
    columns = {name.removeprefix("commands_"): name for name in actuators if name.startswith("commands_")}
    columns |= {"loop delay": "loop_delay", "missed": "deadline_miss_ratio"}
    columns = {head: name for head, name in columns.items() if name in actuators and actuators[name].notna().any()}
    if len(actuators) > _MOST_SENSORS:
        notes = [f"These are the {_MOST_SENSORS} of {len(actuators):,} actuators whose commands take longest."]
        actuators = actuators.sort_values("loop_delay", ascending=False, kind="stable", na_position="first")
    rows = [
        [str(row["actuator"]), *(figure_of(name, float(row[name])) for name in columns.values())]
        for row in actuators.head(_MOST_SENSORS).to_dict("records")
    ]
    return Grid(["actuator", *columns], rows, notes=notes)
