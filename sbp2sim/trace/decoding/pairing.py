"""The pairing of responses with their requests, for everything that reads a stream of packets."""

from typing import Generic, TypeVar

from busmodel import Ack, Packet
from busmodel.codes import RESPONSE_TO
from sbp2sim.trace.decoding.bounded import BoundedDict

T = TypeVar("T")
#: The requester, responder and tlabel of a transaction.
Label = tuple[int, int, int]

#: The acks with which a receiver takes a packet.
ACCEPTED_ACKS = (Ack.COMPLETE, Ack.PENDING)
MAX_REQUESTS = 8192


def label_of(packet: Packet) -> Label:
    """What a request and its response have in common."""
    if packet.tcode in RESPONSE_TO:
        return packet.source, packet.destination, packet.tlabel
    return packet.destination, packet.source, packet.tlabel


class Pairing(Generic[T]):
    """The requests that await a response, oldest first, each with a value of the caller's."""

    def __init__(self) -> None:
        self.requests: BoundedDict[Label, tuple[Packet, T]] = BoundedDict(MAX_REQUESTS)

    def take(self, response: Packet) -> T | None:
        """Like `find`, but forget the request too."""
        label = response.destination, response.source, response.tlabel
        found = self.requests.get(label)
        if found and RESPONSE_TO[found[0].tcode] == response.tcode:
            del self.requests[label]
            return found[1]
        return None

    def add(self, request: Packet, value: T) -> None:
        """Remember a request. It replaces an earlier one with the same label."""
        self.requests.put((request.source, request.destination, request.tlabel), (request, value))

    def find(self, response: Packet) -> T | None:
        """The value of the request that a response answers, if there is one."""
        found = self.requests.get((response.destination, response.source, response.tlabel))
        return found[1] if found and RESPONSE_TO[found[0].tcode] == response.tcode else None

    def remove(self, packet: Packet) -> T | None:
        """Forget the request that has the label of this request or response; give its value."""
        found = self.requests.pop(label_of(packet), None)
        return found[1] if found else None

    def clear(self) -> None:
        """Forget every request, as a bus reset does."""
        self.requests.clear()
