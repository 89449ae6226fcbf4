"""A login, as the reference driver offers it."""

import dataclasses
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from busmodel.timeline import on_timeline
from sbp2sim.initiator.command import Command, Result
from sbp2sim.initiator.disk import BlockCommands
from sbp2sim.initiator.errors import NoStatus, NoStatusReason, StatusError
from sbp2sim.initiator.login import Login
from sbp2sim.initiator.node import password_bytes
from sbp2sim.initiator.orblist import COMMAND_TIMEOUT, Request
from sbp2sim.protocol.orb import CommandOrb, Function, RequestFormat
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Status


class _Failed(StatusError):
    """A command that the bus has failed, for a recovering session to send again."""

    def __init__(self, result: Result) -> None:
        super().__init__("command", result.status)
        self.result = result


class Session(BlockCommands):
    """Access to one logical unit. `Initiator.login` makes one.

    Management methods return their good status, and raise StatusError on a bad one.
    """

    def __init__(self, tenure: Login) -> None:
        self.timeline = tenure.host.timeline
        self.unit, self.lun = tenure.unit, tenure.lun
        self._tenure = tenure

    @property
    def logged_in(self) -> bool:
        return self._tenure.logged_in

    @property
    def connected(self) -> bool:
        """False from a bus reset until the reconnect."""
        return self._tenure.connected

    @property
    def login_id(self) -> int:
        return self._tenure.response.login_id

    @property
    def command_block_agent(self) -> int:
        return self._tenure.response.command_block_agent

    @property
    def reconnect_hold(self) -> int:
        return self._tenure.response.reconnect_hold

    @property
    def login_status(self) -> Status:
        return self._tenure.status

    @property
    def status_fifo(self) -> int:
        return self._tenure.fifo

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

        A dead agent is reset first, and a command that died unstarted with it is sent again.
        """
        command = Command(cdb, data_in, data_out, **options)
        if not self._tenure.recover:
            return await self._run(command, timeout)
        try:
            return await self._tenure.insist(partial(self._run, command, timeout))
        except _Failed as failed:
            return failed.result

    async def _run(self, command: Command, timeout: float) -> Result:
        # Nothing would tell of success without notify, so let a dummy ORB follow.
        commands = [command] if command.notify else [command, Command(dummy=True)]
        while True:
            request = (await self._tenure.orbs.submit(commands))[0]
            try:
                result = await request.result(timeout)
            except NoStatus as lost:
                if not (request._never_ran and lost.reason is NoStatusReason.ABORTED):
                    raise
            else:
                if result.status.resp and self._tenure.recover:
                    raise _Failed(result)
                return result

    @on_timeline
    async def submit(self, *commands: Command) -> list[Request]:
        """Link the commands' ORBs, append them to the list and tell the target; don't wait."""
        return await self._tenure.insist(lambda: self._tenure.orbs.submit(commands))

    @on_timeline
    async def agent_state(self) -> AgentState:
        tenure = self._tenure
        return AgentState(
            await tenure.insist(lambda: tenure.orbs.read(AgentRegister.AGENT_STATE)) & 3
        )

    @on_timeline
    async def reset_agent(self) -> None:
        """Write AGENT_RESET. Outstanding commands end with NoStatus."""
        await self._tenure.insist(lambda: self._tenure.orbs.reset_agent())

    @on_timeline
    async def enable_unsolicited(self, *, again: bool = True) -> None:
        """Allow unsolicited status: `again` after each block and reset, or else just once."""

        async def enable() -> None:
            orbs = self._tenure.orbs
            orbs.wants_unsolicited = False
            if orbs.needs_reset:
                await orbs.reset_agent()  # a dead agent would ignore the write
            orbs.wants_unsolicited = again
            await orbs.write(AgentRegister.UNSOLICITED_STATUS_ENABLE)

        await self._tenure.insist(enable)

    @on_timeline
    async def unsolicited(self, timeout: float = COMMAND_TIMEOUT) -> Status:
        """The oldest unsolicited status not yet taken; waits for one if need be."""
        return await self._tenure.orbs.unsolicited.get(timeout)

    @on_timeline
    async def reconnect(self) -> Status:
        return await self._managed(self._tenure.reconnect)

    @on_timeline
    async def logout(self) -> Status:
        return await self._tenure.host.apart(self._tenure.log_out())

    @on_timeline
    async def set_password(self, password: str | bytes) -> Status:
        new = password_bytes(password)

        async def change() -> Status:
            status = await self._tenure.manage(Function.SET_PASSWORD, password=new)
            self._tenure.password = new
            return status

        return await self._managed(change)

    @on_timeline
    async def abort_task(self, request: Request) -> Status:
        """Mark the ORB a dummy and send ABORT TASK. Its own status tells if that was in time."""
        if not request.done:
            memory = self._tenure.host.memory
            orb = CommandOrb.unpack(memory.read(request.address, CommandOrb.SIZE))
            dummy = dataclasses.replace(orb, rq_fmt=RequestFormat.DUMMY, notify=True)
            memory.write(request.address, dummy.pack())
        # A finished ORB's address may already be another's.
        return await self._managed(
            lambda: self._tenure.manage(Function.ABORT_TASK, 0 if request.done else request.address)
        )

    @on_timeline
    async def abort_task_set(self) -> Status:
        return await self._managed(partial(self._clear_tasks, Function.ABORT_TASK_SET))

    @on_timeline
    async def logical_unit_reset(self) -> Status:
        return await self._managed(partial(self._clear_tasks, Function.LOGICAL_UNIT_RESET))

    @on_timeline
    async def target_reset(self) -> Status:
        return await self._managed(partial(self._clear_tasks, Function.TARGET_RESET))

    async def _clear_tasks(self, function: Function) -> Status:
        status = await self._tenure.manage(function)
        orbs = self._tenure.orbs
        orbs.drop(NoStatus(NoStatusReason.ABORTED, f"the task was dropped by {function.name}"))
        orbs.needs_reset = True
        return status

    def _managed(self, request: Callable[[], Awaitable[Status]]) -> Awaitable[Status]:
        return self._tenure.host.apart(self._tenure.insist(request))
