"""The catalogue of cases for one driver."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import cached_property, partial

from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike
from sbp2sim.target import TargetSettings
from sbp2sim.testing.case import PLAIN, Case
from sbp2sim.testing.cases import device_and_incident_cases
from sbp2sim.testing.driver import Driver
from sbp2sim.testing.drivers import DriverLike, as_driver
from sbp2sim.testing.execution import TIME_LIMIT, Conditions
from sbp2sim.testing.folder import ReportFolder
from sbp2sim.testing.job import COPY, FAR_END
from sbp2sim.testing.points import point_cases
from sbp2sim.testing.results import CaseResult, KnownFailures, Verdict
from sbp2sim.testing.runner import CaseRunner
from sbp2sim.testing.subjects import DriverSubject, waivers
from sbp2sim.values import choice, quoted, suggestion


def fixed_cases(job: str = COPY) -> list[Case]:
    """The cases that are the same for every driver that can do the copy and this job."""
    return [PLAIN, *(case for case in device_and_incident_cases() if case.job in (COPY, job))]


def _repeat_words(flags: Sequence[str], case: Case) -> list[str]:
    job = [f"--job={case.job}"] * (case.job != COPY)
    return ["test", "--repeat", case.name, *job, *flags]


class Catalogue:
    """The cases for one driver.

    `driver` is a program's path, a list of a program and its arguments, a trio function that takes
    the simulation, or a `Driver`. `known_failures` names a file that lists the cases which are
    known to fail. Traces are kept in the folder `report`, if one is given. `time_limit` is the bus
    time in seconds after which a driver counts as hung. `waive` and `job` are as the flags of
    `sbp2sim test`. `settings` are defaults for the disk of each case.
    """

    def __init__(
        self,
        driver: DriverLike,
        *,
        known_failures: PathLike | None = None,
        report: PathLike | None = None,
        time_limit: float = TIME_LIMIT,
        waive: Iterable[str] = (),
        job: str = COPY,
        **settings: object,
    ) -> None:
        TargetSettings.from_mapping(settings)
        self.driver: Driver = as_driver(driver)
        #: The patterns of the known failures.
        self.known: KnownFailures = KnownFailures(known_failures)
        #: Where traces and pages are kept.
        self.folder: ReportFolder | None = None if report is None else ReportFolder(report)
        self._job = choice(COPY, FAR_END).convert(job)
        defaults = {name.replace("-", "_"): value for name, value in settings.items()}
        conditions = Conditions(defaults, time_limit, waivers(waive), self.driver.does_job)
        if conditions.has_image:
            raise InputError("each case fills a medium of its own, so a test takes no image")
        self._subject = DriverSubject(self.driver, conditions)

    def _runner(self, folder: ReportFolder | None) -> CaseRunner:
        flags = self.folder.flags if self.folder else ()
        return CaseRunner(self._subject, folder, partial(_repeat_words, flags))

    @cached_property
    def _plain(self) -> CaseResult:
        return self._marked(self._runner(self.folder).run(PLAIN))

    def _marked(self, result: CaseResult) -> CaseResult:
        result.known = result.verdict is Verdict.FAIL and result.case in self.known
        return result

    @property
    def works(self) -> bool:
        """Whether the driver makes the copy when nothing goes wrong. If not, no case is run."""
        return self._plain.run and self._subject.works

    def _all_cases(self) -> list[Case]:
        subject = self._subject
        return [
            *fixed_cases(self._job),
            *(point_cases(subject.undisturbed) if subject.works else ()),
        ]

    def cases(self, *patterns: str) -> list[Case]:
        """The cases that match any of the patterns, or all of them.

        A pattern is a case's name, a shell-style pattern, or else a part of a name. The driver is
        run once without a fault, to find the points of its run at which the faults are put.
        """
        works, cases = self.works, self._all_cases()
        names = [case.name for case in cases]
        chosen: set[str] = set() if patterns else set(names)
        for pattern in patterns:
            wild = pattern in names or any(char in pattern for char in "*?[")
            found = {
                name for name in names if fnmatchcase(name, pattern if wild else f"*{pattern}*")
            }
            if not found and works:
                raise InputError(f"no case matches {quoted(pattern)}{suggestion(pattern, names)}")
            chosen |= found or {PLAIN.name}
        return [case for case in cases if case.name in chosen]

    def run(self, *patterns: str, jobs: int | None = None) -> list[CaseResult]:
        """Run the cases that match, in `jobs` processes; by default one for each core."""
        with self.running(self.cases(*patterns), jobs) as results:
            return list(results)

    @contextmanager
    def running(
        self, cases: Sequence[Case], jobs: int | None = None
    ) -> Iterator[Iterator[CaseResult]]:
        """Start the worker processes, and give the results in order as they come."""
        others = [case for case in cases if case != PLAIN] if self.works else []
        with self._runner(self.folder).running(others, jobs, here=not others) as results:
            yield (
                self._marked(next(results)) if others and case != PLAIN else self.run_case(case)
                for case in cases
            )

    def run_case(self, case: Case) -> CaseResult:
        """Run one case in this process."""
        if case == PLAIN:
            return self._plain
        if not self.works:
            return self._marked(dataclasses.replace(self._plain, case=case.name, run=False))
        return self._marked(self._runner(self.folder).run(case))

    def repeat(self, name: str) -> CaseResult:
        """Run the case of this name with the driver in the foreground, and keep its trace.

        Unless that case is `plain`, the driver is first run once without a fault, so that the
        case has the same packet, limits and diagnosis as in a run of the whole catalogue.
        """
        case = PLAIN
        if name != PLAIN.name:
            with self.driver.runs(foreground=False):
                case = self._case_named(name)
        with self.driver.runs(foreground=True):
            runner = self._runner(self.folder and self.folder.for_repeats())
            return self._marked(runner.run(case, keep_any=True))

    def _case_named(self, name: str) -> Case:
        plain = self._subject.run(PLAIN, None)
        cases = {case.name: case for case in self._all_cases()}
        if name in cases:
            return cases[name]
        if self._subject.works:
            raise InputError(f"there is no case {quoted(name)}{suggestion(name, list(cases))}")
        connected = bool(self._subject.undisturbed.moves)
        recorded = self.folder and self.folder.recorded_case(name)
        if recorded and not connected:  # as when the program is a debugger
            return recorded
        hint = "" if connected else " With a debugger, repeat the case once without it."
        raise InputError(
            f"{quoted(name)} is no fixed case, and a point of the driver's run cannot be found,"
            f" because the run fails even without a fault. {plain.message}{hint}"
        )
