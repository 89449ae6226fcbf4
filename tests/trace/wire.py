"""Traffic spelled out in hex, for testing the decoder with no simulation behind it."""

import io

from busmodel import Ack, BusReset, Packet, TCode
from sbp2sim.trace import decode
from sbp2sim.trace.reader import parse_events
from sbp2sim.trace.streams import unpacked
from sbp2sim.view.describe import describe

DISK, HOST, THIRD = 0xFFC0, 0xFFC1, 0xFFC2
MANAGEMENT, AGENT, FIFO = 0xFFFF_F001_0000, 0xFFFF_F001_0020, 0x1_0000_0000
AGENT_RESET, ORB_POINTER, DOORBELL = AGENT + 4, AGENT + 8, AGENT + 0x10
NULL = "80000000 00000000"


def write(source, destination, offset, text, ack=Ack.COMPLETE, tlabel=0):
    data = bytes.fromhex(text)
    tcode = TCode.WRITE_QUADLET_REQUEST if len(data) == 4 else TCode.WRITE_BLOCK_REQUEST
    return Packet(tcode, destination, source, tlabel, offset, len(data), data, ack=ack)


def answer(request, text="", rcode=0, ack=Ack.COMPLETE):
    response = request.response(bytes.fromhex(text), rcode)
    response.ack = ack
    return response


def read(source, destination, offset, text, tlabel=1):
    """The request and its response."""
    length = len(bytes.fromhex(text))
    tcode = TCode.READ_QUADLET_REQUEST if length == 4 else TCode.READ_BLOCK_REQUEST
    request = Packet(tcode, destination, source, tlabel, offset, length, ack=Ack.PENDING)
    return [request, answer(request, text)]


def reset(nodes=2):
    return BusReset(1, (), tuple(f"{0xFFC0 + phy:04x}" for phy in range(nodes)))


def status(orb, first="41000000", rest="", host=HOST, disk=DISK, **options):
    return write(disk, host, FIFO, f"{first} {orb:08x} {rest}", **options)


def manage(fifth, response=None, host=HOST, disk=DISK):
    """A whole management request whose ORB has this fifth quadlet."""
    orb = f"00000000 00000000 00000000 00000200 {fifth} 00000010 00000001 00000000"
    return [
        write(host, disk, MANAGEMENT, "00000000 00000100"),
        *read(disk, host, 0x100, orb),
        *([write(disk, host, 0x200, response)] if response else []),
        status(0x100, host=host, disk=disk),
    ]


def login(login_id=0, lun=0):
    response = f"0010{login_id:04x} ffc0ffff f001{0x20 + 0x20 * login_id:04x} 00000000"
    return manage(f"9000{lun:04x}", response)


def start(address, orb, agent=AGENT, host=HOST, disk=DISK):
    """Write ORB_POINTER, and have the ORB fetched."""
    pointer = write(host, disk, agent + 8, f"00000000 {address:08x}")
    return [pointer, *read(disk, host, address, orb)]


def flat(parts):
    return [event for part in parts for event in (part if isinstance(part, list) else [part])]


def lines_of(events):
    return [describe(event).text for event in decode(events)]


def parse(data, warnings=None):
    """The events of a file's content. Unless `warnings` is a list to take them, there are none."""
    heard = [] if warnings is None else warnings
    data = data.encode() if isinstance(data, str) else data
    events = list(parse_events(unpacked(io.BytesIO(data)), "file", heard.append))
    assert warnings is not None or not heard, heard
    return events
