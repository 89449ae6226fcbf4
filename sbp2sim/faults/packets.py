"""The faults that act on packets."""

from collections.abc import Callable, Mapping
from functools import partial

from busmodel import Ack, Bus, Link, Packet, RCode, TCode
from busmodel.timeline import MILLISECOND, nanoseconds
from sbp2sim.events import FaultHit
from sbp2sim.faults.delays import Delays
from sbp2sim.faults.fault import DELAY_FAULTS, RESET_FAULTS, STATUS_FAULTS, Fault, kebab_name
from sbp2sim.faults.pending import PendingFaults
from sbp2sim.faults.selection import UNKNOWN, RequestInfo, describe_request, matches_packet
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import StatusHeader
from sbp2sim.target import Target

#: The status blocks that answer an ORB.
ORB_STATUSES = (Role.STATUS, Role.LOGIN_STATUS, Role.MANAGEMENT_STATUS)
#: A response that waits for a status goes without it after this, within the split timeout.
MAX_STATUS_WAIT = 90 * MILLISECOND
_AFTER_PACKET = (*RESET_FAULTS, "hang")


class PacketFaults:
    """The bus's interceptor. It is on the bus only while it has work, so it costs nothing else.

    `after_packet` is called with each fault that acts on a target or the bus once a packet has
    passed, and with that packet's number.
    """

    def __init__(
        self, bus: Bus, targets: Mapping[str, Target], after_packet: Callable[[Fault, int], object]
    ) -> None:
        self._bus, self._targets, self._after_packet = bus, targets, after_packet
        self.before_sending, self.on_delivery = PendingFaults(), PendingFaults()
        #: The quirks' functions that may change a packet before it is sent.
        self.rewrites: list[Callable[[Link, Packet, RequestInfo], object]] = []
        self._delays = Delays(bus)
        # No transaction layer can pair these: neither end need have one, as in a replay.
        self._requests: dict[tuple[int, int, int], RequestInfo] = {}

    def pending(self, fault: Fault) -> PendingFaults:
        early = fault.action in DELAY_FAULTS + STATUS_FAULTS
        return self.before_sending if early else self.on_delivery

    def update(self) -> None:
        """Join or leave the bus, according to whether there is work."""
        if self.on_delivery or self.before_sending or self.rewrites or self._delays:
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
                packet.data = _changed_status(packet.data, fault.options.size, fault.options.data)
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
        first = None
        for fault in self._triggered(self.on_delivery, sender, packet, number, request):
            if fault.action in _AFTER_PACKET:
                self._bus.timeline.call_soon(partial(self._after_packet, fault, number))
            else:
                first = first or fault
        self.update()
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

    def _request_of(self, sender: Link, packet: Packet) -> RequestInfo:
        if packet.is_request:
            return describe_request(sender, packet, self._targets.values())
        return self._requests.get((packet.destination, packet.source, packet.tlabel), UNKNOWN)

    def _triggered(
        self, pending: PendingFaults, sender: Link, packet: Packet, number: int, info: RequestInfo
    ) -> list[Fault]:
        matches = partial(matches_packet, self._targets, sender, packet, info)
        now, address = self._bus.timeline.now, (info.offset, info.length)
        faults = pending.triggered(matches, now, packet=(number, 1), address=address)
        for fault in faults:
            if fault.action != "hang":
                what = f"{kebab_name(packet.tcode)} from {sender.name}"
                what += f" ({info.role})" if info.role else ""
                self._bus.emit(FaultHit(fault.action, number, what, sender.name))
        return faults


def _changed_status(block: bytes, size: int | None, data: str | None) -> bytes:
    """Cut a status block or give it another tail, and make its len field agree."""
    if len(block) < StatusHeader.SIZE:
        return block
    head, rest = block[: StatusHeader.SIZE], block[StatusHeader.SIZE :]
    if data is not None:
        rest = bytes.fromhex(data)
    elif size is None:
        rest = rest[: len(rest.rstrip(b"\0")) + 3 & ~3]
    block = (head + rest)[:size]
    quadlets = max(len(block) // 4, 2)
    return (bytes([head[0] & ~7 | quadlets - 1]) + block[1:])[: len(block)]
