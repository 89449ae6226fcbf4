import os
import signal
import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbp2sim
from sbp2sim import workers
from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.testing.sweeps import ScriptSubject, SweptFault
from tests.commandline import cli, process

DATA = bytes(range(256)) * 32
STEPS = (
    "\nready\nwrite 0 blocks=2 out=5a...\ncdb 35 00 00000000 00 0000 00\nread 0\nexpect data=5a..."
)


async def write_flush_read(sim):
    target = sim.add_target(blocks=64)
    disk = await sim.add_initiator().login(recover=True)
    await disk.write(3, DATA)
    assert await disk.read(3, 16) == DATA
    await disk.flush()
    assert target.disk.medium.read(3 * 512, len(DATA)) == DATA
    await disk.logout()


RECOVERABLE = [
    ("bus-reset", {}),
    ("drop", {}),
    ("lose-ack", {}),
    ("busy", {}),
    ("bad-crc", {}),
    ("rcode", {"rcode": "data-error"}),
    ("delay", {"time": 0.15}),
]


@pytest.mark.parametrize(("action", "options"), RECOVERABLE)
def test_a_recovering_initiator_loses_no_acknowledged_data(action, options):
    result = sbp2sim.sweep(write_flush_read, action, **options)
    assert [(failure.packet, str(failure.error)) for failure in result.failures] == []
    assert result.runs == result.packets > 140


def test_a_power_cut_never_loses_what_was_flushed():
    async def test(sim):
        target, flushed = sim.add_target(blocks=64), False
        try:
            disk = await sim.add_initiator().login()
            await disk.write(0, DATA)
            await disk.flush()
            flushed = True
            await disk.read(0, 16)
        except sbp2sim.DriverError:
            outcomes.add(flushed)
        assert not flushed or target.disk.medium.read(0, len(DATA)) == DATA

    outcomes = set()
    sbp2sim.sweep(test, "power-cut").check()
    assert outcomes == {False, True}


def test_failures_are_reported_with_their_traces(tmp_path):
    async def naive(sim):
        sim.add_target()
        await (await sim.add_initiator().login()).read(0)

    result = sbp2sim.sweep(naive, "drop", kind="data", traces=tmp_path)
    assert len(result.failures) == result.runs == 2
    assert sorted(tmp_path.iterdir()) == sorted(failure.trace for failure in result.failures)
    assert "DATA BUFFER: MISSING ACK" in cli("show", result.failures[0].trace).out
    with pytest.raises(AssertionError, match="2 of 2 runs failed"):
        result.check()


def test_a_test_that_fails_by_itself_is_not_swept():
    async def broken(sim):
        raise KeyError

    with pytest.raises(KeyError):
        sbp2sim.sweep(broken)


def test_a_failure_stands_even_if_its_repetition_passes(tmp_path):
    async def test(sim):
        sim.add_target()
        await sim.add_initiator().login(recover=True)
        calls.append(sim)
        assert len(calls) != 2

    calls = []
    result = sbp2sim.sweep(test, "busy", traces=tmp_path)
    assert [(failure.packet, failure.trace.exists()) for failure in result.failures] == [(1, True)]
    assert len(calls) == 1 + result.packets + 1


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sturdy.sbp2").write_text("login recover=yes" + STEPS)
    (tmp_path / "naive.sbp2").write_text("login" + STEPS)
    ran = cli("sweep", "sturdy.sbp2")
    assert (ran.status, ran.out.endswith(" passed, 0 failed\n")) == (0, True)
    assert not (tmp_path / "sweep-failures").exists()
    ran = cli("sweep", "naive.sbp2", "--fault", "drop kind=status", "--json")
    assert (ran.status, [record["line"] for record in ran.records]) == (1, [2, 2, 3, 4, 6])
    assert all((tmp_path / record["trace"]).exists() for record in ran.records)
    assert cli("sweep", "naive.sbp2", "--fault", "drop kind=unsolicited").status == 2
    assert cli("sweep", "naive.sbp2", "--fault", "drop packet=3").status == 2


def test_the_test_cannot_clear_the_sweeps_own_fault():
    async def test(sim):
        sim.add_target()
        disk = await sim.add_initiator().login(recover=True)
        sim.clear_faults()
        await disk.read(0)

    result = sbp2sim.sweep(test, "busy")
    assert result.runs == result.packets


LINES = [
    "write 0 blocks=9 out=a5...",
    "read 0 blocks=9",
    "bus-reset\nreconnect\nexpect any",
    "fault busy kind=data",
    "fault drop kind=status\nread 1\nexpect any",
    "clear-faults",
    "wait 50ms",
    "together\nread 2\nother: discover\nend",
]
FAULTS = [
    ("bus-reset", {}),
    ("power-cut", {"time": 0.01}),
    ("drop", {}),
    ("drop", {"kind": "data", "response": True}),
    ("lose-ack", {}),
    ("busy", {}),
    ("delay", {"time": 0.15}),
    ("status-first", {}),
    ("hang", {"cure": "agent-reset"}),
]


@settings(max_examples=20)
@given(
    st.sampled_from(["", "target quirks=oxford", "target retry-limit=2 ordered=no"]),
    st.sampled_from(["login", "login recover=yes"]),
    st.lists(st.sampled_from(LINES), max_size=4),
    st.sampled_from(FAULTS),
    st.floats(0, 1),
)
def test_hurrying_past_the_beginning_changes_no_outcome(target, login, lines, fault, place):
    scenario = parse_scenario("\n".join([target, login, "ready", *lines]))

    def script(simulation, set_fault):
        records = []
        runner = Runner(simulation, scenario, report=records.append)
        set_fault()
        with suppress(sbp2sim.Sbp2SimError):
            simulation.complete(runner.run())
        if watch:  # a run that differs in any way fails with another text
            raise RuntimeError(records, simulation.bus.packets)

    def outcome(subject, packet):
        try:
            return subject.run(swept.case(packet), None).message
        except RuntimeError as error:  # the fault was not triggered
            return error.args

    watch, swept = False, SweptFault(*fault)
    slow, fast = (ScriptSubject(script, swept, exact=exact) for exact in (False, True))
    watch, last = True, slow.packets - int(place * (slow.packets - 4))
    for packet in range(last - 3, last + 1):
        assert outcome(fast, packet) == outcome(slow, packet)


def test_the_command_prints_the_same_with_any_jobs_and_without_fork(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "naive.sbp2").write_text("login" + STEPS)

    def sweep(*flags):
        ran = cli("sweep", "naive.sbp2", "--first", "115", *flags)
        return ran, {path: path.read_bytes() for path in tmp_path.glob("sweep-failures/*")}

    one, three = sweep("--jobs", "1"), sweep("--jobs", "3")
    monkeypatch.setattr("sbp2sim.workers.CAN_FORK", False)
    assert one == three == sweep()
    assert len(one[1]) == one[0].out.count("packet ") > 3


def test_each_run_starts_from_the_same_medium_and_no_file_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "first.img", "second.img":
        (tmp_path / name).write_bytes(b"\x11" * 4096)
    change = "ready\nread 0\nexpect data=11...\nwrite 0 out=22... fua=yes\n"
    (tmp_path / "swap.sbp2").write_text(
        f"target removable=yes\nlogin recover=yes\n{change}"
        f"press-eject\ninsert image=second.img\n{change}"
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    ran = cli(
        "sweep", "swap.sbp2", "--image", "first.img", "--fault", "busy kind=data", "--first", "110"
    )
    assert (ran.status, ran.out) == (0, "4 passed, 0 failed\n")

    async def test(sim):
        sim.add_target(image="first.img")
        disk = await sim.add_initiator().login(recover=True)
        assert await disk.read(0) == b"\x11" * 512
        await disk.write(0, bytes(512), fua=True)

    sbp2sim.sweep(test, "busy", kind="data").check()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_sweep_leaves_a_file_alone_that_is_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "naive.sbp2").write_text("login" + STEPS)
    flags = "sweep", "naive.sbp2", "--first=120", "--last=122", "--jobs=1"
    cli(*flags)
    traces = sorted(tmp_path.glob("sweep-failures/*"))
    traces[1].write_text("my notes")
    ran = cli(*flags)
    assert (ran.status, "is not replaced" in ran.err) == (2, True)
    assert traces[1].read_text() == "my notes"


def in_workers(function):
    with workers.in_parallel(function, range(3), 2) as results:
        return list(results)


def test_a_worker_that_dies_is_an_error():
    with pytest.raises(sbp2sim.Sbp2SimError, match="a worker process ended"):
        in_workers(lambda item: os.kill(os.getpid(), signal.SIGKILL))


def test_an_exception_that_cannot_be_pickled_keeps_its_text():
    class Local(Exception):
        pass

    def fail(item):
        raise Local("the cause")

    with pytest.raises(RuntimeError, match="Local: the cause"):
        in_workers(fail)


UNDER_NOHUP = """
import os, signal
from sbp2sim.workers import in_parallel

def work(item):
    os.kill(os.getpid(), signal.SIGHUP)
    print("printed")
    return item

signal.signal(signal.SIGHUP, signal.SIG_IGN)
with in_parallel(work, [7], 1) as results:
    results = list(results)
print(results)
"""


def test_a_worker_outlives_the_terminal_under_nohup_and_its_output_is_kept():
    assert process(sys.executable, "-c", UNDER_NOHUP) == (0, "printed\n[7]\n", "")
