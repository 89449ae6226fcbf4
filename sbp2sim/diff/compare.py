"""Walking two traces side by side.

What is compared is what a driver and a device can see: requests, their outcomes and resets.
A command's data is compared as one string of bytes, however it was cut into packets and
whatever came in between.
"""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain, starmap, zip_longest
from operator import attrgetter, eq

from busmodel import BusReset, Event, Packet, TCode
from sbp2sim.diff import fields
from sbp2sim.diff.difference import Difference, other_event, report
from sbp2sim.diff.entries import Entry, EntryReader
from sbp2sim.diff.fields import Mismatch
from sbp2sim.diff.source import PathLike, Progress, Source, Warn, warn_in_python
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.captures import unknown
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

#: Data packets of one side that may wait for their like on the other.
MAX_WAITING = 16_384

_COMPARED = attrgetter(*fields.HEADER, "length", "data", "speed", "ack")

Found = tuple[Mismatch, Entry | None, Entry | None]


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
        if isinstance(p, BusReset) and isinstance(q, BusReset):
            mismatch = fields.reset_mismatch(p, q)
        if self._events:
            mismatch = mismatch or fields.event_mismatch(p, q)
        if "time" in self._extra and p.time != q.time:
            mismatch = mismatch or Mismatch("time", str(p.time), str(q.time))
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


def _same_packets(a: Source, b: Source) -> bool:
    """The usual case, which needs no decoding: the same packets and resets in the same order."""
    with closing(iter(a)) as these, closing(iter(b)) as those:
        return all(starmap(eq, zip_longest(_essentials(these), _essentials(those))))


def _essentials(events: Iterator[Event]) -> Iterator[object]:
    for event in events:
        if isinstance(event, Packet):
            yield _COMPARED(event)
        elif isinstance(event, BusReset):
            yield event.self_ids


def diff_traces(
    a: PathLike,
    b: PathLike,
    *,
    time: bool = False,
    labels: bool = False,
    events: bool = False,
    warn: Warn = warn_in_python,
    progress: Progress | None = None,
) -> Difference | None:
    """The first difference between two trace or capture files, or None.

    `time` and `labels` compare those too, packet by packet. `events` adds all that no packet
    shows: settings, the targets' own events, steps and notes.
    """
    if not (time or labels or events) and all(x != "-" and os.path.isfile(x) for x in (a, b)):
        warnings: list[str] = []
        if _same_packets(Source(a, warnings.append, progress), Source(b, warnings.append)):
            for message in warnings:
                warn(message)
            return None
    first, second = Source(a, warn, progress), Source(b, warn)
    with closing(iter(first)) as these, closing(iter(second)) as those:
        # As long as the events are just the same, one decoder serves both sides.
        reader = EntryReader()
        for pair in zip_longest(these, those):
            if pair[0] is None or pair[0] != pair[1]:
                break
            reader.feed(pair[0])
        else:
            return None
        ours, theirs = (
            _Side(
                own, chain(filter(None, [head]), rest), every_packet=time or labels, events=events
            )
            for own, head, rest in zip(
                (reader, deepcopy(reader)), pair, (these, those), strict=True
            )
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
        return report(mismatch, about, places, ours.reader.before(x))
