"""The initiator's Status_FIFOs."""

from collections import deque
from collections.abc import Callable

from busmodel import Node, Packet, RCode, RCodeError, Region, TCode
from busmodel.timeline import Signal, Timeline, nanoseconds
from sbp2sim.initiator.errors import NoStatus, NoStatusReason
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE, Status

FIRST_FIFO = 0x1_0000_0000
MAX_QUEUED = 1024

#: Takes a status block and says whether it was expected.
Sink = Callable[[Status], bool]


class StatusQueue:
    """A queue of the newest status blocks that nobody has asked for yet."""

    def __init__(self, timeline: Timeline, what: str) -> None:
        self._timeline, self._what = timeline, what
        self._blocks: deque[Status] = deque(maxlen=MAX_QUEUED)
        self._arrived = Signal(timeline)

    def put(self, status: Status) -> None:
        self._blocks.append(status)
        self._arrived.notify()

    async def get(self, timeout: float) -> Status:
        timeline = self._timeline
        deadline = timeline.now + nanoseconds(timeout)
        while not self._blocks:
            if not await timeline.wait(self._arrived.wait(), deadline - timeline.now):
                raise NoStatus(NoStatusReason.TIMEOUT, f"no {self._what} came within {timeout:g} s")
        return self._blocks.popleft()


class StatusFifos(Region):
    """The Status_FIFOs of one initiator. A block that no FIFO expects goes to `unclaimed`."""

    posted = True

    def __init__(self, node: Node) -> None:
        self._node = node
        self._sinks: dict[int, Sink | None] = {}
        self.unclaimed = StatusQueue(node.timeline, "status block")

    def open(self, sink: Sink | None, address: int | None = None) -> int:
        if address is None:
            address = FIRST_FIFO
            while address in self._sinks:
                address += MAX_STATUS_SIZE
        self._sinks[address] = sink
        self._node.space.map(address, MAX_STATUS_SIZE, self)
        return address

    def close(self, address: int) -> None:
        """Free the address. It stays a FIFO, so that a late block is seen."""
        self._sinks.pop(address, None)

    def handle(self, request: Packet) -> bytes:
        whole = MIN_STATUS_SIZE <= request.length <= MAX_STATUS_SIZE
        if request.tcode != TCode.WRITE_BLOCK_REQUEST or not whole:
            raise RCodeError(RCode.TYPE_ERROR)
        status = Status.unpack(request.data)
        sink = self._sinks.get(request.offset)
        if sink is None or not sink(status):
            self.unclaimed.put(status)
        return b""
