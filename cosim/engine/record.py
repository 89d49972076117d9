"""What one run leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Columns = dict[str, Any]  # equally long arrays or lists, by column name

SUMMARY_COLUMNS = (
    "mse",
    "predicted_mse",
    "planned_mse",
    "nees",
    "mean_age",
    "mean_delay",
    "p95_delay",
    "max_delay",
    "packets_sent",
    "packets_delivered",
    "packets_lost",
    "packets_dropped",
    "packets_in_flight",
    "packets_too_late",
    "delivery_ratio",
    "offered_bitrate",
    "channel_bitrate",
    "utilization",
    "energy",
    "first_death",
    "cost",
    "planned_cost",
    "iae",
    "loop_delay",
    "diverged",
    "commands_sent",
    "commands_delivered",
    "p95_error",
    "p99_error",
    "max_error",
    "mean_peak_age",
    "p99_age",
    "deadline_miss_ratio",
)


@dataclass(frozen=True)
class Trace:
    """Asks a run for its time series, warm-up included.

    estimates: time, state, truth, estimate, std, plant.
    packets: sensor, sequence, sampled_at, sent_at, ended_at, fate, delay, bits, value (the first that it carries).
    queues: time, channel, waiting; at up to a thousand instants.
    inputs: time, plant, actuator, input (its column of `B`), value (its mean over the tick). With these, `estimates`
        has a `setpoint` too.
    """

    every: int = 1  # keep one tick in so many
    packets_every: int = 1  # and one of each sensor's packets in so many
    states: int | None = None  # keep only so many states, those of most weight, and only their plants' packets
    until: float = float("inf")  # seconds after which no estimates or packets are kept
    write: Callable[[str, Columns], None] | None = None  # takes each block's rows, which the record then does not hold


@dataclass
class Record:
    """All in SI units, with NaN for a figure that has no data.

    `tables` holds:
    plants: plant, group, node, mse, predicted_mse, nees, and the main figures of its sensors together.
    sensors: sensor, node, the summary's packet counts, delivery_ratio, offered_bitrate, mean_delay, max_delay,
        mean_age, mean_peak_age, p99_age, deadline_miss_ratio, packets_clipped, distortion, plant.
    states: state, mse, predicted_mse, plant.
    actuators: actuator, node, plant, commands_sent, commands_delivered, commands_applied, loop_delay,
        deadline_miss_ratio.
    channels, links, nodes: see `cosim.network.usage`.
    histograms: quantity ("delay", "age" or "loop_delay"), low, high, weight (packets, or seconds), on shared bins.
    """

    summary: dict[str, float]
    tables: dict[str, Columns]
    warnings: dict[str, str]  # by a short code, so that a study can merge those of its runs
    traces: dict[str, Columns] = field(default_factory=dict)
