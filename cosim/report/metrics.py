"""The figures of a run in words, and how a sentence compares them."""

import math
from dataclasses import dataclass

from cosim.report.text import between, figure_of, number, percent, quantity
from cosim.scenario.values.columns import COLUMNS, Column
from cosim.study.statistics.intervals import Saving

_AMOUNT = ("less", "more", "least", "most")
_COUNT = ("fewer", "more", "fewest", "most")
_LEVEL = ("lower", "higher", "lowest", "highest")
_LENGTH = ("shorter", "longer", "shortest", "longest")

# What each one means, its noun in a comparison, and the adjectives that suit that.
_WORDS = {
    "mse": ("mean squared error", "error", _AMOUNT),
    "predicted_mse": ("error that the filter expects", "predicted error", _AMOUNT),
    "planned_mse": ("error that the plan expects", "planned error", _AMOUNT),
    "p95_error": ("95th percentile of the error", "95th-percentile error", _LEVEL),
    "p99_error": ("99th percentile of the error", "99th-percentile error", _LEVEL),
    "max_error": ("largest error", "peak error", _LEVEL),
    "nees": ("normalized error, 1 for an honest filter", "normalized error", _AMOUNT),
    "cost": ("control cost", "cost", _LEVEL),
    "planned_cost": ("cost that the plan expects", "planned cost", _LEVEL),
    "iae": ("integrated absolute error", "integrated error", _AMOUNT),
    "loop_delay": ("mean delay from sample to actuation", "loop delay", _LENGTH),
    "diverged": ("1 if a loop blew up", "divergence", _AMOUNT),
    "commands_sent": ("commands handed to the network", "commands", _COUNT),
    "commands_delivered": ("commands that arrived", "delivered commands", _COUNT),
    "mean_age": ("mean age of information", "mean age", _LEVEL),
    "mean_peak_age": ("mean peak age of information", "peak age", _LEVEL),
    "p99_age": ("99th percentile of the age", "99th-percentile age", _LEVEL),
    "mean_delay": ("mean delay", "mean delay", _LENGTH),
    "p95_delay": ("95th percentile of the delay", "95th-percentile delay", _LENGTH),
    "max_delay": ("longest delay", "worst-case delay", _LENGTH),
    "deadline_miss_ratio": ("share of deadlines missed", "missed deadlines", _COUNT),
    "packets_sent": ("packets handed to the network", "packets", _COUNT),
    "packets_delivered": ("packets that arrived", "delivered packets", _COUNT),
    "packets_lost": ("packets lost on the air", "lost packets", _COUNT),
    "packets_dropped": ("packets refused or replaced in a buffer", "dropped packets", _COUNT),
    "packets_in_flight": ("packets under way at the end", "packets under way", _COUNT),
    "packets_too_late": ("packets older than the horizon", "late packets", _COUNT),
    "delivery_ratio": ("share of packets delivered", "delivery ratio", _LEVEL),
    "offered_bitrate": ("payload bit rate", "payload bit rate", _LEVEL),
    "channel_bitrate": ("bit rate on the air", "bit rate", _LEVEL),
    "utilization": ("busy share of the busiest channel", "utilization", _LEVEL),
    "energy": ("energy used", "energy use", _LEVEL),
    "first_death": ("time to the first flat battery", "battery life", _LENGTH),
}
BY_TOPIC = tuple(_WORDS)


@dataclass(frozen=True)
class Metric:
    """A column of `runs`."""

    name: str

    @property
    def column(self) -> Column:
        return COLUMNS.get(self.name, Column(self.name))

    @property
    def _words(self) -> tuple[str, str, tuple[str, ...]]:
        return _WORDS.get(self.name) or (self.name, self.name.replace("_", " "), _LEVEL)

    @property
    def meaning(self) -> str:
        return self._words[0]

    @property
    def noun(self) -> str:
        return self._words[1]

    def adjective(self, better: bool) -> str:
        return self._words[2][better == self.column.more_is_better]

    @property
    def best(self) -> str:
        """Such as "the least error"."""
        return f"the {self._words[2][2 + self.column.more_is_better]} {self.noun}"

    def show(self, value: float) -> str:
        """With its unit."""
        return figure_of(self.name, value)

    def show_margin(self, margin: float) -> str:
        dimension = self.column.dimension
        return quantity(margin, dimension, 2) if dimension else number(margin, 2)

    def lead(self, saving: Saving) -> str:
        """Such as "20% (18% to 22%) less error"."""
        is_vague = saving.low <= 0 and saving.high >= 1  # The gap is sure, but an interval on its size says nothing.
        size = (
            f"roughly {percent(saving.share)}"
            if is_vague
            else percent(saving.share) + between(saving.low, saving.high, percent)
        )
        size = f"{size} " if math.isfinite(saving.share) else ""
        return f"{size}{self.adjective(True)} {self.noun}"

    def leads(self, shares: list[float]) -> str:
        """Several savings, of either sign: "4% to 12% less error", or "from 3% more to 12% less error"."""
        low, high = min(shares), max(shares)
        if not math.isfinite(low + high):
            return f"{self.adjective(high > 0)} {self.noun}"
        if low < 0 < high:
            return f"from {percent(-low)} {self.adjective(False)} to {percent(high)} {self.adjective(True)} {self.noun}"
        return f"{span([abs(low), abs(high)])} {self.adjective(low >= 0)} {self.noun}"


def span(shares: list[float]) -> str:
    return " to ".join(dict.fromkeys([percent(min(shares)), percent(max(shares))]))
