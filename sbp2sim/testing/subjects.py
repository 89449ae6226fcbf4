"""A driver as the subject of cases: its undisturbed run, and the verdict on each other run."""

import dataclasses
import re
import traceback
from collections.abc import Iterable, Sequence
from typing import Any

from sbp2sim.check.rules import BY_NAME
from sbp2sim.errors import InputError
from sbp2sim.testing.case import PLAIN, Case, Recovery
from sbp2sim.testing.crashes import python_place
from sbp2sim.testing.driver import Driver, Ending
from sbp2sim.testing.drivers import ReferenceDriver
from sbp2sim.testing.execution import TIME_LIMIT, CannotSetUp, Conditions, execute
from sbp2sim.testing.grading.evidence import RunEvidence
from sbp2sim.testing.grading.verdict import DUTIES, judge, made_copy
from sbp2sim.testing.results import RULED_OUT, CaseResult, Verdict
from sbp2sim.testing.runner import RunEvents, Subject
from sbp2sim.values import quoted, suggestion


def waivers(names: Iterable[str]) -> frozenset[str]:
    """The names of rules and duties, checked."""
    names, known = [names] if isinstance(names, str) else list(names), [*DUTIES, *BY_NAME]
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or "; give flush, logout or a rule of 'sbp2sim check'"
            raise InputError(f"there is nothing named {quoted(name)} to waive{hint}")
    return frozenset(names)


class DriverSubject(Subject):
    """A driver, under the conditions that all of its runs share."""

    def __init__(self, driver: Driver, conditions: Conditions) -> None:
        self.driver, self.conditions = driver, conditions
        self._undisturbed: RunEvidence | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A worker that is not forked makes the undisturbed run again.
        return vars(self) | {"_undisturbed": None}

    @property
    def undisturbed(self) -> RunEvidence:
        """The run without a fault. It is made once, by the first to need it."""
        if self._undisturbed is None:
            self.run(PLAIN, None)
        assert self._undisturbed
        return self._undisturbed

    @property
    def works(self) -> bool:
        """Whether the driver makes the copy when nothing goes wrong, faultlessly or not."""
        return made_copy(self.undisturbed)

    def run(self, case: Case, recording: RunEvents | None) -> CaseResult:
        usual = None if case == PLAIN or not self.works else self.undisturbed
        run = RunEvidence(case, usual, self.conditions.waived, keep_packets=case == PLAIN)
        try:
            execute(self.driver, run, self.conditions, recording.add if recording else id)
        except CannotSetUp as error:
            if case == PLAIN or not self.conditions.settings:
                raise
            return self._ruled_out(case, f"It cannot be set up: {error}.")
        if case == PLAIN:
            self._undisturbed = run
        try:
            result = judge(run)
        except Exception as error:  # one odd run must not cost the results of all the others
            return _not_judged(run, error)
        if result.verdict is Verdict.FAIL and self._is_ruled_out(run):
            return self._ruled_out(case, "sbp2sim's own driver cannot do the job with them either.")
        stuck = run.outcome.ending is Ending.HANG or not run.moves
        for_debugger = result.cause.startswith(("crash", "computes")) or run.outcome.report
        if for_debugger or (stuck and self.driver.is_kernel and result.verdict is Verdict.FAIL):
            result.advice, result.report = self.driver.debugging_advice, run.outcome.report
        return result

    def _is_ruled_out(self, run: RunEvidence) -> bool:
        """Whether a driver has given up in a case that only the user's settings make impossible."""
        if run.outcome.ending is not Ending.GAVE_UP or run.errors or not self.conditions.settings:
            return False

        def reference_works(case: Case, settings: bool) -> bool:
            conditions = Conditions(self.conditions.settings if settings else {})
            execute(ReferenceDriver(), tried := RunEvidence(case), conditions, id)
            hopeless = case.recovery is Recovery.IMPOSSIBLE
            return tried.triggered if hopeless else made_copy(tried)

        case = run.case
        # A fault at a packet's number is made for one driver's run.
        fixed = not any("packet=" in line for line in case.setup)
        return (
            fixed
            and not reference_works(case, settings=True)
            and reference_works(PLAIN, settings=True)
            and reference_works(case, settings=False)
        )

    def _ruled_out(self, case: Case, why: str) -> CaseResult:
        flags = " ".join(_flags(self.conditions.settings))
        message = f"The settings {flags} make this case impossible. {why}"
        return CaseResult(case.name, Verdict.SKIP, case.device, message, cause=RULED_OUT)

    def without_job(self) -> "DriverSubject":
        """The same driver as a program that has work of its own."""
        return DriverSubject(self.driver, dataclasses.replace(self.conditions, job=False))

    def command(self, words: Sequence[str]) -> list[str] | None:
        conditions = self.conditions
        flags = _flags(conditions.settings)
        if conditions.time_limit != TIME_LIMIT:
            flags.append(f"--time-limit={conditions.time_limit:g}s")
        flags += [f"--waive={name}" for name in sorted(conditions.waived)]
        flags += [f"--image={path}" for path in conditions.image]
        return [*words, *flags, *self.driver.arguments] if self.driver.arguments else None

    def close(self) -> None:
        self.driver.close()


def _not_judged(run: RunEvidence, error: Exception) -> CaseResult:
    """The result of a run on which the grader has failed. It passes for no driver."""
    place = python_place("".join(traceback.format_exception(error)))
    message = f"sbp2sim could not judge this run, which is a bug of ours: {error!r} in {place}."
    return CaseResult(run.case.name, Verdict.FAIL, run.case.device, message, cause="not-judged")


def _flags(settings: Any) -> list[str]:
    return [
        re.sub(r"^--lun(\d+)\.", r"--lun=\1:", f"--{name.replace('_', '-')}={as_text(value)}")
        for name, value in settings.items()
    ]


def as_text(value: object) -> str:
    """A setting's or an option's value as a user would type it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
