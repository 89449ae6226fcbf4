"""Getting a login, keeping it across bus resets, and getting it back."""

import dataclasses
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from busmodel import BROADCAST, Csr, TransactionError
from busmodel.codes import ADDRESS_LIMIT
from busmodel.timeline import MILLISECOND, SECOND, Future
from sbp2sim.initiator.errors import DriverError, NoStatus, NoStatusReason, StatusError, aborted
from sbp2sim.initiator.node import InitiatorNode
from sbp2sim.initiator.orblist import LoginOptions, OrbList
from sbp2sim.protocol.orb import Function, LoginResponse, ManagementOrb
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.protocol.status import SbpStatus, Status
from sbp2sim.protocol.unit_directory import UnitInfo

TRIES = 8
PAUSE = 200 * MILLISECOND

T = TypeVar("T")


def is_transient(error: DriverError) -> bool:
    """Whether the request failed on the bus, so that it is worth sending again."""
    return not isinstance(error, StatusError) or bool(error.status.resp)


class Login:
    """One login of a host to a logical unit. With `recover`, a new one may take its place."""

    response: LoginResponse
    status: Status
    fifo: int
    orbs: OrbList

    def __init__(
        self,
        host: InitiatorNode,
        others: list["Login"],
        unit: UnitInfo,
        orb: ManagementOrb,
        password: bytes,
        options: LoginOptions,
    ) -> None:
        self.host, self.unit, self.lun = host, unit, orb.id
        self.password, self.recover = password, options.recover
        self.logged_in = self.connected = False
        self._others, self._orb, self._options = others, orb, options
        self._awaiting_reconnect = False  # a bus reset has come since the last login or reconnect
        self._needed = False  # a request waits, so a lost login is worth a new one
        self._recovery: Future[None] | None = None

    async def begin(self) -> None:
        self._others.append(self)
        try:
            await self._log_in()
        finally:
            if not self.logged_in:
                self._others.remove(self)

    async def manage(
        self, function: Function, argument: int = 0, password: bytes | None = None
    ) -> Status:
        self.orbs.check_not_superseded()
        orb = ManagementOrb(argument, function=function, id=self.response.login_id)
        return (await self.host.management.request(self.unit, orb, password))[0]

    async def with_retry(self, request: Callable[[], Awaitable[T]]) -> T:
        """Make a request. With `recover`, be connected first, and make it again if it is lost."""
        for tries in range(TRIES if self.recover else 1):
            try:
                if self.recover and self.logged_in:
                    if tries > 1:
                        await self.host.timeline.sleep(PAUSE)
                    if not self.connected:
                        self._needed = True
                        await self._start_recovery()
                return await request()
            except DriverError as error:
                worth_repeating = self.recover and self.logged_in and is_transient(error)
                if not worth_repeating or tries == TRIES - 1:
                    raise
                if tries and isinstance(error, NoStatus) and error.reason is NoStatusReason.REFUSED:
                    self.connected = False  # the target may no longer know this login
        raise AssertionError("the last try returns or raises")

    async def reconnect(self) -> Status:
        status = await self.manage(Function.RECONNECT)
        if self._awaiting_reconnect:  # so its agent is in RESET, whatever was tried meanwhile
            self.orbs.drop(NoStatus(NoStatusReason.BUS_RESET, "the login had not yet reconnected"))
        self.orbs.error_suffix = ""
        self._connect()
        return status

    async def log_out(self) -> Status:
        async def attempt() -> Status:
            try:
                return await self.manage(Function.LOGOUT)
            except StatusError as error:
                if self.recover and error.status.sbp_status == SbpStatus.LOGIN_ID_NOT_RECOGNIZED:
                    return Status(error.status.orb)  # an earlier try did it, and lost its status
                raise

        status = await self.with_retry(attempt)
        self.end(" (this login has logged out)")
        return status

    def bus_reset(self) -> None:
        self.connected, self._awaiting_reconnect = False, True
        if self.logged_in:
            self.orbs.bus_reset()
            if self.recover:
                self._start_recovery()

    def _connect(self) -> None:
        self.connected = self.host.discovery.routes.get(self.unit.eui64) is not None
        self._awaiting_reconnect = not self.connected
        if self.connected:
            self.orbs.enable_unsolicited_again()

    def _start_recovery(self) -> Future[None]:
        """Reconnect or log in again. All callers share one attempt."""
        if self._recovery is None:
            self._recovery = self.host.spawn_shielded(self._recover())
        return self._recovery

    async def _recover(self) -> None:
        try:
            for tries in range(TRIES):
                try:
                    if self.logged_in and not self.connected:
                        await self._reconnect_or_log_in()
                except NoStatus as lost:
                    if lost.reason is not NoStatusReason.BUS_RESET or tries == TRIES - 1:
                        raise
            if self.logged_in and not self.connected:
                raise NoStatus(NoStatusReason.BUS_RESET, "the bus is reset too often to reconnect")
        finally:
            self._recovery, self._needed = None, False

    async def _reconnect_or_log_in(self) -> None:
        await self.host.discovery.route(self.unit.eui64, wait_for_roms=True)
        if not self.orbs.superseded:
            try:
                await self.reconnect()
                return
            except StatusError as error:
                if is_transient(error):
                    raise
        if not (self._needed or self.orbs.wants_unsolicited):
            raise NoStatus(NoStatusReason.REFUSED, "the login has ended")
        await self._log_in()

    async def _log_in(self) -> None:
        maybe_orphan = self.logged_in  # a try may have succeeded without our learning of it
        for tries in range(TRIES if self.recover else 1):
            try:
                await self._log_in_once()
                return
            except DriverError as error:
                if not self.recover or tries == TRIES - 1:
                    raise
                if not (is_transient(error) or (maybe_orphan and await self._logout_orphan())):
                    raise
            maybe_orphan = True
            await self.host.timeline.sleep(PAUSE)

    async def _log_in_once(self) -> None:
        host = self.host
        fifo = host.fifos.open(self._take_status)
        try:
            orb = dataclasses.replace(self._orb, status_fifo=fifo)
            self.status, raw = await host.management.request(self.unit, orb, self.password)
        except DriverError:
            host.fifos.close(fifo)
            raise
        response = LoginResponse.unpack(raw)
        entry = self.unit.fast_start
        last_register = max(AGENT_SIZE, entry.register_offset if entry else 0)
        if response.command_block_agent + last_register >= ADDRESS_LIMIT:
            host.fifos.close(fifo)
            where = f"{response.command_block_agent:012x}"
            raise DriverError(f"the login response has a fetch agent at {where}, where none can be")
        self.response = response = dataclasses.replace(
            response,
            command_block_agent=response.command_block_agent & POINTER_MASK,
            reconnect_hold=response.reconnect_hold if response.length >= response.SIZE else 0,
        )
        orbs = OrbList(host, self.unit, response.command_block_agent, self._options)
        if self.logged_in:
            self.orbs.drop(aborted("the target had ended the login"))
            orbs.unsolicited = self.orbs.unsolicited
            orbs.wants_unsolicited = self.orbs.wants_unsolicited
            host.fifos.close(self.fifo)
        self.orbs, self.fifo, self.logged_in = orbs, fifo, True
        self._invalidate_stale_logins()
        self._connect()
        route, value = host.discovery.routes.get(self.unit.eui64), self._options.busy_timeout
        if route and value is not None:
            write = host.node.write_quadlet
            # If this fails the login stands, though the target may not retry when we are busy.
            with suppress(TransactionError):
                await write(route.node_id, Csr.BUSY_TIMEOUT, value, route.speed)

    def _other_logins(self) -> list["Login"]:
        """This host's other logins to the target, past ones too."""
        to_target = (other for other in self._others if other.unit.eui64 == self.unit.eui64)
        return [other for other in to_target if other is not self and hasattr(other, "orbs")]

    def _same_unit(self, other: "Login") -> bool:
        return other.lun == self.lun and other.unit.management_agent == self.unit.management_agent

    def _invalidate_stale_logins(self) -> None:
        """Keep older logins from using IDs or registers that the target has given to this one."""
        mine = self.response
        for other in self._other_logins():
            theirs = other.response
            same_agent = theirs.command_block_agent == mine.command_block_agent
            if same_agent or theirs.login_id == mine.login_id:
                other.orbs.superseded, other.connected = True, False
            if self._same_unit(other) and other.logged_in:
                other.end(" (a newer login has taken this one's place)")
            if other.orbs.superseded and not other.logged_in:
                self._others.remove(other)

    async def _logout_orphan(self) -> bool:
        """End an earlier login of ours that bars a new one. Returns False if there is none."""
        if any(other.logged_in and self._same_unit(other) for other in self._other_logins()):
            return False
        if self.logged_in and not self.orbs.superseded:
            # Some targets keep an expired login until its LOGOUT, so send one, as Linux does.
            with suppress(StatusError):
                await self.manage(Function.LOGOUT)
                return True
        listed = await self.host.management.query_logins(self.unit, self.lun)
        own = [entry for entry in listed.logins if entry.eui64 == self.host.eui64]
        for entry in own:
            if entry.node_id == BROADCAST:  # it awaits a reconnect, and its ID is the seconds left
                await self.host.timeline.sleep((entry.login_id + 1) * SECOND)
            else:
                logout = ManagementOrb(function=Function.LOGOUT, id=entry.login_id)
                await self.host.management.request(self.unit, logout)
        return bool(own)

    def _take_status(self, status: Status) -> bool:
        managed = self.host.management.take_status(status)
        return managed or (self.logged_in and self.orbs.take_status(status))

    def end(self, error_suffix: str) -> None:
        """Forget the login. `error_suffix` explains that to whoever still uses it."""
        if self.logged_in:
            self.host.fifos.close(self.fifo)
        self.connected = self.logged_in = False
        self.orbs.drop(aborted("the login ended before the status came"))
        self.orbs.error_suffix = error_suffix
