"""A login, as the reference driver holds it."""

import dataclasses
from typing import Any

from busmodel import Csr, TransactionError
from busmodel.timeline import MILLISECOND, Future, on_timeline
from sbp2sim.initiator.command import Command, Result
from sbp2sim.initiator.disk import BlockCommands
from sbp2sim.initiator.errors import Lost, NoStatus, StatusError
from sbp2sim.initiator.host import RETRY_LIMIT, Host
from sbp2sim.initiator.orblist import COMMAND_TIMEOUT, OrbList, Request
from sbp2sim.protocol.orb import CommandOrb, Function, LoginResponse, ManagementOrb, RequestFormat
from sbp2sim.protocol.registers import POINTER_MASK, AgentRegister
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import SbpStatus, Status
from sbp2sim.protocol.units import UnitInfo

RECOVERY_TRIES = 8
RECOVERY_PAUSE = 200 * MILLISECOND


class Session(BlockCommands):
    """Access to one logical unit. `Initiator.login` makes one.

    Management methods return their good status, and raise StatusError on a bad one.
    """

    #: From the login response.
    login_id: int
    command_block_agent: int
    reconnect_hold: int
    login_status: Status
    status_fifo: int

    def __init__(
        self,
        host: Host,
        unit: UnitInfo,
        login: ManagementOrb,
        password: bytes,
        *,
        doorbell: bool,
        recover: bool,
    ) -> None:
        self.timeline = host.timeline
        self.unit, self.lun = unit, login.id
        #: False from a bus reset until the reconnect.
        self.connected = False
        self.logged_in = False
        self._host, self._login_orb, self._password = host, login, password
        self._doorbell, self._recover = doorbell, recover
        self._held = False
        self._orbs: OrbList | None = None
        self._recovering: Future[None] | None = None

    @property
    def _list(self) -> OrbList:
        assert self._orbs is not None
        return self._orbs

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
        # Nothing would tell of success without notify, so let a dummy ORB follow.
        commands = [command] if command.notify else [command, Command(dummy=True)]
        tries = 0
        while True:
            requests: list[Request] = []
            try:
                if self._recover and self.logged_in and (tries or not self.connected):
                    await self._recovered(tries)
                requests = await self._list.submit(commands)
                result = await requests[0].result(timeout)
            except NoStatus as lost:
                if requests and requests[0]._never_ran and lost.reason is Lost.ABORTED:
                    continue
                tries += 1
                if not (self._recover and self.logged_in) or tries == RECOVERY_TRIES:
                    raise
                if lost.reason is Lost.REFUSED and tries > 1:
                    self.connected = False  # the target may no longer know this login
            else:
                tries += 1
                if not (self._recover and result.status.resp) or tries == RECOVERY_TRIES:
                    return result

    @on_timeline
    async def submit(self, *commands: Command) -> list[Request]:
        """Link the commands' ORBs, append them to the list and tell the target; don't wait."""
        return await self._list.submit(commands)

    @on_timeline
    async def agent_state(self) -> AgentState:
        return AgentState(await self._list.read(AgentRegister.AGENT_STATE) & 3)

    @on_timeline
    async def reset_agent(self) -> None:
        """Write AGENT_RESET. Outstanding commands end with NoStatus."""
        await self._list.reset_agent()

    @on_timeline
    async def enable_unsolicited(self, *, again: bool = True) -> None:
        """Allow unsolicited status: `again` after each block and reset, or else just once."""
        orbs = self._list
        orbs.wants_unsolicited = False
        if orbs.needs_reset:
            await orbs.reset_agent()  # a dead agent would ignore the write
        orbs.wants_unsolicited = again
        await orbs.write(AgentRegister.UNSOLICITED_STATUS_ENABLE)

    @on_timeline
    async def unsolicited(self, timeout: float = COMMAND_TIMEOUT) -> Status:
        """The oldest unsolicited status not yet taken; waits for one if need be."""
        return await self._list.unsolicited.get(timeout)

    @on_timeline
    async def reconnect(self) -> Status:
        status = await self._manage(Function.RECONNECT)
        if self._held:  # so its agent is in RESET, whatever was tried meanwhile
            self._list.drop(NoStatus(Lost.BUS_RESET, "the login was awaiting its reconnect"))
        self._held = not self._still_in_generation()
        self.connected, self._list.hint = not self._held, ""
        self._list.enable_unsolicited_again()
        return status

    @on_timeline
    async def logout(self) -> Status:
        status = await self._manage(Function.LOGOUT)
        self._ended(" (this login has logged out)")
        return status

    @on_timeline
    async def set_password(self, password: str | bytes) -> Status:
        password = password.encode() if isinstance(password, str) else password
        status = await self._manage(Function.SET_PASSWORD, password=password)
        self._password = password
        return status

    @on_timeline
    async def abort_task(self, request: Request) -> Status:
        """Mark the ORB a dummy and send ABORT TASK. Its own status tells if that was in time."""
        if not request.done:
            memory = self._host.memory
            orb = CommandOrb.unpack(memory.read(request.address, CommandOrb.SIZE))
            dummy = dataclasses.replace(orb, rq_fmt=RequestFormat.DUMMY, notify=True)
            memory.write(request.address, dummy.pack())
        # A finished ORB's address may already be another's.
        return await self._manage(Function.ABORT_TASK, 0 if request.done else request.address)

    @on_timeline
    async def abort_task_set(self) -> Status:
        return await self._clear_tasks(Function.ABORT_TASK_SET)

    @on_timeline
    async def logical_unit_reset(self) -> Status:
        return await self._clear_tasks(Function.LOGICAL_UNIT_RESET)

    @on_timeline
    async def target_reset(self) -> Status:
        return await self._clear_tasks(Function.TARGET_RESET)

    async def _clear_tasks(self, function: Function) -> Status:
        status = await self._manage(function)
        self._list.drop(NoStatus(Lost.ABORTED, f"the task was dropped by {function.name}"))
        self._list.needs_reset = True
        return status

    async def _manage(
        self, function: Function, argument: int = 0, password: bytes | None = None
    ) -> Status:
        orb = ManagementOrb(argument, function=function, id=self.login_id)
        for tries in range(1, RECOVERY_TRIES + 1):
            try:
                status, _ = await self._host.manage(self.unit, orb, password)
            except StatusError as error:
                gone = error.status.sbp_status == SbpStatus.LOGIN_ID_NOT_RECOGNIZED
                if function is Function.LOGOUT and gone and tries > 1:
                    return error.status  # an earlier try did it, but its status was lost
                raise
            except NoStatus:
                if not self._recover or tries == RECOVERY_TRIES:
                    raise
                if function not in (Function.RECONNECT, Function.LOGOUT):
                    await self._recovered(tries)
            else:
                break
        return status

    def _still_in_generation(self) -> bool:
        return self._host.discovery.has_route(self.unit.eui64)

    async def _log_in(self) -> None:
        host = self._host
        fifo = host.fifos.open(self._take_status)
        try:
            orb = dataclasses.replace(self._login_orb, status_fifo=fifo)
            self.login_status, raw = await host.manage(self.unit, orb, self._password)
        except (NoStatus, StatusError):
            host.fifos.close(fifo)
            raise
        response = LoginResponse.unpack(raw)
        self.login_id, self.status_fifo = response.login_id, fifo
        self.command_block_agent = response.command_block_agent & POINTER_MASK
        self.reconnect_hold = response.reconnect_hold if response.length >= response.SIZE else 0
        before = self._orbs
        self._orbs = OrbList(host, self.unit, self.command_block_agent, doorbell=self._doorbell)
        if before is not None:
            self._orbs.unsolicited = before.unsolicited
            self._orbs.wants_unsolicited = before.wants_unsolicited
            self._orbs.enable_unsolicited_again()
        self.logged_in, self.connected = True, self._still_in_generation()
        self._held = not self.connected
        if self.connected:
            route = await host.discovery.route(self.unit.eui64)
            try:
                await host.node.write_quadlet(
                    route.node_id, Csr.BUSY_TIMEOUT, RETRY_LIMIT, route.speed
                )
            except TransactionError:
                return  # the login stands, though the target may not retry when we are busy

    def _take_status(self, status: Status) -> bool:
        if self._host.take_management_status(status):
            return True
        return self._orbs is not None and self._orbs.take_status(status)

    def _recovered(self, tries: int) -> Future[None]:
        """Get the login back, once for all the commands that need it."""
        if self._recovering is None:
            self._recovering = self.timeline.spawn(self._regain(tries))
            self._recovering.then(lambda: None)
        return self._recovering

    async def _regain(self, tries: int) -> None:
        try:
            if tries > 1:
                await self.timeline.sleep(RECOVERY_PAUSE)
            if not self.connected:
                try:
                    await self.reconnect()
                except StatusError as error:
                    if error.status.resp:
                        raise NoStatus(Lost.REFUSED, str(error)) from error
                    expired = self.status_fifo
                    await self._log_in()
                    self._host.fifos.close(expired)
        finally:
            self._recovering = None

    def _bus_reset(self) -> None:
        self.connected, self._held = False, True
        if self._orbs is not None:
            self._orbs.bus_reset()

    def _ended(self, hint: str) -> None:
        if self.logged_in:
            self._host.fifos.close(self.status_fifo)
        self.connected = self.logged_in = False
        self._list.drop(NoStatus(Lost.ABORTED, "the login ended before the status came"))
        self._list.hint = hint
