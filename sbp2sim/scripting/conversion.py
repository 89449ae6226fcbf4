"""Converting: write the tidiest scenario, run it, and take more care where it differs."""

import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from busmodel import Event
from sbp2sim.errors import InputError
from sbp2sim.scenario import parse_scenario
from sbp2sim.scripting.declarations import Declarations
from sbp2sim.scripting.outline import Departure
from sbp2sim.scripting.plan import Care, Planner, Style, acts
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.text import DataFile, ScriptLine, duration, folded
from sbp2sim.scripting.trial import Trial, try_out
from sbp2sim.scripting.writer import Writer
from sbp2sim.trace.captures.events import HIDDEN

#: How often more care is given to one place, before it is given to the whole. This bounds the runs.
LOCAL_TRIES = 8
#: For each failure at one place: how many steps before it get more care, and how much.
_REMEDIES = ((2, Care.TIMED), (2, Care.RAW), (12, Care.TIMED), (12, Care.RAW))


@dataclass
class Converted:
    """A scenario's text, and the content of its data file, which is empty if it needs none.

    `difference` says how its statuses or error findings differ from the recording's, if they do.
    """

    text: str
    data: bytes
    difference: str | None = None


@dataclass
class _Version:
    style: Style
    lines: list[ScriptLine]
    data: bytes
    trial: Trial
    #: The line of each row of the text.
    rows: list[ScriptLine | None]


def convert(recorded: Iterable[Event], source: str, data_name: str | None) -> Converted:
    """The scenario for a trace or capture, which comments call `source`. Raises InputError.

    Long data goes to a file that the scenario calls `data_name`, or without one into its lines.
    """
    events = list(recorded)
    recording = RecordedFacts(events) if events else None
    if recording is None or not recording.nodes.targets:
        raise InputError(
            f"{source}: it shows no target that fetches an ORB, so it makes no scenario"
        )
    with tempfile.TemporaryDirectory(prefix="sbp2sim-") as folder:
        return _Conversion(recording, source, data_name, Path(folder)).result()


class _Conversion:
    def __init__(self, recording: RecordedFacts, source: str, data_name: str | None, folder: Path):
        self._recording, self._source = recording, source
        self._data_name, self._folder = data_name, folder
        self._declarations = Declarations(recording)
        self._planner = Planner(recording, self._declarations)
        requests = [x for x in recording.items if acts(x) and not getattr(x, "is_rom_read", False)]
        self._starts = [item.start for item in requests] or [0]

    def result(self) -> Converted:
        outline, simulated = self._recording.outline, self._recording.nodes.simulated
        version = self._closest() if simulated else self._version(Style())
        differs = outline.result_difference(version.trial.outline) if simulated else None
        problem = version.trial.problem
        difference = str(problem) if problem else None
        if differs:
            difference = f"{differs.text}, {duration(differs.time, 6)} into the recording"
        lines = [
            *map(_comment, self._heading(difference)),
            ScriptLine(""),
            *self._relaxed(version, difference is None),
        ]
        text = "".join(f"{row}\n" for row in folded(lines))
        return Converted(text, version.data if "@" in text else b"", difference)

    def _closest(self) -> _Version:
        """The first version that does all that the recording did, or else has its results."""
        outline, style = self._recording.outline, Style()
        fallback: _Version | None = None
        tries, at, remedy = 0, -1, 0
        while True:
            version = self._version(style)
            found = outline.difference(version.trial.outline) or self._first_unmet(version)
            if found is None:
                return version
            if fallback is None and not outline.result_difference(version.trial.outline):
                fallback = None if version.trial.problem else version
            tries += 1
            if style.trace_stores and self._blames_our_stores(version):
                style = replace(style, trace_stores=False)
            elif style.care is Care.EXACT:
                return fallback or version
            elif tries <= LOCAL_TRIES and (remedy := remedy * (found.time <= at)) < len(_REMEDIES):
                steps, care = _REMEDIES[remedy]
                index = bisect_right(self._starts, at := max(found.time, at if remedy else 0))
                span = self._starts[max(index - steps, 0)] * (index > steps), at, care
                style, remedy = replace(style, spans=(*style.spans, span)), remedy + 1
            else:
                tries, style = LOCAL_TRIES, replace(style, care=Care(style.care + 1))

    def _blames_our_stores(self, version: _Version) -> bool:
        """The checker sees the scenario's stores, and did not see the driver's in the same way."""
        recorded, run = self._recording.outline, version.trial.outline
        if self._recording.blamed_pokes:
            return False
        mine, theirs = ({x.rule for x in each.errors} for each in (recorded, run))
        stores = any(
            x.step.split(": ")[-1].startswith(("orb", "link", "poke")) for x in version.lines
        )
        return stores and bool(theirs - mine or (mine - theirs and not self._recording.pokes))

    def _first_unmet(self, version: _Version) -> Departure | None:
        for failure in version.trial.unmet:
            if (line := version.rows[failure.line - 1]) and not failure.field.startswith("data"):
                return Departure(line.time, failure.field)
        return Departure(self._recording.end, "") if version.trial.problem else None

    def _version(self, style: Style) -> _Version:
        data, recording = DataFile(self._data_name), self._recording
        plan = self._planner.plan(style)
        lines = Writer(recording, self._declarations, plan, style, data).lines()
        if self._data_name:
            (self._folder / self._data_name).write_bytes(data.content)
        rows = [(row, line) for line in lines for row in line.rows()]
        try:
            scenario = parse_scenario("\n".join(row for row, _ in rows), folder=self._folder)
            trial = try_out(scenario, 4 * len(recording.sent) + 10_000)
        except InputError as error:
            trial = Trial(problem=error)
        return _Version(style, lines, bytes(data.content), trial, [line for _, line in rows])

    def _relaxed(self, version: _Version, same_results: bool) -> list[ScriptLine]:
        """The lines, without what the simulated target does not do. A comment says what that is."""
        simulated = self._recording.nodes.simulated
        for failure in version.trial.unmet:
            if (line := version.rows[failure.line - 1]) is None:
                continue
            if failure.field.startswith("data"):
                sent = "other data" if line.data.startswith("data=@") else line.data[5:]
                remark, line.data = "" if simulated else f"the device sent {sent}", ""
            elif same_results or not simulated:
                remark = f"recorded as {line.expect or 'good'}; here it is {failure.actual}"
                line.expect, line.data = "any", ""
            else:
                continue
            line.comment = "; ".join(filter(None, [line.comment, remark]))
        return version.lines

    def _heading(self, difference: str | None) -> Iterator[str]:
        nodes, errors = self._recording.nodes, self._recording.outline.errors
        yield f"The initiator's side of {self._source}."
        if not nodes.simulated:
            yield "A simulated disk stands in for the device, and comments say where they differ."
        if nodes.capture and nodes.capture.hidden:
            hidden = "; ".join(HIDDEN.get(name, name) for name in nodes.capture.hidden)
            yield f"The capture does not show: {hidden}."
            yield "Any data that is missing is taken to be zeros."
        if errors and nodes.simulated:
            yield f"'run --check' finds: {', '.join(dict.fromkeys(x.rule for x in errors))}."
        if difference:
            yield f"It does not run as recorded: {difference}."


def _comment(text: str) -> ScriptLine:
    return ScriptLine("", comment=text)
