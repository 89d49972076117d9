"""The commented scenario that a fit gives."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.files.text.documents import to_toml
from cosim.fitting.models import MODELS, rounded
from cosim.fitting.policies import MULTIPLES, SCALES
from cosim.fitting.selection import Fitted
from cosim.plant.recording.angles import spell
from cosim.scenario.values.fields import show_time
from cosim.scenario.values.keys import join


def scenario_text(fitted: Fitted, log: Mapping[str, Any]) -> str:
    """`log` holds the plant's `file`, and the keys that say how to read it. The long matrices come last."""
    sensors = _sensor_names(fitted.columns.names)
    parts = [_head(fitted), _policies(fitted, sensors), _sensors(fitted, sensors), _NETWORK, _plant(fitted, log)]
    return "\n".join(parts)


def _comment(text: str) -> str:
    """Only our own words go into comments: a column's name could end the line."""
    return textwrap.fill(text, 110, initial_indent="# ", subsequent_indent="# ") + "\n"


def _sensor_names(columns: list[str]) -> list[str]:
    """Names that need no quotes in a key or in a shell."""
    names: list[str] = []
    for column in columns:
        letters = "".join(c if c.isascii() and c.isalnum() else " " for c in column.partition("(")[0].lower())
        stem = "_".join(letters.split())
        name = stem = stem if stem[:1].isalpha() else f"column_{stem}".rstrip("_")
        copies = 1
        while name in names:
            copies += 1
            name = f"{stem}_{copies}"
        names.append(name)
    return names


def _head(fitted: Fitted) -> str:
    kept = fitted.chosen
    check = (
        f"On held-out data, over the gaps that the policies below leave, its squared error is {kept.gap_ratio:.3g} "
        f"times that of holding the last value sent{', and it was chosen by that' * (len(fitted.candidates) > 1)}. One "
        f"step ahead it is {kept.ratio:.3g} times that of holding, and {np.median(kept.consistency):.3g} times what "
        "the model expects."
    )
    return (
        _comment(f"Written by `cosim fit`, with the model {kept.name}.")
        + (_comment(check) if np.isfinite(kept.ratio * kept.gap_ratio) else "")
        + _comment("`cosim compare` on this file shows what each policy costs in error, and saves in packets.")
        + "\n"
        + _comment("The whole log is replayed, unless you add a shorter `duration`.")
        + to_toml({"step": show_time(fitted.step)})
        + _comment("A replay has no chance in it. Raise this once you add a network that has.")
        + "replications = 1\n"
    )


def _policies(fitted: Fitted, sensors: list[str]) -> str:
    periods = [show_time(fitted.period * multiple) for multiple in MULTIPLES]
    deltas = zip(sensors, rounded(fitted.columns.deltas), strict=True)
    on_delta = {
        "sensors.*.trigger.kind": "send_on_delta",
        **{join("sensors", sensor, "trigger", "delta"): delta for sensor, delta in deltas},
        "sweep": {"sensors.*.trigger.scale": list(SCALES)},
    }
    return "\n".join(
        [
            _comment("The first policy is what the others are compared with.") + "[policies.every_sample]\n",
            to_toml({"policies": {"periodic": {"sweep": {"sensors.*.period": periods}}}}),
            _comment("Send a value once it is `scale` times `delta` from the last one sent.")
            + _comment("Each `delta` is its column's typical change between rows, in the column's unit.")
            + to_toml({"policies": {"send_on_delta": on_delta}}),
        ]
    )


def _sensors(fitted: Fitted, sensors: list[str]) -> str:
    tables = {
        sensor: {"columns": [column], "R": R, "period": show_time(fitted.step)}
        for sensor, column, R in zip(sensors, fitted.columns.names, rounded(fitted.chosen.R), strict=True)
    }
    uneven = " The rows are unevenly spaced, so the sensors look for a new one at every step."
    comment = "R is the fitted variance of a reading. No noise is added to the log."
    return _comment(comment + uneven * (fitted.step != fitted.period)) + to_toml({"sensors": tables})


_NETWORK = """\
# Packets arrive at once. To send them over a network, describe it, as in:
# [channels.radio]
# kind = "queue"
# bitrate = "250 kbit/s"
# header_bits = 200
# loss = "5%"
"""


_SPIKES = """\
# The log has spikes, which the fit left out. To have them neither sent nor scored, remove the # from the next line.
# spikes = "drop"
"""


def _plant(fitted: Fitted, log: Mapping[str, Any]) -> str:
    model, names = MODELS[fitted.chosen.name], fitted.columns.names
    truth = {"truth": dict(zip(names, fitted.truth, strict=True))} if fitted.truth else {}
    against = "the `truth` columns" if truth else "the log itself, at its full rate"
    weights = " The weights make it the mean share of a column's variance, whatever the units." * (len(names) > 1)
    turns = fitted.angles or {}
    angles = False if fitted.angles is None else {name: spell(turn) for name, turn in turns.items()} or None
    table = {"kind": "recording", **log, "angles": angles, **model.keys(fitted.chosen.parts, fitted.columns), **truth}
    heading, _, keys = to_toml({"plant": table}).partition("\n")
    return (
        _comment(f"The filter's model: {model.summary}.")
        + _comment(f"Error is measured against {against}.{weights}")
        + _comment("The `angles` are unwrapped, as they were for the fit.") * any(turns.values())
        + f"{heading}\n{_SPIKES * fitted.spiked}{keys}"
    )
