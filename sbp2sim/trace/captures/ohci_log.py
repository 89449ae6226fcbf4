"""The debug log of Linux's firewire-ohci.

The driver logs a packet that it sent only when it handles the ack, and it handles received
packets first. So a request can come after its response, and after the status that it caused.
The reader puts them back in the order of the bus.
"""

import re
from collections.abc import Callable

from busmodel import CSR_BASE, Ack, BusReset, Event, Packet, TCode
from busmodel.codes import PRIVATE_SPACE, RESPONSE_TO
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import PartialPacket
from sbp2sim.trace.captures.host_log import WINDOW, HostLog
from sbp2sim.trace.captures.reader import (
    FIXED_LENGTH,
    HEX,
    QUADLET_DATA,
    DamagedRecord,
    fields,
    make_packet,
    quadlet,
    set_data,
)
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS, Pairing, label_of

#: The longest split timeout that Linux allows.
_SPLIT_TIMEOUT = 3 * SECOND
#: A sent packet is logged at most this long after the status that it caused.
_LOGGING_DELAY = SECOND // 10
#: SBP-2 targets have their registers from here on.
_UNIT_REGISTERS = CSR_BASE + 0x10000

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
_WHOLE = re.compile(
    r"\b(?:a[rt] +spd +\d +tl +\w\w, +\w{4} +-> +\w{4}, +[\w/-]+ *, +(?:w +resp|qr +req, +\w{12}"
    r"|(?:qw +req, +\w{12}|qr +resp|cycle +start) += +\w{8}"
    r"|(?:\w\w +req, +\w{12}|\w\w +resp) +\w+,\w)"
    r"|ar +evt_bus_reset, +generation +\d{1,3}|selfids, +generation +\d+, +local +node +id +\w{4}"
    r"|selfid +0: +\w{8},.{0,40} gc=\d+ +\S+ *l?c?i?)\s*$"
)
_PCI = re.compile(r"firewire_ohci\s+([0-9a-f:.]{7,16}):")


class OhciLog(HostLog):
    """A reader of the debug log of firewire-ohci."""

    FORMAT = "firewire-ohci debug log"
    HIDDEN = ("rcode", "payload", "memory", "other_nodes", "retries")
    SIGNATURE = re.compile(
        r"\b(?:a[rt]\s+spd\s+[0-9]\s+tl\s|ar\s+evt_bus_reset,|selfids,\s+generation\s)"
    )

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._sent = Pairing[int]()  # when each open request was sent
        self._early: list[Packet] = []  # responses and status writes that await their request
        #: By target, how many ORB addresses it was given and has sent no status for.
        self._due: dict[int, int] = {}
        self._saw_reset = False

    @staticmethod
    def is_whole(text: str) -> bool:
        return bool(_WHOLE.search(text))

    def starts_record(self, text: str) -> bool:
        return bool(_MESSAGE.search(text))

    def line(self, line: str) -> bool:
        if not (found := _MESSAGE.search(line)):
            return "firewire_ohci" in line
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
            raise DamagedRecord("it is cut short or garbled")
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
        delayed, early = self._delayed, self._early
        delayed.append(event)
        if isinstance(event, BusReset):
            self._sent.clear()
            self._due.clear()
            early.clear()
            self._saw_reset = True
        elif isinstance(event, PartialPacket):
            (self._request if event.is_request else self._response)(event)
        while delayed:
            if early and delayed[0] is early[0]:
                if len(delayed) < WINDOW and event.time - early[0].time < _SPLIT_TIMEOUT:
                    break
                del early[0]
            self.out.append(delayed.popleft())

    def _response(self, response: PartialPacket) -> None:
        sent = self._sent.find(response)
        self._sent.remove(response)
        if sent is None or response.time - sent > _SPLIT_TIMEOUT:
            self._early.append(response)

    def _request(self, request: PartialPacket) -> None:
        self._sent.remove(request)
        if _is_status(request):
            if self._due.get(request.source):
                self._due[request.source] -= 1
            else:
                self._early.append(request)
        response = None
        if request.ack == Ack.PENDING:
            label, tcode = label_of(request), RESPONSE_TO[request.tcode]
            response = self._take_early(lambda p: label_of(p) == label and p.tcode == tcode)
            if response is None:
                self._sent.add(request, request.time)
        status = self._status_caused_by(request, logged_late=response is not None)
        if response and status:
            self._move_before(response, status)
        if first := response or status:
            self._move_before(request, first)

    def _status_caused_by(self, request: PartialPacket, logged_late: bool) -> Packet | None:
        """The status write that was logged ahead of this write to a target's agent, if any."""
        target, due = request.destination, self._due
        if request.offset < _UNIT_REGISTERS or request.ack not in ACCEPTED_ACKS:
            return None
        if request.tcode == TCode.WRITE_QUADLET_REQUEST:  # AGENT_RESET: Linux has no doorbell
            due[target] = 0
        if request.tcode != TCode.WRITE_BLOCK_REQUEST or request.length != 8:
            return None
        # At the start of a log, a status may belong to a write from before the log began.
        if logged_late or "ack" in request.unknown or self._saw_reset or target in due:
            since = request.time - _LOGGING_DELAY
            if status := self._take_early(
                lambda p: p.is_request and p.source == target and p.time >= since
            ):
                due.setdefault(target, 0)
                return status
        self._early[:] = [p for p in self._early if not (p.is_request and p.source == target)]
        due[target] = due.get(target, 0) + 1
        return None

    def _take_early(self, matches: Callable[[Packet], bool]) -> Packet | None:
        for index, packet in enumerate(self._early):
            if matches(packet):
                return self._early.pop(index)
        return None

    def _move_before(self, packet: Packet, other: Packet) -> None:
        """Move a delayed packet in front of another one, unless it is there already."""
        places = {id(event): place for place, event in enumerate(self._delayed)}
        if places[id(packet)] > places[id(other)]:
            del self._delayed[places[id(packet)]]
            self._delayed.insert(places[id(other)], packet)
            packet.time = other.time


def _is_status(request: Packet) -> bool:
    """Whether a request has the shape of a status write. Linux's Status_FIFO is above 4 GiB."""
    block = request.tcode == TCode.WRITE_BLOCK_REQUEST and 8 <= request.length <= 32
    return block and 1 << 32 <= request.offset < PRIVATE_SPACE
