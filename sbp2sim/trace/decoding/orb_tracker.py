"""The half of the decoder that follows a target's own requests: ORBs, tables, data and status."""

import zlib

from busmodel import Ack, Burst, Event, Packet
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
from sbp2sim.protocol.fast_start import FastStart
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.scsi import DeviceType, SenseKey
from sbp2sim.text import display_name
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.nodes import Nodes
from sbp2sim.trace.decoding.state import MAX_LOGINS, TargetState
from sbp2sim.trace.decoding.tracked import (
    A_LATER_STATUS,
    UNKNOWN_ADDRESS,
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)
from sbp2sim.units import CdbInfo, describe_cdb

#: To keep memory flat, the oldest commands that never got status are forgotten when there are
#: more than this many, or when their page tables have more than this many bytes.
MAX_OPEN = 2048
MAX_TABLE_BYTES = 4 << 20
#: Beyond this many data writes that await a response, one counts at once.
MAX_UNCONFIRMED = 256
#: How many of a command's first data bytes are kept.
HEAD = 64
_NO_CDB = CdbInfo("dummy ORB", 0)


class OrbTracker:
    """The follower of each request that a target works on. Its events go to `out`."""

    def __init__(self, out: list[Event], nodes: Nodes) -> None:
        self._out, self._nodes = out, nodes
        self._open: dict[TrackedCommand, None] = {}  # oldest first
        self._table_bytes = self._unconfirmed = 0

    def written(self, target: TargetState, t: TrackedTransaction, write: Packet) -> None:
        """Take a write that was acked, though its response may yet refuse it."""
        if t.role is Role.STATUS:
            self._status(target, t, write)
        elif command := t.command:
            if write.ack == Ack.PENDING and self._unconfirmed < MAX_UNCONFIRMED:
                self._unconfirmed += 1
                command.unconfirmed.append(t)
            else:
                self._data(target, command, t, write.data, write.length)
        elif t.management:
            self._management_response(target, t, t.management, write)

    def answered(self, target: TargetState, t: TrackedTransaction, write: Packet) -> None:
        """Take the outcome of such a write, now that its response has come."""
        if t.role is Role.STATUS:
            if t.failure:
                target.refused = t
        elif (command := t.command) and t in command.unconfirmed:
            self._unconfirmed -= 1
            command.unconfirmed.remove(t)
            if not t.failure:
                self._data(target, command, t, write.data, write.length)

    def read(self, target: TargetState, t: TrackedTransaction, response: Packet, n: int) -> None:
        """Take what a read has brought, in the packet with the number `n`."""
        role, login, data = t.role, t.login, response.data
        address = t.request.offset if t.request else UNKNOWN_ADDRESS if t.orb is None else t.orb
        if command := t.command:
            if role is Role.DATA:
                self._data(target, command, t, data, response.length)
            elif not command.ended_by:
                at = address if t.request else command.base + command.table_seen
                if command.wants_table(at) and command.add_to_table(at, data, response.length):
                    self._table(target, command, t)
        elif login and role is Role.ORB and len(data) >= CommandOrb.SIZE:
            self._command(target, login, t, address, data, n)
        elif login and role is Role.NEXT_ORB and len(data) >= NextOrb.SIZE:
            link = NextOrb.unpack(data)
            if t.epoch == login.epoch:
                _follow(login, address, link)
            self._out.append(decoded.LinkRead(t.requester, t.responder, t, address, link))
        elif t.management and role is Role.MANAGEMENT_ORB and len(data) >= ManagementOrb.SIZE:
            t.management.orb = orb = ManagementOrb.unpack(data)
            target.forget_refusal(address)
            self._out.append(decoded.ManagementFetched(t.requester, t.responder, t, address, orb))
        elif role is not Role.PASSWORD:  # too short, or the capture does not have its data
            what = "read", address, None, data, response.length
            self._out.append(decoded.Access(t.requester, t.responder, t, *what))

    def fast_start(
        self, target: TargetState, login: TrackedLogin, t: TrackedTransaction, given: FastStart
    ) -> None:
        """Take an ORB, and the start of its page table, from a write to FAST_START."""
        self._command(target, login, t, given.this_orb, given.orb, t.number)
        command, table = t.command, given.page_table
        wanted = command and table and command.wants_table(command.base)
        if command and wanted and command.add_to_table(command.base, table, len(table)):
            self._table(target, command, t)

    def burst(self, target: TargetState, t: TrackedTransaction, burst: Burst) -> bool:
        """Take a burst whose first transaction is `t`, if it is all one command's data."""
        command, size = t.command, len(burst.data)
        if t.role is not Role.DATA or command is None or command.moved + size > command.size:
            return False
        if command.data is None:
            head = burst.data[: min(HEAD, t.request.length if t.request else 0)]
            command.data = _no_data_yet(command, t, head)
        command.data.packets += burst.transactions - 1
        command.requested += size
        self._data(target, command, t, burst.data, size)
        return True

    def report_data(self, target: TargetState) -> None:
        """Report the data that a target's open commands have moved so far."""
        for login in target.logins.values():
            for command in login.commands:
                self._report_data(command, unconfirmed=True)

    def drop_all(self, target: TargetState, cause: str) -> None:
        """End all that a target was doing, as a bus reset does."""
        for management in target.management:
            management.ended_by = cause
        target.management, target.refused = [], None
        for login in target.logins.values():
            self.drop(login, cause)
            if not target.known:  # other nodes may have both IDs now
                login.node_id_stale, login.block_size = True, None

    def drop(self, login: TrackedLogin, cause: str) -> None:
        """End the commands of a login without status, and forget its list."""
        for command in login.commands[:]:
            self.close(command, cause)
        login.next = login.tail = None
        login.written.clear()
        login.doorbell, login.dropped_by = False, cause
        login.epoch += 1

    def close(self, command: TrackedCommand, cause: str) -> None:
        if command.ended_by:
            return
        del self._open[command]
        if command.data or command.unconfirmed or command.login.awaiting_data:
            self._report_data(command, unconfirmed=True)  # status can overtake a write's response
        self._table_bytes -= command.table_size
        command.end(cause)
        command.login.commands.remove(command)

    def _report_data(self, command: TrackedCommand, *, unconfirmed: bool) -> None:
        while unconfirmed and command.unconfirmed:
            self._unconfirmed -= 1
            if write := (t := command.unconfirmed.pop(0)).request:
                _count(command, t, write.data, write.length)
        if command.data is not None:
            if target := self._nodes.get(command.data.actor):
                target.learn_reply(command, command.data.head)
            self._out.append(command.data)
            command.data = None
        if command in command.login.awaiting_data:
            command.login.awaiting_data.remove(command)

    def _data(
        self,
        target: TargetState,
        command: TrackedCommand,
        t: TrackedTransaction,
        data: bytes,
        length: int,
    ) -> None:
        target.last_data_command = command
        _count(command, t, data, length)
        if command.ended_by or (command.moved >= command.size and not command.open_ended):
            self._report_data(command, unconfirmed=False)

    def _command(
        self,
        target: TargetState,
        login: TrackedLogin,
        t: TrackedTransaction,
        address: int,
        raw: bytes,
        number: int,
    ) -> None:
        orb = CommandOrb.unpack(raw)
        dummy, cdb = orb.rq_fmt == RequestFormat.DUMMY, raw[CommandOrb.SIZE :]
        if login.device_type is None:
            login.device_type = target.device_type(login)
        if login.device_type is None and _only_for_a_scanner(orb, cdb):
            login.device_type = DeviceType.SCANNER
        info = _NO_CDB if dummy else describe_cdb(cdb, login.settings, login.device_type)
        if not (late := t.epoch != login.epoch):
            if address in login.written:
                del login.written[: login.written.index(address) + 1]
            _follow(login, address, orb)
            t.command = command = TrackedCommand(login, number, address, orb, info)
            command.holder = self._nodes.holder(orb.data_node_id, login.initiator)
            command.inferred = t.inferred
            if (start := login.last_start) and start.orb == address:
                start.command, login.last_start = command, None
            if dummy:
                command.size = command.table_size = 0
            self._begin(target, login, command)
        self._out.append(
            decoded.CommandFetched(target.name, login.initiator, t, address, orb, raw, info, late)
        )

    def _begin(self, target: TargetState, login: TrackedLogin, command: TrackedCommand) -> None:
        # An ORB that is used again has ended, unless its status is sure to be still to come.
        for old in login.commands[:]:
            sure = target.known and old.orb.notify and not old.status_failed
            if old.address == command.address and not sure:
                self.close(old, "reuse of its ORB")
        login.commands.append(command)
        if target.refused:
            target.forget_refusal(command.address)
        if command.size or command.table_size:
            login.awaiting_data.append(command)
        self._open[command] = None
        self._table_bytes += command.table_size
        while len(self._open) > MAX_OPEN or self._table_bytes > MAX_TABLE_BYTES:
            self.close(next(iter(self._open)), "too many open commands to follow")

    def _table(self, target: TargetState, command: TrackedCommand, t: TrackedTransaction) -> None:
        segments = unpack_page_table(bytes(command.table))
        missing = command.orb.data_size - len(segments)
        command.set_segments(segments)
        command.open_ended = missing > 0
        place = target.name, command.holder, t, command.address, command.base
        self._out.append(decoded.PageTableFetched(*place, segments, missing))

    def _status(self, target: TargetState, t: TrackedTransaction, write: Packet) -> None:
        actor, peer, management, block = t.requester, t.responder, t.management, write.data
        if again := t.retry and target.refused is not None:
            target.refused = None
        if management and management in target.management:
            target.management.remove(management)
            management.ended_by = "status"
        if not MIN_STATUS_SIZE <= len(block) == write.length <= MAX_STATUS_SIZE:
            place = write.offset, RegisterName.STATUS_FIFO
            self._out.append(decoded.Access(actor, peer, t, "write", *place, block, write.length))
            return
        status, answered = Status.unpack(block), management or t.command
        if answered:
            answered.status = status
        if management:
            if management.inferred and target.guessed is not None:
                target.management_agents, target.guessed = {target.guessed: None}, None
            if management.orb and status.good and not again:
                self._managed(target, t.responder, management.orb)
        elif t.login and not again:
            t.login.fifo = write.offset
            self._end(target, t.login, t.command, status)
        name, managed = answered.name if answered else None, management is not None
        stored = decoded.StatusStored(actor, peer, t, write.offset, block, status, name, managed)
        self._out.append(stored)

    def _end(
        self, target: TargetState, login: TrackedLogin, ended: TrackedCommand | None, status: Status
    ) -> None:
        if ended and not ended.ended_by:
            login.inferred &= ended.address != status.orb
            if ended is not login.commands[0] and getattr(target.settings, "ordered", True):
                # Commands without notify get no status of their own when they succeed.
                for earlier in login.commands[: login.commands.index(ended)]:
                    if not earlier.orb.notify:
                        self.close(earlier, A_LATER_STATUS)
            self.close(ended, "status")
        elif status.orb in login.written:
            login.written.remove(status.orb)
            login.inferred = False
        if status.sense and status.sense.key == SenseKey.UNIT_ATTENTION and not login.settings:
            login.block_size = None
        if status.dead:
            self.drop(login, "dead agent")

    def _managed(self, target: TargetState, peer: str, orb: ManagementOrb) -> None:
        logins = list(target.logins.values())
        own = [login for login in logins if login.login_id == orb.id]
        if orb.function == Function.RECONNECT:
            for login in own:
                login.initiator, login.node_id_stale = peer, False
                if login.dropped_by == "bus reset":
                    login.dropped_by = None
            return
        own = own or [login for login in target.logins_of(peer) if login.login_id is None][:1]
        units = {login.unit for login in own}
        dropped: dict[int, list[TrackedLogin]] = {
            Function.LOGOUT: own,
            Function.ABORT_TASK_SET: own,
            Function.LOGICAL_UNIT_RESET: [login for login in logins if login.unit in units],
            Function.TARGET_RESET: logins,
        }
        for login in dropped.get(orb.function, ()):
            self.drop(login, display_name(Function, orb.function))

    def _management_response(
        self, target: TargetState, t: TrackedTransaction, asked: TrackedManagement, write: Packet
    ) -> None:
        ends, orb, data = (t.requester, t.responder, t), asked.orb, write.data
        if orb is None or write.offset != orb.response & POINTER_MASK:
            return  # the rest of a long list of logins
        if orb.function == Function.LOGIN and len(data) >= 12:
            response = LoginResponse.unpack(data.ljust(LoginResponse.SIZE, b"\0"))
            address = response.command_block_agent & POINTER_MASK
            for old in list(target.logins.values()):
                replaced = old.address == address or old.login_id == response.login_id
                if replaced or len(target.logins) >= MAX_LOGINS:
                    self.drop(target.logins.pop(old.address), "a newer login")
            place = target.name, t.responder, address, orb.status_fifo & POINTER_MASK
            t.login = TrackedLogin(*place, response.login_id, orb.id)
            target.add_login(t.login, asked.agent, orb.id)
            self._out.append(decoded.LoginStored(*ends, response))
        elif orb.function == Function.QUERY_LOGINS and len(data) >= QueryLoginsHeader.SIZE:
            starts = range(QueryLoginsHeader.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
            logins = [LoginEntry.unpack(data[at : at + LoginEntry.SIZE]) for at in starts]
            max_logins = QueryLoginsHeader.unpack(data).max_logins
            self._out.append(decoded.LoginsListed(*ends, max_logins, logins))


def _only_for_a_scanner(orb: CommandOrb, cdb: bytes) -> bool:
    """Whether this is SET WINDOW or SCAN with its list. On a disk, neither opcode takes data."""
    info = describe_cdb(cdb, device_type=DeviceType.SCANNER)
    has_list = not (orb.direction or orb.page_table_present) and 0 < orb.data_size == info.transfer
    return has_list and info.name in ("SET WINDOW", "SCAN")


def _follow(login: TrackedLogin, address: int, link: NextOrb) -> None:
    login.doorbell, login.dropped_by = False, None
    login.tail = address if link.null and address != UNKNOWN_ADDRESS else None
    login.next = None if link.null else link.next_orb & POINTER_MASK


def _no_data_yet(command: TrackedCommand, t: TrackedTransaction, head: bytes) -> decoded.DataMoved:
    direction = "in" if command.orb.direction else "out"
    return decoded.DataMoved(t.requester, command.holder, t, command.address, direction, head)


def _count(command: TrackedCommand, t: TrackedTransaction, data: bytes, length: int) -> None:
    """Add a data write, or the response to a data read, to what a command has moved."""
    moved = command.data = command.data or _no_data_yet(command, t, data[:HEAD])
    command.inferred = t.inferred = t.inferred or command.inferred
    command.moved += length
    moved.transaction = t
    moved.length += length
    moved.missing += length - len(data)
    moved.packets += 1
    moved.crc32 = zlib.crc32(data, moved.crc32)
