"""The pcapng file: what is written is read back, whatever Wireshark's tools have done to it."""

import io
import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import Packet, TCode
from sbp2sim.errors import InputError
from sbp2sim.events import MediumContent
from sbp2sim.trace import read_trace
from sbp2sim.wireshark.export import write_pcapng
from tests.commandline import EXAMPLES, cli
from tests.trace.captures.texts import TEXTS
from tests.trace.test_file import V1
from tests.trace.wire import parse

LINUX = EXAMPLES / "linux" / "login.jsonl.gz"
#: One quadlet write in version 1 of the format, from a big-endian host with microsecond times.
VERSION_1 = bytes.fromhex(
    "0a0d0d0a 0000001c 1a2b3c4d 00010000 ffffffff ffffffff 0000001c"
    "00000001 00000014 00fc0000 00000000 00000014"
    "00000006 0000004c 00000000 00000000 00000007 0000002c 0000002c"
    "000c0004 73627032 00000000  01000000 00000018  00000001 02010000"
    "ffc05100 ffc1ffff f0000234 1f0000c0 0000004c"
)


def written(events):
    write_pcapng(events, (file := io.BytesIO()).write)
    return file.getvalue()


def test_version_1_is_read_and_written():
    data = bytes.fromhex("1f0000c0")
    packet = Packet(TCode.WRITE_QUADLET_REQUEST, 0xFFC0, 0xFFC1, 0x14, 0xFFFF_F000_0234, 4, data, 2)
    packet.ack, packet.time = 1, 7000
    assert parse(VERSION_1) == [packet]
    assert VERSION_1[76:-4] in written([packet])


@pytest.mark.parametrize("text", [V1.read_text("utf-8"), *TEXTS.values()], ids=["trace", *TEXTS])
def test_every_event_is_read_back(text):
    assert parse(written(parse(text))) == parse(text)


def test_an_unknown_field_holds_its_placeholder_whatever_the_file_has():
    (packet,) = parse(VERSION_1.replace(bytes.fromhex("02010000"), bytes.fromhex("00048018")))
    assert (packet.speed, packet.ack, packet.unknown) == (2, 2, {"speed", "ack"})


def test_a_trace_comes_back_to_the_byte(tmp_path):
    assert cli("convert", LINUX, tmp_path / "a.pcapng.gz") == (0, "", "")
    assert cli("convert", tmp_path / "a.pcapng.gz", tmp_path / "b") == (0, "", "")
    assert cli("convert", LINUX, tmp_path / "c") == (0, "", "")
    assert (tmp_path / "b").read_bytes() == (tmp_path / "c").read_bytes()


def test_an_event_that_is_larger_than_a_frame():
    events = [MediumContent("disk", 0, 0, False, 0, bytes(range(256)) * 1000)]
    assert parse(written(events)) == events


def test_another_programs_capture_is_neither_read_nor_replaced(tmp_path):
    ethernet = VERSION_1.replace(b"\0\xfc", b"\0\1")
    (path := tmp_path / "net.pcapng").write_bytes(ethernet)
    assert "no frames from sbp2sim" in cli("show", path).err
    assert "is not replaced" in cli("convert", LINUX, path).err
    assert path.read_bytes() == ethernet


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (VERSION_1.replace(b"\1\0\0\0\0\0\0\x18", b"\2\0\0\0\0\0\0\x18"), "format version 2"),
        (VERSION_1.replace(b"\0\0\0\x18", b"\0\0\0\x19"), "byte 48: the frame is cut short"),
        (VERSION_1 + struct.pack(">3I", 6, 1 << 30, 0), "no block starts here"),
        (b"\xd4\xc3\xb2\xa1" + bytes(20), "the older pcap format"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(InputError, match=message):
        parse(data)


WHOLE = written(read_trace(V1))


@given(st.integers(200, len(WHOLE) - 1).filter(lambda size: size % 4))
def test_a_cut_file_is_read_to_its_last_whole_frame(size):
    events = parse(WHOLE[:size], warnings := [])
    assert (events, len(warnings)) == (parse(WHOLE)[: len(events)], 1)


def test_install(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    path = tmp_path / ".local/lib/wireshark/plugins/sbp2sim.lua"
    for _ in range(2):
        assert str(path) in cli("wireshark", "install").out
    assert path.read_text() == cli("wireshark", "print").out
    path.write_text("-- mine")
    assert (cli("wireshark", "install").status, path.read_text()) == (2, "-- mine")
