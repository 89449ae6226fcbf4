"""The reference driver's node: discovery and login."""

from typing import Protocol

from busmodel import Bus, Speed
from busmodel.timeline import on_timeline
from sbp2sim.errors import InputError
from sbp2sim.initiator.errors import NoStatus, NoStatusReason
from sbp2sim.initiator.login import PAUSE, TRIES, Login
from sbp2sim.initiator.node import InitiatorNode, LoginList, password_bytes
from sbp2sim.initiator.raw import Raw
from sbp2sim.initiator.session import Session
from sbp2sim.protocol.orb import Function, LoginResponse, ManagementOrb
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.values import quoted


class HasEui64(Protocol):
    @property
    def eui64(self) -> int: ...


class Initiator:
    """A computer on the bus. `Simulation.add_initiator` makes one.

    A `target` is given by its EUI-64, or by a `Target` or `UnitInfo`, of which only the EUI-64
    is taken. None means the first one found.
    """

    def __init__(self, bus: Bus, name: str, eui64: int, speed: Speed) -> None:
        self.name, self.eui64, self.timeline = name, eui64, bus.timeline
        self._host = host = InitiatorNode(bus, name, eui64, speed)
        self._tenures: list[Login] = []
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
        target: int | HasEui64 | None = None,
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
        `recover`, the session reconnects or logs in anew by itself, and repeats lost requests.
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
            tenure = Login(
                self._host, self._tenures, unit, orb, secret, doorbell=doorbell, recover=recover
            )
            await tenure.begin()
            self._sessions = [*self.sessions, Session(tenure)]
            return self._sessions[-1]

        return await self._host.apart(log_in())

    @on_timeline
    async def query_logins(
        self, target: int | HasEui64 | None = None, *, lun: int = 0
    ) -> LoginList:
        """Ask who is logged in. This needs no login."""
        return await self._host.apart(self._host.query_logins(await self._unit(target, lun), lun))

    async def _unit(self, target: int | HasEui64 | None, lun: int, tries: int = 1) -> UnitInfo:
        eui64 = getattr(target, "eui64", target)
        if not (eui64 is None or isinstance(eui64, int)):
            raise InputError(f"{quoted(target)} is neither a Target nor an EUI-64")
        if not 0 <= lun <= 0xFFFF:
            raise InputError("a lun is from 0 to 65535")
        for left in reversed(range(tries)):
            if units := await self._host.discovery.units(eui64, first=True):
                return next((unit for unit in units if lun in unit.luns), units[0])
            if left:
                await self.timeline.sleep(PAUSE)
        which = "" if eui64 is None else f" with EUI-64 {eui64:016x}"
        raise NoStatus(NoStatusReason.NO_TARGET, f"no SBP-2 target{which} answers on the bus")

    def _bus_reset(self) -> None:
        for tenure in self._tenures:
            tenure.bus_reset()

    def _raw_write(self, node_id: int, offset: int) -> None:
        """Once the user steers a fetch agent, the driver no longer knows where its list ends."""
        steering = AgentRegister.AGENT_RESET, AgentRegister.ORB_POINTER
        for tenure in self._tenures:
            route = self._host.discovery.route_to(node_id)
            here = route is None or route is self._host.discovery.known_route(tenure.unit.eui64)
            if (
                here
                and tenure.logged_in
                and offset - tenure.response.command_block_agent in steering
            ):
                tenure.orbs.needs_reset = True
