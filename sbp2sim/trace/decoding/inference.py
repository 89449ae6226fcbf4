"""What a captured packet is for, judged by its shape where the capture lacks the pointers.

A capture can begin after the login, or lack packets. What is named here is marked as inferred.
That is never done for a simulated target, or for a node whose ROM has no SBP-2 unit.
"""

from dataclasses import replace

from busmodel import CSR_BASE, Packet, TCode
from busmodel.codes import LOCAL_BUS, READS, WRITES, Speed
from sbp2sim.protocol import (
    AgentRegister,
    CommandOrb,
    Function,
    ManagementOrb,
    NextOrb,
    RequestFormat,
    Src,
)
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import AGENT_SIZE
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.trace.captures.events import unknown
from sbp2sim.trace.decoding.classify import (
    LONGEST_ORB,
    UNIT_REGISTERS,
    answered_orb,
    unplaced,
    well_formed,
)
from sbp2sim.trace.decoding.state import MAX_LOGINS, TargetState
from sbp2sim.trace.decoding.tracked import (
    UNKNOWN_ADDRESS,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)

#: A Linux host's controller answers below this itself, so the Status_FIFO lies above.
PHYSICAL_LIMIT = 1 << 32
#: How far an iPod's FAST_START lies from the start of its fetch agent.
_USUAL_FAST_START = 0x40
_QUADLET_WRITES = (
    AgentRegister.AGENT_RESET,
    AgentRegister.DOORBELL,
    AgentRegister.UNSOLICITED_STATUS_ENABLE,
)


def by_shape(target: TargetState, t: TrackedTransaction, request: Packet, host_side: bool) -> bool:
    """Classify a captured request that no pointer explains.

    `host_side` says that the capture hides what the initiator's controller answers itself.
    """
    offset, peer, writes = request.offset, t.responder, request.tcode in WRITES
    if not writes and request.tcode not in READS:
        return False
    logins = target.logins_of(peer)
    if writes and MIN_STATUS_SIZE <= request.length <= MAX_STATUS_SIZE:
        above = host_side and offset >= PHYSICAL_LIMIT
        if (orb := answered_orb(request)) is None:
            asked = next((m for m in target.management if m.initiator == peer), None)
            if above and (asked or logins):
                t.role, t.management, t.register = Role.STATUS, asked, RegisterName.STATUS_FIFO
                return True
        elif well_formed(request.data):
            unsolicited = request.data[0] >> 6 == Src.UNSOLICITED
            for login in logins:
                command = None if unsolicited else unplaced(login)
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
    """With no login in a capture, find its agent by the shape of a write and its alignment.

    A pointer that is written at a multiple of 32 is taken for a management request instead, and
    its address is stored in `target.guessed`. `by_content` corrects a wrong guess.
    """
    offset = request.offset
    if target.sbp2 is False or offset not in UNIT_REGISTERS or request.tcode not in WRITES:
        return None
    if request.length == 4 and offset % AGENT_SIZE in _QUADLET_WRITES:
        return _login_at(target, source, offset - offset % AGENT_SIZE)
    if _looks_like_fast_start(request):
        if login := _login_at(target, source, offset - _USUAL_FAST_START):
            login.fast_start = offset
        return login
    if request.length != 8:
        return None
    if target.sbp2 or (offset % AGENT_SIZE and offset != target.guessed):
        return _login_at(target, source, offset - AgentRegister.ORB_POINTER)
    target.guessed = offset
    return None


def _looks_like_fast_start(write: Packet) -> bool:
    orb = write.data[FastStartHeader.SIZE :][:MIN_ORB_SIZE]
    return looks_like_orb(replace(write, data=orb, length=MIN_ORB_SIZE))


def _login_at(target: TargetState, initiator: str, address: int) -> TrackedLogin | None:
    """Put an inferred login at this address, in place of an earlier guess that it overlaps."""
    login = target.logins.pop(UNKNOWN_ADDRESS, None)
    for other in list(target.logins.values()):
        if other.inferred and abs(other.address - address) < AGENT_SIZE:
            login = target.logins.pop(other.address)
    login = login or TrackedLogin(target.name, initiator, address, inferred=True)
    login.initiator, login.address = initiator, address
    return target.logins.setdefault(address, login) if len(target.logins) < MAX_LOGINS else None


def by_content(target: TargetState, t: TrackedTransaction, response: Packet, address: int) -> None:
    """Classify a read anew by what it has brought, if its role is unknown or was only guessed."""
    if target.known or response.rcode:
        return
    if t.role is Role.OTHER:
        t.inferred = stray_orb(target, t, response, address)
    elif t.role is Role.MANAGEMENT_ORB and t.management and looks_like_orb(response):
        base = t.management.agent - AgentRegister.ORB_POINTER
        if t.management in target.management and (login := _login_at(target, t.responder, base)):
            target.management.remove(t.management)
            target.guessed = t.management = None
            t.for_login(Role.ORB, login, address)
    elif t.role is Role.ORB and t.login and t.login.inferred and _looks_like_management(response):
        if target.sbp2 or address not in t.login.written or t.login.commands:
            return
        target.logins.pop(t.login.address, None)
        target.guessed, t.login = t.login.address + AgentRegister.ORB_POINTER, None
        place = t.number, target.guessed, address
        target.management.insert(0, TrackedManagement(t.requester, t.responder, *place, True))
        t.for_management(Role.MANAGEMENT_ORB, target.management[0])


def _looks_like_management(response: Packet) -> bool:
    """A command ORB hardly ever starts with a link to address 0, or has no speed and payload."""
    data = response.data
    if len(data) != ManagementOrb.SIZE or any(data[:8]) or data[16] & 0xEF != 0x80:
        return False
    orb = ManagementOrb.unpack(data)
    return orb.function in list(Function) and orb.status_fifo > 0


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
    if not MIN_ORB_SIZE <= len(data) == response.length <= LONGEST_ORB or len(data) % 4:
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
