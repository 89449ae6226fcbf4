"""The management agent: it fetches one management ORB at a time and carries it out."""

from collections.abc import Awaitable, Callable

from busmodel.codes import ADDRESS_LIMIT, CONFIG_ROM, MAX_PAYLOAD, RCode
from busmodel.packet import Packet
from busmodel.space import RCodeError, Register
from busmodel.timeline import SECOND, Process
from busmodel.transactions import Failure, Transaction, TransactionError
from busmodel.transfer import Transfer
from sbp2sim.protocol.orb import (
    PASSWORD_SIZE,
    Function,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    QueryLoginsHeader,
    RequestFormat,
)
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import LoginEvent, LoginState
from sbp2sim.protocol.status import FailedObject, SbpStatus, Status
from sbp2sim.scsi import Reset
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import RequestTag
from sbp2sim.target.layout import UnitDirectory
from sbp2sim.target.login import LoginDescriptor, LoginTable
from sbp2sim.target.passwords import Passwords
from sbp2sim.target.registers import TargetRegister
from sbp2sim.target.settings import LATE_RECONNECT, OPTIONAL_FUNCTIONS

EUI64_HI, EUI64_LO = CONFIG_ROM + 0x0C, CONFIG_ROM + 0x10
SHORTEST_LOGIN_RESPONSE = 12

Handler = Callable[[ManagementOrb, Packet], Awaitable[LoginDescriptor | None]]


class ManagementAgent:
    """The MANAGEMENT_AGENT register, with a method for each management function.

    Each method gets the ORB, and the write to the register, whose source is the initiator.
    """

    def __init__(self, logins: LoginTable, directory: UnitDirectory, passwords: Passwords) -> None:
        self._logins, self._directory, self._passwords = logins, directory, passwords
        self._node, self._settings = logins.node, logins.settings
        self._pointer = 0
        self._serving: Process[None] | None = None
        #: Logins whose initiator may not know of them yet, with the write that tells it.
        self._unconfirmed: dict[LoginDescriptor, Transaction] = {}
        self._functions: dict[int, Handler] = {
            Function.LOGIN: self._login,
            Function.QUERY_LOGINS: self._query_logins,
            Function.RECONNECT: self._reconnect,
            Function.SET_PASSWORD: self._set_password,
            Function.LOGOUT: self._logout,
            Function.ABORT_TASK: self._abort_task,
            Function.ABORT_TASK_SET: self._abort_task_set,
            Function.LOGICAL_UNIT_RESET: self._reset_units,
            Function.TARGET_RESET: self._reset_units,
        }
        for name in set(self._settings.unsupported_functions):
            del self._functions[OPTIONAL_FUNCTIONS[name]]
        address, tag = directory.management_agent, RequestTag(Role.MANAGEMENT_AGENT)
        register = Register(address, 8, read=lambda _: self._pointer, write=self._start)
        hooked = TargetRegister(address, tag, register.handle, logins.hooks)
        self._node.space.map(address, 8, hooked)

    def reset(self) -> None:
        """Abandon the current request, without status."""
        if self._serving is not None:
            self._serving.cancel()
        self._serving, self._pointer = None, 0
        for login in list(self._unconfirmed):
            self._confirm(login)

    def _start(self, request: Packet, value: int) -> None:
        if self._serving is not None:
            raise RCodeError(RCode.CONFLICT_ERROR)
        self._pointer = value & POINTER_MASK
        self._serving = self._node.timeline.spawn(self._serve(self._pointer, request))

    async def _serve(self, address: int, request: Packet) -> None:
        node = self._node
        try:
            asked = node.read(request.source, address, ManagementOrb.SIZE, request.speed)
            raw = await asked.tagged(RequestTag(Role.MANAGEMENT_ORB))
        except TransactionError:
            self._serving = None
            return  # the status_FIFO is in the ORB, so there is nowhere to report this
        orb = ManagementOrb.unpack(raw)
        status, login, lun = Status(address), None, self._lun_of(orb)
        try:
            for hook in self._logins.hooks.before_management:
                orb = hook(orb, lun) or orb
            if orb.rq_fmt == RequestFormat.DUMMY:
                raise RequestFailed(SbpStatus.DUMMY_ORB_COMPLETED)
            if orb.rq_fmt != RequestFormat.NORMAL or orb.function not in self._functions:
                raise RequestFailed(SbpStatus.REQUEST_TYPE_NOT_SUPPORTED)
            login = await self._functions[orb.function](orb, request)
        except (RequestFailed, TransactionError) as error:
            if isinstance(error, TransactionError):
                error = RequestFailed.transport(FailedObject.UNSPECIFIED, error.failure)
            status = Status(address, resp=error.resp, sbp_status=error.sbp_status, dead=error.dead)
        self._serving = None
        fifo = orb.status_fifo & POINTER_MASK
        written = node.write(request.source, fifo, status.pack(), request.speed)
        role = Role.LOGIN_STATUS if orb.function == Function.LOGIN else Role.MANAGEMENT_STATUS
        written.tagged(RequestTag(role, lun, orb.function))
        if login is not None:
            self._unconfirmed[login] = written
            written.then(lambda: self._confirm(login))

    def _confirm(self, login: LoginDescriptor) -> None:
        """End a login whose status did not arrive, since it would lock its initiator out.

        After a missing ack the status may have arrived. Such a login stays, and gives way to a
        new LOGIN from the same initiator for as long as it has not been used.
        """
        written = self._unconfirmed.pop(login, None)
        if not written or written.delivered or login.state is not LoginState.CONNECTED:
            return
        error = written.error
        no_ack = isinstance(error, TransactionError) and error.failure is Failure.MISSING_ACK
        if no_ack and not self._logins.hooks.lost_status_is_fatal(login.id):
            login.connection.in_doubt = True
        else:
            login.fire(LoginEvent.STATUS_UNDELIVERED)

    async def _login(self, orb: ManagementOrb, request: Packet) -> LoginDescriptor:
        lun = self._named_lun(orb)
        if orb.response_length < SHORTEST_LOGIN_RESPONSE:
            raise RequestFailed.illegal()
        eui64 = await self._read_eui64(orb, request)
        password = await self._read_password(orb, request)
        others = self._logins.to(lun)
        old = next((other for other in others if other.eui64 == eui64), None)
        replaces = old and (old.connection.in_doubt or self._settings.second_login == "replace")
        others = [other for other in others if not (replaces and other is old)]
        if not self._passwords.admit(password, self._logins.units[lun]) or any(
            other.eui64 == eui64 or other.exclusive or orb.exclusive for other in others
        ):
            raise RequestFailed(SbpStatus.ACCESS_DENIED)
        if len(others) >= self._settings.max_logins:
            raise RequestFailed(SbpStatus.RESOURCES_UNAVAILABLE)
        if old and replaces:
            in_doubt = old.connection.in_doubt
            old.fire(LoginEvent.STATUS_UNDELIVERED if in_doubt else LoginEvent.REPLACED)
        login = LoginDescriptor(self._logins, self._directory, orb, eui64)
        length = min(orb.response_length & ~3, LoginResponse.SIZE)
        if "short" in self._settings.login_response:
            length = SHORTEST_LOGIN_RESPONSE
        node_id = 0 if "no-node-id" in self._settings.login_response else self._node.node_id
        if length < LoginResponse.SIZE:
            login.hold_seconds = 1  # which is what a response without reconnect_hold says
        response = LoginResponse(
            length, login.id, node_id, login.agent_address, login.hold_seconds - 1
        )
        await self._respond(orb, request, response.pack()[:length])
        login.fire(LoginEvent.LOGIN, request)
        return login

    async def _query_logins(self, orb: ManagementOrb, request: Packet) -> None:
        lun = self._named_lun(orb)
        entries = b""
        for login in self._logins.to(lun):
            seconds = (login.expires - self._node.timeline.now - 1) // SECOND
            detail = max(seconds, 0) if login.state is LoginState.AWAITING_RECONNECT else login.id
            entries += LoginEntry(login.connection.node_id, detail, login.eui64).pack()
        length = QueryLoginsHeader.SIZE + len(entries)
        header = QueryLoginsHeader(length, self._settings.max_logins)
        await self._respond(orb, request, (header.pack() + entries)[: orb.response_length & ~3])

    async def _reconnect(self, orb: ManagementOrb, request: Packet) -> None:
        (await self._by_eui64(orb, request)).fire(LoginEvent.RECONNECT, request)

    async def _set_password(self, orb: ManagementOrb, request: Packet) -> None:
        self._owned(orb, request)
        self._passwords.change(await self._read_password(orb, request))

    async def _logout(self, orb: ManagementOrb, request: Packet) -> None:
        # After a bus reset a login has no node ID, yet drivers log out when RECONNECT fails.
        waiting = self._find(orb).state is LoginState.AWAITING_RECONNECT
        login = await self._by_eui64(orb, request) if waiting else self._owned(orb, request)
        login.fire(LoginEvent.LOGOUT)

    async def _abort_task(self, orb: ManagementOrb, request: Packet) -> None:
        self._owned(orb, request).tasks.abort(orb.argument & POINTER_MASK)

    async def _abort_task_set(self, orb: ManagementOrb, request: Packet) -> None:
        self._owned(orb, request).abort_tasks()

    async def _reset_units(self, orb: ManagementOrb, request: Packet) -> None:
        requester, units = self._owned(orb, request), self._logins.units
        whole = orb.function == Function.TARGET_RESET
        for lun in sorted(self._directory.luns.values()) if whole else [requester.lun]:
            logins = self._logins.to(lun)
            for login in logins:
                login.abort_tasks()
            own = next((login.nexus for login in logins if login.eui64 == requester.eui64), None)
            units[lun].reset(Reset.TARGET if whole else Reset.LOGICAL_UNIT, own)
        how = ("target-reset", None) if whole else ("logical-unit-reset", requester.lun)
        self._logins.hooks.notify_reset(*how)

    def _lun_of(self, orb: ManagementOrb) -> int | None:
        """The logical unit that an ORB names, directly or by a login ID, if there is one."""
        if orb.function in (Function.LOGIN, Function.QUERY_LOGINS):
            return self._directory.luns.get(orb.id)
        login = self._logins.by_id.get(orb.id)
        return login.lun if login and login.directory is self._directory else None

    def _named_lun(self, orb: ManagementOrb) -> int:
        if orb.id not in self._directory.luns:
            raise RequestFailed(SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED)
        return self._directory.luns[orb.id]

    def _find(self, orb: ManagementOrb) -> LoginDescriptor:
        if self._lun_of(orb) is None:
            if orb.function == Function.RECONNECT:
                raise RequestFailed(LATE_RECONNECT[self._settings.late_reconnect])
            raise RequestFailed(SbpStatus.LOGIN_ID_NOT_RECOGNIZED)
        return self._logins.by_id[orb.id]

    def _owned(self, orb: ManagementOrb, request: Packet) -> LoginDescriptor:
        login = self._find(orb)
        if login.connection.node_id != request.source:
            raise RequestFailed(SbpStatus.ACCESS_DENIED)
        login.connection.in_doubt = False
        return login

    async def _by_eui64(self, orb: ManagementOrb, request: Packet) -> LoginDescriptor:
        eui64 = await self._read_eui64(orb, request)
        login = self._find(orb)  # only now: it may have expired during the reads
        taken = login.state is LoginState.CONNECTED and login.connection.node_id != request.source
        if login.eui64 != eui64 or taken:
            raise RequestFailed(SbpStatus.ACCESS_DENIED)
        login.connection.in_doubt = False
        return login

    async def _read_eui64(self, orb: ManagementOrb, request: Packet) -> int:
        read, tag = self._node.read_quadlet, RequestTag(Role.ROM, None, orb.function)
        high = await read(request.source, EUI64_HI, request.speed).tagged(tag)
        low = await read(request.source, EUI64_LO, request.speed).tagged(tag)
        return int.from_bytes(high + low)

    async def _read_password(self, orb: ManagementOrb, request: Packet) -> bytes:
        if not orb.password_length:
            return orb.argument.to_bytes(8)
        if orb.password_length > PASSWORD_SIZE:
            raise RequestFailed(SbpStatus.ACCESS_DENIED)
        address = orb.argument & POINTER_MASK
        return await self._node.read(request.source, address, orb.password_length, request.speed)

    async def _respond(self, orb: ManagementOrb, request: Packet, response: bytes) -> None:
        address = orb.response & POINTER_MASK
        if address + len(response) > ADDRESS_LIMIT:
            raise RequestFailed.illegal()
        tag = RequestTag(Role.RESPONSE, self._lun_of(orb), orb.function)
        transfer = Transfer(self._node, request.source, request.speed, MAX_PAYLOAD[0], tag=tag)
        await transfer.write([(address, len(response))], response)
