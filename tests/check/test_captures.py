"""The same runs as a snooper would record them: packets alone, perhaps with some missing."""

import random

import pytest

from busmodel import BusReset, Packet
from sbp2sim.cli import main
from sbp2sim.trace import TraceWriter
from sbp2sim.trace.captures import Capture, Gap
from sbp2sim.trace.reader import read_events
from tests.check.rig import READY, check, events_of
from tests.check.test_rules import CASES, CHOICE, prepare_for
from tests.check.workloads import random_use, recovering, tolerant

#: Rules that rest on what only a simulation tells, as docs/check.md lists them.
NOT_IN_CAPTURES = {
    "append-without-doorbell",
    "orb-changed-before-fetch",
    "orb-changed-before-status",
    "logout-with-unflushed-data",
    "busy-timeout-not-set",
    "cdb-exceeds-orb",
    "wrong-login-id",
    "failed-login-ignored",
    "late-response-by-fault",
    "login-in-place-of-reconnect",
}
CAPACITY = "cdb 25 00 00 00 00 00 00 00 00 00 in=8\n"


@pytest.fixture
def snoop(tmp_path):
    def snoop(text):
        trace, log = tmp_path / "run.jsonl", tmp_path / "run.nosy"
        with TraceWriter(trace) as writer:
            for event in events_of(text, prepare_for(text)):
                writer.write(event)
        assert main(["convert", str(trace), str(log)]) == 0
        return list(read_events(log, pytest.fail))

    return snoop


def test_packets_alone_trip_the_rules_and_no_near_miss_does(snoop):
    tripped = set()
    for rule, text in CASES:
        # A capture learns the block size from READ CAPACITY, and may end at any moment.
        text = text.replace("ready\nagent-reset\n", f"ready\n{CAPACITY}agent-reset\n")
        text += "\nwait 600ms\nread-quadlet node_ids\nexpect any" * 2 * ("loop" not in rule)
        found = {finding.rule for finding in check(snoop(CHOICE.sub(r"\1", text)))}
        assert found <= {rule, rule.replace("before-reconnect", "during-recovery")}, text
        tripped |= found
        assert check(snoop(CHOICE.sub(r"\2", text))) == [], text
    assert {rule for rule, _ in CASES} - tripped == NOT_IN_CAPTURES | {"late-reconnect"}


def test_a_late_reconnect_shows_where_pauses_are_recorded():
    """A nosy-dump log drops the whole seconds of a pause. Other formats keep them."""
    events = events_of("login\nbus-reset\nwait 2s\nreconnect\nexpect any")
    on_the_wire = [event for event in events if isinstance(event, Packet | BusReset)]
    assert [f.rule for f in check([Capture("test", ()), *on_the_wire])] == ["late-reconnect"]


def test_the_block_size_is_not_guessed(snoop):
    big_blocks = "target block-size=2048\n" + READY
    short = "cdb 28 00 00 00 00 00 00 00 01 00 in=512\nexpect any"
    assert check(snoop(big_blocks + "read 0\n" + short)) == []
    [finding] = check(snoop(big_blocks + CAPACITY + "read 0\n" + short))
    assert "moves 2048 bytes" in finding.message


def test_a_gap_may_hide_the_excuse(snoop):
    events = snoop("login\nwrite-quadlet doorbell")
    assert [finding.rule for finding in check(events)] == ["doorbell-in-reset"]
    assert check([*events[:-2], Gap(2, "not shown"), *events[-2:]]) == []


@pytest.mark.parametrize("doorbell", [True, False])
def test_a_capture_may_start_anywhere_or_lose_any_packet(snoop, doorbell):
    events = snoop(tolerant(recovering(doorbell)))
    for index, event in enumerate(events):
        if isinstance(event, Packet):
            assert check(events[:1] + events[index:]) == [], index
            assert check(events[:index] + events[index + 1 :]) == [], index


def test_lost_runs_of_packets_give_no_error(snoop):
    for seed in range(15):
        events, rng = snoop(tolerant(random_use(seed))), random.Random(seed)
        for _ in range(5):
            at = rng.randrange(len(events) // 2, len(events))
            kept = events[:at] + events[at + rng.randrange(1, 12) :]
            assert [f for f in check(kept) if f.severity == "error"] == [], seed
