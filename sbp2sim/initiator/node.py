"""The computer that the reference driver runs on."""

from collections.abc import Coroutine
from typing import Any, TypeVar

from busmodel import Bus, Memory, Node, Speed
from busmodel.codes import MAX_PAYLOAD, PRIVATE_SPACE
from busmodel.timeline import Future
from configrom import Immediate, Key, build_rom
from sbp2sim.initiator.discovery import Discovery
from sbp2sim.initiator.heap import Heap
from sbp2sim.initiator.management import ManagementClient
from sbp2sim.initiator.status_fifo import StatusFifos
from sbp2sim.protocol.unit_directory import NODE_CAPABILITIES, bus_info

RETRY_LIMIT = 15

T = TypeVar("T")


class InitiatorNode:
    """An initiator's node, and what all its logins share: memory, Status_FIFOs and routes."""

    def __init__(self, bus: Bus, name: str, eui64: int, speed: Speed, max_rec: int | None) -> None:
        max_rec = min(max_rec or MAX_PAYLOAD[speed], MAX_PAYLOAD[speed])
        root = [Immediate(Key.VENDOR, eui64 >> 40), NODE_CAPABILITIES]
        self.node = node = Node(bus, name, build_rom(bus_info(eui64, speed, max_rec), root), speed)
        node.max_rec = max_rec
        self.eui64, self.timeline = eui64, bus.timeline
        self.memory = Memory()
        self.heap = Heap(self.memory)
        node.space.map(0, PRIVATE_SPACE, self.memory)
        node.csr.retry_limit = RETRY_LIMIT
        self.discovery = Discovery(node)
        self.resets = 0
        self.fifos = StatusFifos(node)
        self.management = ManagementClient(node, self.heap, self.discovery, self.fifos)

    def bus_reset(self) -> None:
        self.resets += 1
        self.discovery.routes.clear()
        self.management.bus_reset()

    def spawn_shielded(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        """Run `work` to its end even if the caller is cancelled, so that the driver's state
        stays in step with the target's. An error is kept for whoever awaits the result."""
        process = self.timeline.spawn(work)
        process.then(lambda: None)
        return process
