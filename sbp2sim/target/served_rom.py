"""Obeying a ROM of the user's own: the settings that it implies, and what cannot be followed."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

from busmodel.codes import CONFIG_ROM, CONFIG_ROM_SIZE, RCode, Speed, TCode
from busmodel.node import Node
from busmodel.packet import Packet
from busmodel.space import RCodeError, ReadOnly
from configrom import BusInfo, Key, Rom
from sbp2sim.protocol import registers
from sbp2sim.protocol.unit_directory import UnitInfo, link_speed, max_rec_bytes, units_in
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import layout
from sbp2sim.target.settings import TargetSettings
from sbp2sim.target.transport_settings import MAX_LUNS, MAX_ORB_SIZE, MAX_RECONNECT
from sbp2sim.units import PROFILE_OF_TYPE, StorageUnit

ROM_BLOCK = 64
_POINTER_SIZE = 8
_BUS_ROLES = ("irmc", "cmc", "bmc")


class LimitedRom(ReadOnly):
    """A configuration ROM whose max_ROM is 0 (quadlet reads only) or 1 (aligned 64-byte blocks)."""

    def __init__(self, image: bytes, max_rom: int) -> None:
        super().__init__(CONFIG_ROM, image.ljust(CONFIG_ROM_SIZE, b"\0"))
        self._max_rom = max_rom

    def handle(self, request: Packet) -> bytes:
        block = self._max_rom and request.length == ROM_BLOCK and not request.offset % ROM_BLOCK
        if request.tcode is TCode.READ_BLOCK_REQUEST and not block:
            raise RCodeError(RCode.TYPE_ERROR)
        return super().handle(request)


def apply_limits(node: Node, info: BusInfo) -> None:
    """Make the node refuse the packets that its bus information block says it cannot take."""
    node.link_speed = min(node.link_speed, link_speed(info, node.speed))
    if max_rec_bytes(info) >= _POINTER_SIZE:
        node.max_rec = min(node.max_rec, max_rec_bytes(info))
    if info.max_rom < 2:
        node.space.map(CONFIG_ROM, CONFIG_ROM_SIZE, LimitedRom(node.rom, info.max_rom))


def device_types(rom: Rom) -> dict[int, int]:
    """The device type that the ROM gives each logical unit, by the unit's index."""
    units, types = units_in(rom), dict[int, int]()
    indexes = {each.management_agent: each.luns for each in layout.directories_for(units)}
    for unit in filter(layout.can_serve, units):
        for lun in unit.luns.keys() & indexes[unit.management_agent]:
            types.setdefault(indexes[unit.management_agent][lun], unit.luns[lun])
    return types


def implied_settings(rom: Rom, given: Collection[str], luns: int) -> dict[str, object]:
    """The settings with which a target behaves as the ROM says. `given` names the user's own."""
    implied: dict[str, object] = {}
    if (speed := link_speed(rom.bus_info, Speed.S400)) > Speed.S400:
        implied["speed"] = speed
    if units := list(filter(layout.can_serve, units_in(rom))):
        implied["max_reconnect"] = min(MAX_RECONNECT, *(unit.max_reconnect for unit in units))
        # Keeping the order is right for an unordered LUN too, but not the other way round.
        implied["ordered"] = any(unit.ordered_luns or not unit.luns for unit in units)
    for index, device_type in device_types(rom).items():
        chosen = {name.removeprefix(f"lun{index}.") for name in given}
        if index < luns and "device_type" not in chosen:
            if chosen & {"profile", "enable"} or device_type not in PROFILE_OF_TYPE:
                implied[f"lun{index}.device_type"] = device_type
            else:
                implied[f"lun{index}.profile"] = PROFILE_OF_TYPE[device_type]
    return implied


def contradictions(
    rom: Rom, settings: TargetSettings, units: Sequence[LogicalUnit]
) -> Iterator[str]:
    """Each way in which the target does not behave as the ROM says."""
    found, info, types = units_in(rom), rom.bus_info, device_types(rom)
    if not types:
        yield "it lists no SBP-2 logical unit that can be served"
    elif others := len(rom.units) - len(found):
        yield f"{others} of its unit directories are not SBP-2 units, and nothing serves them"
    if roles := [role for role in _BUS_ROLES if getattr(info, role)]:
        yield f"it sets {', '.join(roles)}, but the target takes no part in managing the bus"
    if max_rec_bytes(info) < _POINTER_SIZE:
        yield f"max_rec {info.max_rec} would not let a driver write to MANAGEMENT_AGENT"
    if settings.link_speed and Speed[settings.link_speed.upper()] < link_speed(info, Speed.S400):
        yield f"it claims a faster link than link-speed={settings.link_speed}"
    if len(types) == MAX_LUNS < sum(len(unit.luns) for unit in found):
        yield f"only {MAX_LUNS} of its logical units are served"
    if types and len(units) != max(types) + 1:
        yield f"its logical units need luns={max(types) + 1}, not {len(units)}"
    for index, unit in enumerate(units):
        if types.get(index, unit.device_type) != unit.device_type:
            yield f"it gives LUN {index} type {types[index]:02X}h, not {unit.device_type:02X}h"
        elif isinstance(unit, StorageUnit) and types.get(index, 0x0E) not in PROFILE_OF_TYPE:
            kind = f"type {unit.device_type:02X}h"
            yield f"LUN {index} reports {kind}, but takes the commands of {unit.settings.profile}"
    if settings.fast_start and not any(unit.fast_start for unit in found):
        yield "it has no Fast_Start entry, so fast-start=yes has no effect"
    for directory in rom.units:
        command_set = directory.value(Key.COMMAND_SET)
        is_sbp2 = directory.protocol == (registers.UNIT_SPEC_ID, registers.UNIT_SW_VERSION)
        if is_sbp2 and command_set not in (None, registers.COMMAND_SET):
            yield f"it names the command set {command_set:06X}h, but the units take SCSI commands"
    for one, other in combinations(found, 2):
        served = [(unit.management_agent, unit.orb_size, unit.fast_start) for unit in (one, other)]
        if abs(served[0][0] - served[1][0]) < _POINTER_SIZE and served[0] != served[1]:
            yield f"two unit directories disagree on the agent at {one.management_agent:012x}"
    for described in found:
        yield from _unit_contradictions(described, settings)


def _unit_contradictions(unit: UnitInfo, settings: TargetSettings) -> Iterator[str]:
    if not layout.can_serve(unit):
        yield f"its management agent at {unit.management_agent:012x} would cover core registers"
        return
    if unit.orb_size > MAX_ORB_SIZE:
        yield f"only {MAX_ORB_SIZE} of the {unit.orb_size} bytes of an ORB are fetched"
    if unit.fast_start and not unit.fast_start.usable:
        yield "its FAST_START register would cover other registers of the fetch agent"
    if unit.ordered_luns and not settings.ordered:
        yield "it promises ordered commands, against ordered=no"
    if settings.max_reconnect > unit.max_reconnect:
        limits = f"{unit.max_reconnect} s to reconnect, against max-reconnect"
        yield f"it allows {limits}={settings.max_reconnect}"
