"""A small Linux guest on the simulated bus, and running commands in it."""

import io
import math
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from pathlib import Path
from subprocess import CompletedProcess
from typing import BinaryIO

from sbp2sim.attach.qemu.boot import DEFAULT_MEMORY, MEMORY, GuestOptions
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.console import GuestError, KernelConsole
from sbp2sim.attach.qemu.machine import Machine
from sbp2sim.attach.qemu.ports import GRACE, Ports
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.attach.qemu.virtual_time import VirtualTimeGuest
from sbp2sim.attach.qemu.wall_clock import boot_guest
from sbp2sim.errors import Sbp2SimError
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.trio_bridge import RealTimeBridge

DEFAULT_TIMEOUT = 300.0
#: Linux tries a login for about half a minute.
DISK_TIMEOUT = 60

_UNMOUNT = "sync; grep ^/dev/ /proc/mounts | tac | cut -d ' ' -f 2 | xargs -r umount -r"


class Guest:
    """A running Linux guest. `open_guest` makes one."""

    def __init__(
        self, simulation: Simulation, machine: Machine, ports: Ports, timeout: float
    ) -> None:
        #: QEMU's process ID.
        self.pid = machine.process.pid
        self._simulation, self._ports, self._timeout = simulation, ports, timeout

    @property
    def console(self) -> str:
        """The last megabyte of the kernel's console, and of QEMU's own messages."""
        return self._ports.log.text

    async def run(
        self,
        command: str,
        *,
        timeout: float | None = None,
        stdout: BinaryIO | None = None,
        stderr: BinaryIO | None = None,
    ) -> CompletedProcess[bytes]:
        """Run a shell command and return its status and output. One runs at a time.

        Output goes instead, as it comes, to `stdout` and `stderr` where those are given. Raises
        `KernelError` if the kernel has reported a bug, and `GuestError` if it is stuck.
        """
        kept = io.BytesIO(), io.BytesIO()
        limit = self._timeout if timeout is None else timeout
        files = stdout or kept[0], stderr or kept[1]
        status = await self._ports.request("run", command, files, limit)
        return CompletedProcess(command, status, kept[0].getvalue(), kept[1].getvalue())

    async def wait_for_disks(self, count: int | None = None) -> None:
        """Wait until Linux has attached `count` logical units; by default, all on the bus."""
        if count is None:
            targets = self._simulation.targets.values()
            count = sum(len(t.units) for t in targets if t.node.plugged and t.powered)
        seconds = int(min(DISK_TIMEOUT, self._timeout))
        script = f"wait-for-disks {count} {seconds} || {{ dmesg | tail -n 20 >&2; exit 1; }}"
        done = await self.run(script, timeout=self._timeout + seconds)
        if done.returncode:
            text = done.stderr.decode(errors="replace")
            raise GuestError(text.removeprefix("wait-for-disks: ").rstrip())


async def run_beside(ports: Ports, work: Callable[[], Awaitable[object]]) -> None:
    """Await `work` on the bus. If it fails, a report of the kernel is the likelier cause."""
    try:
        await work()
    except Sbp2SimError:
        await ports.check_after(GRACE)
        raise


@asynccontextmanager
async def open_ports(
    simulation: Simulation,
    source: GuestOptions | Snapshot,
    log: KernelConsole,
    *,
    name: str = "guest",
    timeout: float,
    progress: Progress,
    gdb_script: Path | None = None,
    unmount: bool = True,
    linger: bool = True,
) -> AsyncIterator[tuple[Guest, Ports]]:
    """Boot a guest on the wall clock, or restore one in virtual time, and shut it down after.

    With `linger`, the guest first runs on for some seconds, in case its kernel reports a bug.
    """
    async with AsyncExitStack() as stack:
        ports: Ports
        if isinstance(source, Snapshot):
            cleanup = stack.enter_context(ExitStack())
            ports = restored = VirtualTimeGuest(simulation, source, log, name, cleanup, gdb_script)
            machine, options = restored.machine, source.options
            if gdb_script:
                progress(f"waiting for gdb -x {shlex.quote(str(gdb_script))}")
        else:
            booting = boot_guest(
                simulation, source, log, name=name, timeout=timeout, progress=progress
            )
            (machine, ports), options = await stack.enter_async_context(booting), source
        log.check_modules()
        guest = Guest(simulation, machine, ports, timeout)
        if options.linux_target and (done := await guest.run("start-target")).returncode:
            raise log.error(f"Linux's target did not start: {done.stderr.decode().strip()}")
        yield guest, ports
        if unmount and not (ports.busy or ports.ending):
            await guest.run(_UNMOUNT)
        if linger and not ports.busy:
            await ports.await_late_report()
        log.check()


@asynccontextmanager
async def open_guest(
    simulation: Simulation,
    *,
    kernel: PathLike | None = None,
    modules: Sequence[PathLike] = (),
    load: Sequence[str] = (),
    add: Sequence[PathLike] = (),
    append: str = "",
    memory: int = DEFAULT_MEMORY,
    qemu: PathLike | None = None,
    adapter: str | None = None,
    qemu_args: Sequence[str] = (),
    timeout: float = DEFAULT_TIMEOUT,
    wait: bool = True,
    name: str = "guest",
    console: BinaryIO | None = None,
    progress: Progress = lambda step: None,
    ignore_reports: Sequence[str] = (),
    linux_target: bool = False,
) -> AsyncIterator[Guest]:
    """Boot Linux as the node `name` of a simulation, and `wait` until it has attached the disks.

    The guest runs by the wall clock if the simulation is paced, and otherwise in virtual time.
    docs/vm.md explains the arguments. At the end of the block the guest's file systems are
    unmounted, unless an error ended it, and QEMU is killed.
    """
    memory, timeout = MEMORY.convert(memory), timeout or math.inf
    options = GuestOptions(
        kernel, modules, load, add, append, memory, qemu, adapter, qemu_args, linux_target
    )
    log, paced = (
        KernelConsole(console, ignore_reports),
        isinstance(simulation.bridge, RealTimeBridge),
    )
    source = options if paced else Snapshot(options, timeout, progress)
    opening = open_ports(simulation, source, log, name=name, timeout=timeout, progress=progress)
    async with opening as (guest, _):
        if wait:
            await guest.wait_for_disks()
        yield guest
