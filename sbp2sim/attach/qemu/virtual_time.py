"""A guest in virtual time: its CPU and the bus take turns, so that every run is the same.

The guest is a participant of the timeline. In its turn it runs until an alarm halts it, which is no
later than the bus's next event, and then the bus catches up. Interrupts and serial input are
delivered, and serial output is read, only while the CPU is halted.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from busmodel.timeline import MILLISECOND, SECOND, Timer, nanoseconds
from sbp2sim.attach.qemu.alarm import TICK, Alarm, PauseAlarm, ProxyAlarm
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.control import Endpoint, Qmp, Qtest, serve_until
from sbp2sim.attach.qemu.debugger import Debugger
from sbp2sim.attach.qemu.machine import new_controller, remove_controller
from sbp2sim.attach.qemu.ports import Ports
from sbp2sim.attach.qemu.proxy import ProxyAdapter
from sbp2sim.attach.qemu.snapshot import Snapshot, Spool
from sbp2sim.events import KernelMessage
from sbp2sim.simulation import Simulation

#: While there is traffic and no interrupt, the bus takes steps of SLICE, up to RUN_AHEAD in all.
#: An interrupt reaches the CPU at the end of the step in which it was raised.
SLICE, RUN_AHEAD = MILLISECOND // 10, 10 * MILLISECOND
#: With nothing due on the bus, the guest is still halted now and then, to read its output. The
#: interval doubles for as long as nothing happens.
SHORTEST_TURN, LONGEST_TURN = MILLISECOND // 2, 64 * MILLISECOND
#: Seconds of wall time after which others get a turn, so that Ctrl-C works.
POLL = 0.05
#: Seconds of wall time in which a guest that is not stopped in a debugger must reach its alarm.
STUCK = 300

#: Out of the way of the user's devices. The firmware wires this slot to that I/O APIC pin.
_SLOT, _PIN = 0x1C, 11
_UART = 0x2F8  # of the control port
_MODEM_CONTROL, _LINE_STATUS = _UART + 4, _UART + 5
_LOOPBACK, _DATA_READY, _FIFO_SIZE = 0x10, 0x01, 16


class VirtualTimeGuest(Ports):
    """A QEMU restored from a snapshot, with its controller on the bus. `cleanup` ends it."""

    posted_writes = False
    LINGER = 5  # since idle time is nearly free

    def __init__(
        self,
        simulation: Simulation,
        snapshot: Snapshot,
        log: KernelConsole,
        name: str,
        cleanup: ExitStack,
        gdb_script: Path | None = None,
    ) -> None:
        super().__init__(simulation, log)
        self._controller = controller = new_controller(simulation, name)
        #: What the four ports and QEMU itself have printed.
        self._spools = [Spool(cleanup) for _ in range(5)]
        self._qtest, self._qmp = qtest, qmp = Qtest(cleanup), Qmp(cleanup, stopped=True)
        adapter = snapshot.qemu.adapter(controller, self, cleanup)
        kind = ProxyAlarm if isinstance(adapter, ProxyAdapter) else PauseAlarm
        self._alarm: Alarm = kind(qtest, qmp, cleanup)
        self._interrupts = snapshot.qemu.interrupts(controller, _PIN)
        self._ends: list[Endpoint] = [adapter, *self._alarm.ends, qmp]
        qtest.others, qmp.others = self._ends, self._ends[:-1]
        self._unsent = bytearray()
        #: The guest's writes that wait for the bus to catch up with them.
        self._accesses: list[Callable[[], object]] = []
        self._running = self._interrupt_due = False
        self._turn = SHORTEST_TURN
        self._timer: Timer
        self._pause_at = 0.0
        #: The bus time at which the kernel's own clock was at zero, as near as is known.
        self._log_epoch: int | None = None

        log.feed(snapshot.boot_log())
        ours = [*adapter.arguments(_SLOT), *self._alarm.arguments, *qtest.arguments()]
        sockets = [*adapter.inherited, *self._alarm.inherited, qtest.far_end]
        self._debugger = (
            Debugger(gdb_script, snapshot, qmp, self._alarm, cleanup) if gdb_script else None
        )
        if self._debugger:
            ours += self._debugger.arguments
            sockets.append(self._debugger.far_end)
            self._ends = [*self._ends, *self._debugger.ends]
        self.machine = snapshot.restore(qmp, self._spools, ours, sockets, cleanup)
        self._alarm.set_up()
        #: The bus time that the guest has reached, and the one at which the HPET was at zero.
        self._time = self.timeline.now
        self._epoch = self._time - self._alarm.time()
        self.ready, log.on_message = True, self._take_message
        controller.on_interrupt = self._interrupt_changed
        simulation.bus.plug(controller)
        cleanup.callback(remove_controller, controller)
        self.send("attach")
        self._after(0, self._step)
        cleanup.callback(lambda: self._timer.cancel())

    # What the adapter and the ports ask for

    def before_read(self) -> None:
        """The registers are up to date, since the guest never runs past the bus's next event."""

    def perform(self, access: Callable[[], object]) -> None:
        self._turn = SHORTEST_TURN
        if self._running and self._alarm.exact:
            self._accesses.append(access)
            self._alarm.ring_at_once()
        else:
            self.read_console()  # what the kernel said before the access comes before its packets
            access()

    def send(self, *words: object) -> None:
        self._unsent += " ".join(map(str, words)).encode() + b"\n"

    def read_console(self) -> None:
        if data := self._spools[0].read():
            self.log.feed(data)
            self._changed.notify()

    def _now(self) -> float:
        return self.timeline.now / SECOND

    def _interrupt_changed(self) -> None:
        self._interrupt_due = True

    # Taking turns

    def _after(self, delay: int, action: Callable[[], object]) -> None:
        self._timer = self.timeline.call_after(delay, action)

    def _end(self, how: str) -> None:
        self.ending = how
        self.read_console()
        self.log.feed(self._spools[4].read())  # QEMU's own messages differ from run to run
        self._changed.notify()

    def _step(self) -> None:
        """With the CPU halted, decide whether the bus or the guest goes next."""
        now, due = self.timeline.now, self.timeline.next_time
        interrupting = self._interrupt_due and self._controller.interrupting
        is_busy = due is not None and due <= now + SLICE
        if is_busy and not interrupting and now < self._time + RUN_AHEAD:
            self._after(SLICE, self._step)
            return
        try:
            self._start_turn(now, due)
        except (EOFError, ConnectionError):
            self._end(self.machine.ending())
        else:
            self._wait_for_alarm(time.monotonic())

    def _start_turn(self, now: int, due: int | None) -> None:
        """Let the CPU run: up to the bus's time if it is behind, and else until the next event."""
        commands, until = [], now
        if now <= self._time:
            if self._interrupt_due:
                commands += self._interrupts.commands()
            if self._interrupt_due or self._unsent:
                self._interrupt_due, self._turn = False, SHORTEST_TURN
            commands += self._serial_input()
            until = now + self._turn if due is None else min(now + self._turn, due)
            self._turn = min(2 * self._turn, SECOND if self.lingering else LONGEST_TURN)
        self._running = True
        self._alarm.set(max(until, self._time + TICK) - self._epoch, commands)
        if self._debugger:
            self._debugger.pass_interrupt()
        if self._alarm.release():
            return
        if self._debugger:
            self._debugger.resume()
        else:
            self._qmp.call("cont")

    def _wait_for_alarm(self, since: float) -> None:
        try:
            if expired := serve_until(lambda: self._alarm.expired, self._ends, POLL):
                self._time = self._epoch + self._alarm.time()
        except (EOFError, ConnectionError):
            self._end(self.machine.ending())
            return
        if not expired:
            since = time.monotonic() if self._qmp.stopped else since
            if time.monotonic() - since > STUCK:
                self._end(f"QEMU has made no progress for {STUCK} s")
                return
            self._after(0, partial(self._wait_for_alarm, since))
            self.timeline.pause()
            return
        self._running = False
        self.read_console()
        self._after(max(self._time - self.timeline.now, 0), self._caught_up)
        if time.monotonic() > self._pause_at:
            self._pause_at = time.monotonic() + POLL
            self.timeline.pause()

    def _caught_up(self) -> None:
        """The bus has reached the guest's time, and takes what the guest did in its turn."""
        accesses, self._accesses = self._accesses, []
        for access in accesses:
            access()
        control, *outputs = (spool.read() for spool in self._spools[1:4])
        self._after(0, self._step)
        if control or any(outputs):
            self._turn = SHORTEST_TURN
            self._take_control(control)
            for index, data in enumerate(outputs):
                self._take_output(index, data)
            self._changed.notify()

    def _serial_input(self) -> list[str]:
        """Commands that fill the control port's receive FIFO, if the guest has emptied it.

        They use the UART's loopback, since QEMU would read a socket whenever it got round to it.
        """
        if not self._unsent:
            return []
        status, modem = self._qtest.call(f"inb {_LINE_STATUS:#x}", f"inb {_MODEM_CONTROL:#x}")
        if status & _DATA_READY:
            return []
        data, self._unsent = self._unsent[:_FIFO_SIZE], self._unsent[_FIFO_SIZE:]
        return [
            f"outb {_MODEM_CONTROL:#x} {modem | _LOOPBACK:#x}",
            *(f"outb {_UART:#x} {byte:#x}" for byte in data),
            f"outb {_MODEM_CONTROL:#x} {modem:#x}",
        ]

    def _take_message(self, stamp: float, level: int, text: str) -> None:
        event, bus = KernelMessage(self._controller.name, level, text), self._controller.bus
        if self._running or self.ending:
            bus.emit(event)
            return
        # A message is read no earlier than it was printed, so the smallest difference is the best.
        epoch = self._time - nanoseconds(stamp)
        self._log_epoch = epoch if self._log_epoch is None else min(self._log_epoch, epoch)
        delay = self._log_epoch + nanoseconds(stamp) - self.timeline.now
        self.timeline.call_after(max(delay, 0), partial(bus.emit, event))
