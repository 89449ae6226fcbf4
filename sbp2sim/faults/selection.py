"""Which packets and commands a fault's options pick."""

from collections.abc import Iterable
from typing import NamedTuple

from busmodel import CONFIG_ROM, Link, Node, Packet
from busmodel.codes import CONFIG_ROM_SIZE
from sbp2sim.faults.fault import ACTIONS, Fault, word
from sbp2sim.protocol import AgentRegister
from sbp2sim.protocol.registers import AGENT_SIZE
from sbp2sim.rbc import describe_cdb
from sbp2sim.target import Target

_AGENT_KINDS = {int(r): r.name.lower().replace("_", "-") for r in AgentRegister}


class RequestInfo(NamedTuple):
    """The request that a packet is, or answers."""

    kind: str
    offset: int
    length: int


UNKNOWN = RequestInfo("", -1, 0)


def context_of(sender: Link, request: Packet, targets: Iterable[Target]) -> RequestInfo:
    kind, offset = "", request.offset
    if isinstance(sender, Node):
        kind = str(sender.requester.tag(request) or "")
    if not kind and 0 <= offset - CONFIG_ROM < CONFIG_ROM_SIZE:
        kind = "rom"
    for target in () if kind else targets:
        if target.node.node_id == request.destination:
            if offset == target.management_agent:
                kind = "management-agent"
            elif any(0 <= offset - login.agent_address < AGENT_SIZE for login in target._logins):
                kind = _AGENT_KINDS.get(offset % AGENT_SIZE, "")
    return RequestInfo(kind, offset, request.length)


def picks_packet(
    fault: Fault, sender: Link, packet: Packet, number: int, about: RequestInfo
) -> bool:
    options, kinds = fault.options, ACTIONS[fault.action].kinds
    if options.packet not in (None, number) or options.sender not in (None, sender.name):
        return False
    by_tcode = options.kind == word(packet.tcode)
    if not by_tcode and options.kind not in (None, about.kind):
        return False
    if kinds and about.kind not in kinds:
        return False
    if options.address is not None and not (
        about.offset < options.address + options.length
        and options.address < about.offset + about.length
    ):
        return False
    if options.response or fault.action == "status-first":
        return not packet.is_request
    names_a_request = kinds or options.kind or options.address is not None
    return packet.is_request or by_tcode or not names_a_request


def blocks_of(cdb: bytes) -> tuple[int, int]:
    """The first block that a command touches, and how many."""
    fields = describe_cdb(cdb).fields
    return getattr(fields, "lba", 0), getattr(fields, "blocks", 0)


def touches(cdb: bytes, lba: int) -> bool:
    first, blocks = blocks_of(cdb)
    return first <= lba < first + blocks


def picks_command(fault: Fault, cdb: bytes) -> bool:
    options = fault.options
    return options.opcode in (None, cdb[0]) and (options.lba is None or touches(cdb, options.lba))
