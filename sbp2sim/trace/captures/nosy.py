"""The binary log of nosy-dump: records of a length, a time stamp and the snooped quadlets.

The quadlets are little-endian, data included, and the last holds the ack.
"""

import io
import struct
from array import array
from collections.abc import Callable, Iterator

from busmodel import Event, Packet, Speed, TCode, crc32
from busmodel.codes import READS
from busmodel.packet import wire_size
from busmodel.timeline import SECOND
from sbp2sim.errors import InputError
from sbp2sim.trace.captures.events import Capture, PartialPacket
from sbp2sim.trace.captures.reader import (
    QUADLET_DATA,
    CaptureReader,
    DamagedRecord,
    fields,
    from_header,
    set_data,
)
from sbp2sim.trace.streams import is_cut

#: The driver counts a record's bytes in 13 bits, and then adds the time stamp.
MAX_RECORD = 8192 + 4
_STAMPS = 1_000_000
_PHY_SIZE = 12
_NOT_ASYNCHRONOUS = (0x8, 0xA)  # cycle starts and streams
_HEADER = struct.Struct(">4I")


def _swapped(quadlets: bytes) -> bytes:
    words = array("I", quadlets)
    words.byteswap()
    return words.tobytes()


def _starts_record(size: int, stamp: int) -> bool:
    return 4 <= size <= MAX_RECORD and size % 4 == 0 and stamp < _STAMPS


def byte_order(head: bytes) -> str | None:
    """The host's byte order, "<" or ">", if these bytes start a log. It has no magic number."""
    for order in "<>":
        at, records, plausible = 0, 0, 0
        while at + 8 <= len(head) and records < 8:
            size, stamp = struct.unpack_from(order + "II", head, at)
            if not _starts_record(size, stamp):
                break
            body = head[at + 8 : at + 4 + size]
            plausible += _plausible(_swapped(body[: len(body) & ~3]), size - 4)
            at, records = at + 4 + size, records + 1
        # Damage after two good records is for the reader to report.
        if plausible > 1 or (plausible and (records == 8 or at + 8 > len(head))):
            return order
    return None


def _plausible(body: bytes, size: int) -> bool:
    if not size or (size == _PHY_SIZE and _is_phy(body)):
        return True
    if len(body) < 16 or not any(body[:3]):  # wide text looks like a write to node 0000
        return False
    if body[3] >> 4 in _NOT_ASYNCHRONOUS:
        return size in (24, 16 + (int.from_bytes(body[:2]) + 3 & ~3))
    try:
        return _size(from_header(_HEADER.unpack_from(body), fields(), 0, 0)) == size
    except DamagedRecord:
        return False


def _is_phy(body: bytes) -> bool:
    return int.from_bytes(body[:4]) ^ int.from_bytes(body[4:8]) == 0xFFFF_FFFF


def _size(packet: Packet) -> int:
    return wire_size(packet.tcode, packet.length) + 4


class _NosyLog(CaptureReader):
    """A reader of the records of a binary nosy-dump log."""

    FORMAT = "nosy-dump log"
    HIDDEN = ("speed", "long_pauses")
    bad_crcs = 0

    def record(self, body: bytes) -> None:
        if not body:
            self.reset()
        elif len(body) == _PHY_SIZE and _is_phy(body):
            self.self_id(int.from_bytes(body[:4]))
        elif len(body) >= _PHY_SIZE and body[3] >> 4 in _NOT_ASYNCHRONOUS:
            return
        elif len(body) < 20:
            raise DamagedRecord(f"it is a fragment of {len(body)} bytes")
        else:
            self.emit(self._packet(body))

    def _packet(self, body: bytes) -> PartialPacket:
        packet = from_header(_HEADER.unpack_from(body), fields("speed"), Speed.S400, body[-1] & 15)
        size = _size(packet)
        header = 12 if size == 20 else 16
        if len(body) < header + 8:
            raise DamagedRecord("its header is cut short")
        good = crc32(body[:header]).to_bytes(4) == body[header : header + 4]
        if packet.tcode in QUADLET_DATA:
            packet.data = body[12:16]
        elif packet.length and packet.tcode not in READS and packet.tcode != TCode.WRITE_RESPONSE:
            data = body[20:-8]
            set_data(packet, data)
            good = good and crc32(data).to_bytes(4) == body[-8:-4]
        self.bad_crcs += not good
        return packet


def read_log(
    stream: io.BufferedReader, order: str, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    log, lead = _NosyLog(name, warn), struct.Struct(order + "II")
    yield Capture(log.FORMAT, log.HIDDEN)
    at, cut = 0, False
    try:
        while start := stream.read(lead.size):
            if cut := len(start) < lead.size:
                break
            size, stamp = lead.unpack(start)
            if not _starts_record(size, stamp):
                raise InputError(f"no record starts here (length {size}, time stamp {stamp})")
            body = stream.read(size - 4)
            if cut := len(body) < size - 4:
                break
            log.tick(stamp * 1000, SECOND)
            try:
                log.record(_swapped(body))
            except DamagedRecord as error:
                log.damaged(f"the record at byte {at}", error)
            at += 4 + size
            yield from log.out
            log.out.clear()
    except InputError as error:
        raise InputError(f"{name}: byte {at}: {error}") from None
    log.end()
    yield from log.out
    if log.bad_crcs:
        warn(f"{name}: packets with a wrong CRC, which are read as they are: {log.bad_crcs}")
    if cut or is_cut(stream):
        warn(f"{name}: byte {at}: the log is cut short here; read up to its last whole record")


def record(time: int, quadlets: bytes = b"") -> bytes:
    """A record as a little-endian host writes it. With no quadlets it is a bus reset."""
    return struct.pack("<II", 4 + len(quadlets), time // 1000 % _STAMPS) + _swapped(quadlets)


def packet_record(packet: Packet) -> bytes:
    return record(packet.time, packet.pack(crc=True) + packet.ack.to_bytes(4))


def self_id_record(time: int, self_id: int) -> bytes:
    return record(time, struct.pack(">3I", self_id, self_id ^ 0xFFFF_FFFF, 0))
