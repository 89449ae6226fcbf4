"""A changed trace, or another device, and what replay says of it."""

import pytest

from configrom import Immediate, Key, Subdirectory, build_rom
from sbp2sim import InputError
from sbp2sim.protocol import registers
from sbp2sim.replay import replay_trace
from sbp2sim.target.rom import bus_info
from sbp2sim.trace import decode, read_trace
from tests.diff.recordings import READ_AND_WRITE, TO_HOST, Lines, record
from tests.sampling import sample

QUEUED = """
login doorbell=yes
ready
queue 2a 00 00000000 00 0008 00 out=a5...
queue 28 00 00000000 00 0008 00 in=4096
queue 35 00 00000000 00 0000 00
submit
collect
collect
collect
read 0
wait 500ms
bus-reset
wait 900ms
reconnect
read 0
logout
"""


def statuses(trace):
    return [event for event in decode(read_trace(trace)) if event.kind == "status"]


def test_a_change_to_any_packet_of_the_target_is_found_at_its_line(lines):
    sent = lines.find(kind="packet", source="ffc0")
    assert len(sent) > 70
    for line in sample(sent, 3):
        record = lines.records[line]
        if record["data"]:
            assert replay_trace(lines.flipped(line, -1, 0x10)).difference.a.line == line
        if "offset" in record:
            difference = replay_trace(lines.changed(line, offset="000012345678")).difference
            assert (difference.a.line, difference.field) == (line, "address")
        elif not record["data"]:
            difference = replay_trace(lines.changed(line, rcode="type_error")).difference
            assert (difference.a.line, difference.field) == (line, "rcode")


def test_every_bit_of_a_status_block(lines):
    line = lines.find(length=8, **TO_HOST)[3]
    for bit in range(64):
        difference = replay_trace(lines.flipped(line, bit // 8, 0x80 >> bit % 8)).difference
        assert difference.a.line == line
        assert difference.subject.startswith("the status block")


def test_a_data_byte(lines):
    line = lines.starting("01234567", **TO_HOST)[1]
    difference = replay_trace(lines.flipped(line, 9, 0xFF)).difference
    assert (difference.command, difference.offset) == ("READ(10) lba 8, 8 blocks", 2057)
    assert (difference.expected, difference.actual) == ("dc", "23")
    assert difference.a.packet == difference.b.packet == lines.find(kind="packet").index(line) + 1


def test_what_the_initiator_wrote_is_what_the_target_stores(lines):
    written = lines.starting("c0ffee", tcode="read_block_response")[0]
    difference = replay_trace(lines.flipped(written, 1, 0x01)).difference
    assert (difference.command, difference.actual) == ("READ(10) lba 5, 1 block", "fe")


def test_the_targets_ack(lines):
    line = lines.find(tcode="write_block_request")[0]
    difference = replay_trace(lines.changed(line, ack="busy_x")).difference
    assert (difference.a.line, difference.field, difference.actual) == (line, "ack", "pending")


def test_a_packet_too_few_or_too_many(lines):
    line = lines.starting("01234567", **TO_HOST)[1]
    difference = replay_trace(lines.without(line)).difference
    assert "the data of READ(10) lba 8" in difference.actual
    records = list(lines.records.values())
    difference = replay_trace(lines.save([*records[:line], *records[line - 1 :]])).difference
    assert (difference.a.line, difference.actual) == (line + 1, "none")


def test_time_is_kept(tmp_path):
    lines = Lines(record(tmp_path, QUEUED))
    reset = lines.find(kind="reset")[-1]
    later = [
        record | {"time": record["time"] + 200_000_000}
        if line > reset and "time" in record
        else record
        for line, record in lines.records.items()
    ]
    difference = replay_trace(lines.save(later)).difference
    assert (difference.command, difference.field) == ("RECONNECT", "sbp_status")


@pytest.mark.parametrize(
    "other", [{"command_time": 0}, {"command_time": "0.3s"}, {"queue_depth": 1}, {"cache_size": 0}]
)
def test_other_timing_is_no_difference(tmp_path, other):
    trace, new = record(tmp_path, QUEUED), tmp_path / "new.jsonl"
    assert replay_trace(trace, trace=new, **other).equal
    assert [s.block for s in statuses(new)] == [s.block for s in statuses(trace)]
    assert replay_trace(new).equal


def test_a_slow_recording_against_a_fast_target(tmp_path):
    trace = record(tmp_path, QUEUED, command_time=0.05, queue_depth=1)
    assert replay_trace(trace, command_time=0, queue_depth=8).equal


def test_an_ipod_differs_in_its_capacity_and_the_run_goes_on(tmp_path, trace):
    result = replay_trace(trace, trace=tmp_path / "ipod.jsonl", quirks="ipod")
    assert result.difference.command == "READ CAPACITY"
    assert "00000800 00000200" in result.difference.b.event
    assert result.notes == ("the ROM differs too",)
    header = next(read_trace(tmp_path / "ipod.jsonl"))
    assert header.settings["firmware_revision"] == 0x0A2700
    requests = [status.request for status in statuses(tmp_path / "ipod.jsonl")]
    assert requests.count("READ(10)") == 2  # it hangs at block 2048


def test_a_recorded_quirk_can_be_taken_away(tmp_path):
    text = "login\nready\ncdb 25 00 00000000 00 0000 00 in=8"
    trace = record(tmp_path, text, quirks="ipod", fast_start=False)
    assert replay_trace(trace).equal
    result = replay_trace(trace, quirks=(), trace=tmp_path / "plain.jsonl")
    assert result.difference.command == "READ CAPACITY"
    assert next(read_trace(tmp_path / "plain.jsonl")).settings["model_id"] == 1


def test_a_failing_command_shows_as_its_status(trace):
    difference = replay_trace(trace, write_protect=True).difference
    assert (difference.command, difference.field) == ("WRITE(10) lba 5, 1 block", "status")
    assert "07/27/00" in difference.b.event


def test_a_larger_disk_sends_data_that_the_recording_lacks(tmp_path):
    trace = record(tmp_path, "target blocks=8\nlogin\nready\nread 8\nexpect check")
    data, status = replay_trace(trace, blocks=9).differences
    assert data.subject.startswith("the data of READ(10) lba 8")
    assert (status.field, status.actual) == ("status", "GOOD")


def test_the_initiator_follows_a_rom_with_other_addresses_and_larger_orbs(tmp_path, trace):
    unit = [
        Immediate(Key.SPECIFIER_ID, registers.UNIT_SPEC_ID),
        Immediate(Key.VERSION, registers.UNIT_SW_VERSION),
        Immediate(Key.MANAGEMENT_AGENT, 0xC000),
        Immediate(Key.UNIT_CHARACTERISTICS, 0x0A10),
        Immediate(Key.LOGICAL_UNIT_NUMBER, 0x4E0000),
    ]
    rom = build_rom(bus_info(0x0123456789ABCDEF, 2), [Subdirectory(Key.UNIT, unit)])
    result = replay_trace(trace, rom=rom, trace=tmp_path / "new.jsonl")
    assert result.difference.subject == "a read of the ROM"
    assert result.notes == ("all but the ROM is as recorded",)
    new = Lines(tmp_path / "new.jsonl")
    assert new.find(offset="fffff0030028")
    assert new.find(tcode="read_block_response", length=64)


def test_an_outside_event_that_no_longer_fits_is_left_out(tmp_path):
    trace = record(tmp_path, READ_AND_WRITE + "press-eject", removable=True)
    assert "press eject is left out" in replay_trace(trace, removable=False).notes[0]


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        ("outside", {"action": "close"}, "no action 'close'"),
        ("outside", {"action": "__init__"}, "no action"),
        ("outside", {"arguments": {"x": 1}}, "does not take these arguments"),
        ("outside", {"action": "insert", "arguments": {"image": "x"}}, "fixed"),
        ("outside", {"lun": 3}, "a LUN that the target lacks"),
        ("outside", {"node": "host"}, "no target named 'host'"),
        ("reset", {"self_ids": [0x80458094, 0x81458094]}, "not those of a bus"),
        ("reset", {"nodes": ["disk", "disk"]}, "not those of a bus"),
        ("plug", {"to": "nobody"}, "not on the bus"),
        ("plug", {"speed": 9}, "not a speed code"),
    ],
)
def test_nonsense_is_refused_with_its_line(tmp_path, kind, fields, message):
    lines = Lines(record(tmp_path, "login\ntrip-smart"))
    line = lines.find(kind=kind)[-1]
    with pytest.raises(InputError, match=f"changed.jsonl:{line}: .*{message}"):
        replay_trace(lines.changed(line, **fields))
