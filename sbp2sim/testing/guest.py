"""Linux's SBP-2 driver, in a guest, as the driver under test."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import trio

from busmodel.timeline import Future, on_timeline
from sbp2sim.attach.qemu import GuestError, KernelError
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.guest import DEFAULT_TIMEOUT, open_ports
from sbp2sim.attach.qemu.kernel_log import KernelLog
from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.attach.qemu.wall_clock import background
from sbp2sim.simulation import Simulation, driven_by_trio
from sbp2sim.testing.driver import JOB_SIZE, Driver, Ending, Outcome

#: How many of the last lines of the kernel's log, and of the command's output, an outcome has.
LINES_KEPT = 12
#: A line that names a place in the kernel, other than a frame that may be left over on the stack.
_PLACE = re.compile(r"\] +[^? ].*\w\+0x[0-9a-f]+/0x")


class GuestDriver(Driver):
    """Linux in QEMU. Each run starts a new QEMU from one snapshot, in virtual time.

    With a QEMU that cannot do that, each run boots on the wall clock. `command` is a shell command
    to run in place of the job, once Linux has attached the disks.
    """

    def __init__(
        self,
        options: GuestOptions,
        *,
        command: str | None = None,
        ignore_reports: Sequence[str] = (),
        console: BinaryIO | None = None,
        gdb_script: Path | None = None,
        progress: Progress = lambda step: None,
    ) -> None:
        self.does_job = command is None
        self._command, self._ignore_reports, self._console = command, ignore_reports, console
        self._gdb_script, self._progress = gdb_script, progress
        self._source: GuestOptions | Snapshot = options
        if gdb_script or not Qemu.find(options.qemu, options.adapter).microvm:
            self._source = Snapshot(options, DEFAULT_TIMEOUT, progress)
        else:
            progress("this QEMU has no virtual time, so each run boots, and no two are alike")

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        return trio.run(self._run, simulation, stop)

    async def _run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        log, output = KernelLog(self._console, self._ignore_reports), io.BytesIO()
        ending, detail = Ending.HANG, "did not finish"
        try:
            async with (
                driven_by_trio(simulation, paced=isinstance(self._source, GuestOptions)),
                background() as tasks,
            ):
                tasks.start_soon(_cancel_at, simulation, stop, tasks.cancel_scope)
                status = await self._work(simulation, log, output)
                ending = Ending.GAVE_UP if status else Ending.DONE
                detail = f"ended its command with status {status}"
            log.check()
        except KernelError as error:
            detail = f"made the kernel report {error.headline}"
            return Outcome(Ending.CRASH, detail, _summary(error.reports[0]))
        except GuestError as error:
            what, _, console = str(error).partition("; its console ends:\n")
            return Outcome(Ending.CRASH, f"lost its guest: {what}", console)
        texts = log.text, output.getvalue().decode(errors="replace")
        tail = [line for text in texts for line in text.splitlines()[-LINES_KEPT:]]
        return Outcome(ending, detail, "\n".join(tail))

    async def _work(self, simulation: Simulation, log: KernelLog, output: BinaryIO) -> int:
        script = f"copy-job {JOB_SIZE}"
        if self._command is not None:
            units = sum(len(target.units) for target in simulation.targets.values())
            script = f"wait-for-disks {units} 150 || exit\n{self._command}"
        gdb_script = self._gdb_script if self.foreground else None  # not in a preparatory run
        async with open_ports(
            simulation,
            self._source,
            log,
            timeout=DEFAULT_TIMEOUT,
            gdb_script=gdb_script,
            unmount=False,
            progress=self._progress if gdb_script else lambda step: None,
        ) as (guest, _):
            done = await guest.run(script, timeout=math.inf, stdout=output, stderr=output)
        return done.returncode


def _summary(report: str) -> str:
    """Where a report says that the bug is. The whole report is in the trace."""
    return "\n".join([line for line in report.splitlines() if _PLACE.search(line)][:LINES_KEPT])


async def _cancel_at(simulation: Simulation, stop: Future[None], scope: trio.CancelScope) -> None:
    @on_timeline
    async def wait(_: Simulation) -> None:
        await stop

    await wait(simulation)
    scope.cancel()
