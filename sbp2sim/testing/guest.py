"""Linux's SBP-2 driver, in a guest, as the driver under test."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import trio

from busmodel.timeline import Future, on_timeline
from sbp2sim.attach.qemu import GuestError, KernelError
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.bug_report import bug_report
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.guest import DEFAULT_TIMEOUT, open_ports
from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.attach.qemu.wall_clock import background
from sbp2sim.simulation import Simulation, driven_by_trio
from sbp2sim.testing.driver import JOB_SIZE, Driver, Ending, Outcome

#: How many of the last lines of the kernel's log, and of the command's output, an outcome has.
LINES_KEPT = 12


class GuestDriver(Driver):
    """Linux in QEMU. Each run starts a new QEMU from one snapshot, in virtual time.

    With a QEMU that cannot do that, each run boots on the wall clock. `command` is a shell command
    to run in place of the job, once Linux has attached the disks.
    """

    is_kernel = True
    debugging_advice = (
        "To stop the kernel in gdb, add --gdb FILE to the repeat command. For source lines, give"
        " --modules a build with debug information."
    )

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
        self._options = options
        self._source: GuestOptions | Snapshot = options
        if gdb_script or not Qemu.find(options.qemu, options.adapter).microvm:
            self._source = Snapshot(options, DEFAULT_TIMEOUT, progress)
            (log := KernelConsole(None, ignore_reports)).feed(self._source.boot_log())
            log.check_modules()
        else:
            progress("this QEMU has no virtual time, so each run boots, and no two are alike")

    def run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        return trio.run(self._run, simulation, stop)

    async def _run(self, simulation: Simulation, stop: Future[None]) -> Outcome:
        log, output = KernelConsole(self._console, self._ignore_reports), io.BytesIO()
        statuses: list[int] = []  # a guest that is stopped while it lingers has done its work
        try:
            async with (
                driven_by_trio(simulation, paced=isinstance(self._source, GuestOptions)),
                background() as tasks,
            ):
                tasks.start_soon(_cancel_at, simulation, stop, tasks.cancel_scope)
                await self._work(simulation, log, output, statuses.append)
            log.check()
        except KernelError as error:
            bug = bug_report(error, log.text, self._options)
            return Outcome(
                Ending.CRASH,
                f"made the kernel report {error.headline}",
                "\n".join(bug.call_trace[:LINES_KEPT]),
                place=bug.place,
                report=bug.text,
            )
        except GuestError as error:
            what, _, console = str(error).partition("; its console ends:\n")
            return Outcome(Ending.CRASH, f"lost its guest: {what}", console)
        texts = log.text, output.getvalue().decode(errors="replace")
        tail = [line for text in texts for line in text.splitlines()[-LINES_KEPT:]]
        if not statuses:
            return Outcome(Ending.HANG, "did not finish", "\n".join(tail))
        ending = Ending.GAVE_UP if statuses[0] else Ending.DONE
        return Outcome(ending, f"ended its command with status {statuses[0]}", "\n".join(tail))

    async def _work(
        self,
        simulation: Simulation,
        log: KernelConsole,
        output: BinaryIO,
        ended: Callable[[int], object],
    ) -> None:
        script = f"copy-job {JOB_SIZE} {self.job}"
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
            ended(done.returncode)


async def _cancel_at(simulation: Simulation, stop: Future[None], scope: trio.CancelScope) -> None:
    @on_timeline
    async def wait(_: Simulation) -> None:
        await stop

    await wait(simulation)
    scope.cancel()
