"""What diff ignores, and how it names what it does not."""

from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.diff import all_differences, diff_traces
from sbp2sim.errors import InputError
from sbp2sim.trace import TraceWarning
from tests.commandline import cli
from tests.diff.recordings import READ_AND_WRITE, TO_HOST, record


def test_time_labels_and_narration_count_only_if_asked_for(tmp_path, trace, lines):
    slower = record(
        tmp_path, READ_AND_WRITE.replace("ready", "say hi\nready"), "slow", command_time=0.01
    )
    assert diff_traces(trace, slower) is None
    assert diff_traces(trace, slower, labels=True) is None
    assert diff_traces(trace, slower, time=True).field == "time"
    settings = diff_traces(trace, slower, events=True)
    assert (settings.field, settings.actual, settings.a.line) == (
        "settings command_time",
        "0.01",
        1,
    )

    relabelled = lines.save(
        r | {"tlabel": 63 - r["tlabel"]} if "tlabel" in r else r for r in lines.records.values()
    )
    assert diff_traces(trace, relabelled) is None
    assert diff_traces(trace, relabelled, labels=True).field == "tlabel"


def test_a_change_to_any_packets_data_is_found_at_its_line(trace, lines):
    changed = [n for n in lines.find(kind="packet") if lines.records[n]["data"]]
    assert len(changed) > 70
    for line in changed:
        difference = diff_traces(trace, lines.flipped(line, -1, 0x10))
        assert (difference.a.line, difference.b.line) == (line, line)


def test_a_data_byte_is_named_by_command_and_offset(trace, lines):
    line = lines.starting("01234567", **TO_HOST)[1]
    difference = diff_traces(trace, lines.flipped(line, 9, 0xFF))
    assert difference.command == "READ(10) lba 8, 8 blocks"
    assert (difference.field, difference.offset) == ("data byte 2057", 2057)
    assert (difference.expected, difference.actual) == ("23", "dc")
    assert f"changed.jsonl:{line}, at " in str(difference)
    assert "status for" in "".join(difference.before)


@pytest.mark.parametrize(
    ("byte", "mask", "named"),
    [
        (0, 0x08, ("dead", "1", "0")),
        (0, 0x10, ("resp", "REQUEST_COMPLETE", "TRANSPORT_FAILURE")),
        (1, 0x04, ("sbp_status", "00", "04")),
        (10, 0x05, ("asc", "21", "24")),
        (23, 0x01, ("key_specific", "000000", "000001")),
    ],
)
def test_a_status_bit_is_named_by_its_field(trace, lines, byte, mask, named):
    (line,) = [n for n in lines.find(**TO_HOST) if lines.records[n]["data"][16:22] == "020521"]
    difference = diff_traces(trace, lines.flipped(line, byte, mask))
    assert (difference.field, difference.expected, difference.actual) == named
    assert difference.subject.startswith("the status block of READ(10) lba 2048")


def test_another_cdb_is_found_in_its_orb(tmp_path, trace):
    other = record(tmp_path, READ_AND_WRITE.replace("read 2048", "read 2049"), "other")
    difference = diff_traces(trace, other)
    assert (difference.field, difference.expected, difference.actual) == ("CDB byte 5", "00", "01")


def test_data_is_the_same_however_it_is_cut(trace, lines):
    line = lines.starting("01234567", **TO_HOST)[0]
    whole = lines.records[line]
    offset = f"{int(whole['offset'], 16) + 4:012x}"
    halves = [
        whole | {"tcode": "write_quadlet_request", "length": 4, "data": whole["data"][:8]},
        whole | {"length": 2044, "data": whole["data"][8:], "offset": offset},
    ]
    records = list(lines.records.values())
    cut = lines.save(records[: line - 1] + halves + records[line:])
    assert (diff_traces(trace, cut), all_differences(trace, cut)) == (None, [])


def test_a_write_is_the_same_with_or_without_a_response(trace, lines):
    response = lines.find(tcode="write_response")[0]
    request = lines.find(tcode="write_block_request")[0]
    lines.records[request]["ack"] = "complete"
    assert diff_traces(trace, lines.without(response)) is None
    assert all_differences(trace, lines.without(response)) == []


def test_missing_data(trace, lines):
    shorter = lines.without(lines.starting("01234567", **TO_HOST)[1])
    difference = diff_traces(trace, shorter)
    assert difference.subject.startswith("the data of READ(10) lba 8")
    assert (difference.expected, difference.actual) == ("more than 2048 bytes", "2048 bytes")
    assert diff_traces(shorter, trace).expected == "2048 bytes"


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"offset": "000012345678"}, "address"),
        ({"ack": "busy_x"}, "ack"),
        ({"speed": "s100"}, "speed"),
    ],
)
def test_a_data_packets_header(trace, lines, fields, named):
    line = lines.starting("c0ffee", **TO_HOST)[0]
    difference = diff_traces(trace, lines.changed(line, **fields))
    assert (difference.field, difference.a.line, difference.b.line) == (named, line, line)


def test_resets(trace, lines):
    line = lines.find(kind="reset")[-1]
    first, second = lines.records[line]["self_ids"]
    difference = diff_traces(trace, lines.changed(line, self_ids=[first, second ^ 0x020000]))
    assert (difference.field, difference.expected, difference.actual) == (
        "self-ID 1 gap_count",
        "5",
        "7",
    )
    assert diff_traces(trace, lines.without(line)).expected == "a bus reset"


def test_one_trace_ends_first(trace, lines):
    last = lines.find(kind="packet")[-1]
    difference = diff_traces(trace, lines.without(last))
    assert (difference.actual, difference.a.line, difference.b.line) == ("nothing more", last, None)


def test_lines_are_those_of_the_file_as_it_was_saved(trace, lines):
    line = lines.starting("c0ffee", **TO_HOST)[0]
    changed = lines.flipped(line, 0, 1)
    changed.write_text(changed.read_text().replace("\n", "\r\n\r\n"), "utf-16")
    assert diff_traces(trace, changed).b.line == 2 * line - 1


def test_a_capture_is_compared_as_far_as_it_shows(tmp_path, trace, lines):
    capture = tmp_path / "run.nosy"
    cli("convert", trace, capture)
    assert diff_traces(trace, capture) is None
    line = lines.starting("c0ffee", **TO_HOST)[0]
    difference = diff_traces(lines.flipped(line, 2, 1), capture)
    assert (difference.field, difference.b.line) == ("data byte 2", None)
    assert difference.b.packet == lines.find(kind="packet").index(line) + 1


def test_damage_is_no_difference_but_an_error(tmp_path, trace):
    damaged = tmp_path / "damaged.jsonl"
    damaged.write_text(trace.read_text() + "{]\n")
    with pytest.raises(InputError, match=r"damaged.jsonl:\d+: this is not JSON"):
        diff_traces(damaged, damaged)
    damaged.write_text(trace.read_text() + '{"kind"')
    with pytest.warns(TraceWarning, match="cut short") as heard:
        assert diff_traces(trace, damaged) is None
    assert len(heard) == 1


@pytest.mark.parametrize("flags", [{}, {"time": True}, {"labels": True}, {"events": True}], ids=str)
@settings(max_examples=8, deadline=None)
@given(rng=st.randoms(use_true_random=False))
def test_sharing_a_decoder_for_the_common_start_changes_no_report(tmp_path_factory, flags, rng):
    folder = tmp_path_factory.mktemp("common")
    trace = record(folder, READ_AND_WRITE)
    text = trace.read_text().split("\n")
    at = rng.randrange(len(text) // 2, len(text) - 2)
    note = '{"kind":"note","time":0,"text":"hello"}'
    text[at : at + 1] = rng.choice([[], [text[at]] * 2, [text[at]]])
    (changed := folder / "changed.jsonl").write_text("\n".join([text[0], note, *text[1:]]))
    reports = []
    for twice in 0, 8, 10**6:
        with mock.patch("sbp2sim.diff.compare.DECODED_TWICE", twice):
            reports.append(diff_traces(trace, changed, **flags))
    assert reports[0] == reports[1] == reports[2]
