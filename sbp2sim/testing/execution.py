"""Running one case with one driver, and gathering the evidence for its verdict."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from busmodel import Event, Packet
from busmodel.timeline import SECOND, Future, Process, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.storage import copy_on_write
from sbp2sim.testing.case import Case
from sbp2sim.testing.driver import Driver, Ending
from sbp2sim.testing.grading.evidence import DRIVER_STARTS, RunEvidence
from sbp2sim.testing.job import FilledMedium
from sbp2sim.units import StorageUnit

#: Seconds of bus time for a whole run. Long timeouts and many tries can add up to hours.
TIME_LIMIT = 4 * 3600.0
#: Seconds without a packet after which a driver counts as hung, unless the time limit was raised.
MAX_SILENCE = 900.0
MAX_PACKETS, SPARE_PACKETS = 200_000, 20_000
#: The packets that a driver may add for each second, which is enough to poll every millisecond.
#: An endless loop without pauses is faster, and so is ended long before MAX_PACKETS.
PACKETS_PER_SECOND = 2_500


class CannotSetUp(InputError):
    """The error for a case that the settings rule out."""


@dataclass(frozen=True)
class Conditions:
    """What all the runs of one driver have in common.

    `settings` are defaults for the disk, and `waived` the rules and duties that do not count.
    Without `job` the medium is not filled or inspected, and `image` may name its files.
    """

    settings: Mapping[str, object] = field(default_factory=dict)
    time_limit: float = TIME_LIMIT
    waived: frozenset[str] = frozenset()
    job: bool = True
    image: Sequence[PathLike] = ()

    @property
    def has_image(self) -> bool:
        return bool(self.image) or any(name.endswith(".image") for name in self.settings)


class _Limits:
    """The limits on the length of a run. `stop` is done once one is reached."""

    def __init__(self, simulation: Simulation, run: RunEvidence) -> None:
        self.stop: Future[None] = Future(simulation.timeline)
        self.overrun: str | None = None
        self._bus, self._timeline, self._run = simulation.bus, simulation.timeline, run
        usual = run.undisturbed
        self._packets = SPARE_PACKETS + 4 * usual.end.packet if usual else MAX_PACKETS
        self._next_count = self._packets

    def start(self, seconds: float) -> None:
        reason = f"had not finished after {seconds:g} s of bus time"
        self._timeline.call_after(nanoseconds(seconds), lambda: self._end(reason))
        if seconds <= TIME_LIMIT:
            self._watch_silence(None)

    def feed(self, event: Event) -> None:
        self._run.feed(event)
        if type(event) is Packet and self._bus.packets > self._next_count:
            earned = self._timeline.now * PACKETS_PER_SECOND // SECOND
            self._next_count = self._packets + min(earned, MAX_PACKETS)
            if self._bus.packets > self._next_count and not self.overrun:
                self._run.cut_short = True
                self._end("was still sending packets when it had used up all that a run may take")

    def _watch_silence(self, packets: int | None) -> None:
        if self._bus.packets == packets:
            self._end(f"sent nothing for more than {MAX_SILENCE:g} s, and did not end")
        else:
            check = partial(self._watch_silence, self._bus.packets)
            self._timeline.call_after(nanoseconds(MAX_SILENCE), check)

    def _end(self, reason: str) -> None:
        self.overrun = self.overrun or reason
        self.stop.resolve(None)


class _Script:
    """A case's scenario. It takes the steps of the setup at once, and the others in time."""

    def __init__(self, simulation: Simulation, case: Case, conditions: Conditions) -> None:
        own = dict(word.split("=", 1) for word in shlex.split(case.settings))
        settings = {**conditions.settings, **{k.replace("-", "_"): v for k, v in own.items()}}
        text = "\n".join([*case.setup, f"say {DRIVER_STARTS}", *case.events])
        scenario = parse_scenario(text, case.name)
        try:
            simulation.add_target(None, image=conditions.image, units=None, **settings)
            self._runner = Runner(simulation, scenario, report=self._step_done)
        except InputError as error:
            raise CannotSetUp(str(error)) from None
        self._timeline = simulation.timeline
        self._waits = sum(step.verb == "wait-for" for step in scenario.steps)
        self._started: Future[None] = Future(self._timeline)
        self._process: Process[None] | None = None

    def set_up(self) -> None:
        self._process = process = self._timeline.spawn(self._runner.run())
        process.then(lambda: self._started.fail(process.error) if process.error else None)

        async def started() -> None:
            await self._started

        try:
            self._timeline.complete(started())
        except (ExpectationFailed, InputError) as error:
            raise CannotSetUp(" ".join(str(error).split())) from None

    def _step_done(self, record: dict[str, Any]) -> None:
        self._waits -= record["verb"] == "wait-for"
        if record["verb"] == "say":
            self._started.resolve(None)

    def has_acted(self) -> bool:
        """Whether the driver came to each point that the events wait for, and they worked."""
        error = self._process and self._process.error
        if isinstance(error, InputError):
            raise CannotSetUp(str(error))
        if error and not isinstance(error, ExpectationFailed):
            raise error
        return not (self._waits or error)


def execute(
    driver: Driver, run: RunEvidence, conditions: Conditions, listener: Callable[[Event], object]
) -> None:
    """Run the driver on a new simulation with the case of `run`, and fill that in.

    `listener` gets every event too.
    """
    case, run.has_job = run.case, conditions.job
    with copy_on_write(), Simulation() as simulation:
        limits = _Limits(simulation, run)
        simulation.subscribe(listener)
        unsubscribe = simulation.subscribe(limits.feed)
        script = _Script(simulation, case, conditions)
        run.add_others(simulation.initiators)
        media = {
            (name, lun): FilledMedium(
                unit.medium, unit.block_size, case.job, f"{case.name} {name, lun}"
            )
            for name, target in simulation.targets.items()
            for lun, unit in enumerate(target.units)
            if isinstance(unit, StorageUnit) and conditions.job
        }
        script.set_up()
        limits.start(conditions.time_limit)
        driver.job = case.job
        outcome = driver.run(simulation, limits.stop)
        unsubscribe()
        if outcome.ending is Ending.HANG and limits.overrun:
            detail = "; it ".join(filter(None, [outcome.detail, limits.overrun]))
            outcome = replace(outcome, detail=detail)
        run.media = {unit: medium.inspect() for unit, medium in media.items()}
        run.acted = script.has_acted()
        run.finish(outcome, simulation.timeline.now)
