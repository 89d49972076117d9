"""The medium on which users write their own protocols, with whichever of SimPy's idioms they like."""

from collections import UserDict
from collections.abc import Iterator
from typing import cast

from cosim.events.clock import WAKES, Alarm, Process
from cosim.events.packet import Packet
from cosim.events.timers import EventSleeper, Sleeper
from cosim.network import stations
from cosim.network.medium import NetworkLayer
from cosim.network.stations import AccessChannel, Station


class _Stations(UserDict[str, Station]):
    """A node may send its first packet while a process is part of the way through a loop over the others."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.data))


class StationMedium(stations.StationMedium):
    """Give it `serve`, the process of one node, or `run`, that of the whole medium, or both.

    A packet that joins a node's buffer wakes that station's `sleeper`, and the medium's.
    """

    def __init__(self, network: NetworkLayer, name: str, settings: AccessChannel) -> None:
        super().__init__(network, name, settings)
        self.sleeper = EventSleeper(self.clock)
        self.stations = cast(dict[str, Station], _Stations())

    def new_sleeper(self) -> Sleeper:
        return EventSleeper(self.clock)

    def start(self, process: Process) -> None:
        """An `offer` of the user's own may need what a process sets up, so at the outset that starts at once."""
        sets_up = type(self).offer is not StationMedium.offer and not self.clock.has_started
        super().start(process if sets_up else self._in_turn(process))

    def offer(self, packet: Packet) -> None:
        station = self.station(packet.port.link.source)
        station.buffer.add(packet)
        self._announce(station)

    def settle(self, station: Station, packet: Packet, *, spoilt: bool = False) -> None:
        if not hasattr(packet, "tries"):  # It was kept elsewhere than in a buffer.
            packet.tries = 0
        super().settle(station, packet, spoilt=spoilt)
        if packet in station.waiting:
            self._announce(station)

    def _announce(self, station: Station) -> None:
        if station.waiting:
            station.sleeper.wake()
            self.sleeper.wake()

    def _in_turn(self, process: Process) -> Process:
        yield Alarm(self.clock, 0, WAKES)
        yield from process
