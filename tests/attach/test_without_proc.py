"""A system without /proc, such as macOS, where `ps` tells what a process does, or nothing does."""

import sys

import pytest

from sbp2sim import Simulation
from sbp2sim.attach import activity
from sbp2sim.attach.program import Limits, ProgramEnding, run_program
from tests.attach.c_programs import build
from tests.attach.test_program import HERE, is_gone, run
from tests.tools import need


@pytest.fixture(autouse=True)
def no_proc(monkeypatch):
    monkeypatch.setattr(activity, "PROC", "/no/such/folder")


def test_ps_shows_a_child_that_computes_outside_the_process_group(tmp_path):
    need("ps", "procps")
    command = f"setsid {build(tmp_path, HERE / 'misbehaving.c')} computes; true"
    result = run("sh", "-c", command, limits=Limits(processor_time=0.1, idle_time=0.1))
    assert result.ending is ProgramEnding.COMPUTES_FOR_EVER
    assert is_gone(int(result.output))


def test_without_ps_it_is_not_claimed_that_the_program_slept(monkeypatch):
    monkeypatch.setenv("PATH", "")
    result = run(sys.executable, "-S", "-c", "while True: pass", limits=Limits(idle_time=0.1))
    assert "it slept or computed for 0.1 s without" in result.message


def test_the_table_of_macos(tmp_path, monkeypatch):
    (tmp_path / "ps").write_text(
        "#!/bin/sh\necho '4000001 1 Ss 0:00.25\n4000002 4000001 R+ 61:01,50\n4000003 1 TX 0:00.00'"
    )
    (tmp_path / "ps").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    family = activity.family_of(4000001)
    assert family == {4000001, 4000002}
    assert activity.activity_of(family) == (3661.75, False, 0, True)
    assert activity.activity_of([4000001]).asleep
    assert [activity.is_traced(pid) for pid in (4000002, 4000003)] == [False, True]


#: Two processes report a store. The first computes before it does, while the second connects.
TWO_CLIENTS = """
import os, socket, time
def join():
    bus = socket.socket(socket.AF_UNIX)
    bus.connect(os.environ["SBP2SIM_SOCKET"])
    return bus
def store(bus):
    bus.sendall(bytes.fromhex("0a000009 00000000 00000000 ff 04000008 00000000 3b9aca00"))
    bus.shutdown(socket.SHUT_WR)
    while bus.recv(999):
        pass
first = join()
first.recv(999)
if not os.fork():
    first.close()
    store(join())
    os._exit(0)
end = time.process_time() + 0.03
while time.process_time() < end:
    pass
store(first)
os.wait()
"""


@pytest.mark.parametrize("ps", [True, False])
def test_a_client_that_computes_keeps_its_turn(ps, monkeypatch):
    if ps:
        need("ps", "procps")
    else:
        monkeypatch.setenv("PATH", "")
        monkeypatch.setattr("sbp2sim.attach.virtual_time.UNSEEN_SLEEP", 60)
    events = []
    with Simulation() as simulation:
        simulation.add_target()
        simulation.subscribe(events.append)
        result = run_program(simulation, [sys.executable, "-S", "-c", TWO_CLIENTS])
    assert result.status == 0, result
    assert [e.kind for e in events if e.kind in ("plug", "poke")] == ["plug", "poke"] * 2
