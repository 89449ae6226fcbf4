"""A guest that runs freely, on a bus that keeps to the wall clock."""

import os
import re
import select
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from busmodel.ohci import Controller
from sbp2sim.attach.qemu.boot import GuestOptions, load_kernel
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.control import Qmp, Qtest
from sbp2sim.attach.qemu.machine import (
    SLOT,
    Machine,
    Qemu,
    memory_file,
    new_controller,
    remove_controller,
)
from sbp2sim.attach.qemu.ports import Ports, serial_arguments
from sbp2sim.events import KernelMessage
from sbp2sim.simulation import Simulation
from sbp2sim.trio_bridge import RealTimeBridge

#: Seconds that the bus's clock stands still for a guest that has not yet taken an interrupt.
MAX_HOLD = 30
#: A guest's accesses come in bursts, and a turn of trio's loop costs more than one of them. So
#: wait this many milliseconds for the next, but give other tasks a turn every SLICE seconds.
LINGER = 1
SLICE = 0.005
#: Waking a sleeping CPU costs more still. If nobody else wants it, stay awake for so many seconds.
SPIN = 0.0005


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


def _cpu_to_spare() -> bool:
    """Whether there is a CPU for each runnable process, and at least for QEMU and this one."""
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        runnable = int(file.read(100).split()[3].partition(b"/")[0])
        return max(runnable, 2) <= len(os.sched_getaffinity(0))
    return False


def _arrives(poller: "select.poll", spin: float) -> bool:
    end = time.monotonic() + spin
    while time.monotonic() < end:
        if poller.poll(0):
            return True
        os.sched_yield()
    return bool(poller.poll(LINGER))


class WallClockPacing:
    """The server of a controller whose guest runs by the wall clock."""

    posted_writes = True

    def __init__(
        self, controller: Controller, bridge: RealTimeBridge, qemu: Qemu, cleanup: ExitStack
    ) -> None:
        self._controller, self._bridge = controller, bridge
        self.adapter = qemu.adapter(controller, self, cleanup)
        self.qtest, self.qmp = Qtest(cleanup), Qmp(cleanup)
        self._interrupts = qemu.interrupts(controller)
        self._gathering = self._interrupt_due = False
        self._attended_at = time.monotonic()
        controller.on_interrupt = self._interrupt_changed
        bridge.holds.append(self._guest_is_behind)
        cleanup.callback(bridge.holds.remove, self._guest_is_behind)

    async def serve(self) -> None:
        """Answer the guest's accesses until QEMU hangs up."""
        with suppress(EOFError, ConnectionError):
            while True:
                await trio.lowlevel.wait_readable(fd := self.adapter.fileno())
                end = time.monotonic() + SLICE
                self.adapter.take_message()
                poller = select.poll()
                poller.register(fd, select.POLLIN)
                spin = SPIN if _cpu_to_spare() else 0
                while time.monotonic() < end and _arrives(poller, spin):
                    self.adapter.take_message()

    async def follow_debugger(self) -> None:
        """Learn when the guest's CPU is stopped and started."""
        with suppress(EOFError, ConnectionError):
            self.qmp.subscribe()
            while True:
                await trio.lowlevel.wait_readable(self.qmp)
                self.qmp.take_message()

    def before_read(self) -> None:
        self._bridge.inject()

    def perform(self, access: Callable[[], object]) -> None:
        """Do `access` and run the bus, with one interrupt at the end for all that came of it."""
        self._gathering = True
        try:
            self._bridge.inject(access)
        finally:
            self._gathering = False
        if self._interrupt_due:
            self._interrupt_changed()

    def _interrupt_changed(self) -> None:
        self._interrupt_due = self._gathering
        if not (self._gathering or self.adapter.interrupt()):
            with suppress(ConnectionError):
                self.qtest.post(*self._interrupts.commands())

    def _guest_is_behind(self) -> bool:
        """Whether the bus should wait, so that a starved or stopped guest misses no deadline."""
        if self._controller.unattended and not self.qmp.stopped:
            return time.monotonic() - self._attended_at < MAX_HOLD
        self._attended_at = time.monotonic()
        return self.qmp.stopped


@asynccontextmanager
async def open_machine(
    simulation: Simulation,
    qemu: Qemu,
    command: Sequence[str],
    *,
    name: str = "guest",
    sockets: Sequence[socket.socket] = (),
    files: Sequence[int] = (),
    output: int | None = None,
) -> AsyncIterator[Machine]:
    """Run QEMU's `command` with a controller on the bus of a paced simulation."""
    bridge, controller = simulation.bridge, new_controller(simulation, name)
    assert isinstance(bridge, RealTimeBridge)
    with ExitStack() as cleanup:
        pacing = WallClockPacing(controller, bridge, qemu, cleanup)
        adapter, qtest, qmp = pacing.adapter, pacing.qtest, pacing.qmp
        simulation.bus.plug(controller)
        cleanup.callback(bridge.inject, partial(remove_controller, controller))
        program, *rest = command
        ours = [*adapter.arguments(SLOT), *qtest.arguments(), *qmp.arguments()]
        sockets = [*sockets, *adapter.inherited, qtest.far_end, qmp.far_end]
        machine = Machine(
            [program, *ours, *rest], cleanup, sockets=sockets, files=files, output=output
        )
        async with background() as nursery:
            nursery.start_soon(pacing.serve)
            nursery.start_soon(pacing.follow_debugger)
            yield machine


class WallClockPorts(Ports):
    """The serial ports as sockets, and the console as a pipe, which trio tasks read."""

    def __init__(self, simulation: Simulation, log: KernelConsole, cleanup: ExitStack) -> None:
        super().__init__(simulation, log)
        assert isinstance(simulation.bridge, RealTimeBridge)
        self._bridge = simulation.bridge
        self._console, self.console_end = os.pipe()
        for fd in self._console, self.console_end:
            cleanup.callback(os.close, fd)
        os.set_blocking(self._console, False)
        pairs = [[*map(cleanup.enter_context, socket.socketpair())] for _ in range(3)]
        self.far_ends = [far for _, far in pairs]
        self._control, *self._outputs = (
            trio.SocketStream(trio.socket.from_stdlib_socket(near)) for near, _ in pairs
        )
        self._outbox, self._unsent = trio.open_memory_channel[bytes](float("inf"))
        self._booted = trio.Event()
        #: Is set when output comes.
        self.answered = trio.Event()

    def start(self, nursery: trio.Nursery, machine: Machine) -> None:
        for task in self._write_control, self._read_control, self._watch_console:
            nursery.start_soon(task)
        for index in range(len(self._outputs)):
            nursery.start_soon(self._read_output, index)
        nursery.start_soon(self._watch_qemu, machine)

    async def wait_for_boot(self, timeout: float) -> None:
        with trio.move_on_after(timeout):
            await self._booted.wait()
        if self.ending or not self.ready:
            raise self.log.error(self.ending or f"the guest did not boot in {timeout:g} s")

    def send(self, *words: object) -> None:
        self._outbox.send_nowait(" ".join(map(str, words)).encode() + b"\n")

    async def type(self, keys: bytes) -> None:
        """Send keys to the terminal."""
        with suppress(trio.BrokenResourceError):
            await self._outputs[0].send_all(keys)

    def read_console(self) -> None:
        with suppress(BlockingIOError):
            self.log.feed(os.read(self._console, 1 << 20))

    def _now(self) -> float:
        return time.monotonic()

    async def _write_control(self) -> None:
        with suppress(trio.BrokenResourceError):  # whoever waits for an answer finds out
            async for line in self._unsent:
                await self._control.send_all(line)

    async def _read_control(self) -> None:
        with suppress(trio.BrokenResourceError):
            async for data in self._control:
                self._bridge.inject(partial(self._take_control, bytes(data)))
                if self.ready:
                    self._booted.set()

    async def _read_output(self, index: int) -> None:
        with suppress(trio.BrokenResourceError):
            async for data in self._outputs[index]:
                # In a thread, or a slow reader of the output would stop the bus.
                take = partial(self._take_output, index, bytes(data))
                await trio.to_thread.run_sync(take, abandon_on_cancel=True)
                self.answered.set()
                self._bridge.inject(self._changed.notify)

    async def _watch_console(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._console)
            self._bridge.inject(self.read_console)
            self._bridge.inject(self._changed.notify)
            await trio.sleep(0.01)  # it comes a byte at a time

    async def _watch_qemu(self, machine: Machine) -> None:
        await trio.lowlevel.wait_readable(machine.pidfd)
        self.read_console()
        self.ending = machine.ending()
        self._booted.set()
        self._bridge.inject(self._changed.notify)


def _clock_rate() -> str:
    """The guest reads the real time stamp counter, whose rate is half the real BogoMIPS."""
    with suppress(OSError):
        if match := re.search(r"^bogomips\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text(), re.M):
            return f"tsc_early_khz={float(match[1]) * 500:.0f}"
    return ""


@asynccontextmanager
async def boot_guest(
    simulation: Simulation,
    options: GuestOptions,
    log: KernelConsole,
    *,
    name: str,
    timeout: float,
    progress: Progress,
) -> AsyncIterator[tuple[Machine, WallClockPorts]]:
    """Boot Linux as the node `name` of a paced simulation."""
    qemu = Qemu.find(options.qemu, options.adapter)
    with ExitStack() as cleanup:
        kernel, initrd = memory_file("kernel", cleanup), memory_file("initramfs", cleanup)
        build = partial(options.write_initramfs, initrd, progress)
        image = await trio.to_thread.run_sync(build, abandon_on_cancel=True)
        os.write(kernel, load_kernel(image, ram := options.new_ram(cleanup)))
        ports = WallClockPorts(simulation, log, cleanup)
        log.on_message = lambda _, *message: simulation.bus.emit(KernelMessage(name, *message))
        command = qemu.command(options.memory, ram)
        command += options.linux_arguments(kernel, initrd, f"loglevel=5 {_clock_rate()}")
        sockets = [f"socket,fd={end.fileno()}" for end in ports.far_ends]
        command += serial_arguments(["stdio,signal=off", *sockets])
        progress("booting")
        async with (
            open_machine(
                simulation,
                qemu,
                [*command, *options.qemu_args],
                name=name,
                sockets=ports.far_ends,
                files=[ram, kernel, initrd],
                output=ports.console_end,
            ) as machine,
            background() as nursery,
        ):
            ports.start(nursery, machine)
            await ports.wait_for_boot(timeout)
            yield machine, ports
