import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from trio.testing import wait_all_tasks_blocked

import sbp2sim
from sbp2sim import trio_bridge


@pytest.mark.parametrize("deadline", [float("inf"), 100])
@pytest.mark.parametrize("run", [sbp2sim.run, trio.run])
def test_a_task_can_wait_until_all_others_are_blocked(run, deadline):
    async def main():
        async with sbp2sim.open_simulation() as sim:
            sim.add_target()
            disk = await sim.add_initiator().login()
            with trio.fail_after(deadline):
                await wait_all_tasks_blocked(0.05)
                return await disk.read(0)

    assert run(main) == bytes(512)


def test_a_task_that_runs_alone_still_lets_a_thread_finish():
    async def main():
        async with sbp2sim.open_simulation() as sim, trio.open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, lambda: None)
            while nursery.child_tasks:
                await sim.sleep(0)
        return True

    assert sbp2sim.run(main)


actions = st.tuples(
    st.sampled_from(["read", "write", "sleep", "bus-sleep", "timeout", "cancelled", "reset"]),
    st.integers(1, 300),
)


def outcome(programs):
    """Every event, and what each task saw at which time."""
    events, seen = [], [[] for _ in programs]

    async def act(sim, disk, action, n):
        if action == "write":
            return await disk.write(n, bytes([n & 255]) * 512 * (n % 9 + 1))
        if action in ("sleep", "bus-sleep"):
            return await (trio.sleep if action == "sleep" else sim.sleep)(n * 1e-6)
        if action == "reset":
            return await sim.bus_reset()
        with trio.move_on_after(n * 1e-6 if action == "timeout" else 1000) as scope:
            if action == "cancelled":
                scope.cancel()
            return await disk.read(n, n % 9 + 1)

    async def work(sim, disk, program, log):
        await sim.sleep(0)
        for action, n in program:
            log.append((await act(sim, disk, action, n), sim.now, round(trio.current_time(), 9)))

    async def main():
        async with sbp2sim.open_simulation() as sim:
            sim.subscribe(lambda event: events.append((event.time, repr(event))))
            sim.add_target()
            disk = await sim.add_initiator().login(recover=True)
            async with trio.open_nursery() as nursery:
                for program, log in zip(programs, seen, strict=True):
                    nursery.start_soon(work, sim, disk, program, log)

    sbp2sim.run(main)
    return events, seen


@settings(max_examples=40)
@given(st.lists(st.lists(actions, max_size=8), min_size=1, max_size=3))
def test_running_the_bus_inside_a_call_changes_nothing(programs):
    fast = outcome(programs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trio_bridge, "INLINE_CALLS", 0)
        assert outcome(programs) == fast


def test_a_task_may_end_while_another_sleeps():
    async def main():
        async with sbp2sim.open_simulation() as sim:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(sim.sleep, 0.5)
                nursery.start_soon(trio.sleep, 1)
            return sim.now

    assert sbp2sim.run(main) == 1
