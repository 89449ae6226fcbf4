"""The frames of the socket, and the node that a connection is. docs/socket.md has the protocol."""

import struct
from collections import deque
from collections.abc import Callable
from enum import IntEnum

from busmodel import Ack, Bus, BusReset, Link, Packet, Speed
from configrom.wire import Wire, WireError, bits, wire


class FrameKind(IntEnum):
    PACKET = 1
    ACK = 2
    RESET = 3


@wire(size=4)
class FrameHeader(Wire):
    kind: int = bits(8, "What the body is", codes=FrameKind)
    speed: int = bits(8, "Of a packet", codes=Speed)
    length: int = bits(16, "Bytes in the body")


@wire(size=8)
class ResetHeader(Wire):
    """The start of a reset frame to the client; the self-ID quadlets follow."""

    generation: int = bits(32, "Counts the resets")
    node_id: int = bits(16, "The client's own", hex=True)
    node_count: int = bits(16, "Nodes on the bus")


class BadFrame(ValueError):
    """The client has sent something that is no frame."""


def check_header(header: FrameHeader) -> None:
    """Refuse a frame as early as can be, without waiting for a body that may never come."""
    if header.kind not in (FrameKind.PACKET, FrameKind.RESET):
        raise BadFrame(f"a client cannot send a frame of kind {header.kind}")
    if header.kind == FrameKind.RESET and header.length:
        raise BadFrame(f"a client's reset frame is empty, but this one has {header.length} bytes")
    if header.kind == FrameKind.PACKET and header.speed > Speed.S3200:
        raise BadFrame(f"{header.speed} is not a speed code")


class ClientLink(Link):
    """Turns frames into bus traffic, and bus traffic into frames for `output`."""

    def __init__(
        self, bus: Bus, name: str, speed: Speed, output: Callable[[bytes], object]
    ) -> None:
        super().__init__(bus, name, speed)
        self._output = output
        # Acks go out in the order of the packets, even when a fault holds one of them back.
        self._unacked: deque[Packet] = deque()
        self._acks: dict[int, int] = {}

    @property
    def backlog(self) -> int:
        return len(self._unacked)

    def take(self, header: FrameHeader, body: bytes) -> None:
        if header.kind == FrameKind.RESET:
            self.bus.reset(self)
            return
        try:
            packet = Packet.unpack(body, header.speed)
        except WireError as error:
            raise BadFrame(f"the packet is malformed: {error}") from None
        self._unacked.append(packet)
        self.send(packet, self._acked)

    def _acked(self, packet: Packet, ack: int | None) -> None:
        self._acks[id(packet)] = ack or Ack.MISSING
        while self._unacked and id(self._unacked[0]) in self._acks:
            self._frame(FrameKind.ACK, bytes([self._acks.pop(id(self._unacked.popleft()))]))

    def receive(self, packet: Packet) -> Ack:
        self._frame(FrameKind.PACKET, packet.pack(), packet.speed)
        return Ack.PENDING if packet.is_request else Ack.COMPLETE

    def identified(self, reset: BusReset) -> None:
        count = len(reset.self_ids)
        header = ResetHeader(reset.generation % 2**32, self.node_id, count)
        self._frame(FrameKind.RESET, header.pack() + struct.pack(f">{count}I", *reset.self_ids))

    def _frame(self, kind: FrameKind, body: bytes, speed: int = 0) -> None:
        self._output(FrameHeader(kind, speed, len(body)).pack() + body)
