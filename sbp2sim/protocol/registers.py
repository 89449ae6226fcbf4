"""Where an SBP-2 target's registers are, and how its ROM announces them."""

from enum import IntEnum

from configrom.wire import Wire, bits, wire
from sbp2sim.protocol.roles import RegisterName

UNIT_SPEC_ID = 0x00609E
UNIT_SW_VERSION = 0x010483
COMMAND_SET_SPEC_ID = 0x00609E
COMMAND_SET = 0x0104D8

OFFSET_MASK = (1 << 48) - 1
#: The two lowest bits of a pointer are reserved, and so is all above the offset.
POINTER_MASK = OFFSET_MASK & ~3
AGENT_SIZE = 0x20


class AgentRegister(IntEnum):
    """Offsets from the command_block_agent address in a login response."""

    AGENT_STATE = 0x00
    AGENT_RESET = 0x04
    ORB_POINTER = 0x08
    DOORBELL = 0x10
    UNSOLICITED_STATUS_ENABLE = 0x14


#: The name of the register at each offset of a fetch agent.
AGENT_REGISTERS = {int(register): RegisterName[register.name] for register in AgentRegister}


@wire(size=3)
class UnitCharacteristics(Wire):
    """The value of unit directory entry 3Ah."""

    mgt_orb_timeout: int = bits(8, "Longest time for a management ORB, in 500 ms", at=8)
    orb_size: int = bits(8, "Quadlets that the target fetches of a command ORB")


@wire(size=3)
class LogicalUnitNumber(Wire):
    """The value of unit directory entry 14h."""

    ordered: bool = bits(1, "Tasks complete in the order of the list", at=1)
    device_type: int = bits(5, "SCSI peripheral device type", at=3, hex=True)
    lun: int = bits(16, "Logical unit number")
