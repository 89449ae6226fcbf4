"""The frames of the socket, and how a stream is cut into them. docs/socket.md has the protocol."""

import struct
from enum import IntEnum
from typing import NamedTuple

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
    QUIET_ACKS = 12
    IDLE = 13
    JOB = 14


class Frame(NamedTuple):
    """A frame from a client. Only a packet has a `speed`."""

    kind: int
    speed: int
    body: bytes


#: The start of every frame: its kind, its speed, and the length of its body.
_HEADER = struct.Struct(">BBH")

#: The start of a job frame: what it reports, the SCSI status, the sense, the CDB's length and the
#: CDB. A text follows.
JOB_HEADER = struct.Struct(">BB3sB16s")
JOB_REPORTS = "command", "answer", "again", "done", "gave-up"
NO_STATUS = 0xFF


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
    FrameKind.POSTED_RANGE: (17, 17),
    FrameKind.STORE: (8, MAX_BODY),
    FrameKind.FINDINGS: (0, 0),
    FrameKind.QUIET_ACKS: (0, 0),
    FrameKind.IDLE: (8, 8),
    FrameKind.JOB: (JOB_HEADER.size, MAX_BODY),
}


def pack_frame(kind: FrameKind, body: bytes, speed: int = 0) -> bytes:
    return _HEADER.pack(kind, speed, len(body)) + body


def take_frame(received: bytearray) -> Frame | None:
    """Remove the first frame from a client's bytes, or return None if it is not whole yet.

    A bad header raises BadFrame at once, without waiting for a body that may never come.
    """
    if len(received) < _HEADER.size:
        return None
    kind, speed, length = _HEADER.unpack_from(received)
    _check_header(kind, speed, length)
    end = _HEADER.size + length
    if len(received) < end:
        return None
    body = bytes(received[_HEADER.size : end])
    del received[:end]
    return Frame(kind, speed, body)


def _check_header(kind: int, speed: int, length: int) -> None:
    if kind not in _BODY_SIZES:
        raise BadFrame(f"a client cannot send a frame of kind {kind}")
    least, most = _BODY_SIZES[kind]
    if not least <= length <= most:
        name = FrameKind(kind).name.lower().replace("_", " ")
        size = f"has {'at least ' * (least < most)}{least} bytes" if most else "is empty"
        raise BadFrame(f"a client's {name} frame {size}, but this one has {length} bytes")
    if speed > Speed.S3200 and kind == FrameKind.PACKET:
        raise BadFrame(f"{speed} is not a speed code")
