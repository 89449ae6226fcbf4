"""The target's address map, and the configuration ROM that announces it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from busmodel.codes import CONFIG_ROM, CONFIG_ROM_SIZE, CSR_BASE, MAX_PAYLOAD, Speed
from configrom import Immediate, Item, Key, Subdirectory, Text, build_rom, parse_rom
from configrom.wire import Wire
from sbp2sim.protocol import registers
from sbp2sim.protocol.orb import MIN_ORB_SIZE, CommandOrb
from sbp2sim.protocol.unit_directory import NODE_CAPABILITIES, bus_info, units_in
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import power
from sbp2sim.target.settings import TargetSettings

MANAGEMENT_AGENT = 0xFFFF_F001_0000
#: Each login has this much of the target's memory, for data that the unit publishes.
TARGET_BUFFER_SIZE = 1 << 32

#: A locally administered OUI, so that no real vendor's quirks apply.
VENDOR_ID = 0x025B20


def orb_size(units: Sequence[LogicalUnit]) -> int:
    """Bytes that the target fetches of each command ORB."""
    return max(MIN_ORB_SIZE, CommandOrb.SIZE + max(unit.cdb_length for unit in units) + 3 & ~3)


@dataclass(frozen=True)
class RegisterMap:
    """Where a target's registers are, and how much of each ORB it fetches."""

    management_agent: int
    orb_size: int

    @property
    def first_agent(self) -> int:
        return (self.management_agent | registers.AGENT_SIZE - 1) + 1


def layout_for(settings: TargetSettings, units: Sequence[LogicalUnit]) -> RegisterMap:
    """A ROM of the user's own is obeyed, as far as it can be read."""
    if settings.rom is not None:
        for unit in units_in(parse_rom(bytes.fromhex(settings.rom))):
            if unit.management_agent >= CONFIG_ROM + CONFIG_ROM_SIZE:
                return RegisterMap(unit.management_agent, min(unit.orb_size, MAX_PAYLOAD[0]))
    return RegisterMap(MANAGEMENT_AGENT, orb_size(units))


def _entry(key: Key, value: Wire) -> Immediate:
    return Immediate(key, int.from_bytes(value.pack()))


def target_rom(settings: TargetSettings, eui64: int, units: Sequence[LogicalUnit]) -> bytes:
    if settings.rom is not None:
        return bytes.fromhex(settings.rom)
    characteristics = registers.UnitCharacteristics(
        math.ceil(2 * settings.management_timeout), orb_size(units) // 4
    )
    stated = characteristics.mgt_orb_timeout or orb_size(units) > MIN_ORB_SIZE
    luns: list[Item] = []
    for lun, unit in enumerate(units):
        number = registers.LogicalUnitNumber(settings.ordered, unit.device_type, lun)
        luns.append(_entry(Key.LOGICAL_UNIT_NUMBER, number))
    if settings.lun_directories:
        luns = [Subdirectory(Key.LOGICAL_UNIT_DIRECTORY, [entry]) for entry in luns]
    draft = settings.profile == "rbc-1997"
    model = Immediate(Key.MODEL, settings.model_id), Text(settings.product)
    unit_directory: list[Item] = [
        Immediate(Key.SPECIFIER_ID, registers.UNIT_SPEC_ID),
        Immediate(Key.VERSION, registers.UNIT_SW_VERSION),
        Immediate(Key.COMMAND_SET_SPEC_ID, registers.COMMAND_SET_SPEC_ID),
        Immediate(Key.COMMAND_SET, registers.COMMAND_SET),
        Immediate(Key.COMMAND_SET_REVISION, 0),
        Immediate(Key.FIRMWARE_REVISION, settings.firmware_revision),
        Immediate(Key.MANAGEMENT_AGENT, (MANAGEMENT_AGENT - CSR_BASE) // 4),
        *([_entry(Key.UNIT_CHARACTERISTICS, characteristics)] if stated else []),
        Immediate(Key.RECONNECT_TIMEOUT, settings.max_reconnect - 1),
        *luns,
        *model,
    ]
    if draft:
        unit_directory.append(power.directory(power.UNIT_POWER_STATE))
    root: list[Item] = [
        Immediate(Key.VENDOR, eui64 >> 40),
        Text(settings.vendor),
        NODE_CAPABILITIES,
        *model,
        Subdirectory(Key.UNIT, unit_directory),
    ]
    if draft:
        root.append(power.directory(power.NODE_POWER_STATE))
    return build_rom(bus_info(eui64, Speed[settings.speed.upper()]), root)
