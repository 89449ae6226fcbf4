"""What the decoder has learned of one target from the packets so far."""

from dataclasses import dataclass, field

from configrom import RomError, parse_rom
from sbp2sim.protocol.registers import AGENT_SIZE, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.protocol.unit_directory import units_in
from sbp2sim.rbc import UnitSettings
from sbp2sim.trace.decoding.tracked import (
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)


@dataclass(eq=False)
class TargetState:
    """The registers, logins and open requests of a node that is, or may be, a target."""

    name: str
    settings: UnitSettings | None = None
    management_agents: list[int] = field(default_factory=list)
    #: The trace describes it and has all its packets, so nothing need be guessed.
    known: bool = False
    #: Whether its ROM has an SBP-2 unit, if enough of the ROM has been read.
    sbp2: bool | None = None
    eui64: bytes | None = None
    rom: dict[int, bytes] = field(default_factory=dict)
    #: A management agent that is known only by the shape of a write.
    guessed: int | None = None
    #: By the address of their fetch agent.
    logins: dict[int, TrackedLogin] = field(default_factory=dict)
    #: The management requests without status, newest first.
    management: list[TrackedManagement] = field(default_factory=list)
    #: The next data packet nearly always belongs to this command too.
    last_data_command: TrackedCommand | None = None
    #: The last status write that was refused, which may well come again.
    refused: TrackedTransaction | None = None

    def learn_rom(self, image: bytes) -> None:
        try:
            rom = parse_rom(image)
        except RomError:
            return
        unfinished = any(unit.protocol == (UNIT_SPEC_ID, UNIT_SW_VERSION) for unit in rom.units)
        if units := units_in(rom):
            self.management_agents, self.sbp2 = [unit.management_agent for unit in units], True
        elif not (unfinished or rom.warnings) and all(bad is rom.header for bad in rom.bad_crcs):
            self.management_agents, self.sbp2 = [], False

    def login_at(self, offset: int) -> TrackedLogin | None:
        """The login whose fetch agent has a register at this address."""
        if login := self.logins.get(offset - offset % AGENT_SIZE):
            return login
        return next((x for x in self.logins.values() if 0 <= offset - x.address < AGENT_SIZE), None)

    def logins_of(self, initiator: str) -> list[TrackedLogin]:
        return [login for login in self.logins.values() if login.initiator == initiator]
