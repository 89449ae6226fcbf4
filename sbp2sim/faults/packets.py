"""What can go wrong with one packet. Each function does the damage and returns the ack."""

from collections.abc import Callable

from busmodel.codes import Ack, RCode, TCode
from busmodel.link import Link
from busmodel.packet import Packet

Proceed = Callable[[], Ack]


def lose_ack(proceed: Proceed) -> Ack:
    """The receiver acts on the packet, but the sender hears nothing."""
    proceed()
    return Ack.MISSING


def spoil_crc(packet: Packet) -> Ack:
    """A bad data CRC is acknowledged as such. With a bad header CRC nobody knows who is meant."""
    quadlet = packet.tcode in (TCode.WRITE_QUADLET_REQUEST, TCode.READ_QUADLET_RESPONSE)
    return Ack.DATA_ERROR if packet.data and not quadlet else Ack.MISSING


def refuse(sender: Link, packet: Packet, rcode: RCode, proceed: Proceed) -> Ack:
    """Answer a request with an error instead of carrying it out, or turn a response into one."""
    if not packet.is_request:
        packet.rcode = rcode
        packet.data = bytes(4) if packet.tcode is TCode.READ_QUADLET_RESPONSE else b""
        packet.length = len(packet.data)
        return proceed()
    receiver = sender.bus.reach(sender, packet.destination, packet.speed)
    if receiver is None:
        return proceed()
    receiver.send(packet.response(rcode=rcode), lambda *_: None)
    return Ack.PENDING
