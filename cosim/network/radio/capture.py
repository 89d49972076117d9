"""The capture effect on IEEE 802.15.4: a receiver keeps to the frame that it began, and may decode it despite others.

The rules are those of ns-3's `LrWpanPhy`, without thermal noise, for which a link's `loss` stands.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from cosim.network.interference import CollisionModel, Receiver
from cosim.network.radio.power import Powers
from cosim.routing.layout import Layout
from cosim.routing.links import Link

LOCK = 10 ** (-5 / 10)  # the least ratio of signal to interference at which a receiver starts on a frame
PATH_LOSS_EXPONENT = 3.0


@lru_cache(maxsize=1024)
def bit_error_rate(ratio: float) -> float:
    """Of O-QPSK at 2.4 GHz, for a ratio of signal to interference (IEEE 802.15.4-2006, annex E).

    ``BER = 8/15 * 1/16 * sum over k = 2..16 of (-1)^k C(16, k) exp(20 ratio (1/k - 1))``
    """
    return sum((-1) ** k * math.comb(16, k) * math.exp(20 * ratio * (1 / k - 1)) for k in range(2, 17)) / 30


class Frame(NamedTuple):
    start: int
    luck: float  # which of two equals that start together a receiver takes
    end: int
    sender: str


class CaptureModel(CollisionModel):
    """Keeps the recent frames at each receiver, and goes through them only for a frame that was not alone."""

    def __init__(self, layout: Layout, medium: str, draws: Iterator[float]) -> None:
        super().__init__(layout, medium)
        self._powers, self._draws = Powers(layout, medium, PATH_LOSS_EXPONENT), draws
        self._recent: dict[Receiver, deque[Frame]] = defaultdict(deque)
        self._memory = 0  # What ended three of the longest frames ago is taken to have no bearing.

    def emit(self, node: str, start: int, end: int) -> None:
        frame = Frame(start, next(self._draws), end, node)
        self._memory = max(self._memory, 3 * (end - start))
        for receiver in self._audiences[node]:
            recent = self._recent[receiver]
            if receiver.busy_until <= start:
                recent.clear()
            while recent and recent[0].end < start - self._memory:
                recent.popleft()
            recent.append(frame)
        super().emit(node, start, end)

    def captures(self, link: Link, sender: str, receiver: str, start: int) -> bool:
        recent = self._recent[self._receivers[receiver]]
        frame = next(each for each in recent if each.start == start and each.sender == sender)
        others = [each for each in recent if each.start < frame.end and each.end > start and each is not frame]
        if any(each.sender == receiver for each in others):
            return False
        survives = next(self._draws) < self._survival(frame, others, receiver, link.time(1))
        return survives and self._locks(frame, recent, receiver)

    def _survival(self, frame: Frame, others: list[Frame], receiver: str, bit: float) -> float:
        """The chance that no bit is wrong, over the stretches in which the interference stays the same."""
        changes = [(frame.end, 0.0)]
        for each in others:
            power = self._powers[each.sender, receiver]
            changes += (max(each.start, frame.start), power), (min(each.end, frame.end), -power)
        signal, interference, chance = self._powers[frame.sender, receiver], 0.0, 1.0
        for (time, change), (until, _) in pairwise(sorted(changes)):
            interference += change
            if until > time and interference > 1e-3 * signal:
                chance *= (1 - bit_error_rate(signal / interference)) ** ((until - time) / bit)
        return chance

    def _locks(self, frame: Frame, recent: deque[Frame], receiver: str) -> bool:
        """Whether the receiver was free to start on the frame. Of those that start together it takes the strongest."""
        powers, free_at = self._powers, 0
        on_air: list[Frame] = []
        for each in sorted(recent, key=lambda each: (each.start, -powers[each.sender, receiver], each.luck)):
            on_air = [other for other in on_air if other.end > each.start]
            if each.sender == receiver:
                free_at = each.end  # It gives up what it was receiving.
            elif each.start >= free_at:
                interference = sum(powers[other.sender, receiver] for other in on_air)
                if powers[each.sender, receiver] > LOCK * interference:
                    if each is frame:
                        return True
                    free_at = each.end
            if each is frame:
                break
            if each.sender != receiver:
                on_air.append(each)
        return False
