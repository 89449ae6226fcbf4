"""Reading a trace or capture into the facts from which its scenario is written."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from busmodel import Ack, BusReset, Event, Failure, Packet, Plug, RCode, Unplug
from busmodel.bus import subaction_overhead
from busmodel.codes import BROADCAST, CSR_BASE, RESPONSE_TO, RETRY_ACKS, WRITES
from busmodel.packet import wire_time
from busmodel.timeline import FOREVER
from busmodel.topology import SelfId
from busmodel.transactions import LABELS
from sbp2sim import events
from sbp2sim.faults.fault import DELAY_FAULTS
from sbp2sim.initiator.node import RETRY_LIMIT
from sbp2sim.protocol import AgentRegister, Function, NextOrb, Src
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.scenario.parser import DEFAULT_INITIATOR
from sbp2sim.scripting.facts import (
    Arrival,
    Happening,
    Item,
    RecordedRequest,
    Sent,
    Served,
)
from sbp2sim.scripting.handovers import Handovers
from sbp2sim.scripting.hits import Hits, hit_packet
from sbp2sim.scripting.nodes import ScenarioNodes
from sbp2sim.scripting.outline import Outline
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT
from sbp2sim.trace.decoding.tracked import TrackedManagement, TrackedTransaction

_ACCEPTED = (Ack.COMPLETE, Ack.PENDING)
_HAPPENINGS = (events.FaultAdded, events.FaultsCleared, events.Note, events.MediumChange)
#: A request that the reset of a step cuts off ends after that step, even one that is 1 ns late.
_AFTER_ITS_STEP = 2
_STATUS_AND_ROM = (Role.STATUS, Role.ROM)


class RecordedFacts:
    """The facts of a trace or capture. `items` are in the order of their start."""

    def __init__(self, recorded: Sequence[Event]) -> None:
        self.nodes = ScenarioNodes(recorded)
        self.outline = Outline()
        self.items: list[Item] = []
        self.served: list[Served] = []
        self.sent: list[Sent] = []
        self._hits, self._handovers = Hits(self.nodes), Handovers(self.nodes)
        self.faults, self.commands = self._hits.faults, self._handovers.commands
        self.pokes: list[events.Poke] = []
        self.medium: list[events.MediumContent] = []
        #: The initiators that do not retry after a busy ack as the reference driver's node does.
        self.own_retries: set[str] = set()
        #: The time of the last packet, and that of the last event.
        self.last_packet = self.end = 0
        self._overhead = 0
        self._requests: dict[TrackedTransaction, RecordedRequest] = {}
        self._serving: dict[TrackedTransaction, Served] = {}
        self._since_reset: list[RecordedRequest] = []
        self._management: dict[TrackedManagement, RecordedRequest] = {}
        self._steps: dict[str, list[str]] = {}
        self._last_request: dict[str, int] = {}
        self._busy_acked: dict[str, tuple[Packet, int, RecordedRequest | None]] = {}
        self._contended: list[RecordedRequest] = []
        self._latest: RecordedRequest | Served | None = None
        self._bus_busy_since = 0
        self._reset_explained = False
        for event in self.nodes.without_departure(recorded):
            self._take(event)
        self.end = recorded[-1].time
        self._finish()

    @property
    def first_packet(self) -> int:
        """The time at which the first packet begins."""
        return self.sent[0].start if self.sent else FOREVER

    @property
    def blamed_pokes(self) -> list[events.Poke]:
        """The stores to memory that the checker calls errors."""
        return [x.event for x in self.outline.errors if isinstance(x.event, events.Poke)]

    def _take(self, event: Event) -> None:
        busy = _may_be_a_step(event) and self._is_busy()
        output = self.outline.feed(event)
        if isinstance(event, Packet):
            self._packet(event, self.outline.decoder.transaction, busy)
        else:
            self._other(event, busy)
        for item in output:
            if isinstance(item, decoded.Decoded):
                self._decoded(item)

    def _is_busy(self) -> bool:
        work = self.outline.decoder.outstanding()
        waiting = any(t.role not in _STATUS_AND_ROM for t in work.transactions)
        return self.nodes.simulated and bool(waiting or work.management or work.logins)

    # Packets

    def _packet(self, packet: Packet, t: TrackedTransaction, busy: bool) -> None:
        start, nodes = packet.time, self.nodes
        if nodes.simulated:
            start -= self._overhead + wire_time(packet.tcode, packet.length, packet.speed)
        contended = start <= self.last_packet
        if not contended:
            self._bus_busy_since = start
        self.last_packet = packet.time
        requester, responder = nodes.name(t.requester), nodes.name(t.responder)
        ends = (requester, responder) if packet.is_request else (responder, requester)
        kind = _kind(t)
        self.sent.append(Sent(packet, *ends, kind, t.request, start))
        asked = t.request.time if t.request and not packet.is_request else 0
        held_since = self._hits.held_since(packet, ends[0], kind, asked)
        self._latest = None
        if ends[0] in nodes.initiators and self._is_retry(packet, ends[0], t):
            return
        if requester in nodes.initiators:
            if packet.is_request:
                ready = start if held_since is None else held_since
                request = self._request(packet, t, requester, responder, ready, busy)
                self._contended += [request] if contended and held_since is None else []
            elif request_ := self._requests.get(t):
                self._latest = request_
                if packet.ack in _ACCEPTED:
                    self._answered(request_, packet)
        elif responder in nodes.initiators:
            self._serve(packet, t, responder, kind, start if held_since is None else held_since)

    def _is_retry(self, packet: Packet, sender: str, t: TrackedTransaction) -> bool:
        """Whether the reference driver's node would send this by itself, after a busy ack."""
        first, tries, request = self._busy_acked.pop(sender, (None, 0, None))
        retry = False
        if first is not None:
            same = replace(first, time=packet.time, ack=packet.ack) == packet
            retry = same and self._bus_busy_since <= first.time
            if not retry:
                self.own_retries.add(sender)
        tries, request = (tries + 1, request) if retry else (0, None)
        if request is not None:
            self._requests[t] = self._latest = request
            self._acked(request, packet, t)
        if packet.ack in RETRY_ACKS and tries < RETRY_LIMIT:
            self._busy_acked[sender] = packet, tries, request
        return request is not None

    def _request(
        self, packet: Packet, t: TrackedTransaction, who: str, peer: str, start: int, busy: bool
    ) -> RecordedRequest:
        request = RecordedRequest(
            start=start, end=FOREVER, who=who, busy=busy, peer=peer, packet=packet
        )
        request.number, request.register = t.number, t.register
        request.step_words = self._steps.get(t.requester, [])
        request.is_rom_read = t.role is Role.ROM
        if t.register in AgentRegister.__members__:
            request.agent = packet.offset - AgentRegister[str(t.register)]
        elif t.register is RegisterName.FAST_START and t.login:
            request.agent = t.login.address
        self._requests[t] = self._latest = request
        self.items.append(request)
        self._since_reset.append(request)
        self._last_request[who] = packet.time
        if who in self._busy_acked:
            self._busy_acked[who] = (*self._busy_acked[who][:2], request)
        self._acked(request, packet, t)
        if packet.tcode in WRITES:
            self._handovers.written(request, packet.data, t.login)
        return request

    def _acked(self, request: RecordedRequest, packet: Packet, t: TrackedTransaction) -> None:
        request.arrived = packet.ack in _ACCEPTED or packet.destination == BROADCAST
        request.end, request.failure = packet.time, None if request.arrived else t.failure
        if packet.ack == Ack.PENDING:
            request.end, request.failure = packet.time + MIN_SPLIT_TIMEOUT, Failure.TIMEOUT
        if t.management:
            self._management[t.management] = request

    def _answered(self, request: RecordedRequest, response: Packet) -> None:
        if response.rcode:
            request.arrived = False
        request.step_words = self._steps.get(self.outline.decoder.transaction.requester, [])
        if request.failure is Failure.TIMEOUT and response.time <= request.end:
            request.end, request.data, request.failure = response.time, response.data, None
            if response.rcode:
                name = RCode(response.rcode).name if response.rcode in set(RCode) else ""
                request.failure = Failure.__members__.get(name, Failure.DATA_ERROR)

    def _serve(
        self, packet: Packet, t: TrackedTransaction, who: str, kind: Role | None, start: int
    ) -> None:
        if packet.is_request:
            cause = (
                self._management.get(t.management)
                if t.management
                else self._handovers.cause(t, packet)
            )
            served = self._serving[t] = Served(who, t, packet, kind, cause)
            served.arrived = packet.ack in _ACCEPTED
            self.served.append(served)
            if t.role is Role.NEXT_ORB and t.login:
                served.link_of = self._handovers.last(t.login)
            if packet.ack == Ack.COMPLETE:
                served.answered_at = packet.time
            if served.arrived and packet.tcode in WRITES:
                self._moved(t, packet.offset, packet.data)
        elif (found := self._serving.get(t)) is None:
            return
        elif (served := found).response is None:
            # If the bus was busy all the while, it may have been ready at once.
            asked, passed_by = served.packet.time, self._last_request.get(who, 0)
            waited = not self._bus_busy_since <= min(asked, start) or passed_by > asked
            served.response, served.data, served.answered_by = packet, packet.data, start
            served.answered_at = start if waited else served.packet.time
            self._moved(t, served.packet.offset, packet.data)
        else:
            served.again.append(max(start - served.last_try, 0))
        self._latest, served.last_try = served, packet.time

    def _moved(self, t: TrackedTransaction, address: int, data: bytes) -> None:
        if t.role is Role.DATA and data and (command := t.command and self.commands.get(t.command)):
            command.data.append((address, data))

    # What the decoder makes of them

    def _decoded(self, event: decoded.Decoded) -> None:
        t, name = event.transaction, self.nodes.name
        served = self._serving.get(t)
        cause = served.cause if served else self._requests.get(t)
        match event:
            case decoded.CommandFetched() if event.command and event.login:
                if cause is None and not self.nodes.simulated:  # a capture has missed the write
                    cause = RecordedRequest(
                        start=event.time, end=event.time, peer=name(event.login.target)
                    )
                    cause.who, cause.agent = name(event.login.initiator), event.login.address
                    self.items.append(cause)
                self._handovers.fetched(event, event.command, cause)
            case decoded.PageTableFetched() if event.command in self.commands:
                assert event.command
                self.commands[event.command].segments = event.segments
            case decoded.ManagementFetched() if cause:
                cause.management = event.orb
                if event.orb.function == Function.ABORT_TASK:
                    logins = self.outline.decoder.outstanding().logins
                    self._handovers.aborted(logins, event.orb.argument)
            case decoded.LoginStored() if cause:
                cause.login = event.response
            case decoded.StatusStored():
                command = self.commands.get(event.command) if event.command else None
                request = self._management.get(t.management) if t.management else None
                arrival = Arrival(
                    start=event.time,
                    end=event.time,
                    who=name(event.peer),
                    peer=name(event.actor),
                    status=event.status,
                    agent=event.login.address if event.login else None,
                    command=command,
                    request=request,
                )
                self.items.append(arrival)
                if command:
                    command.status = event.status
                if request:
                    request.status = request.status or arrival
            case decoded.Access(register=RegisterName.AGENT_RESET) if cause:
                self._handovers.agent_reset(cause)

    # Other events

    def _other(self, event: Event, busy: bool) -> None:
        automatic = event.time in self._hits.reset_times
        match event:
            case BusReset():
                explained, self._reset_explained = self._reset_explained, False
                by_target = self.nodes.name(event.by or "") in self.nodes.targets
                automatic |= explained or (by_target and self.nodes.simulated)
                self._reset(event)
            case Plug() | Unplug() | events.OperatorAction():
                self._reset_explained |= getattr(event, "lun", None) is None
                if isinstance(event, Plug) and not self.sent and self.nodes.is_first(event):
                    return
            case events.FaultHit():
                self._hit(event)
                return
            case events.AgentChange():
                self._handovers.agent_changed(event)
                return
            case events.Poke():
                self.pokes.append(event)
                return
            case events.MediumContent():
                self.medium.append(event)
                return
            case events.Step():
                self._hits.reset_times.discard(event.time)
                named = re.match(r"([\w.-]+) ?:", event.text)
                text = event.text[named.end() if named else 0 :]
                self._steps[named[1] if named else DEFAULT_INITIATOR] = text.lower().split()
                return
            case _ if isinstance(event, _HAPPENINGS):
                automatic = False
            case _:
                return
        if isinstance(event, events.FaultAdded):
            self._hits.add(event)
        elif isinstance(event, events.FaultsCleared):
            self._hits.clear()
        time = event.time
        busy |= self.nodes.simulated and bool(self.sent) and time == self.last_packet
        self.items.append(
            Happening(start=time, end=time, busy=busy, event=event, automatic=automatic)
        )

    def _reset(self, event: BusReset) -> None:
        if event.self_ids:
            self._overhead = subaction_overhead(
                SelfId.unpack(event.self_ids[0].to_bytes(4)).gap_count
            )
        for request in self._since_reset:
            request.reset_at = event.time
            if request.failure is Failure.TIMEOUT and request.end > event.time:
                request.end, request.failure = event.time, Failure.BUS_RESET
                request.end += 0 if event.time in self._hits.reset_times else _AFTER_ITS_STEP
        for served in self._serving.values():
            request_, speed = served.packet, served.packet.speed
            turn = self._overhead + wire_time(RESPONSE_TO[request_.tcode], request_.length, speed)
            # Its response had no turn on the bus, so there is no telling that it was slow.
            no_turn = (
                self._bus_busy_since <= request_.time and event.time <= self.last_packet + turn
            )
            if served.answered_at is None and no_turn:
                served.answered_at = request_.time
        self._since_reset, self._serving, self._requests = [], {}, {}
        self._handovers.bus_reset()
        self._hits.bus_reset()
        self._busy_acked.clear()

    def _hit(self, hit: events.FaultHit) -> None:
        early = (hit.packet or 0) > len(self.sent)
        options = self._hits.take(hit, early)
        if early and hit.action in DELAY_FAULTS:
            self._was_ready(hit)
        if early or hit.packet is None:
            return
        latest, packet = self._latest, self.sent[-1].packet
        if isinstance(latest, RecordedRequest):
            latest.struck = True
            if hit.action == "lose-ack" and packet.is_request:
                latest.arrived = True
            elif hit.action == "lose-ack":
                self._answered(latest, packet)
        elif latest is None:
            return
        elif hit.action == "lose-ack" and packet.is_request:
            latest.arrived = True
            self._moved(latest.transaction, packet.offset, packet.data)
        elif hit.action == "rcode":
            latest.refused_by_fault, latest.arrived = True, not packet.is_request
        elif hit.action == "corrupt" and not packet.is_request and "data" not in options:
            at, data = options.get("at", 0), latest.data
            latest.data = (
                data[:at] + bytes(byte ^ 0xFF for byte in data[at : at + 1]) + data[at + 1 :]
            )
            self._moved(latest.transaction, latest.packet.offset, latest.data)

    def _was_ready(self, hit: events.FaultHit) -> None:
        """A response that is held back may never be seen, but the initiator did send it."""
        tcode, kind = hit_packet(hit)
        for served in islice(reversed(self._serving.values()), LABELS):
            mine = served.who == self.nodes.name(hit.sender or "") and served.kind == kind
            if mine and tcode.endswith("response") and served.answered_at is None:
                waited = self._bus_busy_since > served.packet.time or hit.time > self.last_packet
                served.answered_at = hit.time if waited else served.packet.time
                return

    def _finish(self) -> None:
        self.outline.finish()
        for poke in self.blamed_pokes:
            self._handovers.poked(poke)
        self.own_retries |= self._busy_acked.keys()
        for served in self.served:
            if served.cause and served.kind is Role.ORB:
                served.cause.fetches.append(served)
        # A step that waits until the instant at which a packet ends comes before that packet.
        ends = {item.end for item in self.items if isinstance(item, RecordedRequest | Arrival)}
        for request in self._contended:
            request.start -= request.start not in ends
        self.items.sort(key=lambda item: item.start)
        earliest = 0
        for item in self.items:
            stepped = isinstance(item, Happening) and not item.automatic
            item.start = earliest = max(
                earliest, item.start + (stepped and item.busy and item.start not in ends)
            )
            item.end = max(item.end, earliest)


def _may_be_a_step(event: Event) -> bool:
    if isinstance(event, Packet):
        return event.is_request and (event.length <= NextOrb.SIZE or event.offset >= CSR_BASE)
    return not isinstance(event, events.AgentChange | events.UnitChange | events.Poke)


def _kind(t: TrackedTransaction) -> Role | None:
    """The role as faults know it, which is finer than the decoder's."""
    if t.role is Role.REGISTER:
        return RegisterName(t.register).role if t.register in set(RegisterName) else None
    if t.role is not Role.STATUS:
        return None if t.role is Role.OTHER else t.role
    if t.management:
        login = t.management.orb and t.management.orb.function == Function.LOGIN
        return Role.LOGIN_STATUS if login else Role.MANAGEMENT_STATUS
    block = t.request.data if t.request else b""
    return Role.UNSOLICITED if block and block[0] >> 6 == Src.UNSOLICITED else Role.STATUS
