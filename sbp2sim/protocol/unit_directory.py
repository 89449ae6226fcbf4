"""What a configuration ROM says about the SBP-2 units of its node."""

from dataclasses import dataclass

from busmodel.codes import CSR_BASE, MAX_PAYLOAD, Speed
from configrom import BusInfo, Immediate, Key, Rom
from sbp2sim.protocol.fast_start import FastStartEntry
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
    """An SBP-2 unit directory, as a driver reads it from a node's configuration ROM."""

    #: The node's EUI-64.
    eui64: int
    #: The node's whole ROM.
    rom: Rom
    #: The address of the MANAGEMENT_AGENT register.
    management_agent: int
    #: The seconds that a management ORB may take.
    management_timeout: float
    #: The bytes that the target fetches of each command ORB.
    orb_size: int
    #: Whether every logical unit completes commands in the order of the list.
    ordered: bool
    #: The device type of each logical unit, by its number.
    luns: dict[int, int]
    #: The logical units that complete commands in order.
    ordered_luns: frozenset[int] = frozenset()
    #: The most seconds for which the target keeps a login after a bus reset.
    max_reconnect: int = 1
    #: The place and size of the FAST_START register, if the target has one.
    fast_start: FastStartEntry | None = None


def bus_info(eui64: int, speed: Speed, largest: int | None = None) -> BusInfo:
    """The bus information block of a simulated node that takes `largest` bytes in a packet."""
    max_rec = (largest or MAX_PAYLOAD[speed]).bit_length() - 2
    return BusInfo(max_rec=max_rec, max_rom=2, generation=1, link_spd=speed, eui64=eui64)


def max_rec_bytes(info: BusInfo) -> int:
    """The largest block that a node takes. A max_rec of 0 states no limit."""
    return 2 << info.max_rec if info.max_rec else MAX_PAYLOAD[-1]


def link_speed(info: BusInfo, unstated: Speed) -> Speed:
    """A node's link_spd. ROMs from before IEEE 1394a have none, and their generation is 0."""
    return Speed(min(info.link_spd, Speed.S3200)) if info.generation else unstated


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
        fast_start = unit.value(Key.FAST_START)
        units.append(
            UnitInfo(
                rom.eui64,
                rom,
                CSR_BASE + 4 * offset,
                limits.mgt_orb_timeout / 2 or SHORTEST_TIMEOUT,
                max(4 * limits.orb_size, MIN_ORB_SIZE),
                all(entry.ordered for entry in entries),
                {entry.lun: entry.device_type for entry in entries},
                frozenset(entry.lun for entry in entries if entry.ordered),
                ((unit.value(Key.RECONNECT_TIMEOUT) or 0) & 0xFFFF) + 1,
                None if fast_start is None else FastStartEntry.unpack(fast_start.to_bytes(3)),
            )
        )
    return units
