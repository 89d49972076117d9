"""All that a study found, as plain tables and a manifest: enough to rebuild its report."""

from dataclasses import dataclass
from typing import (
    TYPE_CHECKING,
    Any,
    NotRequired,  # Before Python 3.12, pydantic can check only this one.
)

from typing_extensions import TypedDict

from cosim.scenario.values.columns import COLUMNS, Column
from cosim.scenario.values.keys import split

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 3  # 2 added `ranking`, and 3 the tables of plants and loops
DETAILS = ("plants", "sensors", "actuators", "states", "channels", "links", "nodes")
TRACES = ("estimates", "packets", "queues", "inputs")
TABLES = ("runs", "summary", "ranking", *DETAILS, "histograms", "fronts", "missing", *TRACES)
_LABELS = ("seed", "node", "sink", "to", "plant", "channel")  # keys whose numbers are names


class SweptKey(TypedDict):
    dimension: str | None  # as `cosim.files.text.units` names it, where it is known
    shared: bool  # swept for the whole study, not by one policy
    condition: bool  # it changes the problem, not the way of sending, so that fronts are drawn for each of its values


class Topology(TypedDict):
    nodes: list[str]
    positions: dict[str, list[float]]  # of those nodes that have one
    links: list[list[str]]  # source, target and channel, for each direction
    sink: str
    sensors: dict[str, str]  # each one's node
    routes: dict[str, str]  # each node's next hop towards the sink
    hops: NotRequired[list[list[str]]]  # source and target of each link that any flow takes
    estimators: NotRequired[list[str]]  # the nodes that have one
    actuators: NotRequired[list[str]]


class VariantNotes(TypedDict):
    """One policy at one sweep point. One whose plan is infeasible has only the first six, and the rest empty."""

    policy: str
    point: dict[str, Any]  # the swept keys that apply to it, with the values that the tables hold
    label: str  # the point as the scenario spells it: "sensors.*.period = 40 ms"
    fingerprint: str  # of all that decides its runs, but the input files and the version
    step: float  # seconds
    noise_step: NotRequired[float]  # zero or absent, unless its figures are those of continuous time
    duration: NotRequired[float]  # absent where it is the manifest's
    overrides: dict[str, Any]  # its plan's
    loads: dict[str, list[float]]  # offered to each channel: with event triggers silent, and sending all they can
    silence: dict[str, str]  # the rule that each event-triggered sensor's silence got
    topology: int | None  # its place in `topologies`
    topology_seeds: NotRequired[list[int | None]]  # if each replication has its own; the rest is then of the first
    reference: int | None  # the place in `variants` of the one that its differences are taken from


class Stopping(TypedDict):
    """How a study with a `precision` came to its number of replications."""

    precision: float
    cap: int
    looks: int  # how many times it might have stopped
    reason: str  # see `cosim.study.stopping`


class Manifest(TypedDict):
    format_version: int
    versions: dict[str, str]  # of cosim, Python and the libraries
    name: str
    source: str  # the scenario's file or shipped name, as a command would give it; empty for a dict
    scenario: dict[str, Any]
    inputs: dict[str, str]  # the SHA-256 of each file that the scenario names
    step: float  # seconds
    duration: float
    warmup: float
    replications: int
    stopping: NotRequired[Stopping]
    objective: NotRequired[str]  # read it with `objective_of`
    policies: list[str]
    swept: dict[str, SweptKey]  # in the order of their columns
    variants: list[VariantNotes]  # policy by policy
    topologies: list[Topology]  # the different ones: usually one
    scored: list[str]  # the quantities whose error is measured
    notes: list[str]  # how the plant was read, and what its error is measured against
    certain: bool  # whether nothing is drawn, so that every replication is the same
    warnings: list[str]
    answer: NotRequired[str]  # a tuning's, in one sentence, where that is not who has the best objective
    evidence: NotRequired[list[str]]  # a sentence on each of its requirements


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Every table starts with `policy` and the swept keys, which are empty where they do not apply. Units are SI.

    runs: replication, and the figures of each run that finished.
    summary: metric, n, mean, low, high, difference, difference_low, difference_high.
    ranking: a row for each variant, in their order; see `cosim.study.statistics.ranking`.
    plants, sensors, actuators, states, channels, links, nodes: replication, and the columns of the engine's `Record`.
    histograms: quantity, low, high, weight; summed over replications.
    fronts: the objective against the bit rate; see `cosim.study.statistics.fronts`.
    missing: replication (empty for an infeasible plan), reason, command.
    estimates, packets, queues, inputs: replication, and the columns of its `Trace`, for one run of each policy.
    """

    manifest: Manifest
    runs: "DataFrame"
    summary: "DataFrame"
    ranking: "DataFrame"
    plants: "DataFrame"
    sensors: "DataFrame"
    actuators: "DataFrame"
    states: "DataFrame"
    channels: "DataFrame"
    links: "DataFrame"
    nodes: "DataFrame"
    histograms: "DataFrame"
    fronts: "DataFrame"
    missing: "DataFrame"
    estimates: "DataFrame"
    packets: "DataFrame"
    queues: "DataFrame"
    inputs: "DataFrame"

    @property
    def warnings(self) -> list[str]:
        return list(self.manifest["warnings"])


def objective_of(manifest: Manifest) -> Column:
    """The column that ranks the policies."""
    return COLUMNS[manifest.get("objective", "mse")]


def confidence_of(manifest: Manifest) -> float:
    """The level at which each interval is taken, so that it holds with 95% wherever the study may have stopped."""
    return 1 - 0.05 / manifest["stopping"]["looks"] if "stopping" in manifest else 0.95


def is_range(manifest: Manifest, key: str) -> bool:
    """Whether a swept key's values are amounts, with others between them. Seeds and names are not."""
    values = [variant["point"][key] for variant in manifest["variants"] if key in variant["point"]]
    return split(key)[-1] not in _LABELS and all(type(value) in (int, float) for value in values)


def rows_of(table: "DataFrame", variant: VariantNotes) -> "DataFrame":
    """The rows of any table that belong to one policy at one sweep point."""
    chosen = table["policy"] == variant["policy"]
    for key, value in variant["point"].items():
        chosen &= (table[key] == value).fillna(False).astype(bool)
    return table[chosen]


def row_numbers(manifest: Manifest, table: "DataFrame") -> list[list[int]]:
    """For each variant, its rows of a table. One pass serves them all."""
    keys = list(manifest["swept"])
    rows: dict[tuple[Any, ...], list[int]] = {}
    if len(table):
        cells = (table[key].to_numpy(dtype=object, na_value=None) for key in ("policy", *keys))
        for row, key in enumerate(zip(*cells, strict=True)):
            rows.setdefault(key, []).append(row)
    return [rows.get((each["policy"], *map(each["point"].get, keys)), []) for each in manifest["variants"]]


def failed(results: Results) -> bool:
    """Whether any run failed. An infeasible plan is an answer, not a failure."""
    return bool(results.missing["replication"].notna().any())
