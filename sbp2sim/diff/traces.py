"""Comparing two files: the choice between the comparison by packets and that by actions."""

import filecmp
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

from sbp2sim.diff.actions import RecordedAction, read_actions
from sbp2sim.diff.align import align
from sbp2sim.diff.by_action import ActionComparison, Change
from sbp2sim.diff.compare import first_difference
from sbp2sim.diff.difference import FLAG, Difference, report
from sbp2sim.diff.source import PathLike, Progress, Source, Warn, as_file, warn_in_python
from sbp2sim.errors import InputError
from sbp2sim.text import count
from sbp2sim.trace.decoding.decoded import DataMoved
from sbp2sim.trace.streams import source_name
from sbp2sim.view.describe import describe
from sbp2sim.view.terminal import format_line

ONLY_ADDRESSES = f"only addresses differ; {FLAG} compares what was done"
MORE_THAN_ADDRESSES = f"this is only an address; {FLAG} shows what else differs"
_ADDRESS = re.compile(r"\b[0-9a-f]{8,12}\b")


def diff_traces(
    a: PathLike,
    b: PathLike,
    *,
    time: bool = False,
    labels: bool = False,
    events: bool = False,
    ignore_addresses: bool = False,
    warn: Warn = warn_in_python,
    progress: Progress | None = None,
) -> Difference | None:
    """The first difference between two trace or capture files, or None.

    `time` and `labels` compare those too, packet by packet. `events` adds all that no packet
    shows: settings, the targets' own events, steps and notes. `ignore_addresses` compares what was
    done, wherever the initiators' memory lay.
    """
    with ExitStack() as stack:
        files = _Files(a, b, stack, warn, progress, time=time, labels=labels, events=events)
        if files.are_identical():
            return None
        if ignore_addresses:
            return next(iter(files.reports(files.by_actions(every=False).changes)), None)
        return files.by_packets()


def all_differences(
    a: PathLike,
    b: PathLike,
    *,
    time: bool = False,
    labels: bool = False,
    events: bool = False,
    ignore_addresses: bool = False,
    warn: Warn = warn_in_python,
    progress: Progress | None = None,
) -> list[Difference]:
    """Every difference between two files, in order. The options are those of `diff_traces`.

    Commands that were added or removed together are one difference, and so are all addresses.
    """
    with ExitStack() as stack:
        files = _Files(a, b, stack, warn, progress, time=time, labels=labels, events=events)
        if files.are_identical():
            return []
        found = files.by_actions(every=True)
        changes = found.changes
        if found.moved and not ignore_addresses:
            where = f"in {count(found.moved_count, 'action')}; {FLAG} leaves them out"
            found.moved.note = f"addresses differ {where}" if changes else ONLY_ADDRESSES
            changes = [*changes, found.moved]
        if changes or ignore_addresses:
            return files.reports(sorted(changes, key=lambda change: change.order))
        difference = files.by_packets()  # such as packets that came in another order
        if difference is None:
            return []
        return [replace(difference, change=(f"- {difference.a}", f"+ {difference.b}"))]


class _Files:
    """Two files, and what is to be compared in them. They may be read more than once."""

    def __init__(
        self,
        a: PathLike,
        b: PathLike,
        stack: ExitStack,
        warn: Warn,
        progress: Progress | None,
        **options: bool,
    ) -> None:
        warned = set[str]()

        def warn_once(message: str) -> None:
            if message not in warned:
                warned.add(message)
                warn(message)

        self._first = Source(as_file(a, stack), warn_once, progress, source_name(a))
        self._second = Source(as_file(b, stack), warn_once, None, source_name(b))
        self._options = options

    def are_identical(self) -> bool:
        filecmp.clear_cache()  # which trusts a file's size and time
        if not filecmp.cmp(self._first.path, self._second.path, shallow=False):
            return False
        deque(chain(self._first, self._second), maxlen=0)  # a damaged file is an error all the same
        return True

    def by_packets(self) -> Difference | None:
        if (found := first_difference(self._first, self._second, **self._options)) is None:
            return None
        difference, may_be_an_address = found
        if may_be_an_address:
            with suppress(InputError):  # for damage after the difference, which stands without it
                actions = self.by_actions(every=False)
                if actions.moved:
                    note = MORE_THAN_ADDRESSES if actions.changes else ONLY_ADDRESSES
                    return replace(difference, note=note)
        return difference

    def by_actions(self, *, every: bool) -> ActionComparison:
        options = self._options
        extra = ("tlabel",) * options["labels"] + ("time",) * options["time"]
        comparison = ActionComparison(extra, events=options["events"])
        with closing(iter(self._first)) as these, closing(iter(self._second)) as those:
            a, b = (read_actions(side, events=options["events"]) for side in (these, those))
            comparison.run(a, b, every=every)
        return comparison

    def reports(self, changes: Sequence[Change]) -> list[Difference]:
        ours = self._first.places([change.x for change in changes])
        theirs = self._second.places([change.y for change in changes])
        differences = []
        for change, *places in zip(changes, ours, theirs, strict=True):
            about = change.about
            before = [event for action in change.before for event in action.shown]
            difference = report(change.mismatch, about, (places[0], places[1]), before)
            subject, lines = change.subject or difference.subject, tuple(_show_change(change))
            differences.append(replace(difference, subject=subject, change=lines, note=change.note))
        return differences


def _show_change(change: Change) -> Iterator[str]:
    """The lines of `show` for both sides of a change, after the one that leads up to it."""
    for line in _lines(change.before)[-1:]:
        yield f" {line.text}"
    key = attrgetter("words" if change.note else "gist")
    for ours, theirs, same in align(_lines(change.a), _lines(change.b), [key]):
        if same:
            yield f" {ours[0].text}"
        else:
            yield from (f"-{line.text}" for line in ours)
            yield from (f"+{line.text}" for line in theirs)


class _Line(NamedTuple):
    text: str  # as `show` prints it
    words: str  # without the time
    gist: object  # without a request's addresses, and with all of its data


def _lines(actions: Sequence[RecordedAction]) -> list[_Line]:
    lines = []
    shown = [(event, action) for action in actions for event in action.shown]
    for event, action in sorted(shown, key=lambda pair: pair[0].time):
        line = describe(event)
        gist: object = _ADDRESS.sub("", str(line)) if action.request else str(line)
        if isinstance(event, DataMoved):
            gist = event.length, event.crc32
        lines.append(_Line(format_line(event.time, line, action.name_width), str(line), gist))
    return lines
