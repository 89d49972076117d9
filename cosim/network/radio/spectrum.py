"""Which LoRa frames meet, and which of them a receiver still decodes."""

from collections import defaultdict
from collections.abc import Hashable

from cosim.network.radio.lora import PATH_LOSS_EXPONENT
from cosim.network.radio.power import Powers
from cosim.routing.layout import Layout

CAPTURE = 10 ** (6 / 10)


class Frame:
    __slots__ = ("end", "overlaps", "sender", "start")

    def __init__(self, sender: str, start: int, end: int) -> None:
        self.sender, self.start, self.end = sender, start, end
        self.overlaps: list[tuple[str, int]] = []  # the sender of each frame that it meets, and for how long


class Spectrum:
    """Frames meet only within a `band`: one direction, frequency and spreading factor. A node that sends hears none.

    With `capture`, a frame survives if its energy is 6 dB above that of the others within it, as in the
    `LoraInterferenceHelper` of ns-3's LoRaWAN module (Magrin et al.).
    """

    def __init__(self, layout: Layout, medium: str, *, capture: bool) -> None:
        self._powers, self._capture = Powers(layout, medium, PATH_LOSS_EXPONENT), capture
        self._shared = layout.channel(medium).shared
        self._on_air: dict[Hashable, list[Frame]] = defaultdict(list)
        self.sends_until: dict[str, int] = defaultdict(int)

    def emit(self, band: Hashable, sender: str, start: int, end: int) -> Frame:
        frame = Frame(sender, start, end)
        if self._shared:
            self.sends_until[sender] = max(end, self.sends_until[sender])
            on_air = [frame]
            for other in self._on_air[band]:
                if other.end > start:
                    on_air.append(other)
                    overlap = min(end, other.end) - start
                    other.overlaps.append((sender, overlap))
                    frame.overlaps.append((other.sender, overlap))
            self._on_air[band] = on_air
        return frame

    def is_clean(self, frame: Frame, receiver: str) -> bool:
        """Whether a frame that ends now has come through the others."""
        if self.sends_until[receiver] > frame.start:
            return False
        if not frame.overlaps:
            return True
        powers = self._powers
        energy = sum(powers[sender, receiver] * overlap for sender, overlap in frame.overlaps)
        own = powers[frame.sender, receiver] * (frame.end - frame.start) if self._capture else 0
        return own >= CAPTURE * energy
