"""Why a target sent a request: by the pointers that it was given, or failing those, by shape.

A capture can begin after the login, or lack packets. What is named by its shape alone is marked
as inferred. That is never done for a simulated target, or for a node whose ROM has no SBP-2 unit.
"""

from busmodel import CSR_BASE, Packet, TCode
from busmodel.codes import LOCAL_BUS, READS, WRITES, Speed
from sbp2sim.protocol import AgentRegister, CommandOrb, Function, NextOrb, RequestFormat, Src
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import AGENT_SIZE, OFFSET_MASK, POINTER_MASK
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.trace.captures.events import unknown
from sbp2sim.trace.decoding.decoded import STATUS_FIFO, UNKNOWN_ADDRESS, Role
from sbp2sim.trace.decoding.state import Agent, Management, OpenCommand, RequestClass, TargetState

#: Where SBP-2 registers are looked for. Above lie those of IIDC cameras, with the same shapes.
UNIT_REGISTERS = range(0xFFFF_F001_0000, 0xFFFF_F0F0_0000)
#: A Linux host's controller answers below this itself, so the Status_FIFO lies above.
PHYSICAL_LIMIT = 1 << 32
MAX_AGENTS = 1024
_LONGEST_ORB = 64
_AGENT_WRITES = {
    (AgentRegister.AGENT_RESET, 4),
    (AgentRegister.ORB_POINTER, 8),
    (AgentRegister.DOORBELL, 4),
    (AgentRegister.UNSOLICITED_STATUS_ENABLE, 4),
}


def purpose_of(
    target: TargetState, peer: str, request: Packet, host_side: bool
) -> RequestClass | None:
    """`host_side` says that the capture hides what the initiator's controller answers itself."""
    offset, writes = request.offset, request.tcode in WRITES
    if not writes and request.tcode not in READS:
        return None
    # The common case first; only a short packet could be anything else as well.
    if (
        request.length > _LONGEST_ORB
        and (moving := target.moving)
        and moving.orb.direction == writes
        and moving.holder == peer
        and moving.wants_data(offset)
    ):
        return RequestClass(Role.DATA, moving.address, moving.inferred, None, moving)
    answered = _answered_orb(request) if writes else None
    if target.refused and writes:
        refused, purpose = target.refused
        if (refused.offset, refused.data) == (offset, request.data):
            return purpose
    agents = [agent for agent in target.agents.values() if agent.initiator == peer]
    if not writes and request.length >= CommandOrb.SIZE:
        for agent in agents:
            if offset == agent.next or offset in agent.written:
                return RequestClass(Role.ORB, offset, agent.inferred, agent, None, agent.drops)
    for management in target.management:
        if management.initiator == peer and (
            role := _management_role(management, request, answered)
        ):
            return RequestClass(
                role, management.address, management.inferred, management=management
            )
    if answered is not None:
        if status := _status(agents, request, answered):
            return status
    elif not writes and request.length >= NextOrb.SIZE:
        for agent in agents:
            if agent.rung and offset == agent.tail:
                return _link(agent, offset)
    # A third node's memory may hold the buffer of any login's command.
    for agent in agents if len(agents) == len(target.agents) else _own_first(target, agents, peer):
        for command in agent.hungry:
            if command.holder == peer:
                if not writes and command.wants_table(offset):
                    return RequestClass(
                        Role.PAGE_TABLE, command.address, command.inferred, None, command
                    )
                if writes == command.orb.direction and command.wants_data(offset):
                    return RequestClass(Role.DATA, command.address, command.inferred, None, command)
    for agent in agents:
        if not writes and offset == agent.tail and request.length >= NextOrb.SIZE:
            return _link(agent, offset)
        if writes and offset == agent.fifo:  # but it has not the size of a status block
            return RequestClass(Role.STATUS, None, agent.inferred, agent, register=STATUS_FIFO)
    return None if target.known else _by_shape(target, agents, peer, request, host_side)


def _own_first(target: TargetState, own: list[Agent], peer: str) -> list[Agent]:
    return own + [a for a in target.agents.values() if a.hungry and a.initiator != peer]


def _link(agent: Agent, offset: int) -> RequestClass:
    return RequestClass(Role.NEXT_ORB, offset, agent.inferred, agent, None, agent.drops)


def _answered_orb(write: Packet) -> int | None:
    """The ORB that a write would answer, if it has the size of a status block."""
    if MIN_STATUS_SIZE <= write.length <= MAX_STATUS_SIZE and len(write.data) == write.length:
        return int.from_bytes(write.data[:8]) & OFFSET_MASK
    return None


def _well_formed(block: bytes) -> bool:
    return block[0] >> 6 <= Src.UNSOLICITED and 4 * (block[0] & 7) + 4 == len(block)


def _status(agents: list[Agent], write: Packet, orb: int) -> RequestClass | None:
    """Logins may share a FIFO; then the ORB tells whose status it is."""
    unsolicited, owner = write.data[0] >> 6 == Src.UNSOLICITED, None
    for agent in agents:
        at_fifo = agent.fifo == write.offset
        if at_fifo and owner is None:
            owner = agent
        if unsolicited or not (at_fifo or (agent.login_id is None and _well_formed(write.data))):
            continue
        for command in agent.commands:
            if command.address == orb:
                return RequestClass(Role.STATUS, orb, command.inferred, agent, command)
        if orb == agent.next or orb in agent.written:  # its fetch failed, or is not shown
            owner = agent
    if owner is None:
        return None
    unplaced = None if unsolicited else _unplaced(owner)
    inferred = owner.inferred or unplaced is not None
    return RequestClass(Role.STATUS, None if unsolicited else orb, inferred, owner, unplaced)


def _unplaced(agent: Agent) -> OpenCommand | None:
    return next((c for c in agent.commands if c.address == UNKNOWN_ADDRESS), None)


def _management_role(management: Management, request: Packet, answered: int | None) -> Role | None:
    orb, offset = management.orb, request.offset
    if request.tcode in READS:
        if orb is None:
            return Role.MANAGEMENT_ORB if offset == management.address else None
        at_password = orb.password_length and offset == orb.argument & POINTER_MASK
        return Role.PASSWORD if at_password else None
    if orb is None:  # the fetch is not shown
        return (
            Role.STATUS if answered == management.address and _well_formed(request.data) else None
        )
    at_fifo = offset == orb.status_fifo & POINTER_MASK
    if at_fifo and answered == management.address:
        return Role.STATUS
    responds = orb.function in (Function.LOGIN, Function.QUERY_LOGINS)
    if responds and 0 <= offset - (orb.response & POINTER_MASK) < orb.response_length:
        return Role.RESPONSE
    return Role.STATUS if at_fifo and request.length < MIN_STATUS_SIZE else None


def _by_shape(
    target: TargetState, agents: list[Agent], peer: str, request: Packet, host_side: bool
) -> RequestClass | None:
    offset, writes = request.offset, request.tcode in WRITES
    if offset >= CSR_BASE:
        return None
    if writes and MIN_STATUS_SIZE <= request.length <= MAX_STATUS_SIZE:
        above = host_side and offset >= PHYSICAL_LIMIT
        if (orb := _answered_orb(request)) is None:
            asked = next((m for m in target.management if m.initiator == peer), None)
            if above and (asked or agents):
                return RequestClass(Role.STATUS, None, True, management=asked, register=STATUS_FIFO)
        elif _well_formed(request.data):
            unsolicited = request.data[0] >> 6 == Src.UNSOLICITED
            for agent in agents:
                command = None if unsolicited else _unplaced(agent)
                if agent.fifo is None and (above or command):
                    return RequestClass(
                        Role.STATUS, None if unsolicited else orb, True, agent, command
                    )
    for agent in agents:
        lost = agent.tail is None and agent.next is None and not agent.written
        if agent.rung and lost and not writes and request.length in (NextOrb.SIZE, MIN_ORB_SIZE):
            return RequestClass(Role.NEXT_ORB, offset, True, agent, None, agent.drops)
    for agent in agents:
        for command in agent.hungry:
            if command.open_ended and command.holder == peer and command.orb.direction == writes:
                return RequestClass(Role.DATA, command.address, True, None, command)
    return None


def guess_register(target: TargetState, source: str, request: Packet) -> Agent | None:
    """With no login in a capture, go by the shape of the write and the usual alignment."""
    offset = request.offset
    if target.sbp2 is False or offset not in UNIT_REGISTERS or request.tcode not in WRITES:
        return None
    if (offset % AGENT_SIZE, request.length) in _AGENT_WRITES:
        base = offset - offset % AGENT_SIZE
        agent = target.agents.pop(UNKNOWN_ADDRESS, None) or Agent(source, base, inferred=True)
        agent.initiator, agent.address = source, base
        if len(target.agents) < MAX_AGENTS:
            return target.agents.setdefault(base, agent)
    elif request.length == 8 and not target.sbp2:
        target.guessed = offset
    return None


def lone_response(
    target: TargetState, peer: str, response: Packet
) -> tuple[RequestClass, int] | None:
    """What a read response is for, and its address, when the capture lacks the request."""
    length = response.length
    if response.tcode is not TCode.READ_BLOCK_RESPONSE or response.rcode:
        return None
    for management in target.management:
        address = management.address
        if management.initiator == peer and management.orb is None and length == MIN_ORB_SIZE:
            return RequestClass(Role.MANAGEMENT_ORB, address, True, management=management), address
    agents = [agent for agent in target.agents.values() if agent.initiator == peer]
    for agent in agents:
        due = agent.written[0] if agent.written else agent.next
        if due is not None and looks_like_orb(response):
            return RequestClass(Role.ORB, due, True, agent, None, agent.drops), due
        if agent.rung and length == NextOrb.SIZE:
            tail = UNKNOWN_ADDRESS if agent.tail is None else agent.tail
            return RequestClass(Role.NEXT_ORB, agent.tail, True, agent, None, agent.drops), tail
        for command in agent.hungry:
            if command.holder == peer and length == command.table_size - command.table_seen > 0:
                place = command.base + command.table_seen
                return RequestClass(Role.PAGE_TABLE, command.address, True, None, command), place
    if purpose := stray_orb(target, peer, response, UNKNOWN_ADDRESS):
        return purpose, UNKNOWN_ADDRESS
    for agent in agents:
        for command in agent.hungry:
            fits = length <= command.size - command.moved
            if command.holder == peer and not command.orb.direction and fits:
                return RequestClass(
                    Role.DATA, command.address, True, None, command
                ), UNKNOWN_ADDRESS
    return None


def stray_orb(
    target: TargetState, peer: str, response: Packet, address: int
) -> RequestClass | None:
    """The purpose of a read that no pointer explains, if what it brought is a command ORB."""
    if target.sbp2 is False or address >= CSR_BASE or not looks_like_orb(response):
        return None
    agent = next((a for a in target.agents.values() if a.initiator == peer), None)
    if agent is None:
        agent = target.agents.setdefault(UNKNOWN_ADDRESS, Agent(peer, UNKNOWN_ADDRESS))
        agent.initiator, agent.inferred = peer, True
    return RequestClass(Role.ORB, address, True, agent, None, agent.drops)


def looks_like_orb(response: Packet) -> bool:
    """Strict, since other protocols read 32 bytes too: the buffer must be in the sender."""
    data = response.data
    if not MIN_ORB_SIZE <= len(data) == response.length <= _LONGEST_ORB or len(data) % 4:
        return False
    orb = CommandOrb.unpack(data)
    if "source" in unknown(response):
        in_sender = orb.data_node_id & LOCAL_BUS == LOCAL_BUS and orb.data_node_id != 0xFFFF
    else:
        in_sender = orb.data_node_id == response.source
    return (
        (orb.null or (data[:2] == b"\0\0" and orb.next_orb % 4 == 0 < orb.next_orb))
        and (in_sender or (orb.null and orb.notify and not orb.data_size and not any(data[8:16])))
        and orb.rq_fmt == RequestFormat.NORMAL
        and not data[16] & 0x10  # reserved
        and orb.spd <= Speed.S3200
        and (orb.notify or orb.data_size > 0)
        and (orb.max_payload >= 4 or not orb.data_size)
        and orb.max_payload <= 10
    )
