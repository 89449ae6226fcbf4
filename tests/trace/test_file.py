import gzip
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import Ack, BusReset, Packet, TCode
from sbp2sim.errors import InputError
from sbp2sim.events import MediumContent, Note, Step
from sbp2sim.trace import TraceWarning, TraceWriter, decode, read_trace
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.format import jsonl
from sbp2sim.view.describe import describe
from tests.fuzz.traces import exercise, seeds
from tests.trace.wire import parse

V1 = Path(__file__).parent / "fixtures" / "v1.jsonl"
TEXT = V1.read_text("utf-8")
HEADER = '{"format":"sbp2sim-trace","version":1,"targets":[]}\n'
PACKET = (
    '{"kind":"packet","time":5,"tcode":"write_block_request","source":"ffc0","destination":"ffc1",'
    '"tlabel":3,"speed":"s400","offset":"000100000000","length":2,"ack":"complete","data":"abcd"}\n'
)
MANUAL = Path(__file__).parents[2] / "docs" / "traces.md"


def written(path, events):
    with TraceWriter(path) as writer:
        for event in events:
            writer.write(event)
    return path.read_bytes()


@pytest.mark.parametrize("name", ["t.jsonl", "t.jsonl.gz"])
def test_the_steps_that_were_done_are_in_the_file_before_it_is_closed(tmp_path, name):
    packet = jsonl.from_record(json.loads(PACKET))
    events = [event for line in range(100) for event in (packet, Step(line, "read 0"))]
    with TraceWriter(path := tmp_path / name) as writer:
        for event in events:
            writer.write(event)
        with pytest.warns(TraceWarning, match="cut short"):  # as a kill would leave it
            assert list(read_trace(path)) == events
    assert path.read_bytes() == written(tmp_path / f"again-{name}", events)


def test_an_archive_is_not_replaced_for_holding_a_trace(tmp_path):
    with tarfile.open(path := tmp_path / "t.tar.gz", "w:gz") as archive:
        archive.add(V1, "v1.jsonl")
    assert list(read_trace(path)) == list(read_trace(V1))
    with pytest.raises(InputError, match="not a trace, so it is not replaced"):
        TraceWriter(path)


@given(st.integers(0, 130), st.sampled_from(["", *'09a ",}', ',"time":7']), st.integers(0, 1))
def test_the_cached_way_to_read_an_event_agrees_with_the_general_one(at, new, replaced):
    starts = '{"kind":"agent"', '{"kind":"unit"', '{"kind":"step"'
    for line in (line for line in TEXT.splitlines() if line.startswith(starts)):
        assert jsonl.parse_repeated_line(line) == jsonl.from_record(json.loads(line))
        changed = line[:at] + new + line[at + replaced :]
        if event := jsonl.parse_repeated_line(changed):
            assert event == jsonl.from_record(json.loads(changed))


def test_version_1_is_read():
    events = list(read_trace(V1))
    assert (events[0].node, events[0].settings["blocks"]) == ("disk", 2048)
    assert events[3] == BusReset(
        1, (0x80458094, 0x814588D6), ("disk", "host"), "host", True, time=3000
    )
    assert events[4] == Note("Grüße", time=4000)
    assert events[23] == MediumContent("disk", 0, 0, False, 3584, b"FireWire", time=23000)
    assert events[25] == Packet(
        TCode.WRITE_BLOCK_REQUEST,
        0xFFC1,
        0xFFC0,
        0,
        0x7000,
        8,
        b"FireWire",
        ack=Ack.BUSY_X,
        time=25000,
    )
    assert (events[32].extended_tcode, events[32].rt, events[32].pri) == (2, 2, 3)
    assert (events[-1].length, unknown(events[-1])) == (512, {"data", "rcode", "speed"})


def test_version_1_is_written(tmp_path):
    """A release may add keys, but the fixture stays as it is."""
    lines = written(tmp_path / "t", read_trace(V1)).splitlines()
    for new, old in zip(lines, TEXT.splitlines(), strict=True):
        assert json.loads(new).items() >= json.loads(old).items()


def test_gzip_by_name_gives_the_same_bytes_each_time(tmp_path):
    first, second = (written(tmp_path / name, read_trace(V1)) for name in ("a.gz", "b.GZ"))
    assert first == second
    assert gzip.decompress(first) == written(tmp_path / "c", read_trace(V1))


@pytest.mark.parametrize("cls", jsonl.STORED.values())
def test_every_kind_has_words_and_a_row_in_the_manual(cls):
    assert describe.dispatch(cls) is not describe.dispatch(object)
    (row, *_) = (
        line
        for line in MANUAL.read_text("utf-8").split("\n")
        if line.startswith(f"| `{cls.kind}` |")
    )
    assert [name for name, *_ in jsonl._FIELDS[cls.kind] if f"`{name}`" not in row] == ["time"]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\\u00fc\\u00df", "üß").encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\n" + text.replace("\n", " \n\n\t"),
        lambda text: text.rstrip(),
        lambda text: text.replace('"ffc0"', '"0xFFC0"').replace("a5a5", "A5A5"),
        lambda text: "".join(
            json.dumps(json.loads(line), sort_keys=True) + "\n" for line in text.splitlines()
        ),
        lambda text: gzip.compress(text[:999].encode()) + gzip.compress(text[999:].encode()),
        lambda text: gzip.compress(text.encode("utf-16")),
    ],
)
def test_however_it_was_saved(save):
    assert parse(save(TEXT)) == parse(TEXT)


@given(st.integers(TEXT.index("\n") + 1, len(TEXT)))
def test_a_cut_trace_is_read_to_its_last_whole_event(size):
    whole = not TEXT[size:].strip()
    events = parse(TEXT[:size], warnings := [])
    assert events == parse(TEXT)[: TEXT[: size + 1].count("\n")]
    assert len(warnings) == (0 if whole else 1)


@pytest.mark.parametrize("lost", [1, 8, 9, 200])
def test_a_cut_gzip_trace(tmp_path, lost):
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(TEXT.encode())[:-lost])
    with pytest.warns(TraceWarning, match=r"t\.gz:\d+: the trace is cut short"):
        events = list(read_trace(path))
    assert len(events) > 20
    assert events == parse(TEXT)[: len(events)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "file: the file is empty"),
        ('{"a": 1}\n', "file:1: this is not an sbp2sim trace"),
        (HEADER[:40], "file:1: the trace's header is cut short or damaged"),
        (HEADER.replace(":1", ":2"), "file:1: the trace has format version 2"),
        (HEADER.replace("[]", f"[{PACKET.strip()}]"), "file:1: the header lists a packet event"),
        (HEADER + "\nlogin\n", "file:3: this is not JSON"),
        (HEADER + PACKET.strip() + "}\n", "file:2: this is not JSON"),
        (HEADER + PACKET[:50] + "\n" + PACKET, "file:2: this is not JSON"),
        (HEADER + "[1]\n", "file:2: an event is a JSON object"),
        (HEADER + '{"kind":"quake"}\n', "file:2: unknown kind of event 'quake'"),
        (HEADER + '{"kind":"note"}\n', "the note event has no text"),
        (HEADER + '{"kind":"note","text":1}\n', "the note event has a bad text: 1"),
        (HEADER + '{"kind":"note","text":"","time":-1}\n', "a negative time"),
        (HEADER + '{"kind":"fault_added","action":"","options":{"a":NaN}}\n', "a bad options"),
        (HEADER + '{"kind":"reset","generation":1,"self_ids":[-1],"nodes":[]}\n', "self-IDs"),
        (HEADER + PACKET.replace("abcd", "ab"), "needs 2 bytes of data, not 1"),
        (HEADER + PACKET.replace("abcd", "abcx"), "a value of the wrong form"),
        (HEADER + PACKET.replace(":3,", ":64,"), "a value that its field cannot hold"),
        (HEADER + PACKET.replace("block", "quadlet"), "cannot have length 2"),
        (HEADER + PACKET.replace("write_block_request", "lock_response"), "rcode and no offset"),
        (HEADER + PACKET.replace('"offset":"000100000000",', ""), "needs an offset"),
        (HEADER + PACKET.replace("s400", "s500"), "unknown name: 's500'"),
        (HEADER + PACKET.replace("}", ',"unknown":["length"]}'), "bad list of unknown fields"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\0" + b"\xff" * 9, "the gzip data is damaged"),
    ],
)
def test_bad_input_is_named(text, message):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert message in str(caught.value)


@given(st.integers(0, len(PACKET) - 2), st.sampled_from(["", *'09afF_ -",é']), st.integers(0, 1))
def test_the_fast_way_to_read_a_packet_agrees_with_the_general_one(at, new, replaced):
    whole = PACKET.rstrip()
    assert jsonl.parse_packet_line(whole) == jsonl.from_record(json.loads(whole))
    line = whole[:at] + new + whole[at + replaced :]
    if packet := jsonl.parse_packet_line(line):
        assert packet == jsonl.from_record(json.loads(line))


@pytest.mark.parametrize("name", ["run.xz", "run.pcapng.gz"])
def test_a_name_that_promises_another_format_gets_a_warning(tmp_path, name):
    with pytest.warns(TraceWarning, match="JSON Lines"), TraceWriter(tmp_path / name) as writer:
        writer.begin()


def test_the_writer_replaces_only_a_trace(tmp_path):
    (path := tmp_path / "notes").write_text("# about sbp2sim-trace files\n")
    with pytest.raises(InputError, match="not a trace, so it is not replaced"):
        TraceWriter(path)
    path.write_text(TEXT)
    assert written(path, [Note("new")]).decode().endswith('"new"}\n{"kind":"end"}\n')


@pytest.mark.parametrize("seed", seeds().values(), ids=seeds())
@given(changes=st.lists(st.tuples(st.integers(0, 9999), st.binary(max_size=2)), max_size=4))
def test_a_short_fuzz(seed, changes):
    for at, new in changes:
        at %= len(seed)
        seed = seed[:at] + new + seed[at + 1 :]
    exercise(seed)


def test_a_target_from_a_later_release_is_still_decoded():
    events = parse(TEXT.replace('"profile":"rbc"', '"profile":"rbc","warp":9'))
    assert "status for 00001000 READ(10): GOOD" in [
        describe(event).text for event in decode(events)
    ]


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (512 << 20, 512 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from sbp2sim.cli import main
sys.exit(main(["show", sys.argv[1]]))
"""
NESTED = '{"kind":"fault_added","action":"","options":'
MIB = 1 << 20


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
@pytest.mark.parametrize(
    ("start", "filler", "mebibytes", "message"),
    [
        (HEADER + '{"kind":"note","text":"', "a", 4096, "2: the line is longer than 64 MiB"),
        (HEADER, "\n", 4096, "more than 1000000 blank lines"),
        (HEADER, " " * (MIB - 1) + "\n", 4096, "unpacks to over 500 times its size"),
        (HEADER + "[", "[],", 60, "2: the line has more than 1000000 values"),
        (HEADER + "[" * 99_999 + "\n", "", 0, "2: the line nests more than 32 deep"),
        (HEADER + NESTED + '{"a":' * 40 + "1" + "}" * 41 + "\n", "", 0, "more than 32 deep"),
        (HEADER + "9" * 99_999 + "\n", "", 0, "a number has too many digits"),
        ("", "\n", 4096, "lines in a row hold nothing of a capture"),
        ("", "\0", 4096, "this is not an sbp2sim trace"),
        ("     1  bus reset\n", "a", 4096, "2: the line is longer than 256 KiB"),
    ],
    ids=range(10),
)
def test_input_past_a_limit_is_refused_within_a_cap(tmp_path, start, filler, mebibytes, message):
    member = gzip.compress((filler * MIB)[:MIB].encode() if len(filler) < 9 else filler.encode())
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(start.encode()) + member * mebibytes)
    done = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
