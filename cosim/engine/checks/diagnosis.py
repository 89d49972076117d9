"""What a run's figures should make the user look at twice."""

import math

import numpy as np

from cosim.engine.record import Columns
from cosim.scenario.resolving.graph import some


def diagnose(summary: dict[str, float], sensors: Columns, *, recentred: bool) -> dict[str, str]:
    """Warnings by a short code."""
    found = {}
    sent, names = summary["packets_sent"], np.array(sensors["sensor"], dtype=object)
    stuck = summary["packets_dropped"] + summary["packets_in_flight"]
    if summary["utilization"] > 0.98 and stuck > 0.02 * sent:
        found["overload"] = (
            f"A channel is saturated, and {stuck / sent:.0%} of the packets were dropped or still under way."
        )
    diverged = summary["diverged"] == 1  # The verdict says so, and that explains what is empty.
    if not summary["packets_delivered"] and not diverged:
        found["nothing"] = f"No packet was {'delivered' if sent else 'sent'}, so the figures for delay are empty."
    elif starved := names[_starved(sensors, summary["delivery_ratio"])].tolist():
        found["starved"] = f"{some(starved)} starved: next to nothing gets through, which the means hide."
    if late := summary["packets_too_late"]:
        found["too_late"] = f"{late:,} packets arrived too late to be fused. Lengthen `estimator.horizon` to use them."
    if clipped := names[sensors["packets_clipped"] > 0].tolist():
        found["clipped"] = f"{some(clipped)} clipping: the filter takes those values as true. Widen `range`."
    if math.isnan(summary["mse"]):
        found["unscored"] = "The truth is unknown at every tick after the warm-up, so the error is empty."
    elif math.isnan(summary["nees"]) and math.isnan(summary["cost"]):  # A loop may well be studied without noise.
        found["certain"] = "The filter's covariance is zero throughout, so `nees` is empty."
    if recentred:
        found["recentred"] = (
            "The plant's state grows without bound, so the origin follows it: traces show the truth as zero and the "
            "estimate as the error, and `distortion` is empty."
        )
    return found


def _starved(sensors: Columns, overall: float) -> np.ndarray:
    """Those that were refused most of their packets, and got under a tenth of the usual share through."""
    sent, delivered = sensors["packets_sent"], sensors["packets_delivered"]
    expected = overall * sent
    return (expected >= 10) & (delivered < expected / 10)
