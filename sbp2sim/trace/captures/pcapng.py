"""Events in a pcapng file, for Wireshark.

Each event is one frame of the link type 252, "exported PDU", which names the dissector `sbp2`.
Times are nanoseconds of bus time. After Wireshark's tags, a frame has these big-endian parts:

- The version (1 byte), the `FrameKind` (1), zeros (2), and the length of the body (4).
- The body. An event is its JSON object, as in a trace. A packet is its number (4 bytes), speed, ack
  and a mask of unknown fields (2 bytes), and then its header and data without CRCs.
- Annotations: lines of UTF-8 text with values between tabs. Only the dissector reads them.
"""

import dataclasses
import io
import json
import struct
from collections.abc import Callable, Iterator
from enum import IntEnum

from busmodel import Ack, Event, Packet, Speed
from busmodel.codes import READS
from busmodel.timeline import SECOND
from configrom.wire import Wire, bits, wire
from sbp2sim.errors import InputError
from sbp2sim.trace.captures.events import PACKET_FIELDS, Gap, PartialPacket, unknown
from sbp2sim.trace.captures.reader import FIXED_LENGTH, DamagedRecord, from_header, set_data
from sbp2sim.trace.format.jsonl import from_record, to_record
from sbp2sim.trace.streams import is_cut

DISSECTOR = "sbp2"
VERSION = 1
#: Wireshark takes frames of up to 256 KiB, so a longer event is spread over several.
MAX_BODY = 128 << 10
MAX_BLOCK = 16 << 20
MAX_EVENT = 64 << 20

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_PCAP_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d")
_EXPORTED_PDU = 252
_COMMENT, _NAME, _TIME_RESOLUTION = 1, 2, 9
_MAX_INTERFACES = 1024
#: The tag that names the dissector, and the tag that ends the tags.
_TAGS = struct.pack(">HH4sI", 12, 4, DISSECTOR.encode(), 0)
_ALL_FIELDS = [field.name for field in dataclasses.fields(Packet)]


class FrameKind(IntEnum):
    """What the body of a frame holds."""

    PACKET = 0
    EVENT = 1  # as JSON, as in a trace
    EVENT_PART = 2  # the start of an event that goes on in the next frame
    REMARK = 3  # nothing: the frame only carries annotations


@wire(size=8)
class FrameHeader(Wire):
    """The start of every frame."""

    version: int = bits(8, "The version of this format", default=VERSION)
    kind: int = bits(8, "What the body holds", codes=FrameKind)
    body_length: int = bits(32, "Bytes in the body", at=32)


@wire(size=8)
class PacketInfo(Wire):
    """What a packet's body has before the packet itself."""

    number: int = bits(32, "The packet's number, as show -v gives it")
    speed: int = bits(8, "The speed at which it was sent", codes=Speed)
    ack: int = bits(8, "The receiver's acknowledge", codes=Ack)
    captured: bool = bits(1, "It comes from a capture of a real bus")
    unknown: int = bits(15, "A mask of the fields that the capture does not have", hex=True)


def packet_body(packet: Packet, number: int) -> bytes:
    """A packet as in a frame: its `PacketInfo`, header and data, without CRCs or padding."""
    mask = sum(1 << bit for bit, name in enumerate(PACKET_FIELDS) if name in unknown(packet))
    captured = isinstance(packet, PartialPacket)
    info = PacketInfo(number & 0xFFFF_FFFF, packet.speed, packet.ack, captured, mask)
    return b"".join([part.pack() for part in (info, *packet.header())]) + packet.data


def event_body(event: Event) -> bytes:
    """Any other event as in a frame."""
    return json.dumps(to_record(event), separators=(",", ":")).encode()


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _options(options: dict[int, bytes]) -> bytes:
    parts = (struct.pack("<HH", code, len(data)) + _padded(data) for code, data in options.items())
    return b"".join(parts) + bytes(4)


class PcapngWriter:
    """A writer of frames. The file has no date or name in it, so equal input gives equal files."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        comment = b"IEEE 1394 and SBP-2. 'sbp2sim wireshark install' adds the dissector."
        self._block(
            _SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1) + _options({_COMMENT: comment})
        )
        options = _options({_NAME: b"IEEE 1394", _TIME_RESOLUTION: b"\x09"})
        self._block(_INTERFACE, struct.pack("<HHI", _EXPORTED_PDU, 0, 0) + options)

    def _block(self, kind: int, content: bytes) -> None:
        size = struct.pack("<I", len(content) + 12)
        self._write(struct.pack("<I", kind) + size + content + size)

    def frame(self, time: int, kind: FrameKind, body: bytes, annotations: bytes) -> None:
        if time >> 64:
            raise InputError("an event's time is too large for pcapng")
        for at in range(0, len(body) or 1, MAX_BODY):
            part, last = body[at : at + MAX_BODY], at + MAX_BODY >= len(body)
            header = FrameHeader(VERSION, kind if last else FrameKind.EVENT_PART, len(part))
            data = _TAGS + header.pack() + part + (annotations if last else b"")
            lead = struct.pack("<5I", 0, time >> 32, time & 0xFFFF_FFFF, len(data), len(data))
            self._block(_PACKET, lead + _padded(data))


def is_pcap(head: bytes) -> bool:
    """Whether these bytes start a pcapng file, or one of the older pcap format."""
    return (head[:4] == _SECTION.to_bytes(4) and head[8:12] in _BYTE_ORDERS) or head[
        :4
    ] in _PCAP_MAGICS


def holds_our_frames(head: bytes) -> bool:
    """Whether these bytes start a pcapng file that `PcapngWriter` wrote."""
    return is_pcap(head) and b"'sbp2sim wireshark install'" in head


class _PcapngReader:
    """A reader of the frames of a file, which Wireshark may have filtered, merged or rewritten."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._order = stream, "<"
        self._ticks: list[int] = []  # per second, for each interface; 0 if it is not ours
        self._parts = bytearray()
        self._number = 0
        self.at = self.foreign = self.missing = 0
        self.cut = False

    def events(self) -> Iterator[Event]:
        while start := self._stream.read(12):
            if len(start) < 12:
                self.cut = True
                return
            if start[:4] == _SECTION.to_bytes(4):
                self._order, self._ticks = _BYTE_ORDERS.get(start[8:], self._order), []
            kind, size = struct.unpack_from(self._order + "II", start)
            if not 12 <= size <= MAX_BLOCK or size % 4:
                raise InputError(f"no block starts here (length {size})")
            block = start + self._stream.read(size - 12)
            if len(block) < size:
                self.cut = True
                return
            if kind == _INTERFACE and size >= 20 and len(self._ticks) < _MAX_INTERFACES:
                self._ticks.append(self._ticks_per_second(block))
            elif kind == _PACKET and size >= 32:
                yield from self._frame(block)
            elif kind in (2, 3):  # the other two kinds of packet block
                self.foreign += 1
            self.at += size

    def _ticks_per_second(self, block: bytes) -> int:
        if struct.unpack_from(self._order + "H", block, 8) != (_EXPORTED_PDU,):
            return 0
        at = 16
        while at + 8 <= len(block):
            code, size = struct.unpack_from(self._order + "HH", block, at)
            if code == _TIME_RESOLUTION:
                return int((2 if block[at + 4] >> 7 else 10) ** (block[at + 4] & 0x7F))
            at += 4 + (size + 3 & ~3)
        return 1_000_000

    def _frame(self, block: bytes) -> Iterator[Event]:
        interface, high, low, size = struct.unpack_from(self._order + "4I", block, 8)
        ticks = self._ticks[interface] if interface < len(self._ticks) else 0
        data = block[28:-4][:size]
        if not ticks or not data.startswith(_TAGS) or len(data) < len(_TAGS) + FrameHeader.SIZE:
            self.foreign += 1
            return
        header = FrameHeader.unpack(data[len(_TAGS) :])
        body = data[len(_TAGS) + FrameHeader.SIZE :][: header.body_length]
        time = min((high << 32 | low) * SECOND // ticks, 1 << 79)
        if header.version != VERSION:
            raise InputError(
                f"the frame has format version {header.version}; a newer release may read it"
            )
        if len(body) < header.body_length:
            raise InputError("the frame is cut short")
        if header.kind == FrameKind.PACKET:
            yield from self._packet(body, time)
        elif header.kind in (FrameKind.EVENT, FrameKind.EVENT_PART):
            self._parts += body
            if len(self._parts) > MAX_EVENT:
                raise InputError(f"the event is longer than {MAX_EVENT >> 20} MiB")
            if header.kind == FrameKind.EVENT:
                text, self._parts = self._parts, bytearray()
                yield _event(text, time)

    def _packet(self, body: bytes, time: int) -> Iterator[Event]:
        raw = body[PacketInfo.SIZE :]
        if len(raw) < 12:
            raise InputError("the packet is cut short")
        info = PacketInfo.unpack(body)
        hidden = frozenset(
            name for bit, name in enumerate(PACKET_FIELDS) if info.unknown >> bit & 1
        )
        # Unknown codes get the same placeholders as in any other capture.
        speed, ack = (
            Speed.S400 if "speed" in hidden else info.speed,
            None if "ack" in hidden else info.ack,
        )
        try:
            packet = from_header(
                struct.unpack(">4I", raw[:16].ljust(16, b"\0")), hidden, speed, ack
            )
        except DamagedRecord as error:
            raise InputError(f"the packet cannot be read: {error}") from None
        data = raw[12 if packet.tcode in FIXED_LENGTH else 16 :]
        set_data(packet, b"" if packet.tcode in READS else data)
        packet.time, packet.rcode = time, 0 if "rcode" in hidden else packet.rcode
        if (missing := info.number - self._number - 1) > 0:
            self.missing += missing
            yield Gap(missing, "they were not saved in the pcapng file", time=time)
        self._number = info.number
        if info.captured or packet.unknown:
            yield packet
        else:
            yield Packet(**{name: getattr(packet, name) for name in _ALL_FIELDS})


def _event(text: bytearray, time: int) -> Event:
    if sum(map(text.count, b",[{")) > 1_000_000:
        raise InputError("the event has more than 1000000 values")
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("the frame's event is not JSON") from None
    event = from_record(record)
    event.time = time  # Wireshark can shift the times of all frames
    return event


def read_pcapng(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    """The events of a file that `sbp2sim convert` wrote."""
    if stream.peek(4)[:4] in _PCAP_MAGICS:
        raise InputError(f"{name}: this is the older pcap format; save the file as pcapng")
    reader, empty = _PcapngReader(stream), True
    try:
        for event in reader.events():
            empty = False
            yield event
    except InputError as error:
        raise InputError(f"{name}: byte {reader.at}: {error}") from None
    if empty and reader.foreign:
        raise InputError(f"{name}: this pcapng file has no frames from sbp2sim, only other traffic")
    if reader.foreign:
        warn(f"{name}: frames that are not from sbp2sim, which are left out: {reader.foreign}")
    if reader.missing:
        warn(f"{name}: packets that were not saved in this file: {reader.missing}")
    if reader.cut or is_cut(stream):
        warn(
            f"{name}: byte {reader.at}: the file is cut short here; read up to its last whole frame"
        )
