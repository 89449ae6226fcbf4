"""Telling which recorded packet a new target's packet stands for."""

from busmodel import Node, Packet, TCode
from busmodel.codes import RESPONSE_TO
from sbp2sim.faults.packets import ORB_STATUSES
from sbp2sim.faults.selection import tag_of
from sbp2sim.protocol import NextOrb
from sbp2sim.protocol.roles import Role


def is_meant_as(recorded: Packet, packet: Packet) -> bool:
    """Whether a target's packet is meant as the recorded one."""
    if recorded.destination != packet.destination:
        return False
    if packet.tcode in RESPONSE_TO:
        return recorded.tcode is packet.tcode and recorded.offset == packet.offset
    return recorded.tcode not in RESPONSE_TO and recorded.tlabel == packet.tlabel


def same_transaction(recorded: Packet, packet: Packet, node: Node) -> bool:
    """A status block names its ORB, so it is known even at another address."""
    if role_of(node, packet) in ORB_STATUSES and packet.data == recorded.data:
        return packet.destination == recorded.destination
    return is_meant_as(recorded, packet)


def role_of(node: Node, packet: Packet) -> Role | None:
    return tag.role if (tag := tag_of(node, packet)) else None


def is_link_read(packet: Packet) -> bool:
    """How often a target reads next_ORB again depends on when the doorbell finds it."""
    return packet.tcode is TCode.READ_BLOCK_REQUEST and packet.length == NextOrb.SIZE
