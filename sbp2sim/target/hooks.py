"""The places where faults and quirks attach to a target, which itself knows none of them."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

from busmodel.packet import Packet
from sbp2sim.protocol.orb import CommandOrb, ManagementOrb
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import AgentState, LoginEvent
from sbp2sim.scsi import LogicalUnit, Nexus, Task

if TYPE_CHECKING:
    from sbp2sim.target.login import LoginDescriptor

#: The kinds of reset, from the mildest to the most thorough.
RESETS = ("agent-reset", "logical-unit-reset", "target-reset", "bus-reset", "power-cycle")


class RequestTag(NamedTuple):
    """What a request is for and, if known, its logical unit, management function or command."""

    role: Role
    lun: int | None = None
    function: int | None = None
    opcode: int | None = None

    def __str__(self) -> str:
        return self.role


class OrbTask(Task, Protocol):
    """A command as a hook sees it: the unit's `Task`, with its ORB and its logical unit."""

    @property
    def orb(self) -> CommandOrb: ...

    @property
    def lun(self) -> int: ...


class TaskProxy:
    """An `OrbTask` that passes everything on to another. A subclass changes a part of it."""

    def __init__(self, task: OrbTask, cdb: bytes | None = None) -> None:
        self.nexus, self.orb, self.lun = task.nexus, task.orb, task.lun
        self.cdb, self._task = cdb or task.cdb, task

    async def data_in_size(self) -> int:
        return await self._task.data_in_size()

    async def data_out_size(self) -> int:
        return await self._task.data_out_size()

    async def send(self, data: bytes) -> None:
        await self._task.send(data)

    async def receive(self, length: int) -> bytes:
        return await self._task.receive(length)


Execute = Callable[[LogicalUnit, OrbTask], Awaitable[None]]
#: Runs in place of a command. Its first argument runs the command in the ordinary way.
Wrapper = Callable[[Execute, LogicalUnit, OrbTask], Awaitable[None]]
#: Gets a request, its register, and the state of the register's fetch agent if it has one.
RegisterHook = Callable[[Packet, RequestTag, AgentState | None], bytes | None]
#: Gets a management ORB, and the logical unit that it concerns if that is known.
ManagementHook = Callable[[ManagementOrb, int | None], ManagementOrb | None]


class Hooks:
    """The hooks of one target. A `lun` in them is an index into `Target.units`."""

    def __init__(self, login_of: Callable[[Nexus], "LoginDescriptor"]) -> None:
        #: Gives the login through which a command has come.
        self.login_of = login_of
        #: Runs a command. Use `wrap` to change it.
        self.execute: Execute = lambda unit, task: unit.execute(task)
        #: Called before an access to an SBP-2 register. A hook returns None to let the access
        #: proceed. Otherwise it returns the response's data, or raises RCodeError.
        self.before_register: list[RegisterHook] = []
        #: Called before a management function runs. A hook may return another ORB to run, or
        #: raise RequestFailed to answer with that status instead.
        self.before_management: list[ManagementHook] = []
        #: Asked before a login changes state. It returns False to skip the change. For LOGIN,
        #: RECONNECT and LOGOUT it may raise RequestFailed.
        self.allow_login_event: Callable[[LoginDescriptor, LoginEvent], bool] = lambda *_: True
        #: Asked with the login's ID when a status block may not have arrived. True makes the fetch
        #: agent DEAD, or ends the login if that was the status of its LOGIN.
        self.lost_status_is_fatal: Callable[[int], bool] = lambda login_id: False
        #: Called after a reset with one of RESETS, and the LUN if only one was concerned.
        self.after_reset: list[Callable[[str, int | None], object]] = []

    def wrap(self, wrapper: Wrapper) -> None:
        """Run every command through `wrapper`, outside the wrappers that are already there."""
        self.execute = partial(wrapper, self.execute)

    def notify_reset(self, how: str, lun: int | None = None) -> None:
        for observer in self.after_reset:
            observer(how, lun)
