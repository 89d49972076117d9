"""Cooja's radio media that go by distance: the chance that a lone frame arrives, with every radio at full power.

The laws, tags and defaults are those of Cooja's classes of the same names.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.text.decoding import count
from cosim.files.text.markup import Element

Array = NDArray[np.float64]

_LIGHT = 299_792_458  # m/s
_FAINTEST = 1e-3  # the least delivery that makes a link, where a medium has no range


@dataclass(frozen=True)
class Medium:
    delivery: Callable[[Array], Array]
    """By distance in metres. Zero is no link."""
    notes: list[str]
    lossless: bool = False
    """Whether it only says who is in range, which leaves the loss to the scenario's channel."""
    axes: int = 3


def number(text: str, element: Element) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ScenarioError(f"{element.place} has {text[:40]!r} in <{element.tag}>", "Write a number there.")


def setting(
    parent: Element, tag: str, default: float | None = None, low: float = -math.inf, high: float = math.inf
) -> float:
    element = parent.first(tag)
    if element is None:
        if default is None:
            problem = f"{parent.place} starts a <{parent.tag}> without <{tag}>"
            raise ScenarioError(problem, "Add it, or save from Cooja.")
        return default
    value = number(element.attributes.get("value") or element.text, element)
    if not low <= value <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ScenarioError(f"{element.place} has {value:g} in <{tag}>", f"Give a number that is {bounds}.")
    return value


def _is_on(parent: Element, tag: str) -> bool:
    return any((each.attributes.get("value") or each.text).lower() == "true" for each in parent.all(tag))


def unit_disk(medium: Element, *, constant: bool = False) -> Medium:
    """Within the range r, a frame arrives with ``tx (1 - (1 - rx) d^2 / r^2)``, or with ``tx rx`` if `constant`."""
    reach = setting(medium, "transmitting_range", 50.0, low=1e-9)
    interference = setting(medium, "interference_range", 100.0)
    sent = setting(medium, "success_ratio_tx", setting(medium, "success_ratio", 1.0, 0, 1), 0, 1)
    received = setting(medium, "success_ratio_rx", 1.0, 0, 1)

    def delivery(distances: Array) -> Array:
        # Cooja considers only the motes that are strictly inside the larger range.
        in_range = distances <= reach if interference > reach else distances < reach
        return in_range * sent * (received if constant else 1 - (1 - received) * np.minimum(distances / reach, 1) ** 2)

    notes = [f"Linked the motes that are within the radio range of {reach:g} m."]
    if interference > reach:
        notes.append(f"Left out the interference range of {interference:g} m: only linked motes disturb each other.")
    return Medium(delivery, notes, lossless=sent == received == 1)


def logistic_loss(medium: Element) -> Medium:
    """Within the range r, a frame arrives with ``tx E[1 / (1 + exp(inflection - rssi))]``.

    The signal is ``rssi = sensitivity - 10 exponent log10(d / r) + noise``, with Gaussian noise for each frame.
    """
    from scipy.special import expit

    exponent = setting(medium, "path_loss_exponent", 3.0, 0.1, 100)
    sigma = abs(setting(medium, "awgn_sigma", 3.0, -100, 100))
    sent = setting(medium, "success_ratio_tx", 1.0, 0, 1)
    reach = setting(medium, "transmitting_range", 20.0, low=1e-9)
    margin = setting(medium, "rx_sensitivity", -100.0) - setting(medium, "rssi_inflection_point", -92.0)
    notes = []
    if medium.first("enable_time_variation") and not medium.first("transmitting_range"):
        # Later versions save no range. They find it from the radios, and deliver 1% at the sensitivity.
        reach = 10 ** ((100 - 20 * math.log10(4 * math.pi * 2.4e9 / _LIGHT)) / (10 * exponent))
        margin = -math.log(99)
        notes.append("The medium states no range. Took the radios to send 0 dBm at 2.4 GHz, and to hear -100 dBm.")
    # The trapezoidal rule converges geometrically on this integrand, once its points are under 1 dB apart.
    z = np.linspace(-8, 8, 33 + 2 * math.ceil(12 * sigma))
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def delivery(distances: Array) -> Array:
        chances, near = np.zeros(len(distances)), distances < reach
        level = margin - 10 * exponent * np.log10(np.where(distances > 0, distances, 0.01)[near] / reach)
        chances[near] = sent * np.minimum(expit(level[:, None] + sigma * z) @ weights, 1)
        return chances

    notes.append(
        f"Linked the motes within {reach:.4g} m by the medium's logistic curve, averaged over its {sigma:g} dB of "
        "noise. Left out its capture effect."
    )
    if _is_on(medium, "enable_time_variation"):
        notes.append("Left out the drift of the medium's path loss over time.")
    return Medium(delivery, notes)


def ray_tracer(medium: Element) -> Medium:
    """MRM in the open: a frame arrives if its Gaussian signal passes the noise by the threshold, and the sensitivity.

    The path gain is Friis's, ``-32.44 - 20 log10(MHz) - 20 log10(km)`` dB, over the distance in the plane.
    """
    from scipy.special import ndtr

    wavelength = setting(medium, "wavelength", _LIGHT / 2.4e9, low=1e-9)
    frequency = setting(medium, "frequency", _LIGHT / wavelength / 1e6, low=1e-9)
    noise = setting(medium, "bg_noise_mean", -100.0)
    needed = max(noise + setting(medium, "snr_threshold", 6.0), setting(medium, "rx_sensitivity", -100.0))
    gain = setting(medium, "system_gain_mean", 0.0)
    spread = math.sqrt(setting(medium, "system_gain_var", 4.0, low=0) + setting(medium, "bg_noise_var", 1.0, low=0))

    def delivery(distances: Array) -> Array:
        path = np.minimum(0, -32.44 - 20 * np.log10(np.maximum(frequency * distances / 1000, 1e-9)))
        margin = gain + path - needed
        chances = ndtr(margin / spread) if spread else 1.0 * (margin >= 0)
        return np.where(chances < _FAINTEST, 0.0, chances)

    notes = [
        f"Linked the motes by MRM's loss in free space, with radios that send 0 dBm, down to a delivery of "
        f"{_FAINTEST:.1%}. Left out its capture effect and any antenna gains."
    ]
    if obstacles := sum(len(each.children) for each in medium.all("obstacles")):
        notes.append(f"Left out the medium's {count(obstacles, 'obstacle')}, so links through walls are far too good.")
    return Medium(delivery, notes, axes=2)


MEDIA: dict[str, Callable[[Element], Medium]] = {
    "UDGM": unit_disk,
    "UDGMConstantLoss": lambda medium: unit_disk(medium, constant=True),
    "LogisticLoss": logistic_loss,
    "MRM": ray_tracer,
}
