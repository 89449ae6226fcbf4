"""What a target's request is for, judged by the pointers that the target was given.

Each function gives a transaction its role and returns True, or returns False if it finds none.
"""

from collections.abc import Iterable

from busmodel import Packet
from busmodel.codes import READS, WRITES
from sbp2sim.protocol import CommandOrb, Function, NextOrb, Src
from sbp2sim.protocol.registers import OFFSET_MASK, POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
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
LONGEST_ORB = 64


def by_pointers(target: TargetState, t: TrackedTransaction, request: Packet) -> bool:
    """Classify a request by the addresses that the target was given."""
    offset, length = request.offset, request.length
    peer, writes = t.responder, request.tcode in WRITES
    if not (target.logins or target.management or target.refused):  # as with any initiator
        return False
    if not writes and request.tcode not in READS:
        return False
    # The common case first; only a short packet could be anything else as well.
    if (
        length > LONGEST_ORB
        and (last := target.last_data_command)
        and not last.ended_by
        and last.orb.direction == writes
        and last.holder == peer
        and last.wants_data(offset)
    ):
        return t.for_command(Role.DATA, last)
    answered = answered_orb(request) if writes else None
    refused = target.refused
    if refused and (sent := refused.request) and (sent.offset, sent.data) == (offset, request.data):
        t.role, t.orb, t.inferred, t.retry = Role.STATUS, refused.orb, refused.inferred, True
        t.login, t.command, t.management = refused.login, refused.command, refused.management
        return True
    logins = target.logins.values()
    if not writes and length >= CommandOrb.SIZE:
        fetcher = None
        for login in logins:
            given = offset == login.next or offset in login.written
            if given and login.initiator == peer and (fetcher is None or fetcher.dead):
                fetcher = login
        if fetcher:
            return t.for_login(Role.ORB, fetcher, offset)
    for management in target.management:
        role = management.initiator == peer and _management_role(management, request, answered)
        if role:
            return t.for_management(role, management)
    if answered is not None:
        if _status(t, logins, request, answered):
            return True
    elif not writes and length >= NextOrb.SIZE:
        for login in logins:
            if login.doorbell and offset == login.tail and login.initiator == peer:
                return t.for_login(Role.NEXT_ORB, login, offset)
    # A third node's memory may hold the buffer of any login's command, but its own come first.
    for own in True, False:
        for login in logins:
            for command in login.awaiting_data:
                if command.holder == peer and (login.initiator == peer) is own:
                    if not writes and command.table_size and command.wants_table(offset):
                        return t.for_command(Role.PAGE_TABLE, command)
                    if writes == command.orb.direction and command.wants_data(offset):
                        return t.for_command(Role.DATA, command)
    for login in target.logins_of(peer):
        if not writes and offset == login.tail and length >= NextOrb.SIZE:
            return t.for_login(Role.NEXT_ORB, login, offset)
        if writes and offset == login.fifo:  # but it has not the size of a status block
            t.register = RegisterName.STATUS_FIFO
            return t.for_login(Role.STATUS, login, None)
    return False


def answered_orb(write: Packet) -> int | None:
    """The ORB that a write would answer, if it has the size of a status block."""
    if MIN_STATUS_SIZE <= write.length <= MAX_STATUS_SIZE and len(write.data) == write.length:
        return int.from_bytes(write.data[:8]) & OFFSET_MASK
    return None


def well_formed(block: bytes) -> bool:
    return block[0] >> 6 <= Src.UNSOLICITED and 4 * (block[0] & 7) + 4 == len(block)


def _status(t: TrackedTransaction, logins: Iterable[TrackedLogin], write: Packet, orb: int) -> bool:
    """Logins may share a FIFO; then the ORB tells whose status it is.

    If several have used its address, the earlier uses have most likely ended without a status.
    """
    unsolicited = write.data[0] >> 6 == Src.UNSOLICITED
    owner = unfetched = None
    newest: TrackedCommand | None = None
    for login in logins:
        if login.initiator != t.responder:
            continue
        at_fifo = login.fifo == write.offset
        if at_fifo and owner is None:
            owner = login
        if unsolicited or not (at_fifo or (login.login_id is None and well_formed(write.data))):
            continue
        for command in login.commands:
            if command.address == orb:
                if newest is None or command.number > newest.number:
                    newest = command
                break
        else:
            if orb == login.next or orb in login.written:  # its fetch failed, or is not shown
                owner = unfetched = login
    if newest and not (unfetched and (newest.status_failed or not newest.orb.notify)):
        return t.for_command(Role.STATUS, newest)
    if owner is None:
        return False
    t.command = None if unsolicited else unplaced(owner)
    t.inferred = t.command is not None
    return t.for_login(Role.STATUS, owner, None if unsolicited else orb)


def unplaced(login: TrackedLogin) -> TrackedCommand | None:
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
        return Role.STATUS if answers and well_formed(request.data) else None
    at_fifo = offset == orb.status_fifo & POINTER_MASK
    if at_fifo and answers:
        return Role.STATUS
    responds = orb.function in (Function.LOGIN, Function.QUERY_LOGINS)
    if responds and 0 <= offset - (orb.response & POINTER_MASK) < orb.response_length:
        return Role.RESPONSE
    return Role.STATUS if at_fifo and request.length < MIN_STATUS_SIZE else None
