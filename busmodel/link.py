"""A place on the bus at packet level. Most code wants `Node`, which adds transactions."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from busmodel.codes import BROADCAST, Ack, Speed
from busmodel.events import BusReset
from busmodel.packet import Packet

if TYPE_CHECKING:
    from busmodel.bus import Bus

#: Called once for each packet that is sent, with its ack, or None if a reset kept it off the bus.
Acked = Callable[[Packet, int | None], object]


class PlainMemory(Protocol):
    """Memory that a `Transfer` may access directly, in place of sending packets."""

    def read(self, address: int, length: int, /) -> bytes: ...

    def write(self, address: int, data: bytes, /) -> object: ...


class Link(ABC):
    """The PHY and link layers of a node. `Bus.plug` puts it on the bus."""

    def __init__(self, bus: "Bus", name: str, speed: Speed = Speed.S400) -> None:
        self.bus = bus
        self.timeline = bus.timeline
        self.name = name
        #: The top speed of the PHY, which the self-ID packet gives.
        self.speed = speed
        #: The top speed of the link layer. A faster packet passes through, but gets no ack here.
        self.link_speed = speed
        #: BROADCAST while the node is unplugged or a reset is under way.
        self.node_id = BROADCAST
        self.link_active = True
        self.contender = False
        self.force_root = False
        #: The packets that wait for the bus, which takes them from the left.
        self.outbox: deque[tuple[Packet, Acked]] = deque()
        #: The fairness interval in which the bus last let this node send.
        self.won_interval = -1

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} {self.node_id:04x}>"

    @property
    def plugged(self) -> bool:
        return self.bus.has(self)

    def send(self, packet: Packet, acked: Acked) -> None:
        """Queue a packet. It goes out under this node's own ID, whatever `source` says."""
        if self.node_id == BROADCAST:
            self.timeline.call_soon(lambda: acked(packet, None))
            return
        packet.source = self.node_id
        self.outbox.append((packet, acked))
        if len(self.outbox) == 1:
            self.bus.request_turn(self)

    @abstractmethod
    def receive(self, packet: Packet) -> Ack:
        """Take a packet that is addressed to this node, or to all, and acknowledge it."""

    def plain_memory(
        self, source: int, offset: int, length: int, payload: int, write: bool
    ) -> PlainMemory | None:
        """A hook: the memory that would serve this range in packets of `payload` bytes, if any.

        Return it only if packets from the node `source` would have no other effect, each write
        would get ack_complete, and each read a response at once. They may then be skipped.
        """
        return None

    def reset_started(self) -> None:  # noqa: B027
        """A hook: a reset has begun, or the cable is out. Every transaction under way is lost."""

    def self_id_complete(self, reset: BusReset) -> None:  # noqa: B027
        """A hook: a reset is over, and `node_id` is valid again."""
