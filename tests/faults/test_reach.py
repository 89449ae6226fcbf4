"""Faults for a length of time, on one logical unit, on management ORBs, and on data."""

import pytest

import sbp2sim
from sbp2sim import Simulation, StatusError
from sbp2sim.protocol import Function
from sbp2sim.replay import replay_trace
from tests.diff.recordings import Lines, record

H = bytes.fromhex
READ = H("28 00 00000000 00 0001 00")


@pytest.fixture
def run(tmp_path):
    """Run `work(sim, lun0, lun1)` on a target with two LUNs, and check that its trace replays."""

    def run(work):
        async def main():
            host = sim.add_initiator()
            sessions = [await host.login(lun=lun) for lun in (0, 1)]
            for session in sessions:
                await session.ready()
            await work(sim, *sessions)

        with Simulation(tmp_path / "trace.jsonl") as sim:
            sim.add_target(luns=2)
            sim.complete(main())
        result = replay_trace(tmp_path / "trace.jsonl")
        assert result.equal, str(result.difference)
        return Lines(tmp_path / "trace.jsonl")

    return run


async def reads_zeros(sim, session):
    """Whether a read of a blank block gives zeros within a millisecond."""
    start = sim.now
    result = await session.command(READ, 512)
    return result.good and result.data == bytes(512) and sim.now - start < 0.001


FAULTS = [
    ("drop", {"kind": "data"}),
    ("rcode", {"kind": "data"}),
    ("corrupt", {}),
    ("delay", {"kind": "orb", "time": "5ms"}),
    ("delay", {"kind": "doorbell", "time": "5ms"}),
    ("set-status", {"data": "02031100"}),
    ("check", {"sense": "03/11/00"}),
]


@pytest.mark.parametrize(("action", "options"), FAULTS)
def test_a_fault_lasts_for_its_duration(run, action, options):
    async def work(sim, session, _):
        fault = sim.add_fault(action, duration="1s", **options)
        assert [await reads_zeros(sim, session) for _ in range(3)] == [False] * 3
        await sim.sleep(1)
        assert await reads_zeros(sim, session)
        assert (fault.hits, sim.bus.interceptor) == (3, None)

    run(work)


@pytest.mark.parametrize(("action", "options"), FAULTS)
def test_a_fault_keeps_to_its_lun(run, action, options):
    async def work(sim, *sessions):
        sim.add_fault(action, lun=1, times=0, **options)
        assert [await reads_zeros(sim, session) for session in sessions] == [True, False]

    run(work)


@pytest.mark.parametrize(
    ("options", "done"),
    [
        ({"lun": 1}, [True, False]),
        ({"opcode": 0x28}, [False, True]),
        ({"opcode": 0x28, "scope": "commands"}, [False, False]),
        ({"kind": "orb", "scope": "lun"}, [False, True]),
        ({}, [False, False]),
    ],
)
def test_which_luns_a_hang_stops_until_its_time_is_up(run, options, done):
    async def work(sim, *sessions):
        sim.add_fault("hang", time="2s", **options)
        requests = []
        for session in sessions:
            requests += await session.submit(sbp2sim.Command(READ, 512))
            await sim.sleep(0.9)
        assert [request.done for request in requests] == done
        assert sim.faults.hang_cure(sim.targets["disk"]) == "bus-reset"
        await sim.sleep(0.3)
        assert [request.done for request in requests] == [True, True]
        assert sim.faults.hang_cure(sim.targets["disk"]) is None

    run(work)


def test_a_rejected_function_is_not_carried_out(run):
    async def work(sim, first, second):
        sim.add_fault("reject", function="logout", lun=1, resp=1, sbp_status=0xC2)
        await first.logout()
        with pytest.raises(StatusError) as caught:
            await second.logout()
        assert (caught.value.status.resp, caught.value.status.sbp_status) == (1, 0xC2)

    lines = run(work)
    assert lines.starting("51c20000", length=8)
    assert len(lines.find(kind="login", cause=Function.LOGOUT.name)) == 1


def test_the_trace_marks_the_packet_that_was_corrupted(tmp_path):
    text = "login\nready\nfault corrupt skip=1 at=4 data=deadbeef\nwrite 0 blocks=8 out=00..."
    lines = Lines(record(tmp_path, text))
    (line,) = lines.starting("00000000deadbeef00")
    mark = lines.records[line + 1]
    assert (mark["kind"], mark["action"]) == ("fault", "corrupt")
    assert mark["packet"] == lines.find(kind="packet").index(line) + 1


def test_a_stored_trace_keeps_the_behaviour_that_its_quirks_had(tmp_path):
    text = "login\nready\ncdb 1b 00 00 00 30 00\nread 0\nexpect check\nbus-reset\nwait 2s\n"
    text += "reconnect\nexpect login-id-not-recognized"
    settings = {"late_reconnect": "login-id-not-recognized", "wake_on_access": False}
    lines = Lines(record(tmp_path, text, quirks="prolific", **settings))
    header = lines.records[1]
    del header["targets"][0]["settings"]["wake_on_access"]
    assert "late_reconnect" not in header["targets"][0]["settings"]
    assert replay_trace(lines.save(lines.records.values())).equal
