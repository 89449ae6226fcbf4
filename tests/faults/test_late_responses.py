"""However late a response comes, a command with GOOD status has moved the right bytes."""

from pathlib import Path

import pytest

from busmodel import Failure
from sbp2sim import Simulation
from sbp2sim.faults.injector import Injector
from sbp2sim.replay import replay_trace
from tests.busmodel.nodes import make_bus

SIZE = 256 * 512


def write_after_a_timeout(slow, trace=None):
    """What a write stores when its response number `slow` is pending as a late one arrives."""

    async def work():
        session = await simulation.add_initiator().login()
        await session.ready()
        simulation.add_fault("delay", kind="data", response=True, time="130ms")
        write = bytes.fromhex("2a 08 00000000 00 0100 00")
        assert not (await session.command(write, data_out=b"\x01" * SIZE)).good
        simulation.add_fault("delay", kind="data", response=True, time="50ms", skip=slow)
        assert (await session.command(write, data_out=b"\x02" * SIZE)).good
        return await session.read(0, 256)

    with Simulation(trace) as simulation:
        simulation.add_target()
        return simulation.complete(work())


@pytest.mark.parametrize("slow", range(57, 64))  # one of them would have had the same label
def test_late_data_is_never_stored(slow, tmp_path):
    assert write_after_a_timeout(slow, tmp_path / "trace.jsonl") == b"\x02" * SIZE
    assert replay_trace(tmp_path / "trace.jsonl").equal


def test_a_trace_in_which_a_label_was_used_again_too_soon_still_replays():
    assert replay_trace(Path(__file__).with_name("label-reused-v1.jsonl.gz")).equal


def test_a_response_whose_label_had_to_be_used_again_is_not_sent():
    bus, a, b = make_bus()
    b.memory.write(0, b"old new ")
    injector = Injector(bus, {})
    injector.add("delay", {"response": True, "time": "150ms", "address": 0, "times": 0})
    injector.add("delay", {"response": True, "time": "80ms", "address": 4, "times": 0})
    old = [a.read_quadlet(b.node_id, 0) for _ in range(64)]
    new = [a.read_quadlet(b.node_id, 4) for _ in range(64)]
    bus.timeline.run()
    assert {transaction.error.failure for transaction in old} == {Failure.TIMEOUT}
    assert {transaction.result() for transaction in new} == {b"new "}
