"""Targets with FAST_START, several kinds of unit, or a ROM of their own."""

import pytest

from sbp2sim.replay import replay_trace
from tests.diff.recordings import Lines, record

WORK = "login\nready\nwrite 0 blocks=8 out=c0ffee00...\nread 0 blocks=8\nread 1\n"
TWO_LUNS = """
target blocks=64
lun 1 block-size=2048 blocks=16
login lun=0
ready
write 0 out=11...
login lun=1
ready
write 15 out=22...
read 15
cdb 25 00 00000000 00 0000 00 in=8
"""


@pytest.mark.parametrize("action", ["lose-ack", "status-first", "corrupt at=30", "delay time=1ms"])
def test_a_fault_on_fast_start_replays(tmp_path, action):
    text = f"fault {action} kind=fast-start skip=2\n" + WORK.replace("...\n", "...\nexpect any\n")
    trace = record(tmp_path, text, fast_start=True)
    assert len(Lines(trace).find(kind="fault")) == 1
    assert replay_trace(trace).equal


def test_fast_start_is_followed_to_another_address(tmp_path):
    trace = record(tmp_path, WORK, fast_start=True)
    assert replay_trace(trace, agent_offset=0x400, trace=tmp_path / "new.jsonl").equal
    assert len(Lines(tmp_path / "new.jsonl").find(offset="fffff0010440")) == 5


def test_a_target_without_fast_start_differs_at_the_first_command(tmp_path):
    result = replay_trace(record(tmp_path, WORK, fast_start=True), fast_start=False)
    assert (result.difference.field, result.difference.actual) == ("rcode", "address_error")


def test_each_lun_keeps_its_own_settings_unless_they_are_overridden_for_it(tmp_path):
    trace = record(tmp_path, TWO_LUNS)
    assert replay_trace(trace).equal
    assert replay_trace(trace, blocks=32).equal
    difference = replay_trace(trace, lun1={"blocks": 32}).difference
    assert (difference.command, difference.actual) == ("READ CAPACITY", "1f")
    difference = replay_trace(trace, lun0={"write_protect": True}).difference
    assert difference.command == "WRITE(10) lba 0, 1 block"


def test_a_warning_of_the_recorded_run_becomes_a_note(tmp_path):
    with pytest.warns(UserWarning, match="EUI-64"):
        trace = record(tmp_path, "target name=a eui64=12\ntarget name=b eui64=12\ndiscover")
    result = replay_trace(trace)
    assert result.equal
    assert ["EUI-64" in note for note in result.notes] == [True]
