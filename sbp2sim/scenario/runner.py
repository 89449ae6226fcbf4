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
from sbp2sim.scenario.definitions import STEPS, Outcome
from sbp2sim.scenario.expect import NOT_LOGGED_IN, UnmetExpectation, first_unmet
from sbp2sim.scenario.parser import Scenario, Step
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.text import kebab_name

#: A function that gets each step's result, as `run --json` prints it but with bytes for `data`.
Report = Callable[[dict[str, Any]], object]


class ExpectationFailed(Sbp2SimError):
    """A step did not end as the scenario says. The command line exits with status 1."""

    def __init__(self, file: str, step: Step, miss: UnmetExpectation) -> None:
        super().__init__(f"{file}:{step.line}: {step.text}\n  {miss}")
        self.file, self.line = file, step.line
        self.field, self.expected, self.actual = miss.field, miss.expected, miss.actual


class Runner:
    """One run of a scenario. Making it plugs in the scenario's nodes, and `run` takes the steps.

    `settings` and `image` are for the first target, and override those of its `target` line.
    Without such a line a disk is added, unless there is one already or `default_target` is false.
    `report` is called with each step's result. Runners that are given the same `contexts`
    dictionary share their logins. With `on_unmet`, a step that does not end as expected is passed
    to that function, and the run goes on.
    """

    def __init__(
        self,
        simulation: Simulation,
        scenario: Scenario,
        *,
        settings: Mapping[str, object] | None = None,
        image: PathLike | Sequence[PathLike] | None = None,
        report: Report | None = None,
        contexts: dict[str, StepContext] | None = None,
        default_target: bool = True,
        on_unmet: Callable[[ExpectationFailed], object] | None = None,
    ) -> None:
        self._on_unmet = on_unmet
        self.timeline = simulation.timeline
        self._simulation, self._scenario, self._report = simulation, scenario, report
        self._contexts = {} if contexts is None else contexts
        self._add_targets(dict(settings or {}), image, default_target)
        self._add_initiators()

    @on_timeline
    async def run(self) -> None:
        """Take the steps. Raises ExpectationFailed at the first that does not end as expected, and
        InputError for one that cannot be carried out."""
        for step in self._scenario.declarations:
            self._report_step(step, Outcome())
        await self._run(self._scenario.steps)

    def _add_targets(self, first: dict[str, Any], image: Any, default: bool) -> None:
        declared = [step for step in self._scenario.declarations if step.verb == "target"]
        if default and not declared and not self._simulation.targets:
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
            context = self._context(name)
            if name not in self._simulation.initiators:
                with self._at(line):
                    self._add_initiator(context, **declared.get(name, {"name": name}))

    def _add_initiator(
        self,
        context: StepContext,
        posted: str | None = None,
        retry_limit: int | None = None,
        trace_stores: bool = True,
        **node: Any,
    ) -> None:
        initiator = self._simulation.add_initiator(**node)
        context.trace_stores = trace_stores
        if posted is not None:
            context.responder.set_posted(posted)
        if retry_limit is not None:
            initiator.node.csr.retry_limit = retry_limit

    def _context(self, name: str) -> StepContext:
        if name not in self._contexts:
            self._contexts[name] = StepContext(self._simulation, name, self._contexts)
        return self._contexts[name]

    @contextmanager
    def _at(self, line: int) -> Iterator[None]:
        try:
            yield
        except (InputError, TopologyError) as error:
            raise self._located(error, line) from None

    def _located(self, error: Exception, line: int) -> InputError:
        return InputError(f"{self._scenario.name}:{line}: {error}")

    async def _run(self, steps: Sequence[Step]) -> None:
        for step in steps:
            if step.verb in STEPS:
                await self._step(step)
                continue
            self._report_step(step, Outcome())
            if step.verb == "together":
                await self._together(step.body)
            else:
                for _ in range(step.values["count"] if step.body else 0):
                    await self._run(step.body)
                    # Otherwise a loop of steps that never wait could not be stopped.
                    await self.timeline.checkpoint()

    async def _together(self, steps: Sequence[Step]) -> None:
        """Each initiator takes its own steps in order; the first failure stops all."""
        by_initiator: dict[str, list[Step]] = {}
        for step in steps:
            by_initiator.setdefault(step.initiator, []).append(step)
        over: Future[None] = Future(self.timeline)
        running: list[Process[None]] = []

        def one_ended() -> None:
            if error := next((process.error for process in running if process.error), None):
                over.fail(error)
            elif all(process.done for process in running):
                over.resolve(None)

        for own_steps in by_initiator.values():
            running.append(self.timeline.spawn(self._run(own_steps)))
            running[-1].then(one_ended)
        try:
            if running:
                await over
        finally:
            for process in running:
                process.cancel()

    async def _step(self, step: Step) -> None:
        bus, definition = self._simulation.bus, STEPS[step.verb]
        context = self._context(step.initiator)
        await bus.settled()
        if bus.listeners and step.verb != "say":
            bus.emit(events.Step(step.line, step.text))
        try:
            outcome = await definition.handler(context, **step.values) or Outcome()
        except (DriverError, TransactionError, NotLoggedIn) as error:
            outcome = _failure(error)
        except (InputError, TopologyError) as error:
            raise self._located(error, step.line) from None
        await bus.settled()
        if self._report is not None:
            outcome.fields = dict.fromkeys(definition.always) | outcome.fields
            self._report_step(step, outcome)
        if not (step.expects or outcome.ok):
            failed = UnmetExpectation("outcome", "success", f"{outcome.word} ({outcome.text})")
            self._unmet(step, failed)
        for expect in step.expects:
            with self._at(expect.line):
                unmet = first_unmet(expect.values, outcome)
            self._report_step(expect, Outcome("fail", False, str(unmet)) if unmet else Outcome())
            if unmet:
                self._unmet(expect, unmet)

    def _unmet(self, step: Step, miss: UnmetExpectation) -> None:
        failure = ExpectationFailed(self._scenario.name, step, miss)
        if self._on_unmet is None:
            raise failure
        self._on_unmet(failure)

    def _report_step(self, step: Step, outcome: Outcome) -> None:
        if self._report is None:
            return
        record: dict[str, Any] = {"line": step.line, "verb": step.verb}
        if step.verb in STEPS and STEPS[step.verb].by_initiator:
            record["initiator"] = step.initiator
        record |= {"time": self.timeline.now, "outcome": outcome.word, "ok": outcome.ok}
        if not outcome.ok:
            record["message"] = outcome.text
        self._report(record | outcome.fields)


def _failure(error: Exception) -> Outcome:
    match error:
        case StatusError():
            return Outcome.of_status(error.status, command=error.status.status is not None)
        case NoStatus():
            word = kebab_name(error.reason)
        case TransactionError():
            word = kebab_name(error.failure)
        case _:
            word = NOT_LOGGED_IN if isinstance(error, NotLoggedIn) else "fail"
    return Outcome(word, False, str(error))
