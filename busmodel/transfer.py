"""Moving more data than one packet holds, one transaction after another.

When nothing needs to see the packets and nothing else is due, whole segments are copied at once
and the clock is moved on by what their packets would have taken. The outcome is the same.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from busmodel.burst import Burst, Segment, pieces
from busmodel.codes import BROADCAST, MAX_PAYLOAD, TCode
from busmodel.node import Node
from busmodel.packet import wire_time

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

    def _skip_packets(self, left: list[Segment], data: bytes | None, first: int) -> bytes:
        """Move segments off the end of `left` without packets, while that is possible.

        It writes `data` from the index `first` on, or else reads. Returns the bytes that moved.
        """
        node, bus, write = self.node, self.node.bus, data is not None
        if not (bus.takes_bursts if self.bursts else bus.unobserved):
            return b""
        peer, payload, page = bus.reach(node, self.peer, self.speed), self.payload, self.page
        ready = node.node_id != BROADCAST and node.requester.idle
        if not (peer and ready) or payload > MAX_PAYLOAD[self.speed]:
            return b""
        start, done, packets, moved, parts = bus.timeline.now, first, 0, [], []
        while left:
            offset, length = left[-1]
            memory = peer.plain_memory(node.node_id, offset, length, payload, write)
            if memory is None:
                break
            count, time = _cost(page and offset % page, length, payload, page, self.speed, write)
            if not bus.timeline.skip(time + count * bus.overhead):
                break
            if data is None:
                parts.append(memory.read(offset, length))
            else:
                memory.write(offset, data[done : done + length])
            moved.append(left.pop())
            done, packets = done + length, packets + count
        content = b"".join(parts) if data is None else data[first:done]
        requests = packets if write else packets // 2
        labels = node.requester.free_labels(self.peer) if requests and bus.listeners else None
        node.requester.skip_labels(self.peer, requests)
        bus.packets += packets
        if labels:
            what = node.node_id, self.peer, write, moved, content, packets, start
            bus.emit(Burst(*what, self.speed, payload, page, labels, bus.overhead))
        return content


@lru_cache(maxsize=1024)  # it saves a quarter of the time of large reads
def _cost(at: int, size: int, payload: int, page: int, speed: int, write: bool) -> tuple[int, int]:
    """How many packets move a range, and their nanoseconds on the wire."""
    tcode = TCode.WRITE_BLOCK_REQUEST if write else TCode.READ_BLOCK_RESPONSE
    times = [wire_time(tcode, part, speed) for _, part in pieces(at, size, payload, page)]
    times += [] if write else [wire_time(TCode.READ_BLOCK_REQUEST, 0, speed)] * len(times)
    return len(times), sum(times)
