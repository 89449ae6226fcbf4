"""What a bystander has learned of one target from the packets so far."""

import zlib
from bisect import bisect_right
from dataclasses import dataclass, field

from busmodel import CSR_BASE, Packet
from busmodel.transfer import Segment
from configrom import Key, RomError, parse_rom
from sbp2sim.protocol import CommandOrb, ManagementOrb, PageTableElement
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.rbc import UnitSettings
from sbp2sim.trace.decoding.decoded import DataMoved, Role

HEAD = 64
#: Parts of a page table that came ahead of their turn.
MAX_PARTS = 64


class OpenCommand:
    """A fetched ORB that has no status yet."""

    def __init__(self, agent: "Agent", address: int, orb: CommandOrb, name: str, holder: str):
        self.agent, self.address, self.orb = agent, address, orb
        self.name, self.holder = name, holder
        self.inferred = agent.inferred
        self.base = base = orb.data_offset & POINTER_MASK
        self.moved = self.size = self.table_size = self.table_seen = 0
        self.data: DataMoved | None = None
        #: Data writes that were acked as pending. They count once they are not refused.
        self.unconfirmed: list[Packet] = []
        #: The capture has only the start of the page table, so more buffer lies somewhere.
        self.open_ended = False
        if orb.page_table_present:
            self.table_size = orb.data_size * PageTableElement.SIZE
            self.table = bytearray()
            self._parts: dict[int, tuple[bytes, int]] = {}
        else:
            self.size = orb.data_size
        self._starts, self._ends = [base], [base + self.size]

    def add_to_table(self, offset: int, data: bytes, length: int) -> bool:
        """Take `length` bytes of table, of which `data` is known. True once all has been read."""
        parts = self._parts
        held = sum([len(part) for part, _ in parts.values()])
        if (len(parts) < MAX_PARTS and held < self.table_size) or (
            offset - self.base <= self.table_seen
        ):
            parts[offset - self.base] = data[: self.table_size], length
        while parts and (start := min(parts)) <= self.table_seen:
            data, length = parts.pop(start)
            if start <= len(self.table):
                self.table += data[len(self.table) - start : self.table_size - start]
            self.table_seen = max(self.table_seen, start + length)
        return self.table_seen >= self.table_size

    def set_segments(self, segments: list[Segment]) -> None:
        self.table, self._parts = bytearray(), {}
        self.size = sum([length for _, length in segments])
        self._starts, self._ends = [], []
        starts, ends = self._starts, self._ends
        for start, length in sorted(segments):
            if ends and start <= ends[-1]:
                ends[-1] = max(ends[-1], start + length)
            else:
                starts.append(start)
                ends.append(start + length)

    def end(self) -> None:
        """Want nothing more, and hold on to nothing large."""
        if self.table_size:
            self.set_segments([])
        self.size = self.table_size = 0
        self.unconfirmed = []

    def wants_table(self, offset: int) -> bool:
        return self.table_seen < self.table_size and 0 <= offset - self.base < self.table_size

    def wants_data(self, offset: int) -> bool:
        index = bisect_right(self._starts, offset)
        return index > 0 and offset < self._ends[index - 1] and self.moved < self.size

    def count(self, target: str, packet: Packet) -> None:
        """Add a data write, or the response to a data read."""
        data, moved = packet.data, self.data
        if moved is None:
            direction = "in" if self.orb.direction else "out"
            moved = DataMoved(target, self.holder, self.address, direction, 0, 0, data[:HEAD], 0)
            self.data = moved
        self.moved += packet.length
        moved.length += packet.length
        moved.missing += packet.length - len(data)
        moved.packets += 1
        moved.crc32 = zlib.crc32(data, moved.crc32)


@dataclass(eq=False, slots=True)
class Agent:
    """A fetch agent. Its FIFO, login_ID and LUN are None if the login was not seen."""

    initiator: str
    address: int
    fifo: int | None = None
    login_id: int | None = None
    lun: int | None = None
    #: Known only by the shape of the traffic, until a status block answers one of its ORBs.
    inferred: bool = False
    #: A bus reset may have given its initiator another name.
    displaced: bool = False
    written: list[int] = field(default_factory=list)  # to ORB_POINTER, and not fetched yet
    next: int | None = None  # the last next_ORB seen, and not fetched yet
    tail: int | None = None  # the ORB whose next_ORB was null
    rung: bool = False
    starts: int = 0  # counts writes of ORB_POINTER
    drops: int = 0  # counts the times that it dropped its tasks
    commands: list[OpenCommand] = field(default_factory=list)
    #: Those of them that may yet move a table or data.
    hungry: list[OpenCommand] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Management:
    """A management request, from the write of its address until its status."""

    initiator: str
    address: int
    orb: ManagementOrb | None = None
    inferred: bool = False


@dataclass(slots=True)
class RequestClass:
    """Why a request was sent, decided when it is seen and kept for its response."""

    role: Role
    orb: int | None = None
    inferred: bool = False
    agent: Agent | None = None
    command: OpenCommand | None = None
    #: The agent's `drops` at a fetch, or its `starts` at an AGENT_RESET.
    mark: int = 0
    management: Management | None = None
    register: str | None = None
    doomed: tuple[OpenCommand, ...] = ()  # by an AGENT_RESET


@dataclass(eq=False)
class TargetState:
    name: str
    settings: UnitSettings | None = None
    management_agents: list[int] = field(default_factory=list)
    #: The trace describes it and has all its packets, so nothing need be guessed.
    known: bool = False
    #: What its ROM says of SBP-2, if enough of that has been read.
    sbp2: bool | None = None
    eui64: bytes | None = None
    rom: dict[int, bytes] = field(default_factory=dict)
    #: A management agent that is known only by the shape of a write.
    guessed: int | None = None
    agents: dict[int, Agent] = field(default_factory=dict)
    management: list[Management] = field(default_factory=list)
    #: The command that last moved data; nearly always the next packet's too.
    moving: OpenCommand | None = None
    #: The last status write that was refused, which may well come again.
    refused: tuple[Packet, RequestClass] | None = None

    def learn_rom(self, image: bytes) -> None:
        try:
            rom = parse_rom(image)
        except RomError:
            return
        offsets = [
            unit.value(Key.MANAGEMENT_AGENT)
            for unit in rom.units
            if unit.protocol == (UNIT_SPEC_ID, UNIT_SW_VERSION)
        ]
        if any(offsets):
            self.management_agents = [CSR_BASE + 4 * offset for offset in offsets if offset]
            self.sbp2 = True
        elif not (offsets or rom.warnings) and all(bad is rom.header for bad in rom.bad_crcs):
            self.management_agents, self.sbp2 = [], False

    def agent_at(self, offset: int) -> Agent | None:
        if agent := self.agents.get(offset - offset % AGENT_SIZE):
            return agent
        return next((a for a in self.agents.values() if 0 <= offset - a.address < AGENT_SIZE), None)
