"""Running a scenario on a simulation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from busmodel import TopologyError, TransactionError
from busmodel.timeline import Future, Process, on_timeline
from sbp2sim import events
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.initiator import DriverError, NoStatus, StatusError
from sbp2sim.scenario.context import NotLoggedIn, StepContext
from sbp2sim.scenario.definitions import STEPS, Outcome, word_for
from sbp2sim.scenario.expect import NOT_LOGGED_IN, UnmetExpectation, first_miss
from sbp2sim.scenario.parser import Scenario, Step
from sbp2sim.simulation import PathLike, Simulation

#: Is given each step as it ends, as `run --json` prints it but with bytes for `data`.
Report = Callable[[dict[str, Any]], object]


class ExpectationFailed(Sbp2SimError):
    """A step did not end as the scenario says. The command line exits with status 1."""

    def __init__(self, file: str, step: Step, miss: UnmetExpectation) -> None:
        super().__init__(f"{file}:{step.line}: {step.text}\n  {miss}")
        self.file, self.line = file, step.line
        self.field, self.expected, self.actual = miss.field, miss.expected, miss.actual


class Runner:
    """Plugs in a scenario's nodes; `run` then takes its steps.

    `settings` and `image` are for the first target, and go before those of its `target` line.
    A simulation that already has a target keeps it, in the place of the default one.
    """

    def __init__(
        self,
        simulation: Simulation,
        scenario: Scenario,
        *,
        settings: Mapping[str, object] | None = None,
        image: PathLike | Sequence[PathLike] | None = None,
        report: Report | None = None,
    ) -> None:
        self.timeline = simulation.timeline
        self._simulation, self._scenario, self._report = simulation, scenario, report
        self._cast: dict[str, StepContext] = {}
        self._add_targets(dict(settings or {}), image)
        self._add_initiators()

    @on_timeline
    async def run(self) -> None:
        """Raises ExpectationFailed at the first miss, or InputError for a step that cannot be."""
        for step in self._scenario.declarations:
            self._tell(step, Outcome())
        await self._run(self._scenario.steps)

    def _add_targets(self, first: dict[str, Any], image: Any) -> None:
        declared = [step for step in self._scenario.declarations if step.verb == "target"]
        if not declared and not self._simulation.targets:
            self._simulation.add_target(image=image, **first)
        for step in declared:
            with self._at(step.line):
                settings = step.values["settings"] | first
                self._simulation.add_target(step.values["name"], image=image, **settings)
            first, image = {}, None

    def _add_initiators(self) -> None:
        declared = {
            step.values["name"]: step.values
            for step in self._scenario.declarations
            if step.verb == "initiator"
        }
        for name, line in self._scenario.initiators.items():
            if name not in self._simulation.initiators:
                with self._at(line):
                    self._simulation.add_initiator(**declared.get(name, {"name": name}))
            self._actor(name)

    def _actor(self, name: str) -> StepContext:
        if name not in self._cast:
            self._cast[name] = StepContext(self._simulation, name, self._cast)
        return self._cast[name]

    @contextmanager
    def _at(self, line: int) -> Iterator[None]:
        try:
            yield
        except (InputError, TopologyError) as error:
            raise InputError(f"{self._scenario.name}:{line}: {error}") from None

    async def _run(self, steps: Sequence[Step]) -> None:
        for step in steps:
            if step.verb in STEPS:
                await self._step(step)
                continue
            self._tell(step, Outcome())
            if step.verb == "together":
                await self._together(step.body)
            else:
                for _ in range(step.values["count"] if step.body else 0):
                    await self._run(step.body)
                    await (
                        self.timeline.checkpoint()
                    )  # or steps that never wait could not be stopped

    async def _together(self, steps: Sequence[Step]) -> None:
        """Each initiator takes its own steps in order; the first failure stops all."""
        lanes: dict[str, list[Step]] = {}
        for step in steps:
            lanes.setdefault(step.actor, []).append(step)
        over: Future[None] = Future(self.timeline)
        running: list[Process[None]] = []

        def lane_ended() -> None:
            if error := next((lane.error for lane in running if lane.error), None):
                over.fail(error)
            elif all(lane.done for lane in running):
                over.resolve(None)

        for lane_steps in lanes.values():
            running.append(self.timeline.spawn(self._run(lane_steps)))
            running[-1].then(lane_ended)
        try:
            if running:
                await over
        finally:
            for lane in running:
                lane.cancel()

    async def _step(self, step: Step) -> None:
        bus, verb = self._simulation.bus, STEPS[step.verb]
        await bus.settled()
        if bus.listeners and step.verb != "say":
            bus.emit(events.Step(step.line, step.text))
        with self._at(step.line):
            try:
                outcome = await verb.handler(self._actor(step.actor), **step.values) or Outcome()
            except (DriverError, TransactionError, NotLoggedIn) as error:
                outcome = _failure(error)
        await bus.settled()
        outcome.fields = dict.fromkeys(verb.always) | outcome.fields
        self._tell(step, outcome)
        if not (step.expects or outcome.ok):
            miss = UnmetExpectation("outcome", "success", f"{outcome.word} ({outcome.text})")
            raise ExpectationFailed(self._scenario.name, step, miss)
        for expect in step.expects:
            with self._at(expect.line):
                missed = first_miss(expect.values, outcome)
            self._tell(expect, Outcome("fail", False, str(missed)) if missed else Outcome())
            if missed:
                raise ExpectationFailed(self._scenario.name, expect, missed)

    def _tell(self, step: Step, outcome: Outcome) -> None:
        if self._report is None:
            return
        record: dict[str, Any] = {"line": step.line, "verb": step.verb}
        if step.verb in STEPS and STEPS[step.verb].by_initiator:
            record["initiator"] = step.actor
        record |= {"time": self.timeline.now, "outcome": outcome.word, "ok": outcome.ok}
        if not outcome.ok:
            record["message"] = outcome.text
        self._report(record | outcome.fields)


def _failure(error: Exception) -> Outcome:
    match error:
        case StatusError():
            return Outcome.of_status(error.status, command=error.status.status is not None)
        case NoStatus():
            word = word_for(error.reason)
        case TransactionError():
            word = word_for(error.failure)
        case _:
            word = NOT_LOGGED_IN if isinstance(error, NotLoggedIn) else "fail"
    return Outcome(word, False, str(error))
