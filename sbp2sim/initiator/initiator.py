"""The reference driver's node: discovery and login."""

from typing import Protocol

from busmodel import Bus, Speed
from busmodel.timeline import on_timeline
from sbp2sim.errors import InputError
from sbp2sim.initiator.errors import NoStatus, NoStatusReason
from sbp2sim.initiator.login import PAUSE, TRIES, Login
from sbp2sim.initiator.management import LoginList, password_bytes
from sbp2sim.initiator.node import RETRY_LIMIT, InitiatorNode
from sbp2sim.initiator.orblist import LoginOptions
from sbp2sim.initiator.raw import Raw
from sbp2sim.initiator.session import Session
from sbp2sim.protocol.orb import Function, LoginResponse, ManagementOrb
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.values import quoted


class HasEui64(Protocol):
    """Anything that names a node by its EUI-64, such as a `Target` or a `UnitInfo`."""

    @property
    def eui64(self) -> int: ...


class Initiator:
    """A computer on the bus that runs the reference driver. `Simulation.add_initiator` makes one.

    The `target` of a method is an EUI-64, a `Target` or a `UnitInfo`. The driver always finds it
    by reading ROMs over the bus. None means the first target that it finds. A `UnitInfo` also
    chooses among the unit directories of one node.
    """

    def __init__(
        self, bus: Bus, name: str, eui64: int, speed: Speed, max_rec: int | None = None
    ) -> None:
        self.name, self.eui64, self.timeline = name, eui64, bus.timeline
        self._host = host = InitiatorNode(bus, name, eui64, speed, max_rec)
        self._logins: list[Login] = []
        self._sessions: list[Session] = []
        #: The initiator's node on the bus.
        self.node = host.node
        #: Direct access to the initiator's memory and to single transactions.
        self.raw = Raw(host, self._raw_write)
        self.node.on_reset_start = self._bus_reset
        bus.plug(self.node)

    @property
    def sessions(self) -> list[Session]:
        """The logins that this initiator has made and has not ended."""
        return [session for session in self._sessions if session.logged_in]

    def unplug(self) -> None:
        """Pull the initiator's cable."""
        self.node.bus.unplug(self.node)

    def plug(self) -> None:
        """Plug the cable in again."""
        self.node.bus.plug(self.node)

    @on_timeline
    async def discover(self) -> list[UnitInfo]:
        """Read every node's ROM, and return the SBP-2 units."""
        return await self._host.discovery.units()

    @on_timeline
    async def login(
        self,
        target: int | HasEui64 | None = None,
        *,
        lun: int = 0,
        exclusive: bool = True,
        reconnect: int = 0,
        password: str | bytes = b"",
        doorbell: bool = True,
        recover: bool = False,
        fast_start: bool = True,
        busy_timeout: int | None = RETRY_LIMIT,
    ) -> Session:
        """Log in to a logical unit. Raises StatusError if the target refuses.

        The driver asks the target to keep the login for 2^`reconnect` seconds after a bus reset.
        With `doorbell` off, it starts an idle fetch agent through ORB_POINTER, as Linux does.
        It uses FAST_START instead if the ROM offers that, unless `fast_start` is off.
        With `recover`, it reconnects or logs in again by itself, and repeats lost requests.
        After the login it writes `busy_timeout` to BUSY_TIMEOUT, unless that is None.
        """
        if not 0 <= reconnect <= 15:
            raise InputError("reconnect is an exponent from 0 to 15")
        secret = password_bytes(password)
        orb = ManagementOrb(
            function=Function.LOGIN,
            id=lun,
            exclusive=exclusive,
            reconnect=reconnect,
            response_length=LoginResponse.SIZE,
        )

        async def log_in() -> Session:
            unit = await self._unit(target, lun, TRIES if recover else 1)
            options = LoginOptions(doorbell, fast_start, recover, busy_timeout)
            login = Login(self._host, self._logins, unit, orb, secret, options)
            await login.begin()
            self._sessions = [*self.sessions, Session(login)]
            return self._sessions[-1]

        return await self._host.spawn_shielded(log_in())

    @on_timeline
    async def query_logins(
        self, target: int | HasEui64 | None = None, *, lun: int = 0
    ) -> LoginList:
        """Ask who is logged in. This needs no login."""
        unit = await self._unit(target, lun)
        return await self._host.spawn_shielded(self._host.management.query_logins(unit, lun))

    async def _unit(self, target: int | HasEui64 | None, lun: int, tries: int = 1) -> UnitInfo:
        eui64 = getattr(target, "eui64", target)
        if not (eui64 is None or isinstance(eui64, int)):
            raise InputError(f"{quoted(target)} is neither a Target nor an EUI-64")
        if not 0 <= lun <= 0xFFFF:
            raise InputError("a lun is from 0 to 65535")
        for left in reversed(range(tries)):
            wait = tries > 1 and left == tries - 1
            if units := await self._host.discovery.units(eui64, first=True, wait_for_roms=wait):
                if isinstance(target, UnitInfo):
                    units.sort(key=lambda unit: unit.management_agent != target.management_agent)
                return next((unit for unit in units if lun in unit.luns), units[0])
            if left:
                await self.timeline.sleep(PAUSE)
        which = "" if eui64 is None else f" with EUI-64 {eui64:016x}"
        raise NoStatus(NoStatusReason.NO_TARGET, f"no SBP-2 target{which} answers on the bus")

    def _bus_reset(self) -> None:
        self._host.bus_reset()
        for login in self._logins:
            login.bus_reset()

    def _raw_write(self, node_id: int, offset: int) -> None:
        """After a raw write that restarts a fetch agent, the driver must reset that agent."""
        for login in self._logins:
            restarting: list[int] = [AgentRegister.AGENT_RESET, AgentRegister.ORB_POINTER]
            if login.unit.fast_start:
                restarting.append(login.unit.fast_start.register_offset)
            route = self._host.discovery.route_to(node_id)
            here = route is None or route is self._host.discovery.routes.get(login.unit.eui64)
            if here and login.logged_in and offset - login.orbs.agent in restarting:
                login.orbs.needs_reset = True
