"""Booting the small Linux guest, and running commands in it. scripts/init is the other end."""

import base64
import math
import os
import re
import secrets
import shlex
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from subprocess import CompletedProcess
from typing import BinaryIO

import trio

from busmodel import TopologyError
from sbp2sim.attach.qemu import initramfs
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.guest_actions import cause_event
from sbp2sim.attach.qemu.machine import Machine, Qemu, background, open_machine
from sbp2sim.errors import Sbp2SimError
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.text import printable
from sbp2sim.values import integer

MEMORY = integer(128, 1 << 20, "MIB")
DEFAULT_MEMORY = 256
DEFAULT_TIMEOUT = 300.0
#: Linux tries a login for about half a minute.
DISK_TIMEOUT = 60
CONSOLE_KEPT = 1 << 20
CONSOLE_SHOWN = 40

# A guest on a busy host cannot measure its timers; mitigations only slow an emulated CPU.
_KERNEL_ARGUMENTS = (
    "console=ttyS0 panic=-1 loglevel=4 no_timer_check tsc=reliable mitigations=off nokaslr "
    "cryptomgr.notests"
)
#: Each serial port has an interrupt of its own, since QEMU's cannot share one.
_SERIAL_IRQS = (4, 3, 5, 7)

Sink = Callable[[bytes], Awaitable[object]]


class GuestError(Sbp2SimError):
    """The guest is stuck, has died or has no disk. The message ends with its console."""


class Guest:
    """A running guest; `open_guest` makes one."""

    def __init__(
        self,
        simulation: Simulation,
        machine: Machine,
        ports: Sequence[trio.SocketStream],
        timeout: float,
    ) -> None:
        #: QEMU's process ID.
        self.pid = machine.process.pid
        self._simulation, self._machine, self._timeout = simulation, machine, timeout
        self._control, self._output, self._errors = ports
        self._console = bytearray()
        self._booted, self._ended = trio.Event(), trio.Event()
        self._sending, self._running = trio.Lock(), trio.Lock()
        self._in_step = True

    @property
    def console(self) -> str:
        """The last megabyte of the kernel's console, and of QEMU's own messages."""
        return self._console.decode(errors="replace").replace("\r", "")

    async def run(
        self,
        command: str,
        *,
        timeout: float | None = None,
        stdout: BinaryIO | None = None,
        stderr: BinaryIO | None = None,
    ) -> CompletedProcess[bytes]:
        """Run a shell command and return its status and output. One runs at a time.

        Output goes instead, as it comes, to `stdout` and `stderr` where those are given.
        """
        kept = bytearray(), bytearray()

        async def deliver(file: BinaryIO | None, buffer: bytearray, data: bytes) -> None:
            if file is None:
                buffer += data
            else:  # in a thread, or a slow reader would stop the bus
                await trio.to_thread.run_sync(_write, file, data, abandon_on_cancel=True)

        sinks = partial(deliver, stdout, kept[0]), partial(deliver, stderr, kept[1])
        limit = self._timeout if timeout is None else timeout
        status = await self._request("run", command, *sinks, limit)
        return CompletedProcess(command, status, bytes(kept[0]), bytes(kept[1]))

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

    async def _request(self, verb: str, script: str, out: Sink, err: Sink, timeout: float) -> int:
        async with self._running:
            if not self._in_step:
                raise self._error("the guest is still busy with a command that was given up")
            self._in_step, token = False, secrets.token_hex(8)
            with trio.move_on_after(timeout):
                await self._send(verb, token, base64.b64encode(os.fsencode(script)).decode())
                async with background() as nursery:
                    done = trio.Event()
                    nursery.start_soon(self._relay, self._errors, token, err, done)
                    status = await self._relay(self._output, token, out, trio.Event())
                    await done.wait()
                if status is None:
                    raise await self._death()
                self._in_step = True
                return status
            raise self._error(
                f"the guest did not finish {shlex.quote(script[:60])} in {timeout:g} s"
            )

    async def _relay(
        self, port: trio.SocketStream, token: str, sink: Sink, done: trio.Event
    ) -> int | None:
        """Pass a port's bytes on, up to the mark that ends a command; return the status in it."""
        mark, held, status = b"\0" + token.encode(), b"", None
        while status is None and (data := await _receive(port)):
            data = held + data
            cut = data.find(mark)
            if cut < 0 and not mark.startswith(data[(cut := data.rfind(b"\0")) :]):
                cut = len(data)
            data, held = data[:cut], data[cut:]
            if data:
                await sink(data)
            if match := re.match(rb"\d{3}", held[len(mark) :]):
                status = int(match[0])
        done.set()
        return status

    async def _send(self, *words: object) -> None:
        async with self._sending:
            with suppress(trio.BrokenResourceError):  # whoever waits for an answer finds out
                await self._control.send_all(" ".join(map(str, words)).encode() + b"\n")

    async def _listen(self) -> None:
        """Serve the guest's side of the control port."""
        pending = b""
        while data := await _receive(self._control):
            *lines, pending = (pending[-1024:] + data).split(b"\n")
            for line in lines:
                match line.decode("ascii", "replace").split():
                    case ["ready"]:
                        self._booted.set()
                    case ["event", asker, *words]:
                        await self._send("answer", asker, self._cause(words))

    def _cause(self, words: list[str]) -> str:
        try:
            cause_event(self._simulation, words)
        except (Sbp2SimError, TopologyError) as error:
            return printable(str(error))
        return ""

    async def _watch(self, pipe: trio.lowlevel.FdStream, echo: BinaryIO | None) -> None:
        """Keep the console, and notice QEMU's end."""

        async def keep() -> None:
            async for data in pipe:
                self._console += data
                del self._console[:-CONSOLE_KEPT]
                if echo is not None:
                    await trio.to_thread.run_sync(_write, echo, data, abandon_on_cancel=True)
                await trio.sleep(0.01)  # it comes a byte at a time

        async with background() as nursery:
            nursery.start_soon(keep)
            await self._machine.wait()
            await trio.sleep(0.1)  # for the last lines
        self._ended.set()
        self._booted.set()

    async def _boot(self) -> None:
        with trio.move_on_after(self._timeout):
            await self._booted.wait()
            if self._ended.is_set():
                raise await self._death()
            return
        raise self._error(f"the guest did not boot in {self._timeout:g} s")

    async def _death(self) -> GuestError:
        await self._ended.wait()
        status = self._machine.process.returncode
        return self._error(f"QEMU ended with status {status}" if status else "the guest stopped")

    def _error(self, what: str) -> GuestError:
        lines = self.console.splitlines()[-CONSOLE_SHOWN:]
        shown = "".join(f"\n  {line.expandtabs()}" for line in lines)
        return GuestError(f"{what}; its console {'ends:' + shown if lines else 'is empty'}")


def _write(file: BinaryIO, data: bytes | bytearray) -> None:
    file.write(data)
    file.flush()


async def _receive(port: trio.SocketStream) -> bytes:
    with suppress(trio.BrokenResourceError):
        return bytes(await port.receive_some())
    return b""


def _clock_rate() -> str:
    """The guest reads the host's time stamp counter, whose rate is half the host's BogoMIPS."""
    with suppress(OSError):
        if match := re.search(r"^bogomips\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text(), re.M):
            return f"tsc_early_khz={float(match[1]) * 500:.0f}"
    return ""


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
) -> AsyncIterator[Guest]:
    """Boot Linux as the node `name` of a paced simulation, and `wait` until it has the disks.

    docs/vm.md explains the arguments. At the end of the block the guest's file systems are
    unmounted, unless an error ended it, and QEMU is killed.
    """
    found, memory = Qemu.find(qemu, adapter), MEMORY.convert(memory)
    with ExitStack() as cleanup:
        initrd = cleanup.enter_context(open(os.memfd_create("initramfs"), "wb"))
        build = partial(
            initramfs.build,
            initrd,
            kernel=kernel,
            own_modules=modules,
            load=load,
            add=add,
            limit=memory - 96 << 20 >> 1,  # it is in memory twice as the kernel unpacks it
            progress=progress,
        )
        image = await trio.to_thread.run_sync(build, abandon_on_cancel=True)
        pipe, console_fd = os.pipe()
        cleanup.callback(os.close, console_fd)
        console_pipe = trio.lowlevel.FdStream(pipe)
        cleanup.callback(console_pipe.close)
        pairs = [[*map(cleanup.enter_context, socket.socketpair())] for _ in _SERIAL_IRQS[1:]]
        backends = ["stdio,signal=off", *(f"socket,fd={far.fileno()}" for _, far in pairs)]
        arguments = ["-nodefaults", "-display", "none", "-no-reboot", "-kernel", os.fspath(image)]
        arguments += ["-initrd", f"/dev/fd/{initrd.fileno()}"]
        arguments += ["-append", f"{_KERNEL_ARGUMENTS} {_clock_rate()} {append}"]
        for index, (backend, irq) in enumerate(zip(backends, _SERIAL_IRQS, strict=True)):
            arguments += ["-chardev", f"{backend},id=port{index}"]
            arguments += ["-device", f"isa-serial,chardev=port{index},index={index},irq={irq}"]
        ports = [trio.SocketStream(trio.socket.from_stdlib_socket(near)) for near, _ in pairs]
        progress("booting")
        async with (
            open_machine(
                simulation,
                found,
                [*arguments, *qemu_args],
                memory=memory,
                name=name,
                inherited=[far for _, far in pairs],
                files=[initrd.fileno()],
                output=console_fd,
            ) as machine,
            background() as nursery,
        ):
            guest = Guest(simulation, machine, ports, timeout or math.inf)
            nursery.start_soon(guest._watch, console_pipe, console)
            nursery.start_soon(guest._listen)
            await guest._boot()
            if wait:
                await guest.wait_for_disks()
            yield guest
            if guest._in_step and not guest._ended.is_set():
                await guest.run(_UNMOUNT)


_UNMOUNT = """sync; grep ^/dev/ /proc/mounts | tac | cut -d ' ' -f 2 | xargs -r umount -r"""
