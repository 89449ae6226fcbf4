"""The faults that act on packets."""

from collections.abc import Callable, Mapping
from functools import partial

from busmodel import Ack, Bus, Link, Packet, RCode, TCode
from busmodel.timeline import MILLISECOND, nanoseconds
from sbp2sim.events import FaultHit
from sbp2sim.faults.delays import Delays
from sbp2sim.faults.fault import (
    DELAY_FAULTS,
    EARLY_FAULTS,
    MANAGEMENT_STATUSES,
    RESET_FAULTS,
    Fault,
    FaultOptions,
)
from sbp2sim.faults.pending import PendingFaults
from sbp2sim.faults.selection import UNKNOWN, RequestInfo, describe_request, matches_packet
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import StatusHeader, resized
from sbp2sim.target import Target
from sbp2sim.text import kebab_name

#: The status blocks that answer an ORB.
ORB_STATUSES = (Role.STATUS, *MANAGEMENT_STATUSES)
#: A response that waits for a status goes without it after this, within the split timeout.
MAX_STATUS_WAIT = 90 * MILLISECOND
#: How long a node answers ack_tardy, unless the fault says. It outlasts immediate retries.
WAKE_UP_SECONDS = 0.05
_AFTER_PACKET = (*RESET_FAULTS, "hang")

AfterPacket = Callable[[Fault, int, int | None], object]


class PacketFaults:
    """The bus's interceptor. It is on the bus only while it has work, so it costs nothing else.

    `after_packet` is called with each fault that acts on a target or the bus once a packet has
    passed, and with that packet's number and LUN.
    """

    def __init__(self, bus: Bus, targets: Mapping[str, Target], after_packet: AfterPacket) -> None:
        self._bus, self._targets, self._after_packet = bus, targets, after_packet
        self.before_sending, self.on_delivery = PendingFaults(), PendingFaults()
        #: The quirks' functions that may change a packet before it is sent.
        self.rewrites: list[Callable[[Link, Packet, RequestInfo], object]] = []
        self._delays = Delays(bus)
        #: The nodes that answer ack_tardy, and until when.
        self.waking: dict[Link, int] = {}
        # No transaction layer can pair these: neither end need have one, as in a replay.
        self._requests: dict[tuple[int, int, int], RequestInfo] = {}

    def pending(self, fault: Fault) -> PendingFaults:
        return self.before_sending if fault.action in EARLY_FAULTS else self.on_delivery

    def update(self) -> None:
        """Join or leave the bus, according to whether there is work."""
        if self.waking:
            now = self._bus.timeline.now
            self.waking = {link: until for link, until in self.waking.items() if now < until}
        if self.on_delivery or self.before_sending or self.rewrites or self._delays or self.waking:
            self._bus.interceptor = self
        elif self._bus.interceptor is self:
            self._bus.interceptor = None
            self._requests.clear()

    def withhold(self, sender: Link, packet: Packet) -> bool:
        if (may_go := self._delays.take(sender, packet)) is not None:
            return not may_go
        request, wait, for_status = self._request_of(sender, packet), None, False
        for rewrite in self.rewrites:
            rewrite(sender, packet, request)
        number = self._bus.packets + 1
        for fault in self._triggered(self.before_sending, sender, packet, number, request):
            if fault.action == "status-first":
                wait, for_status = MAX_STATUS_WAIT, True
            elif fault.action in DELAY_FAULTS:
                wait = nanoseconds(fault.options.time or 0)
            else:
                packet.data = _changed_status(packet.data, fault.options)
                packet.length = len(packet.data)
        if wait is not None:
            self._delays.hold(sender, packet, wait, for_status=for_status)
        return wait is not None

    def deliver(self, sender: Link, packet: Packet, proceed: Callable[[], Ack]) -> Ack:
        request, number = self._request_of(sender, packet), self._bus.packets
        if packet.is_request:
            self._requests[packet.source, packet.destination, packet.tlabel] = request
            if request.role in ORB_STATUSES:
                self._delays.status_sent(sender, packet)
        first, corrupting = None, []
        for fault in self._triggered(self.on_delivery, sender, packet, number, request):
            if fault.action in _AFTER_PACKET:
                act = partial(self._after_packet, fault, number, request.lun)
                self._bus.timeline.call_soon(act)
            elif fault.action == "corrupt":
                corrupting.append(fault)
            else:
                first = first or fault
        tardy = self._is_tardy(sender, packet, request, first)
        self.update()
        if tardy:
            return Ack.TARDY
        if not (first and first.action == "busy"):  # or the retry would carry the damage
            for fault in corrupting:
                packet.data = _corrupted(packet.data, fault.options)
        match first and first.action:
            case "drop":
                return Ack.MISSING
            case "lose-ack":
                proceed()
                return Ack.MISSING
            case "busy":
                return Ack.BUSY_X
            case "bad-crc":  # with a bad header CRC, no node knows that it is the receiver
                quadlet = packet.tcode in (TCode.WRITE_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE)
                return Ack.DATA_ERROR if packet.data and not quadlet else Ack.MISSING
            case "rcode" if first:
                rcode = RCode[first.options.rcode.upper().replace("-", "_")]
                if not packet.is_request:
                    packet.data = bytes(4) if packet.tcode is TCode.READ_QUADLET_RESPONSE else b""
                    packet.rcode, packet.length = rcode, len(packet.data)
                elif receiver := self._bus.reach(sender, packet.destination, packet.speed):
                    receiver.send(packet.response(rcode=rcode), lambda *_: None)
                    return Ack.PENDING
        return proceed()

    def _is_tardy(
        self, sender: Link, packet: Packet, request: RequestInfo, fault: Fault | None
    ) -> bool:
        begins = fault is not None and fault.action == "tardy"
        if not (begins or self.waking):
            return False
        receiver = self._bus.reach(sender, packet.destination, packet.speed)
        if receiver is None:
            return False
        now = self._bus.timeline.now
        if now < self.waking.get(receiver, 0):
            if not begins:
                self._report("tardy", sender, packet, self._bus.packets, request)
            return True
        if fault and begins:
            self.waking[receiver] = now + nanoseconds(fault.options.time or WAKE_UP_SECONDS)
        return begins

    def _request_of(self, sender: Link, packet: Packet) -> RequestInfo:
        if packet.is_request:
            return describe_request(sender, packet, self._targets.values())
        return self._requests.get((packet.destination, packet.source, packet.tlabel), UNKNOWN)

    def _triggered(
        self, pending: PendingFaults, sender: Link, packet: Packet, number: int, info: RequestInfo
    ) -> list[Fault]:
        if not pending:
            return []
        matches = partial(matches_packet, self._targets, sender, packet, info)
        faults = pending.triggered(matches, self._bus.timeline.now, number, 1)
        for fault in faults:
            if fault.action != "hang":
                self._report(fault.action, sender, packet, number, info)
        return faults

    def _report(
        self, action: str, sender: Link, packet: Packet, number: int, request: RequestInfo
    ) -> None:
        what = f"{kebab_name(packet.tcode)} from {sender.name}"
        what += f" ({request.role})" if request.role else ""
        self._bus.emit(FaultHit(action, number, what, sender.name))


def _corrupted(data: bytes, options: FaultOptions) -> bytes:
    at = options.at
    new = bytes.fromhex(options.data) if options.data else bytes([data[at] ^ 0xFF])
    return (data[:at] + new + data[at + len(new) :])[: len(data)]


def _changed_status(block: bytes, options: FaultOptions) -> bytes:
    """Cut a status block or change its content, and make its len field agree."""
    if len(block) < StatusHeader.SIZE:
        return block
    head, rest = block[: StatusHeader.SIZE], block[StatusHeader.SIZE :]
    if options.data is not None:
        rest = bytes.fromhex(options.data)
        if options.kind in MANAGEMENT_STATUSES:
            head, rest = rest[:2] + head[2:], rest[4:]  # the block must still name its ORB
    elif options.size is None:
        rest = rest[: len(rest.rstrip(b"\0")) + 3 & ~3]
    return resized(head + rest, options.size)
