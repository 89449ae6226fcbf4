"""What the rules know of the bus at the present event."""

import re

from busmodel import Burst, BusReset, Event, Packet, Speed
from busmodel.codes import CSR_BASE, LOCAL_BUS, MAX_NODES
from busmodel.timeline import SECOND
from busmodel.topology import Port, SelfId, path_speed
from configrom import Key, RomError, parse_rom
from sbp2sim.check.delays import InjectedDelays
from sbp2sim.check.findings import Log, StreamPosition
from sbp2sim.events import FaultAdded, FaultHit, Step
from sbp2sim.protocol.registers import UnitCharacteristics
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.decoder import Decoder
from sbp2sim.trace.decoding.tracked import TrackedTransaction

#: Nanoseconds of gap and arbitration that a waiting packet can take, and for a byte at S100.
LONGEST_GAP, BYTE_TIME = 20_000, 82
_ACTOR, _DEFAULT_ACTOR = re.compile(r"\s*([^\s:]+)\s*:"), "host"
MAX_KEPT = 1024
#: The rules that rest on the block size, of which a damaged reply can misinform a driver.
_BY_BLOCK_SIZE = frozenset({"buffer-too-small", "buffer-too-large"})


class CheckContext:
    """The state of the bus at the present event, and the log that the rules report to."""

    def __init__(self, decoder: Decoder, log: Log) -> None:
        self._decoder, self.log = decoder, log
        self.now = 0
        #: The latest step of each initiator that a scenario drives.
        self.steps: dict[str, Step] = {}
        #: Packets may be missing without notice, and a node's name lasts only until a reset.
        self.capture = False
        #: The targets whose own events are in the stream, and whether each retries after ack_busy.
        self.simulated: BoundedDict[str, bool] = BoundedDict(MAX_KEPT)
        #: The ROM of each of those.
        self.roms: BoundedDict[str, bytes] = BoundedDict(MAX_KEPT)
        #: When a packet last found the bus idle. All since may have been queued in one go.
        self.idle_at = 0
        self._last_packet = 0
        self.delays = InjectedDelays()
        self._injects_errors = False
        #: A fault may damage any packet, and only the event after the packet says so.
        self.may_corrupt = False
        self._injected_errors: BoundedDict[TrackedTransaction, None] = BoundedDict(MAX_KEPT)
        #: A finding that waits for the next event, which may say that a fault caused it.
        self.pending: tuple[TrackedTransaction, str, str, StreamPosition, str] | None = None
        self._self_ids: tuple[int, ...] = ()
        self._speeds: dict[tuple[int, int], Speed] = {}

    def take_packet(self, packet: Packet) -> None:
        gap, self._last_packet = packet.time - self._last_packet, packet.time
        if gap > LONGEST_GAP and gap > LONGEST_GAP + (packet.length * BYTE_TIME >> packet.speed):
            self.idle_at = packet.time

    def take_burst(self, burst: Burst) -> None:
        self.take_packet(next(burst.expand()))
        self._last_packet = burst.time

    def reordered(self, initiator: str) -> bool:
        """Whether a fault's delay may have changed the order of this initiator's packets."""
        return self.delays.misled(initiator, self.now)

    def fault_added(self, event: FaultAdded) -> None:
        self._injects_errors |= event.action == "rcode"
        self.may_corrupt |= event.action == "corrupt"
        self.delays.fault_added(event)

    def fault_hit(self, event: FaultHit) -> None:
        self.delays.fault_hit(event)
        if not (number := self._decoder.packet_count):
            return
        t = self._decoder.transaction
        if event.action == "rcode":
            self._injected_errors.put(t, None)
        elif event.action == "corrupt" and t.role is Role.DATA and t.command:
            if t.command.name.startswith(("READ CAPACITY", "MODE ")):
                self.log.ignore |= _BY_BLOCK_SIZE
        elif event.action == "corrupt":
            self.log.found[:] = [found for found in self.log.found if found.packet != number]
            message = "a fault damaged this packet, so nothing from here on is checked"
            self.report("packet-corrupted-by-fault", "bus", event, message)
            self.log.stopped = True

    def take_step(self, step: Step) -> None:
        named = _ACTOR.match(step.text)
        others = self.steps if len(self.steps) < MAX_NODES else {}
        self.steps = others | {named[1] if named else _DEFAULT_ACTOR: step}

    def report_refusal(self, rule: str, node: str, event: Event, message: str) -> None:
        """Blame an error response, unless the event after it says that a fault injected it."""
        self.pending = self._decoder.transaction, rule, node, self.here(event), message
        if not self._injects_errors:
            self.flush_pending()

    def flush_pending(self) -> None:
        if self.pending is not None:
            (transaction, rule, node, at, message), self.pending = self.pending, None
            if transaction not in self._injected_errors:
                self.log.add(rule, node, at, message)

    def step_words(self, initiator: str, since: int) -> list[str]:
        """The words of the latest step of this initiator, if it began at `since` or later.

        Packets do not show when a driver decided on a write; a scenario's steps do.
        """
        step = self.steps.get(initiator)
        if step is None or step.time < since:
            return []
        named = _ACTOR.match(step.text)
        return step.text[named.end() if named else 0 :].lower().split()

    def here(self, event: Event) -> StreamPosition:
        """The position of an event that the latest packet gave rise to."""
        return StreamPosition(event, self._decoder.packet_count, self.steps)

    def between_packets(self, event: Event) -> StreamPosition:
        return StreamPosition(event, None, self.steps)

    def report(self, rule: str, node: str, event: Event, message: str) -> None:
        self.log.add(rule, node, self.here(event), message)

    def reset(self, event: BusReset | None) -> None:
        """Take the topology from a reset, or forget it."""
        self._speeds.clear()
        self._self_ids = event.self_ids if event and _whole_tree(event.self_ids) else ()

    def management_timeouts(self, target: str) -> dict[int, int]:
        """A simulated target's management agents, each with its mgt_ORB_timeout or else 0."""
        try:
            units = parse_rom(self.roms.get(target, b"")).units
        except RomError:
            return {}
        timeouts = {}
        for unit in units:
            if (offset := unit.value(Key.MANAGEMENT_AGENT)) is not None:
                entry = (unit.value(Key.UNIT_CHARACTERISTICS) or 0).to_bytes(3)
                half_seconds = UnitCharacteristics.unpack(entry).mgt_orb_timeout
                timeouts[CSR_BASE + 4 * offset] = half_seconds * SECOND // 2
        return timeouts

    def on_bus(self, node_id: int) -> bool:
        """False only if there certainly is no such node."""
        return 0 <= node_id - LOCAL_BUS < (len(self._self_ids) or MAX_NODES)

    def top_speed(self, one: int, other: int) -> Speed | None:
        """The best speed between two nodes, if the self-IDs tell."""
        if (one, other) not in self._speeds:
            if not (self._self_ids and self.on_bus(one) and self.on_bus(other)):
                return None
            self._speeds[one, other] = path_speed(self._self_ids, one, other)
        return self._speeds[one, other]


def _whole_tree(self_ids: tuple[int, ...]) -> bool:
    """Whether these are the self-IDs of one bus, with none lost and no ports beyond three."""
    orphans = 0
    for phy_id, value in enumerate(self_ids):
        node = SelfId.unpack(value.to_bytes(4))
        ports = node.p0, node.p1, node.p2
        orphans -= ports.count(Port.CHILD)
        is_root = phy_id == len(self_ids) - 1
        if orphans < 0 or node.phy_id != phy_id or node.more_packets:
            return False
        if (Port.PARENT in ports) == is_root:
            return False
        orphans += 1
    return orphans == 1
