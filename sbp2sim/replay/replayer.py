"""Plays a recording, step by step, on a `ReplayBus`.

The recording decides who sends and when, so nothing about arbitration has to be worked out
again. When it is a target's turn, the packet that the target has waiting is delivered in the place
of the recorded one, and the two are compared.

A target that is not the recorded one may be late, which delays all that follows. It may send
things in another order, which are then looked for further on and answered from there. What the
recording has nowhere is a difference, and so is what never comes.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import attrgetter

from busmodel import Ack, BusReset, Event, Link, Node, Packet, Plug, TCode, Unplug
from busmodel.codes import BROADCAST, READS, RESPONSE_TO, WRITES, in_config_rom
from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.diff.entries import Entry
from sbp2sim.diff.fields import packet_mismatch
from sbp2sim.errors import InputError
from sbp2sim.events import FaultHit, LoginChange, OperatorAction, Step
from sbp2sim.faults.fault import DELAY_FAULTS, EARLY_FAULTS
from sbp2sim.faults.packets import ORB_STATUSES
from sbp2sim.protocol.roles import Role
from sbp2sim.replay.cursor import LOOKAHEAD, STATE_EVENTS, RecordedStep, RecordingCursor
from sbp2sim.replay.hits import repeat_hit
from sbp2sim.replay.matching import is_link_read, is_meant_as, role_of, same_transaction
from sbp2sim.replay.remapping import AddressRemapper
from sbp2sim.replay.simulation import ReplaySimulation
from sbp2sim.replay.waits import CommandWaits
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

#: Longer than any packet or reset takes. In a pause of this length the bus was surely idle.
PAUSE = 10 * MILLISECOND
#: How long a target may keep the recording waiting for one packet.
MAX_WAIT = 3600 * SECOND
MAX_DEVIATIONS = 10

_STATUSES = (*ORB_STATUSES, Role.UNSOLICITED)
_COMPARED = attrgetter("data", "length", "offset", "rcode", "speed", "tcode", "extended_tcode")
_FIELDS = attrgetter(*(field.name for field in dataclasses.fields(Packet) if not field.kw_only))


@dataclasses.dataclass(frozen=True, slots=True)
class Deviation:
    """A place at which the new run departs from the recording.

    The recorded event `index` was `expected`, and the new run's packet `number` is `actual`.
    `actual` is None for a packet that never came. `expected` is None for one that the recording
    lacks, and `index` is then where the recording stood.
    """

    index: int
    expected: Packet | None
    actual: Packet | None
    number: int


class BadEvent(InputError):
    """The recorded event `index` cannot be applied."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


class Replayer:
    """One run through a recording.

    If settings are overridden, or it is a capture, the targets are not the recorded ones.
    """

    def __init__(
        self, simulation: ReplaySimulation, cursor: RecordingCursor, is_capture: bool
    ) -> None:
        self.deviations: list[Deviation] = []
        #: The first difference in a ROM, of such a target. It is expected, so it is kept apart.
        self.rom: Deviation | None = None
        self._simulation, self._cursor, self._bus = simulation, cursor, simulation.bus
        self._timeline = simulation.timeline
        self._overridden, self._is_capture = bool(simulation.overrides) or is_capture, is_capture
        self._nodes: list[Node] = []
        self._remappers: dict[Link, AddressRemapper] = {}
        #: How far the new run is behind the recording.
        self._lag = 0
        self._instant = self._state_events = 0
        self._edited: BoundedDict[int, Packet] = BoundedDict(LOOKAHEAD)
        #: The step, destination and time of the last status that came before its turn.
        self._overtaken = (-1, BROADCAST, 0)
        self._last_topic: object = None
        self._waits = CommandWaits(simulation)
        self._stop_counting: Callable[[], None] | None = None

    def play(self, *, to_the_end: bool) -> None:
        link_at, cursor, timeline = self._bus.link_at, self._cursor, self._timeline
        for step in cursor:
            # State events take time to make, so the targets are asked for them only when needed.
            if (step.index <= cursor.last_after_state_events) is (self._stop_counting is None):
                self._switch_counting()
            event = step.event
            if not isinstance(event, Packet):
                self._intervene(step)
            elif (sender := link_at(event.source)) is not None:
                if 0 <= (due := event.time + self._lag) - timeline.now <= PAUSE:
                    timeline.run(due)
                else:
                    self._wait_until(event.time)
                if type(sender) is Node:
                    self._expect(step, event, sender)
                elif not step.done:
                    self._play(step, event, sender)
                if self.deviations and not to_the_end:
                    return

    # Time

    def _wait_until(self, recorded: int, early: int = 0) -> None:
        """Run the targets up to a recorded time, or `early` nanoseconds before it."""
        timeline, due = self._timeline, recorded + self._lag
        if due - timeline.now > PAUSE:
            for _ in range(LOOKAHEAD):
                if not (self._flush_unexpected() or self._run_until_sent(due - PAUSE)):
                    break
        if due < timeline.now:
            self._lag, due = timeline.now - recorded, timeline.now
        if due - early >= timeline.now:
            timeline.run(due - early)

    def _run_until_sent(self, limit: int, *, idle: bool = True) -> bool:
        if limit < self._timeline.now:
            return False
        self._bus.pause_on_send = True
        try:
            return not self._timeline.run(limit, idle=idle)
        finally:
            self._bus.pause_on_send = False

    def _switch_counting(self) -> None:
        if self._stop_counting is None:
            self._stop_counting = self._bus.subscribe(self._count_state_event)
        else:
            self._stop_counting()
            self._stop_counting = None

    def _count_state_event(self, event: Event) -> None:
        if type(event) in STATE_EVENTS:
            if event.time != self._instant:
                self._instant, self._state_events = event.time, 0
            self._state_events += 1

    def _intervene(self, step: RecordedStep) -> None:
        """Resets and the like fall between two callbacks of an instant, and it matters which.

        So the targets run only until they have reported as many changes as they had then.
        """
        event, timeline, bus = step.event, self._timeline, self._bus
        hit = event if isinstance(event, FaultHit) and event.action in EARLY_FAULTS else None
        was = timeline.now
        self._wait_until(event.time, early=hit is None)  # a hit needs its packet to be there
        timeline.now = now = event.time + self._lag
        # A fault that counts status blocks also counted those that were held back or cut off.
        for node in self._nodes if hit or (now > was and _resets(event)) else ():
            packet = bus.first(node)
            affected = hit is None or hit.sender == node.name
            if packet and affected and role_of(node, packet) in _STATUSES:
                self._edit(node, packet)
            if hit and hit.action in DELAY_FAULTS:
                bus.withhold_all(node)
        while (self._state_events if self._instant == now else 0) < step.state_events:
            if timeline.run(now, 1):
                break
        if isinstance(event, Step):
            self._waits.before(event)
        if isinstance(event, FaultHit):
            repeat_hit(self._simulation, event, step.number, deviated=bool(self.deviations))
            return
        try:
            self._simulation.apply(event)
        except InputError as error:
            index = step.index
            if isinstance(event, Plug) and event.node not in self._simulation.targets:
                index = self._cursor.targets.get(event.node, index)
            raise BadEvent(index, str(error)) from None
        if len(self._nodes) < len(self._simulation.targets):
            name, target = list(self._simulation.targets.items())[-1]
            self._nodes.append(target.node)
            rom = self._simulation.recorded[name].rom
            self._remappers[target.node] = AddressRemapper(target, rom)
            if target.settings.command_time:  # or the next command could fail in the same instant
                target.hooks.lost_status_is_fatal = partial(self._failed_now, name)

    def _failed_now(self, target: str, login_id: int) -> bool:
        """Whether the recorded target gave up at this lost status, as release 0.1.0 did."""
        return (target, login_id, self._timeline.now - self._lag) in self._cursor.failures

    # The recorded nodes' packets

    def _play(self, step: RecordedStep, recorded: Packet, sender: Link) -> None:
        step.done = True
        bus, ack = self._bus, recorded.ack
        receiver = bus.link_at(recorded.destination)
        packet = _copy(recorded) if self._overridden else recorded
        if type(receiver) is Node:
            if step.request is not None:
                if (request := step.request.actual) is None:
                    return  # it answers what the new target never asked
                packet.tlabel = request.tlabel
                owner = receiver.requester.transaction_for(packet)
                if owner is not step.request.transaction and owner is not None:
                    return  # it is late, and only in the new run has its label been used again
                if self._overridden:
                    self._fit_response(packet, step.request, request, receiver, sender)
            elif self._overridden:
                packet.offset = self._remappers[receiver].address(packet.offset)
            if self._overridden and ack in ACCEPTED_ACKS:
                packet.speed = min(packet.speed, bus.path_speed(sender, receiver))
            if self._is_capture and ack not in ACCEPTED_ACKS:
                bus.delivered += 1
                bus.emit(packet)  # an accident of the real bus, or a busy device
                return
        self._bus.deliver(sender, packet, ack, step.number)
        both_accept = self._is_capture and packet.ack in ACCEPTED_ACKS and ack in ACCEPTED_ACKS
        if packet.ack != ack and not both_accept:
            self._found(step, dataclasses.replace(packet, ack=ack), packet)

    def _fit_response(
        self, packet: Packet, asked: RecordedStep, request: Packet, node: Node, holder: Link
    ) -> None:
        if packet.rcode or request.tcode not in READS:
            return
        remapper, role = self._remappers[node], role_of(node, request)
        if role == Role.MANAGEMENT_ORB:
            packet.data = remapper.management_orb(packet.data)
        elif role != Role.DATA:
            remapper.remember(holder, request.offset, packet.data)
        if isinstance(asked.event, Packet) and asked.event.length != request.length:
            known = packet.data[: request.length]
            if len(known) < request.length:
                known += remapper.recall(holder, request, self._cursor.upcoming())[len(known) :]
            packet.data, packet.length = known, request.length

    # The targets' packets

    def _expect(self, step: RecordedStep, recorded: Packet, node: Node) -> None:
        bus = self._bus
        first = bus.first(node)
        if first and not (step.done or bus.any_withheld) and is_meant_as(recorded, first):
            self._match(step, recorded, node, first)  # the common case
            return
        for _ in range(LOOKAHEAD):
            if step.done:
                return
            first = bus.first(node)
            packet = first if first and same_transaction(recorded, first, node) else None
            if bus.any_withheld:
                alike = [p for p in (*bus.withheld(node), packet) if p and is_meant_as(recorded, p)]
                packet = min(alike, key=lambda p: p.tlabel != recorded.tlabel, default=None)
            if packet is not None:
                self._lag = max(self._lag, self._timeline.now - recorded.time)
                self._match(step, recorded, node, packet)
                return
            if first is not None:
                self._send_out_of_turn(node, first)
            elif not self._advance_until_sent(step, recorded, node):
                break
        if not step.done and not self._may_be_missing(recorded):
            self._found(step, recorded, None)

    def _advance_until_sent(self, step: RecordedStep, recorded: Packet, node: Node) -> bool:
        """Take one step that may make the target send the packet; False if there is none."""
        timeline = self._timeline
        if timeline.next_time == timeline.now:
            timeline.run(timeline.now)
            return True
        if recorded.tcode not in RESPONSE_TO:
            return False  # a target answers at once
        if not node.requester.idle:
            for later in self._cursor.upcoming():
                if later.request and later.request.actual and self._play_now(later):
                    return True
        if self._flush_unexpected():
            return True
        index, destination, time = self._overtaken
        limit = recorded.time + self._lag + MAX_WAIT
        if is_link_read(recorded):
            return False
        if step.index < index and recorded.destination == destination:
            limit = time + PAUSE  # its command may be over
        return self._run_until_sent(limit, idle=False)

    def _may_be_missing(self, recorded: Packet) -> bool:
        return self._overridden and (is_link_read(recorded) or recorded.ack not in ACCEPTED_ACKS)

    def _match(self, step: RecordedStep, recorded: Packet, node: Node, packet: Packet) -> None:
        step.done, step.actual = True, packet
        step.transaction = node.requester.transaction_of(packet)
        ack, role = recorded.ack, role_of(node, packet) if self._overridden else None
        if self._bus.interceptor is not None:
            self._bus.packets = step.number - 1
            self._edit(node, packet)
            del self._edited[id(packet)]
        if self._is_capture and "ack" in unknown(recorded) and step.response is None:
            ack = Ack.COMPLETE
        self._bus.deliver(node, packet, ack, step.number)
        if _COMPARED(packet) == _COMPARED(recorded) and packet.ack == ack and role != Role.RESPONSE:
            return
        if self._overridden:
            recorded = dataclasses.replace(recorded, speed=packet.speed)  # it follows the path
        if role == Role.RESPONSE:
            recorded = self._remappers[node].response(recorded, packet)
        elif role == Role.ORB:
            recorded = dataclasses.replace(recorded, length=packet.length)  # as its ROM says
        if packet_mismatch(Entry(recorded, 0), Entry(packet, 0), exact=True):
            self._found(step, recorded, packet, role)

    def _edit(self, node: Node, packet: Packet) -> None:
        """Let faults and quirks change a packet, once."""
        if self._bus.interceptor is not None and id(packet) not in self._edited:
            self._edited.put(id(packet), packet)
            self._bus.interceptor.withhold(node, packet)

    def _flush_unexpected(self) -> bool:
        for node in self._nodes:
            if packet := self._bus.first(node):
                self._send_out_of_turn(node, packet)
                return True
        return False

    def _send_out_of_turn(self, node: Node, packet: Packet) -> None:
        self._advance_clock(packet)
        role = role_of(node, packet)
        for step in self._cursor.upcoming():
            recorded = step.event
            assert isinstance(recorded, Packet)
            alike = recorded.source == packet.source and is_meant_as(recorded, packet)
            if alike and is_link_read(recorded) == is_link_read(packet):
                if role in ORB_STATUSES:
                    self._overtaken = step.index, packet.destination, self._timeline.now
                self._match(step, recorded, node, packet)
                if step.response is not None:
                    self._play_now(step.response)
                return
            may_be_doorbell = recorded.source == packet.destination and recorded.tcode in WRITES
            if may_be_doorbell and role == Role.NEXT_ORB:
                break  # any later read of next_ORB belongs to that later doorbell
        self._send_extra(node, packet, role)

    def _send_extra(self, node: Node, packet: Packet, role: Role | None) -> None:
        bus = self._bus
        holder = bus.link_at(packet.destination)
        reads = packet.tcode in READS
        self._edit(node, packet)
        self._edited.pop(id(packet), None)
        ack = Ack.MISSING if holder is None else Ack.PENDING if reads else Ack.COMPLETE
        self._bus.deliver(node, packet, ack, 0)
        # A real device may have acknowledged a write as complete, and sent no response.
        unified = self._is_capture and packet.tcode is TCode.WRITE_RESPONSE and not packet.rcode
        if not (unified or (self._overridden and role == Role.NEXT_ORB)):
            self._found(self._cursor.steps[0], None, packet, role)
        if reads and packet.ack == Ack.PENDING and holder and not isinstance(holder, Node):
            remapper = self._remappers[node]
            response = packet.response(remapper.recall(holder, packet, self._cursor.upcoming()))
            self._advance_clock(response)
            self._bus.deliver(holder, response, Ack.COMPLETE, 0)

    def _play_now(self, step: RecordedStep) -> bool:
        recorded = step.event
        assert isinstance(recorded, Packet)
        sender = self._bus.link_at(recorded.source)
        if step.done or sender is None or isinstance(sender, Node):
            return False
        self._advance_clock(recorded)
        self._play(step, recorded, sender)
        return True

    def _advance_clock(self, packet: Packet) -> None:
        duration = self._bus.duration(packet.tcode, packet.length, packet.speed)
        self._timeline.run(self._timeline.now + duration)

    def _found(
        self,
        step: RecordedStep,
        expected: Packet | None,
        actual: Packet | None,
        role: Role | None = None,
    ) -> None:
        deviation = Deviation(step.index, expected, actual and _copy(actual), self._bus.delivered)
        request = step.request.event if step.request and expected else None
        if self._overridden and isinstance(request, Packet) and in_config_rom(request.offset):
            self.rom = self.rom or deviation
            return
        # One deviation stands for a run of data packets, or of packets that never came.
        topic = "missing" if actual is None else role if role == Role.DATA else None
        if (topic is None or topic != self._last_topic) and len(self.deviations) < MAX_DEVIATIONS:
            self.deviations.append(deviation)
        self._last_topic = topic


def _resets(event: Event) -> bool:
    on_target = isinstance(event, OperatorAction) and event.lun is None
    return on_target or isinstance(event, BusReset | LoginChange | Plug | Unplug)


def _copy(p: Packet) -> Packet:
    """A packet of the new run, which knows all of its fields."""
    return Packet(*_FIELDS(p), time=p.time)
