"""Walking two traces side by side, packet by packet.

What is compared is what a driver and a device can see: requests, their outcomes and resets.
A command's data is compared as one string of bytes, however it was cut into packets and
whatever came in between.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain
from operator import attrgetter

from busmodel import BusReset, Event, Packet, TCode
from sbp2sim.diff import fields
from sbp2sim.diff.addresses import without_addresses
from sbp2sim.diff.difference import Difference, other_event, report
from sbp2sim.diff.entries import Entry, EntryReader
from sbp2sim.diff.fields import Found, Mismatch
from sbp2sim.diff.source import Source
from sbp2sim.events import TargetAdded
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

#: Data packets of one side that may wait for their like on the other.
MAX_WAITING = 16_384

#: How many packets before the first unlike pair are decoded for each side.
DECODED_TWICE = 64

_COMPARED_FIELDS = *fields.HEADER, "length", "data", "speed", "ack"
_COMPARED = attrgetter(*_COMPARED_FIELDS)


@dataclass(slots=True)
class _Chunk:
    """A data packet, of which the first `done` bytes have been compared."""

    entry: Entry
    packet: Packet
    address: int
    done: int = 0


class _Side:
    """One of the two traces: the entries that are compared, and its data that waits."""

    def __init__(
        self, reader: EntryReader, source: Iterator[Event], *, every_packet: bool, events: bool
    ) -> None:
        self.reader, self._source = reader, source
        self.data: deque[_Chunk] = deque()
        self.entries = self._entries(every_packet, events)

    def _entries(self, every_packet: bool, events: bool) -> Iterator[Entry]:
        feed = self.reader.feed
        for event in self._source:
            entry = feed(event)
            if not isinstance(event, Packet):
                if events or isinstance(event, BusReset):
                    yield entry
            elif (
                every_packet
                or event.data
                or event.rcode
                or event.ack not in ACCEPTED_ACKS
                # What is left only asks for data, or says that a write went well.
                or (event.tcode is not TCode.WRITE_RESPONSE and entry.position is None)
            ):
                yield entry

    def queue(self, entry: Entry) -> None:
        assert entry.seen
        request = entry.seen.transaction.request or entry.seen.packet
        self.data.append(_Chunk(entry, entry.seen.packet, request.offset))


class _Comparison:
    """A walk through both sides, up to their first difference."""

    def __init__(self, a: _Side, b: _Side, *, time: bool, labels: bool, events: bool) -> None:
        self._a, self._b, self._events = a, b, events
        self._extra = ("tlabel",) * labels + ("time",) * time

    def run(self) -> Found | None:
        a, b = self._a, self._b
        x, y = next(a.entries, None), next(b.entries, None)
        while x or y:
            x_data = not self._extra and x is not None and x.position is not None
            y_data = not self._extra and y is not None and y.position is not None
            if x_data != y_data and (_stray(x, y) or _stray(y, x)):
                x_data = y_data = False
            if not (x_data or y_data):
                if found := self._left_over(x, y) or self._compare(x, y):
                    return found
                x, y = next(a.entries, None), next(b.entries, None)
                continue
            # The side that is behind reads on, so that little has to wait.
            take_x, take_y = x_data and not (y_data and a.data), y_data and not (x_data and b.data)
            if x and take_x:
                a.queue(x)
                x = next(a.entries, None)
            if y and take_y:
                b.queue(y)
                y = next(b.entries, None)
            if found := self._compare_data():
                return found
            if len(a.data) + len(b.data) > MAX_WAITING:
                break
        return self._unmatched(x, y)

    def _compare(self, x: Entry | None, y: Entry | None) -> Found | None:
        if x is None or y is None or x.event.kind != y.event.kind:
            return other_event(x, y), x, y
        p, q = x.event, y.event
        mismatch = None
        if isinstance(p, Packet) and isinstance(q, Packet):
            if _COMPARED(p) != _COMPARED(q):
                mismatch = fields.packet_mismatch(x, y)
            mismatch = mismatch or fields.header_mismatch(p, q, self._extra)
            if mismatch and mismatch.field == "tcode":
                mismatch = other_event(x, y)
            return mismatch and (mismatch, x, y)
        mismatch = fields.other_mismatch(p, q, events=self._events, time="time" in self._extra)
        return mismatch and (mismatch, x, y)

    def _compare_data(self) -> Found | None:
        ours, theirs = self._a.data, self._b.data
        while ours and theirs:
            x, y = ours[0], theirs[0]
            p, q = x.packet, y.packet
            size = min(p.length - x.done, q.length - y.done)
            mismatch = None
            if (p.source, p.destination, p.speed) != (q.source, q.destination, q.speed):
                mismatch = fields.header_mismatch(p, q, ("source", "destination", "speed"))
            if not mismatch and (i := x.address + x.done) != (j := y.address + y.done):
                mismatch = Mismatch("address", f"{i:012x}", f"{j:012x}")
            left, right = p.data[x.done : x.done + size], q.data[y.done : y.done + size]
            if not mismatch and (at := fields.first_unequal(left, right)) is not None:
                offset = (x.entry.position or 0) + x.done + at
                values = f"{left[at]:02x}", f"{right[at]:02x}"
                mismatch = Mismatch(f"data byte {offset}", *values, offset)
            if mismatch:
                return mismatch, x.entry, y.entry
            for chunk, queue in (x, ours), (y, theirs):
                chunk.done += size
                if chunk.done == chunk.packet.length:
                    queue.popleft()
        return None

    def _left_over(self, x: Entry | None, y: Entry | None) -> Found | None:
        """By its status, or a reset, a command's data must have moved on both sides."""
        waiting = self._a.data or self._b.data
        if not waiting:
            return None
        seen = waiting[0].entry.seen
        assert seen
        if x and x.seen and not (x.seen.role is Role.STATUS and x.seen.orb == seen.orb):
            return None
        return self._unmatched(x, y)

    def _unmatched(self, x: Entry | None, y: Entry | None) -> Found | None:
        waiting = self._a.data or self._b.data
        if not waiting:
            return None
        entry = waiting[0].entry
        offset = (entry.position or 0) + waiting[0].done
        more, less = f"more than {offset} bytes", f"{offset} bytes"
        if self._a.data:
            return Mismatch("length", more, less, offset), entry, y
        return Mismatch("length", less, more, offset), x, entry


def _stray(data: Entry | None, other: Entry | None) -> bool:
    """`other` looks like the data packet beside it, but was refused or went to another address."""
    if not (data and other and data.seen and other.seen) or data.position is None:
        return False
    p, q = data.seen.packet, other.seen.packet
    alike = p.tcode == q.tcode and p.source == q.source and "data" not in unknown(q)
    return alike and other.seen.role in (Role.OTHER, Role.DATA)


def _runs(events: Iterator[Event]) -> Iterator[list[Event]]:
    """The events in lists that each end with a packet or a bus reset, except for the last."""
    run: list[Event] = []
    for event in events:
        run.append(event)
        if isinstance(event, (Packet, BusReset)):
            yield run
            run = []
    yield run


def _skip_common_start(
    a: Iterator[Event], b: Iterator[Event], alike: Callable[[list[Event], list[Event]], bool]
) -> list[tuple[EntryReader, Iterator[Event]]]:
    """Pass over the packets that two traces start with in common, with one decoder for both.

    Returns a reader for each side, and the events that it has yet to be fed.
    """
    reader, count, headers = EntryReader(), 0, dict[str, Event]()
    these, those = _runs(a), _runs(b)
    # The last few go to each side's own decoder, which needs the true times of open requests.
    waiting: deque[tuple[list[Event], list[Event]]] = deque()
    for x, y in zip(these, those, strict=False):
        waiting.append((x, y))
        if not (x and y and isinstance(x[-1], (Packet, BusReset)) and alike(x, y)):
            break
        if len(waiting) > DECODED_TWICE:
            x, y = waiting.popleft()
            reader.skip(x)
            count += len(y)
            if len(y) > 1:
                headers |= {e.node: e for e in y if isinstance(e, TargetAdded)}
    other = deepcopy(reader)
    other.skip(list(headers.values()))
    other.index = count - 1
    return [
        (reader, chain.from_iterable(chain([x for x, _ in waiting], these))),
        (other, chain.from_iterable(chain([y for _, y in waiting], those))),
    ]


def first_difference(
    first: Source, second: Source, *, time: bool, labels: bool, events: bool
) -> tuple[Difference, bool] | None:
    """The first difference, and whether it may be one of addresses alone."""
    key = attrgetter(*_COMPARED_FIELDS, "tlabel", *["time"] * time)

    def alike(x: list[Event], y: list[Event]) -> bool:
        p, q = x[-1], y[-1]
        if events:
            return x == y
        if isinstance(p, BusReset) and isinstance(q, BusReset):
            return replace(p, time=p.time if time else q.time) == q
        return isinstance(p, Packet) and isinstance(q, Packet) and key(p) == key(q)

    with closing(iter(first)) as these, closing(iter(second)) as those:
        ours, theirs = (
            _Side(reader, rest, every_packet=time or labels, events=events)
            for reader, rest in _skip_common_start(these, those, alike)
        )
        found = _Comparison(ours, theirs, time=time, labels=labels, events=events).run()
        if found is None:
            return None
        mismatch, x, y = found
        named = [entry for entry in (x, y) if entry and entry.role is not Role.OTHER]
        if mismatch.field == "length":
            named.sort(key=lambda entry: entry.position is None)
        about = named[0] if named else x or y
        assert about
        places = first.place(x), second.place(y)
        difference = report(mismatch, about, places, ours.reader.before(x))
        compared = mismatch.field not in ("time", "tlabel")
        return difference, compared and _same_but_for_addresses(x, y)


def _same_but_for_addresses(x: Entry | None, y: Entry | None) -> bool:
    if not (x and y and x.seen and y.seen) or x.role is not y.role:
        return False
    if x.role is Role.DATA and x.packet.offset == y.packet.offset:
        return False
    p, q = (Entry(without_addresses(seen), 0) for seen in (x.seen, y.seen))
    return not fields.packet_mismatch(p, q)
