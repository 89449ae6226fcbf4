"""A replay from start to end."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from busmodel import Event
from sbp2sim.diff import Difference
from sbp2sim.diff.entries import Entry
from sbp2sim.diff.source import PathLike, Progress, Source, Warn, as_file, warn_in_python
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.replay.cursor import LOOKAHEAD, READ_AHEAD, RecordingCursor
from sbp2sim.replay.from_capture import CaptureScan, MediumRecovery
from sbp2sim.replay.media import ReplayMedium
from sbp2sim.replay.replayer import BadEvent, Replayer
from sbp2sim.replay.report import corrections, explain
from sbp2sim.replay.simulation import ReplaySimulation, Units
from sbp2sim.target import TargetSettings
from sbp2sim.trace.captures import Capture
from sbp2sim.trace.streams import source_name
from sbp2sim.units import StorageUnit

MAX_NOTES = 10
#: The least data that a packet is expected to hold, when reading ahead for a captured READ.
SMALL_PAYLOAD = 128
#: With any of these, the size that a captured disk reports is not taken over.
_SIZE_SETTINGS = {"blocks", "block_size", "quirks"}


@dataclass(frozen=True, slots=True)
class Replay:
    """How a replay went. `notes` say what was not, or could not be, as in the recording."""

    packets: int
    differences: tuple[Difference, ...]
    notes: tuple[str, ...]

    @property
    def equal(self) -> bool:
        return not self.differences

    @property
    def difference(self) -> Difference | None:
        return self.differences[0] if self.differences else None


def replay_trace(
    path: PathLike,
    *,
    units: Units | None = None,
    trace: PathLike | None = None,
    warn: Warn = warn_in_python,
    progress: Progress | None = None,
    **settings: object,
) -> Replay:
    """Play a trace or capture against fresh targets, and compare their side.

    `settings` replace the recorded ones in every target. `units` are fresh logical units of your
    own: a sequence, or one for each target's name. `trace` names a file to record the new run in.
    """
    TargetSettings.from_mapping(settings)
    name = source_name(path)
    with suppress(OSError):
        if trace is not None and "-" not in (path, trace) and Path(path).samefile(trace):
            raise InputError(f"{name}: the new trace would replace the one that is played")
    with ExitStack() as stack:
        path = as_file(path, stack)  # a report takes a second reading
        recording = _Recording(path, name, measure=not settings.keys() & _SIZE_SETTINGS)
        notes: dict[str, None] = {}

        def note(text: str) -> None:
            if len(notes) < MAX_NOTES:
                notes[text] = None

        events = stack.enter_context(closing(recording.events(warn, progress)))
        with ReplaySimulation(trace, settings, units, note) as simulation:
            replayer = _play(simulation, recording, events)
        deviations = replayer.deviations
        if replayer.rom and deviations:
            note("the ROM differs too")
        elif replayer.rom:
            note("all but the ROM is as recorded")
            deviations = [replayer.rom]
        if deviations and recording.scan:
            lacks = "settings, operator actions or faults"
            note(f"a capture shows no {lacks}, and may lose long pauses")
        differences = []
        if deviations:
            again = stack.enter_context(closing(recording.events()))
            differences = explain(deviations, again, recording.source)
            if not (settings or recording.scan):
                for text in corrections(differences[0], simulation.targets.values()):
                    note(text)
        return Replay(simulation.bus.delivered, tuple(differences), tuple(notes))


class _Recording:
    """A file that can be read again and again, always as a trace."""

    def __init__(self, path: PathLike, name: str, *, measure: bool) -> None:
        self._path, self.name = path, name
        self.scan: CaptureScan | None = None
        self.source = Source(path, _ignore, name=name)
        with closing(iter(self.source)) as events:
            # Past the header, whose length `source` needs to find an event's line.
            first = next((event for event in events if not isinstance(event, TargetAdded)), None)
            if isinstance(first, Capture):
                try:
                    self.scan = CaptureScan(self.source, measure=measure)
                except InputError as error:
                    message = str(error)
                    located = message.startswith(name)
                    raise InputError(message if located else f"{name}: {message}") from None

    def events(
        self, warn: Warn | None = None, progress: Progress | None = None
    ) -> Generator[Event, None, None]:
        with closing(iter(Source(self._path, warn or _ignore, progress, self.name))) as events:
            yield from self.scan.as_trace(events) if self.scan else events

    def locate(self, index: int) -> str:
        with closing(self.events()) as events:
            event = next(islice(events, index, None))
        line = self.source.place(Entry(event, index)).line
        return f"{self.name}:{line}" if line else self.name


def _play(simulation: ReplaySimulation, recording: _Recording, events: Iterator[Event]) -> Replayer:
    recovery = MediumRecovery() if recording.scan else None
    cursor = RecordingCursor(recovery.watch(events) if recovery else events, simulation.preload)
    if recovery:
        simulation.on_unit = partial(_recover_medium, recovery, cursor)
    replayer = Replayer(simulation, cursor, is_capture=recovery is not None)
    try:
        replayer.play(to_the_end=bool(simulation.overrides) or simulation.bus.emit_packets)
    except BadEvent as error:
        raise InputError(f"{recording.locate(error.index)}: {error}") from None
    if not simulation.targets:
        raise InputError(f"{recording.name}: the trace has no target to replay against")
    return replayer


def _recover_medium(recovery: MediumRecovery, cursor: RecordingCursor, unit: StorageUnit) -> None:
    medium = unit.medium
    if not isinstance(medium, ReplayMedium):
        return

    def supply(offset: int, length: int) -> None:
        cursor.load(min(READ_AHEAD + length // SMALL_PAYLOAD, 4 * LOOKAHEAD))
        if cursor.steps:
            recovery.supply(medium, unit.block_size, offset, cursor.steps[0].index)

    medium.on_first_read = supply


def _ignore(message: str) -> None:
    pass
