"""The cable: who is on it, who may send next, and how long a packet takes.

A subaction (arbitration, packet and ack) is one step of the timeline. Arbitration is fair: in
each fairness interval every waiting node sends once, the highest phy_ID first.
"""

from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from typing import Protocol

from busmodel.codes import (
    BASE_RATE,
    BROADCAST,
    LOCAL_BUS,
    MAX_NODES,
    MAX_PAYLOAD,
    Ack,
    Speed,
    TCode,
)
from busmodel.events import BusReset, Event, Listener, Plug, Unplug
from busmodel.link import Acked, Link
from busmodel.packet import Packet, wire_time
from busmodel.timeline import Signal, Timeline, Timer
from busmodel.topology import GAP_COUNTS, SelfId, Topology, parents, slowest

# Estimates, in nanoseconds.
SUBACTION_OVERHEAD = 1_500
LONG_RESET = 166_000
SHORT_RESET = 1_300
IDENTIFY_PER_NODE = 8_000


class TopologyError(ValueError):
    """A node cannot be plugged in or out as asked."""


class PacketInterceptor(Protocol):
    """A hook between the nodes, which may delay, change or lose any packet."""

    def withhold(self, sender: Link, packet: Packet) -> bool:
        """The packet is next to be sent. True holds it back until `Bus.release`."""

    def deliver(self, sender: Link, packet: Packet, proceed: Callable[[], Ack]) -> Ack:
        """The packet has been sent; `proceed` gives it to its receiver. Returns the ack."""


class Bus:
    """One IEEE 1394 bus."""

    def __init__(self, timeline: Timeline | None = None) -> None:
        self.timeline = timeline or Timeline()
        self.generation = 0
        #: Packets sent so far, observed or not.
        self.packets = 0
        #: The nodes by phy_ID; empty while a reset is under way.
        self.links: list[Link] = []
        self.last_reset: BusReset | None = None
        #: Used from the next reset on. None lets the bus choose the best for its size.
        self.gap_count: int | None = None
        #: The nanoseconds that a subaction takes apart from its packet.
        self.overhead = subaction_overhead(GAP_COUNTS[0])
        self.listeners: list[Listener] = []
        self._burst_listeners = 0
        #: Sees every packet while it is set.
        self.interceptor: PacketInterceptor | None = None
        self._withheld: dict[int, tuple[Link, Packet, Acked]] = {}  # by id() of the packet
        self._topology: Topology[Link] = Topology()
        self._parents: list[int] = []
        self._speeds: list[int] = []
        self._common_speed = 0  # which every path carries
        self._postponed: list[Event] | None = None
        self._reset_due: tuple[Link | None, bool] | None = None
        self._identified = Signal(self.timeline)
        self._busy = False
        self._timer: Timer | None = None
        self._interval = 0
        # Heaps of -phy_ID: who waits in this fairness interval, and who for the next.
        self._waiting: list[int] = []
        self._deferred: list[int] = []
        self._sender: Link

    def subscribe(self, listener: Listener, *, bursts: bool = False) -> Callable[[], None]:
        """Have `listener` called with every event; returns the function that ends this.

        With `bursts`, it may get one `Burst` in place of a run of packets. That is much faster,
        but happens only while every listener allows it.
        """
        # A new list each time, since a listener may come or go in the middle of `emit`.
        self.listeners = [*self.listeners, listener]
        self._burst_listeners += bursts

        def unsubscribe() -> None:
            self.listeners = list(self.listeners)
            self.listeners.remove(listener)
            self._burst_listeners -= bursts

        return unsubscribe

    def emit(self, event: Event) -> None:
        """Give an event the present time, and pass it to every listener."""
        event.time = self.timeline.now
        if self._postponed is not None:
            self._postponed.append(event)
            return
        for listener in self.listeners:
            listener(event)

    @property
    def size(self) -> int:
        """How many nodes are plugged in."""
        return len(self._topology.ports)

    @property
    def names(self) -> list[str]:
        """The names of the nodes that are plugged in."""
        return [link.name for link in self._topology.ports]

    def has(self, link: Link) -> bool:
        """Whether `link` is plugged in."""
        return link in self._topology.ports

    def plug(self, link: Link, to: Link | None = None) -> None:
        """Cable `link` to `to`, or else to the fastest node with a free port; reset the bus."""
        nodes = list(self._topology.ports)
        if any(node.name == link.name for node in nodes):
            raise TopologyError(f"a node named {link.name!r} is already on the bus")
        if len(nodes) == MAX_NODES:
            raise TopologyError(f"a bus holds at most {MAX_NODES} nodes")
        free = self._topology.free(nodes)
        if to is None:
            to = max(free, key=lambda node: node.speed, default=None)
        elif to not in free:
            raise TopologyError(f"{to.name!r} is not on the bus or has no free port")
        self._topology.add(link, to)
        self.emit(Plug(link.name, link.speed, to.name if to else None))
        self.reset(link, long=True)

    def unplug(self, link: Link) -> None:
        """Take `link` off the bus, which closes up behind it and resets."""
        if not self.has(link):
            raise TopologyError(f"{link.name!r} is not on the bus")
        self.emit(Unplug(link.name))
        self.reset(long=True)
        self._topology.remove(link)

    def reset(self, by: Link | None = None, *, long: bool = False) -> None:
        """Reset the bus. Traffic stops at once; resets of one instant count as one."""
        if self._reset_due is not None:
            self._reset_due = (by or self._reset_due[0], long or self._reset_due[1])
            return
        self._reset_due = (by, long)
        self.timeline.call_soon(self._identify)
        if self._timer is not None:
            self._timer.cancel()
        self._waiting, self._deferred, self._busy = [], [], True
        links, self.links = self.links, []
        for link in links:
            link.node_id = BROADCAST
        withheld, self._withheld = self._withheld, {}
        for _, packet, acked in withheld.values():
            acked(packet, None)
        for link in links:
            while link.outbox:
                packet, acked = link.outbox.popleft()
                acked(packet, None)
            link.reset_started()

    def release(self, packet: Packet) -> bool:
        """Queue a withheld packet again; False if a reset has discarded it."""
        if id(packet) not in self._withheld:
            return False
        sender, _, acked = self._withheld.pop(id(packet))
        sender.send(packet, acked)
        return True

    def discard(self, packet: Packet) -> None:
        """Drop a withheld packet without sending it, as a reset would."""
        if entry := self._withheld.pop(id(packet), None):
            entry[2](packet, None)

    async def settled(self) -> None:
        """Wait until no reset is under way."""
        while self._reset_due is not None:
            await self._identified.wait()

    def _identify(self) -> None:
        assert self._reset_due is not None
        (by, long), self._reset_due = self._reset_due, None
        self._identified.notify()
        topology = self._topology
        if not topology.ports:
            return
        forced = [link for link in topology.ports if link.force_root]
        order = topology.identify(forced[-1] if forced else topology.elect_root())
        gap_count = topology.gap_count() if self.gap_count is None else self.gap_count
        self_ids = []
        for phy_id, (link, (p0, p1, p2)) in enumerate(order):
            link.node_id = LOCAL_BUS | phy_id
            self_id = SelfId(
                phy_id=phy_id,
                link_active=link.link_active,
                gap_count=gap_count,
                sp=min(link.speed, Speed.S800),
                contender=link.contender,
                p0=p0,
                p1=p1,
                p2=p2,
                initiated_reset=link is by,
            )
            self_ids.append(int.from_bytes(self_id.pack()))
        self.links = links = [link for link, _ in order]
        self._parents, self._speeds = parents(self_ids), [link.speed for link in links]
        self._common_speed = min(self._speeds)
        self.overhead = subaction_overhead(gap_count)
        self.generation += 1
        self._interval += 1
        duration = (LONG_RESET if long else SHORT_RESET) + IDENTIFY_PER_NODE * len(links)
        self._timer = self.timeline.call_after(duration, self._next_turn)
        names = tuple(link.name for link in links)
        reset = BusReset(self.generation, tuple(self_ids), names, by.name if by else None, long)
        self.last_reset = reset
        self.emit(reset)
        for link in links:
            if self._reset_due is None:
                link.self_id_complete(reset)

    def duration(self, tcode: TCode, length: int, speed: int) -> int:
        """Nanoseconds that a subaction with `length` bytes of data holds the bus."""
        return self.overhead + wire_time(tcode, length, speed)

    def reach(self, sender: Link, destination: int, speed: int) -> Link | None:
        """The node that would receive a packet, if any. A slower PHY on the way blocks it."""
        phy_id = destination - LOCAL_BUS
        if not 0 <= phy_id < len(self.links):
            return None
        link = self.links[phy_id]
        if link is sender or not link.link_active or speed > link.link_speed:
            return None
        if speed <= self._common_speed:
            return link
        path = slowest(self._parents, self._speeds, sender.node_id - LOCAL_BUS, phy_id)
        return link if speed <= path else None

    @property
    def unobserved(self) -> bool:
        """The bus is idle, and nothing would notice if packets were skipped."""
        return not (self._busy or self.listeners or self.interceptor)

    @property
    def needs_packets(self) -> bool:
        """Some listener, such as a trace, does not accept a `Burst`."""
        return len(self.listeners) > self._burst_listeners

    @property
    def takes_bursts(self) -> bool:
        """The bus is idle, and whatever observes it accepts a `Burst` in place of packets."""
        return not (self._busy or self.interceptor or self.needs_packets)

    def request_turn(self, link: Link) -> None:
        """Enter `link` for arbitration. `Link.send` does this when its outbox was empty."""
        has_won = link.won_interval == self._interval
        heappush(self._deferred if has_won else self._waiting, LOCAL_BUS - link.node_id)
        if not self._busy:
            self._busy = True
            # Last, so that all who ask in this instant compete, in whatever order they asked.
            self.timeline.call_last(self._arbitrate)

    def _arbitrate(self) -> None:
        if not self.links or self._timer is not None:
            return  # a reset came between
        if not self._waiting:
            self._waiting, self._deferred = self._deferred, self._waiting
            self._interval += 1
        self._sender = sender = self.links[-heappop(self._waiting)]
        sender.won_interval = self._interval
        packet = sender.outbox[0][0]
        if self.interceptor and self.interceptor.withhold(sender, packet):
            self._withheld[id(packet)] = (sender, *sender.outbox.popleft())
            if sender.outbox:
                self.request_turn(sender)
            self._next_turn()
            return
        duration = self.overhead + wire_time(packet.tcode, packet.length, packet.speed)
        if self.timeline.skip(duration):
            self._finish()
        else:
            self._timer = self.timeline.call_after(duration, self._finish)

    def _finish(self) -> None:
        sender = self._sender
        packet, acked = sender.outbox.popleft()
        if sender.outbox:
            self.request_turn(sender)
        self.packets += 1
        if self.listeners or self.interceptor:
            self._deliver_observed(sender, packet)
        else:
            packet.ack = self._deliver(sender, packet)
        acked(packet, packet.ack)
        if self._reset_due is None:
            self._next_turn()

    def _deliver_observed(self, sender: Link, packet: Packet) -> None:
        # Listeners get the packet once its ack is known, but before the events that it causes.
        events: list[Event] = [packet]
        self._postponed = events
        try:
            if self.interceptor is None:
                packet.ack = self._deliver(sender, packet)
            else:
                proceed = partial(self._deliver, sender, packet)
                packet.ack = self.interceptor.deliver(sender, packet, proceed)
        finally:
            self._postponed = None
        for event in events:
            self.emit(event)

    def _deliver(self, sender: Link, packet: Packet) -> Ack:
        too_long = len(packet.data) > MAX_PAYLOAD[packet.speed]
        if packet.destination == BROADCAST:
            for link in [] if too_long else self.links:
                if self.reach(sender, link.node_id, packet.speed):
                    link.receive(packet)
            return Ack.MISSING
        receiver = self.reach(sender, packet.destination, packet.speed)
        if receiver is None:
            return Ack.MISSING
        return Ack.TYPE_ERROR if too_long else receiver.receive(packet)

    def _next_turn(self) -> None:
        self._timer = None
        if self._waiting or self._deferred:
            self.timeline.call_last(self._arbitrate)
        else:
            self._busy = False
            self._interval += 1


def subaction_overhead(gap_count: int) -> int:
    """The nanoseconds that a subaction takes apart from its packet."""
    subaction_gap = (29 + 16 * gap_count) * 1_000_000 // BASE_RATE
    return subaction_gap + SUBACTION_OVERHEAD
