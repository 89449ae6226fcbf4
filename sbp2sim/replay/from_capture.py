"""Makes a trace of a snooped capture, which has no header and names no node.

A first reading finds the targets, their ROMs, and which node ID each has after each reset.
"""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from busmodel import CONFIG_ROM, BusReset, Event, Packet, Plug, Speed
from busmodel.codes import CONFIG_ROM_SIZE, LOCAL_BUS, MAX_NODES, READS
from busmodel.topology import SelfId
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import Role
from sbp2sim.replay.media import ReplayMedium
from sbp2sim.replay.remapping import units_of
from sbp2sim.sbc.read_write import CapacityData, read_capacity
from sbp2sim.trace.captures import Alias, Capture, Gap, unknown
from sbp2sim.trace.captures.events import HIDDEN
from sbp2sim.trace.decoding.decoded import rom_image
from sbp2sim.trace.decoding.decoder import Decoder
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS
from sbp2sim.trace.decoding.tracked import TrackedCommand, TrackedTransaction

_NEEDED = ("payload", "memory", "other_nodes", "rcode")
_NEEDED_FIELDS = {"data", "source", "destination", "rcode"}
_EUI64 = (0x0C, 0x10)
_ADVICE = "replay needs a capture of every packet in full, such as nosy-dump's binary log"
MAX_READS = 16_384


@dataclass
class _Generation:
    """What the packets between two resets show of the nodes, by phy_ID."""

    count: int
    self_ids: tuple[int, ...] = ()
    nodes: tuple[str, ...] = ()
    eui64s: dict[int, bytes] = field(default_factory=dict)
    #: Those that fetched an ORB.
    serving: set[int] = field(default_factory=set)
    #: The first answer of each to READ CAPACITY.
    capacities: dict[int, bytes] = field(default_factory=dict)


class CaptureScan:
    """The first reading of a capture. Raises InputError if the capture lacks what a replay needs.

    With `measure`, a disk gets the size that it was seen to report.
    """

    def __init__(self, capture: Iterable[Event], *, measure: bool) -> None:
        self._measure = measure
        self._generations = [_Generation(0)]
        self._roms: dict[bytes, dict[int, bytes]] = {}
        self._quadlets: dict[int, dict[int, bytes]] = {}
        self._logins = 0
        number, decoder = 0, Decoder()
        for event in capture:
            decoder.feed(event)
            if isinstance(event, Packet):
                number += 1
                if lacking := unknown(event) & _NEEDED_FIELDS:
                    raise InputError(f"packet {number} lacks its {min(lacking)}; {_ADVICE}")
                self._packet(event, decoder.transaction)
            elif isinstance(event, BusReset):
                self._end_generation()
                self._generations.append(_Generation(len(event.nodes), event.self_ids))
            elif isinstance(event, Gap):
                raise InputError(f"it has a gap after packet {number}: {event.reason}; {_ADVICE}")
            elif isinstance(event, Capture) and (hidden := set(event.hidden) & {*_NEEDED}):
                what = ", ".join(HIDDEN[key] for key in sorted(hidden))
                raise InputError(f"this format ({event.format}) does not show {what}; {_ADVICE}")
        self._end_generation()
        if not self._logins:
            raise InputError("it holds no SBP-2 login, so a target cannot be brought to its state")
        self._name_targets()

    def _packet(self, packet: Packet, transaction: TrackedTransaction) -> None:
        generation = self._generations[-1]
        source, destination = packet.source - LOCAL_BUS, packet.destination - LOCAL_BUS
        if not (0 <= source < MAX_NODES and 0 <= destination < MAX_NODES) or (
            packet.ack not in ACCEPTED_ACKS
        ):
            return
        generation.count = max(generation.count, source + 1, destination + 1)
        request, command = transaction.request, transaction.command
        if transaction.role is Role.DATA and command and len(packet.data) == CapacityData.SIZE:
            if command.name.startswith(read_capacity.name):
                generation.capacities.setdefault(source, packet.data)
        elif request is None or request.tcode not in READS or packet is request or packet.rcode:
            return
        elif 0 <= (offset := request.offset - CONFIG_ROM) < CONFIG_ROM_SIZE:
            quadlets = self._quadlets.setdefault(source, {})
            for start in range(0, min(packet.length, CONFIG_ROM_SIZE - offset) - 3, 4):
                quadlets[offset + start & ~3] = packet.data[start : start + 4]
        elif transaction.role in (Role.MANAGEMENT_ORB, Role.ORB):
            generation.serving.add(destination)
            orb = transaction.management and transaction.management.orb
            self._logins += bool(orb and orb.function == Function.LOGIN)

    def _end_generation(self) -> None:
        for phy_id, quadlets in self._quadlets.items():
            if all(offset in quadlets for offset in _EUI64):
                eui64 = b"".join(quadlets[offset] for offset in _EUI64)
                self._generations[-1].eui64s[phy_id] = eui64
                self._roms[eui64] = quadlets | self._roms.get(eui64, {})
        self._quadlets = {}

    def _name_targets(self) -> None:
        served = [g.eui64s.get(phy) for g in self._generations for phy in sorted(g.serving)]
        eui64s = [eui64 for eui64 in dict.fromkeys(served) if eui64] or [b""]
        self._targets = {eui64: f"disk{n if n > 1 else ''}" for n, eui64 in enumerate(eui64s, 1)}
        others = [eui64 for eui64 in self._roms if eui64 not in self._targets]
        self._names = {eui64: f"host{n if n > 1 else ''}" for n, eui64 in enumerate(others, 1)}
        self._names |= self._targets
        nodes: tuple[str, ...] = ()
        for generation in self._generations:
            generation.nodes = nodes = self._nodes(generation, nodes)

    def _header(self, eui64: bytes, name: str) -> TargetAdded:
        image = rom_image(self._roms.get(eui64, {}))
        settings: dict[str, object] = {"eui64": eui64.hex()} if eui64 else {}
        if units_of(image):
            settings |= {"rom": image.hex(), "obey_rom": True}
        for generation in self._generations:
            for phy_id, known in generation.eui64s.items():
                if known == eui64 and phy_id < len(generation.self_ids):
                    sp = SelfId.unpack(generation.self_ids[phy_id].to_bytes(4)).sp
                    settings["speed"] = Speed(sp).name.lower()
        if self._measure:
            settings |= self._size(name)
        return TargetAdded(name, settings, [], image if "rom" in settings else b"")

    def _size(self, name: str) -> dict[str, object]:
        for generation in self._generations:
            for phy_id, data in generation.capacities.items():
                answer = CapacityData.unpack(data)
                if generation.nodes[phy_id] == name and 0 < answer.block_size <= 0xFFFF:
                    return {"blocks": answer.last_lba + 1, "block_size": answer.block_size}
        return {}

    def _nodes(self, generation: _Generation, before: tuple[str, ...]) -> tuple[str, ...]:
        """Names by phy_ID. A node that nobody identifies is taken to have kept its ID."""
        names = {phy_id: self._names[eui64] for phy_id, eui64 in generation.eui64s.items()}
        for phy_id in sorted(generation.serving - names.keys()):
            free = [name for name in self._targets.values() if name not in names.values()]
            if free:
                kept = before[phy_id] if phy_id < len(before) else None
                names[phy_id] = kept if kept in free else free[0]
        for phy_id, name in enumerate(before if len(before) == generation.count else ()):
            if name not in names.values():
                names.setdefault(phy_id, name)
        return tuple(
            names.get(phy_id, f"{LOCAL_BUS | phy_id:04x}") for phy_id in range(generation.count)
        )

    def as_trace(self, capture: Iterable[Event]) -> Iterator[Event]:
        """The second reading: the events that a recording of this bus would have had."""
        yield from (self._header(eui64, name) for eui64, name in self._targets.items())
        yield from (Plug(name, Speed.S400) for name in self._targets.values())
        generations = iter(self._generations)
        if nodes := next(generations).nodes:
            yield BusReset(0, (), nodes)
        for event in capture:
            if isinstance(event, BusReset):
                nodes = next(generations).nodes
                self_ids = event.self_ids if len(event.self_ids) == len(nodes) else ()
                yield dataclasses.replace(event, nodes=nodes, self_ids=self_ids)
            elif not isinstance(event, Capture | Alias):
                yield event


class MediumRecovery:
    """The data of a capture's READ commands, which shows what was on the medium."""

    def __init__(self) -> None:
        self._reads: deque[tuple[int, TrackedCommand, int, int, bytes]] = deque(maxlen=MAX_READS)

    def watch(self, trace: Iterable[Event]) -> Iterator[Event]:
        decoder = Decoder()
        for index, event in enumerate(trace):
            decoder.feed(event)
            if isinstance(event, Packet) and event.data and event.ack in ACCEPTED_ACKS:
                moved = decoder.transaction
                command, position = moved.command, moved.position
                if command and position is not None and command.name.startswith("READ("):
                    lba = getattr(command.info.fields, "lba", None)  # a tape's READ has none
                    if lba is not None:
                        self._reads.append((index, command, lba, position, event.data))
            yield event

    def supply(self, medium: ReplayMedium, block_size: int, offset: int, index: int) -> None:
        """Give `medium` the data of the first command, from event `index` on, to read `offset`."""
        while self._reads and self._reads[0][0] < index:
            self._reads.popleft()
        chosen = None
        for _, command, lba, position, data in self._reads:
            start = lba * block_size + position
            if chosen is None and 0 <= offset - start < len(data):
                chosen = command
            if command is chosen:
                medium.preload(start, data)
