"""What a Linux host logs of its own traffic: the firewire-ohci debug log, and tracepoints.

Neither is in the order of the wire. The debug log tells of a request once its ack is handled,
which can be after the response. Tracepoints tell of a packet first and of its ack later.
"""

import re
import struct
from collections import deque
from collections.abc import Callable

from busmodel import Ack, BusReset, Event, Packet, TCode
from busmodel.codes import RESPONSE_TO
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import Gap, PartialPacket
from sbp2sim.trace.captures.reader import (
    FIXED_LENGTH,
    HEX,
    QUADLET_DATA,
    TCODES,
    DamagedRecord,
    LineReader,
    fields,
    from_header,
    make_packet,
    quadlet,
    set_data,
)
from sbp2sim.trace.decoding.pairing import Pairing, label_of

#: Events that are held back at most, while a packet waits for its request or its ack.
WINDOW = 64
#: The longest split timeout that Linux allows.
_SPLIT_TIMEOUT = 3 * SECOND
_UPTIME = re.compile(r"(?<![\w.:])([0-9]{1,12})\.([0-9]{3,9})[\]:]")
_CLOCK = re.compile(r"(?<![0-9:])([0-9]{2}):([0-9]{2}):([0-9]{2})(?:[.,]([0-9]{1,9}))?(?![0-9.])")


class _HostLog(LineReader):
    """The base of the readers of a host's own log, whose events may need to be reordered."""

    _card: str | None = None
    _other_card = False

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._delayed: deque[Event] = deque()

    def end(self) -> None:
        super().end()
        self.out += self._delayed

    def _clock(self, prefix: str) -> frozenset[str]:
        """Take the time from a line's prefix. The result names it as unknown if it has none."""
        if found := _UPTIME.search(prefix):
            self.tick(int(found[1]) * SECOND + int(found[2].ljust(9, "0")))
        elif found := _CLOCK.search(prefix):
            seconds = (int(found[1]) * 60 + int(found[2])) * 60 + int(found[3])
            self.tick(seconds * SECOND + int((found[4] or "").ljust(9, "0")), 86400 * SECOND)
        else:
            return fields("time")
        return fields()

    def _reads_controller(self, card: str | None, is_packet: bool) -> bool:
        """Each controller has a bus of its own. The first with a packet is the one to read."""
        if card is None or self._card in (None, card):
            if is_packet and card:
                self._card = card
            return True
        if not self._other_card:
            self._other_card = True
            self.warn(
                f"{self.name}:{self.number}: only controller {self._card} is read;"
                f" to read {card}, give its lines alone"
            )
        return False

    def _unsent(self, why: str) -> Gap:
        return Gap(0, f"the host gave up a packet without sending it ({why})", time=self.now)


_KINDS = {
    "qw req": TCode.WRITE_QUADLET_REQUEST,
    "bw req": TCode.WRITE_BLOCK_REQUEST,
    "w resp": TCode.WRITE_RESPONSE,
    "qr req": TCode.READ_QUADLET_REQUEST,
    "br req": TCode.READ_BLOCK_REQUEST,
    "qr resp": TCode.READ_QUADLET_RESPONSE,
    "br resp": TCode.READ_BLOCK_RESPONSE,
    "lk req": TCode.LOCK_REQUEST,
    "lk resp": TCode.LOCK_RESPONSE,
}
_ACKS = {f"ack_{ack.name.lower()}": ack for ack in Ack} | {"evt_missing_ack": Ack.MISSING}
_MESSAGE = re.compile(
    r"\b(?:a[rt]\s+spd\s+[0-9]|ar\s+evt_bus_reset,\s+generation\s+([0-9]{1,10})"
    rf"|selfids,\s+generation\s+([0-9]{{1,10}})|selfid\s+0:\s+{HEX},)"
)
_PACKET = re.compile(
    rf"a[rt] spd ([0-9]) tl {HEX}, {HEX} -> {HEX}, ([^ ,]+) ?, (\w+ re(?:q|sp)|cycle start)"
    rf"(?:, {HEX})?(?: = {HEX}| {HEX},{HEX})?(?![\w,])"
)
_PCI = re.compile(r"firewire_ohci\s+([0-9a-f:.]{7,16}):")


class OhciLog(_HostLog):
    """A reader of the debug log of firewire-ohci."""

    FORMAT = "firewire-ohci debug log"
    HIDDEN = ("rcode", "payload", "memory", "other_nodes", "retries")
    SIGNATURE = re.compile(
        r"\b(?:a[rt]\s+spd\s+[0-9]\s+tl\s|ar\s+evt_bus_reset,|selfids,\s+generation\s)"
    )

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._sent = Pairing[int]()  # when each open request was sent
        self._early: list[Packet] = []

    def line(self, line: str) -> bool:
        if not (found := _MESSAGE.search(line)):
            return "firewire" in line
        prefix, card = line[: found.start()], _PCI.search(line)
        if not self._reads_controller(card[1] if card else None, found.lastindex is None):
            return True
        unknown = self._clock(prefix)
        if generation := found[1] or found[2]:
            if not self.awaits_self_ids(int(generation)):
                self.reset(int(generation))
        elif found[3]:
            self.self_id(quadlet(found[3]))
        else:
            self._packet(" ".join(line[found.start() :].split()), unknown)
        return True

    def _packet(self, text: str, unknown: frozenset[str]) -> None:
        if not (found := _PACKET.match(text)):
            raise DamagedRecord("it is cut short or wrapped")
        speed, tlabel, source, destination, event, kind, offset, value, length, lock = (
            found.groups()
        )
        if kind == "cycle start":
            return
        tcode = _KINDS.get(kind)
        sized = tcode not in FIXED_LENGTH
        shape = tcode in RESPONSE_TO, tcode in QUADLET_DATA, sized
        if tcode is None or shape != (bool(offset), bool(value), bool(length)):
            raise DamagedRecord("its address, value or length is missing")
        if len(offset or "") not in (0, 12) or len(value or "") not in (0, 8):
            raise DamagedRecord("its address or value is cut short")
        if event == "evt_flushed":
            self.emit(self._unsent("bus reset"))
            return
        packet = make_packet(
            tcode,
            int(destination, 16),
            int(source, 16),
            int(tlabel, 16),
            unknown | fields("rcode", "rt", "pri"),
            offset=int(offset or "0", 16),
            length=int(length or "0", 16),
            extended_tcode=int(lock or "0", 16),
            speed=int(speed),
            ack=_ACKS.get(event),
        )
        set_data(packet, bytes.fromhex(value or ""))
        self.emit(packet)

    def put(self, event: Event) -> None:
        delayed = self._delayed
        delayed.append(event)
        if isinstance(event, BusReset):
            self._sent.clear()
            self._early.clear()
        elif isinstance(event, Packet):
            self._pair(event)
        early = self._early
        while delayed:
            if early and delayed[0] is early[0]:
                if len(delayed) < WINDOW and event.time - early[0].time < _SPLIT_TIMEOUT:
                    break
                del early[0]
            self.out.append(delayed.popleft())

    def _pair(self, packet: Packet) -> None:
        if packet.tcode not in RESPONSE_TO:
            sent = self._sent.find(packet)
            self._sent.remove(packet)
            if sent is None or packet.time - sent > _SPLIT_TIMEOUT:
                self._early.append(packet)
            return
        self._sent.remove(packet)
        if packet.ack != Ack.PENDING:
            return
        for index, response in enumerate(self._early):
            if (
                label_of(response) == label_of(packet)
                and response.tcode == RESPONSE_TO[packet.tcode]
            ):
                del self._early[index]
                place = next(at for at, event in enumerate(self._delayed) if event is response)
                self._delayed.insert(place, self._delayed.pop())
                packet.time = response.time
                return
        self._sent.add(packet, packet.time)


_EVENT = re.compile(
    r"\b(async_re(?:quest|sponse)_(?:inbound|outbound_initiate|outbound_complete)"
    r"|bus_reset_handle):\s+(?=transaction=|card_index=|generation=)"
)
_PAIR = re.compile(r"(?<!\S)(\w+)=(\{[^{}]*\}|\S+)")
_NUMBER = re.compile(HEX)
#: Where the ack would be, Linux has codes of its own.
_NOT_SENT = {16: "send error", 19: "bus reset"}
_STATUS = {17: None, 18: Ack.BUSY_X, 20: Ack.MISSING}


class Tracepoints(_HostLog):
    """A reader of the tracepoints of firewire-core."""

    FORMAT = "Linux tracepoints"
    HIDDEN = ("odd_bytes", "memory", "other_nodes", "retries")
    SIGNATURE = _EVENT

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._unacked: dict[tuple[str, str], PartialPacket] = {}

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
            elif packet.source == packet.destination:
                return True  # the host asked itself, and the outbound event has told of it
            self.emit(packet)
        return True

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
    set_data(packet, struct.pack(f"<{len(words)}I", *words))
    return packet


def _decimal(values: dict[str, str], key: str) -> int:
    text = values.get(key, "")
    if text.isascii() and text.isdigit() and len(text) <= 10:
        return int(text)
    raise DamagedRecord(f"{key}= is missing or is no number")


def _array(values: dict[str, str], key: str) -> list[int]:
    text = values.get(key, "")
    if not (text.startswith("{") and text.endswith("}")):
        raise DamagedRecord(f"{key}= is missing, cut short or wrapped")
    try:
        words = text[1:-1].replace("h", "").split(",") if text[1:-1].strip() else []
        return [quadlet(word) for word in words]
    except ValueError:
        raise DamagedRecord(f"{key}= holds something other than quadlets") from None
