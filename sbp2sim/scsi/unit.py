"""What a logical unit is to a target. Subclass `LogicalUnit` to plug in a device of your own.

A unit sees commands, initiators and time, but no bus and no ORB. Its code runs on the
simulation's timeline: it may await `Task` and `TargetServices` methods, and nothing of trio.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from enum import Enum
from typing import Any, Protocol, Self

from sbp2sim.scsi.sense import Sense

__all__ = [
    "Alarm",
    "Host",
    "LogicalUnit",
    "Nexus",
    "Reset",
    "TargetServices",
    "Task",
    "TimerHandle",
]

MAX_PENDING = 64


class Nexus:
    """One initiator's login to a unit, with the conditions that are waiting to be reported to it.

    The target takes from `pending` to send unsolicited status. Where the initiator has not
    enabled that, the unit takes from it and fails the next command.
    """

    def __init__(self, initiator: int, changed: Callable[[], object] = lambda: None) -> None:
        self.initiator = initiator  #: EUI-64
        self.pending: deque[Sense] = deque()
        self._changed = changed

    def post(self, sense: Sense) -> None:
        """Queue a unit attention, event or deferred error, unless it repeats the newest one."""
        if self.pending and self.pending[-1] == sense:
            return
        if len(self.pending) >= MAX_PENDING:
            # Lost data matters more than an old event.
            self.pending.remove(next((s for s in self.pending if not s.deferred), self.pending[0]))
        self.pending.append(sense)
        self._changed()

    def take(self) -> Sense | None:
        """Remove and return the oldest condition."""
        if not self.pending:
            return None
        sense = self.pending.popleft()
        self._changed()
        return sense

    def restore(self, sense: Sense) -> None:
        """Put back a condition that was taken but could not be delivered."""
        self.pending.appendleft(sense)
        self._changed()

    def discard(self, unwanted: Callable[[Sense], bool]) -> None:
        """Drop the conditions that something newer has outdated."""
        for sense in [sense for sense in self.pending if unwanted(sense)]:
            self.pending.remove(sense)
            self._changed()


class Task(Protocol):
    """One command. If it is aborted, `execute` ends at its `await`, running `finally` blocks."""

    @property
    def cdb(self) -> bytes:
        """The ORB's whole command block: the CDB, then padding."""

    @property
    def nexus(self) -> Nexus: ...

    async def data_in_size(self) -> int:
        """How many bytes the initiator's buffer can take; 0 if it is an outgoing buffer."""

    async def data_out_size(self) -> int:
        """How many bytes the initiator offers; 0 if its buffer is an incoming one."""

    async def send(self, data: bytes) -> None:
        """Move the next data to the initiator. What does not fit its buffer is dropped.

        If the buffer points the other way, the command ends with sense 05/24/00.
        """

    async def receive(self, length: int) -> bytes:
        """Fetch the next `length` bytes. With fewer on offer, the command ends with 05/24/00."""


class TimerHandle(Protocol):
    """A call that `TargetServices.call_after` has scheduled."""

    def cancel(self) -> None: ...


class TargetServices(Protocol):
    """What the target does for a unit. Times are nanoseconds of bus time."""

    @property
    def now(self) -> int: ...

    @property
    def eui64(self) -> int: ...

    @property
    def lun(self) -> int: ...

    @property
    def luns(self) -> Sequence[int]:
        """The numbers of all the target's logical units."""

    def sleep(self, delay: int) -> Awaitable[None]: ...

    def call_after(self, delay: int, action: Callable[[], object]) -> TimerHandle: ...

    def publish(self, nexus: Nexus, data: bytes) -> int:
        """Put `data` in the target's memory for that initiator to read; return its 64-bit address.

        It stays until the next `publish` for the nexus, or the end of the login.
        """

    def abort_tasks(self, nexus: Nexus) -> None:
        """Drop that initiator's commands, as ABORT TASK SET does."""

    def report(self, topic: str, value: str | int) -> None:
        """Note a change of state in the trace, such as ("power", "STANDBY")."""

    def record_outside(self, action: str, **arguments: str | int | bool | None) -> None:
        """Note in the trace that the user called the unit's method named `action`."""


class Reset(Enum):
    """Why a unit is reset. A bus reset is not among them: it leaves the unit alone."""

    LOGICAL_UNIT = "LOGICAL UNIT RESET"
    TARGET = "TARGET RESET"
    COMMAND = "RESET_START"


class LogicalUnit(ABC):
    """A SCSI device server. Only `execute` is required."""

    #: Peripheral device type, for the ROM.
    device_type: int = 0x1F
    #: The longest CDB that the unit takes; it decides the ORB size that the ROM advertises.
    cdb_length: int = 12
    host: TargetServices

    @abstractmethod
    async def execute(self, task: Task) -> None:
        """Carry out a command. Return for GOOD; raise `CheckCondition` or `BadStatus` otherwise.

        One login's commands come one at a time, but those of different logins overlap.
        """

    @property
    def master_password(self) -> bytes | None:
        """A password that always admits a login (RBC Annex D: the serial number)."""
        return None

    @property
    def power_level(self) -> int:
        """0 (full power) to 3 (least), for the power registers of the 1997 draft."""
        return 0

    def attach(self, host: TargetServices) -> None:
        """Called once, before `power_on`."""
        self.host = host

    def power_on(self) -> None:  # noqa: B027
        """Start afresh from what is saved."""

    def power_off(self) -> None:  # noqa: B027
        """Forget all unsaved state and logins, and cancel timers. `logout` is not called."""

    def login(self, nexus: Nexus) -> None:  # noqa: B027
        """An initiator has logged in."""

    def logout(self, nexus: Nexus) -> None:  # noqa: B027
        """A login has ended, by LOGOUT, expiry or RESET_START."""

    def reset(self, cause: Reset, by: Nexus | None) -> None:  # noqa: B027
        """Reset the unit, whose tasks have already been dropped.

        `by` is the login of the initiator that asked, if it has one to this unit.
        """

    def trace_description(self) -> dict[str, Any]:
        """What a trace should hold so that a replay can build this unit again, as JSON values."""
        return {}

    @classmethod
    def from_trace_description(cls, description: dict[str, Any], **parts: Any) -> Self | None:
        """Build the unit for a replay, or return None if the caller must supply it.

        `parts` are the recorded `settings`, `medium` and `saved` state, for a unit that has them.
        """
        return None

    def close(self) -> None:  # noqa: B027
        """The simulation is ending in good order: flush and release files."""


# The names in release 0.1.0.
Alarm = TimerHandle
Host = TargetServices
