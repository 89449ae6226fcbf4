"""A trace as a list of actions, each with all the packets that belong to it.

An action is a command or a management request, from the write that starts it to its status; a run
of ROM reads; a bus reset; or any other transaction. Packets are put together by the pointers that
the target followed, so a wrong link or a status for the wrong ORB gives other actions.
"""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple

from busmodel import BusReset, Event, Packet, TCode
from busmodel.codes import READS
from busmodel.transfer import Segment
from sbp2sim.diff.addresses import without_addresses
from sbp2sim.diff.entries import Entry, EntryReader
from sbp2sim.events import AgentChange, Poke, Step
from sbp2sim.protocol import NextOrb
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS
from sbp2sim.trace.decoding.tracked import (
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)
from sbp2sim.view.describe import SHOWN_BYTES
from sbp2sim.view.terminal import MIN_NAME_WIDTH, name_width

#: An action can still take a late packet until this many more have begun, or if it has not ended,
#: until the second number have.
WAIT_FOR, LONGEST_WAIT = 64, 4096


class Part(NamedTuple):
    """An event of an action. `event` is that of `entry` without its addresses."""

    entry: Entry
    event: Event


class MovedData:
    """The bytes that a command moved, in the order of its buffer, however they were cut."""

    def __init__(self) -> None:
        #: The buffer, once it is known.
        self.segments: list[Segment] | None = None
        #: The packets, by the place in the buffer at which each starts.
        self.packets: dict[int, Entry] = {}
        #: The ranges of the buffer that were moved, and a hash of their bytes.
        self.ranges: list[range] = []
        self.digest = b""
        self._segment = self._segment_start = 0
        self._stored: tuple[IO[bytes], int, int] | None = None

    @property
    def size(self) -> int | None:
        return None if self.segments is None else sum(length for _, length in self.segments)

    def add(self, entry: Entry, request: Packet | None) -> None:
        place = self._place(request.offset) if request else None
        self.packets[(entry.position or 0) if place is None else place] = entry

    def _place(self, address: int) -> int | None:
        """Search from the latest segment on, since a table may name the same memory twice."""
        segments, again = self.segments or [], None
        for _ in range(len(segments) + 1 if segments else 0):
            base, length = segments[self._segment]
            place = self._segment_start + address - base
            if 0 <= address - base < length:
                if place not in self.packets:
                    return place
                again = place
            self._segment = (self._segment + 1) % len(segments)
            self._segment_start = self._segment_start + length if self._segment else 0
        return again

    def finish(self) -> None:
        self.packets = dict(sorted(self.packets.items()))
        for place, entry in self.packets.items():
            joins = self.ranges and self.ranges[-1].stop == place
            start = self.ranges.pop().start if joins else place
            self.ranges.append(range(start, place + entry.packet.length))
        self.digest = hashlib.sha256(self.content()).digest()

    def content(self) -> bytes:
        if self._stored is None:
            return b"".join(entry.packet.data for entry in self.packets.values())
        file, start, length = self._stored
        file.seek(start)
        return file.read(length)

    def move_to(self, file: IO[bytes]) -> None:
        """Keep the bytes at the end of `file`, so that many actions fit into memory."""
        content = self.content()
        self._stored = file, file.seek(0, 2), len(content)
        file.write(content)
        first = next((entry.seen for entry in self.packets.values()), None)
        for place, entry in self.packets.items():
            assert first
            assert entry.seen
            start = replace(entry.packet, data=entry.packet.data[:SHOWN_BYTES])
            seen = replace(entry.seen, packet=start, transaction=first.transaction)
            self.packets[place] = Entry(start, entry.index, seen)


@dataclass(slots=True, eq=False)
class RecordedAction:
    """One thing that was done. The last action of a trace has no parts, and stands for its end."""

    parts: list[Part] = field(default_factory=list)
    request: TrackedCommand | TrackedManagement | None = None
    data: MovedData | None = None
    #: The decoded events that `show` prints for it, and the width of its column of names.
    shown: list[Event] = field(default_factory=list)
    name_width: int = MIN_NAME_WIDTH
    #: How many later ORBs of its login got their status first.
    overtaken: int = 0
    #: The DOORBELL writes since the action before. Their place depends on timing.
    doorbells: "list[RecordedAction]" = field(default_factory=list)
    is_doorbell: bool = False
    #: It is a link that the target has read and has not followed.
    is_link: bool = False

    @property
    def title(self) -> str | None:
        """The command with its arguments, or the management function."""
        if isinstance(self.request, TrackedCommand):
            return self.request.title
        return self.request.name if self.request else None

    @property
    def main(self) -> Entry | None:
        """The entry that best says what it is: for a request, the one that brought the ORB."""
        entries = [part.entry for part in self.parts]
        return next((entry for entry in entries if _brings_orb(entry)), next(iter(entries), None))


def _brings_orb(entry: Entry) -> bool:
    return entry.role in (Role.ORB, Role.MANAGEMENT_ORB) and bool(entry.packet.data)


def read_actions(source: Iterable[Event], *, events: bool) -> Iterator[RecordedAction]:
    """The actions of a trace, in the order in which they began. `events` adds all other events."""
    reader, grouper = EntryReader(), _Grouper(events)
    for event in source:
        entry = reader.feed(event)
        grouper.take(entry, reader.latest)
        yield from grouper.finished()
    grouper.take(None, reader.finish())
    yield from grouper.finished(at_end=True)


class _Grouper:
    """Puts each entry into its action, and gives out the actions that are complete."""

    def __init__(self, events: bool) -> None:
        self._events, self._name_width = events, MIN_NAME_WIDTH
        self._queue: deque[RecordedAction] = deque()
        self._doorbells: list[RecordedAction] = []
        #: The action of each transaction and request, and the same the other way round.
        self._action_of: dict[object, RecordedAction] = {}
        self._members: dict[RecordedAction, list[object]] = {}
        #: For each login, the ORB that was last written to ORB_POINTER and the last link read.
        self._pointers: dict[TrackedLogin, tuple[int | None, RecordedAction]] = {}
        self._links: dict[TrackedLogin, tuple[int, RecordedAction]] = {}
        self._rom_reads: dict[tuple[str, str], RecordedAction] = {}
        self._overtaken: dict[RecordedAction, int] = {}

    def take(self, entry: Entry | None, shown: list[Event]) -> None:
        if entry and entry.seen:
            self._packet(entry, entry.seen)
        elif entry:
            self._name_width = name_width(entry.event, self._name_width)
            if isinstance(entry.event, BusReset):
                self._rom_reads.clear()
            if self._events or isinstance(entry.event, BusReset):
                action = self._begin()
                action.parts.append(Part(entry, _event_without_addresses(entry.event)))
                action.shown.append(entry.event)
        for event in shown:
            if isinstance(event, decoded.Decoded) and not isinstance(event, decoded.PacketSeen):
                self._decoded(event, entry)

    def finished(self, *, at_end: bool = False) -> Iterator[RecordedAction]:
        queue = self._queue
        while len(queue) > (0 if at_end else WAIT_FOR):
            if not at_end and len(queue) <= LONGEST_WAIT and self._is_open(queue[0]):
                return
            action = queue.popleft()
            self._overtaken.pop(action, None)
            for member in self._members.pop(action):
                if self._action_of.get(member) is action:
                    del self._action_of[member]
            if action.is_doorbell:
                self._doorbells.append(action)
            elif action.parts:
                if action.data:
                    action.data.finish()
                action.doorbells, self._doorbells = self._doorbells, []
                yield action
        if at_end:
            yield RecordedAction(doorbells=self._doorbells)

    def _is_open(self, action: RecordedAction) -> bool:
        if action.is_link:
            return any(a is action and login.next == at for login, (at, a) in self._links.items())
        return action.request is not None and not action.request.ended_by

    def _begin(self) -> RecordedAction:
        self._queue.append(action := RecordedAction(name_width=self._name_width))
        self._members[action] = []
        return action

    def _join(self, action: RecordedAction, member: object) -> None:
        self._action_of[member] = action
        self._members[action].append(member)

    def _packet(self, entry: Entry, seen: decoded.PacketSeen) -> None:
        t, packet, role = seen.transaction, seen.packet, seen.role
        went_well = packet.ack in ACCEPTED_ACKS and not packet.rcode
        if role is Role.NEXT_ORB and went_well:
            return  # how often a link is read depends on timing
        if (action := self._action_of.get(t)) is None:
            self._join(action := self._action_for(t), t)
            action.is_doorbell = t.register is RegisterName.DOORBELL
        if not went_well:
            action.is_doorbell = False
        elif packet.tcode is TCode.WRITE_RESPONSE or role is Role.PAGE_TABLE:
            return
        elif role is Role.DATA and action.data:
            if packet.tcode in READS:
                return
            previous = next(reversed(action.data.packets.values()), None)
            action.data.add(entry, t.request)
            if previous and _route(previous.packet) == _route(packet):
                return
        action.parts.append(Part(entry, without_addresses(seen)))

    def _action_for(self, t: TrackedTransaction) -> RecordedAction:
        """The action that a new transaction belongs to."""
        ends = t.requester, t.responder
        if action := self._action_of.get(t.command or t.management):
            return action
        if t.role is Role.ROM:
            if self._rom_reads.get(ends) not in self._members:
                self._rom_reads[ends] = self._begin()
            return self._rom_reads[ends]
        self._rom_reads.pop(ends, None)
        if t.role is Role.ORB and t.login:
            address, action = self._links.get(t.login, (None, None))
            if action and address == t.orb:
                del self._links[t.login]
                if action in self._members:
                    action.parts.clear()
            address, action = self._pointers.get(t.login, (None, None))
            if action in self._members and address == t.orb and not action.request:
                return action
        action = self._begin()
        if t.management:
            action.request = t.management
            self._join(action, t.management)
        elif t.login and t.register is RegisterName.ORB_POINTER:
            self._pointers[t.login] = t.orb, action
        return action

    def _decoded(self, event: decoded.Decoded, entry: Entry | None) -> None:
        if isinstance(event, decoded.LinkRead) and entry:
            self._link(event, event.link, entry)
        if (action := self._action_of.get(event.transaction)) is None:
            return
        action.shown.append(event)
        command = event.command
        if isinstance(event, decoded.CommandFetched) and command and entry:
            action.request, action.data = command, MovedData()
            self._join(action, command)
            if not (event.orb.page_table_present and event.orb.data_size):
                action.data.segments = [(command.base, command.size)] if command.size else []
            self._link(event, event.orb, entry)
        elif isinstance(event, decoded.PageTableFetched) and action.data and not event.missing:
            action.data.segments = event.segments
        elif isinstance(event, decoded.StatusStored) and command:
            action.overtaken = self._overtaken.get(action, 0)
            for other in command.login.commands:
                if other.number < command.number and (earlier := self._action_of.get(other)):
                    self._overtaken[earlier] = self._overtaken.get(earlier, 0) + 1

    def _link(self, event: decoded.Decoded, link: NextOrb, entry: Entry) -> None:
        """A link is an action of its own until the target follows it."""
        if event.login and entry.seen and not link.null:
            action = self._begin()
            action.is_link, action.shown = True, [event]
            action.parts.append(Part(entry, replace(entry.packet, offset=0, length=0, data=b"")))
            self._links[event.login] = link.next_orb & POINTER_MASK, action


def _route(packet: Packet) -> tuple[int, int, int]:
    return packet.source, packet.destination, packet.speed


def _event_without_addresses(event: Event) -> Event:
    match event:
        case AgentChange():
            return replace(event, orb_pointer=0)
        case Poke():
            return replace(event, address=0, data=b"")
        case Step():  # a line that is added moves all that follow
            return replace(event, line=0)
    return event
