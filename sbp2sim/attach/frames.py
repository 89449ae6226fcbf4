"""The frames of the socket, and how a stream is cut into them. docs/socket.md has the protocol."""

from enum import IntEnum

from busmodel import Speed
from configrom.wire import Wire, bits, wire

MAX_BODY = 0xFFFF
#: The time in a wait frame that has no deadline.
NO_DEADLINE = 2**64 - 1


class FrameKind(IntEnum):
    """What a frame's body is."""

    PACKET = 1
    ACK = 2
    RESET = 3
    WAIT = 4
    TIME = 5
    GENERATION = 6
    STEP = 7
    POSTED_RANGE = 8
    POSTED_WRITE = 9
    STORE = 10
    FINDINGS = 11


@wire(size=4)
class FrameHeader(Wire):
    """The start of every frame."""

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


#: The kinds that a client may send, each with the shortest and the longest body.
_BODY_SIZES: dict[int, tuple[int, int]] = {
    FrameKind.PACKET: (0, MAX_BODY),
    FrameKind.RESET: (0, 0),
    FrameKind.WAIT: (8, 8),
    FrameKind.GENERATION: (4, 4),
    FrameKind.STEP: (0, MAX_BODY),
    FrameKind.POSTED_RANGE: (16, 16),
    FrameKind.STORE: (8, MAX_BODY),
    FrameKind.FINDINGS: (0, 0),
}


def pack_frame(kind: FrameKind, body: bytes, speed: int = 0) -> bytes:
    return FrameHeader(kind, speed, len(body)).pack() + body


def take_frame(received: bytearray) -> tuple[FrameHeader, bytes] | None:
    """Remove the first frame from a client's bytes, or return None if it is not whole yet.

    A bad header raises BadFrame at once, without waiting for a body that may never come.
    """
    if len(received) < FrameHeader.SIZE:
        return None
    header = FrameHeader.unpack(bytes(received[: FrameHeader.SIZE]))
    _check(header)
    end = FrameHeader.SIZE + header.length
    if len(received) < end:
        return None
    body = bytes(received[FrameHeader.SIZE : end])
    del received[:end]
    return header, body


def _check(header: FrameHeader) -> None:
    if header.kind not in _BODY_SIZES:
        raise BadFrame(f"a client cannot send a frame of kind {header.kind}")
    least, most = _BODY_SIZES[header.kind]
    if not least <= header.length <= most:
        name = FrameKind(header.kind).name.lower().replace("_", " ")
        size = f"has {'at least ' * (least < most)}{least} bytes" if most else "is empty"
        raise BadFrame(f"a client's {name} frame {size}, but this one has {header.length} bytes")
    if header.kind == FrameKind.PACKET and header.speed > Speed.S3200:
        raise BadFrame(f"{header.speed} is not a speed code")
