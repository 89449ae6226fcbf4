"""How a capture says what it does not know.

A capture's events start with `Capture`. Its packets are `PartialPacket`s, so test for a packet
with `isinstance`, never with `type(event) is Packet`, and ask `unknown(packet)` before you
judge or compare a field. A `Gap` stands where packets are missing.

Resets are plain `BusReset`s. A node's name is its ID in hex ("ffc0"), so it holds only until
the next reset. `self_ids` and `nodes` are empty where the capture does not give them.
"""

from dataclasses import dataclass
from typing import ClassVar

from busmodel import Event, Packet

#: The fields of a packet that a capture can leave unknown. pcapng files depend on this order.
PACKET_FIELDS = (
    "time",
    "source",
    "destination",
    "speed",
    "ack",
    "rcode",
    "extended_tcode",
    "rt",
    "pri",
    "data",
)

#: What a format can hide, and how to say so.
HIDDEN = {
    "speed": "speeds",
    "ack": "acks",
    "rcode": "response codes",
    "lock": "lock functions",
    "payload": "the data of block packets",
    "long_payload": "data past 128 bytes of a packet",
    "odd_bytes": "data past a packet's last whole quadlet",
    "memory": "requests that the controller answers itself (ORB fetches, page tables, data)",
    "other_nodes": "traffic between other nodes",
    "retries": "retries after a busy ack",
    "self_ids": "self-IDs",
    "long_pauses": "whole seconds of a pause",
    "time": "times",
}


@dataclass(slots=True)
class PartialPacket(Packet):
    """A captured packet, in which the fields named in `unknown` hold placeholder values.

    The placeholders are those of a packet that went well: S400, rcode complete, and ack pending
    for a request or complete for a response. If "data" is unknown, `data` holds only the
    leading bytes that are known, perhaps none, and `length` is still the true length.
    """

    unknown: frozenset[str] = frozenset()


def unknown(packet: Packet) -> frozenset[str]:
    """The fields of any packet that are not known."""
    return packet.unknown if isinstance(packet, PartialPacket) else frozenset()


@dataclass(slots=True)
class Capture(Event):
    """The first event of a capture. `hidden` lists what its format does not record.

    What happened before the capture began is unknown too, so there may be logins and tasks.
    """

    kind: ClassVar[str] = "capture"
    format: str
    hidden: tuple[str, ...]


@dataclass(slots=True)
class Gap(Event):
    """A place where a capture is incomplete. `packets` is how many are missing, if known."""

    kind: ClassVar[str] = "gap"
    packets: int | None
    reason: str


@dataclass(slots=True)
class Alias(Event):
    """A name that a capture uses in place of a node ID. Its packets carry `node_id` instead."""

    kind: ClassVar[str] = "alias"
    node_id: int
    name: str
