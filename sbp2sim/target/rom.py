"""The configuration ROM that a target builds from its settings."""

import dataclasses
import math
from collections.abc import Sequence

from busmodel.codes import CSR_BASE, MAX_PAYLOAD, Speed
from configrom import Immediate, Item, Key, Leaf, Subdirectory, Text, build_rom
from configrom.formats import BusInfo, RomError, RomHeader, crc16
from configrom.wire import Wire
from sbp2sim.errors import InputError
from sbp2sim.protocol import registers
from sbp2sim.protocol.fast_start import FastStartEntry
from sbp2sim.protocol.orb import MIN_ORB_SIZE, CommandOrb
from sbp2sim.protocol.unit_directory import NODE_CAPABILITIES, bus_info
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import power
from sbp2sim.target.settings import TargetSettings
from sbp2sim.target.transport_settings import lun_indexes
from sbp2sim.text import kebab_name
from sbp2sim.units import profile_for

#: The default address.
MANAGEMENT_AGENT = TargetSettings.management_agent
#: Each login has this much of the target's memory, for data that the unit publishes.
TARGET_BUFFER_SIZE = 1 << 32

#: A locally administered OUI, so that no real vendor's quirks apply.
VENDOR_ID = 0x025B20
#: The iPod's values: 40h bytes into the fetch agent, and room for 32 page table elements.
FAST_START = FastStartEntry(max_payload=0x4C, offset=0x10)
#: With the style unit-per-lun, the distance between two management agents.
AGENT_SPACING = 0x100
#: A unit of the 1394 Trade Association's AV/C protocol.
AVC_UNIT = Subdirectory(
    Key.UNIT, [Immediate(Key.SPECIFIER_ID, 0x00A02D), Immediate(Key.VERSION, 0x010001)]
)


def orb_size(settings: TargetSettings, units: Sequence[LogicalUnit]) -> int:
    """Bytes that the target fetches of each command ORB."""
    needed = CommandOrb.SIZE + max(unit.cdb_length for unit in units) + 3 & ~3
    return settings.orb_size or max(MIN_ORB_SIZE, needed)


def top_link_speed(settings: TargetSettings) -> Speed:
    return min(Speed[name.upper()] for name in (settings.speed, settings.link_speed) if name)


def has_power_registers(settings: TargetSettings) -> bool:
    """Whether the profile of some logical unit calls for the 1997 draft's power management."""
    return any(profile_for(settings.for_lun(lun)).power_registers for lun in range(settings.luns))


def is_unusual(settings: TargetSettings) -> bool:
    """Whether the ROM that is built sets limits, or lists the units in a way of its own."""
    limits = settings.max_rec or settings.max_rom < 2
    return bool(limits or settings.lun_numbers or settings.rom_style)


def _entry(key: Key, value: Wire) -> Immediate:
    return Immediate(key, int.from_bytes(value.pack()))


def target_rom(settings: TargetSettings, eui64: int, units: Sequence[LogicalUnit]) -> bytes:
    if settings.rom is not None:
        return bytes.fromhex(settings.rom)
    covered = any(-8 < settings.management_agent - at < 4 for at in power.REGISTERS)
    if covered and has_power_registers(settings):
        raise InputError("management-agent: a power register of RBC's draft is at that address")
    types = tuple(unit.device_type for unit in units)
    try:
        return _built_rom(settings, eui64, orb_size(settings, units), types)
    except RomError as error:
        raise InputError(f"rom-style: {error}") from None


def _built_rom(
    settings: TargetSettings, eui64: int, orb_bytes: int, device_types: tuple[int, ...]
) -> bytes:
    style = settings.rom_style
    numbers = settings.lun_numbers or range(len(device_types))
    ordered = settings.ordered and "unordered-bit" not in style
    luns: list[Item] = []
    for number, index in zip(numbers, lun_indexes(numbers), strict=True):
        value = registers.LogicalUnitNumber(ordered, device_types[index or 0], number)
        luns.append(_entry(Key.LOGICAL_UNIT_NUMBER, value))
    if settings.lun_directories:
        luns = [Subdirectory(Key.LOGICAL_UNIT_DIRECTORY, [entry]) for entry in luns]
    groups = [[lun] for lun in luns] if "unit-per-lun" in style else [luns]
    vendor = eui64 >> 40 if settings.vendor_id is None else settings.vendor_id
    root: list[Item] = [Immediate(Key.VENDOR, vendor), Text(settings.unit.vendor)]
    root += NODE_CAPABILITIES, *_model(settings)
    if "extra-entries" in style:
        root += Immediate(Key.HARDWARE_VERSION, 0x00F911), Leaf(Key.EUI_64, eui64.to_bytes(8))
    if "padded" in style:
        root.append(Leaf(0xB8, bytes(640)))  # a key that vendors may use
    if "other-unit-first" in style:
        root.append(AVC_UNIT)
    for n, group in enumerate(groups):
        entries = _unit_directory(settings, eui64, orb_bytes, n * AGENT_SPACING, group)
        root.append(Subdirectory(Key.UNIT, _styled(settings, entries)))
    if has_power_registers(settings):
        root.append(power.directory(power.NODE_POWER_STATE))
    return _with_crcs(build_rom(_bus_info(settings, eui64), _styled(settings, root)), style)


def _model(settings: TargetSettings) -> tuple[Item, Item]:
    return Immediate(Key.MODEL, settings.model_id), Text(settings.unit.product)


def _unit_directory(
    settings: TargetSettings, eui64: int, orb_bytes: int, agent_shift: int, luns: list[Item]
) -> list[Item]:
    characteristics = registers.UnitCharacteristics(
        math.ceil(2 * settings.management_timeout), orb_bytes // 4
    )
    stated = characteristics.mgt_orb_timeout or settings.orb_size or orb_bytes > MIN_ORB_SIZE
    sbp3 = Immediate(Key.REVISION, 1), _entry(Key.FAST_START, FAST_START)
    # 94h has the key ID of Management_Agent and Logical_Unit_Number, with another type.
    extra = Leaf(0x94, bytes(4)), Leaf(Key.EUI_64, (eui64 ^ 1 << 23).to_bytes(8))
    return [
        Immediate(Key.SPECIFIER_ID, registers.UNIT_SPEC_ID),
        Immediate(Key.VERSION, registers.UNIT_SW_VERSION),
        *(extra if "extra-entries" in settings.rom_style else []),
        Immediate(Key.COMMAND_SET_SPEC_ID, registers.COMMAND_SET_SPEC_ID),
        Immediate(Key.COMMAND_SET, registers.COMMAND_SET),
        Immediate(Key.COMMAND_SET_REVISION, 0),
        Immediate(Key.FIRMWARE_REVISION, settings.firmware_revision),
        Immediate(Key.MANAGEMENT_AGENT, (settings.management_agent + agent_shift - CSR_BASE) // 4),
        *([_entry(Key.UNIT_CHARACTERISTICS, characteristics)] if stated else []),
        Immediate(Key.RECONNECT_TIMEOUT, settings.max_reconnect - 1),
        *(sbp3 if settings.fast_start else []),
        *luns,
        *_model(settings),
        *([power.directory(power.UNIT_POWER_STATE)] if has_power_registers(settings) else []),
    ]


def _styled(settings: TargetSettings, entries: list[Item]) -> list[Item]:
    """A directory's entries, less those to omit, in their order. A text stays after its entry."""
    omitted = {key for key in Key if kebab_name(key) in settings.rom_omit}
    groups: list[list[Item]] = []
    for entry in entries:
        if not isinstance(entry, Text):
            groups.append([] if entry.key in omitted else [entry])
        elif groups[-1] and "text" not in settings.rom_omit:
            groups[-1].append(entry)
    if "reversed" in settings.rom_style:
        groups.reverse()
    return [entry for group in groups for entry in group]


def _bus_info(settings: TargetSettings, eui64: int) -> BusInfo:
    speed = top_link_speed(settings)
    info = bus_info(eui64, speed, min(settings.max_rec or MAX_PAYLOAD[speed], MAX_PAYLOAD[speed]))
    if "1394-1995" in settings.rom_style:
        return dataclasses.replace(info, max_rom=0, generation=0, link_spd=0)
    return dataclasses.replace(info, max_rom=settings.max_rom)


def _with_crcs(built: bytes, style: Sequence[str]) -> bytes:
    image, header = bytearray(built), RomHeader.unpack(built)
    if "wrong-crc" in style:
        image[RomHeader.SIZE + BusInfo.SIZE + 3] ^= 0xFF
    if "whole-crc" in style:
        header = RomHeader(header.info_length, len(image) // 4 - 1, crc16(bytes(image[4:])))
    if "wrong-crc" in style:
        header = dataclasses.replace(header, crc=header.crc ^ 0xFF)
    return header.pack() + image[RomHeader.SIZE :]
