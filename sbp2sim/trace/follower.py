"""The decoder's half that follows a target's own requests: ORBs, tables, data and status."""

from collections.abc import Callable
from dataclasses import dataclass

from busmodel import Event, Packet, TCode
from busmodel.codes import READS, WRITES
from sbp2sim.protocol import (
    CommandOrb,
    Function,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    NextOrb,
    QueryLoginsHeader,
    RequestFormat,
    Src,
    Status,
    unpack_page_table,
)
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import OFFSET_MASK, POINTER_MASK
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.rbc import CdbInfo, describe_cdb
from sbp2sim.scsi.sense import spoken
from sbp2sim.trace import decoded
from sbp2sim.trace.decoded import Role
from sbp2sim.trace.watch import MOST_OPEN, Agent, Management, OpenCommand, WatchedTarget

_DUMMY = CdbInfo("dummy ORB", 0)


@dataclass(slots=True)
class Purpose:
    """Why a request was sent, decided when it is seen and kept for its response."""

    role: Role
    orb: int | None = None
    register: str | None = None
    agent: Agent | None = None
    command: OpenCommand | None = None
    management: Management | None = None
    before: int | None = None  # what a refused ORB_POINTER write must not replace


class Follower:
    def __init__(self, out: list[Event], name_of: Callable[[int], str]) -> None:
        self._out, self._name_of = out, name_of

    def purpose(self, target: WatchedTarget, peer: str, request: Packet) -> Purpose | None:
        offset, writes = request.offset, request.tcode in WRITES
        if not writes and request.tcode not in READS:
            return None
        moving = target.moving
        # The common case first; only a short packet could be anything else as well.
        if request.length > 64 and moving and moving.holder == peer and moving.wants_data(offset):
            return Purpose(Role.DATA, moving.address, command=moving)
        for management in target.management:
            if management.initiator == peer and (role := _management_role(management, request)):
                return Purpose(role, management.address, management=management)
        agents = [agent for agent in target.agents.values() if agent.initiator == peer]
        found = [p for agent in agents if (p := _agent_purpose(agent, request, writes))]
        if found:  # logins may share a FIFO; then the ORB tells whose status it is
            return next((purpose for purpose in found if purpose.command), found[-1])
        # A third node's memory may hold the buffer of any login's command.
        for agent in agents + [a for a in target.agents.values() if a.initiator != peer]:
            for command in agent.commands:
                if command.holder == peer:
                    if not writes and command.wants_table(offset):
                        return Purpose(Role.PAGE_TABLE, command.address, command=command)
                    if writes == bool(command.orb.direction) and command.wants_data(offset):
                        return Purpose(Role.DATA, command.address, command=command)
        for agent in agents:
            unplaced = agent.tail is None and agent.next is None and agent.written is None
            if agent.login_id is None and unplaced and not writes and request.length == 8:
                return Purpose(Role.NEXT_ORB, offset, agent=agent)  # the capture began mid-list
        return None

    def moved(
        self, target: WatchedTarget, peer: str, purpose: Purpose, request: Packet, data: bytes
    ) -> None:
        """`data` has been read or written by `request`."""
        role, agent, command = purpose.role, purpose.agent, purpose.command
        if role is Role.DATA and command:
            target.moving = command
            command.count(target.name, "in" if request.tcode in WRITES else "out", data)
            if command.moved >= command.size:
                self._tell_data(command)
        elif role is Role.PAGE_TABLE and command:
            self._table(target, command, request.offset, data)
        elif role is Role.STATUS:
            self._status(target, peer, purpose, request)
        elif role is Role.ORB and agent and len(data) >= CommandOrb.SIZE:
            self._command(target, agent, request.offset, data)
        elif role is Role.NEXT_ORB and agent and len(data) >= NextOrb.SIZE:
            link = NextOrb.unpack(data)
            _follow(agent, request.offset, link)
            self._out.append(decoded.LinkRead(target.name, peer, request.offset, link))
        elif management := purpose.management:
            if role is Role.MANAGEMENT_ORB and len(data) >= ManagementOrb.SIZE:
                management.orb = orb = ManagementOrb.unpack(data)
                self._out.append(decoded.ManagementFetched(target.name, peer, request.offset, orb))
            elif role is Role.RESPONSE and management.orb:
                self._management_response(target, peer, management.orb, request)

    def interrupt(self, target: WatchedTarget) -> None:
        """A bus reset: the target drops all that it was doing."""
        target.management.clear()
        for agent in target.agents.values():
            self.drop(agent)

    def drop(self, agent: Agent, *, keep_pointer: bool = False) -> None:
        for command in agent.commands:
            self._close(command)
        agent.commands.clear()
        agent.next = agent.tail = None
        if not keep_pointer:
            agent.written = None

    def _close(self, command: OpenCommand) -> None:
        self._tell_data(command)
        command.size = 0

    def _tell_data(self, command: OpenCommand) -> None:
        if command.data is not None:
            self._out.append(command.data)
            command.data = None

    def _command(self, target: WatchedTarget, agent: Agent, address: int, data: bytes) -> None:
        orb, block = CommandOrb.unpack(data), data[CommandOrb.SIZE :]
        dummy = orb.rq_fmt == RequestFormat.DUMMY
        info = _DUMMY if dummy else describe_cdb(block, target.settings)
        if agent.written == address:
            agent.written = None
        _follow(agent, address, orb)
        command = OpenCommand(address, orb, info.name, self._name_of(orb.data_node_id))
        if dummy:
            command.size = command.table_size = 0
        agent.commands.append(command)
        if len(agent.commands) > MOST_OPEN:
            self._close(agent.commands.pop(0))
        fetched = decoded.CommandFetched(target.name, agent.initiator, address, orb, block, info)
        self._out.append(fetched)

    def _table(self, target: WatchedTarget, command: OpenCommand, offset: int, data: bytes) -> None:
        if offset not in command.table_parts:
            command.table_parts[offset] = data
            command.table_seen += len(data)
        if command.table_seen >= command.table_size:
            table = b"".join([part for _, part in sorted(command.table_parts.items())])
            command.table_parts.clear()
            segments = unpack_page_table(table[: command.table_size])
            command.set_segments(segments)
            self._out.append(
                decoded.PageTableFetched(
                    target.name, command.holder, command.address, command.base, segments
                )
            )

    def _status(self, target: WatchedTarget, peer: str, purpose: Purpose, write: Packet) -> None:
        status, name = Status.unpack(write.data), None
        agent, management = purpose.agent, purpose.management
        if management and management.orb:
            target.management.remove(management)
            name = spoken(Function, management.orb.function)
            if status.good:
                self._managed(target, management.orb)
        elif agent is not None:
            agent.fifo = write.offset
            if command := purpose.command:
                name, index = command.name, agent.commands.index(command)
                # Commands without notify get no status of their own when they succeed.
                ordered = getattr(target.settings, "ordered", True)
                silent = [c for c in agent.commands[:index] if ordered and not c.orb.notify]
                for done in (*silent, command):
                    self._close(done)
                    agent.commands.remove(done)
            if status.dead:
                self.drop(agent)
        self._out.append(
            decoded.StatusStored(
                target.name, peer, write.offset, write.data, status, name, management is not None
            )
        )

    def _managed(self, target: WatchedTarget, orb: ManagementOrb) -> None:
        if orb.function in (Function.LOGOUT, Function.ABORT_TASK_SET):
            for agent in target.agents.values():
                if agent.login_id == orb.id:
                    self.drop(agent)

    def _management_response(
        self, target: WatchedTarget, peer: str, orb: ManagementOrb, write: Packet
    ) -> None:
        data = write.data
        if write.offset != orb.response & POINTER_MASK:
            return  # the rest of a long list of logins
        if orb.function == Function.LOGIN and len(data) >= 12:
            response = LoginResponse.unpack(data.ljust(LoginResponse.SIZE, b"\0"))
            address = response.command_block_agent & POINTER_MASK
            fifo = orb.status_fifo & POINTER_MASK
            for old in list(target.agents.values()):
                if old.address == address or old.login_id == response.login_id:
                    self.drop(target.agents.pop(old.address))
            target.agents[address] = Agent(peer, address, fifo, response.login_id)
            self._out.append(decoded.LoginStored(target.name, peer, response))
        elif orb.function == Function.QUERY_LOGINS and len(data) >= QueryLoginsHeader.SIZE:
            starts = range(QueryLoginsHeader.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
            logins = [LoginEntry.unpack(data[start:]) for start in starts]
            most = QueryLoginsHeader.unpack(data).max_logins
            self._out.append(decoded.LoginsListed(target.name, peer, most, logins))


def _follow(agent: Agent, address: int, link: NextOrb) -> None:
    agent.tail = address if link.null else None
    agent.next = None if link.null else link.next_orb & POINTER_MASK


def _status_orb(request: Packet) -> int | None:
    """The ORB that a write would answer, if it has the size of a status block."""
    if request.tcode is TCode.WRITE_BLOCK_REQUEST and (
        MIN_STATUS_SIZE <= len(request.data) <= MAX_STATUS_SIZE
    ):
        return int.from_bytes(request.data[:8]) & OFFSET_MASK
    return None


def _management_role(management: Management, request: Packet) -> Role | None:
    orb, offset = management.orb, request.offset
    if request.tcode in READS:
        if orb is None:
            return Role.MANAGEMENT_ORB if offset == management.address else None
        at_password = orb.password_length and offset == orb.argument & POINTER_MASK
        return Role.PASSWORD if at_password else None
    if orb is None:
        return None
    if offset == orb.status_fifo & POINTER_MASK and _status_orb(request) == management.address:
        return Role.STATUS
    in_response = 0 <= offset - (orb.response & POINTER_MASK) < orb.response_length
    return Role.RESPONSE if in_response else None


def _agent_purpose(agent: Agent, request: Packet, writes: bool) -> Purpose | None:
    offset = request.offset
    if not writes:
        if offset in (agent.written, agent.next) and request.length >= MIN_ORB_SIZE:
            return Purpose(Role.ORB, offset, agent=agent)
        if offset == agent.tail and request.length >= NextOrb.SIZE:
            return Purpose(Role.NEXT_ORB, offset, agent=agent)
        return None
    if agent.fifo not in (None, offset) or (orb := _status_orb(request)) is None:
        return None
    unsolicited = request.data[0] >> 6 == Src.UNSOLICITED
    command = None if unsolicited else next((c for c in agent.commands if c.address == orb), None)
    if command is None and agent.fifo is None:
        return None
    return Purpose(Role.STATUS, None if unsolicited else orb, agent=agent, command=command)
