"""The policies that a fit's scenario compares, and a model's error over the gaps that they leave."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.fitting.filtering import Part, run_filter
from cosim.fitting.stretches import Mask, Series, Stretches
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import kernel
from cosim.plant.recording.replay import sampled

MULTIPLES = (2, 4, 8, 16, 32)  # of the log's period
SCALES = (0.5, 1, 1.5, 2, 3, 5, 8, 16)  # of a column's typical change


@dataclass(frozen=True, eq=False)
class Received:
    """What the filter learns of one column under one policy."""

    ticks: Ints
    values: Floats  # the newest that was sent
    bands: Floats  # zero where it is sent now; else the threshold that the silent sample stayed within


class Trial:
    """Replays the held-out stretches under each policy, with no delay or loss."""

    def __init__(
        self, led_in: Stretches, held_out: Stretches, ticks_per_period: int, spacings: list[float], deltas: Floats
    ) -> None:
        """`spacings` has the age at which each column's value is overdue, and `deltas` its threshold."""
        self._data, self._scored = led_in, held_out.columns
        self._received = [
            list(_policies(series, led_in.stretch_of(series.ticks), ticks_per_period, spacing, delta))
            for series, spacing, delta in zip(led_in.columns, spacings, deltas, strict=True)
        ]

    def errors(self, part: Part) -> Floats:
        """The filter's mean squared errors, as policies by the part's columns."""
        scored = [self._scored[column] for column in part.columns]
        errors = []
        for policy, received in enumerate(zip(*(self._received[column] for column in part.columns), strict=True)):
            if policy <= len(MULTIPLES):  # Every threshold has the same rows, which it fills anew.
                rows = self._data.blank([each.ticks for each in (*received, *scored)], len(scored))
                heard, judged = ([np.searchsorted(rows.ticks, each.ticks) for each in of] for of in (received, scored))
            for place, (at, each) in enumerate(zip(heard, received, strict=True)):
                rows.values[at, place], rows.bands[at, place] = each.values, each.bands
            x = run_filter(part, rows).x
            errors.append([np.mean((x[judged[place], place] - each.values) ** 2) for place, each in enumerate(scored)])
        return np.array(errors)

    def holding(self) -> Floats:
        """The same of holding the last value sent, as policies by all columns."""
        return np.transpose(
            [
                [np.mean((each.values[np.searchsorted(each.ticks, ticks, "right") - 1] - y) ** 2) for each in received]
                for received, (ticks, y) in zip(self._received, self._scored, strict=True)
            ]
        )


def _policies(series: Series, stretch: Ints, period: int, spacing: float, delta: float) -> Iterator[Received]:
    """Each sends the first value of a stretch, so that the filter has somewhere to start."""
    ticks, values = series
    first = np.diff(stretch, prepend=-1) > 0
    for multiple in MULTIPLES:
        taken, kept = sampled(ticks, multiple * period, 0, spacing)
        kept |= first
        yield Received(np.where(first, ticks, taken)[kept], values[kept], np.zeros(kept.sum()))
    for scale in SCALES:
        held, bands = np.empty((2, len(values)))
        _send_on_delta(values, first, scale * delta, held, bands)
        yield Received(ticks, held, bands)


@kernel
def _send_on_delta(values: Floats, first: Mask, width: float, held: Floats, bands: Floats) -> None:
    for t in range(len(values)):
        sends = first[t] or abs(values[t] - held[t - 1]) > width
        held[t], bands[t] = (values[t], 0.0) if sends else (held[t - 1], width)
