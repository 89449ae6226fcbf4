"""The QEMU process: what it offers, its command line, and that it ends when we do."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from busmodel.codes import Speed
from busmodel.ohci import Controller
from sbp2sim.attach.qemu.adapter import Adapter
from sbp2sim.attach.qemu.control import QtestInterrupts
from sbp2sim.attach.qemu.proxy import ProxyAdapter
from sbp2sim.attach.qemu.vfio_user import VfioUserAdapter
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.target.rom import VENDOR_ID

QEMU = "qemu-system-x86_64"
#: In order of preference.
ADAPTERS: dict[str, type[Adapter]] = {"vfio-user": VfioUserAdapter, "proxy": ProxyAdapter}
#: The controller's PCI slot, and the I/O APIC pin to which the microvm board wires that slot.
SLOT, _MICROVM_PIN = 4, 16
_EUI64 = VENDOR_ID << 40 | 0xE0_0000_0001

# Has the kernel kill the program when its parent dies, however that comes about.
_DIE_WITH_PARENT = """
import ctypes, os, sys
ctypes.CDLL(None).prctl(1, 9)  # PR_SET_PDEATHSIG, SIGKILL
if os.getppid() == int(sys.argv[1]):
    os.execv(sys.argv[2], sys.argv[2:])
"""


def require_linux() -> None:
    if sys.platform != "linux" or not hasattr(socket, "AF_UNIX"):
        raise InputError(
            "a virtual machine needs Linux as its host; on Windows, run sbp2sim in WSL"
        )


@dataclass(frozen=True)
class Qemu:
    """An installed QEMU, and the adapter that suits it."""

    path: str
    version: tuple[int, ...]
    adapter: type[Adapter]

    @classmethod
    def find(cls, program: PathLike | None = None, adapter: str | None = None) -> "Qemu":
        require_linux()
        if adapter is not None and adapter not in ADAPTERS:
            raise InputError(f"unknown adapter {adapter!r}; choose from {', '.join(ADAPTERS)}")
        path = shutil.which(program or QEMU)
        if path is None:
            raise InputError(
                f"{os.fspath(program or QEMU)} was not found; install QEMU "
                "(Debian and Ubuntu: apt-get install qemu-system-x86)"
            )
        path = os.fspath(path)
        version = re.search(r"QEMU.* version (\d+)\.(\d+)(?:\.(\d+))?", _ask(path, "--version"))
        if version is None:
            raise InputError(f"{path} does not answer --version as QEMU does")
        devices = _ask(path, "-device", "help")
        wanted = [ADAPTERS[adapter]] if adapter else list(ADAPTERS.values())
        for kind in wanted:
            if f'"{kind.DEVICE}"' in devices:
                return cls(path, tuple(map(int, version.groups("0"))), kind)
        names = " or ".join(kind.DEVICE for kind in wanted)
        raise InputError(f"{path} ({version[0]}) has no device {names}")

    @property
    def microvm(self) -> bool:
        """Whether the board must be microvm. Without KVM, the proxy crashes a newer QEMU's PC."""
        return self.adapter is ProxyAdapter and self.version >= (8,)

    def check_devices(self, arguments: Sequence[str]) -> None:
        """Refuse IDE drives on microvm, where QEMU takes some and attaches them to nothing."""
        if self.microvm and (drive := next(_ide_drives(arguments), None)):
            raise InputError(
                f"{drive} would attach nothing: this QEMU must use the microvm board, which has no"
                " IDE controller; give --qemu a QEMU 7, or one from 10.1 on, or boot with -kernel"
            )

    def command(self, memory: int, ram: int | None = None) -> list[str]:
        """The command for a computer whose RAM we can share, and that has no network.

        `ram` is an open file to use as the RAM.
        """
        board = ["-machine", "pc,memory-backend=ram"]
        if self.microvm:
            board = ["-machine", "microvm,pcie=on,rtc=on,memory-backend=ram", "-bios", "qboot.rom"]
        backend = "memfd" if ram is None else f"file,mem-path=/proc/self/fd/{ram}"
        board += ["-object", f"memory-backend-{backend},id=ram,size={memory}M,share=on"]
        return [self.path, *board, "-m", f"{memory}M", "-nic", "none", "-no-user-config"]

    def interrupts(self, controller: Controller, pin: int | None = None) -> QtestInterrupts:
        if self.microvm:
            return QtestInterrupts(controller, "/machine/ioapic", _MICROVM_PIN)
        return QtestInterrupts(controller, "/machine/i440fx/ioapic", pin)


def _ide_drives(arguments: Sequence[str]) -> Iterator[str]:
    """Those of QEMU's arguments that add a drive on its default interface."""
    for word, value in zip(arguments, [*arguments[1:], ""], strict=True):
        options = dict(part.partition("=")[::2] for part in value.split(","))
        interface = options.get("if", "none" if "id" in options else "ide")
        plain_drive = word in ("-drive", "--drive") and interface == "ide"
        if plain_drive or re.fullmatch(r"--?(cdrom|hd[a-d])", word):
            yield f"{word} {value}"


def _ask(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=60)
    except subprocess.TimeoutExpired:
        raise InputError(f"{' '.join(command)} gave no answer") from None
    if done.returncode < 0:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        killer = signal.strsignal(-done.returncode)
        raise InputError(f"{' '.join(command)} crashed ({killer}){cause and ': '}{cause}")
    return done.stdout.decode(errors="replace")


def new_controller(simulation: Simulation, name: str) -> Controller:
    """A controller for a guest, as fast as the targets, and not yet plugged in."""
    bus = simulation.bus
    others = sum(isinstance(link, Controller) for link in bus.links)
    speed = max([Speed.S400, *(target.node.speed for target in simulation.targets.values())])
    controller = Controller(bus, name, _EUI64 + others, min(speed, Speed.S800))
    # Else Linux makes itself root with a reset just as it probes a disk, and may lose that disk.
    controller.force_root = True
    return controller


def remove_controller(controller: Controller) -> None:
    controller.on_interrupt = lambda: None
    controller.memory.unmap()
    if controller.plugged:
        controller.bus.unplug(controller)


def memory_file(name: str, cleanup: ExitStack) -> int:
    """An open file in memory, which `cleanup` closes."""
    fd = os.memfd_create(name)
    cleanup.callback(os.close, fd)
    return fd


class Machine:
    """A running QEMU, which `cleanup` kills.

    QEMU takes over `sockets`, which are closed here, and shares `files`. It prints to `output`,
    or else has our terminal.
    """

    def __init__(
        self,
        command: Sequence[str],
        cleanup: ExitStack,
        *,
        sockets: Sequence[socket.socket],
        files: Sequence[int],
        output: int | None,
    ) -> None:
        # Last, as a fallback to the user's choice. The proxy cannot take two accesses at once.
        command = [*command, "-accel", "tcg,thread=single"]
        # Not trio's own spawning: that is done from a thread, whose end would count as our death.
        self.process = subprocess.Popen(
            [sys.executable, "-ISc", _DIE_WITH_PARENT, str(os.getpid()), *command],
            pass_fds=[*files, *(end.fileno() for end in sockets)],
            stdin=None if output is None else subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)
        #: Becomes readable when QEMU has ended.
        self.pidfd = os.pidfd_open(self.process.pid)
        cleanup.callback(os.close, self.pidfd)
        for end in sockets:
            end.close()

    def ending(self) -> str:
        """Wait for QEMU to end, and say how it did."""
        status = self.process.wait()
        return f"QEMU ended with status {status}" if status else "the guest stopped"
