"""Comparing two traces action by action, which is what `--all` and `--ignore-addresses` do."""

import tempfile
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import IO

from busmodel import Packet
from busmodel.transfer import Segment
from sbp2sim.diff import fields
from sbp2sim.diff.actions import MovedData, Part, RecordedAction
from sbp2sim.diff.align import align
from sbp2sim.diff.difference import ADDED, CONTEXT, REMOVED, REPLACED, other_event, subject_of
from sbp2sim.diff.entries import Entry
from sbp2sim.diff.fields import Found, Mismatch
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.text import count
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

#: How many actions are read to tell of what kind the first difference is.
LOOKAHEAD = 1000

Piece = tuple[Sequence[RecordedAction], Sequence[RecordedAction], bool]


@dataclass(slots=True)
class Change:
    """A difference between the actions `a` and `b`, which shows at the entries `x` and `y`."""

    mismatch: Mismatch
    x: Entry | None
    y: Entry | None
    a: Sequence[RecordedAction]
    b: Sequence[RecordedAction]
    before: Sequence[RecordedAction]
    #: The place among the changes.
    order: int
    subject: str | None = None
    note: str | None = None

    @property
    def about(self) -> Entry:
        """The entry that names what the change concerns."""
        entries = (self.y, self.x) if self.mismatch.field == ADDED else (self.x, self.y)
        return next(filter(None, entries))


class ActionComparison:
    """The changes between two lists of actions. `extra` names more fields of packets to compare.

    An added or removed request moves the driver's later buffers and brings a DOORBELL write with
    it. So addresses and those writes are compared only if there is no such request. It also
    decides whether the next command starts a list, so that is not compared either.
    """

    def __init__(self, extra: tuple[str, ...], *, events: bool) -> None:
        self._extra, self._events = extra, events
        self.changes: list[Change] = []
        #: The first difference in an address, and the number of actions that have one.
        self.moved: Change | None = None
        self.moved_count = 0
        self._doorbell: Change | None = None
        self._more_doorbells = 0

    def run(self, a: Iterator[RecordedAction], b: Iterator[RecordedAction], *, every: bool) -> None:
        """Find `every` change, or else the first."""
        before: deque[RecordedAction] = deque(maxlen=CONTEXT)
        same_requests, gap, follows_gap = True, None, False
        with tempfile.TemporaryFile() as store:
            for order, (ours, theirs, paired) in enumerate(self._pieces(a, b, store, every)):
                if not paired:
                    gap, same_requests = (ours, theirs), False
                    continue
                x, y = ours[0], theirs[0]
                if gap:
                    self.changes.append(_gap(*gap, x, y, tuple(before), order - 1))
                    gap, follows_gap = None, True
                if follows_gap and x.data and y.data:
                    x.parts, y.parts, follows_gap = _after_start(x), _after_start(y), False
                if found := self._mismatch(x, y):
                    self.changes.append(Change(*found, ours, theirs, tuple(before), order))
                elif found := _address_mismatch(x, y):
                    self.moved = self.moved or Change(*found, ours, theirs, tuple(before), order)
                    self.moved_count += 1
                if self.changes and not every:
                    del self.changes[1:]
                    return
                self._count_doorbells(x, y, before, order)
                before.append(x)
        if not same_requests:
            self.moved = None
        elif self._doorbell:
            self.changes.append(self._doorbell)

    def _pieces(
        self,
        a: Iterator[RecordedAction],
        b: Iterator[RecordedAction],
        store: IO[bytes],
        every: bool,
    ) -> Iterator[Piece]:
        """The common start is passed on as it is read, and only the rest is held in memory."""
        for x, y in zip(a, b, strict=False):
            if not self._mismatch(x, y):
                yield [x], [y], True
                continue
            limit = None if every else LOOKAHEAD
            ours, theirs = (
                _held(islice(chain([z], rest), limit), store) for z, rest in ((x, a), (y, b))
            )
            yield from align(ours, theirs, (_content, _request, _kind))
            return

    def _mismatch(self, x: RecordedAction, y: RecordedAction) -> Found | None:
        """Compares what was asked for, then the outcome, and then the data."""
        (asked_x, status_x, data_x), (asked_y, status_y, data_y) = _sorted(x), _sorted(y)
        return (
            self._parts_mismatch(asked_x, asked_y)
            or _size_mismatch(x, y)
            or self._parts_mismatch(status_x, status_y)
            or _order_mismatch(x, y)
            or self._parts_mismatch(data_x, data_y)
            or _data_mismatch(x.data, y.data)
        )

    def _parts_mismatch(self, ours: list[Part], theirs: list[Part]) -> Found | None:
        for a, b in zip_longest(ours, theirs):
            x, y = a and a.entry, b and b.entry
            if not (a and b and a.event.kind == b.event.kind and x.role is y.role):
                return other_event(x, y), x, y
            p, q = a.event, b.event
            if not (isinstance(p, Packet) and isinstance(q, Packet)):
                found = fields.other_mismatch(p, q, events=self._events, time="time" in self._extra)
            elif p.tcode is not q.tcode:
                found = other_event(x, y)
            else:
                found = fields.packet_mismatch(Entry(p, 0, x.seen), Entry(q, 0, y.seen))
                found = found or fields.header_mismatch(p, q, self._extra)
            if found:
                return found, x, y
        return None

    def _count_doorbells(
        self, x: RecordedAction, y: RecordedAction, before: Iterable[RecordedAction], order: int
    ) -> None:
        """A write that only comes earlier or later is no difference."""
        was = self._more_doorbells
        self._more_doorbells += len(y.doorbells) - len(x.doorbells)
        if not self._more_doorbells:
            self._doorbell = None
        elif not was:
            shared = min(len(x.doorbells), len(y.doorbells))
            extra = x.doorbells[shared:], y.doorbells[shared:]
            self._doorbell = _gap(*extra, x, y, tuple(before), order)


def _after_start(command: RecordedAction) -> list[Part]:
    """A command's parts without the write to ORB_POINTER, if there was one."""
    return [part for part in command.parts if part.entry.register is not RegisterName.ORB_POINTER]


def _held(actions: Iterable[RecordedAction], store: IO[bytes]) -> list[RecordedAction]:
    held = []
    for action in actions:
        if action.data:
            action.data.move_to(store)
        held.append(action)
    return held if not held[-1].parts else [*held, RecordedAction()]


# The keys by which actions are paired, from the strictest on


def _content(action: RecordedAction) -> Hashable:
    data = action.data and (action.data.digest, action.data.size)
    return _kind(action), data, *(_packet_key(part.event) for part in action.parts)


def _packet_key(event: object) -> Hashable:
    if not isinstance(event, Packet):
        return None
    accepted = event.ack in ACCEPTED_ACKS
    return event.source, event.offset, event.length, event.data, event.rcode, accepted


def _request(action: RecordedAction) -> Hashable:
    return _kind(action), action.title


def _kind(action: RecordedAction) -> Hashable:
    if (main := action.main) is None or action.is_link:
        return action.is_link
    if action.request:
        return action.request.name
    if main.seen is None:
        return main.event.kind
    return main.role, main.register, main.packet.tcode


# What differs between two actions that are paired


def _sorted(action: RecordedAction) -> tuple[list[Part], list[Part], list[Part]]:
    """The parts that ask for something, those of the status, and those of the buffer."""
    asked, status, data = list[Part](), list[Part](), list[Part]()
    lists = {Role.STATUS: status, Role.DATA: data, Role.PAGE_TABLE: data} if action.request else {}
    for part in action.parts:
        lists.get(part.entry.role, asked).append(part)
    return asked, status, data


def _size_mismatch(x: RecordedAction, y: RecordedAction) -> Found | None:
    """A command that fails early leaves its page table unread, and so its size unknown."""
    sizes = x.data and x.data.size, y.data and y.data.size
    if None in sizes or sizes[0] == sizes[1]:
        return None
    return Mismatch("size of the buffer", f"{sizes[0]} bytes", f"{sizes[1]} bytes"), x.main, y.main


def _order_mismatch(x: RecordedAction, y: RecordedAction) -> Found | None:
    if x.overtaken == y.overtaken:
        return None
    ours, theirs = (
        f"after the status of {count(later, 'later ORB')}" if later else "in its turn"
        for later in (x.overtaken, y.overtaken)
    )
    return Mismatch("order", ours, theirs), x.parts[-1].entry, y.parts[-1].entry


def _data_mismatch(a: MovedData | None, b: MovedData | None) -> Found | None:
    if a is None or b is None or (a.digest, a.ranges) == (b.digest, b.ranges):
        return None
    if a.ranges != b.ranges:
        ends = (next(reversed(data.packets.values()), None) for data in (a, b))
        return Mismatch("bytes moved", _ranges(a), _ranges(b)), next(ends), next(ends)
    left, right = a.content(), b.content()
    if (at := fields.first_unequal(left, right)) is None:
        return None  # a capture has only the start of it
    place = next(islice(chain.from_iterable(a.ranges), at, None))
    x, y = (data.packets[max(start for start in data.packets if start <= place)] for data in (a, b))
    return Mismatch(f"data byte {place}", f"{left[at]:02x}", f"{right[at]:02x}", place), x, y


def _ranges(data: MovedData) -> str:
    shown = [f"{each.start} to {each.stop - 1}" for each in data.ranges[:3]]
    return ", ".join(shown + ["..."] * (len(data.ranges) > 3)) or "none"


def _address_mismatch(x: RecordedAction, y: RecordedAction) -> Found | None:
    """Compares the addresses of two actions that are otherwise the same."""
    for a, b in zip(chain(*_sorted(x)[:2]), chain(*_sorted(y)[:2]), strict=True):
        if a.entry.seen and b.entry.seen:
            found = fields.header_mismatch(a.entry.packet, b.entry.packet, ("offset",))
            if found:
                return found, a.entry, b.entry
    if x.data and y.data:
        for ours, theirs in zip_longest(x.data.segments or (), y.data.segments or ()):
            if ours != theirs:
                return Mismatch("buffer", _segment(ours), _segment(theirs)), x.main, y.main
    return None


def _segment(segment: Segment | None) -> str:
    return f"{segment[1]} bytes at {segment[0]:012x}" if segment else "none"


# Actions that only one side has


def _gap(
    ours: Sequence[RecordedAction],
    theirs: Sequence[RecordedAction],
    next_a: RecordedAction,
    next_b: RecordedAction,
    before: Sequence[RecordedAction],
    order: int,
) -> Change:
    """The change for the actions that stand before a pair, and have no like on the other side."""
    field = REMOVED if not theirs else ADDED if not ours else REPLACED
    x, y = _leading(ours or [next_a]).main, _leading(theirs or [next_b]).main
    mismatch = Mismatch(field, _names(ours), _names(theirs))
    return Change(mismatch, x, y, ours, theirs, before, order, _names(ours or theirs))


def _leading(actions: Sequence[RecordedAction]) -> RecordedAction:
    return next((action for action in actions if action.request), actions[0])


def _names(actions: Sequence[RecordedAction]) -> str:
    if not actions:
        return "nothing"
    first = _leading(actions)
    assert first.main
    name = "a link that the target does not follow" if first.is_link else first.title
    more = f" and {count(len(actions) - 1, 'other action')}" if len(actions) > 1 else ""
    return (name or subject_of(first.main)) + more
