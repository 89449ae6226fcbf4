"""The log of Apple's FireBug 2.3. No specification is known: this reads what real logs hold."""

import re
from collections.abc import Callable

from busmodel import Ack, Speed, TCode
from busmodel.codes import READS, RESPONSE_TO
from busmodel.csr import CYCLE, TICKS_PER_CYCLE
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import Gap, PartialPacket
from sbp2sim.trace.captures.reader import (
    FIXED_LENGTH,
    HEX,
    QUADLET_DATA,
    DamagedRecord,
    LineReader,
    fields,
    make_packet,
    quadlet,
    set_data,
)

_TCODES = {
    "qread": TCode.READ_QUADLET_REQUEST,
    "qrresp": TCode.READ_QUADLET_RESPONSE,
    "qwrite": TCode.WRITE_QUADLET_REQUEST,
    "bwrite": TCode.WRITE_BLOCK_REQUEST,
    "wrresp": TCode.WRITE_RESPONSE,
    "bread": TCode.READ_BLOCK_REQUEST,
    "brresp": TCode.READ_BLOCK_RESPONSE,
    "lockrq": TCode.LOCK_REQUEST,
    "lockresp": TCode.LOCK_RESPONSE,
}
_SPEEDS = {speed.name.lower(): speed for speed in Speed}

_TIMED = re.compile(r"[\s>|]*([0-9]{3}):([0-9]{4}):([0-9]{4})\s+(\S+)\s*")
_NODES = re.compile(
    rf"fr(?:om)?\s+{HEX}\s+to\s+{HEX}(?:\.([0-9a-f]{{4}}\.[0-9a-f]{{4}}\.[0-9a-f]{{4}}))?,"
)
_PACKET_WITHOUT_START = re.compile(rf"\b(?:{'|'.join(_TCODES)})\s+{_NODES.pattern}")
_VALUE = re.compile(rf"\b(tlab|value|size|sz|rcode)(?:el)?\s+{HEX}\b")
_END = re.compile(r"\[(?:no\s+ack|ack\s+([0-9]{1,2}|[a-f]))\]\s+(s[0-9]{3,4})")
_ROW = re.compile(r"[\s>|]*([0-9a-f]{4})\s+((?:[0-9a-f]{2}){1,4}\b.*)")
_RCODE = re.compile(r"previous\s+packet\s+had\s+rcode\s+([0-9]{1,2})")
_HIDDEN = re.compile(r"\[([0-9]{1,12})\s+packets?\s+not\s+shown\]")
_WHOLE = re.compile(
    r"\s*[0-9:]{13}\s+\w+\s+fr(?:om)?\s+\w{4}\s+to\s+\w{4}(?:\.\w{4}){0,3}"
    r"(?:,\s+(?:(?:tlab|tlabel|size|sz|rcode)\s+[0-9]+|value\s+\w{8})(?:\s+\[act(?:ua)?l\s+[0-9]+\])?)+"
    r"\s+\[(?:no\s+ack|ack\s+\w+)\]\s+s(?:[1248]|16|32)00\s*"
)
_SELF_ID = re.compile(HEX)


class FireBug(LineReader):
    """A reader of FireBug logs."""

    FORMAT = "FireBug log"
    HIDDEN = ("lock",)
    SIGNATURE = re.compile(
        r"^[\s>|]*(?:apple\s+firebug\s+[0-9]|[0-9]{3}:[0-9]{4}:[0-9]{4}\s+"
        rf"(?:bus\s+reset|isoch|{'|'.join(_TCODES)})\b)"
    )

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._packet: PartialPacket | None = None  # its data and rcode are on the lines below
        self._packet_line = 0
        self._data = bytearray()

    @staticmethod
    def is_whole(text: str) -> bool:
        return bool(_WHOLE.fullmatch(text))

    def starts_record(self, text: str) -> bool:
        return bool(_TIMED.match(text) or _ROW.match(text) or _HIDDEN.search(text))

    def line(self, line: str) -> bool:
        if timed := _TIMED.match(line):
            self._finish()
            seconds, cycle, ticks = map(int, timed.groups()[:3])
            now = seconds * SECOND + cycle * CYCLE + ticks * CYCLE // TICKS_PER_CYCLE
            self.tick(now, 128 * SECOND)
            word, rest = timed[4], line[timed.end() :]
            if word in _TCODES:
                self._packet, self._packet_line = _packet(_TCODES[word], rest), self.number
            elif word == "bus" and rest.startswith("reset"):
                self.reset()
            elif word == "self-id" and (found := _SELF_ID.match(rest)):
                self.self_id(quadlet(found[1]))
            elif word not in ("cyclestart", "phy", "isoch"):
                raise DamagedRecord("it is no kind of packet that is known in FireBug's logs")
        elif row := _ROW.match(line):
            self._row(int(row[1], 16), row[2])
        elif found := _RCODE.search(line):
            if self._packet and self._packet.tcode not in RESPONSE_TO:
                self._packet.rcode = int(found[1]) & 15
        elif found := _HIDDEN.search(line):
            self._finish()
            self.emit(Gap(int(found[1]), "FireBug did not show them"))
        elif _PACKET_WITHOUT_START.search(line):
            self._finish()
            raise DamagedRecord("its time stamp is missing or garbled")
        else:
            return False
        return True

    def _row(self, offset: int, text: str) -> None:
        if self._packet is None or offset != len(self._data):
            return
        # The column of characters can look like hex, so take only the words that are due.
        due = min(4, max(0, self._packet.length - offset + 3) // 4)
        for word in text.split()[:due]:
            try:
                self._data += bytes.fromhex(word[:8])
            except ValueError:
                return
            if len(word) != 8:
                return

    def _finish(self) -> None:
        if packet := self._packet:
            if packet.tcode not in QUADLET_DATA and packet.tcode not in READS:
                set_data(packet, bytes(self._data))
                if len(packet.data) < packet.length and not packet.rcode:
                    self.warn_limited(
                        f"{self.name}:{self._packet_line}: only {len(packet.data)} of this"
                        f" packet's {packet.length} bytes of data can be read"
                    )
            self.emit(packet)
        self._packet = None
        self._data.clear()

    def end(self) -> None:
        self._finish()
        super().end()


def _packet(tcode: TCode, text: str) -> PartialPacket:
    nodes, end = _NODES.match(text), _END.search(text)
    if not (nodes and end) or end[2] not in _SPEEDS or bool(nodes[3]) != (tcode in RESPONSE_TO):
        raise DamagedRecord("its nodes, address, ack or speed are missing")
    values = dict(_VALUE.findall(text))
    try:
        tlabel, rcode = int(values["tlab"]), int(values.get("rcode", 0)) & 15
        length = 0 if tcode in FIXED_LENGTH else int(values.get("sz") or values["size"])
        data = quadlet(values["value"]).to_bytes(4) if tcode in QUADLET_DATA else b""
    except (KeyError, ValueError):
        raise DamagedRecord("its label, size or value is missing or is no number") from None
    lock = tcode in (TCode.LOCK_REQUEST, TCode.LOCK_RESPONSE)
    packet = make_packet(
        tcode,
        int(nodes[2], 16),
        int(nodes[1], 16),
        tlabel,
        fields("rt", "pri", "extended_tcode") if lock else fields("rt", "pri"),
        offset=int((nodes[3] or "0").replace(".", ""), 16),
        length=length,
        speed=_SPEEDS[end[2]],
        ack=int(end[1], 10 if end[1].isdigit() else 16) if end[1] else Ack.MISSING,
    )
    packet.data = data
    if tcode not in RESPONSE_TO:
        packet.rcode = rcode
    return packet
