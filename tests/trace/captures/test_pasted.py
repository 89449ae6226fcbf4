"""Logs as they arrive: wrapped, in a mail, on a web page, or packed."""

import bz2
import gzip
import io
import re
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from configrom import RomError, read_rom
from configrom.files import archives
from sbp2sim.errors import InputError
from sbp2sim.trace.reader import events_in
from tests.configrom.images import BUS_INFO, DISK
from tests.trace.captures.pastes import (
    PACKINGS,
    PASTES,
    attachment,
    multipart,
    tarred,
    wrapped,
    zipped,
)
from tests.trace.captures.texts import (
    FIREBUG,
    NOSY,
    NOSY_2007,
    NOSY_LOG,
    OHCI,
    OLD_STACK,
    TEXTS,
    TRACE_CMD,
    TRACEPOINTS,
)
from tests.trace.test_file import TEXT as TRACE

each_text = pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)


def parse(data, warnings=None):
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return list(events_in(file, "file", pytest.fail if warnings is None else warnings.append))


each_packing = pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)


@pytest.mark.parametrize("paste", PASTES.values(), ids=PASTES)
def test_however_it_was_pasted(paste):
    for text in TEXTS.values():
        assert parse(paste(text)) == parse(text)


@each_text
def test_wrapped_at_any_width(text):
    for width in range(60, 133, 3):
        assert parse(wrapped(text, width)) == parse(text), width


@each_text
@pytest.mark.parametrize("width", [80, 100, 132])
def test_broken_by_a_terminal(text, width):
    assert parse(re.sub(f"(.{{{width}}})(?=.)", "\\1\n", text)) == parse(text)


@pytest.mark.parametrize("width", [72, 10_000])
def test_a_log_that_became_one_paragraph(width):
    assert parse(wrapped(OHCI.replace("\n", " "), width)) == parse(OHCI)


@each_text
def test_a_line_break_in_a_time_stamp_changes_nothing(text):
    start = text.rindex("\n", 0, -1) + 1
    if text is FIREBUG or text is NOSY_2007:  # these end with rows of data
        start = text.index("000:0004:" if text is FIREBUG else "    50  dest")
    stamp = re.compile(r".*?(?:bwrite|tl=|[0-9][]:] |box)", re.IGNORECASE).match(text, start)
    clean = parse(text)
    for at in range(start + 1, stamp.end()):
        assert parse(f"{text[:at]}\n{text[at:]}") == clean, text[start:at]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (OHCI.replace("52.000300]", "52.0..."), "file:9: this line has no time stamp"),
        (NOSY.replace("    40  ", ""), "file:10: this line has no time stamp"),
        (NOSY.replace("40  dest", "40  dst"), "line 10 is left out: its start is missing"),
        (FIREBUG.replace("000:0001:0000", "..."), "line 9 is left out: its time stamp is missing"),
        (FIREBUG.replace("0010   8a9", "8a9"), "file:10: only 16 of this packet's 32 bytes"),
    ],
    ids=range(5),
)
def test_what_cannot_be_mended_gets_a_warning(text, warning):
    parse(text, warnings := [])
    assert warning in "".join(warnings)


@given(st.integers(0, len(OHCI)), st.integers(0, len(OHCI)))
def test_no_line_break_loses_a_packet_in_silence(one, other):
    text = OHCI
    for at in sorted([one, other], reverse=True):
        text = text[:at] + "\n" + text[at:]
    events = parse(text, warnings := [])
    assert [event.kind for event in events].count("packet") == 4 or warnings


def test_a_trace_in_a_code_fence():
    assert parse(f"```json\n{TRACE}```\n") == parse(TRACE)


@each_packing
def test_every_kind_of_input_may_be_packed(pack):
    for data in TRACE.encode(), OHCI.encode("utf-16"), NOSY_LOG:
        assert parse(pack(data)) == parse(data)
    assert read_rom(pack(DISK)) == read_rom(pack(DISK.hex(" ", 4).encode())) == DISK


@each_packing
def test_the_limit_on_unpacked_size(pack, monkeypatch):
    monkeypatch.setattr(archives, "FREE_UNPACKED", 1000)
    monkeypatch.setattr(archives, "MAX_RATIO", 0)
    with pytest.raises(InputError, match="unpacks to over 0 times its size"):
        parse(pack(TRACE.encode()))


def test_the_one_capture_among_several_files_is_read():
    mail = multipart("mixed", "\nSee the attachment.", attachment(OHCI.encode()))
    assert parse(mail, warnings := []) == parse(OHCI)
    assert warnings == [
        "file: only log.gz is read; no trace or capture was found in the mail's text"
    ]
    assert read_rom(zipped(readme="Hello", rom=DISK)) == DISK
    with pytest.raises(RomError, match=r"several ROMs \(a, b\)"):
        read_rom(zipped(a=BUS_INFO, b=DISK))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped(a=OHCI, b=TRACE), "it holds 2 traces or captures (a, b)"),
        (zipped(a="x", b="y"), "none of its files (a, b) is a trace or capture"),
        (zipped(), "the zip file is empty"),
        (zipped(a=OHCI)[:-30], "the zip file cannot be unpacked"),
        (zipped(zipfile.ZIP_BZIP2, a=OHCI), "it is not packed with deflate"),
        (tarred(a=OHCI.encode())[:600], "the tar file cannot be unpacked"),
        (tarred(**dict.fromkeys(map(str, range(101)), b"")), "more than 100 files"),
        (bz2.compress(OHCI.encode())[:-40], "the bzip2 data is cut short"),
        (b"\xfd7zXZ\0" + bytes(40), "the xz data is damaged"),
        (b"\x28\xb5\x2f\xfd" + bytes(40), "this is zstd data; unpack it first"),
        ("firewire_sbp2 fw1.0: error status: 0:4\n", "'sbp2sim explain' says"),
        ("404 31333934\n", "'sbp2sim rom' decodes it"),
        ("Here it is:\n" + TRACE, "other text comes before its header"),
    ],
    ids=range(13),
)
def test_the_cause_is_named(data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse(data)


def test_an_attachment_that_cannot_be_unpacked_is_named():
    mail = multipart("mixed", "\nSee the attachment.", attachment(OHCI.encode()))
    assert parse(zipped(a="x", b=mail), []) == parse(OHCI)
    with pytest.raises(InputError, match="none of its files"):
        parse(zipped(a="x", b=zipped(c=OHCI)[:-30]), warnings := [])
    assert warnings[0].startswith("file (b) is left out: the zip file cannot be unpacked")


def test_packing_does_not_nest_for_ever():
    data = OHCI.encode()
    for _ in range(6):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="packed more than 5 times over"):
        parse(data)


def test_a_second_format_is_left_out_with_a_warning():
    assert parse(OHCI + OLD_STACK, warnings := []) == parse(OHCI)
    assert warnings == [
        "file:11: only the firewire-ohci debug log is read;"
        " to read the ieee1394 packet log, give its lines alone"
    ]


def test_trace_cmd_gives_what_tracefs_does():
    assert "header=4290778384 4290904063 4026597416 524288 data=0 1048576" in TRACE_CMD
    assert parse(TRACE_CMD) == parse(TRACEPOINTS)
