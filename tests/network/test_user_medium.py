"""Users' protocols in SimPy's idioms. A packet takes 4 ms."""

import math
from typing import ClassVar

import numpy as np
import pytest
import simpy

import cosim
from cosim import extend
from cosim.engine.run import run
from cosim.extend import AccessChannel, register
from cosim.scenario import kinds
from tests.network.rig import MS, Rig, document, layout_of, links

CHANNEL = {"kind": "mine", "bitrate": 8000, "discipline": "priority"}
RIVALS = {"low": {"node": "a", "priority": 2}, "high": {"node": "a", "priority": 1}}


class Base(extend.StationMedium):
    def send(self, station):
        packet = station.buffer.take()
        yield self.transmit(packet)
        self.settle(station, packet)

    def send_all(self):
        for station in self.stations.values():
            while station.waiting:
                yield from self.send(station)


@pytest.fixture
def use(monkeypatch):
    """Makes a medium that of the kind "mine", for one test."""
    monkeypatch.setitem(kinds._REGISTRY, "channel", dict(kinds._REGISTRY["channel"]))

    @extend.register("mine")
    class Mine(extend.AccessChannel):
        medium: ClassVar[type]

        def open(self, network, name):
            return self.medium(network, name, self)

    return lambda medium: setattr(Mine, "medium", medium)


class Sleeping(Base):
    def serve(self, station):
        while True:
            while not station.waiting:
                yield station.sleeper.sleep()
            yield from self.send(station)


class Central(Base):
    def run(self):
        while True:
            while not self.queue_length():
                yield self.sleeper.sleep()
            yield from self.send_all()


class Ticking(Base):
    slot = 10 * MS

    def run(self):
        while True:
            yield from self.send_all()
            yield self.clock.timeout(self.slot - self.clock.now % self.slot)


class FloatTicking(Ticking):
    slot = np.float64(0.01) * 1e9


class Signalled(Base):
    def run(self):
        while True:
            self.arrived = self.clock.event()
            yield self.arrived
            yield self.clock.process(self.send_all())

    def offer(self, packet):
        super().offer(packet)
        if not self.arrived.triggered:
            self.arrived.succeed()


class Stored(Base):
    def run(self):
        self.calls = simpy.Store(self.clock)
        while True:
            yield from self.send((yield self.calls.get()))

    def offer(self, packet):
        super().offer(packet)
        self.calls.put(self.station(packet.port.link.source))


class Locked(Base):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.bus = simpy.Resource(self.clock)

    def offer(self, packet):
        super().offer(packet)
        self.clock.process(self.contend(self.station(packet.port.link.source)))

    def contend(self, station):
        with self.bus.request() as request:
            yield request
            yield from self.send(station)


class Interrupted(Base):
    def run(self):
        self.process = self.clock.active_process
        while True:
            try:
                self.idle = True
                yield self.clock.timeout(math.inf)
            except simpy.Interrupt:
                yield from self.send_all()

    def offer(self, packet):
        super().offer(packet)
        if self.idle:
            self.idle = False
            self.process.interrupt()


class Either(Base):
    def run(self):
        while True:
            woken = self.sleeper.sleep()
            if self.queue_length() or woken in (yield woken | self.clock.timeout(10 * MS)):
                yield from self.send_all()


IDIOMS = [Sleeping, Central, Ticking, FloatTicking, Signalled, Stored, Locked, Interrupted, Either]


@pytest.mark.parametrize("medium", IDIOMS)
def test_a_protocol_chooses_after_all_of_an_instants_hand_overs(use, medium):
    use(medium)
    assert Rig(CHANNEL, RIVALS).send("low", 0, 20).send("high", 0, 20).run(50).arrivals() == [8, 4, 28, 24]


@pytest.mark.parametrize("medium", IDIOMS)
def test_the_same_holds_in_a_whole_run_and_up_to_its_end(use, medium):
    use(medium)
    sensors = {name: keys | {"period": "20 ms"} for name, keys in RIVALS.items()}
    record = run(layout_of(document(CHANNEL, sensors, duration="0.204 s")).setup, 0, block=7)
    assert list(record.tables["sensors"]["mean_delay"]) == pytest.approx([0.008, 0.004])
    assert record.summary["packets_delivered"] == 20


def test_a_condition_tells_which_of_its_events_came(use):
    log = []

    class Waiting(Base):
        def run(self):
            while True:
                woken, limit = self.station("a").sleeper.sleep(), self.clock.timeout(10 * MS)
                result = yield woken | limit
                log.append((self.clock.now / MS, woken in result, limit in result))

    use(Waiting)
    Rig(CHANNEL).send("a", 13, 23).run(40)
    assert log == [(10, False, True), (13, True, False), (23, True, True), (33, False, True)]


def test_every_process_on_a_sleeper_wakes_and_a_timed_sleep_ends(use):
    log = []

    class Crowd(Base):
        def run(self):
            yield simpy.AllOf(self.clock, [self.clock.process(self.nap(limit)) for limit in (None, 2 * MS, 9 * MS)])
            log.append("all")

        def nap(self, limit):
            yield self.sleeper.sleep(limit)
            log.append(self.clock.now / MS)

    use(Crowd)
    Rig(CHANNEL).send("a", 5).run(20)
    assert log == [2, 5, 5, "all"]


@pytest.mark.parametrize("onward", ["queue", "tdma", "mine"])
def test_a_process_is_still_the_active_one_after_it_wakes_a_relay(use, onward):
    same = []

    class Relaying(Sleeping):
        def send(self, station):
            me = self.clock.active_process
            yield from super().send(station)
            same.append(self.clock.active_process is me)

    use(Relaying)
    channels = {"net": CHANNEL, "next": {"kind": onward, "bitrate": 8000}}
    rig = Rig(None, channels=channels, network=links("ar", ("rs", {"channel": "next"}), channel="net"))
    assert rig.send("a", 0, 20).run().arrivals() == [8, 28]
    assert set(same) == {True}


def test_a_transmission_in_a_condition_still_ends_before_sensors_hand_over(use):
    class Guarded(Sleeping):
        def send(self, station):
            packet = station.buffer.take()
            yield self.transmit(packet) | self.clock.timeout(100 * MS)
            self.settle(station, packet)

    use(Guarded)
    channels = {"net": CHANNEL, "next": {"kind": "queue", "bitrate": 8000}}
    rig = Rig(None, "ar", channels=channels, network=links("ar", ("rs", {"channel": "next"}), channel="net"))
    assert rig.send("a", 0).send("r", 4).run().arrivals() == [8, 12]


def test_a_timeout_of_zero_lets_sensors_hand_over_and_peek_sees_them(use):
    peeks = []

    class Patient(Sleeping):
        def send(self, station):
            yield from super().send(station)
            peeks.append(self.clock.peek() / MS)
            yield self.clock.timeout(0)

    use(Patient)
    assert Rig(CHANNEL, RIVALS).send("low", 0, 0).send("high", 4).run().arrivals() == [4, 12, 8]
    assert peeks[0] == 4


def test_a_node_may_join_during_a_loop_over_the_stations(use):
    use(Central)
    assert Rig(CHANNEL, "ab").send("a", 0).send("b", 1).run().arrivals() == [4, 8]


def test_a_retry_wakes_the_medium(use):
    class Spawning(Base):
        def run(self):
            while True:
                yield self.sleeper.sleep()
                self.clock.process(self.send(self.station("a")))

    use(Spawning)
    assert Rig(CHANNEL | {"loss": 1, "retries": 2}).send("a", 1).run().fates() == [("a", "lost", 13)]


@pytest.mark.parametrize(("delay", "words"), [(0.01, "in nanoseconds"), (math.nan, "NaN"), (10 * MS / 3, None)])
def test_float_timeouts_keep_the_clock_whole_without_drift_or_are_refused(use, delay, words):
    times = []

    class Counting(Base):
        def run(self):
            while True:
                yield self.clock.timeout(delay)
                times.append(self.clock.now)

    use(Counting)
    if words:
        with pytest.raises(cosim.SimulationError, match=words):
            Rig(CHANNEL).run()
    else:
        Rig(CHANNEL).run(1001)
        assert times[2::3] == list(range(10 * MS, 1001 * MS, 10 * MS))
        assert {type(time) for time in times} == {int}


def test_a_users_kind_replaces_a_later_built_in_one_of_its_name(monkeypatch):
    monkeypatch.setitem(kinds.kinds("channel"), "wifi", kinds.find("channel", "wifi"))  # to be put back

    class Own(AccessChannel):
        pass

    assert register("wifi")(Own) is kinds.find("channel", "wifi")
    with pytest.raises(ValueError, match="is taken"):
        register("csma")(Own)
