"""Why a target sent a request: by the pointers that it was given, or failing those, by shape.

Each function gives a transaction its role and returns True, or returns False if it finds none.

A capture can begin after the login, or lack packets. What is named by its shape alone is marked
as inferred. That is never done for a simulated target, or for a node whose ROM has no SBP-2 unit.
"""

from busmodel import CSR_BASE, Packet, TCode
from busmodel.codes import LOCAL_BUS, READS, WRITES, Speed
from sbp2sim.protocol import AgentRegister, CommandOrb, Function, NextOrb, RequestFormat, Src
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import AGENT_SIZE, OFFSET_MASK, POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.trace.captures.events import unknown
from sbp2sim.trace.decoding.state import TargetState
from sbp2sim.trace.decoding.tracked import (
    UNKNOWN_ADDRESS,
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)

#: Where SBP-2 registers are looked for. Above lie those of IIDC cameras, with the same shapes.
UNIT_REGISTERS = range(0xFFFF_F001_0000, 0xFFFF_F0F0_0000)
#: A Linux host's controller answers below this itself, so the Status_FIFO lies above.
PHYSICAL_LIMIT = 1 << 32
MAX_LOGINS = 1024
_LONGEST_ORB = 64
_AGENT_WRITES = {
    (AgentRegister.AGENT_RESET, 4),
    (AgentRegister.ORB_POINTER, 8),
    (AgentRegister.DOORBELL, 4),
    (AgentRegister.UNSOLICITED_STATUS_ENABLE, 4),
}


def by_pointers(target: TargetState, t: TrackedTransaction, request: Packet) -> bool:
    """Classify a request by the addresses that the target was given."""
    offset, peer, writes = request.offset, t.responder, request.tcode in WRITES
    if not writes and request.tcode not in READS:
        return False
    # The common case first; only a short packet could be anything else as well.
    if (
        request.length > _LONGEST_ORB
        and (last := target.last_data_command)
        and last.orb.direction == writes
        and last.holder == peer
        and last.wants_data(offset)
        and not last.ended_by
    ):
        return t.for_command(Role.DATA, last)
    answered = _answered_orb(request) if writes else None
    refused = target.refused
    if refused and (sent := refused.request) and (sent.offset, sent.data) == (offset, request.data):
        t.role, t.orb, t.inferred, t.retry = Role.STATUS, refused.orb, refused.inferred, True
        t.login, t.command, t.management = refused.login, refused.command, refused.management
        return True
    logins = target.logins_of(peer)
    if not writes and request.length >= CommandOrb.SIZE:
        for login in logins:
            if offset == login.next or offset in login.written:
                return t.for_login(Role.ORB, login, offset)
    for management in target.management:
        role = management.initiator == peer and _management_role(management, request, answered)
        if role:
            return t.for_management(role, management)
    if answered is not None:
        if _status(t, logins, request, answered):
            return True
    elif not writes and request.length >= NextOrb.SIZE:
        for login in logins:
            if login.doorbell and offset == login.tail:
                return t.for_login(Role.NEXT_ORB, login, offset)
    # A third node's memory may hold the buffer of any login's command.
    others = [x for x in target.logins.values() if x.awaiting_data and x.initiator != peer]
    for login in logins + others:
        for command in login.awaiting_data:
            if command.holder == peer:
                if not writes and command.wants_table(offset):
                    return t.for_command(Role.PAGE_TABLE, command)
                if writes == command.orb.direction and command.wants_data(offset):
                    return t.for_command(Role.DATA, command)
    for login in logins:
        if not writes and offset == login.tail and request.length >= NextOrb.SIZE:
            return t.for_login(Role.NEXT_ORB, login, offset)
        if writes and offset == login.fifo:  # but it has not the size of a status block
            t.register = RegisterName.STATUS_FIFO
            return t.for_login(Role.STATUS, login, None)
    return False


def _answered_orb(write: Packet) -> int | None:
    """The ORB that a write would answer, if it has the size of a status block."""
    if MIN_STATUS_SIZE <= write.length <= MAX_STATUS_SIZE and len(write.data) == write.length:
        return int.from_bytes(write.data[:8]) & OFFSET_MASK
    return None


def _well_formed(block: bytes) -> bool:
    return block[0] >> 6 <= Src.UNSOLICITED and 4 * (block[0] & 7) + 4 == len(block)


def _status(t: TrackedTransaction, logins: list[TrackedLogin], write: Packet, orb: int) -> bool:
    """Logins may share a FIFO; then the ORB tells whose status it is."""
    unsolicited, owner = write.data[0] >> 6 == Src.UNSOLICITED, None
    for login in logins:
        at_fifo = login.fifo == write.offset
        if at_fifo and owner is None:
            owner = login
        if unsolicited or not (at_fifo or (login.login_id is None and _well_formed(write.data))):
            continue
        for command in login.commands:
            if command.address == orb:
                return t.for_command(Role.STATUS, command)
        if orb == login.next or orb in login.written:  # its fetch failed, or is not shown
            owner = login
    if owner is None:
        return False
    t.command = None if unsolicited else _unplaced(owner)
    t.inferred = t.command is not None
    return t.for_login(Role.STATUS, owner, None if unsolicited else orb)


def _unplaced(login: TrackedLogin) -> TrackedCommand | None:
    return next((c for c in login.commands if c.address == UNKNOWN_ADDRESS), None)


def _management_role(
    management: TrackedManagement, request: Packet, answered: int | None
) -> Role | None:
    orb, offset = management.orb, request.offset
    if request.tcode in READS:
        if orb is None:
            return Role.MANAGEMENT_ORB if offset == management.address else None
        at_password = orb.password_length and offset == orb.argument & POINTER_MASK
        return Role.PASSWORD if at_password else None
    answers = answered == management.address
    if orb is None:  # the fetch is not shown
        return Role.STATUS if answers and _well_formed(request.data) else None
    at_fifo = offset == orb.status_fifo & POINTER_MASK
    if at_fifo and answers:
        return Role.STATUS
    responds = orb.function in (Function.LOGIN, Function.QUERY_LOGINS)
    if responds and 0 <= offset - (orb.response & POINTER_MASK) < orb.response_length:
        return Role.RESPONSE
    return Role.STATUS if at_fifo and request.length < MIN_STATUS_SIZE else None


def by_shape(target: TargetState, t: TrackedTransaction, request: Packet, host_side: bool) -> bool:
    """Classify a captured request that no pointer explains.

    `host_side` says that the capture hides what the initiator's controller answers itself.
    """
    offset, peer, writes = request.offset, t.responder, request.tcode in WRITES
    if offset >= CSR_BASE or not (writes or request.tcode in READS):
        return False
    logins = target.logins_of(peer)
    if writes and MIN_STATUS_SIZE <= request.length <= MAX_STATUS_SIZE:
        above = host_side and offset >= PHYSICAL_LIMIT
        if (orb := _answered_orb(request)) is None:
            asked = next((m for m in target.management if m.initiator == peer), None)
            if above and (asked or logins):
                t.role, t.management, t.register = Role.STATUS, asked, RegisterName.STATUS_FIFO
                return True
        elif _well_formed(request.data):
            unsolicited = request.data[0] >> 6 == Src.UNSOLICITED
            for login in logins:
                command = None if unsolicited else _unplaced(login)
                if login.fifo is None and (above or command):
                    t.command = command
                    return t.for_login(Role.STATUS, login, None if unsolicited else orb)
    for login in logins:
        lost = login.doorbell and login.tail is None and login.awaited is None
        if lost and not writes and request.length in (NextOrb.SIZE, MIN_ORB_SIZE):
            return t.for_login(Role.NEXT_ORB, login, offset)
    for login in logins:
        for command in login.awaiting_data:
            if command.open_ended and command.holder == peer and command.orb.direction == writes:
                return t.for_command(Role.DATA, command)
    return False


def guess_login(target: TargetState, source: str, request: Packet) -> TrackedLogin | None:
    """With no login in a capture, find its agent by the shape of a write and its alignment."""
    offset = request.offset
    if target.sbp2 is False or offset not in UNIT_REGISTERS or request.tcode not in WRITES:
        return None
    if (offset % AGENT_SIZE, request.length) in _AGENT_WRITES:
        base = offset - offset % AGENT_SIZE
        login = target.logins.pop(UNKNOWN_ADDRESS, None)
        login = login or TrackedLogin(target.name, source, base, inferred=True)
        login.initiator, login.address = source, base
        if len(target.logins) < MAX_LOGINS:
            return target.logins.setdefault(base, login)
    elif request.length == 8 and not target.sbp2:
        target.guessed = offset
    return None


def lone_response(target: TargetState, t: TrackedTransaction, response: Packet) -> bool:
    """Classify a read response whose request the capture lacks."""
    length, peer = response.length, t.responder
    if response.tcode is not TCode.READ_BLOCK_RESPONSE or response.rcode:
        return False
    for management in target.management:
        if management.initiator == peer and management.orb is None and length == MIN_ORB_SIZE:
            return t.for_management(Role.MANAGEMENT_ORB, management)
    logins = target.logins_of(peer)
    for login in logins:
        if login.awaited is not None and looks_like_orb(response):
            return t.for_login(Role.ORB, login, login.awaited)
        if login.doorbell and length == NextOrb.SIZE:
            return t.for_login(Role.NEXT_ORB, login, login.tail)
        for command in login.awaiting_data:
            if command.holder == peer and length == command.table_size - command.table_seen > 0:
                return t.for_command(Role.PAGE_TABLE, command)
    if stray_orb(target, t, response, UNKNOWN_ADDRESS):
        return True
    for login in logins:
        for command in login.awaiting_data:
            fits = length <= command.size - command.moved
            if command.holder == peer and not command.orb.direction and fits:
                return t.for_command(Role.DATA, command)
    return False


def stray_orb(target: TargetState, t: TrackedTransaction, response: Packet, address: int) -> bool:
    """Classify a read that no pointer explains, if what it brought is a command ORB."""
    if target.sbp2 is False or address >= CSR_BASE or not looks_like_orb(response):
        return False
    if not (logins := target.logins_of(t.responder)):
        unseen = TrackedLogin(target.name, t.responder, UNKNOWN_ADDRESS, inferred=True)
        logins = [target.logins.setdefault(UNKNOWN_ADDRESS, unseen)]
        logins[0].initiator, logins[0].inferred = t.responder, True
    return t.for_login(Role.ORB, logins[0], address)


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
