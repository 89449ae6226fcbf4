"""The QEMU process: what it offers, its command line, and that it ends when we do."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass

import trio

from busmodel.codes import Speed
from busmodel.ohci import Controller
from sbp2sim.attach.qemu.adapter import Adapter
from sbp2sim.attach.qemu.proxy import ProxyAdapter
from sbp2sim.attach.qemu.vfio_user import VfioUserAdapter
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.target.rom import VENDOR_ID
from sbp2sim.trio_bridge import RealTimeBridge

QEMU = "qemu-system-x86_64"
#: In order of preference.
ADAPTERS: dict[str, type[Adapter]] = {"vfio-user": VfioUserAdapter, "proxy": ProxyAdapter}
#: Seconds that the bus's clock stands still for a guest that has not yet taken an interrupt.
PATIENCE = 30
_EUI64 = VENDOR_ID << 40 | 0xE0_0000_0001

# Has the kernel kill the program when its parent dies, however that comes about.
_TETHER = """
import ctypes, os, sys
ctypes.CDLL(None).prctl(1, 9)  # PR_SET_PDEATHSIG, SIGKILL
if os.getppid() == int(sys.argv[1]):
    os.execv(sys.argv[2], sys.argv[2:])
"""


@dataclass(frozen=True)
class Qemu:
    """An installed QEMU, and the adapter that suits it."""

    path: str
    version: tuple[int, ...]
    adapter: type[Adapter]

    @classmethod
    def find(cls, program: PathLike | None = None, adapter: str | None = None) -> "Qemu":
        if sys.platform != "linux":
            raise InputError("the virtual machine needs a Linux host")
        if adapter is not None and adapter not in ADAPTERS:
            raise InputError(f"unknown adapter {adapter!r}; choose from {', '.join(ADAPTERS)}")
        path = shutil.which(program or QEMU)
        if path is None:
            raise InputError(
                f"{os.fspath(program or QEMU)} was not found; install QEMU "
                "(Debian and Ubuntu: apt-get install qemu-system-x86)"
            )
        path = os.fspath(path)
        version = re.search(r"QEMU.* version (\d+)\.(\d+)", _ask(path, "--version"))
        if version is None:
            raise InputError(f"{path} does not answer --version as QEMU does")
        devices = _ask(path, "-device", "help")
        wanted = [ADAPTERS[adapter]] if adapter else list(ADAPTERS.values())
        for kind in wanted:
            if f'"{kind.DEVICE}"' in devices:
                return cls(path, tuple(map(int, version.groups())), kind)
        names = " or ".join(kind.DEVICE for kind in wanted)
        raise InputError(f"{path} ({version[0]}) has no device {names}")

    def machine(self, memory: int) -> list[str]:
        """Arguments for a computer whose RAM we can share, and that has no network."""
        board = ["-machine", "pc,memory-backend=ram"]
        if self.adapter is ProxyAdapter and self.version >= (8,):
            # Without KVM, the proxy makes a newer QEMU crash on the PC boards.
            board = ["-machine", "microvm,pcie=on,rtc=on,memory-backend=ram", "-bios", "qboot.rom"]
        ram = f"memory-backend-memfd,id=ram,size={memory}M,share=on"
        return [*board, "-m", f"{memory}M", "-object", ram, "-nic", "none", "-no-user-config"]


def _ask(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=60)
    except subprocess.TimeoutExpired:
        raise InputError(f"{' '.join(command)} gave no answer") from None
    return done.stdout.decode(errors="replace")


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks end with the block, and that raises a lone error as it is."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
            nursery.cancel_scope.cancel()
        return
    except BaseExceptionGroup as group:
        error = group.exceptions[0] if len(group.exceptions) == 1 else group
    raise error


class _ClockHold:
    """Whether the bus should wait for the guest, so that a starved guest misses no deadline."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._since = time.monotonic()

    def __call__(self) -> bool:
        if self._controller.unattended:
            return time.monotonic() - self._since < PATIENCE
        self._since = time.monotonic()
        return False


class Machine:
    """A running QEMU."""

    def __init__(self, process: "subprocess.Popen[bytes]", pidfd: int) -> None:
        self.process, self._pidfd = process, pidfd

    async def wait(self) -> int:
        """Wait for QEMU to exit. One task at a time may."""
        await trio.lowlevel.wait_readable(self._pidfd)
        return self.process.wait()


@asynccontextmanager
async def open_machine(
    simulation: Simulation,
    qemu: Qemu,
    arguments: Sequence[str],
    *,
    memory: int,
    name: str = "guest",
    inherited: Sequence[socket.socket] = (),
    files: Sequence[int] = (),
    output: int | None = None,
) -> AsyncIterator[Machine]:
    """Run QEMU with a controller on the bus. It is killed at the end of the block.

    QEMU is handed `inherited`, which are closed here, and shares `files`. It prints to `output`,
    or else has our terminal.
    """
    bridge, bus = simulation._bridge, simulation.bus
    if not isinstance(bridge, RealTimeBridge):
        raise InputError("a guest needs a bus that keeps time: use open_simulation(paced=True)")
    others = sum(isinstance(link, Controller) for link in bus.links)
    speed = max([Speed.S400, *(target.node.speed for target in simulation.targets.values())])
    controller = Controller(bus, name, _EUI64 + others, min(speed, Speed.S800))
    # Else Linux makes itself root with a reset just as it probes a disk, and may lose that disk.
    controller.force_root = True
    with ExitStack() as cleanup:
        adapter = qemu.adapter(controller, bridge, cleanup)
        bus.plug(controller)
        cleanup.callback(_unplug, controller, bridge)
        bridge.holds.append(stall := _ClockHold(controller))
        cleanup.callback(bridge.holds.remove, stall)
        handed = [*inherited, *adapter.inherited]
        command = [qemu.path, *qemu.machine(memory), *adapter.arguments(), *arguments]
        # Last, as a fallback to the user's choice. The proxy cannot take two accesses at once.
        command += ["-accel", "tcg,thread=single"]
        # Not trio's own spawning: that is done from a thread, whose end would count as our death.
        process = subprocess.Popen(
            [sys.executable, "-ISc", _TETHER, str(os.getpid()), *command],
            pass_fds=[*files, *(end.fileno() for end in handed)],
            stdin=None if output is None else subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        pidfd = os.pidfd_open(process.pid)
        cleanup.callback(os.close, pidfd)
        for end in handed:
            end.close()
        async with background() as nursery:
            nursery.start_soon(adapter.serve)
            yield Machine(process, pidfd)


def _unplug(controller: Controller, bridge: RealTimeBridge) -> None:
    controller.on_interrupt = lambda: None
    controller.memory.unmap()
    if controller.plugged:
        bridge.inject(lambda: controller.bus.unplug(controller))
