"""The packets that faults hold back."""

from functools import partial

from busmodel import Bus, Link, Node, Packet
from busmodel.transactions import Transaction


class Delays:
    """The packets that are held back, each until its second turn on the bus.

    A requester holds back only so many labels. A response whose label has meanwhile gone to
    another request is therefore never sent, so that no delay can bring wrong data.
    """

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._generation = bus.generation
        # By id() of the packet, with the transaction that it answers.
        self._held: dict[int, tuple[Packet, Transaction | None]] = {}
        self._awaiting_status: dict[int, tuple[Link, Packet]] = {}

    def __bool__(self) -> bool:
        self._forget_after_reset()
        return bool(self._held)

    def hold(self, sender: Link, packet: Packet, delay: int, *, for_status: bool) -> None:
        """Release `packet` after `delay`, or with `for_status` after its sender's next status."""
        self._forget_after_reset()
        self._held[id(packet)] = packet, self._transaction(sender, packet)
        if for_status:
            self._awaiting_status[id(packet)] = sender, packet
        self._bus.timeline.call_after(delay, partial(self._release, packet))

    def status_sent(self, sender: Link, status: Packet) -> None:
        for owner, response in self._awaiting_status.values():
            if owner is sender and response.destination == status.destination:
                self._bus.timeline.call_soon(partial(self._release, response))

    def take(self, sender: Link, packet: Packet) -> bool | None:
        """At a packet's turn: None unless it was held back, and else whether it may be sent."""
        if id(packet) not in self._held:
            return None
        _, answered = self._held.pop(id(packet))
        if self._transaction(sender, packet) in (None, answered):
            return True
        self._bus.timeline.call_soon(partial(self._bus.discard, packet))
        return False

    def _release(self, packet: Packet) -> None:
        self._awaiting_status.pop(id(packet), None)
        self._bus.release(packet)

    def _transaction(self, sender: Link, packet: Packet) -> Transaction | None:
        requester = self._bus.reach(sender, packet.destination, packet.speed)
        if packet.is_request or not isinstance(requester, Node):
            return None
        return requester.requester.transaction_for(packet)

    def _forget_after_reset(self) -> None:
        if self._generation != self._bus.generation:
            self._generation = self._bus.generation
            self._held.clear()
