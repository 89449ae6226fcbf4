"""The tracepoints of Linux's firewire-core, as tracefs or `trace-cmd report` prints them.

One event gives a packet that the host sends, and a later one gives its ack.
"""

import re
import struct
from collections.abc import Callable

from busmodel import Ack, Event
from busmodel.codes import READS
from sbp2sim.trace.captures.events import PartialPacket
from sbp2sim.trace.captures.host_log import WINDOW, HostLog
from sbp2sim.trace.captures.reader import (
    FIXED_LENGTH,
    QUADLET_DATA,
    TCODES,
    DamagedRecord,
    fields,
    from_header,
    quadlet,
    set_data,
)

_EVENT = re.compile(
    r"\b(async_re(?:quest|sponse)_(?:inbound|outbound_initiate|outbound_complete)"
    r"|bus_reset_handle):\s+(?=transaction=|card_index=|generation=)"
)
#: tracefs prints an array as hex in braces, and trace-cmd as decimal numbers.
_PAIR = re.compile(r"(?<!\S)(\w+)=(\{[^{}]*\}|[0-9]+(?:\s+[0-9]+)*(?!\S)|\S*)")
_WHOLE = re.compile(
    r"(?:(?:transaction|packet|card_index|generation|scode|status|timestamp|dst_id|src_id|tlabel"
    r"|tcode|rcode|offset|node_id)=(?:0x[0-9a-f]+|[0-9]+) +|bm_abdicate=(?:true|false) +"
    r"|(?:header|data|self_ids)=(?:\{[0-9a-fx,]*\} +|(?:[0-9]{1,10} +)+| +))+"
)
#: Where the ack would be, Linux has codes of its own.
_NOT_SENT = {16: "send error", 19: "bus reset"}
_STATUS = {17: None, 18: Ack.BUSY_X, 20: Ack.MISSING}


class Tracepoints(HostLog):
    """A reader of the tracepoints of firewire-core."""

    FORMAT = "Linux tracepoints"
    HIDDEN = ("odd_bytes", "memory", "other_nodes", "retries")
    SIGNATURE = _EVENT

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._unacked: dict[tuple[str, str], PartialPacket] = {}
        self._answered_by_software: set[int] = set()  # the tlabels of requests to the host itself

    @staticmethod
    def is_whole(text: str) -> bool:
        if not (found := _EVENT.search(text)) or not _WHOLE.fullmatch(text + " ", found.end()):
            return False
        values = dict(_PAIR.findall(text, found.end()))
        try:
            if found[1] == "bus_reset_handle":
                _array(values, "self_ids")
            elif not found[1].endswith("complete"):
                _packet(values, fields(), inbound=False)
        except DamagedRecord:
            return False
        return True

    def line(self, line: str) -> bool:
        if not (found := _EVENT.search(line)):
            return False
        event, values = found[1], dict(_PAIR.findall(line, found.end()))
        if not self._reads_controller(values.get("card_index"), event != "bus_reset_handle"):
            return True
        unknown = self._clock(line[: found.start()])
        key = event[:9], values.get("transaction", "")
        if event == "bus_reset_handle":
            self_ids = _array(values, "self_ids")
            self.reset(_decimal(values, "generation"))
            for self_id in self_ids:
                self.self_id(self_id)
        elif event.endswith("complete"):
            self._acked(key, _decimal(values, "status"))
        elif packet := _packet(values, unknown, inbound=event.endswith("inbound")):
            if event.endswith("initiate"):
                self._unacked[key] = packet
            if packet.source != packet.destination or self._is_new(packet, "inbound" in event):
                self.emit(packet)
        return True

    def _is_new(self, packet: PartialPacket, inbound: bool) -> bool:
        """Whether a packet from the host to itself was not logged before, on its way out.

        Only a response that the controller's driver makes up has no outbound event.
        """
        if packet.is_request:
            self._answered_by_software.discard(packet.tlabel)
            return not inbound
        if not inbound:
            self._answered_by_software.add(packet.tlabel)
            return True
        packet.ack, packet.unknown = Ack.COMPLETE, packet.unknown | {"ack"}
        return packet.tlabel not in self._answered_by_software

    def _acked(self, key: tuple[str, str], status: int) -> None:
        if (packet := self._unacked.pop(key, None)) is None:
            return
        if status in _NOT_SENT:
            place = next(at for at, event in enumerate(self._delayed) if event is packet)
            self._delayed[place] = self._unsent(_NOT_SENT[status])
            self._delayed[place].time = packet.time
        elif (ack := _ack(status)) is not None:
            packet.ack, packet.unknown = ack, packet.unknown - {"ack"}
        self._release()

    def put(self, event: Event) -> None:
        self._delayed.append(event)
        self._release()

    def _release(self) -> None:
        delayed, unacked = self._delayed, self._unacked
        while delayed:
            for key, packet in unacked.items():
                if packet is delayed[0]:
                    if len(delayed) < WINDOW:
                        return
                    del unacked[key]
                    break
            self.out.append(delayed.popleft())


def _ack(status: int) -> int | None:
    return status if status < 16 else _STATUS.get(status)


def _packet(values: dict[str, str], unknown: frozenset[str], inbound: bool) -> PartialPacket | None:
    header, data = _array(values, "header"), _array(values, "data")
    if len(header) != 4:
        raise DamagedRecord("its header does not have four quadlets")
    if header[0] >> 4 & 15 not in TCODES:
        return None  # an asynchronous stream
    ack = _ack(_decimal(values, "status")) if inbound else None
    packet = from_header(header, unknown, _decimal(values, "scode"), ack)
    # Data is memory in bus order, which a little-endian host prints as its own words.
    words = header[3:] if packet.tcode in QUADLET_DATA else data
    due = 0 if packet.tcode in READS or packet.tcode in FIXED_LENGTH else packet.length // 4
    if due and not values["data"].startswith("{") and len(data) != due and not packet.rcode:
        raise DamagedRecord("data= is cut short")
    set_data(packet, struct.pack(f"<{len(words)}I", *words))
    return packet


def _decimal(values: dict[str, str], key: str) -> int:
    text = values.get(key, "")
    if text.isascii() and text.isdigit() and len(text) <= 10:
        return int(text)
    raise DamagedRecord(f"{key}= is missing or is no number")


def _array(values: dict[str, str], key: str) -> list[int]:
    text = values.get(key)
    if text is None or text.startswith("{") != text.endswith("}"):
        raise DamagedRecord(f"{key}= is missing or cut short")
    try:
        if not text.startswith("{"):
            return [quadlet(word, 10) for word in text.split()]
        words = text[1:-1].replace("h", "").split(",") if text[1:-1].strip() else []
        return [quadlet(word) for word in words]
    except ValueError:
        raise DamagedRecord(f"{key}= holds something other than quadlets") from None
