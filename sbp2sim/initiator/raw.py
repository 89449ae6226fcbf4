"""The raw layer: direct access to an initiator's memory, and single transactions."""

from collections.abc import Callable

from busmodel import Lock, Speed
from busmodel.codes import PRIVATE_SPACE
from busmodel.timeline import on_timeline
from busmodel.topology import path_speed
from sbp2sim.errors import InputError
from sbp2sim.events import Poke
from sbp2sim.initiator.command import as_bytes
from sbp2sim.initiator.node import InitiatorNode
from sbp2sim.protocol.status import MAX_STATUS_SIZE, Status


class Raw:
    """An initiator's memory and transactions, for ORBs that you build yourself.

    Nothing here checks or corrects what you send. A transaction that fails raises
    `busmodel.TransactionError`, and one without a `speed` uses the fastest that the path allows.
    The reference driver allocates memory from 4000 0000h to 4 GiB, and never touches any below.
    """

    def __init__(self, host: InitiatorNode, on_write: Callable[[int, int], object]) -> None:
        self.timeline = host.timeline
        #: A Status_FIFO for hand-built management ORBs.
        self.status_fifo = host.fifos.open(None)
        self._host, self._node, self._on_write = host, host.node, on_write

    def poke(self, address: int, data: bytes, *, traced: bool = True) -> None:
        """Store bytes in this initiator's memory. The checker sees only `traced` stores."""
        data = as_bytes(data, "the data")
        _check_range(address, len(data))
        self._host.memory.write(address, data)
        if traced:
            self._node.bus.emit(Poke(self._node.name, address, data))

    def peek(self, address: int, length: int) -> bytes:
        """Return bytes of this initiator's memory."""
        _check_range(address, length)
        return self._host.memory.read(address, length)

    def store(self, data: bytes) -> int:
        """Put bytes in memory that the driver will leave alone, and return their address."""
        data = as_bytes(data, "the data")
        address = self._host.heap.allocate(len(data))
        self.poke(address, data)
        return address

    def unmap(self, address: int, length: int) -> None:
        """Answer requests to these addresses with an address error."""
        _check_range(address, length)
        self._node.space.unmap(address, length)

    def add_status_fifo(self, address: int) -> None:
        """Make another address a Status_FIFO for `status`."""
        _check_range(address, MAX_STATUS_SIZE)
        self._host.fifos.open(None, address)

    @on_timeline
    async def status(self, timeout: float = 30.0) -> Status:
        """Take the oldest status block that the driver did not expect, waiting if necessary."""
        return await self._host.fifos.unclaimed.get(timeout)

    @on_timeline
    async def node_id(self, eui64: int) -> int:
        """Find a node's present ID by reading ROMs."""
        return (await self._host.discovery.route(eui64, wait_if_tardy=False)).node_id

    @on_timeline
    async def read_quadlet(self, node_id: int, offset: int, speed: Speed | None = None) -> int:
        """Send a quadlet read request, and return the value."""
        at = await self._speed(node_id, speed)
        return int.from_bytes(await self._node.read_quadlet(node_id, offset, at))

    @on_timeline
    async def read(
        self, node_id: int, offset: int, length: int, speed: Speed | None = None
    ) -> bytes:
        """Send a block read request, and return the data."""
        return await self._node.read(node_id, offset, length, await self._speed(node_id, speed))

    @on_timeline
    async def write_quadlet(
        self, node_id: int, offset: int, value: int = 0, speed: Speed | None = None
    ) -> None:
        """Send a quadlet write request."""
        at = await self._speed(node_id, speed)
        self._on_write(node_id, offset)
        await self._node.write_quadlet(node_id, offset, value, at)

    @on_timeline
    async def write(
        self, node_id: int, offset: int, data: bytes, speed: Speed | None = None
    ) -> None:
        """Send a block write request."""
        at = await self._speed(node_id, speed)
        self._on_write(node_id, offset)
        await self._node.write(node_id, offset, as_bytes(data, "the data"), at)

    @on_timeline
    async def lock(
        self, node_id: int, offset: int, function: Lock, operands: bytes, speed: Speed | None = None
    ) -> bytes:
        """Send a lock request, and return the old value."""
        at = await self._speed(node_id, speed)
        return await self._node.lock(node_id, offset, function, as_bytes(operands, "operands"), at)

    async def _speed(self, node_id: int, speed: Speed | None) -> Speed:
        node, bus = self._node, self._node.bus
        await bus.settled()
        if speed is not None:
            return speed
        if route := self._host.discovery.route_to(node_id):
            return route.speed
        if not (bus.last_reset and node.plugged and node_id & 0x3F < len(bus.links)):
            return Speed.S100
        # Self-IDs do not tell the 1394b speeds apart.
        return min(path_speed(bus.last_reset.self_ids, node.node_id, node_id), Speed.S800)


def _check_range(address: int, length: int) -> None:
    if address < 0 or length < 0 or address + length > PRIVATE_SPACE:
        raise InputError(
            f"{length} bytes at {address:x} are not within memory, 0 to {PRIVATE_SPACE:x}"
        )
