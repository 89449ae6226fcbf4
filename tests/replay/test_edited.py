"""In the replay of an edited trace, each fault is reported at a packet that was really sent."""

import pytest

from sbp2sim.replay import replay_trace
from tests.diff.recordings import TO_HOST, Lines, record

FAULTS = ["bus-reset", "power-cut", "drop", "delay time=1ms", "corrupt", "hang time=1ms"]


def recorded(tmp_path, fault, *before):
    steps = [*before, f"fault {fault}", "read 5", "expect any", "ready", "read 6", "expect any"]
    return Lines(
        record(tmp_path, "\n".join(["target blocks=100", "login recover=yes", "ready", *steps]))
    )


def with_lba_out_of_range(lines, lba):
    records = lines.records.values()
    old, new = f"2800{lba:08x}", f"2800{0x7700 + lba:08x}"
    return lines.save(
        r | {"data": r["data"].replace(old, new)} if "data" in r else r for r in records
    )


def hits(edited):
    """Replay a trace, and give each fault of the new one with the packet that it names."""
    replay_trace(edited, trace=(again := edited.with_name("again.jsonl")))
    records = list(Lines(again).records.values())
    packets = dict(enumerate([r for r in records if r.get("kind") == "packet"], 1))
    return [(r, packets.get(r["packet"])) for r in records if r.get("kind") == "fault"]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_not_reported_at_a_packet_that_no_longer_comes(tmp_path, fault):
    edited = with_lba_out_of_range(recorded(tmp_path, f"{fault} kind=data"), 5)
    for hit, packet in hits(edited):
        assert hit["packet"] is None or packet["length"] == 512


def test_a_reset_whose_packet_is_not_sent_still_comes_and_says_so(tmp_path):
    ((hit, _),) = hits(with_lba_out_of_range(recorded(tmp_path, "bus-reset kind=data"), 5))
    assert (hit["packet"], hit["text"][:20]) == (None, "it comes as recorded")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_has_the_number_of_its_packet_in_the_new_run(tmp_path, fault):
    lines = recorded(tmp_path, f"{fault} kind=data", "read 0 blocks=16", "agent-reset")
    _, packet = hits(with_lba_out_of_range(lines, 0))[0]
    assert packet["length"] == 512


def test_a_fault_that_is_set_by_number_finds_its_packet_after_lines_were_removed(tmp_path):
    plain = recorded(tmp_path, "drop packet=9999", "agent-state")
    number = plain.find(kind="packet").index(plain.find(length=512, **TO_HOST)[0]) + 1
    lines = recorded(tmp_path, f"drop packet={number}", "agent-state")
    (asked,) = lines.find(offset="fffff0010020")
    edited = lines.without(asked, asked + 1)
    assert replay_trace(edited).equal
    ((hit, packet),) = hits(edited)
    assert (hit["packet"], packet["length"]) == (number - 2, 512)
