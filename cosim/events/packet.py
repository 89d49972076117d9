"""A packet, its body and its fate."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.setup import Setup

IN_FLIGHT, DELIVERED, LOST, DROPPED = range(4)
FATES = ("in_flight", "delivered", "lost", "dropped")


@dataclass(slots=True, init=False, eq=False, repr=False)
class Packet:
    """Made by `new_packets`. Times are nanoseconds."""

    source: int  # its flow's: a sensor's index, negative for competing traffic, and past the sensors for the rest
    tick: int  # when it was sampled
    body: bytes  # what its receiver reads; see `Codec`
    bits: int  # of the payload, on the air
    priority: int
    handed: int  # when it is handed to the network
    sampled: int  # when it was sampled; may be left unset if its sensor's clock is perfect
    started: int  # when it first went on the air, or -1
    fate: int
    ended: int  # when it met its fate, or -1
    port: Any  # the `Port` that it is waiting for, or crossing
    queued: int  # when it joined its present `Buffer`
    tries: int  # its failed attempts since then
    answers: "Packet"  # if it is an acknowledgement


def new_packets(source: int, bits: int, priority: int, samples: Iterable[tuple[int, bytes, int]]) -> list[Packet]:
    """A source's packets, from the `tick`, `body` and `handed` of each. An `__init__` would take twice as long."""
    packets = []
    for tick, body, handed in samples:
        packet = Packet()
        packet.source, packet.bits, packet.priority = source, bits, priority
        packet.tick, packet.body, packet.handed = tick, body, handed
        packet.started, packet.fate, packet.ended = -1, IN_FLIGHT, -1
        packets.append(packet)
    return packets


def new_packet(source: int, tick: int, body: bytes, bits: int, priority: int, handed: int) -> Packet:
    packet = Packet()
    packet.source, packet.bits, packet.priority = source, bits, priority
    packet.tick, packet.body, packet.handed = tick, body, handed
    packet.started, packet.fate, packet.ended = -1, IN_FLIGHT, -1
    return packet


class Contents(NamedTuple):
    """What many packets' bodies hold, as arrays."""

    source: Ints
    sequence: Ints
    tick: Ints
    values: Floats


class Codec:
    """Packs a run's packets into bodies of one size, so that a block of them is written or read in one call.

    A body holds the `source`, the `sequence` number among the samples that its trigger chose, the `tick`, and the
    `values`, padded with zeros.
    """

    def __init__(self, setup: Setup) -> None:
        self.width = max((sensor.trigger.payload_values(sensor) for sensor in setup.sensors), default=1)
        self._type = np.dtype([("source", "i8"), ("sequence", "i8"), ("tick", "i8"), ("values", "f8", (self.width,))])

    def pack(self, source: int, sequence: int, tick: int, values: Sequence[float]) -> bytes:
        return encode(source, sequence, tick, values).ljust(self._type.itemsize, b"\0")

    def pack_all(self, source: int, first_sequence: int, ticks: Ints, values: Floats) -> list[bytes]:
        bodies = np.zeros(len(ticks), self._type)
        bodies["source"], bodies["tick"] = source, ticks
        bodies["sequence"] = np.arange(first_sequence, first_sequence + len(ticks))
        bodies["values"][:, : values.shape[1]] = values
        return bodies.view(f"V{self._type.itemsize}").tolist()

    def unpack_all(self, packets: Sequence[Packet]) -> Contents:
        bodies = np.frombuffer(b"".join([packet.body for packet in packets]), self._type)
        return Contents(*(bodies[name].copy() for name in Contents._fields))


def leads_of(packets: Sequence[Packet], sources: Ints, ticks: Ints, setup: Setup) -> Ints:
    """How long before its tick each was sampled. That is negative for one which holds the value of the last tick."""
    leads = setup.leads(sources, ticks)
    if not setup.has_clocks:
        return leads
    sampled = column([getattr(packet, "sampled", -1) for packet in packets])
    return np.where(sampled < 0, leads, ticks * setup.step - sampled)


def column(values: list[int]) -> Ints:
    """An attribute of many packets as an array, by the quickest way there."""
    return np.fromiter(values, np.int64, len(values))


def encode(source: int, sequence: int, tick: int, values: Sequence[float]) -> bytes:
    """One body, not yet padded."""
    return struct.pack(f"=3q{len(values)}d", source, sequence, tick, *values)


_read_sequence = struct.Struct("=8xq").unpack_from


def sequence_of(packet: Packet) -> int:
    return _read_sequence(packet.body)[0]


def values_of(packet: Packet) -> Floats:
    return np.frombuffer(packet.body, offset=3 * 8)
