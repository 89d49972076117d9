"""Heavy tails that only the runs show: those that collisions, queues, thresholds and rare events make."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import betaincc

from cosim.engine.checks.heavy_tails import HEAVY, INFINITE, UnstableMode, tail_of
from cosim.engine.record import Record
from cosim.numerics.arrays import Floats
from cosim.scenario.values.fields import SECOND
from cosim.study.cases import Case

SQUARES, _ROOTS = ("mse", "predicted_mse", "cost"), ("iae", "max_error")
_FALSE_ALARMS = 1e-3  # of Cochran's test, in a whole study
_OUTLIER = 5  # times the median
_GAPS = (2000, 50_000)  # how many of the longest gaps show their tail: more only if the fewer are all alike
_FEWEST, _FALL = 60, 8  # its slope is measured down to so many gaps, and over at least this factor
_UNSURE = "The runs show tails too heavy for an interval"


def tails_of(case: Case, records: Sequence[Record], variants: int, objective: str) -> tuple[str | None, str] | None:
    """If a variant's error has heavy tails: what is then wrong with the mean of the objective, and a warning.

    The root of a squared error has twice its tail index. A quantile, and a figure of the network, do not suffer at all.
    """
    if (found := _of_squared_error(case, records, variants, "cost" if objective == "cost" else "mse")) is None:
        return None
    flaw, warning = found
    if objective in _ROOTS and flaw == INFINITE:
        return HEAVY, warning
    return flaw if objective in SQUARES else None, warning


def _of_squared_error(case: Case, records: Sequence[Record], variants: int, square: str) -> tuple[str, str] | None:
    """The theory comes first."""
    if foreseen := tail_of(case.unstable):
        return foreseen
    records = [record for record in records if record.summary.get("diverged") != 1]
    errors, expected = (np.array([record.summary[name] for record in records]) for name in (square, "predicted_mse"))
    warning = _long_gaps(case, records) or dominant_run(errors, expected, variants, square)
    return (HEAVY, warning) if warning else None


def dominant_run(errors: Floats, expected: Floats, variants: int, square: str = "mse") -> str:
    """A warning if one run outweighs the others, in its error or in that which its filter `expected`.

    An error that is Gaussian with the same covariance in each run spreads at most as chi-squared with one degree of
    freedom. Then the largest of `n` has over a share `c` of their sum with a chance under ``n P(B > c)``, where `B` is
    Beta(1/2, (n - 1)/2): Cochran's test. The expected error has no such noise, so there a lesser outlier tells.
    """
    for name, values in ((square, errors), ("predicted_mse", expected)):
        values = values[np.isfinite(values)]
        if len(values) < 3 or not values.max() / _OUTLIER > (median := np.median(values)) > 0:
            continue
        shares, n = values / values.max(), len(values)
        if name == square:
            stands_out = n * betaincc(0.5, (n - 1) / 2, 1 / shares.sum()) < _FALSE_ALARMS / variants
        else:
            stands_out = (1 - shares.mean()) ** 2 > ((shares - shares.mean()) ** 2).sum() / 2
        if stands_out:
            return (
                f"{_UNSURE}: one has {values.max() / median:.3g} times the median `{name}`, "
                "so rare events decide the mean. Lengthen `duration` until each run meets many of them, or `warmup` "
                "if they come at the start."
            )
    return ""


def _long_gaps(case: Case, records: Sequence[Record]) -> str:
    """The theory of `heavy_tails`, with the rate at which long gaps grow rare measured in place of derived."""
    # The gap of an outage is no matter of chance, and that of an event trigger may mean that all is well.
    modes = [mode for mode in case.unstable if not mode.is_exact and all(flow.rate_is_known for flow in mode.seen_by)]
    setup = case.setup
    if not (modes and records and setup) or setup.outages or (setup.energy and setup.energy.battery):
        return ""
    bins = pd.concat(pd.DataFrame(record.tables["histograms"]) for record in records).query("quantity == 'age'")
    pooled = gap_decay(bins.groupby(["low", "high"], as_index=False)["weight"].sum())
    sensors = pd.concat(pd.DataFrame(record.tables["sensors"]) for record in records)
    means = sensors.groupby("sensor")[["mean_age", "mean_delay", "packets_delivered"]].mean()
    interval = (setup.duration - setup.warmup) / SECOND / means["packets_delivered"]
    # The histogram is of all sensors, so its tail is that of the stalest. For each other one, gaps are taken to be a
    # geometric number of equal periods, with the mean and the variance that its packets and its mean age give.
    with np.errstate(all="ignore"):
        loss = (2 * (means["mean_age"] - means["mean_delay"]) / interval - 1).clip(lower=0)
        own = (np.log(loss) / (loss - 1) / interval).fillna(math.inf).clip(lower=pooled)
    rates = own.where(means["mean_age"] < 0.8 * means["mean_age"].max(), pooled)

    def index(mode: UnstableMode) -> float:
        return float(rates[[flow.name for flow in mode.seen_by]].sum()) / mode.growth

    worst = min(modes, key=index)
    if index(worst) > 2:
        return ""
    return (
        f"{_UNSURE}: {worst.name} is unstable, and long gaps in its packets are so common that the error has no finite "
        f"variance{', and its mean may well be infinite' * (index(worst) <= 1)}. Get more of those samples through."
    )


def gap_decay(ages: pd.DataFrame) -> float:
    """The rate in 1/s at which the number of gaps falls with their length, at the longest, plus its standard error.

    Each gap that passes through a bin of age spends the bin's width there. It is infinite if gaps have a longest.
    """
    ages = ages[ages["low"] > 0]
    counts = np.append((ages["weight"] / (ages["high"] - ages["low"])).to_numpy(), [0, 0])
    peak = int(np.argmax(counts))
    lengths, counts = ages["high"].to_numpy()[peak:], counts[peak:]

    def after(most: float) -> tuple[int, float]:
        """Gaps tend to end at whole periods, somewhere within a bin, so the next bin has the count that goes on."""
        place = int(np.argmax(counts <= most))
        return place, counts[min(place + 1, len(counts) - 1)]

    for most in _GAPS:
        near, many = after(min(most, counts[0] / 2))
        far, few = after(min(_FEWEST, many / _FALL))
        if many > _FALL and few > 0.5:
            return (math.log(many / few) + 1 / math.sqrt(few)) / (lengths[far] - lengths[near])
    return math.inf
