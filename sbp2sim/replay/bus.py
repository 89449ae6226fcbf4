"""A bus without arbitration, for playing a recording: the replayer says who sends and when.

Packets wait in their links until `deliver` takes them, and a reset lasts until `identify`.
"""

from collections.abc import Sequence

from busmodel.bus import Bus
from busmodel.codes import BROADCAST, LOCAL_BUS, Ack
from busmodel.events import BusReset, Event
from busmodel.link import Acked, Link
from busmodel.packet import Packet
from busmodel.timeline import Timeline
from busmodel.topology import parents, slowest
from sbp2sim.events import FaultHit


class RecordedNode(Link):
    """A stand-in for a recorded node. It accepts every packet, and sends none by itself."""

    def send(self, packet: Packet, acked: Acked) -> None:
        pass

    def receive(self, packet: Packet) -> Ack:
        return Ack.COMPLETE


class ReplayBus(Bus):
    """A bus on which nothing moves until `deliver` or `identify` is called."""

    def __init__(self, timeline: Timeline | None = None) -> None:
        super().__init__(timeline)
        #: While this is set, a link that comes to have something to send pauses the timeline.
        self.pause_on_send = False
        #: Whether listeners get the packets.
        self.emit_packets = True
        #: How many packets the new run has had.
        self.delivered = 0
        self._by_id: dict[int, Link] = {}
        #: The link that has a node ID, or None.
        self.link_at = self._by_id.get
        self._busy = True  # so that no transfer skips its packets
        self._ack, self._data = Ack.MISSING, b""

    def reset(self, by: Link | None = None, *, long: bool = False) -> None:
        self._by_id.clear()
        super().reset(by, long=long)

    def emit(self, event: Event) -> None:
        """Faults count packets as the recording does, but must report the new run's numbers."""
        if isinstance(event, FaultHit) and event.packet is not None and self._postponed is None:
            event.packet += self.delivered - self.packets
        super().emit(event)

    def path_speed(self, one: Link, other: Link) -> int:
        ends = one.node_id - LOCAL_BUS, other.node_id - LOCAL_BUS
        return slowest(self._parents, self._speeds, *ends)

    def first(self, link: Link) -> Packet | None:
        """What `link` would send next."""
        return link.outbox[0][0] if link.outbox else None

    def withhold_all(self, link: Link) -> None:
        """Take all that `link` has waiting out of its queue. It can be delivered in any order."""
        while link.outbox:
            packet, acked = link.outbox.popleft()
            self._withheld[id(packet)] = link, packet, acked

    def withheld(self, link: Link) -> list[Packet]:
        return [packet for owner, packet, _ in self._withheld.values() if owner is link]

    @property
    def any_withheld(self) -> bool:
        return bool(self._withheld)

    def deliver(self, sender: Link, packet: Packet, ack: int, number: int) -> None:
        """Deliver a recorded packet, or a target's waiting one. A `RecordedNode` answers `ack`.

        `number` is the packet's number in the recording, by which a fault may select it.
        """
        acked = None
        if sender.outbox and sender.outbox[0][0] is packet:
            acked = sender.outbox.popleft()[1]
        elif id(packet) in self._withheld:
            acked = self._withheld.pop(id(packet))[2]
        self._ack, self._data = ack, packet.data  # type: ignore[assignment]
        self.packets, self.delivered = number, self.delivered + 1
        if self.emit_packets or self.interceptor:
            self._deliver_observed(sender, packet)
        else:
            packet.ack, packet.time = self._deliver(sender, packet), self.timeline.now
        if acked is not None:
            acked(packet, packet.ack)

    def identify(self, reset: BusReset, links: Sequence[Link]) -> None:
        """Reset the bus unless that is under way, with the outcome `reset`.

        Without self-IDs the last node is the parent of all. Raises IndexError for self-IDs
        that are no tree.
        """
        self.reset()
        self._reset_due = None
        root = len(links) - 1
        self._parents = parents(reset.self_ids) if reset.self_ids else [root] * len(links)
        if len(self._parents) != len(links) or any(
            parent == phy_id for phy_id, parent in enumerate(self._parents[:root])
        ):
            raise IndexError
        for phy_id, link in enumerate(links):
            link.node_id = LOCAL_BUS | phy_id
            self._by_id[link.node_id] = link
        self.links, self._speeds = list(links), [link.speed for link in links]
        self._common_speed = min(self._speeds, default=0)
        self.generation, self.last_reset = reset.generation, reset
        self.emit(reset)
        for link in links:
            link.self_id_complete(reset)

    def _identify(self) -> None:
        pass

    def request_turn(self, link: Link) -> None:
        if self.pause_on_send:
            self.timeline.pause()

    def _deliver(self, sender: Link, packet: Packet) -> Ack:
        if type(sender) is RecordedNode:
            packet.data = self._data  # a fault has already damaged it, in the recording
        receiver = self.link_at(packet.destination)
        if type(receiver) is RecordedNode or (receiver is None and packet.destination != BROADCAST):
            return self._ack
        return super()._deliver(sender, packet)
