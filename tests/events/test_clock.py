from hypothesis import given
from hypothesis import strategies as st

from cosim.events.clock import Clock
from cosim.events.timers import Timer


def ticking(clock, rank, times, log, act=lambda: None):
    timer = Timer(clock, rank)
    for time in times:
        if waited := timer.set(time):
            yield timer
        log.append((clock.now, rank, waited))
        act()


@given(st.lists(st.lists(st.integers(0, 30), max_size=12).map(sorted), min_size=1, max_size=4), st.integers(1, 35))
def test_timers_act_in_the_order_of_time_and_then_rank_and_stop_at_the_end(plans, end):
    clock, log = Clock(), []
    for rank, times in reversed(list(enumerate(plans, start=5))):
        clock.process(ticking(clock, rank, times, log))
    clock.run(end)
    expected = sorted((time, rank) for rank, times in enumerate(plans, start=5) for time in times if time < end)
    assert [entry[:2] for entry in log] == expected
    assert clock.now == end


def test_a_timer_spends_an_event_only_where_something_else_may_come_first():
    clock, log = Clock(), []
    clock.process(ticking(clock, 5, [1, 2, 3, 10, 11, 12], log))
    clock.call(10, 9, lambda _: None, None)
    clock.run(20)
    assert [time for time, _, waited in log if waited] == [1, 10, 11]


def test_a_woken_process_does_not_run_ahead_of_the_one_that_woke_it():
    clock, log = Clock(), []
    timer = Timer(clock, 6)

    def server():
        while True:
            yield timer.sleep()
            if timer.set(clock.now + 5):
                yield timer
            log.append((clock.now, 6))

    clock.process(server())
    clock.process(ticking(clock, 5, [1, 3, 8], log, timer.wake))  # The second finds it busy.
    clock.run(20)
    assert [entry[:2] for entry in log] == [(1, 5), (3, 5), (6, 6), (8, 5), (13, 6)]
