"""Asynchronous packets. They travel as objects; bytes and CRCs are made only on demand."""

import zlib
from dataclasses import dataclass
from typing import ClassVar, Self

from busmodel.codes import BASE_RATE, RESPONSE_TO, Ack, Lock, RCode, Retry, Speed, TCode
from busmodel.events import Event
from configrom.wire import Wire, WireError, bits, quadlet, wire

_QUADLET_DATA = frozenset({TCode.WRITE_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE})
_SHORT_HEADER = frozenset({TCode.WRITE_RESPONSE, TCode.READ_QUADLET_REQUEST})
_DATA_BLOCK = frozenset(TCode) - _QUADLET_DATA - _SHORT_HEADER - {TCode.READ_BLOCK_REQUEST}
_TCODES = {int(tcode): tcode for tcode in TCode}
_MIRROR = bytes(int(f"{value:08b}"[::-1], 2) for value in range(256))


def crc32(data: bytes) -> int:
    """The CRC of a header or data block: zlib's polynomial, but most significant bit first."""
    mirrored = zlib.crc32(data.translate(_MIRROR))
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRROR))


@wire(size=12)
class RequestHeader(Wire):
    """The first three quadlets of a request."""

    destination_id: int = bits(16, "The node that is to receive it", hex=True)
    tlabel: int = bits(6, "Ties the response to this request")
    rt: int = bits(2, "Retry code", codes=Retry)
    tcode: int = bits(4, "Kind of packet", codes=TCode)
    pri: int = bits(4, "Priority; unused on a cable")
    source_id: int = bits(16, "The node that sent it", hex=True)
    destination_offset: int = bits(48, "Address within the destination", hex=True)


@wire(size=12)
class ResponseHeader(Wire):
    """The first three quadlets of a response."""

    destination_id: int = bits(16, "The node that asked", hex=True)
    tlabel: int = bits(6, "The label of the request")
    rt: int = bits(2, "Retry code", codes=Retry)
    tcode: int = bits(4, "Kind of packet", codes=TCode)
    pri: int = bits(4, "Priority; unused on a cable")
    source_id: int = bits(16, "The node that answers", hex=True)
    rcode: int = bits(4, "How the request went", at=quadlet(1, 15), codes=RCode)


@wire(size=4)
class BlockHeader(Wire):
    """The fourth quadlet of a block or lock packet."""

    data_length: int = bits(16, "Bytes of data")
    extended_tcode: int = bits(16, "The lock function, or zero", codes=Lock)


def wire_size(tcode: TCode, length: int) -> int:
    """Bytes on the cable, CRCs and padding included, for `length` bytes of data."""
    if tcode in _DATA_BLOCK and length:
        return 24 + (length + 3 & ~3)
    return 16 if tcode in _SHORT_HEADER else 20


def wire_time(tcode: TCode, length: int, speed: int) -> int:
    """Nanoseconds that it takes to send a packet with `length` bytes of data."""
    return wire_size(tcode, length) * 8_000_000 // (BASE_RATE << speed)


@dataclass(slots=True)
class Packet(Event):
    """A request or response. The bus fills in `ack` and `time` (its end) as it delivers it.

    `length` is the bytes asked for in a read request, and otherwise the length of `data`.
    """

    kind: ClassVar[str] = "packet"
    tcode: TCode
    destination: int
    source: int
    tlabel: int
    offset: int = 0
    length: int = 0
    data: bytes = b""
    speed: int = Speed.S100
    rcode: int = RCode.COMPLETE
    extended_tcode: int = 0
    rt: int = Retry.RETRY_X
    pri: int = 0
    ack: int = Ack.MISSING

    @property
    def is_request(self) -> bool:
        return self.tcode in RESPONSE_TO

    def response(self, data: bytes = b"", rcode: int = RCode.COMPLETE) -> "Packet":
        """The response to this request."""
        tcode = RESPONSE_TO[self.tcode]
        if rcode and tcode in _QUADLET_DATA:
            data = bytes(4)
        to, by, extended = self.source, self.destination, self.extended_tcode
        return Packet(tcode, to, by, self.tlabel, 0, len(data), data, self.speed, rcode, extended)

    def header(self) -> list[Wire]:
        """The header as declared formats. Quadlet data is not among them."""
        return [kind(*values) for kind, values in self._header_values()]

    def _header_values(self) -> list[tuple[type[Wire], tuple[int, ...]]]:
        tcode = self.tcode
        kind, last = (
            (RequestHeader, self.offset) if tcode in RESPONSE_TO else (ResponseHeader, self.rcode)
        )
        start = kind, (self.destination, self.tlabel, self.rt, tcode, self.pri, self.source, last)
        if tcode in _QUADLET_DATA or tcode in _SHORT_HEADER:
            return [start]
        return [start, (BlockHeader, (self.length, self.extended_tcode))]

    def pack(self, *, crc: bool = False) -> bytes:
        """The packet as on the wire, with or without its CRCs."""
        parts = [b"".join([kind.pack_values(values) for kind, values in self._header_values()])]
        if self.tcode in _QUADLET_DATA:
            parts[0] += self.data
        elif self.data:
            parts.append(self.data + bytes(-len(self.data) % 4))
        return b"".join([part + crc32(part).to_bytes(4) for part in parts] if crc else parts)

    @classmethod
    def unpack(cls, raw: bytes, speed: int = Speed.S100) -> Self:
        """Parse a packet without CRCs; the padding may be left out. Raises WireError."""
        head = RequestHeader.unpack(raw)
        if (tcode := _TCODES.get(head.tcode)) is None:
            raise WireError(f"tcode {head.tcode:X}h is not an asynchronous request or response")
        packet = cls(tcode, head.destination_id, head.source_id, head.tlabel, speed=speed)
        packet.rt, packet.pri = head.rt, head.pri
        if packet.is_request:
            packet.offset = head.destination_offset
        else:
            packet.rcode = ResponseHeader.unpack(raw).rcode
        size = 12 if tcode in _SHORT_HEADER else 16
        if tcode in _QUADLET_DATA:
            packet.length, packet.data = 4, bytes(raw[12:16])
        elif tcode is TCode.READ_QUADLET_REQUEST:
            packet.length = 4
        elif size <= len(raw) and tcode not in _SHORT_HEADER:
            block = BlockHeader.unpack(raw[12:16])
            packet.length, packet.extended_tcode = block.data_length, block.extended_tcode
            if tcode in _DATA_BLOCK:
                size += packet.length
                packet.data = bytes(raw[16:size])
        if not size <= len(raw) <= size + 3 & ~3:
            raise WireError(f"this {tcode.name} should have {size} bytes, not {len(raw)}")
        return packet
