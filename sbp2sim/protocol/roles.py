"""What a packet is for. The target, the faults and the decoder all use these names."""

from enum import StrEnum


class Role(StrEnum):
    """The purpose of a request. A response has the role of the request that it answers.

    The values are the spellings in scenarios (`kind=`), traces and JSON. Some roles are special
    cases of another, which `general` gives: a DOORBELL write is a register access.
    """

    ROM = "rom"
    REGISTER = "register"
    MANAGEMENT_AGENT = "management-agent"
    AGENT_STATE = "agent-state"
    AGENT_RESET = "agent-reset"
    ORB_POINTER = "orb-pointer"
    DOORBELL = "doorbell"
    UNSOLICITED_STATUS_ENABLE = "unsolicited-status-enable"
    FAST_START = "fast-start"
    MANAGEMENT_ORB = "management-orb"
    PASSWORD = "password"
    RESPONSE = "management-response"
    ORB = "orb"
    NEXT_ORB = "next-orb"
    PAGE_TABLE = "page-table"
    DATA = "data"
    STATUS = "status"
    LOGIN_STATUS = "login-status"
    MANAGEMENT_STATUS = "management-status"
    UNSOLICITED = "unsolicited"
    OTHER = "other"

    @property
    def general(self) -> "Role":
        """REGISTER for any register, STATUS for any status block, and otherwise this role."""
        return _GENERAL.get(self, self)


class RegisterName(StrEnum):
    """The registers that SBP-2 defines, as the standard spells them.

    `AgentRegister` has the offsets of those that belong to a fetch agent.
    """

    MANAGEMENT_AGENT = "MANAGEMENT_AGENT"
    AGENT_STATE = "AGENT_STATE"
    AGENT_RESET = "AGENT_RESET"
    ORB_POINTER = "ORB_POINTER"
    DOORBELL = "DOORBELL"
    UNSOLICITED_STATUS_ENABLE = "UNSOLICITED_STATUS_ENABLE"
    FAST_START = "FAST_START"
    STATUS_FIFO = "Status_FIFO"  # in the initiator

    @property
    def role(self) -> Role:
        """The role of an access to this register."""
        return Role.STATUS if self is RegisterName.STATUS_FIFO else Role[self.name]


_GENERAL: dict[Role, Role] = {
    name.role: Role.REGISTER for name in RegisterName if name.role is not Role.STATUS
}
_GENERAL |= dict.fromkeys(
    (Role.LOGIN_STATUS, Role.MANAGEMENT_STATUS, Role.UNSOLICITED), Role.STATUS
)
