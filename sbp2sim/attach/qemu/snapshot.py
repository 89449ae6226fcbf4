"""A guest that has booted in virtual time, saved so that any number of runs can start from it.

The guest boots without the controller and loads its drivers. Then scripts/pause-for-snapshot stops
it at an exact instruction. Each run restores that state in a new QEMU, which has the controller,
so no run can affect another, and a run is the same whether or not it paid for the boot.
"""

import hashlib
import os
import re
import shlex
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sbp2sim.attach.qemu.adapter import AdapterError
from sbp2sim.attach.qemu.boot import GuestOptions, load_kernel
from sbp2sim.attach.qemu.cache import Progress, cached, fingerprint
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.control import ANSWER_TIMEOUT, Qmp, serve_until
from sbp2sim.attach.qemu.machine import Machine, Qemu, memory_file
from sbp2sim.attach.qemu.ports import serial_arguments
from sbp2sim.errors import InputError

_QEMU_ARGUMENTS = (
    # An instruction takes 4 ns, and an idle CPU jumps straight to its next timer.
    *("-icount", "shift=2,sleep=off", "-rtc", "base=2020-01-01T00:00:00,clock=vm", "-seed", "1"),
    # What the alarms are made of; see alarm.py. Waking from S3 would reset the HPET.
    *("-global", "hpet.msi=on", "-global", "hpet.timers=8", "-global", "PIIX4_PM.disable_s3=1"),
    *("-device", "pvpanic-pci,addr=1e.0", "-action", "panic=pause", "-S"),
)
# The HPET is ours, so Linux must leave it alone.
_KERNEL_ARGUMENTS = (
    "loglevel=7 tsc_early_khz=1000000 hpet=disable initcall_blacklist=hpet_init iomem=relaxed "
    "sbp2sim_snapshot=1"
)
# RAM is in a file of its own, which is quicker to copy than to migrate.
_MIGRATION = [{"capability": name, "state": True} for name in ("x-ignore-shared", "events")]
_SECTION = r"(\w+)/sections/(\.(?:text|exit\.text|data|rodata|bss)[\w.]*):(0x\w+)"
#: A spool is emptied once this many bytes have been read from it.
_SPOOL_LIMIT = 1 << 20


class Spool:
    """A file that QEMU appends to. It is never full, so the guest cannot tell how fast we read."""

    def __init__(self, cleanup: ExitStack) -> None:
        import fcntl  # which Windows lacks

        self.fd = memory_file("serial", cleanup)
        fcntl.fcntl(self.fd, fcntl.F_SETFL, os.O_APPEND)
        self._position = 0

    def read(self) -> bytes:
        """What is new. The guest's CPU must not be running."""
        size = os.lseek(self.fd, 0, os.SEEK_END)
        data = os.pread(self.fd, size - self._position, self._position)
        self._position += len(data)
        if self._position > _SPOOL_LIMIT:
            os.ftruncate(self.fd, 0)
            self._position = 0
        return data


class Snapshot:
    """The booted state of one kind of guest. It is kept in the cache, and made if it is not."""

    def __init__(self, options: GuestOptions, timeout: float, progress: Progress) -> None:
        self.options, self._timeout, self._progress = options, timeout, progress
        self.qemu = qemu = Qemu.find(options.qemu, options.adapter)
        if qemu.microvm:
            raise InputError(
                f"QEMU {qemu.version[0]}.{qemu.version[1]} cannot run in virtual time with the"
                " proxy adapter; use QEMU 7.2, or one that has vfio-user (10.1 and later)"
            )
        with ExitStack() as cleanup:
            image = options.write_initramfs(initrd := memory_file("initramfs", cleanup), progress)
            self._key = self._key_of(image, initrd)
        self.folder()

    def _key_of(self, image: Path, initrd: int) -> str:
        """A hash of all that the saved state depends on."""
        digest = hashlib.sha256(os.pread(initrd, os.fstat(initrd).st_size, 0))
        code = [Path(__file__).with_name(name).read_bytes() for name in ("snapshot.py", "boot.py")]
        files = fingerprint([image, Path(self.qemu.path)])
        command = self._command(0, 0, 0, [0, 0, 0, 0])
        digest.update(ascii([code, files, self.qemu.version, command]).encode())
        return digest.hexdigest()[:16]

    def folder(self) -> Path:
        """Where the state is. This boots the guest if the cache does not have it."""
        return cached("snapshot", self._key, self._boot)

    def restore(
        self,
        qmp: Qmp,
        spools: Sequence[Spool],
        arguments: Sequence[str],
        sockets: Sequence[socket.socket],
        cleanup: ExitStack,
    ) -> Machine:
        """Start a QEMU with these further arguments, and leave it stopped in the saved state.

        `spools` are for the four ports, and then for QEMU's own messages.
        """
        folder, ram = self.folder(), self.options.new_ram(cleanup)
        kernel = os.open(folder / "kernel", os.O_RDONLY)
        cleanup.callback(os.close, kernel)
        *ports, messages = (spool.fd for spool in spools)
        command = [*self._command(ram, kernel, None, ports), *arguments, *qmp.arguments()]
        machine = Machine(
            [*command, "-incoming", "defer"],
            cleanup,
            sockets=[*sockets, qmp.far_end],
            files=[ram, kernel, *ports],
            output=messages,
        )
        with open(folder / "ram", "rb") as saved:
            _copy_sparse(saved.fileno(), ram)
        with _explaining(machine, spools[-1]):
            qmp.subscribe()
            _migrate(qmp, "migrate-incoming", f"exec:cat {shlex.quote(str(folder / 'devices'))}")
        return machine

    def boot_log(self) -> bytes:
        return (self.folder() / "console").read_bytes()

    def module_sections(self) -> dict[str, dict[str, str]]:
        """The address of each section of each module that is loaded."""
        found: dict[str, dict[str, str]] = {}
        listing = (self.folder() / "sections").read_text()
        for module, section, address in re.findall(_SECTION, listing):
            found.setdefault(module, {})[section] = address
        return found

    def _boot(self, folder: Path) -> None:
        with ExitStack() as cleanup:
            initrd, ram = memory_file("initramfs", cleanup), self.options.new_ram(cleanup)
            image = self.options.write_initramfs(initrd, self._progress)
            if self._key_of(image, initrd) != self._key:
                raise InputError("the guest's kernel, modules or files changed during the run")
            self._progress("booting")
            (folder / "kernel").write_bytes(load_kernel(image, ram))
            kernel = cleanup.enter_context(open(folder / "kernel", "rb")).fileno()
            console, *_, sections = spools = [Spool(cleanup) for _ in range(4)]
            ports, qmp = [spool.fd for spool in spools], Qmp(cleanup)
            machine = Machine(
                [*self._command(ram, kernel, initrd, ports), *qmp.arguments()],
                cleanup,
                sockets=[qmp.far_end],
                files=[ram, kernel, initrd, *ports],
                output=console.fd,
            )
            with _explaining(machine, console):
                qmp.subscribe()
                qmp.call("cont")
                if not serve_until(lambda: qmp.paused_by_device, [qmp], min(self._timeout, 1e6)):
                    raise AdapterError(f"the guest did not boot in {self._timeout:g} s")
                _migrate(qmp, "migrate", f"exec:cat >{shlex.quote(str(folder / 'devices'))}")
            (folder / "console").write_bytes(console.read())
            (folder / "sections").write_bytes(sections.read())
            with open(folder / "ram", "wb") as saved:
                _copy_sparse(ram, saved.fileno())

    def _command(self, ram: int, kernel: int, initrd: int | None, ports: list[int]) -> list[str]:
        options = self.options
        command = [*self.qemu.command(options.memory, ram), *_QEMU_ARGUMENTS]
        command += options.linux_arguments(kernel, initrd, _KERNEL_ARGUMENTS)
        command += serial_arguments([f"file,path=/proc/self/fd/{fd},append=on" for fd in ports])
        return [*command, *options.qemu_args]


@contextmanager
def _explaining(machine: Machine, console: Spool) -> Iterator[None]:
    """Turn a failure of QEMU into a GuestError that shows the console."""
    try:
        yield
    except (AdapterError, EOFError, ConnectionError) as error:
        what = str(error) if isinstance(error, AdapterError) else machine.ending()
        (log := KernelConsole()).feed(console.read())
        raise log.error(what) from None


def _migrate(qmp: Qmp, command: str, uri: str) -> None:
    qmp.call("migrate-set-capabilities", capabilities=_MIGRATION)
    qmp.call(command, uri=uri)
    ends = [qmp, *qmp.others]
    serve_until(lambda: qmp.migration in ("completed", "failed"), ends, ANSWER_TIMEOUT)
    if qmp.migration != "completed":
        cause = qmp.call("query-migrate").get("error-desc", qmp.migration)
        raise AdapterError(f"QEMU could not save or restore the guest: {cause}")


def _copy_sparse(source: int, destination: int) -> None:
    """Copy the parts of a file that have been written to."""
    start, size = 0, os.fstat(source).st_size
    while start < size:
        try:
            start = os.lseek(source, start, os.SEEK_DATA)
        except OSError:  # only a hole is left
            return
        end = os.lseek(source, start, os.SEEK_HOLE)
        os.lseek(destination, start, os.SEEK_SET)
        while start < end:
            start += os.sendfile(destination, source, start, end - start)
