"""A login, as the reference driver offers it."""

import dataclasses
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from busmodel.timeline import on_timeline
from sbp2sim.initiator.command import Command, Result
from sbp2sim.initiator.disk import BlockCommands
from sbp2sim.initiator.errors import NoStatus, NoStatusReason, StatusError, aborted
from sbp2sim.initiator.login import Login
from sbp2sim.initiator.management import password_bytes
from sbp2sim.initiator.orblist import COMMAND_TIMEOUT, Request
from sbp2sim.protocol.orb import CommandOrb, Function, RequestFormat
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Status


class _Failed(StatusError):
    """A transport failure of a command, which a recovering session sends again."""

    def __init__(self, result: Result) -> None:
        super().__init__("command", result.status)
        self.result = result


class Session(BlockCommands):
    """A login to one logical unit. `Initiator.login` makes one.

    A method for a management function returns its status block if that reports success, and
    raises StatusError if not. Any method raises NoStatus if no status block comes.
    """

    def __init__(self, login: Login) -> None:
        self.timeline = login.host.timeline
        #: The unit directory through which the login was made.
        self.unit = login.unit
        #: The logical unit number.
        self.lun = login.lun
        self._login = login

    @property
    def logged_in(self) -> bool:
        """Whether the driver still has this login."""
        return self._login.logged_in

    @property
    def connected(self) -> bool:
        """False from a bus reset until the reconnect."""
        return self._login.connected

    @property
    def login_id(self) -> int:
        """The login_ID from the login response."""
        return self._login.response.login_id

    @property
    def command_block_agent(self) -> int:
        """The address of the fetch agent's registers, from the login response."""
        return self._login.response.command_block_agent

    @property
    def reconnect_hold(self) -> int:
        """The seconds, less one, for which the target keeps the login after a bus reset."""
        return self._login.response.reconnect_hold

    @property
    def login_status(self) -> Status:
        """The status block that answered LOGIN."""
        return self._login.status

    @property
    def status_fifo(self) -> int:
        """The address of this login's Status_FIFO in the initiator."""
        return self._login.fifo

    @on_timeline
    async def command(
        self,
        /,
        cdb: bytes,
        data_in: int = 0,
        data_out: bytes = b"",
        *,
        timeout: float = COMMAND_TIMEOUT,
        **options: Any,
    ) -> Result:
        """Run one command and return its result, good or not. `options` are those of `Command`.

        A DEAD fetch agent is reset first. If the agent dies before it starts this command, the
        command is sent again. `timeout` is in seconds of bus time.
        """
        command = Command(cdb, data_in, data_out, **options)
        if not self._login.recover:
            return await self._run(command, timeout)
        try:
            return await self._login.with_retry(partial(self._run, command, timeout))
        except _Failed as failed:
            return failed.result

    async def _run(self, command: Command, timeout: float) -> Result:
        # Without notify, success shows only in a later ORB's status, so add a dummy ORB.
        commands = [command] if command.notify else [command, Command(dummy=True)]
        while True:
            listed = (await self._login.orbs.submit(commands))[0]
            try:
                result = await self._login.orbs.result(listed, timeout)
            except NoStatus as lost:
                if not (listed.never_ran and lost.reason is NoStatusReason.ABORTED):
                    raise
            else:
                if result.status.resp and self._login.recover:
                    raise _Failed(result)
                return result

    @on_timeline
    async def submit(self, *commands: Command) -> list[Request]:
        """Append the commands' ORBs to the list and signal the target, without waiting."""
        listed = await self._login.with_retry(lambda: self._login.orbs.submit(commands))
        return [Request(self._login.orbs, orb) for orb in listed]

    @on_timeline
    async def agent_state(self) -> AgentState:
        """Read AGENT_STATE."""
        login = self._login
        value = await login.with_retry(lambda: login.orbs.read(AgentRegister.AGENT_STATE))
        return AgentState(value & 3)

    @on_timeline
    async def reset_agent(self) -> None:
        """Write AGENT_RESET. Outstanding commands end with NoStatus."""
        await self._login.with_retry(lambda: self._login.orbs.reset_agent())

    def agent_was_reset(self) -> None:
        """Tell the driver that you have written AGENT_RESET yourself, so that it need not."""
        self._login.orbs.drop(aborted("the fetch agent was reset before the status came"))

    @on_timeline
    async def enable_unsolicited(self, *, again: bool = True) -> None:
        """Write UNSOLICITED_STATUS_ENABLE. With `again`, repeat that after each block and reset."""

        async def enable() -> None:
            orbs = self._login.orbs
            orbs.wants_unsolicited = False
            if orbs.needs_reset:
                await orbs.reset_agent()  # a dead agent would ignore the write
            orbs.wants_unsolicited = again
            await orbs.write(AgentRegister.UNSOLICITED_STATUS_ENABLE)

        await self._login.with_retry(enable)

    @on_timeline
    async def unsolicited(self, timeout: float = COMMAND_TIMEOUT) -> Status:
        """Take the oldest unsolicited status block, waiting for one if necessary."""
        return await self._login.orbs.unsolicited.get(timeout)

    @on_timeline
    async def reconnect(self) -> Status:
        """Send RECONNECT, which a login needs after each bus reset."""
        return await self._managed(self._login.reconnect)

    @on_timeline
    async def logout(self) -> Status:
        """Send LOGOUT. Outstanding commands end with NoStatus."""
        return await self._login.host.spawn_shielded(self._login.log_out())

    @on_timeline
    async def set_password(self, password: str | bytes) -> Status:
        """Send SET PASSWORD."""
        new = password_bytes(password)

        async def change() -> Status:
            status = await self._login.manage(Function.SET_PASSWORD, password=new)
            self._login.password = new
            return status

        return await self._managed(change)

    @on_timeline
    async def abort_task(self, request: Request) -> Status:
        """Turn the ORB into a dummy and send ABORT TASK. Its result shows if that was in time."""
        if not request.done:
            memory = self._login.host.memory
            orb = CommandOrb.unpack(memory.read(request.address, CommandOrb.SIZE))
            dummy = dataclasses.replace(orb, rq_fmt=RequestFormat.DUMMY, notify=True)
            memory.write(request.address, dummy.pack())
        # A finished ORB's address may already be another's.
        return await self._managed(
            lambda: self._login.manage(Function.ABORT_TASK, 0 if request.done else request.address)
        )

    @on_timeline
    async def abort_task_set(self) -> Status:
        """Send ABORT TASK SET, which drops this login's commands."""
        return await self._managed(partial(self._clear_tasks, Function.ABORT_TASK_SET))

    @on_timeline
    async def logical_unit_reset(self) -> Status:
        """Send LOGICAL UNIT RESET, which drops the commands of every login to the unit."""
        return await self._managed(partial(self._clear_tasks, Function.LOGICAL_UNIT_RESET))

    @on_timeline
    async def target_reset(self) -> Status:
        """Send TARGET RESET, which resets every logical unit."""
        return await self._managed(partial(self._clear_tasks, Function.TARGET_RESET))

    async def _clear_tasks(self, function: Function) -> Status:
        status = await self._login.manage(function)
        orbs = self._login.orbs
        orbs.drop(aborted(f"the task was dropped by {function.name}"))
        orbs.needs_reset = True
        return status

    def _managed(self, request: Callable[[], Awaitable[Status]]) -> Awaitable[Status]:
        return self._login.host.spawn_shielded(self._login.with_retry(request))
