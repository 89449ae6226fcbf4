"""What the decoder has learned of one target from the packets so far."""

from dataclasses import dataclass, field

from busmodel import Csr
from busmodel.csr import CYCLE, MIN_SPLIT_CYCLES
from busmodel.timeline import SECOND, nanoseconds
from configrom import RomError, parse_rom
from sbp2sim.protocol.registers import AGENT_SIZE, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.protocol.unit_directory import UnitInfo, units_in
from sbp2sim.scsi.device_types import BLOCK_DEVICES, DeviceType
from sbp2sim.spc.inquiry import Inquiry
from sbp2sim.target import TargetSettings
from sbp2sim.target.layout import directories_for
from sbp2sim.trace.decoding.tracked import (
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)
from sbp2sim.units import UnitSettings, device_type_of, profile_for

MAX_LOGINS = 1024
#: The shortest that IEEE 1394 allows, which every node has after a reset.
MIN_SPLIT_TIMEOUT = MIN_SPLIT_CYCLES * CYCLE
_BLOCK_SIZE_AT = {"READ CAPACITY": 4, "READ CAPACITY(10)": 4, "READ CAPACITY(16)": 8}


@dataclass(eq=False)
class TargetState:
    """The registers, logins and open requests of a node that is, or may be, a target."""

    name: str
    settings: TargetSettings | None = None
    #: For a simulated target: the settings of each unit that has a profile, by its index.
    units: dict[int, UnitSettings] = field(default_factory=dict)
    #: The index of each unit, by its management agent and its LUN.
    unit_index: dict[int, dict[int, int]] = field(default_factory=dict)
    #: The device type that INQUIRY has given, by the unit's management agent and its LUN.
    inquired: dict[tuple[int, int], int] = field(default_factory=dict)
    #: By each one's address, the unit directory that names it, if that has been read.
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
            login.orb_size = unit.orb_size
            if unit.fast_start and unit.fast_start.usable:
                login.fast_start = login.address + unit.fast_start.register_offset
        login.index = index = self.unit_index.get(management_agent, {}).get(lun)
        if index is not None and (settings := self.units.get(index)):
            login.settings, login.device_type = settings, device_type_of(settings)
            if {login.device_type, profile_for(settings).device_type} <= BLOCK_DEVICES:
                login.block_size = settings.block_size
        else:
            login.device_type = self.device_type(login)

    def device_type(self, login: TrackedLogin) -> int | None:
        """The type of a login's unit, as an earlier INQUIRY or else the ROM has given it.

        If the stream lacks the LOGIN, the ROM tells only where all its units have one type.
        """
        if login.unit:
            unit = self.management_agents.get(login.unit[0])
            return self.inquired.get(login.unit, unit.luns.get(login.unit[1]) if unit else None)
        units = filter(None, self.management_agents.values())
        types = {device_type for unit in units for device_type in unit.luns.values()}
        return types.pop() if len(types) == 1 else None

    def learn_reply(self, command: TrackedCommand, head: bytes) -> None:
        """Note the device type or block size that a command's data gives of a real unit."""
        login, fields = command.login, command.info.fields
        if login.settings or not command.orb.direction:
            return
        if isinstance(fields, Inquiry) and not (fields.evpd or fields.cmddt):
            # A qualifier says that the unit is absent, and a length of 0 that the data is garbled.
            if head and head[0] <= DeviceType.UNKNOWN and head[4:5] != b"\0":
                login.device_type = head[0]
                if login.unit and len(self.inquired) < MAX_LOGINS:
                    self.inquired[login.unit] = head[0]
        elif at := _BLOCK_SIZE_AT.get(command.name):
            size = int.from_bytes(head[at : at + 4].ljust(4, b"\xff"))
            # Some CD drives report the raw size of a sector, yet READ gives 2048 bytes. And while
            # the type is unknown, this may be GET WINDOW, with the size of a descriptor there.
            plausible = size.bit_count() == 1 and (login.device_type is not None or size >= 256)
            login.block_size = size if plausible else None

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
