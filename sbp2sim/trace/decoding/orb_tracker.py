"""The decoder's half that follows a target's own requests: ORBs, tables, data and status."""

from collections.abc import Callable

from busmodel import Ack, Event, Packet
from sbp2sim.protocol import (
    CommandOrb,
    Function,
    LoginEntry,
    LoginResponse,
    ManagementOrb,
    NextOrb,
    QueryLoginsHeader,
    RequestFormat,
    Status,
    unpack_page_table,
)
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.rbc import CdbInfo, describe_cdb
from sbp2sim.text import display_name
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.classify import MAX_AGENTS
from sbp2sim.trace.decoding.decoded import Role
from sbp2sim.trace.decoding.state import Agent, OpenCommand, RequestClass, TargetState

#: To keep memory flat, the oldest commands that never got status are forgotten when there are
#: more than this many, or when their page tables have more than this many bytes.
MAX_OPEN = 2048
MAX_TABLE_BYTES = 4 << 20
#: Beyond this many data writes that await a response, one counts at once.
MAX_UNCONFIRMED = 256
_DUMMY = CdbInfo("dummy ORB", 0)


class OrbTracker:
    def __init__(self, out: list[Event], holder_of: Callable[[int, str], str]) -> None:
        self._out, self._holder_of = out, holder_of
        self._open: dict[OpenCommand, str] = {}  # oldest first, with the target's name
        self._table_bytes = self._unconfirmed = 0

    def written(self, target: TargetState, peer: str, purpose: RequestClass, write: Packet) -> None:
        """A write was heard, though its response may yet refuse it."""
        if purpose.role is Role.STATUS:
            self._status(target, peer, purpose, write)
        elif command := purpose.command:
            if write.ack == Ack.PENDING and self._unconfirmed < MAX_UNCONFIRMED:
                self._unconfirmed += 1
                command.unconfirmed.append(write)
            else:
                self._data(target, command, purpose, write)
        elif purpose.management and purpose.management.orb:
            self._management_response(target, peer, purpose, purpose.management.orb, write)

    def answered(
        self, target: TargetState, purpose: RequestClass, write: Packet, good: bool
    ) -> None:
        """The response to such a write has come."""
        if purpose.role is Role.STATUS:
            if not good:
                target.refused = write, purpose
        elif command := purpose.command:
            waiting = [packet for packet in command.unconfirmed if packet is not write]
            if len(waiting) < len(command.unconfirmed):
                self._unconfirmed -= len(command.unconfirmed) - len(waiting)
                command.unconfirmed = waiting
                if good:
                    self._data(target, command, purpose, write)

    def read(
        self, target: TargetState, peer: str, purpose: RequestClass, address: int, response: Packet
    ) -> None:
        role, agent, data = purpose.role, purpose.agent, response.data
        if command := purpose.command:
            if role is Role.DATA:
                self._data(target, command, purpose, response)
            elif command.wants_table(address) and command.add_to_table(
                address, data, response.length
            ):
                self._table(target, command, purpose)
        elif agent and role is Role.ORB and len(data) >= CommandOrb.SIZE:
            self._command(target, agent, purpose, address, data)
        elif agent and role is Role.NEXT_ORB and len(data) >= NextOrb.SIZE:
            link = NextOrb.unpack(data)
            if purpose.mark == agent.drops:
                _follow(agent, address, link)
            self._tell(decoded.LinkRead(target.name, peer, address, link), purpose)
        elif purpose.management and role is Role.MANAGEMENT_ORB and len(data) >= ManagementOrb.SIZE:
            purpose.management.orb = orb = ManagementOrb.unpack(data)
            self._tell(decoded.ManagementFetched(target.name, peer, address, orb), purpose)
        elif role is not Role.PASSWORD:  # too short, or the capture does not have its data
            access = decoded.Access(target.name, peer, "read", address, None, data, response.length)
            self._tell(access, purpose)

    def interrupt(self, target: TargetState) -> None:
        """A bus reset: the target drops all that it was doing."""
        target.management.clear()
        target.refused = None
        for agent in target.agents.values():
            self.drop(agent)
            agent.displaced = not target.known

    def drop(self, agent: Agent) -> None:
        for command in agent.commands[:]:
            self.close(command)
        agent.next = agent.tail = None
        agent.written.clear()
        agent.rung = False
        agent.drops += 1

    def close(self, command: OpenCommand) -> None:
        if (target := self._open.pop(command, None)) is None:
            return
        for write in command.unconfirmed:  # status can overtake a write's response
            command.count(target, write)
        self._tell_data(command)
        self._table_bytes -= command.table_size
        self._unconfirmed -= len(command.unconfirmed)
        command.end()
        agent = command.agent
        agent.commands.remove(command)
        if command in agent.hungry:
            agent.hungry.remove(command)

    def _tell(self, event: decoded.Decoded, purpose: RequestClass) -> None:
        event.inferred = purpose.inferred
        self._out.append(event)

    def _tell_data(self, command: OpenCommand) -> None:
        if command.data is not None:
            command.data.inferred = command.inferred
            self._out.append(command.data)
            command.data = None

    def _data(
        self, target: TargetState, command: OpenCommand, purpose: RequestClass, packet: Packet
    ) -> None:
        target.moving = command
        command.inferred |= purpose.inferred
        command.count(target.name, packet)
        if command.moved >= command.size and not (command.open_ended and command in self._open):
            self._tell_data(command)
            if command in command.agent.hungry:
                command.agent.hungry.remove(command)

    def _command(
        self, target: TargetState, agent: Agent, purpose: RequestClass, address: int, data: bytes
    ) -> None:
        orb, block = CommandOrb.unpack(data), data[CommandOrb.SIZE :]
        dummy = orb.rq_fmt == RequestFormat.DUMMY
        info = _DUMMY if dummy else describe_cdb(block, target.settings)
        late = purpose.mark != agent.drops
        if not late:
            if address in agent.written:
                del agent.written[: agent.written.index(address) + 1]
            _follow(agent, address, orb)
            holder = self._holder_of(orb.data_node_id, agent.initiator)
            command = OpenCommand(agent, address, orb, info.name, holder)
            command.inferred = purpose.inferred
            if dummy:
                command.size = command.table_size = 0
            self._begin(target, command)
        name = target.name
        fetched = decoded.CommandFetched(name, agent.initiator, address, orb, block, info, late)
        self._tell(fetched, purpose)

    def _begin(self, target: TargetState, command: OpenCommand) -> None:
        agent = command.agent
        # An ORB that is used again has ended, if it needed no status or a capture may lack that.
        for old in [c for c in agent.commands if c.address == command.address]:
            if not (target.known and old.orb.notify):
                self.close(old)
        agent.commands.append(command)
        if command.size or command.table_size:
            agent.hungry.append(command)
        self._open[command] = target.name
        self._table_bytes += command.table_size
        while len(self._open) > MAX_OPEN or self._table_bytes > MAX_TABLE_BYTES:
            self.close(next(iter(self._open)))

    def _table(self, target: TargetState, command: OpenCommand, purpose: RequestClass) -> None:
        segments = unpack_page_table(bytes(command.table))
        missing = command.orb.data_size - len(segments)
        command.set_segments(segments)
        command.open_ended = missing > 0
        fetched = decoded.PageTableFetched(
            target.name, command.holder, command.address, command.base, segments, missing
        )
        self._tell(fetched, purpose)

    def _status(self, target: TargetState, peer: str, purpose: RequestClass, write: Packet) -> None:
        agent, management, block = purpose.agent, purpose.management, write.data
        again = target.refused is not None and target.refused[1] is purpose
        if again:
            target.refused = None
        if management in target.management:
            target.management.remove(management)
        if not MIN_STATUS_SIZE <= len(block) == write.length <= MAX_STATUS_SIZE:
            place = write.offset, decoded.STATUS_FIFO
            self._tell(
                decoded.Access(target.name, peer, "write", *place, block, write.length), purpose
            )
            return
        status, name = Status.unpack(block), None
        if management:
            if management.inferred and target.guessed is not None:
                target.management_agents, target.guessed = [target.guessed], None
            if management.orb:
                name = display_name(Function, management.orb.function)
                if status.good and not again:
                    self._managed(target, peer, management.orb)
        elif agent is not None:
            name = purpose.command.name if purpose.command else None
            if not again:
                agent.fifo = write.offset
                self._end(target, agent, purpose.command, status)
        stored = decoded.StatusStored(
            target.name, peer, write.offset, block, status, name, management is not None
        )
        self._tell(stored, purpose)

    def _end(
        self, target: TargetState, agent: Agent, command: OpenCommand | None, status: Status
    ) -> None:
        if command is not None and command in self._open:
            agent.inferred &= command.address != status.orb
            if command is not agent.commands[0] and getattr(target.settings, "ordered", True):
                # Commands without notify get no status of their own when they succeed.
                for earlier in agent.commands[: agent.commands.index(command)]:
                    if not earlier.orb.notify:
                        self.close(earlier)
            self.close(command)
        elif status.orb in agent.written:
            agent.written.remove(status.orb)
            agent.inferred = False
        if status.dead:
            self.drop(agent)

    def _managed(self, target: TargetState, peer: str, orb: ManagementOrb) -> None:
        agents = list(target.agents.values())
        own = [agent for agent in agents if agent.login_id == orb.id]
        if orb.function == Function.RECONNECT:
            for agent in own:
                agent.initiator, agent.displaced = peer, False
            return
        own = own or [a for a in agents if a.login_id is None and a.initiator == peer][:1]
        luns = {agent.lun for agent in own}
        dropped: dict[int, list[Agent]] = {
            Function.LOGOUT: own,
            Function.ABORT_TASK_SET: own,
            Function.LOGICAL_UNIT_RESET: [agent for agent in agents if agent.lun in luns],
            Function.TARGET_RESET: agents,
        }
        for agent in dropped.get(orb.function, ()):
            self.drop(agent)

    def _management_response(
        self,
        target: TargetState,
        peer: str,
        purpose: RequestClass,
        orb: ManagementOrb,
        write: Packet,
    ) -> None:
        data = write.data
        if write.offset != orb.response & POINTER_MASK:
            return  # the rest of a long list of logins
        if orb.function == Function.LOGIN and len(data) >= 12:
            response = LoginResponse.unpack(data.ljust(LoginResponse.SIZE, b"\0"))
            address = response.command_block_agent & POINTER_MASK
            for old in list(target.agents.values()):
                replaced = old.address == address or old.login_id == response.login_id
                if replaced or len(target.agents) >= MAX_AGENTS:
                    self.drop(target.agents.pop(old.address))
            fifo = orb.status_fifo & POINTER_MASK
            target.agents[address] = Agent(peer, address, fifo, response.login_id, orb.id)
            self._tell(decoded.LoginStored(target.name, peer, response), purpose)
        elif orb.function == Function.QUERY_LOGINS and len(data) >= QueryLoginsHeader.SIZE:
            starts = range(QueryLoginsHeader.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
            logins = [LoginEntry.unpack(data[at : at + LoginEntry.SIZE]) for at in starts]
            most = QueryLoginsHeader.unpack(data).max_logins
            self._tell(decoded.LoginsListed(target.name, peer, most, logins), purpose)


def _follow(agent: Agent, address: int, link: NextOrb) -> None:
    agent.rung = False
    agent.tail = address if link.null and address != decoded.UNKNOWN_ADDRESS else None
    agent.next = None if link.null else link.next_orb & POINTER_MASK
