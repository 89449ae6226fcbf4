"""The C library's tasks, its following of a unit, and polling."""

from pathlib import Path

import pytest

from busmodel.timeline import MILLISECOND
from sbp2sim import Simulation
from sbp2sim.attach.program import Limits, run_program
from sbp2sim.attach.virtual_time import VirtualTimeServer
from tests.attach.c_programs import SANITIZERS, build


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    source = Path(__file__).with_name("tasks.c")
    return build(tmp_path_factory.mktemp("c"), source, "-pthread", *SANITIZERS)


@pytest.fixture
def simulation():
    with Simulation() as simulation:
        simulation.add_target(eui64=0xD15C, speed="s800")
        yield simulation


def output(simulation, *command):
    result = run_program(simulation, list(map(str, command)))
    assert result.status == 0, f"{result.message}\n{result.output}"
    return result.output


#: Who does something at which millisecond.
ORDERS = {
    "sleep": "2@2 4@4 2@4 4@8 end@10",
    "wake": "a@1 b@2 c@2 late@50 end@50",
    "condition": "first@0 late@10 end@11",
    "flag": "set@3 end@3",
    "callback": "main@0 task@0 callback@0 callback@10 end@30",
    "steps": "ok@2 ok@5 end@9",
    "own-loop": "set@3 end@3",
    "lost": "timer@0 wait@0 end@0",
    "close": "closer@0",
}


@pytest.mark.parametrize("test", ORDERS)
def test_tasks_take_turns_in_a_fixed_order(tasks, simulation, test):
    assert output(simulation, tasks, test).strip() == ORDERS[test]


def test_a_unit_is_followed_and_never_taken_for_another(tasks, simulation):
    steps = [
        ("say start", "d15c is ffc0 at 3"),
        ("target name=second eui64=2", "d15c is ffc2 at 3"),
        ("unplug disk", "no such unit is on the bus\nlate"),
        ("fault drop faster-than=s200", "late"),
        ("plug disk", "d15c is ffc1 at 1"),
        ("fault drop kind=rom duration=5s", None),
        ("bus-reset", "d15c is ffc1 at 1"),
        ("fault drop kind=rom times=0", None),
        ("bus-reset", "no acknowledge\nlate"),
    ]
    printed = output(simulation, tasks, "follow", *(step for step, _ in steps))
    assert printed.splitlines()[:-1] == "\n".join(line for _, line in steps if line).splitlines()


@pytest.mark.parametrize("profiles", ["cdrom rbc", "sbc cdrom", "cdrom"])
def test_a_disk_is_preferred_to_another_unit(tasks, profiles):
    eui64s = {"cdrom": 0xCD, "rbc": 0xD15C, "sbc": 0xD15C}
    with Simulation() as simulation:
        for name in profiles.split():
            simulation.add_target(name, profile=name, eui64=eui64s[name], lun_directories=True)
        assert output(simulation, tasks, "disk").split()[0] == ("d15c" if " " in profiles else "cd")


@pytest.mark.parametrize("how", ["poll", "poll-in-task", "poll-and-exit", "poll-and-abort"])
def test_polling_needs_few_waits_and_gives_the_same_events(tasks, how, monkeypatch):
    def events(waits):
        seen = []
        with Simulation() as simulation:
            simulation.add_target()
            simulation.subscribe(lambda event: seen.append(repr(event)))
            simulation.timeline.call_after(110 * MILLISECOND, simulation.bus.reset)
            result = run_program(simulation, [str(tasks), how], limits=Limits(waits=waits))
            assert simulation.timeline.now >= 150 * MILLISECOND, result
        return seen, result.output

    cheap = events(waits=60)
    monkeypatch.setattr(VirtualTimeServer, "_idle_until", lambda self: 0)
    assert cheap == events(waits=None)
