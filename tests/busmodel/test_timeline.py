import pytest
import trio

from busmodel.timeline import SECOND, Future, Stalled, Timeline


def test_calls_go_by_time_then_by_the_order_of_scheduling():
    timeline, seen = Timeline(), []
    for delay, name in (5, "c"), (1, "a"), (5, "d"), (1, "b"):
        timeline.call_after(delay, lambda name=name: seen.append((timeline.now, name)))
    timeline.run()
    assert seen == [(1, "a"), (1, "b"), (5, "c"), (5, "d")]


def test_call_last_waits_for_all_else_of_its_instant():
    timeline, seen = Timeline(), []
    timeline.call_after(1, lambda: timeline.call_last(lambda: seen.append("last")))
    timeline.call_after(1, lambda: timeline.call_soon(lambda: seen.append("soon")))
    timeline.call_after(2, lambda: seen.append("later"))
    timeline.run()
    assert seen == ["soon", "last", "later"]


def test_a_sleep_never_jumps_over_another_event():
    timeline, seen = Timeline(), []
    timeline.call_after(10, lambda: seen.append(timeline.now))

    async def sleeper():
        await timeline.sleep(9)
        await timeline.sleep(30 * SECOND)
        seen.append(timeline.now)

    timeline.complete(sleeper())
    assert seen == [10, 30 * SECOND + 9]


def test_cancelling_runs_finally_blocks_and_nothing_else():
    timeline, seen = Timeline(), []

    async def agent():
        try:
            await timeline.sleep(100)
            seen.append("woke")
        finally:
            seen.append("cleaned")

    timeline.call_after(50, timeline.spawn(agent()).cancel)
    timeline.run()
    assert (seen, timeline.now) == (["cleaned"], 50)


def test_an_error_that_nobody_awaits_stops_the_run():
    timeline = Timeline()

    async def broken():
        raise KeyError("bug")

    timeline.spawn(broken())
    with pytest.raises(KeyError):
        timeline.run()


def test_a_wait_without_end_is_an_error_and_not_a_hang():
    timeline = Timeline()

    async def forever():
        await Future(timeline)

    with pytest.raises(Stalled):
        timeline.complete(forever())


def test_awaiting_trio_on_the_timeline_says_what_is_wrong():
    with pytest.raises(TypeError, match="cannot await trio"):
        Timeline().complete(trio.lowlevel.cancel_shielded_checkpoint())


def test_withdrawn_timers_do_not_pile_up():
    timeline = Timeline()
    for _ in range(10_000):
        timeline.call_after(SECOND, print).cancel()
    assert len(timeline._timers) < 200
    assert timeline.next_time is None
