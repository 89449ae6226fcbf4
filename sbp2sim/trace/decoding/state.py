"""What the decoder has learned of one target from the packets so far."""

from dataclasses import dataclass, field

from busmodel import Csr
from busmodel.csr import CYCLE, MIN_SPLIT_CYCLES
from busmodel.timeline import SECOND, nanoseconds
from configrom import RomError, parse_rom
from sbp2sim.protocol.registers import AGENT_SIZE, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.protocol.unit_directory import UnitInfo, units_in
from sbp2sim.target import TargetSettings
from sbp2sim.target.layout import directories_for
from sbp2sim.trace.decoding.tracked import (
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)
from sbp2sim.units import UnitSettings

MAX_LOGINS = 1024
#: The shortest that IEEE 1394 allows, which every node has after a reset.
MIN_SPLIT_TIMEOUT = MIN_SPLIT_CYCLES * CYCLE


@dataclass(eq=False)
class TargetState:
    """The registers, logins and open requests of a node that is, or may be, a target."""

    name: str
    settings: TargetSettings | None = None
    #: For a simulated target: the settings of each unit that has blocks, by its index.
    disks: dict[int, UnitSettings] = field(default_factory=dict)
    #: The index of each unit, by its management agent and its LUN.
    unit_index: dict[int, dict[int, int]] = field(default_factory=dict)
    #: Their addresses, each with the unit directory that names it, if that has been read.
    management_agents: dict[int, UnitInfo | None] = field(default_factory=dict)
    #: The value of SPLIT_TIMEOUT, in nanoseconds.
    timeout_register: int = MIN_SPLIT_TIMEOUT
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
            self.management_agents, self.sbp2 = {u.management_agent: u for u in units}, True
            self.unit_index = {d.management_agent: d.luns for d in directories_for(units)}
        elif not (unfinished or rom.warnings) and all(bad is rom.header for bad in rom.bad_crcs):
            self.management_agents, self.sbp2 = {}, False

    @property
    def split_timeout(self) -> int:
        """How long the node waits for a response, as far as the stream shows."""
        return max(self.timeout_register, MIN_SPLIT_TIMEOUT)

    def reset_split_timeout(self) -> None:
        self.timeout_register = nanoseconds(self.settings.split_timeout) if self.settings else 0

    def core_register_written(self, address: int, value: int) -> None:
        seconds, fraction = divmod(self.timeout_register, SECOND)
        if address == Csr.SPLIT_TIMEOUT_HI:
            self.timeout_register = (value & 7) * SECOND + fraction
        elif address == Csr.SPLIT_TIMEOUT_LO:
            self.timeout_register = seconds * SECOND + (value >> 19) * CYCLE

    def add_login(self, login: TrackedLogin, management_agent: int, lun: int) -> None:
        """Add a login that was granted, with what is known of its logical unit."""
        self.logins[login.address], login.unit = login, (management_agent, lun)
        if unit := self.management_agents.get(management_agent):
            login.device_type, login.orb_size = unit.luns.get(lun), unit.orb_size
            if unit.fast_start and unit.fast_start.usable:
                login.fast_start = login.address + unit.fast_start.register_offset
        login.index = index = self.unit_index.get(management_agent, {}).get(lun)
        if index is not None and (settings := self.disks.get(index)):
            login.settings, login.block_size = settings, settings.block_size

    def forget_refusal(self, orb: int) -> None:
        """This address holds a new ORB, so the same status block again would be no repeat."""
        if self.refused and self.refused.orb == orb:
            self.refused = None

    def login_at(self, offset: int) -> TrackedLogin | None:
        """The login whose fetch agent has a register at this address."""
        if login := self.logins.get(offset - offset % AGENT_SIZE):
            return login
        for login in self.logins.values():
            if 0 <= offset - login.address < AGENT_SIZE or offset == login.fast_start:
                return login
        return None

    def logins_of(self, initiator: str) -> list[TrackedLogin]:
        return [login for login in self.logins.values() if login.initiator == initiator]
