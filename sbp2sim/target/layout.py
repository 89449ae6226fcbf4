"""Where a target's agents and logical units are, as the ROM that it serves says.

A LUN's number is also its index in `Target.units`. A ROM can break that rule, by listing a number
twice (in two unit directories) or one above 31. Such a LUN gets the next index.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from busmodel.codes import CONFIG_ROM, CONFIG_ROM_SIZE
from sbp2sim.protocol.fast_start import FastStartEntry
from sbp2sim.protocol.registers import AGENT_SIZE
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.target.transport_settings import MAX_ORB_SIZE, TransportSettings, lun_indexes


@dataclass(eq=False)
class UnitDirectory:
    """A management agent, and the logical units behind it. `luns` maps numbers to indexes."""

    management_agent: int
    orb_size: int
    luns: dict[int, int]
    fast_start: FastStartEntry | None = None

    @property
    def agent_size(self) -> int:
        """The bytes of address space that each fetch agent takes."""
        if self.fast_start is None:
            return AGENT_SIZE
        end = self.fast_start.register_offset + self.fast_start.payload_bytes
        return end + -end % AGENT_SIZE


def can_serve(unit: UnitInfo) -> bool:
    """Whether the unit's management agent lies clear of the core registers and the ROM."""
    return unit.management_agent >= CONFIG_ROM + CONFIG_ROM_SIZE


def directories_for(units: Sequence[UnitInfo]) -> list[UnitDirectory]:
    """The unit directories as the target serves them. Those with one management agent merge."""
    found: dict[int, UnitDirectory] = {}
    listed: dict[tuple[UnitDirectory, int], None] = {}
    for unit in filter(can_serve, units):
        fast_start = unit.fast_start if unit.fast_start and unit.fast_start.usable else None
        new = UnitDirectory(unit.management_agent, min(unit.orb_size, MAX_ORB_SIZE), {}, fast_start)
        directory = found.setdefault(unit.management_agent, new)
        listed |= dict.fromkeys((directory, lun) for lun in unit.luns)
    indexed = zip(listed, lun_indexes([lun for _, lun in listed]), strict=True)
    for (directory, lun), index in indexed:
        if index is not None:
            directory.luns[lun] = index
    return list(found.values())


def listed_indexes(directories: Sequence[UnitDirectory]) -> list[int]:
    """The indexes of the logical units that the directories list, in rising order."""
    return sorted(index for directory in directories for index in directory.luns.values())


def agent_slots(
    directories: Sequence[UnitDirectory], settings: TransportSettings, reserved: Collection[int]
) -> Iterator[tuple[int, int]]:
    """The number and address of each place for a fetch agent, lowest first.

    `reserved` holds the addresses of any other registers, which no fetch agent may cover.
    """
    size = max(directory.agent_size for directory in directories)
    taken = [*(directory.management_agent for directory in directories), *reserved]
    offset = settings.agent_offset
    first = (taken[0] | AGENT_SIZE - 1) + 1 if offset is None else taken[0] + offset
    for slot, address in enumerate(itertools.count(settings.agent_address or first, size)):
        if not any(-8 < other - address < size for other in taken):
            yield slot, address
