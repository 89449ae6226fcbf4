"""Whose fault it is: several logins, crossing writes, late responses, and real drivers' traces."""

import dataclasses

import pytest

from busmodel import Packet
from configrom import BusInfo, Immediate, Subdirectory, build_rom
from sbp2sim.events import FaultAdded, FaultHit, Step
from sbp2sim.trace.reader import read_events
from tests.check.rig import READY, check, events_of, findings_of, orb, reading, rules_of, start

ANY = "\nexpect any\n"


def without(kinds, events):
    return [event for event in events if not isinstance(event, kinds)]


def test_logins_to_two_luns_may_take_turns_with_one_orb():
    first = "target luns=2\nlogin lun=0\nready\n" + orb(0x1000) + start(0x1000) + "status\n"
    assert findings_of(first + "login lun=1\nready\n" + (start(0x1000) + "status\n") * 3) == []


@pytest.mark.parametrize(
    ("then", "rules"),
    [
        ("write-quadlet agent_reset", set()),
        ("wait 30s\nwrite-quadlet agent_reset", {"agent-not-reset"}),
    ],
)
def test_a_pointer_after_a_dead_status_is_excused_by_a_prompt_reset(then, rules):
    """FreeBSD starts its next ORB on seeing src 1, and only then looks at the dead bit."""
    dead = "target blocks=16\n" + READY + "read 99\nexpect check\n"
    assert rules_of(dead + start(0x1000) + then) == rules


def test_a_command_may_be_polled_again_after_a_lost_ack():
    polls = (start(0x1000) + ANY + "status\n") * 2
    assert findings_of(READY + orb(0x1000) + "fault lose-ack kind=orb-pointer\n" + polls) == []


def test_an_orb_is_free_again_after_a_status_whose_ack_was_lost():
    again = (reading(0x1000) + start(0x1000) + "status\n") * 3
    assert findings_of(READY + "fault lose-ack kind=status\n" + again) == []


@pytest.mark.parametrize(
    ("then", "rule"),
    [
        ("wait 200ms\nlogin", "command-during-recovery"),
        ("wait 30s\nlogin", "command-after-refused-reconnect"),
        ("wait 1ms", "command-after-refused-reconnect"),
    ],
)
def test_a_command_after_a_refused_reconnect_is_judged_by_what_follows(then, rule):
    events = events_of(READY + "power-cycle\nreconnect" + ANY + "read 0" + ANY + then)
    assert [finding.rule for finding in check(without(Step, events))] == [rule]


def test_a_late_response_is_the_drivers_only_if_no_fault_delayed_it():
    delay = "fault delay kind=data response=yes time=150ms\n"
    events = events_of(READY + delay + "write 0 out=ee..." + ANY + "wait 1s")
    [note] = check(events)
    assert (note.rule, note.severity, note.node) == ("late-response-by-fault", "note", "bus")
    [warning] = check(without(FaultAdded | FaultHit, events))
    assert (warning.rule, warning.node) == ("late-response", "host")
    assert "split timeout is 100 ms" in warning.message


def test_a_raised_split_timeout_makes_a_response_timely():
    delay = "write-quadlet split_timeout_hi 1\nfault delay kind=data response=yes time=900ms\n"
    assert findings_of(READY + delay + "write 0 out=ee...") == []


def test_a_finding_names_no_step_of_another_node():
    events = events_of("b: login\nb: ready\nb: read 0 max-payload=4096")
    steps = [event for event in events if isinstance(event, Step)]
    assert check(events)[0].step is steps[-1]
    operator = [Step(1, "fault busy kind=rom"), *without(Step, events)]
    assert check(operator)[0].step is None


def corrupted(events, is_hit):
    """The events as if a fault had flipped the direction bit in the first packet that `is_hit`."""
    at = next(i for i, event in enumerate(events) if isinstance(event, Packet) and is_hit(event))
    data = bytearray(events[at].data)
    data[16] ^= 0x08
    hit = [dataclasses.replace(events[at], data=bytes(data)), FaultHit("corrupt", 0, "")]
    return [FaultAdded("corrupt", {}), *events[:at], *hit, *events[at + 1 :]]


def test_a_corrupted_orb_is_not_blamed_but_corrupted_blocks_excuse_nothing():
    events = events_of(READY + "read 0\nread 0 max-payload=4096")
    damaged = corrupted(events, lambda packet: packet.data[20:21] == b"\x28")
    assert check(without(FaultHit, damaged))[0].rule == "direction-mismatch"
    assert [finding.rule for finding in check(damaged)] == ["packet-corrupted-by-fault"]
    damaged = corrupted(events, lambda packet: len(packet.data) == 512)
    assert [finding.rule for finding in check(damaged)] == ["payload-too-large"]


@pytest.mark.parametrize(
    ("driver", "rules"),
    [
        ("opensolaris", set()),
        ("opensolaris-power-cut", {"command-after-refused-reconnect"}),
        ("freebsd", set()),
        ("freebsd-reset-in-login", set()),
        ("asfirewire", {"payload-too-large", "allocation-exceeds-buffer"}),
        ("ps2sdk", {"orb-reused-before-status", "misaligned-address"}),
    ],
)
def test_real_drivers(samples, driver, rules):
    findings = check(read_events(samples / "drivers" / f"{driver}.jsonl.gz", pytest.fail))
    assert {finding.rule for finding in findings} == rules
    assert [finding.step for finding in findings] == [None] * len(findings)


def test_two_unit_directories_may_each_have_a_lun_0():
    def directory(agent):
        entries = {0x12: 0x609E, 0x13: 0x10483, 0x54: agent, 0x3A: 0xA08, 0x14: 0x4E0000}
        return Subdirectory(0xD1, [Immediate(*entry) for entry in entries.items()])

    rom = build_rom(
        BusInfo(eui64=1, max_rec=10, link_spd=2), [directory(0x4000), directory(0x4100)]
    )
    both = f"target rom={rom.hex()}\nlogin unit=0\nready\nlogin unit=1\nready\n"
    assert findings_of(both + "write 0 out=a5... fua=yes\nlogout") == []
    assert rules_of(both + "write 0 out=a5...\nlogout") == {"logout-with-unflushed-data"}
    assert rules_of(both + "login unit=0" + ANY) == {"duplicate-login"}
