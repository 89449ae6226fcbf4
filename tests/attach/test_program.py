"""How a program's run ends, and that it leaves nothing behind."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from busmodel.timeline import SECOND, Future
from sbp2sim import InputError, Simulation
from sbp2sim.attach import virtual_time
from sbp2sim.attach.program import Limits, ProgramEnding, run_program
from tests.attach.c_programs import build

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def misbehaving(tmp_path_factory):
    return build(tmp_path_factory.mktemp("c"), HERE / "misbehaving.c")


def run(*command, **options):
    with Simulation() as simulation:
        simulation.add_target()
        result = run_program(simulation, list(map(str, command)), **options)
        assert simulation.bus.names == ["disk"]
    return result


def is_gone(pid):
    for _ in range(6000):
        try:
            if Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z":
                return True
        except OSError:
            return True
        time.sleep(0.01)
    return False


ENDINGS = {
    "exits": ({}, ProgramEnding.EXITED, 3, "exited with status 3"),
    "leaves-a-child": ({}, ProgramEnding.EXITED, 3, "exited with status 3"),
    "stays-away": ({}, ProgramEnding.NEVER_CONNECTED, 4, "never connected"),
    "crashes": ({}, ProgramEnding.SIGNALLED, None, "was killed by SIGSEGV"),
    "sends-rubbish": ({}, ProgramEnding.BAD_FRAME, 3, "a frame of kind 99"),
    "computes": (
        {"processor_time": 0.1},
        ProgramEnding.COMPUTES_FOR_EVER,
        None,
        "0.1 s of processor",
    ),
    "polls": ({}, ProgramEnding.COMPUTES_FOR_EVER, None, "without waiting for a later bus time"),
    "waits": ({"idle_time": None}, ProgramEnding.WAITS_FOR_EVER, None, "nothing more will happen"),
    "sleeps": (
        {"idle_time": 0.2},
        ProgramEnding.WAITS_FOR_EVER,
        None,
        "without sending a wait frame",
    ),
    "ticks": ({"bus_time": 50}, ProgramEnding.TIME_LIMIT, None, "after 50 s of bus time"),
}


@pytest.mark.parametrize("how", ENDINGS)
def test_each_ending_is_told_apart(misbehaving, how, monkeypatch):
    monkeypatch.setattr(virtual_time, "MAX_FRAMES", 500)
    limits, ending, status, message = ENDINGS[how]
    result = run(misbehaving, how, limits=Limits(**limits))
    assert (result.ending, result.status) == (ending, status)
    assert message in result.message
    assert result.connected == (how != "stays-away")
    assert all(map(is_gone, result.output.split()))


def test_sleeping_uses_no_processor_time(misbehaving):
    result = run("sh", "-c", f"sleep 0.4; {misbehaving} exits", limits=Limits(processor_time=0.1))
    assert result.ending is ProgramEnding.EXITED


def test_a_child_that_computes_is_counted_and_ended(misbehaving):
    limits = Limits(processor_time=0.1, idle_time=None)
    result = run("sh", "-c", f"setsid {misbehaving} computes; true", limits=limits)
    assert result.ending is ProgramEnding.COMPUTES_FOR_EVER
    assert is_gone(int(result.output))


def test_endless_output_is_cut(misbehaving):
    result = run(misbehaving, "prints", limits=Limits(processor_time=0.05))
    assert (result.ending, len(result.output)) == (ProgramEnding.COMPUTES_FOR_EVER, 16 << 10)


def test_the_number_of_waits_is_limited(misbehaving):
    assert "after 5 waits" in run(misbehaving, "ticks", limits=Limits(waits=5)).message


@pytest.mark.parametrize(
    ("how", "ending"),
    [("ticks", ProgramEnding.TIME_LIMIT), ("waits", ProgramEnding.WAITS_FOR_EVER)],
)
def test_the_caller_can_stop_the_run(misbehaving, how, ending):
    with Simulation() as simulation:
        stop = Future(simulation.timeline)
        simulation.timeline.call_after(40 * SECOND, lambda: stop.resolve(None))
        assert run_program(simulation, [str(misbehaving), how], stop=stop).ending is ending
        assert simulation.now == 40


def test_an_exception_ends_the_program(misbehaving, tmp_path):
    with Simulation() as simulation:
        simulation.timeline.call_after(SECOND, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_program(simulation, ["sh", "-c", f"exec {misbehaving} ticks >{tmp_path}/pid"])
    assert is_gone(int((tmp_path / "pid").read_text()))


def test_in_the_foreground_it_has_our_output_and_may_pause(misbehaving, capfd):
    command = "sh", "-c", f"sleep 0.3; {misbehaving} exits"
    result = run(*command, foreground=True, limits=Limits(idle_time=0.05))
    assert (result.status, result.output) == (3, "")
    assert capfd.readouterr().out.strip().isdigit()


def test_a_program_that_cannot_start(misbehaving, monkeypatch):
    monkeypatch.chdir(misbehaving.parent)
    with pytest.raises(InputError, match=r"cannot start it.*write \./misbehaving"):
        run("misbehaving")


def test_a_client_with_only_the_first_three_frames_works_in_virtual_time(tmp_path, monkeypatch):
    monkeypatch.setattr(virtual_time, "OLD_CLIENT_DELAY", 0.1)
    program = build(tmp_path, "read_block.c", "-w")
    result = run("sh", "-c", f"{program} $SBP2SIM_SOCKET 0")
    assert (result.status, result.output) == (0, "\0" * 512)


def test_a_signal_while_the_program_starts_does_not_leave_it_running(monkeypatch):
    def start_and_interrupt(*arguments, **options):
        started.append(popen(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[0]

    popen, started = subprocess.Popen, []
    monkeypatch.setattr(subprocess, "Popen", start_and_interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # `make test &` ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            run("sleep", 5)
    finally:
        signal.signal(signal.SIGINT, before)
    assert started[0].returncode == -signal.SIGKILL


RESETS_FOR_EVER = """
import os, socket, sys, time
bus = socket.socket(socket.AF_UNIX)
bus.connect(os.environ["SBP2SIM_SOCKET"])
while True:
    end = time.process_time() + float(sys.argv[1])
    while time.process_time() < end:
        pass
    bus.sendall(bytes.fromhex("03000000 04000008 ffffffff ffffffff"))
    bus.recv(999)
"""


@pytest.mark.parametrize("seconds_per_round", [0, 0.005])
def test_a_loop_of_waits_has_one_diagnosis_however_fast_the_machine(seconds_per_round, monkeypatch):
    monkeypatch.setattr(virtual_time, "MAX_FRAMES", 1000)
    command = sys.executable, "-S", "-c", RESETS_FOR_EVER, seconds_per_round
    result = run(*command, limits=Limits(processor_time=0.4))
    assert result.message.endswith("keeps sending frames without waiting for a later bus time")
