"""The configuration ROM that a target builds from its settings."""

import math
from collections.abc import Sequence
from functools import lru_cache

from busmodel.codes import CSR_BASE, Speed
from configrom import Immediate, Item, Key, Subdirectory, Text, build_rom
from configrom.wire import Wire
from sbp2sim.protocol import registers
from sbp2sim.protocol.fast_start import FastStartEntry
from sbp2sim.protocol.orb import MIN_ORB_SIZE, CommandOrb
from sbp2sim.protocol.unit_directory import NODE_CAPABILITIES, bus_info
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import power
from sbp2sim.target.settings import TargetSettings
from sbp2sim.units import profile_for

MANAGEMENT_AGENT = 0xFFFF_F001_0000
#: Each login has this much of the target's memory, for data that the unit publishes.
TARGET_BUFFER_SIZE = 1 << 32

#: A locally administered OUI, so that no real vendor's quirks apply.
VENDOR_ID = 0x025B20
#: The iPod's values: 40h bytes into the fetch agent, and room for 32 page table elements.
FAST_START = FastStartEntry(max_payload=0x4C, offset=0x10)


def orb_size(settings: TargetSettings, units: Sequence[LogicalUnit]) -> int:
    """Bytes that the target fetches of each command ORB."""
    needed = CommandOrb.SIZE + max(unit.cdb_length for unit in units) + 3 & ~3
    return settings.orb_size or max(MIN_ORB_SIZE, needed)


def top_link_speed(settings: TargetSettings) -> Speed:
    return min(Speed[name.upper()] for name in (settings.speed, settings.link_speed) if name)


def has_power_registers(settings: TargetSettings) -> bool:
    """Whether the profile of some logical unit calls for the 1997 draft's power management."""
    return any(profile_for(settings.for_lun(lun)).power_registers for lun in range(settings.luns))


def _entry(key: Key, value: Wire) -> Immediate:
    return Immediate(key, int.from_bytes(value.pack()))


def target_rom(settings: TargetSettings, eui64: int, units: Sequence[LogicalUnit]) -> bytes:
    if settings.rom is not None:
        return bytes.fromhex(settings.rom)
    return _built_rom(
        settings, eui64, orb_size(settings, units), tuple(unit.device_type for unit in units)
    )


@lru_cache(maxsize=16)  # a sweep makes the same target for each run
def _built_rom(
    settings: TargetSettings, eui64: int, orb_bytes: int, device_types: tuple[int, ...]
) -> bytes:
    characteristics = registers.UnitCharacteristics(
        math.ceil(2 * settings.management_timeout), orb_bytes // 4
    )
    stated = characteristics.mgt_orb_timeout or settings.orb_size or orb_bytes > MIN_ORB_SIZE
    luns: list[Item] = []
    for lun, device_type in enumerate(device_types):
        number = registers.LogicalUnitNumber(settings.ordered, device_type, lun)
        luns.append(_entry(Key.LOGICAL_UNIT_NUMBER, number))
    if settings.lun_directories:
        luns = [Subdirectory(Key.LOGICAL_UNIT_DIRECTORY, [entry]) for entry in luns]
    draft = has_power_registers(settings)
    model = Immediate(Key.MODEL, settings.model_id), Text(settings.unit.product)
    sbp3 = Immediate(Key.REVISION, 1), _entry(Key.FAST_START, FAST_START)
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
        *(sbp3 if settings.fast_start else []),
        *luns,
        *model,
    ]
    if draft:
        unit_directory.append(power.directory(power.UNIT_POWER_STATE))
    root: list[Item] = [
        Immediate(Key.VENDOR, eui64 >> 40),
        Text(settings.unit.vendor),
        NODE_CAPABILITIES,
        *model,
        Subdirectory(Key.UNIT, unit_directory),
    ]
    if draft:
        root.append(power.directory(power.NODE_POWER_STATE))
    return build_rom(bus_info(eui64, top_link_speed(settings)), root)
