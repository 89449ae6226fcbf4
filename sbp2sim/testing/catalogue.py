"""The catalogue of cases for one driver, and the running of them."""

import dataclasses
import re
import shlex
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from sbp2sim import workers
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike
from sbp2sim.target import TargetSettings
from sbp2sim.testing.case import PLAIN, Case
from sbp2sim.testing.devices import device_cases
from sbp2sim.testing.driver import Driver, Ending
from sbp2sim.testing.drivers import DriverLike, as_driver
from sbp2sim.testing.execution import TIME_LIMIT, Conditions, Run, execute
from sbp2sim.testing.folder import ReportFolder
from sbp2sim.testing.incidents import incident_cases
from sbp2sim.testing.judge import judge
from sbp2sim.testing.points import point_cases
from sbp2sim.testing.results import CaseResult, KnownFailures, Verdict
from sbp2sim.values import quoted, suggestion


def fixed_cases() -> list[Case]:
    """The cases that are the same for every driver."""
    return [PLAIN, *device_cases(), *incident_cases()]


@dataclasses.dataclass(frozen=True)
class _Baseline:
    """What the undisturbed run shows. `works` says that it made the copy, faultlessly or not."""

    result: CaseResult
    works: bool
    connected: bool
    conditions: Conditions
    broken_rules: frozenset[str]
    points: list[Case]


class Catalogue:
    """The cases for one driver.

    `driver` is a program's path, a list of a program and its arguments, a trio function that takes
    the simulation, or a `Driver`. `known_failures` names a file that lists the cases which are
    known to fail. The traces of failures are kept in the folder `report`, if one is given.
    `time_limit` is the bus time in seconds after which a driver counts as hung. `settings` are
    defaults for the disk of each case.
    """

    def __init__(
        self,
        driver: DriverLike,
        *,
        known_failures: PathLike | None = None,
        report: PathLike | None = None,
        time_limit: float = TIME_LIMIT,
        **settings: object,
    ) -> None:
        TargetSettings.from_mapping(settings)
        self.driver: Driver = as_driver(driver)
        #: The patterns of the known failures.
        self.known: KnownFailures = KnownFailures(known_failures)
        #: Where traces and pages are kept.
        self.folder: ReportFolder | None = None if report is None else ReportFolder(report)
        defaults = {name.replace("-", "_"): value for name, value in settings.items()}
        self._conditions = Conditions(defaults, time_limit, job=self.driver.does_job)
        if self._conditions.has_image:
            raise InputError("each case fills a medium of its own, so a test takes no image")

    @cached_property
    def _baseline(self) -> _Baseline:
        return self._run_undisturbed(keep=[Verdict.FAIL])

    def _run_undisturbed(self, keep: Iterable[Verdict]) -> _Baseline:
        with self._execute(PLAIN, self._conditions) as run:
            works = run.outcome.ending is Ending.DONE and (not run.copy or run.copy.complete)
            return _Baseline(
                self._conclude(run, frozenset(), keep),
                works,
                run.history.last_sent is not None,
                self._conditions.after(run),
                frozenset(finding.rule for finding in run.errors),
                list(point_cases(run.history)) if works else [],
            )

    @property
    def works(self) -> bool:
        """Whether the driver makes the copy when nothing goes wrong. If not, no case is run."""
        return self._baseline.works

    def cases(self, *patterns: str) -> list[Case]:
        """The cases that match any of the patterns, or all of them.

        A pattern is a case's name, a shell-style pattern, or else a part of a name. The driver is
        run once without a fault, to find the points of its run at which the faults are put.
        """
        cases = [*fixed_cases(), *self._baseline.points]
        names = [case.name for case in cases]
        chosen: set[str] = set() if patterns else set(names)
        for pattern in patterns:
            wild = pattern in names or any(char in pattern for char in "*?[")
            found = {
                name for name in names if fnmatchcase(name, pattern if wild else f"*{pattern}*")
            }
            if not found and self._baseline.works:
                raise InputError(f"no case matches {quoted(pattern)}{suggestion(pattern, names)}")
            chosen |= found or {PLAIN.name}
        return [case for case in cases if case.name in chosen]

    def run(self, *patterns: str, jobs: int | None = None) -> list[CaseResult]:
        """Run the cases that match, in `jobs` processes; by default one for each core."""
        with self.running(self.cases(*patterns), jobs) as results:
            return list(results)

    def running(
        self, cases: Sequence[Case], jobs: int | None = None
    ) -> AbstractContextManager[Iterator[CaseResult]]:
        """Start the worker processes, and give the results in order as they come."""
        jobs = jobs if self._baseline.works else 1
        self.driver.close()  # the workers must not share what it has started
        return workers.in_parallel(self.run_case, cases, jobs, self.driver.close)

    def run_case(self, case: Case) -> CaseResult:
        """Run one case in this process."""
        baseline = self._baseline
        if case == PLAIN:
            return baseline.result
        if not baseline.works:
            known = case.name in self.known
            return dataclasses.replace(baseline.result, case=case.name, known=known, run=False)
        with self._execute(case, baseline.conditions) as run:
            return self._conclude(run, baseline.broken_rules, keep=[Verdict.FAIL])

    def repeat(self, name: str) -> CaseResult:
        """Run the case of this name with the driver in the foreground, and keep its trace.

        Unless that case is `plain`, the driver is first run once without a fault, so that the
        case has the same packet, limits and diagnosis as in a run of the whole catalogue.
        """
        case, conditions, usual = PLAIN, self._conditions, frozenset[str]()
        if name != PLAIN.name:
            with self.driver.runs(foreground=False):
                baseline = self._run_undisturbed(keep=())
            case = self._case_named(name, baseline)
            if baseline.works:
                conditions, usual = baseline.conditions, baseline.broken_rules
        with self.driver.runs(foreground=True), self._execute(case, conditions) as run:
            return self._conclude(run, usual, keep=Verdict)

    def _case_named(self, name: str, baseline: _Baseline) -> Case:
        cases = {case.name: case for case in [*fixed_cases(), *baseline.points]}
        if name in cases:
            return cases[name]
        if baseline.works:
            raise InputError(f"there is no case {quoted(name)}{suggestion(name, list(cases))}")
        recorded = self.folder and self.folder.recorded_case(name)
        if recorded and not baseline.connected:  # as when the program is a debugger
            return recorded
        hint = "" if baseline.connected else " With a debugger, repeat the case once without it."
        raise InputError(
            f"{quoted(name)} is no fixed case, and a point of the driver's run cannot be found,"
            f" because the run fails even without a fault. {baseline.result.message}{hint}"
        )

    @contextmanager
    def _execute(self, case: Case, conditions: Conditions) -> Iterator[Run]:
        with tempfile.TemporaryDirectory(prefix="sbp2sim-") as scratch:
            yield execute(self.driver, case, conditions, Path(scratch, "trace.jsonl"))

    def _conclude(self, run: Run, usual: frozenset[str], keep: Iterable[Verdict]) -> CaseResult:
        """Judge a run, and keep its trace if it gets one of the verdicts in `keep`."""
        result = judge(run, usual)
        failed = result.verdict is Verdict.FAIL
        result.known = failed and result.case in self.known
        if self.folder and result.verdict in keep:
            result.trace = self.folder.keep_trace(result.case, run.trace)
        if (failed or result.advice or result.stall) and self.driver.arguments:
            words = ["test", "--repeat", result.case, *(self.folder.flags if self.folder else ())]
            result.repeat = command_line(words, self._conditions, self.driver)
        return result


def command_line(words: Sequence[str], conditions: Conditions, driver: Driver) -> str:
    """The shell command `sbp2sim WORDS` with the flags for these conditions and this driver."""
    flags: dict[str, object] = dict(conditions.settings)
    if conditions.time_limit != TIME_LIMIT:
        flags["time_limit"] = f"{conditions.time_limit:g}s"
    given = [
        re.sub(r"^--lun(\d+)\.", r"--lun=\1:", f"--{name.replace('_', '-')}={_as_text(value)}")
        for name, value in flags.items()
    ]
    given += [f"--image={path}" for path in conditions.image]
    return shlex.join(["sbp2sim", *words, *given, *driver.arguments])


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
