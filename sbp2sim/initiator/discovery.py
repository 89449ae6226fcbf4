"""Finding targets: everything that the driver knows of one, it reads from the ROM."""

from dataclasses import dataclass

from busmodel import BROADCAST, CONFIG_ROM, Failure, Node, Speed, TransactionError
from busmodel.codes import LOCAL_BUS
from busmodel.topology import SelfId, path_speed
from configrom import Rom, RomError, fetch_rom, parse_rom
from sbp2sim.initiator.errors import NoStatus, NoStatusReason
from sbp2sim.protocol.unit_directory import UnitInfo, units_in

ROM_TRIES = 3
SCAN_TRIES = 100


class _Stale(Exception):
    """A bus reset has made the node IDs of a scan invalid."""


@dataclass(frozen=True, slots=True)
class Route:
    """How to reach a node, until the next bus reset."""

    node_id: int
    speed: Speed
    generation: int


class Discovery:
    """The driver's record of the other nodes, by EUI-64. It finds them again after each reset."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._roms: dict[int, Rom] = {}
        self._last_seen: dict[int, int] = {}
        self._routes: dict[int, Route] = {}

    def forget_routes(self) -> None:
        self._routes.clear()

    def known_route(self, eui64: int) -> Route | None:
        return self._routes.get(eui64)

    def route_to(self, node_id: int) -> Route | None:
        return next((route for route in self._routes.values() if route.node_id == node_id), None)

    async def units(self, eui64: int | None = None, *, first: bool = False) -> list[UnitInfo]:
        """The SBP-2 units of one node or of all, reading no further than `first` needs."""
        if eui64 is not None and eui64 in self._routes:
            return units_in(self._roms[eui64])
        for _ in range(SCAN_TRIES):
            await self._node.bus.settled()
            if self._node.node_id == BROADCAST:
                raise NoStatus(NoStatusReason.NO_TARGET, f"{self._node.name} is unplugged")
            try:
                return await self._scan(eui64, first)
            except _Stale:
                continue
        raise NoStatus(NoStatusReason.BUS_RESET, "the bus is reset too often for a ROM to be read")

    async def route(self, eui64: int) -> Route:
        while eui64 not in self._routes:
            await self.units(eui64)
            if eui64 not in self._routes and self._node.node_id != BROADCAST:
                raise NoStatus(
                    NoStatusReason.NO_TARGET, f"no node with EUI-64 {eui64:016x} answers"
                )
        return self._routes[eui64]

    async def _scan(self, wanted: int | None, first: bool) -> list[UnitInfo]:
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
            rom = await self._identify(node_id, reset.generation, wanted)
            if rom is None:
                continue
            if self._node.node_id == BROADCAST or reset is not self._node.bus.last_reset:
                raise _Stale
            speed = path_speed(reset.self_ids, self._node.node_id, node_id)
            # ROMs from before 1394a have no link_spd.
            link_speed = rom.bus_info.link_spd if rom.bus_info.generation else Speed.S400
            speed = Speed(min(speed, self._node.speed, link_speed))
            self._routes[rom.eui64] = Route(node_id, speed, reset.generation)
            self._last_seen[rom.eui64] = node_id
            found += units_in(rom)
            if wanted is not None or (first and found):
                break
        return found

    async def _identify(self, node_id: int, generation: int, wanted: int | None) -> Rom | None:
        """A node's ROM: read whole the first time, and known by its EUI-64 from then on."""
        seen: dict[int, bytes] = {}

        async def read(offset: int) -> bytes | None:
            for _ in range(0 if offset in seen else ROM_TRIES):
                try:
                    address = CONFIG_ROM + offset
                    seen[offset] = await self._node.read_quadlet(node_id, address, 0, generation)
                    break
                except TransactionError as error:
                    if error.failure is Failure.BUS_RESET:
                        raise _Stale from None
            return seen.get(offset)

        for offset in range(0, 20, 4):
            if await read(offset) is None:
                return None
        eui64 = int.from_bytes(seen[12] + seen[16])
        if wanted not in (None, eui64):
            return None
        if eui64 in self._roms and self._roms[eui64].image[:20] == b"".join(seen.values()):
            return self._roms[eui64]
        try:
            self._roms[eui64] = parse_rom(await fetch_rom(read))
        except RomError:
            return None
        return self._roms[eui64]
