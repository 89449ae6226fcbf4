"""A difference, and its report."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from busmodel import BusReset, Event
from sbp2sim.diff.entries import Entry
from sbp2sim.diff.fields import Mismatch
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import MIN_STATUS_SIZE, Status
from sbp2sim.text import count, printable
from sbp2sim.view.describe import describe

CONTEXT = 8
FLAG = "--ignore-addresses"
#: The `field` of a difference that consists of whole actions, which the other trace lacks.
ADDED, REMOVED, REPLACED = "added", "removed", "replaced"
_SUBJECTS = {
    Role.ROM: "a read of the ROM",
    Role.REGISTER: "a register access",
    Role.MANAGEMENT_ORB: "the ORB",
    Role.PASSWORD: "the password",
    Role.RESPONSE: "the response",
    Role.ORB: "the ORB",
    Role.NEXT_ORB: "next_ORB",
    Role.PAGE_TABLE: "the page table",
    Role.DATA: "the data",
    Role.STATUS: "the status block",
    Role.OTHER: "a packet",
}


@dataclass(frozen=True, slots=True)
class Location:
    """The place of a difference on one side.

    `packet` counts from 1, as `show -v` does; `time` is in ns.

    What is not known is None. Where the trace has ended, only `name` is set.
    """

    name: str
    line: int | None = None
    packet: int | None = None
    time: int | None = None
    event: str | None = None

    @property
    def where(self) -> str:
        """The file's name, with the line if that is known."""
        return f"{self.name}:{self.line}" if self.line else self.name

    def __str__(self) -> str:
        if self.event is None or self.time is None:
            return f"{self.where}: nothing"
        return f"{self.where}, at {self.time / 1e6:.3f} ms: {self.event}"


@dataclass(frozen=True, slots=True)
class Difference:
    """A difference: `field` of `subject` is `expected` at `a`, and `actual` at `b`.

    `command` and `orb` name the request concerned. `offset` is that of a differing byte: in the
    command's data if it is data, and otherwise in the packet. `before` has the lines that led up
    to it. `str` gives the report. In a comparison by actions, `change` has the lines of `show` for
    all that is concerned, each after a space if both sides have it and otherwise after - or +.
    `note` says so if it is a matter of addresses.
    """

    subject: str
    field: str
    expected: str
    actual: str
    a: Location
    b: Location
    command: str | None = None
    orb: int | None = None
    offset: int | None = None
    before: tuple[str, ...] = ()
    change: tuple[str, ...] = ()
    note: str | None = None

    def __str__(self) -> str:
        lines = [
            f"first difference, in {self.subject}: {self.field}",
            f"  expected  {self.expected}",
            f"  actual    {self.actual}",
            f"- {self.a}",
            f"+ {self.b}",
        ]
        if self.before:
            lines += ["before it:", *(f"  {line}" for line in self.before)]
        if self.note:
            lines.append(f"note: {self.note}")
        return "\n".join(map(printable, lines))

    @property
    def summary(self) -> str:
        """The difference in one line."""
        where = f"line {self.a.line}: " if self.a.line else ""
        values = f"expected {self.expected}, actual {self.actual}"
        return printable(f"{where}{self.subject}: {self.field}: {values}")

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return dataclasses.asdict(self)


def listing(differences: Sequence[Difference], flag: str = FLAG) -> str:
    """The report of `--all`. `flag` is the name that notes give the option to ignore addresses."""
    lines = []
    for number, each in enumerate(differences, 1):
        what = f"{each.subject}: {each.field}: expected {each.expected}, actual {each.actual}"
        if each.field in (ADDED, REMOVED):
            what = f"{each.field}: {each.subject}"
        elif each.field == REPLACED:
            what = f"replaced: {each.expected}, by {each.actual}"
        lines += [f"{number}. {what}", f"@@ -{each.a.where} +{each.b.where} @@", *each.change]
        lines += [f"note: {each.note.replace(FLAG, flag)}", ""] if each.note else [""]
    return "\n".join(map(printable, [*lines, count(len(differences), "difference")]))


def subject_of(entry: Entry) -> str:
    seen = entry.seen
    if seen is None:
        reset = isinstance(entry.event, BusReset)
        return "a bus reset" if reset else f"the {entry.event.kind} event"
    subject = seen.transaction.register or _SUBJECTS[seen.role]
    if seen.orb is None or seen.role is Role.REGISTER:
        return subject
    if seen.role in (Role.ORB, Role.MANAGEMENT_ORB) and not seen.packet.data:
        return f"the fetch of ORB {seen.orb:08x}"
    name = f"{entry.title}, " if entry.title else ""
    return f"{subject} of {name}ORB {seen.orb:08x}".removeprefix("the ORB of ")


def other_event(a: Entry | None, b: Entry | None) -> Mismatch:
    """The two sides go on with different things."""
    x, y = ("nothing more" if entry is None else doing(entry, subject=True) for entry in (a, b))
    return Mismatch("what comes next", x, y)


def doing(entry: Entry, *, subject: bool = False) -> str:
    if entry.seen is None:
        return subject_of(entry)
    kind = entry.seen.packet.tcode.name.lower().replace("_", " ")
    return f"a {kind} from {entry.seen.actor}" + (f" ({subject_of(entry)})" if subject else "")


def place_of(name: str, entry: Entry | None, line: int | None = None) -> Location:
    if entry is None:
        return Location(name)
    seen, text = entry.seen, str(describe(entry.seen or entry.event))
    if seen and seen.role is Role.STATUS and len(seen.packet.data) >= MIN_STATUS_SIZE:
        text += f" ({Status.unpack(seen.packet.data)})"
    return Location(name, line, seen.number if seen else None, entry.event.time, text)


def report(
    mismatch: Mismatch, about: Entry, places: tuple[Location, Location], before: list[Event]
) -> Difference:
    shown = [event for event in before if not describe(event).minor][-CONTEXT:]
    return Difference(
        subject_of(about),
        mismatch.field,
        mismatch.expected,
        mismatch.actual,
        *places,
        command=about.title,
        orb=about.seen.orb if about.seen else None,
        offset=mismatch.offset,
        before=tuple(f"{event.time / 1e6:10.3f} ms  {describe(event)}" for event in shown),
    )
