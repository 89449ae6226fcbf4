"""Moving more data than one packet holds, one transaction after another.

When nothing needs to see the packets and nothing else is due, whole segments are copied at once
and the clock is moved on by what their packets would have taken. The outcome is the same.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from busmodel.burst import Burst, Segment, pieces
from busmodel.codes import MAX_PAYLOAD, TCode
from busmodel.link import Link
from busmodel.node import Node

__all__ = ["Segment", "Transfer"]


@dataclass(slots=True)
class Transfer:
    """Requests from `node` to `peer`, of at most `payload` bytes, none across a `page` (if set).

    Each is tagged with `tag`. With `bursts`, listeners that accept a `Burst` may get one.
    """

    node: Node
    peer: int
    speed: int
    payload: int
    page: int = 0
    tag: object = None
    bursts: bool = False
    _costs: dict[tuple[int, int, bool], tuple[int, int]] = field(default_factory=dict)

    async def write(self, segments: Iterable[Segment], data: bytes) -> None:
        """Scatter `data`, which is as long as the segments together."""
        done, left = 0, list(segments)[::-1]
        while left:
            done += len(self._skip_packets(left, data, done))
            for address, size in pieces(*left.pop(), self.payload, self.page) if left else ():
                piece = data[done : done + size]
                await self.node.write(self.peer, address, piece, self.speed).tagged(self.tag)
                done += size

    async def read(self, segments: Iterable[Segment]) -> bytes:
        """Gather the segments."""
        parts, left = [], list(segments)[::-1]
        while left:
            parts.append(self._skip_packets(left, None, 0))
            for address, size in pieces(*left.pop(), self.payload, self.page) if left else ():
                asked = self.node.read(self.peer, address, size, self.speed)
                parts.append(await asked.tagged(self.tag))
        return b"".join(parts)

    def _fast_path_peer(self) -> Link | None:
        node, bus = self.node, self.node.bus
        if not (bus.takes_bursts if self.bursts else bus.unobserved):
            return None
        if self.payload > MAX_PAYLOAD[self.speed] or not (node.plugged and node.requester.idle):
            return None
        return bus.reach(node, self.peer, self.speed)

    def _skip_packets(self, left: list[Segment], data: bytes | None, first: int) -> bytes:
        """Move segments off the end of `left` without packets, while that is possible.

        It writes `data` from the index `first` on, or else reads. Returns the bytes that moved.
        """
        if (peer := self._fast_path_peer()) is None:
            return b""
        node, bus, timeline, write = self.node, self.node.bus, self.node.timeline, data is not None
        start, done, requests, moved, parts = timeline.now, first, 0, [], []
        while left:
            offset, length = left[-1]
            memory = peer.plain_memory(node.node_id, offset, length, self.payload, write)
            if memory is None:
                break
            shape = (self.page and offset % self.page, length, write)
            count, duration = self._costs.get(shape) or self._cost(shape)
            if not timeline.skip(duration):
                break
            if data is None:
                parts.append(memory.read(offset, length))
            else:
                memory.write(offset, data[done : done + length])
            moved.append(left.pop())
            done, requests = done + length, requests + count
        content = b"".join(parts) if data is None else data[first:done]
        packets = requests if write else 2 * requests
        labels = node.requester.free_labels(self.peer) if requests and bus.listeners else None
        node.requester.skip_labels(self.peer, requests)
        bus.packets += packets
        if labels:
            what = node.node_id, self.peer, write, moved, content, packets, start
            bus.emit(Burst(*what, self.speed, self.payload, self.page, labels, bus.overhead))
        return content

    def _cost(self, shape: tuple[int, int, bool]) -> tuple[int, int]:
        offset, length, write = shape
        duration = self.node.bus.duration
        tcode = TCode.WRITE_BLOCK_REQUEST if write else TCode.READ_BLOCK_RESPONSE
        parts = pieces(offset, length, self.payload, self.page)
        times = [duration(tcode, size, self.speed) for _, size in parts]
        asking = 0 if write else duration(TCode.READ_BLOCK_REQUEST, 0, self.speed)
        cost = self._costs[shape] = len(times), sum(times) + asking * len(times)
        return cost
