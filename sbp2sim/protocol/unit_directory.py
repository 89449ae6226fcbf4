"""What a configuration ROM says about the SBP-2 units of its node."""

from dataclasses import dataclass

from busmodel.codes import CSR_BASE, MAX_PAYLOAD, Speed
from configrom import BusInfo, Immediate, Key, Rom
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import (
    UNIT_SPEC_ID,
    UNIT_SW_VERSION,
    LogicalUnitNumber,
    UnitCharacteristics,
)

SHORTEST_TIMEOUT = 2.0  # for a ROM that states none
NODE_CAPABILITIES = Immediate(Key.NODE_CAPABILITIES, 0x0083C0)


@dataclass(frozen=True)
class UnitInfo:
    """An SBP-2 unit as its ROM describes it. `luns` maps each LUN to its device type."""

    eui64: int
    rom: Rom
    management_agent: int
    management_timeout: float
    orb_size: int
    ordered: bool
    luns: dict[int, int]


def bus_info(eui64: int, speed: Speed) -> BusInfo:
    """The bus information block of a simulated node, which takes the largest packets it can."""
    max_rec = MAX_PAYLOAD[speed].bit_length() - 2
    return BusInfo(max_rec=max_rec, max_rom=2, generation=1, link_spd=speed, eui64=eui64)


def units_in(rom: Rom) -> list[UnitInfo]:
    """The SBP-2 unit directories of a ROM that name a management agent."""
    units = []
    for unit in rom.units:
        offset = unit.value(Key.MANAGEMENT_AGENT)
        if unit.protocol != (UNIT_SPEC_ID, UNIT_SW_VERSION) or offset is None:
            continue
        entries = [
            LogicalUnitNumber.unpack(value.to_bytes(3))
            for directory in (unit, *unit.subdirectories(Key.LOGICAL_UNIT_DIRECTORY))
            for value in directory.values(Key.LOGICAL_UNIT_NUMBER)
        ]
        limits = UnitCharacteristics.unpack((unit.value(Key.UNIT_CHARACTERISTICS) or 0).to_bytes(3))
        units.append(
            UnitInfo(
                rom.eui64,
                rom,
                CSR_BASE + 4 * offset,
                limits.mgt_orb_timeout / 2 or SHORTEST_TIMEOUT,
                max(4 * limits.orb_size, MIN_ORB_SIZE),
                all(entry.ordered for entry in entries),
                {entry.lun: entry.device_type for entry in entries},
            )
        )
    return units
