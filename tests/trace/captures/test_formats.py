import gzip
import io
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import Ack, BusReset, Packet, RCode, Speed, TCode
from sbp2sim.errors import InputError
from sbp2sim.trace.captures import Alias, Gap, unknown
from sbp2sim.trace.captures.host_log import WINDOW
from sbp2sim.trace.reader import parse_events
from sbp2sim.trace.streams import unpacked
from tests.trace.captures.texts import (
    FIREBUG,
    NOSY,
    NOSY_2007,
    NOSY_LOG,
    OHCI,
    OLD_STACK,
    TEXTS,
    TRACEPOINTS,
)
from tests.trace.wire import lines_of, parse

SELF_IDS = (0x80458094, 0x814588D6)
each_text = pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)


def packets(data, warnings=None):
    return [event for event in parse(data, warnings) if isinstance(event, Packet)]


@pytest.mark.parametrize("text", [NOSY, NOSY_2007, FIREBUG])
def test_a_snooper_shows_the_whole_command(text):
    reset, *command = lines_of(parse(text))[1:]
    assert reset == "resets, generation 1: ffc0, ffc1 (root)" + "; S400; gap count 5" * (
        text is FIREBUG
    )
    assert command == [
        "writes ORB_POINTER = 00001000 [inferred]",
        "fetches ORB 00001000: INQUIRY standard data, up to 6 bytes; end of list [inferred]",
        "sends 6 bytes: 0e000402 1f00 [inferred]",
        "status for 00001000 INQUIRY: GOOD [inferred]",
    ]


def test_tracepoints_show_the_pointer_and_the_status():
    events = parse(TRACEPOINTS)
    assert "memory" in events[0].hidden
    assert events[1].self_ids == SELF_IDS
    assert [(p.time, p.ack, unknown(p)) for p in events[2:]] == [
        (100_000, 1, set()),
        (200_000, 1, set()),
    ]
    assert lines_of(events)[2:] == [
        "writes ORB_POINTER = 00001000 [inferred]",
        "status for 00001000: GOOD [inferred]",
    ]


def test_the_debug_log_shows_that_they_were_written():
    events = parse(OHCI)
    assert events[1] == BusReset(7, SELF_IDS, ("ffc0", "ffc1"))
    request, response = events[2:4]
    assert (request.length, request.data, request.time) == (8, b"", response.time)
    assert unknown(request) == {"ack", "data", "rt", "pri"}
    assert unknown(response) == {"rcode", "rt", "pri"}
    assert lines_of(events)[2:] == [
        "writes ORB_POINTER (8 bytes, not captured) [inferred]",
        "writes Status_FIFO (8 bytes, not captured) [inferred]",
        "writes AGENT_RESET [inferred]",
        "gets no response to its write of AGENT_RESET: unanswered at the end, after 0 ms"
        " [inferred]",
    ]


def debug_log(*steps):
    """Each step is a letter and a label: p a pointer write, r its response, s a status write."""
    messages = {
        "p": "AT spd 2 tl 0{}, ffc1 -> ffc0, pending/cancelled, BW req, fffff0010028 8,0",
        "P": "AT spd 2 tl 0{}, ffc1 -> ffc0, ack_pending , BW req, fffff0010028 8,0",
        "a": "AT spd 2 tl 0{}, ffc1 -> ffc0, ack_complete, QW req, fffff0010024 = 00000000",
        "r": "AR spd 2 tl 0{}, ffc0 -> ffc1, ack_complete, W resp",
        "s": "AR spd 2 tl 0{}, ffc0 -> ffc1, ack_complete, BW req, 000100000000 8,0",
    }
    return "".join(f"firewire_ohci: {messages[kind].format(label)}\n" for kind, label in steps)


@pytest.mark.parametrize(
    ("logged", "on_the_bus"),
    [
        ("s1 r1 p1 s2 r2 p2", "p1 r1 s1 p2 r2 s2"),
        ("r1 s1 p1 r2 p2 s2", "p1 r1 s1 p2 r2 s2"),
        ("P1 r1 s1 r2 p2 s2", "P1 r1 s1 p2 r2 s2"),
        ("s1 P2 r2 s2 P3 r3", "s1 P2 r2 s2 P3 r3"),  # the log began after the first write
        ("P1 r1 a2 s3 r3 p3", "P1 r1 a2 p3 r3 s3"),  # the first command was aborted
    ],
)
def test_the_debug_log_is_put_in_the_order_of_the_bus(logged, on_the_bus):
    shapes = {0xFFFF_F001_0028: "p", 0xFFFF_F001_0024: "a", 0: "r", 1 << 32: "s"}
    found = [f"{shapes[p.offset]}{p.tlabel}" for p in packets(debug_log(*logged.split()))]
    assert found == on_the_bus.lower().split()


@pytest.mark.parametrize(
    "text", [OLD_STACK, OLD_STACK.replace("34393331", "31333934").replace("1f0000c0", "c000001f")]
)
def test_the_old_stack_on_a_host_of_either_byte_order(text):
    capture, reset, local, read, answer, pointer = parse(text)
    assert ("ack" in capture.hidden, reset.self_ids) == (True, SELF_IDS)
    assert (local.data.hex(), answer.data) == ("c000001f", b"1394")
    assert (read.offset, read.speed, unknown(read)) == (0xFFFF_F000_0404, Speed.S200, {"ack"})
    assert (pointer.length, pointer.speed, unknown(pointer)) == (8, Speed.S400, {"ack", "data"})


def test_a_response_that_the_hosts_driver_makes_up_is_kept():
    def event(name, header):
        return f"async_{name}: transaction=0x1 scode=0 status=0 header={{{header}}} data={{}}\n"

    read, answer = "0xffc10540,0xffc1ffff,0xf0000404,0x0", "0xffc10560,0xffc10000,0x0,0x34393331"
    request, response = event("request_outbound_initiate", read), event("response_inbound", answer)
    by_software = event("request_inbound", read) + event("response_outbound_initiate", answer)
    for text in request + response, request + by_software + response:
        assert [packet.data for packet in packets(text)] == [b"", b"1394"]


def test_clocks_wrap():
    assert [p.time for p in packets(NOSY)] == [9_000, 30_000, 41_000, 50_000, 60_000]
    assert [p.time for p in packets(FIREBUG)][:2] == [187_500, 250_000]


@each_text
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32-le"),
        lambda text: f"Grüße, here is my log:\n{text}".encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("  ", "\t"),
        lambda text: "> " + text.replace("\n", "\n> "),
        lambda text: text.upper(),
        lambda text: text.rstrip(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_however_it_was_saved(text, save):
    assert parse(save(text)) == parse(text)


@pytest.mark.parametrize(
    "data", [NOSY_LOG, gzip.compress(NOSY_LOG, mtime=0), NOSY.encode("utf-16")]
)
def test_a_pipe_that_gives_a_byte_at_a_time(data):
    class Trickle(io.BytesIO):
        def read1(self, size):
            return self.read(1)

    assert list(parse_events(unpacked(Trickle(data)), "pipe", pytest.fail)) == parse(data)


@each_text
@given(cut=st.integers(0, 1300))
def test_a_cut_file_invents_nothing(text, cut):
    try:
        found = packets(text[:cut], [])
    except InputError:
        found = []
    whole = {(p.tcode, p.tlabel): p for p in packets(text)}
    for packet in found:
        true = whole[packet.tcode, packet.tlabel]
        assert (packet.offset, packet.length) == (true.offset, true.length)
        assert true.data.startswith(packet.data)
        assert "data" in unknown(packet) or packet.data == true.data


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (NOSY, "offs=0x000000005000", "offs=0x0000000g5000", "line 10 is left out: offs="),
        (NOSY, "tl=0x12", "tl=0x40", "line 10 is left out: a value is too large"),
        (FIREBUG, "tLab 18 [ack 1]", "tLab 18", "line 15 is left out: its nodes"),
        (TRACEPOINTS, "0x41,0x100000}", "0x41,", "line 4 is left out: data="),
        (OHCI, "req, 000100000000", "req, 0001", "line 9 is left out: its address"),
    ],
)
def test_a_damaged_line_is_a_gap_and_a_warning(text, old, new, message):
    events = parse(text.replace(old, new), warnings := [])
    assert len(warnings) == 1
    assert warnings[0].startswith(f"file: {message}")
    assert sum(isinstance(event, Gap) for event in events) == 1
    assert len(events) == len(parse(text))


def test_data_without_its_end_does_not_swallow_the_next_packet():
    text = NOSY_2007.replace("1f00\n\n    ], ack_complete", "1f00")
    gap, status = parse(text, warnings := [])[-2:]
    assert (gap.kind, status.data.hex()) == ("gap", "4100000000001000")
    assert warnings[0].endswith("does not end with ']'")


def test_warnings_do_not_go_on_for_ever():
    events = parse(NOSY + "    60  short packet:  00000001]\n" * 50, warnings := [])
    assert len(warnings) == 10
    assert sum(isinstance(event, Gap) for event in events) == 50


def test_nosy_verbose_and_hex():
    reset, packet = parse(
        "     1  bus reset  []\n"
        "     2  self id: phy_id=00, link active, gap_count=5 speed=S400"
        "  [80458094 7fba7f6b 00000000]\n"
        "     3  dest=0xffc0, tl=0x32, retry_a, read_block_response, pri=0x3, src=0xffc2,"
        " reserved (0x03), data_length=0x0002, extended_tcode=0x0000, crc=0x23cc1fee, data=[abcd],"
        " crc=0x00000000, reserved (0x0b)  [ffc0ca73 ffc23000]\n"
    )[1:]
    assert reset.self_ids == SELF_IDS[:1]
    assert (packet.rt, packet.pri, packet.rcode, packet.ack) == (2, 3, 3, Ack.TARDY)
    assert (packet.data, unknown(packet)) == (b"\xab\xcd", {"speed"})


def test_nosy_data_past_128_bytes_is_unknown():
    line = NOSY.splitlines()[9].replace("0x0006", "0x0200")
    (packet,) = packets(line.replace("0e000402 1f00", "a5a5a5a5 " * 32 + "(384 more bytes)"))
    assert (packet.length, packet.data) == (512, b"\xa5" * 128)
    assert "data" in unknown(packet)


def test_nosy_nodes_with_names():
    events = parse(NOSY.replace("0xffc0", "DISK").replace("0xffc1", "Laptop"))
    assert [event.name for event in events if isinstance(event, Alias)] == ["DISK", "LAPTOP"]
    assert unknown(events[-1]) >= {"source", "destination"}
    assert lines_of(events)[-2] == "sends 6 bytes: 0e000402 1f00 [inferred]"


def test_firebug_error_lock_and_hidden_packets():
    _, response, gap, lock = parse(
        "001:0000:0000  BRresp from ffc2 to ffc0, tLabel 50, size 0 [actual 0] [ack 1] s400\n"
        "   LENGTH ERROR - Snooped 20 bytes (plus snoop quad), raw quads follow:\n"
        "     ffc0c870 ffc27000 00000000 00000000 23cc1fee 00000001 \n"
        "   Previous packet had rCode 7 [resp_address_error]\n"
        "  [12 packets not shown]\n"
        "001:0001:0000  LockRq from ffc0 to ffc2.ffff.f000.0228, size 8, tLabel 7 [no ack] s100\n"
        "               0000   64656164 62656566                     deadbeef\n"
    )
    assert (response.rcode, response.tlabel, response.data) == (RCode.ADDRESS_ERROR, 50, b"")
    assert gap.packets == 12
    assert (lock.data, lock.ack, lock.speed) == (b"deadbeef", Ack.MISSING, Speed.S100)
    assert "extended_tcode" in unknown(lock)


@pytest.mark.parametrize(
    ("prefix", "step"),
    [
        ("Jan  5 23:59:{}.5 box kernel: firewire_ohci 0000:02:00.0: ", 10**9),
        ("[Sun Jan  5 10:00:{} 2020] firewire_ohci: ", 10**9),
        ("Jan  5 10:00:00 box kernel: [   12.0000{}] firewire_ohci 0000:02:00.0: ", 1000),
        ("firewire_ohci 0000:02:00.0: ", 0),
        ("", 0),
    ],
)
def test_debug_log_prefixes(prefix, step):
    line = prefix + "AT spd 0 tl 01, ffc1 -> ffc0, evt_missing_ack, QR req, fffff0000400\n"
    capture, first, second = parse(line.format(58) + line.format(59))
    assert (first.ack, second.time) == (Ack.MISSING, step)
    assert ("time" in unknown(first), "time" in capture.hidden) == (not step, not step)


def test_a_second_controller_is_left_out_with_a_warning():
    other = OHCI.replace("0000:02:00.0", "0000:03:00.0")
    assert parse(OHCI + other, warnings := []) == parse(OHCI)
    assert warnings == [
        "file:12: only controller 0000:02:00.0 is read; to read 0000:03:00.0, give its lines alone"
    ]


@pytest.mark.parametrize(("status", "ack"), [(2, 2), (13, 13), (17, None), (18, 4), (20, 0)])
def test_tracepoint_status(status, ack):
    packet = packets(TRACEPOINTS.replace("status=1 timestamp=0x00b1", f"status={status}"))[0]
    assert (None if "ack" in unknown(packet) else packet.ack) == ack


def test_a_packet_of_an_old_generation_was_never_on_the_bus():
    events = parse(TRACEPOINTS.replace("status=1 timestamp=0x00b1", "status=19"))
    assert [event.kind for event in events[2:]] == ["gap", "packet"]


def test_tracepoint_quadlet_data_and_odd_lengths():
    quadlet = TRACEPOINTS.replace(
        "0xffc01510,0xffc1ffff,0xf0010028,0x80000", "0xffc01500,0xffc1ffff,0xf0000210,0xf800c00"
    )
    assert packets(quadlet)[0].data.hex() == "000c800f"
    odd = packets(TRACEPOINTS.replace("0xf0010028,0x80000", "0xf0010028,0xa0000"))[0]
    assert (odd.length, len(odd.data), unknown(odd)) == (10, 8, {"data"})


@pytest.mark.parametrize(("text", "line"), [(TRACEPOINTS, 2), (OHCI, 6)])
def test_packets_that_wait_in_vain_are_not_held_for_ever(text, line):
    stream = io.BytesIO((text.splitlines(True)[line] * 5000).encode())
    events = parse_events(unpacked(stream), "file", pytest.fail)
    assert len([next(events) for _ in range(WINDOW)]) == WINDOW
    assert stream.tell() < len(stream.getvalue()) / 2


def test_nosy_log():
    _, reset, packet = parse(NOSY_LOG)
    assert reset == BusReset(1, SELF_IDS[:1], ("ffc0",))
    assert (packet.tcode, packet.source, packet.destination) == (
        TCode.READ_BLOCK_RESPONSE,
        0xFFC2,
        0xFFC0,
    )
    assert (packet.tlabel, packet.rt, packet.rcode, packet.ack) == (50, 0, 7, Ack.COMPLETE)
    assert (packet.time, unknown(packet)) == (10_000, {"speed"})


def test_nosy_log_from_a_big_endian_host():
    swapped = bytearray(NOSY_LOG)
    for at in 0, 8, 28:
        struct.pack_into(">II", swapped, at, *struct.unpack_from("<II", NOSY_LOG, at))
    assert parse(bytes(swapped)) == parse(NOSY_LOG)


def test_nosy_log_with_streams_fragments_and_a_wrong_crc():
    stream = "18000000 0a000000 a0410400 00000000 00001102 00000000 00000000"
    fragment = "08000000 0b000000 01000000"
    log = NOSY_LOG.replace(b"\xee\x1f", b"\0\0") + bytes.fromhex(stream + fragment)
    events = parse(log, warnings := [])
    assert [event.kind for event in events] == ["capture", "reset", "packet", "gap"]
    assert "the record at byte 88 is left out: it is a fragment" in warnings[0]
    assert warnings[1].endswith("wrong CRC, which are read as they are: 1")


def test_nosy_log_cut_or_damaged():
    assert len(parse(NOSY_LOG[:-3], warnings := [])) == 2
    assert warnings[0].startswith("file: byte 28: the log is cut short")
    with pytest.raises(InputError, match="file: byte 60: no record starts here"):
        parse(NOSY_LOG + b"\xff" * 8)


@pytest.mark.parametrize(
    "data",
    [
        bytes(4096),
        b"login\nready\n",
        b"\4\4\0\0001394" + bytes(12),
        "      x".encode("utf-32-le") * 99,
    ],
)
def test_other_files_are_refused(data):
    with pytest.raises(InputError, match="file: this is not an sbp2sim trace, nor a capture"):
        parse(data)
