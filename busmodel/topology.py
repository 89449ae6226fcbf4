"""Cables, tree identify and self identify; and the way back from self-IDs to the tree."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Generic, TypeVar

from busmodel.codes import Speed
from configrom.wire import Wire, bits, quadlet, wire

PORTS = 3
#: The gap_count that a bus manager chooses for 1, 2, 3... hops.
GAP_COUNTS = (5, 7, 8, 10, 13, 16, 18, 21, 24, 26, 29, 32, 35, 37, 40)
DEFAULT_GAP_COUNT = 63

N = TypeVar("N")


class Port(IntEnum):
    """The state of a port, as a self-ID packet gives it."""

    ABSENT = 0
    UNCONNECTED = 1
    PARENT = 2
    CHILD = 3


@wire(size=4)
class SelfId(Wire):
    """Self-ID packet 0."""

    identifier: int = bits(2, "10b marks a self-ID packet", default=2)
    phy_id: int = bits(6, "The node's number in this generation")
    link_active: bool = bits(1, "The node can take packets", at=quadlet(0, 22))
    gap_count: int = bits(6, "Sets the idle time between packets")
    sp: int = bits(2, "Top speed; 3 is any 1394b speed", codes=Speed)
    contender: bool = bits(1, "Offers to manage isochronous resources", at=quadlet(0, 11))
    pwr: int = bits(3, "Power class")
    p0: int = bits(2, "Port 0", codes=Port)
    p1: int = bits(2, "Port 1", codes=Port)
    p2: int = bits(2, "Port 2", codes=Port)
    initiated_reset: bool = bits(1, "This node started the reset")
    more_packets: bool = bits(1, "Extended self-ID packets follow")


class Topology(Generic[N]):
    """The cables between the nodes' ports: always one tree, its nodes in the order they came."""

    def __init__(self) -> None:
        self.ports: dict[N, list[N | None]] = {}

    def free(self, nodes: Sequence[N]) -> list[N]:
        return [node for node in nodes if None in self.ports[node]]

    def connect(self, one: N, other: N) -> None:
        for near, far in (one, other), (other, one):
            self.ports[near][self.ports[near].index(None)] = far

    def add(self, node: N, to: N | None) -> None:
        self.ports[node] = [None] * PORTS
        if to is not None:
            self.connect(node, to)

    def remove(self, node: N) -> None:
        """Take a node out, and cable its neighbours together so that nobody else drops off."""
        neighbours = self.neighbours(node)
        del self.ports[node]
        for neighbour in neighbours:
            self.ports[neighbour][self.ports[neighbour].index(node)] = None
        for orphan in neighbours[1:]:
            self.connect(orphan, self.free(list(self.depths(neighbours[0])))[0])

    def neighbours(self, node: N) -> list[N]:
        return [far for far in self.ports[node] if far is not None]

    def depths(self, start: N) -> dict[N, int]:
        """Hops from `start` to each node, nearest first."""
        depths, queue = {start: 0}, [start]
        for node in queue:
            for far in self.neighbours(node):
                if far not in depths:
                    depths[far] = depths[node] + 1
                    queue.append(far)
        return depths

    def gap_count(self) -> int:
        *_, farthest = self.depths(next(iter(self.ports)))
        hops = max(self.depths(farthest).values())
        return GAP_COUNTS[max(hops, 1) - 1] if hops <= len(GAP_COUNTS) else DEFAULT_GAP_COUNT

    def elect_root(self) -> N:
        """Tree identify: leaves name their parent, round by round, until the middle is left.

        Real nodes settle a tie by chance. Here the one plugged in later wins.
        """
        left = {node: len(self.neighbours(node)) for node in self.ports}
        while len(left) > 2:
            for leaf in [node for node, links in left.items() if links == 1]:
                del left[leaf]
                for far in self.neighbours(leaf):
                    if far in left:
                        left[far] -= 1
        return list(left)[-1]

    def identify(self, node: N, parent: N | None = None) -> list[tuple[N, list[Port]]]:
        """Self identify from the root: nodes in phy_ID order, each with the state of its ports."""
        order, states = [], []
        for far in self.ports[node]:
            if far is None or far is parent:
                states.append(Port.UNCONNECTED if far is None else Port.PARENT)
            else:
                states.append(Port.CHILD)
                order += self.identify(far, node)
        return [*order, (node, states)]


def parents(self_ids: Sequence[int]) -> list[int]:
    """Each node's parent, by phy_ID; the root is its own."""
    result = list(range(len(self_ids)))
    waiting: list[int] = []
    for phy_id, value in enumerate(self_ids):
        self_id = SelfId.unpack(value.to_bytes(4))
        for _ in range((self_id.p0, self_id.p1, self_id.p2).count(Port.CHILD)):
            result[waiting.pop()] = phy_id
        waiting.append(phy_id)
    return result


def slowest(parent: Sequence[int], speeds: Sequence[int], one: int, other: int) -> int:
    """The speed of the slowest PHY on the path between two phy_IDs."""
    speed = min(speeds[one], speeds[other])
    while one != other:
        # A parent is numbered after its children, so the lower one has to climb.
        one, other = parent[min(one, other)], max(one, other)
        speed = min(speed, speeds[one])
    return speed


def path_speed(self_ids: Sequence[int], one: int, other: int) -> Speed:
    """The top speed between two node IDs, as a driver works it out. 1394b counts as S3200."""
    codes = [SelfId.unpack(value.to_bytes(4)).sp for value in self_ids]
    speeds = [Speed.S3200 if code == Speed.S800 else code for code in codes]
    return Speed(slowest(parents(self_ids), speeds, one & 0x3F, other & 0x3F))
