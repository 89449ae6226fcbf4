"""The checker as a whole: what a finding holds, floods, memory, and streams that make no sense."""

import dataclasses
import functools
import gc
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import Packet
from sbp2sim.check import RULES, Checker
from sbp2sim.errors import InputError
from sbp2sim.trace import decode
from sbp2sim.trace.decoding.decoded import PacketSeen
from tests.check.rig import READY, check, events_of, findings_of, orb, start
from tests.check.test_rules import CASES, CHOICE, ONE_DONE

TOO_LARGE = "read 0 max-payload=4096\n"


def test_a_finding_names_its_packet_node_and_step():
    events = events_of("b: login\nb: ready\nb: " + TOO_LARGE)
    [finding] = check(events)
    seen = [event for event in decode(events, packets=True) if isinstance(event, PacketSeen)]
    packet = seen[finding.packet - 1].packet
    assert packet.data[16:21].hex() == "8aa0020028"
    assert (finding.time, finding.node, finding.step.line) == (packet.time, "b", 3)
    assert (finding.rule, finding.severity, finding.count) == ("payload-too-large", "error", 1)
    assert "(4096 bytes), but a packet at S400 carries at most 2048" in finding.message
    assert finding.advice == next(rule.advice for rule in RULES if rule.name == finding.rule)


def test_a_late_verdict_points_back_at_the_mistake():
    [finding] = findings_of(ONE_DONE + "poke 1000 00000000 00001040\nwait 5s\nlogout")
    assert (finding.packet, finding.event.kind) == (None, "poke")
    assert finding.step.text.startswith("poke")
    assert finding.time < 10**9


def test_a_refused_write_is_blamed_at_the_request():
    events = events_of(READY + "bus-reset\nread 0\nexpect any")
    [finding] = check(events)
    packet = [event for event in events if isinstance(event, Packet)][finding.packet - 1]
    assert packet.offset == 0xFFFF_F001_0028


def test_repeats_are_counted_for_each_node():
    logins = "a: login exclusive=no\nb: login exclusive=no\na: ready\nb: ready\n"
    findings = findings_of(logins + f"a: {TOO_LARGE}" * 50 + f"b: {TOO_LARGE}")
    assert [(f.node, f.count) for f in findings] == [("a", 1)] * 3 + [("b", 1), ("a", 47)]


def test_finishing_twice_repeats_nothing():
    checker = Checker()
    for event in events_of(READY + TOO_LARGE * 5):
        checker.feed(event)
    assert [finding.count for finding in checker.finish()] == [2]
    assert checker.finish() == []


def test_rules_can_be_ignored_by_their_exact_names():
    events = events_of(READY + TOO_LARGE + "logout\nread 0\nexpect any")
    assert [f.rule for f in check(events, ignore=["payload-too-large"])] == [
        "command-without-login"
    ]
    with pytest.raises(InputError, match=r"unknown rule 'payload-to-large'.*payload-too-large"):
        Checker(["payload-to-large"])


@pytest.mark.parametrize(
    "text",
    [
        READY + f"repeat 600\n{TOO_LARGE}end",
        "repeat 600\nlogin\nlogout\nend",
        READY + orb(0x1000, "00000000 00001000") + start(0x1000) + "wait 70ms",
    ],
    ids=["commands", "logins", "an endless list"],
)
def test_memory_stays_flat(text):
    events, checker, sizes = events_of(text), Checker(), []
    half = len(events) // 2
    tracemalloc.start()
    try:
        for part in events[:half], events[half:]:
            for event in part:
                checker.feed(event)
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000


@functools.cache
def mistaken(index):
    return events_of(CHOICE.sub(r"\1", CASES[index][1]))[:400]


@given(st.integers(0, len(CASES) - 1), st.randoms(use_true_random=False))
def test_a_jumbled_stream_is_checked_to_its_end(index, rng):
    events = list(mistaken(index))
    for _ in range(8):
        at, other = (rng.randrange(len(events) * 2 // 3, len(events)) for _ in range(2))
        event = events[at]
        if isinstance(event, Packet) and event.data and rng.random() < 0.5:
            data = rng.randbytes(rng.choice([len(event.data)] * 3 + [rng.randrange(40)]))
            events[at] = dataclasses.replace(event, data=data, length=len(data))
        else:
            events[other] = event
    assert {finding.rule for finding in check(events)} <= {rule.name for rule in RULES}
