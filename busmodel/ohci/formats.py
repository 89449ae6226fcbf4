"""Descriptors, and packets as they lie in host memory.

Descriptors and packet headers are little-endian quadlets. Data, even the quadlet that sits in a
header, keeps the byte order of the bus.
"""

from array import array
from enum import IntEnum

from busmodel.codes import Speed, TCode
from busmodel.csr import cycle_time
from busmodel.ohci.registers import ContextControl, Evt
from busmodel.packet import Packet
from configrom.wire import Wire, WireError, bits, quadlet, wire

STREAM_TCODE = 0xA
PHY_TCODE = 0xE
IMMEDIATE = 2  # a descriptor's key
ALWAYS = 3  # its i and b
BRANCH_OFFSET, STATUS_OFFSET = 8, 12

_QUADLET_DATA = (TCode.WRITE_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE)


class Cmd(IntEnum):
    """The command field of a descriptor."""

    OUTPUT_MORE = 0
    OUTPUT_LAST = 1
    INPUT_MORE = 2


@wire(size=16)
class Descriptor(Wire):
    """A descriptor of an asynchronous context, once its quadlets are swapped."""

    cmd: int = bits(4, "What to do", codes=Cmd)
    s: bool = bits(1, "Store status")
    key: int = bits(3, "2 if a packet header follows in the next 16 bytes")
    i: int = bits(2, "When to interrupt: 0 never, 1 on error, 3 always", at=quadlet(0, 21))
    b: int = bits(2, "When to branch")
    req_count: int = bits(16, "Bytes in the buffer", at=quadlet(0, 15))
    data_address: int = bits(32, "The buffer", hex=True)
    branch: int = bits(32, "The next block, plus its length Z in the low four bits", hex=True)
    xfer_status: int = bits(16, "ContextControl when the controller last used it", hex=True)
    res_count: int = bits(16, "Bytes still free; when transmitting, a time stamp")


@wire(size=4)
class PhyConfig(Wire):
    """The PHY configuration packet."""

    identifier: int = bits(2, "00b marks a configuration packet")
    root_id: int = bits(6, "The node that is to be root")
    r: bool = bits(1, "Set force_root in that node and clear it in all others")
    t: bool = bits(1, "Set gap_count in all nodes")
    gap_count: int = bits(6, "The new gap count")


def swap(data: bytes) -> bytes:
    """Reverse the bytes of each quadlet."""
    quadlets = array("I", data)
    quadlets.byteswap()
    return quadlets.tobytes()


def little(*quadlets: int) -> bytes:
    return b"".join([value.to_bytes(4, "little") for value in quadlets])


def time_stamp(now: int) -> int:
    """Three bits of seconds and the cycle count."""
    return cycle_time(now) >> 12 & 0xFFFF


def transmitted(header: bytes, payload: bytes) -> Packet:
    """The packet for a header in transmit format. Raises WireError."""
    if len(header) not in (12, 16):
        raise WireError(f"a header has 12 or 16 bytes, not {len(header)}")
    first = swap(header[:12])
    speed = first[1] & 7
    if speed > Speed.S3200:
        raise WireError(f"there is no speed {speed}")
    last = header[12:] if header[0] >> 4 in _QUADLET_DATA else swap(header[12:])
    # The destination stands where the wire has the source, which the link fills in.
    return Packet.unpack(first[4:6] + first[2:] + last + payload, speed)


def received(packet: Packet, ack: int, now: int) -> bytes:
    """A packet in receive format, with its trailer."""
    raw = packet.pack()
    size = 12 if packet.tcode in _QUADLET_DATA else 16
    return swap(raw[:size]) + raw[size:] + _trailer(packet.speed, Evt.ACK | ack, now)


def bus_reset_packet(generation: int, now: int) -> bytes:
    """What marks, among the requests received, where a new generation begins."""
    return little(PHY_TCODE << 4, 0, generation << 16) + _trailer(0, Evt.BUS_RESET, now)


def _trailer(speed: int, event: int, now: int) -> bytes:
    status = ContextControl.RUN | ContextControl.ACTIVE | speed << 5 | event
    return little(status << 16 | time_stamp(now))
