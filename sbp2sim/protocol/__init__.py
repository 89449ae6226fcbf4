"""The wire formats and state tables of SBP-2. See docs/python.md."""

from sbp2sim.protocol.orb import (
    CommandOrb,
    Direction,
    Function,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    NextOrb,
    QueryLoginsHeader,
    RequestFormat,
)
from sbp2sim.protocol.pagetable import PageTableElement, pack_page_table, unpack_page_table
from sbp2sim.protocol.registers import AgentRegister
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Resp, SbpStatus, Src, Status

__all__ = [
    "AgentRegister",
    "AgentState",
    "CommandOrb",
    "Direction",
    "Function",
    "LoginEntry",
    "LoginResponse",
    "ManagementOrb",
    "NextOrb",
    "PageTableElement",
    "QueryLoginsHeader",
    "RequestFormat",
    "Resp",
    "SbpStatus",
    "Src",
    "Status",
    "pack_page_table",
    "unpack_page_table",
]
