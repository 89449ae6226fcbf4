"""Moving more data than one packet holds, one transaction after another.

When nothing observes the bus and nothing else is due, a segment is copied in one go and the
clock moved on by what its packets would have taken. The outcome is the same either way.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from busmodel.codes import MAX_PAYLOAD, TCode
from busmodel.memory import Memory
from busmodel.node import Node

Segment = tuple[int, int]  # offset, length


@dataclass(slots=True)
class Transfer:
    """Requests from `node` to `peer`, of at most `payload` bytes, none across a `page` (if set)."""

    node: Node
    peer: int
    speed: int
    payload: int
    page: int = 0
    tag: object = None
    _costs: dict[tuple[int, int, bool], tuple[int, int]] = field(default_factory=dict)

    async def write(self, segments: Iterable[Segment], data: bytes) -> None:
        """Scatter `data`, which is as long as the segments together."""
        done, peer = 0, self._fast_path_peer()
        for offset, length in segments:
            if peer and (memory := self._skip_packets(peer, offset, length, reading=False)):
                memory.write(offset, data[done : done + length])
                done += length
                continue
            for address, size in self._pieces(offset, length):
                piece = data[done : done + size]
                await self.node.write(self.peer, address, piece, self.speed).tagged(self.tag)
                done += size
            peer = self._fast_path_peer()

    async def read(self, segments: Iterable[Segment]) -> bytes:
        """Gather the segments."""
        parts, peer = [], self._fast_path_peer()
        for offset, length in segments:
            if peer and (memory := self._skip_packets(peer, offset, length, reading=True)):
                parts.append(memory.read(offset, length))
                continue
            for address, size in self._pieces(offset, length):
                asked = self.node.read(self.peer, address, size, self.speed)
                parts.append(await asked.tagged(self.tag))
            peer = self._fast_path_peer()
        return b"".join(parts)

    def _pieces(self, offset: int, length: int) -> Iterator[Segment]:
        end = offset + length
        while offset < end:
            size = min(self.payload, end - offset)
            if self.page:
                size = min(size, self.page - offset % self.page)
            yield offset, size
            offset += size

    def _fast_path_peer(self) -> Node | None:
        node = self.node
        if not (node.bus.unobserved and node.requester.idle and node.plugged):
            return None
        peer = node.bus.reach(node, self.peer, self.speed)
        # A node that takes packets in a way of its own has to see them.
        if not isinstance(peer, Node) or type(peer).receive is not Node.receive:
            return None
        return peer if self.payload <= min(peer.max_rec, MAX_PAYLOAD[self.speed]) else None

    def _skip_packets(self, peer: Node, offset: int, length: int, reading: bool) -> Memory | None:
        memory = peer.space.find(offset, length)
        if type(memory) is not Memory:
            return None
        shape = (self.page and offset % self.page, length, reading)
        count, duration = self._costs.get(shape) or self._cost(shape)
        node = self.node
        if not node.timeline.skip(duration):
            return None
        node.requester.skip_labels(self.peer, count)
        node.bus.packets += 2 * count if reading else count
        return memory

    def _cost(self, shape: tuple[int, int, bool]) -> tuple[int, int]:
        offset, length, reading = shape
        duration = self.node.bus.duration
        tcode = TCode.READ_BLOCK_RESPONSE if reading else TCode.WRITE_BLOCK_REQUEST
        times = [duration(tcode, size, self.speed) for _, size in self._pieces(offset, length)]
        asking = duration(TCode.READ_BLOCK_REQUEST, 0, self.speed) if reading else 0
        cost = self._costs[shape] = len(times), sum(times) + asking * len(times)
        return cost
