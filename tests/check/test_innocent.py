"""No false errors: the reference driver, the habits of real drivers, and a target's own faults."""

from pathlib import Path

import pytest

from busmodel import Packet
from sbp2sim.events import AgentChange, Step
from sbp2sim.trace.reader import read_events
from tests.check.rig import (
    READY,
    check,
    events_of,
    findings_of,
    manage,
    orb,
    reading,
    rules_of,
    start,
)
from tests.check.workloads import BEYOND_THE_END, TUR, random_use, recovering, tolerant
from tests.sampling import sample

ROOT = Path(__file__).parents[2]
FAULTS = (
    "drop",
    "lose-ack",
    "busy",
    "tardy",
    "corrupt",
    "bad-crc",
    "rcode",
    "rcode rcode=conflict-error",
    "delay time=150ms",
    "short-status size=4",
    "status-first",
    "bus-reset",
    "power-cut",
)


def errors(findings):
    return [finding for finding in findings if finding.severity == "error"]


def test_the_demo_is_clean():
    assert findings_of((ROOT / "sbp2sim/cli/demo.sbp2").read_text(encoding="utf-8")) == []


def test_random_correct_use_is_clean():
    for seed in range(80):
        assert findings_of(tolerant(random_use(seed))) == [], seed


@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_is_blamed_on_a_recovering_driver(fault):
    steps = recovering(doorbell=FAULTS.index(fault) % 2 == 0)
    packets = [e for e in events_of(tolerant(steps)) if isinstance(e, Packet)]
    login = next(n for n, packet in enumerate(packets, 1) if packet.length == 8)
    for number in sample(range(login, len(packets) + 1), 5 if fault == "bus-reset" else 15):
        events = events_of(tolerant([f"fault {fault} packet={number}", *steps]))
        assert errors(check(events)) == [], number


@pytest.mark.parametrize(
    ("then", "rule"),
    [("reconnect", "command-during-recovery"), ("wait 5s", "command-before-reconnect")],
)
def test_an_outside_driver_is_judged_by_what_follows_an_early_command(then, rule):
    """Without steps, as from Linux, nothing shows that it had heard of the reset."""
    events = events_of(READY + "bus-reset\nwait 13ms\nread 0\nexpect any\nwait 500ms\n" + then)
    assert [f.rule for f in check(e for e in events if not isinstance(e, Step))] == [rule]


def test_a_doorbell_that_crosses_a_dead_status_is_no_mistake():
    crossed = 0
    for wait in range(108, 122):
        steps = [f"queue {BEYOND_THE_END}", "submit", f"wait {wait}us", f"queue {TUR}", "submit"]
        events = events_of(READY + tolerant([*steps, "collect", "collect", "wait 5s", "logout"]))
        crossed += any(isinstance(e, AgentChange) and e.old == e.new == "DEAD" for e in events)
        assert check(events) == []
    assert crossed


@pytest.mark.parametrize(
    ("then", "rules"),
    [("wait 1ms\nagent-reset", set()), ("wait 30s\nagent-reset", {"agent-not-reset"})],
)
def test_a_driver_has_time_to_notice_a_dead_status(then, rules):
    """Its doorbell comes 1 ms after the status, as from a host that is slow to take interrupts."""
    dying = "login\n" + orb(0x1000) + start(0x1000) + "wait 1ms\n"
    assert rules_of(dying + "write-quadlet fffff0010030\n" + then) == rules


def test_a_reset_by_another_initiator_is_not_ours_to_know():
    logins = "a: login exclusive=no\nb: login exclusive=no\na: ready\nb: target-reset\nwait 1s\n"
    assert findings_of(logins + "a: agent-state\nexpect state=dead\na: ready") == []


HABITS = {
    # Its node ID in the pointer, which sets bit 31; links without a doorbell; waits for src 1.
    "freebsd": "target command-time=1ms\n"
    + READY
    + orb(0x1000)
    + orb(0x1040)
    + "write-block orb_pointer ffc10000 00001000\nwait 100us\n"
    + "poke 1004 00001040\npoke 1000 00000000\nstatus\nexpect src=1\n"
    + "write-block orb_pointer ffc10000 00001040\nstatus\nlogout",
    "freebsd at S1600": "target speed=s1600\ninitiator host speed=s1600\n"
    + READY
    + "read 0 speed=s1600 max-payload=8192\nexpect any",
    # The same pointer again after an error, and the same ORB again after a bus reset.
    "apple": "target command-time=1ms\n"
    + READY
    + reading(0x1000)
    + "fault rcode kind=orb-pointer response=yes rcode=conflict-error\n"
    + (start(0x1000) + "expect any\n") * 3
    + "bus-reset\nreconnect\n"
    + start(0x1000)
    + "status",
    # Two ORBs in turn, a null link of all ones, and a doorbell with a value.
    "windows": READY
    + orb(0x1000, "ffffffff ffffffff")
    + start(0x1000)
    + "status\n"
    + "".join(
        reading(new, "ffffffff ffffffff")
        + f"poke {old:x} {new:016x}\nwrite-quadlet doorbell f\nstatus\n"
        for old, new in [(0x1000, 0x1028), (0x1028, 0x1000)] * 2
    ),
    # One ORB of 36 bytes used over and over, AGENT_RESET on a timeout, and no unsolicited status.
    "linux": READY
    + "trip-smart\nready\nagent-reset\nfault hang cure=agent-reset\n"
    + orb(0x1000, cdb="00" * 16)
    + start(0x1000)
    + "wait 30s\nwrite-quadlet agent_reset\n"
    + (reading(0x1000, cdb="28000000 00000000 01000000 00000000") + start(0x1000) + "status\n") * 2,
    "a late response, and the command given up": "target command-time=1s\n"
    + READY
    + "fault delay kind=orb-pointer response=yes time=200ms\n"
    + orb(0x1000)
    + start(0x1000)
    + "expect any\n"
    + reading(0x1000)
    + start(0x1000)
    + "wait 3s",
    "a query before any login": manage("80010000"),
}


@pytest.mark.parametrize("name", HABITS)
def test_the_habits_of_real_drivers_are_clean(name):
    assert findings_of(HABITS[name]) == []


def test_the_recorded_linux_run_has_no_error():
    events = list(read_events(ROOT / "examples/linux/login.jsonl.gz", pytest.fail))
    assert any(isinstance(event, AgentChange) for event in events)
    assert errors(check(events)) == []


def test_real_captures_are_clean(samples):
    paths = sorted((samples / "captures").glob("*.txt"))
    assert paths
    for path in paths:
        assert check(read_events(path, lambda _: None)) == [], path.name
