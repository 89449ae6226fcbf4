"""A fault at every packet of a driver's run."""

import dataclasses
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from sbp2sim import workers
from sbp2sim.errors import Sbp2SimError
from sbp2sim.simulation import PathLike
from sbp2sim.sweeps import swept_fault
from sbp2sim.testing.case import PLAIN, Recovery
from sbp2sim.testing.catalogue import command_line
from sbp2sim.testing.driver import Driver
from sbp2sim.testing.execution import Conditions, Run, execute
from sbp2sim.testing.judge import judge
from sbp2sim.testing.points import FAULTS, TRY_AGAIN, PointFault, points
from sbp2sim.testing.results import CaseResult, Verdict
from sbp2sim.trace import TraceWriter


class DriverSweep:
    """The runs of one driver with one fault, which is given as on a scenario's `fault` line.

    The undisturbed run is made at once. A driver that does the catalogue's job in it is judged as
    in the catalogue. Any other gets a blank medium or the `image` of the conditions, and fails
    by its exit status, a hang or an error finding. `flags` go into the command that repeats a run.
    """

    def __init__(
        self,
        driver: Driver,
        fault: str,
        options: Mapping[str, object],
        conditions: Conditions,
        traces: PathLike,
        flags: Sequence[str] = (),
    ) -> None:
        self._driver, self._traces, self._flags = driver, Path(traces), flags
        swept = swept_fault(fault, options)
        self._action = swept.action
        line = " ".join([self._action, *(f"{name}={value}" for name, value in options.items())])
        known = FAULTS.get(self._action)
        device = f"The fault '{line}' is put at {{}}."
        self._fault = PointFault(line, device, known.advice if known else TRY_AGAIN)
        #: Why the medium is not judged, if the driver was expected to do the job and does not.
        self.job_not_done: str | None = None
        self._hopeless = swept.options.cure == "power-cycle"
        with tempfile.TemporaryDirectory(prefix="sbp2sim-") as scratch:
            run, conditions = self._run_undisturbed(conditions, Path(scratch, "trace.jsonl"))
            self._points = {point.number: point for point in points(run.history)}
        self.packets = len(self._points)
        #: The rules that the driver breaks even without a fault. They fail no run.
        self.broken_rules = sorted({finding.rule for finding in run.errors})
        self._conditions = conditions.after(run)

    def _run_undisturbed(self, conditions: Conditions, trace: Path) -> tuple[Run, Conditions]:
        may_do_job = self._driver.does_job and not conditions.has_image
        with self._driver.runs(foreground=False):
            for job in (True, False) if may_do_job else (False,):
                conditions = dataclasses.replace(conditions, job=job)
                run = execute(self._driver, PLAIN, conditions, trace)
                result = judge(dataclasses.replace(run, findings=[]))
                if result.verdict is Verdict.PASS:
                    return run, conditions
                self.job_not_done = result.message
        problem = "\n".join([result.message, *result.output.splitlines()])
        raise Sbp2SimError(f"the driver fails even without a fault:\n{problem}")

    def running(
        self, packets: range, jobs: int | None
    ) -> AbstractContextManager[Iterator[CaseResult]]:
        """Start the worker processes, and give the result for each packet in order."""
        return workers.in_parallel(self._run, packets, jobs, self._driver.close)

    def _run(self, packet: int) -> CaseResult:
        case = self._points[packet].case(f"packet {packet}", self._fault)
        if self._hopeless:
            case = case.lasting(0, Recovery.IMPOSSIBLE)
        with tempfile.TemporaryDirectory(prefix="sbp2sim-") as scratch:
            run = execute(self._driver, case, self._conditions, Path(scratch, "trace.jsonl"))
            run.findings = [found for found in run.findings if found.rule not in self.broken_rules]
            result = judge(run)
            if result.verdict is Verdict.FAIL or result.stall:
                self._traces.mkdir(parents=True, exist_ok=True)
                result.trace = self._traces / f"driver-{self._action}-{packet}.jsonl"
                TraceWriter(result.trace)  # which refuses to replace a file that is no trace
                shutil.move(run.trace, result.trace)
                only = [f"--fault={self._fault.line}", f"--first={packet}", f"--last={packet}"]
                words = ["sweep", *only, *self._flags]
                result.repeat = command_line(words, self._conditions, self._driver)
        return result
