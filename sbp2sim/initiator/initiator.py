"""The reference driver's node: discovery and login."""

from dataclasses import dataclass

from busmodel import BROADCAST, Bus, Speed
from busmodel.timeline import SECOND, on_timeline
from sbp2sim.errors import InputError
from sbp2sim.initiator.errors import Lost, NoStatus, StatusError
from sbp2sim.initiator.host import Host
from sbp2sim.initiator.raw import Raw
from sbp2sim.initiator.session import RECOVERY_PAUSE, RECOVERY_TRIES, Session
from sbp2sim.protocol.orb import (
    Function,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    QueryLoginsHeader,
)
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.status import Status
from sbp2sim.protocol.units import UnitInfo

MOST_LOGINS = 62


@dataclass(frozen=True)
class LoginList:
    """The answer to QUERY LOGINS. `data` is the response as the target stored it."""

    status: Status
    max_logins: int
    logins: list[LoginEntry]
    data: bytes


class Initiator:
    """A computer on the bus. `Simulation.add_initiator` makes one.

    Where a method takes a target's `eui64`, None means the first target found.
    """

    def __init__(self, bus: Bus, name: str, eui64: int, speed: Speed) -> None:
        self.name, self.eui64, self.timeline = name, eui64, bus.timeline
        self._host = host = Host(bus, name, eui64, speed)
        self._sessions: list[Session] = []
        self.node = host.node
        self.raw = Raw(host, self._raw_write)
        host.on_bus_reset = self._bus_reset
        bus.plug(self.node)

    @property
    def sessions(self) -> list[Session]:
        """The logins that this initiator believes it has."""
        return [session for session in self._sessions if session.logged_in]

    def unplug(self) -> None:
        self.node.bus.unplug(self.node)

    def plug(self) -> None:
        self.node.bus.plug(self.node)

    @on_timeline
    async def discover(self) -> list[UnitInfo]:
        """Read every node's ROM, and return the SBP-2 units."""
        return await self._host.discovery.units()

    @on_timeline
    async def login(
        self,
        eui64: int | None = None,
        *,
        lun: int = 0,
        exclusive: bool = True,
        reconnect: int = 0,
        password: str | bytes = b"",
        doorbell: bool = True,
        recover: bool = False,
    ) -> Session:
        """Log in, or raise StatusError. The login is to be held 2^`reconnect` s after a reset.

        With `doorbell` off, an idle agent is started by ORB_POINTER, as Linux does. With
        `recover`, the session reconnects or logs in anew by itself, and repeats lost commands.
        """
        password = password.encode() if isinstance(password, str) else password
        if not (0 <= lun <= 0xFFFF and 0 <= reconnect <= 15 and len(password) <= 0xFFFF):
            raise InputError("a login has a lun up to 65535 and a reconnect exponent up to 15")
        orb = ManagementOrb(
            function=Function.LOGIN,
            id=lun,
            exclusive=exclusive,
            reconnect=reconnect,
            response_length=LoginResponse.SIZE,
        )
        # Apart from the caller, so that a login that is given up on is still known in `sessions`.
        attempt = self.timeline.spawn(self._login(eui64, orb, password, doorbell, recover))
        attempt.then(lambda: None)
        return await attempt

    async def _login(
        self, eui64: int | None, orb: ManagementOrb, password: bytes, doorbell: bool, recover: bool
    ) -> Session:
        for tries in range(1, RECOVERY_TRIES + 1):
            session = None
            try:
                unit = await self._unit(eui64, orb.id)
                session = Session(
                    self._host, unit, orb, password, doorbell=doorbell, recover=recover
                )
                self._sessions.append(session)
                await session._log_in()
                break
            except (NoStatus, StatusError) as error:
                if session is not None:
                    self._sessions.remove(session)
                denied = isinstance(error, StatusError) and not error.status.resp
                if not recover or tries == RECOVERY_TRIES or (denied and tries == 1):
                    raise
                if denied and not await self._end_unheard_login(unit, orb.id):
                    raise
            await self.timeline.sleep(RECOVERY_PAUSE)
        assert session is not None
        for old in self.sessions:
            if old is not session and (old.unit.eui64, old.lun) == (unit.eui64, orb.id):
                old._ended(" (a newer login has taken this one's place)")
        self._sessions = [s for s in self._sessions if s.logged_in or s._orbs is None]
        return session

    async def _end_unheard_login(self, unit: UnitInfo, lun: int) -> bool:
        """An earlier try may have succeeded with its status lost. False if none did."""
        if any((s.unit.eui64, s.lun) == (unit.eui64, lun) for s in self.sessions):
            return False
        listed = await self.query_logins(unit.eui64, lun=lun)
        own = [entry for entry in listed.logins if entry.eui64 == self.eui64]
        for entry in own:
            if entry.node_id == BROADCAST:  # held: the field counts the seconds that it has left
                await self.timeline.sleep((entry.login_id + 1) * SECOND)
            else:
                logout = ManagementOrb(function=Function.LOGOUT, id=entry.login_id)
                await self._host.manage(unit, logout)
        return bool(own)

    @on_timeline
    async def query_logins(self, eui64: int | None = None, *, lun: int = 0) -> LoginList:
        """Ask who is logged in. This needs no login."""
        room = QueryLoginsHeader.SIZE + MOST_LOGINS * LoginEntry.SIZE
        orb = ManagementOrb(function=Function.QUERY_LOGINS, id=lun, response_length=room)
        status, data = await self._host.manage(await self._unit(eui64, lun), orb)
        header = QueryLoginsHeader.unpack(data)
        data = data[: header.length]
        starts = range(header.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
        logins = [LoginEntry.unpack(data[start:]) for start in starts]
        return LoginList(status, header.max_logins, logins, data)

    async def _unit(self, eui64: int | None, lun: int) -> UnitInfo:
        units = await self._host.discovery.units(eui64, first=True)
        if not units:
            which = "" if eui64 is None else f" with EUI-64 {eui64:016x}"
            raise NoStatus(Lost.NO_TARGET, f"no SBP-2 target{which} answers on the bus")
        return next((unit for unit in units if lun in unit.luns), units[0])

    def _bus_reset(self) -> None:
        for session in self._sessions:
            session._bus_reset()

    def _raw_write(self, node_id: int, offset: int) -> None:
        """Once the user steers a fetch agent, the driver no longer knows where its list ends."""
        for session in self.sessions:
            if offset - session.command_block_agent in (
                AgentRegister.AGENT_RESET,
                AgentRegister.ORB_POINTER,
            ):
                session._list.needs_reset = True
