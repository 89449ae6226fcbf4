"""The power directories and registers of the 1997 draft (Annexes B.4, B.5 and C).

The draft gives the order of the fields but not their widths, nor a key for the directories.
Those are this project's own, as are the wattages.
"""

from collections.abc import Sequence

from busmodel.codes import CSR_BASE
from busmodel.space import Register
from configrom import Immediate, Subdirectory
from configrom.wire import Wire, bits, wire
from sbp2sim.scsi import LogicalUnit

NODE_POWER_STATE = 0xFFFF_F004_0000
UNIT_POWER_STATE = NODE_POWER_STATE + 0x20
REGISTERS = (NODE_POWER_STATE, UNIT_POWER_STATE)

POWER_DIRECTORY = 0xF0
POWER_LEVEL = 0x30
POWER_MANAGEMENT = 0x70
CABLE_DECIVOLTS = 80
DECIWATTS = (60, 40, 10, 5)  # by power level


@wire(size=3)
class PowerLevel(Wire):
    """A Node_Power_Level or Unit_Power_Level entry."""

    v: bool = bits(1, "voltage and power_requirements are valid")
    w: bool = bits(1, "Wake-up; never set in mass storage")
    lvl: int = bits(2, "The power level described")
    voltage: int = bits(4, "0 cable power, 1 3.3 V, 2 5 V, 3 12 V")
    power_requirements: int = bits(12, "Deciwatts at this level", at=12)


@wire(size=4)
class PowerState(Wire):
    """The Node_Power_State and Unit_Power_State registers."""

    lvl: int = bits(2, "The present power level")
    v: bool = bits(1, "src, voltage and power are valid")
    src: int = bits(2, "0: the cable for a node, the node's source for a unit")
    k: bool = bits(1, "Wake source; never set in mass storage")
    voltage: int = bits(12, "Least decivolts needed", at=8)
    power: int = bits(12, "Deciwatts in use")


def directory(state_register: int) -> Subdirectory:
    levels = [
        PowerLevel(v=True, lvl=lvl, power_requirements=deciwatts).pack()
        for lvl, deciwatts in enumerate(DECIWATTS)
    ]
    entries = [Immediate(POWER_LEVEL, int.from_bytes(level)) for level in levels]
    offset = Immediate(POWER_MANAGEMENT, (state_register - CSR_BASE) // 4)
    return Subdirectory(POWER_DIRECTORY, [*entries, offset])


def registers(units: Sequence[LogicalUnit]) -> list[Register]:
    def read(request: object) -> int:
        lvl = min(unit.power_level for unit in units)
        state = PowerState(lvl=lvl, v=True, voltage=CABLE_DECIVOLTS, power=DECIWATTS[lvl])
        return int.from_bytes(state.pack())

    return [Register(address, read=read) for address in REGISTERS]
