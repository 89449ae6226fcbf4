"""Finding targets: everything that the driver knows of one, it reads from the ROM."""

import dataclasses
from collections.abc import Callable
from functools import partial

from busmodel import BROADCAST, CONFIG_ROM, Failure, Node, Speed, TransactionError
from busmodel.codes import LOCAL_BUS
from busmodel.timeline import MILLISECOND, SECOND
from busmodel.topology import SelfId, path_speed
from busmodel.transactions import Transaction
from configrom import Rom, RomError, fetch_rom, parse_rom
from sbp2sim.initiator.errors import NoStatus, NoStatusReason
from sbp2sim.protocol.unit_directory import UnitInfo, link_speed, units_in

ROM_TRIES = 3
SCAN_TRIES = 100
#: How long a node may take to make its ROM readable, as Linux allows, and how often to look.
ROM_WAIT, ROM_POLL = 30 * SECOND, 500 * MILLISECOND
#: A node that answers ack_tardy is waking up. It gets 10 s for that.
TARDY_TRIES, TARDY_PAUSE = 200, 50 * MILLISECOND
_REFUSALS = (Failure.ADDRESS_ERROR, Failure.TYPE_ERROR)


class _Stale(Exception):
    """A bus reset has made the node IDs of a scan invalid."""


@dataclasses.dataclass(frozen=True, slots=True)
class Route:
    """How to reach a node, until the next bus reset."""

    node_id: int
    speed: Speed
    generation: int


class Discovery:
    """The driver's record of the other nodes, by EUI-64. It finds them again after each reset.

    Of two nodes with one EUI-64, it keeps to the first that it finds.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._roms: dict[int, Rom] = {}
        self._last_seen: dict[int, int] = {}
        #: The routes that are known, by EUI-64. A bus reset clears them.
        self.routes: dict[int, Route] = {}
        self._unreadable = 0  # counts the times that a ROM could not be read

    def route_to(self, node_id: int) -> Route | None:
        return next((route for route in self.routes.values() if route.node_id == node_id), None)

    async def units(
        self,
        eui64: int | None = None,
        *,
        first: bool = False,
        wait_for_roms: bool = False,
        wait_if_tardy: bool = True,
    ) -> list[UnitInfo]:
        """The SBP-2 units of one node or of all, reading no further than `first` needs.

        With `wait_for_roms`, look again for as long as none is found and some ROM is unreadable.
        Without `wait_if_tardy`, ack_tardy raises TransactionError.
        """
        timeline, stale = self._node.timeline, 0
        deadline = timeline.now + ROM_WAIT * wait_for_roms
        while eui64 is None or eui64 not in self.routes:
            await self._node.bus.settled()
            if self._node.node_id == BROADCAST:
                raise NoStatus(NoStatusReason.NO_TARGET, f"{self._node.name} is unplugged")
            unreadable = self._unreadable
            try:
                found = await self._scan(eui64, first, wait_if_tardy)
            except _Stale:
                if (stale := stale + 1) < SCAN_TRIES:
                    continue
                message = "the bus is reset too often for a ROM to be read"
                raise NoStatus(NoStatusReason.BUS_RESET, message) from None
            if found or unreadable == self._unreadable or timeline.now >= deadline:
                return found
            await timeline.sleep(ROM_POLL)
        return units_in(self._roms[eui64])

    async def route(self, eui64: int, **options: bool) -> Route:
        """The route to a node, found by `units` with these options if it is not known."""
        while eui64 not in self.routes:
            await self.units(eui64, **options)
            if eui64 not in self.routes and self._node.node_id != BROADCAST:
                message = f"no node with EUI-64 {eui64:016x} answers"
                raise NoStatus(NoStatusReason.NO_TARGET, message)
        return self.routes[eui64]

    async def slow_down(self, eui64: int, route: Route) -> Route | None:
        """Test a route on which a packet got no ack, and return a slower one if only that works.

        Neither self-IDs nor the ROM tell of a cable that is too poor for their speed.
        """
        for speed in reversed(list(Speed)[: route.speed + 1]) if route.speed else ():
            try:
                await self._node.read_quadlet(route.node_id, CONFIG_ROM, speed, route.generation)
            except TransactionError as error:
                if error.failure is Failure.BUS_RESET:
                    break
                continue
            if speed == route.speed or eui64 not in self.routes:
                break
            self.routes[eui64] = dataclasses.replace(route, speed=speed)
            return self.routes[eui64]
        return None

    async def until_awake(self, send: Callable[[], Transaction]) -> bytes:
        """Send a request, and again after a pause for as long as the node answers ack_tardy."""
        bus = self._node.bus
        for _ in range(TARDY_TRIES):
            generation = bus.generation
            try:
                return await send()
            except TransactionError as error:
                if error.failure is not Failure.TARDY:
                    raise
                await bus.timeline.sleep(TARDY_PAUSE)
                if bus.generation != generation:  # the node ID may now be another node's
                    raise TransactionError(Failure.BUS_RESET, error.request) from None
        return await send()

    async def _scan(self, wanted: int | None, first: bool, wait_if_tardy: bool) -> list[UnitInfo]:
        reset = self._node.bus.last_reset
        assert reset is not None
        node_ids = [
            LOCAL_BUS | phy_id
            for phy_id, self_id in enumerate(reset.self_ids)
            if SelfId.unpack(self_id.to_bytes(4)).link_active
        ]
        likely = None if wanted is None else self._last_seen.get(wanted)
        found: list[UnitInfo] = []
        for node_id in sorted(node_ids, key=lambda node_id: node_id != likely):
            if node_id == self._node.node_id:
                continue
            rom = await self._identify(node_id, reset.generation, wanted, wait_if_tardy)
            if rom is None:
                continue
            if self._node.node_id == BROADCAST or reset is not self._node.bus.last_reset:
                raise _Stale
            if rom.eui64 not in self.routes:
                speed = path_speed(reset.self_ids, self._node.node_id, node_id)
                speed = min(speed, self._node.speed, link_speed(rom.bus_info, Speed.S400))
                self.routes[rom.eui64] = Route(node_id, speed, reset.generation)
                self._last_seen[rom.eui64], self._roms[rom.eui64] = node_id, rom
            found += units_in(rom)
            if wanted is not None or (first and found):
                break
        return found

    async def _identify(
        self, node_id: int, generation: int, wanted: int | None, wait_if_tardy: bool
    ) -> Rom | None:
        """A node's ROM: read whole the first time, and known by its EUI-64 from then on."""
        seen: dict[int, bytes] = {}
        unanswered: list[int] = []

        async def read(offset: int) -> bytes | None:
            send = partial(self._node.read_quadlet, node_id, CONFIG_ROM + offset, 0, generation)
            for left in reversed(range(0 if offset in seen else ROM_TRIES)):
                try:
                    seen[offset] = await (self.until_awake(send) if wait_if_tardy else send())
                    break
                except TransactionError as error:
                    if error.failure is Failure.BUS_RESET:
                        raise _Stale from None
                    if error.failure is Failure.TARDY and not wait_if_tardy:
                        raise
                    if not left and error.failure not in _REFUSALS:
                        unanswered.append(offset)
            return seen.get(offset)

        for offset in range(0, 20, 4):
            # A first quadlet of 0 says that the node is still starting.
            if await read(offset) is None or not any(seen[0]):
                self._unreadable += 1
                return None
        eui64 = int.from_bytes(seen[12] + seen[16])
        if wanted not in (None, eui64):
            return None
        if eui64 in self._roms and self._roms[eui64].image[:20] == b"".join(seen.values()):
            return self._roms[eui64]
        try:
            rom = parse_rom(await fetch_rom(read))
        except RomError:
            rom = None
        if unanswered and not (rom and units_in(rom)):  # the gaps may hide a unit, so read again
            self._unreadable += 1
            return None
        return rom
