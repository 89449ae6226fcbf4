"""One event for a run of transactions, for listeners that need the data but not each packet."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import ClassVar

from busmodel.codes import Ack, TCode
from busmodel.events import Event
from busmodel.packet import Packet, wire_time

#: A range of addresses, as (address, length).
Segment = tuple[int, int]


def pieces(offset: int, length: int, payload: int, page: int) -> Iterator[Segment]:
    """A range cut into parts of at most `payload` bytes, none across a `page` (unless 0)."""
    end = offset + length
    while offset < end:
        size = min(payload, end - offset)
        if page:
            size = min(size, page - offset % page)
        yield offset, size
        offset += size


@dataclass(slots=True)
class Burst(Event):
    """Block reads or writes from the node `source` to the memory of the node `destination`.

    They all succeeded, and nothing else happened from `start` to `time`. Only a listener that
    subscribed with `bursts=True` gets this event, and it then does not get the packets.
    """

    kind: ClassVar[str] = "burst"
    source: int
    destination: int
    write: bool
    #: The ranges of addresses, in order, and the bytes of them all.
    segments: list[Segment]
    data: bytes
    #: How many packets it stands for: one for each write, and two for each read.
    packets: int
    start: int
    speed: int
    #: How the segments are cut into requests, as in `Transfer`.
    payload: int
    page: int
    #: The labels that the requests use in turn.
    labels: list[int]
    #: The nanoseconds that a subaction takes apart from its packet.
    overhead: int

    @property
    def transactions(self) -> int:
        """How many requests it stands for."""
        return self.packets if self.write else self.packets // 2

    def expand(self) -> Iterator[Packet]:
        """The packets that it stands for, just as a plain listener would have got them."""
        time, done, labels = self.start, 0, cycle(self.labels)
        tcode = TCode.WRITE_BLOCK_REQUEST if self.write else TCode.READ_BLOCK_REQUEST
        for segment in self.segments:
            for offset, size in pieces(*segment, self.payload, self.page):
                data, done = self.data[done : done + size], done + size
                ends = self.destination, self.source, next(labels)
                request = Packet(
                    tcode, *ends, offset, size, data if self.write else b"", self.speed
                )
                packets = [request] if self.write else [request, request.response(data)]
                for packet in packets:
                    time += self.overhead + wire_time(packet.tcode, size, self.speed)
                    packet.time = time
                    packet.ack = Ack.COMPLETE if packet is packets[-1] else Ack.PENDING
                    yield packet
