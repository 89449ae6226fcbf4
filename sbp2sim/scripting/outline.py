"""What a run did, without its addresses and times, so that a scenario can be held to its trace."""

from collections import Counter
from typing import NamedTuple

from busmodel import BusReset, Event
from sbp2sim.check import Finding
from sbp2sim.check.checker import RuleRunner
from sbp2sim.events import FaultHit
from sbp2sim.faults.fault import ACTIONS
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.decoder import Decoder


class OutlineEntry(NamedTuple):
    """Something that happened. Two runs agree if their marks have the same `what` in order."""

    time: int
    what: tuple[object, ...]


class Departure(NamedTuple):
    """Where a run departs from the recording, in the recording's time."""

    time: int
    text: str


class Outline:
    """The statuses, the findings and the other marks of the events that `feed` is given.

    Fetches are listed apart, since how far a target reads ahead is a matter of microseconds.
    """

    def __init__(self) -> None:
        self.decoder = Decoder()
        self._rules = RuleRunner(self.decoder)
        self.findings: list[Finding] = []
        self.statuses: list[OutlineEntry] = []
        self.actions: list[OutlineEntry] = []
        self.fetches: list[OutlineEntry] = []
        self.data: list[OutlineEntry] = []

    def feed(self, event: Event) -> list[Event]:
        """Take the next event, and return what the decoder makes of it."""
        output = self.decoder.feed(event)
        self.findings += self._rules.take(event, output)
        for item in output:
            self._mark(item)
        return output

    def finish(self) -> None:
        self.findings += self._rules.finish()

    @property
    def errors(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "error"]

    @property
    def last_mark(self) -> int:
        """The time of the last thing that a scenario must live to see."""
        lists = self.actions, self.fetches, self.data
        return max(
            [*(marks[-1].time for marks in lists if marks), *(x.time for x in self.errors), 0]
        )

    def _mark(self, event: Event) -> None:
        what: tuple[object, ...]
        match event:
            case decoded.StatusStored():
                what = "status", event.request, event.block[:2], event.block[8:]
                self.statuses.append(OutlineEntry(event.time, what))
            case decoded.CommandFetched():
                orb = event.orb
                what = event.info.name, event.command_block.rstrip(b"\0"), orb.notify, orb.rq_fmt
                self.fetches.append(OutlineEntry(event.time, what))
                return
            case decoded.DataMoved() if event.command and event.command.moved:
                if event.command.ended_by in (None, "status") and _whole(event):
                    self.data.append(OutlineEntry(event.time, ("data", event.length, event.crc32)))
                return
            case decoded.Access() if event.register:
                what = event.operation, event.register
            case decoded.Failed() if event.role is not Role.ROM:
                what = "failed", event.register or event.role, event.error
            case BusReset() if self.decoder.packet_count:
                what = ("bus reset",)
            case FaultHit() if event.action in ACTIONS and not event.text.endswith("(rom)"):
                if (event.packet or 0) > self.decoder.packet_count:
                    return  # a packet that is held back may never be seen
                what = "fault", event.action
            case _:
                return
        self.actions.append(OutlineEntry(event.time, what))

    def result_difference(self, run: "Outline") -> Departure | None:
        """The first difference in the statuses or in the error findings."""
        return _first(self.statuses, run.statuses, "statuses") or self._finding_difference(run)

    def difference(self, run: "Outline") -> Departure | None:
        """The first difference of any kind."""
        found = [
            _first(self.actions, run.actions, "register accesses, faults and statuses"),
            _first(self.fetches, run.fetches, "ORBs"),
            _first(self.data, run.data, "data"),
        ]
        return min(filter(None, found), default=None) or self._finding_difference(run)

    def _finding_difference(self, run: "Outline") -> Departure | None:
        mine, theirs = _counts(self.errors), _counts(run.errors)
        for finding in self.errors:
            if mine[finding.rule] > theirs[finding.rule]:
                return Departure(finding.time, f"the finding {finding.rule} is missing")
        for finding in run.errors:
            if theirs[finding.rule] > mine[finding.rule]:
                pairs = zip(self.actions, run.actions, strict=False)
                time = max(
                    (one.time for one, other in pairs if other.time <= finding.time), default=0
                )
                return Departure(time, f"the finding {finding.rule} is new")
        return None


def _whole(data: decoded.DataMoved) -> bool:
    """Where a transfer is cut short depends on the layout of its page table."""
    command = data.command
    return command is not None and data.length >= min(command.size, command.info.transfer or 0)


def _counts(findings: list[Finding]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for finding in findings:
        counts[finding.rule] += finding.count
    return counts


def _first(recorded: list[OutlineEntry], run: list[OutlineEntry], name: str) -> Departure | None:
    for index, mark in enumerate(recorded):
        if index == len(run) or run[index].what != mark.what:
            return Departure(mark.time, f"the {name} differ")
    if len(run) > len(recorded):
        return Departure(recorded[-1].time if recorded else 0, f"there are more {name}")
    return None
