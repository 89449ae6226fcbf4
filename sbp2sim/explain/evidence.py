"""What a trace or capture shows beside a failure, and which guesses that rules in or out.

That is the self-IDs, the packets that did get through, and the faults that a trace records.
"""

from collections import deque
from typing import NamedTuple

from busmodel import Ack, BusReset, Event, Packet, Speed
from busmodel.codes import BROADCAST, LOCAL_BUS
from busmodel.events import Plug, Unplug
from busmodel.timeline import SECOND
from busmodel.topology import SelfId
from sbp2sim.events import FaultHit, OperatorAction
from sbp2sim.explain import symptoms
from sbp2sim.explain.result import Cause, Party, Problem
from sbp2sim.faults.fault import ACTIONS
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.captures.events import Capture, Gap
from sbp2sim.trace.decoding import decoded

_REMEMBERED = 64
#: A self-ID with this speed stands for any speed of 1394b.
_ANY_SPEED = 3
#: Faults that give the symptom of another, under whose name it is guessed.
_SAME_SYMPTOM = {"bad-crc": "drop", "set-status": "check", "slow-login": "delay"}


class _Hit(NamedTuple):
    """A fault or quirk that a trace records, at or just after the packet of that number."""

    packet: int
    action: str
    text: str


class _Unacked(NamedTuple):
    """A packet without an ack, with the guesses that later packets can still rule out."""

    problem: Problem
    packet: Packet
    switched_off: Cause
    ack_lost: Cause


class Evidence:
    """The evidence of one stream. Give `feed` each event and decoded event before judging it."""

    def __init__(self) -> None:
        #: The host has sent START STOP UNIT, after which some bridges hang.
        self.stopped_motor = False
        #: The number of the packet with the last status but one, and of that with the last.
        self.status_before = self.last_status = 0
        self._packets = 0
        self._self_ids: list[SelfId] = []
        self._reset_cause: str | None = None
        self._active: set[int] = set()  # nodes whose links have worked since the last reset
        self._speeds: dict[tuple[int, int], int] = {}  # the best that was acked between two nodes
        self._unacked: deque[_Unacked] = deque(maxlen=_REMEMBERED)
        self._hits: deque[_Hit] = deque(maxlen=_REMEMBERED)
        self._hang: _Hit | None = None
        self._latest: tuple[Problem, int] | None = None
        self._has_times, self._now = True, 0
        self._reset_at: int | None = None  # of the first reset since a status was good

    def feed(self, event: Event) -> None:
        match event:
            case Packet():
                self._packet(event)
            case decoded.CommandFetched(command=command) if command:
                self.stopped_motor |= command.name == "START STOP UNIT"
            case decoded.StatusStored():
                self._reset_at = None if event.status.good else self._reset_at
                self.status_before, self.last_status = self.last_status, self._packets
            case BusReset():
                self._reset(event)
            case Gap():  # which may hide a reset
                self._self_ids = []
            case FaultHit():
                self._fault(event)
            case OperatorAction(action="power_off"):
                if (self._packets, "power-cut") not in [hit[:2] for hit in self._hits]:
                    self._hits.append(
                        _Hit(self._packets, "power-cut", f"that {event.node} was switched off")
                    )
            case Plug() | Unplug():
                text = (
                    f"that {event.node} was {'plugged in' if type(event) is Plug else 'unplugged'}"
                )
                self._hits.append(_Hit(self._packets, "bus-reset", text))
            case Capture():
                self._has_times = not {"time", "long_pauses"} & set(event.hidden)

    def _packet(self, packet: Packet) -> None:
        self._packets, self._now = self._packets + 1, packet.time
        self._active.add(packet.source)
        if packet.ack != Ack.MISSING and not (
            packet.destination == BROADCAST or unknown(packet) & {"ack"}
        ):
            self._active.add(packet.destination)
            pair = _pair(packet)
            if packet.speed > self._speeds.get(pair, 0) and "speed" not in unknown(packet):
                self._speeds[pair] = packet.speed
        for earlier in self._unacked:
            if earlier.packet.destination in self._active:
                _rule_out(earlier.problem, earlier.switched_off)
            if _answers(packet, earlier.packet) and earlier.ack_lost in earlier.problem.causes:
                earlier.problem.causes = (earlier.ack_lost,)
        if self._unacked:  # a later request may use the label again
            waiting = [u for u in self._unacked if _label(u.packet) != _label(packet)]
            self._unacked = deque(waiting, _REMEMBERED)

    def _reset(self, event: BusReset) -> None:
        before = len(self._self_ids)
        self._self_ids = now = [SelfId.unpack(value.to_bytes(4)) for value in event.self_ids]
        self._active, self._speeds, self._reset_cause = set(), {}, None
        self._unacked.clear()
        self._reset_at = event.time if self._reset_at is None else self._reset_at
        if before and now and before != len(now):
            self._reset_cause = (
                f"A node was plugged {'in' if len(now) > before else 'out'}, or a loose cable made"
                f" it seem so: the self-IDs list {len(now)} where there were {before}."
            )
        elif event.by:
            self._reset_cause = f"{event.by} asked for the reset."
        elif before and now:
            self._reset_cause = (
                "A node asked for the reset, or a cable lost contact for a moment. The self-IDs"
                " list as many nodes as before."
            )

    def _fault(self, event: FaultHit) -> None:
        kind = "fault" if event.action in ACTIONS else "quirk"
        place = f" at packet {event.packet}" * bool(event.packet)
        text = f"the {kind} {event.action}{place}: {event.text}"
        hit = _Hit(event.packet or self._packets, event.action, text)
        if " is stuck " in event.text:
            self._hang = hit
        elif event.action == "hang" and self._hang:  # its end, which also ends the stalled work
            hit, self._hang = self._hang._replace(packet=self._packets), None
        self._hits.append(hit)
        if self._latest and self._latest[0].packet == event.packet:  # recorded after its packet
            self.settle(*self._latest)

    def reset_cause(self, kind: str) -> Cause:
        """Why the bus has just been reset. `kind` is the option that picks the packet before."""
        return Cause(self._reset_cause or symptoms.RESET_IN_IO.text, f"fault bus-reset {kind}")

    def missing_ack(self, packet: Packet, shows: str, kind: str, receiver: Party) -> Problem:
        """The problem of a packet that got no ack. `kind` picks such a packet in a fault."""
        node, sender = packet.destination, Party.DEVICE if receiver is Party.HOST else Party.HOST
        number, has_speed = node - LOCAL_BUS, "speed" not in unknown(packet)
        if self._self_ids and number >= len(self._self_ids):
            cause = Cause(f"The {sender} used a node ID from before the last bus reset.", "unplug")
            return Problem(f"{shows} The self-IDs list no node {node:04x}.", (cause,), sender)
        self_id = self._self_ids[number] if self._self_ids and number >= 0 else None
        if self_id and not self_id.link_active and node not in self._active:
            shows += (
                f" The self-ID of node {node:04x} says that its link is off, so no ack was due."
            )
            return Problem(shows, symptoms.LINK_OFF, receiver)
        if self_id and has_speed and packet.speed > self_id.sp != _ANY_SPEED:
            shows += (
                f" It was sent at {Speed(packet.speed).name}, and the self-ID of node {node:04x}"
                f" allows only {Speed(self_id.sp).name}."
            )
            return Problem(shows, (), sender)
        switched_off = Cause(f"The {receiver} is switched off.")
        ack_lost = Cause("The packet arrived, and its ack was lost.", f"fault lose-ack {kind}")
        lost = Cause(f"{symptoms.BAD_CABLE} lost the packet.", f"fault drop {kind}")
        problem = Problem(shows, (lost, ack_lost, switched_off), Party.BUS)
        if has_speed and packet.speed > self._speeds.get(_pair(packet), 0):
            slower = f"fault drop faster-than={Speed(packet.speed - 1).name.lower()} times=0"
            too_fast = Cause("The cable cannot carry this speed.", slower)
            worked_slower = node in self._active
            problem.causes = (
                (too_fast, *problem.causes) if worked_slower else (*problem.causes, too_fast)
            )
        self._active.discard(node)
        self._unacked.append(_Unacked(problem, packet, switched_off, ack_lost))
        return problem

    def settle(self, problem: Problem, since: int, stalled: bool = False) -> Problem:
        """Put a recorded fault in place of a problem's guesses, if one of them names that fault.

        Only faults from the packet `since` on count, and for `stalled` work any hang that lasts.
        """
        self._latest = problem, since
        if self._has_times and self._reset_at is not None and self._now - self._reset_at < SECOND:
            # A device holds a login for at least a second.
            problem.causes = tuple(
                c for c in problem.causes if c.text != symptoms.LATE_RECONNECT.text
            )
        steps = [(cause.simulate or "").split() for cause in problem.causes]
        guessed = {_SAME_SYMPTOM.get(step[1], step[1]) for step in steps if step[:1] == ["fault"]}
        guessed |= {"hang"} if stalled and self._hang else set()
        hits = [hit for hit in self._hits if hit.packet >= since]
        for hit in reversed([self._hang, *hits] if self._hang and stalled else hits):
            is_quirk = hit.action not in ACTIONS and problem.turn is Party.DEVICE
            if is_quirk or _SAME_SYMPTOM.get(hit.action, hit.action) in guessed:
                problem.recorded_cause, problem.causes = hit.text, ()
                break
        return problem


def _pair(packet: Packet) -> tuple[int, int]:
    return min(packet.source, packet.destination), max(packet.source, packet.destination)


def _label(packet: Packet) -> tuple[int, int, int]:
    return packet.source, packet.destination, packet.tlabel


def _answers(packet: Packet, request: Packet) -> bool:
    swapped = packet.destination, packet.source, packet.tlabel
    return request.is_request and not packet.is_request and swapped == _label(request)


def _rule_out(problem: Problem, cause: Cause) -> None:
    problem.causes = tuple(other for other in problem.causes if other != cause)
