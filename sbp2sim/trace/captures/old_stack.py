"""The packet log of Linux's old ieee1394 stack (CONFIG_IEEE1394_VERBOSEDEBUG, until 2.6.36).

It prints up to four quadlets of each packet. The header is in the host's byte order, but quadlet
data is bus-order memory printed as a host word, so it is reversed on a little-endian host.
"""

import re
from collections.abc import Callable

from busmodel import CONFIG_ROM, Event, Speed, TCode
from sbp2sim.trace.captures.events import PartialPacket
from sbp2sim.trace.captures.host_log import WINDOW, HostLog
from sbp2sim.trace.captures.reader import (
    QUADLET_DATA,
    TCODES,
    DamagedRecord,
    fields,
    from_header,
    set_data,
)
from sbp2sim.trace.decoding.pairing import Pairing

_PACKET = re.compile(
    r"\bieee1394:\s+(?:received\s+packet|send\s+packet\s+(?:at\s+s)?(local|[0-9]{3,4})):"
)
_QUADLETS = re.compile(r"(?:\s+[0-9a-f]{8}\b){0,4}")
_SELF_ID = re.compile(r"\bselfid\s+(?:interrupt\s+received|packet\s+0x([0-9a-f]{1,8})\s+received)")
_SPEEDS = {speed.name[1:]: speed for speed in Speed}
_THREE_QUADLETS = (TCode.READ_QUADLET_REQUEST, TCode.WRITE_RESPONSE)


class OldStackLog(HostLog):
    """A reader of the old stack's packet log.

    The host's byte order is taken from a read of the start of a ROM, and is otherwise assumed to
    be little-endian.
    """

    FORMAT = "ieee1394 packet log"
    HIDDEN = ("ack", "payload", "memory", "other_nodes", "retries")
    SIGNATURE = re.compile(f"{_PACKET.pattern}|{_SELF_ID.pattern}")

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._big_endian: bool | None = None
        self._addresses = Pairing[int]()

    @staticmethod
    def is_whole(text: str) -> bool:
        found = _PACKET.search(text)
        return bool(found and _QUADLETS.fullmatch(text.rstrip(), found.end()))

    def line(self, line: str) -> bool:
        if found := _SELF_ID.search(line):
            self._clock(line[: found.start()])
            self.self_id(int(found[1], 16)) if found[1] else self.reset()
        elif found := _PACKET.search(line):
            unknown = self._clock(line[: found.start()])
            words = _QUADLETS.match(line, found.end())
            self._packet(
                [int(word, 16) for word in words[0].split()] if words else [], found[1], unknown
            )
        return bool(found)

    def _packet(self, header: list[int], speed: str | None, unknown: frozenset[str]) -> None:
        if len(header) == 2 and header[0] ^ header[1] == 0xFFFF_FFFF:
            return  # a PHY packet
        if header and header[0] >> 4 & 15 not in TCODES:
            return  # an isochronous packet
        if len(header) < 3 or (len(header) == 3 and header[0] >> 4 & 15 not in _THREE_QUADLETS):
            raise DamagedRecord("its header is cut short")
        if speed not in _SPEEDS:
            unknown |= fields("speed")
        header = [*header, 0][:4]
        packet = from_header(header, unknown, _SPEEDS.get(speed or "", Speed.S400), None)
        if speed is None and packet.source == packet.destination:
            return  # logged already, as "send packet local"
        set_data(packet, header[3].to_bytes(4) if packet.tcode in QUADLET_DATA else b"")
        if packet.is_request:
            self._addresses.add(packet, packet.offset)
        elif self._big_endian is None and packet.tcode in QUADLET_DATA:
            self._learn_byte_order(self._addresses.find(packet), packet.data)
        self.emit(packet)

    def _learn_byte_order(self, address: int | None, data: bytes) -> None:
        if data in (b"1394", b"4931"):
            self._big_endian = data == b"1394"
        elif address == CONFIG_ROM and (data[0] == 4) != (data[3] == 4):  # info_length is 4
            self._big_endian = data[0] == 4

    def put(self, event: Event) -> None:
        self._delayed.append(event)
        self._release(WINDOW if self._big_endian is None else 0)

    def end(self) -> None:
        self._end_reset()
        self._release(0)

    def _release(self, keep: int) -> None:
        while len(self._delayed) > keep:
            event = self._delayed.popleft()
            if isinstance(event, PartialPacket) and not self._big_endian:
                event.data = event.data[::-1]
            self.out.append(event)
