"""From packets to protocol: names each ORB, page table, data transfer and status block.

The decoder follows the same pointers as the target, from the packets alone. So it reads live
runs, trace files and captures of real devices alike.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from busmodel import CONFIG_ROM, Ack, Burst, BusReset, Event, Failure, Packet, Plug, RCode, Unplug
from busmodel.codes import (
    BROADCAST,
    CONFIG_ROM_SIZE,
    CSR_BASE,
    MAX_PAYLOAD,
    READS,
    RESPONSE_TO,
    RETRY_ACKS,
    WRITES,
)
from configrom.wire import code_name
from sbp2sim.events import FaultHit, LoginChange, Note, OperatorAction, Step, TargetAdded
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.captures.events import Alias, Capture, Gap, unknown
from sbp2sim.trace.decoding import classify, decoded, inference
from sbp2sim.trace.decoding.nodes import Nodes
from sbp2sim.trace.decoding.orb_tracker import OrbTracker
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS, Pairing
from sbp2sim.trace.decoding.register_tracker import MAX_WAITING, RegisterTracker
from sbp2sim.trace.decoding.rom_reads import RomReads
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT
from sbp2sim.trace.decoding.tracked import TrackedLogin, TrackedManagement, TrackedTransaction

_LONGEST = max(MAX_PAYLOAD)
#: The events that end every run of ROM reads, and all that the decoder acts on.
_BREAKS = (BusReset, Note, Step, Gap, Plug, Unplug, OperatorAction)
_NOTABLE = frozenset({*_BREAKS, LoginChange, TargetAdded, Capture, Alias, FaultHit})
#: These are known to have happened only later, and keep their own time.
_DATED = frozenset({decoded.RomRead, decoded.Unanswered})


class Outstanding(NamedTuple):
    """The work under way: requests without a response, management requests without status,
    and the logins that have open commands, an ORB to fetch or a doorbell to answer."""

    transactions: list[TrackedTransaction]
    management: list[TrackedManagement]
    logins: list[TrackedLogin]


class Decoder:
    """A decoder of one stream of events, which are given to `feed` in order.

    Packets come out as `PacketSeen` if `packets` is set. A `Burst` is decoded as its packets
    would be. Every other event comes out as it went in, with what was decoded in between.
    `transaction` is that of the latest packet.
    """

    transaction: TrackedTransaction

    def __init__(self, *, packets: bool = False) -> None:
        #: Whether packets come out. It may be changed between events.
        self.packets = packets
        #: How many packets have been fed.
        self.packet_count = 0
        self._time = 0
        self._host_side = False
        self._out: list[Event] = []
        self._nodes = Nodes()
        self._orbs = OrbTracker(self._out, self._nodes)
        self._registers = RegisterTracker(self._nodes, self._orbs)
        self._rom_reads = RomReads(self._rom_read)
        #: Requests that await a response, those that have waited too long, and busy ones.
        self._pending: Pairing[TrackedTransaction] = Pairing()
        self._overdue: Pairing[TrackedTransaction] = Pairing()
        self._busy: Pairing[TrackedTransaction] = Pairing()
        #: No request times out, and no run of ROM reads ends by a pause, before this time.
        self._next_deadline = 0
        #: The latest packet that got no ack, and its number.
        self._unacked: tuple[Packet, int] | None = None

    def feed(self, event: Event) -> list[Event]:
        """Take the next event, and return what it completes."""
        self._time = time = event.time
        if time > self._next_deadline:
            self._pass_time()
        if isinstance(event, Packet):
            self.packet_count += 1
            if event.tcode in RESPONSE_TO:
                self._request(event)
            else:
                self._response(event)
        elif type(event) in _NOTABLE:
            self._other(event)
        elif type(event) is Burst:
            return self._burst(event)
        elif self._out:
            self._out.append(event)
        else:
            return [event]
        if not (out := self._out):
            return []
        if len(out) == 1 and type(out[0]) not in _DATED:  # the common case
            out[0].time = time
            return [out.pop()]
        return self._drain()

    def finish(self) -> list[Event]:
        """Return what was still being gathered, or awaited, when the events ended."""
        self._rom_reads.end_all()
        for target in self._nodes.values():
            self._orbs.report_data(target)
        self._give_up("end")
        return self._drain()

    def outstanding(self) -> Outstanding:
        """What is under way after the latest event."""
        targets, waiting = self._nodes.values(), self._overdue.requests | self._pending.requests
        logins = [login for target in targets for login in target.logins.values()]
        return Outstanding(
            [t for _, t in waiting.values()],
            [management for target in targets for management in reversed(target.management)],
            [x for x in logins if x.commands or x.doorbell or x.awaited is not None],
        )

    def _drain(self) -> list[Event]:
        result = self._out[:]
        self._out.clear()
        for item in result:
            if type(item) not in _DATED:
                item.time = self._time
        return result

    def _other(self, event: Event) -> None:
        nodes = self._nodes
        if isinstance(event, _BREAKS):
            self._rom_reads.end_all()
        match event:
            case BusReset():
                for target in nodes.values():
                    self._orbs.drop_all(target, "bus reset")
                self._give_up("bus reset")
                self._overdue.clear()
                self._busy.clear()
                nodes.bus_reset(event)
            case Gap():
                self._give_up(None)  # the responses may be among the missing packets
                for login in [x for target in nodes.values() for x in target.logins.values()]:
                    login.block_size = login.block_size if login.settings else None
            case LoginChange():
                self._rom_reads.end(event.node)
                for login in nodes[event.node].logins.values():
                    if login.login_id == event.login_id and event.new == LoginState.NONE:
                        self._orbs.drop(login, event.cause)
            case OperatorAction(action="power_on"):
                nodes[event.node].reset_split_timeout()
            case Capture():
                self._host_side = "memory" in event.hidden
            case Alias():
                nodes.add_alias(event)
            case TargetAdded():
                nodes.add_target(event)
        self._out.append(event)
        if isinstance(event, FaultHit) and event.action == "lose-ack" and self._unacked:
            (packet, number), self._unacked = self._unacked, None
            if number == self.packet_count:
                self._arrived_after_all(self.transaction, packet)

    def _burst(self, burst: Burst) -> list[Event]:
        """Take a burst in one step, or where that is not possible, packet by packet."""
        names, first = self._nodes.names, next(burst.expand())
        t = TrackedTransaction(
            names[burst.source], names[burst.destination], self.packet_count + 1, first
        )
        target = self._nodes[t.requester]
        self._rom_reads.end(t.requester)
        fast = not self.packets and classify.by_pointers(target, t, first)
        if fast and self._orbs.burst(target, t, burst):
            self.transaction = t
            self.packet_count += burst.packets
            return self._drain()
        return self._drain() + [item for packet in burst.expand() for item in self.feed(packet)]

    def _arrived_after_all(self, t: TrackedTransaction, packet: Packet) -> None:
        """Only the ack of the latest packet was lost, so its receiver acts on it."""
        if packet is not t.request:
            if t.request:
                self._answered(t, t.request, packet, self._pending.take(packet) is not None)
        elif packet.tcode in WRITES and t.role is Role.REGISTER:
            self._registers.written(t, packet, done=True)
        elif packet.tcode in WRITES and t.role is not Role.OTHER:
            self._orbs.written(self._nodes[t.requester], t, packet)

    def _rom_read(self, run: decoded.RomRead) -> None:
        self._out.append(run)
        self._nodes.learn_rom(run)

    # Silence

    def _split_timeout(self, t: TrackedTransaction) -> int:
        node = self._nodes.get(t.requester)
        return node.split_timeout if node else MIN_SPLIT_TIMEOUT

    def _pass_time(self) -> None:
        """Report the requests that have timed out, and the ROM reads that a pause has ended."""
        now = self._time
        deadlines = [now + MIN_SPLIT_TIMEOUT]
        for reader, runs in list(self._rom_reads.runs.items()):
            if (deadline := max(run.time for run in runs.values()) + MIN_SPLIT_TIMEOUT) < now:
                self._rom_reads.end(reader)
            else:
                deadlines.append(deadline)
        expired = []
        for request, t in self._pending.requests.values():
            if request.time + MIN_SPLIT_TIMEOUT >= now:  # nor has any later one timed out
                deadlines.append(request.time + MIN_SPLIT_TIMEOUT)
                break
            if (deadline := request.time + self._split_timeout(t)) < now:
                expired.append((t, request, deadline))
            else:
                deadlines.append(deadline)
        for t, request, deadline in expired:
            self._pending.remove(request)
            self._unanswered(t, request, "timeout", deadline)
        self._out.sort(key=lambda event: event.time)
        self._next_deadline = min(deadlines)

    def _give_up(self, until: str | None) -> None:
        for request, t in self._pending.requests.values():
            self._unanswered(t, request, until, self._time)
        self._pending.clear()

    def _unanswered(
        self, t: TrackedTransaction, request: Packet, until: str | None, time: int
    ) -> None:
        if until != "label reuse":
            self._await(self._overdue, t, request)
        # Where a capture has no acks, a write may have needed no response.
        if until and not (request.tcode in WRITES and "ack" in unknown(request)):
            what = *_subject(t, request), time - request.time, until
            self._out.append(decoded.Unanswered(t.requester, t.responder, t, *what, time=time))

    def _await(
        self, pairing: Pairing[TrackedTransaction], t: TrackedTransaction, request: Packet
    ) -> None:
        if len(request.data) <= _LONGEST or len(pairing.requests) < MAX_WAITING:
            pairing.add(request, t)

    # Requests

    def _request(self, request: Packet) -> None:
        nodes, ack, writes = self._nodes, request.ack, request.tcode in WRITES
        names = nodes.names  # `get` is faster than indexing, on a subclass of dict
        source = names.get(request.source) or names[request.source]
        destination = names.get(request.destination) or names[request.destination]
        self.transaction = t = TrackedTransaction(source, destination, self.packet_count, request)
        if self._pending.requests and (old := self._pending.remove(request)) and old.request:
            self._unanswered(old, old.request, "label reuse", self._time)
        target = nodes.get(source)
        if 0 <= request.offset - CONFIG_ROM < CONFIG_ROM_SIZE and request.tcode in READS:
            asking = (m for m in target.management if m.initiator == destination) if target else ()
            t.role, t.management = Role.ROM, next((m for m in asking if m.orb), None)
        else:
            if source in self._rom_reads.runs:
                self._rom_reads.end(source)
            if not (target and classify.by_pointers(target, t, request)):
                # A login response can put a fetch agent anywhere, not only among the registers.
                peer = nodes.get(destination)
                if request.offset >= CSR_BASE or (peer and peer.login_at(request.offset)):
                    self._registers.classify(t, request)
                elif target and not target.known:
                    t.inferred = inference.by_shape(target, t, request, self._host_side)
        if self.packets:
            self._seen(t, request)
        if self._overdue.requests:
            self._overdue.remove(request)
        if self._busy.requests and self._busy.remove(request):
            t.retry = True
        if ack == Ack.PENDING and request.length <= _LONGEST:
            self._pending.add(request, t)
        elif ack == Ack.PENDING:
            self._await(self._pending, t, request)
        elif ack != Ack.COMPLETE and not (writes and request.destination == BROADCAST):
            self._not_accepted(t, request)
            return
        role = t.role
        if role is Role.DATA:
            _place_data(t, request.length)
        if not writes:
            return
        if role is Role.REGISTER or role is Role.OTHER:
            self._access(t, request, request)
            if t.register:
                self._registers.written(t, request, done=ack == Ack.COMPLETE)
        elif target:
            self._orbs.written(target, t, request)

    def _not_accepted(self, t: TrackedTransaction, request: Packet) -> None:
        name = code_name(Ack, request.ack)
        t.failure = Failure.__members__.get(name, Failure.MISSING_ACK)
        self._fail(t, request, "no ack" if request.ack == Ack.MISSING else f"ack {name}")
        if t.command and t.role is Role.STATUS:
            t.command.status_failed = True
        if request.ack in RETRY_ACKS:
            self._await(self._busy, t, request)
        elif request.ack == Ack.MISSING:
            self._unacked = request, self.packet_count
            # No event in a capture says whether the packet or only its ack was lost.
            # A pointer that may have arrived does no harm, but an ORB would open a command.
            pointer = t.register and request.tcode in WRITES and request.length <= 8
            if pointer and not self._nodes[t.responder].known:
                self._registers.written(t, request, done=False)

    def _seen(self, t: TrackedTransaction, packet: Packet) -> None:
        ends = (t.requester, t.responder) if packet is t.request else (t.responder, t.requester)
        self._out.append(decoded.PacketSeen(*ends, t, packet, self.packet_count, t.role, t.orb))

    def _access(self, t: TrackedTransaction, request: Packet, packet: Packet) -> None:
        actor, peer, how, at = t.requester, t.responder, _operation(request), request.offset
        access = decoded.Access(actor, peer, t, how, at, t.register, packet.data, packet.length)
        self._out.append(access)

    def _fail(self, t: TrackedTransaction, request: Packet, error: str) -> None:
        what = *_subject(t, request), error.lower().replace("_", " ")
        self._out.append(decoded.Failed(t.requester, t.responder, t, *what))

    # Responses

    def _response(self, response: Packet) -> None:
        accepted, pending = response.ack in ACCEPTED_ACKS, self._pending
        timely = pending.take(response) if accepted else pending.find(response)
        t = timely or self._overdue.find(response)
        if t is None or (request := t.request) is None:
            self._lone_response(response)
            return
        self.transaction = t
        if (t.role is Role.OTHER or t.inferred) and accepted and request.tcode in READS:
            inference.by_content(self._nodes[t.requester], t, response, request.offset)
        if self.packets:
            self._seen(t, response)
        if accepted:
            self._answered(t, request, response, timely is not None)
        elif response.ack == Ack.MISSING:
            self._unacked = response, self.packet_count

    def _answered(
        self, t: TrackedTransaction, request: Packet, response: Packet, timely: bool
    ) -> None:
        t.response, role, late = response, t.role, False
        if not timely:
            self._overdue.remove(response)
            waited, timeout = self._time - request.time, self._split_timeout(t)
            if late := waited > timeout:
                what = *_subject(t, request), waited, timeout
                self._out.append(decoded.LateResponse(t.responder, t.requester, t, *what))
        if late and self._nodes[t.requester].known:
            t.failure = Failure.TIMEOUT  # a simulated target has given it up for certain
            return
        if response.rcode:
            name = code_name(RCode, response.rcode)
            t.failure = Failure.__members__.get(name, Failure.DATA_ERROR)
            if t.command and role is Role.DATA:
                t.command.requested -= request.length
            self._fail(t, request, name)
        if request.tcode in WRITES:
            if role is Role.REGISTER:
                self._registers.answered(t, request)
            elif role is not Role.OTHER:
                self._orbs.answered(self._nodes[t.requester], t, request)
        elif response.rcode:
            return
        elif role is Role.ROM and len(response.data) >= 4 and request.offset % 4 == 0:
            self._rom_reads.add(t, request.offset, response.data, self._time)
        elif role is Role.ROM or role is Role.REGISTER or role is Role.OTHER:
            self._access(t, request, response)
        else:
            self._orbs.read(self._nodes[t.requester], t, response, self.packet_count)

    def _lone_response(self, response: Packet) -> None:
        """Take a response whose request got no ack, was cut off by a reset, or was not captured."""
        ends = self._nodes.names[response.destination], self._nodes.names[response.source]
        self.transaction = t = TrackedTransaction(*ends, self.packet_count, None, response=response)
        target = self._nodes[t.requester]
        if not target.known and response.ack in ACCEPTED_ACKS:
            t.inferred = inference.lone_response(target, t, response)
        if self.packets:
            self._seen(t, response)
        if t.inferred:
            if t.role is Role.DATA:
                _place_data(t, response.length)
            self._orbs.read(target, t, response, self.packet_count)


def _place_data(t: TrackedTransaction, length: int) -> None:
    if command := t.command:
        t.position = command.requested
        command.requested += length


def _operation(request: Packet) -> str:
    return "write" if request.tcode in WRITES else "read" if request.tcode in READS else "lock"


def _subject(t: TrackedTransaction, request: Packet) -> tuple[str, int, Role, str | None]:
    return _operation(request), request.offset, t.role, t.register


def decode(events: Iterable[Event], *, packets: bool = False) -> Iterator[Event]:
    """Decode a whole stream; see `Decoder`."""
    decoder = Decoder(packets=packets)
    for event in events:
        yield from decoder.feed(event)
    yield from decoder.finish()
