"""Alarms, which halt the guest's CPU at an exact moment of its own time.

An alarm is a timer of the HPET, which Linux is told to leave alone. When it fires, it writes a word
to a device whose answer to that is to keep the CPU from running. While the CPU is halted, nothing
in the guest changes, so whatever we do then through qtest happens at the same instruction in
every run.

QEMU moves the clock of an idle or stopped CPU on to the next timer whenever its main loop happens
to turn. So each alarm has a second timer, the fence, which does nothing but be that next timer.
"""

import socket
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack

from sbp2sim.attach.qemu.control import Endpoint, Qmp, Qtest
from sbp2sim.attach.qemu.proxy import HiddenDevice

#: Nanoseconds in one count of the HPET.
TICK = 10
_HPET = 0xFED0_0000
_COUNTER = _HPET + 0xF0
_CONFIG, _COMPARATOR, _MESSAGE = 0x00, 0x08, 0x10
_SENDS_MESSAGE, _ENABLED = 0x4000, 0x0004
#: Timer 0 is the alarm that ended the boot, and timer 1 its fence.
_PAIRS, _IMMEDIATE, _PAUSE = ((0, 1), (2, 3)), 4, 5
_SCHEDULED, _AT_ONCE = 1, 2

_HIDDEN_SLOT, _HIDDEN_BAR = 0x1D, 0xFED1_0000
_PCI_ADDRESS, _PCI_DATA = 0xCF8, 0xCFC


def _address(timer: int, register: int) -> str:
    return hex(_HPET + 0x100 + 0x20 * timer + register)


def _write(timer: int, register: int, value: int) -> str:
    return f"writeq {_address(timer, register)} {value:#x}"


class Alarm(ABC):
    """A way to halt the CPU. It begins halted, as the snapshot left it."""

    #: Whether `ring_at_once` can halt the CPU after the very access that is being served.
    exact = False

    def __init__(self, qtest: Qtest, qmp: Qmp, cleanup: ExitStack) -> None:
        self._qtest, self._qmp = qtest, qmp
        #: What QEMU's command line needs, the sockets that it inherits, and our ends of them.
        self.arguments: list[str] = []
        self.inherited: list[socket.socket] = []
        self.ends: list[Endpoint] = []

    @property
    @abstractmethod
    def expired(self) -> bool:
        """Whether the CPU is halted by the alarm."""

    @abstractmethod
    def set(self, time: int, first: Sequence[str]) -> None:
        """Do the qtest commands `first`, and set the alarm for when the HPET counts `time` ns."""

    @abstractmethod
    def release(self) -> bool:
        """Let the CPU go. False if the machine is paused, and has yet to be resumed."""

    def set_up(self) -> None:  # noqa: B027
        """Prepare a QEMU that has just restored the snapshot."""

    def ring_at_once(self) -> None:
        """Of an exact alarm: halt the CPU after the access that is being served."""
        raise NotImplementedError

    def pause_at_once(self) -> None:
        """Of an exact alarm: pause the machine as soon as the CPU is released."""
        raise NotImplementedError

    def time(self) -> int:
        """The nanoseconds that the HPET has counted. The CPU must be halted."""
        return self._qtest.call(f"readq {_COUNTER:#x}")[0] * TICK


class PauseAlarm(Alarm):
    """An alarm that writes to QEMU's pvpanic device, which pauses the whole machine.

    It works with any adapter, but cannot be moved while the guest runs.
    """

    @property
    def expired(self) -> bool:
        return self._qmp.paused_by_device

    def set(self, time: int, first: Sequence[str]) -> None:
        # QEMU runs all timers that are due before it pauses, so the fence must be later.
        alarm, fence = _PAIRS[0]
        count = -(-time // TICK)
        timers = _write(alarm, _COMPARATOR, count), _write(fence, _COMPARATOR, count + 1)
        self._qtest.call(*first, *timers)

    def release(self) -> bool:
        self._qmp.paused_by_device = False
        return False


class ProxyAlarm(Alarm):
    """An alarm that writes to a proxy device of ours. The CPU waits until we answer that write."""

    exact = True

    def __init__(self, qtest: Qtest, qmp: Qmp, cleanup: ExitStack) -> None:
        super().__init__(qtest, qmp, cleanup)
        self._device = device = HiddenDevice(cleanup)
        self.arguments, self.inherited = device.arguments(_HIDDEN_SLOT), device.inherited
        self.ends = [device]
        self._pair = 0

    @property
    def expired(self) -> bool:
        return self._device.written is not None

    def set_up(self) -> None:
        selected, to_pvpanic = self._qtest.call(
            f"inl {_PCI_ADDRESS:#x}", f"readq {_address(0, _MESSAGE)}"
        )
        commands = [_write(_PAUSE, _MESSAGE, to_pvpanic)]
        for offset, value in (0x10, _HIDDEN_BAR), (0x04, 2):  # the BAR; respond to memory accesses
            commands.append(f"outl {_PCI_ADDRESS:#x} {1 << 31 | _HIDDEN_SLOT << 11 | offset:#x}")
            commands.append(f"outl {_PCI_DATA:#x} {value:#x}")
        commands.append(f"outl {_PCI_ADDRESS:#x} {selected:#x}")
        for timer, word in (*((pair[0], _SCHEDULED) for pair in _PAIRS), (_IMMEDIATE, _AT_ONCE)):
            commands.append(_write(timer, _MESSAGE, _HIDDEN_BAR << 32 | word))
            commands.append(_write(timer, _CONFIG, _SENDS_MESSAGE | _ENABLED))
        commands += [_write(fence, _CONFIG, _SENDS_MESSAGE) for _, fence in _PAIRS]
        self._qtest.call(*commands)

    def ring_at_once(self) -> None:
        # During an access, QEMU's clock lacks the instructions since it was last brought up to
        # date, whenever that was. An alarm in the past fires after this instruction,
        # when the clock is exact.
        self._qtest.call(_write(_IMMEDIATE, _COMPARATOR, 0))

    def pause_at_once(self) -> None:
        # QEMU deadlocks if it is asked to stop in any other way while the CPU waits for us.
        enable = _write(_PAUSE, _CONFIG, _SENDS_MESSAGE | _ENABLED)
        self._qtest.call(enable, _write(_PAUSE, _COMPARATOR, 0))

    def set(self, time: int, first: Sequence[str]) -> None:
        if self._device.written == _SCHEDULED:  # its fence is due, and must stay so until release
            self._pair ^= 1
        count = -(-time // TICK)
        self._qtest.call(*first, *(_write(t, _COMPARATOR, count) for t in _PAIRS[self._pair]))

    def release(self) -> bool:
        written, self._device.written = self._device.written, None
        if written is not None:
            self._device.reply()
        return written is not None
