"""What a bystander has learned of one target from the packets so far."""

import zlib
from bisect import bisect_right
from dataclasses import dataclass, field

from busmodel import CSR_BASE
from busmodel.transfer import Segment
from configrom import Key, RomError, parse_rom
from sbp2sim.protocol import CommandOrb, ManagementOrb, PageTableElement
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.rbc import UnitSettings
from sbp2sim.trace.decoded import DataMoved

HEAD = 64
#: Commands that never get status are forgotten beyond this many, to keep memory flat.
MOST_OPEN = 2048


class OpenCommand:
    """A fetched ORB that has no status yet."""

    def __init__(self, address: int, orb: CommandOrb, name: str, holder: str) -> None:
        self.address, self.orb, self.name, self.holder = address, orb, name, holder
        self.base = orb.data_offset & POINTER_MASK
        table = orb.page_table_present
        self.table_size = orb.data_size * PageTableElement.SIZE if table else 0
        self.table_parts: dict[int, bytes] = {}
        self.table_seen = 0
        self.moved = 0
        self.data: DataMoved | None = None
        self.set_segments([] if table else [(self.base, orb.data_size)])

    def set_segments(self, segments: list[Segment]) -> None:
        self.size = sum([length for _, length in segments])
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, length in sorted(segments):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], start + length)
            else:
                self._starts.append(start)
                self._ends.append(start + length)

    def wants_table(self, offset: int) -> bool:
        return self.table_seen < self.table_size and 0 <= offset - self.base < self.table_size

    def wants_data(self, offset: int) -> bool:
        index = bisect_right(self._starts, offset)
        return bool(index) and offset < self._ends[index - 1] and self.moved < self.size

    def count(self, target: str, direction: str, data: bytes) -> None:
        if self.data is None:
            self.data = DataMoved(
                target, self.holder, self.address, direction, 0, 0, data[:HEAD], 0
            )
        self.moved += len(data)
        self.data.length += len(data)
        self.data.packets += 1
        self.data.crc32 = zlib.crc32(data, self.data.crc32)


@dataclass(eq=False)
class Agent:
    """A fetch agent. Its FIFO and login_ID are None if the login was not seen."""

    initiator: str
    address: int
    fifo: int | None = None
    login_id: int | None = None
    written: int | None = None  # to ORB_POINTER, and not fetched yet
    next: int | None = None  # the last next_ORB seen, and not fetched yet
    tail: int | None = None  # the ORB whose next_ORB was null
    commands: list[OpenCommand] = field(default_factory=list)


@dataclass(eq=False)
class Management:
    """A management request, from the write of its address until its status."""

    initiator: str
    address: int
    orb: ManagementOrb | None = None


@dataclass(eq=False)
class WatchedTarget:
    name: str
    settings: UnitSettings | None = None
    management_agents: list[int] = field(default_factory=list)
    #: Its ROM is known, so nothing about its registers need be guessed.
    known: bool = False
    agents: dict[int, Agent] = field(default_factory=dict)
    management: list[Management] = field(default_factory=list)
    #: The command that last moved data; nearly always the next packet's too.
    moving: OpenCommand | None = None

    def learn_rom(self, image: bytes) -> None:
        try:
            units = parse_rom(image).units
        except RomError:
            return
        for unit in units:
            offset = unit.value(Key.MANAGEMENT_AGENT)
            if unit.protocol == (UNIT_SPEC_ID, UNIT_SW_VERSION) and offset:
                self.management_agents = [*self.management_agents[-15:], CSR_BASE + 4 * offset]

    def agent_at(self, offset: int) -> Agent | None:
        if agent := self.agents.get(offset - offset % AGENT_SIZE):
            return agent
        return next((a for a in self.agents.values() if 0 <= offset - a.address < AGENT_SIZE), None)
