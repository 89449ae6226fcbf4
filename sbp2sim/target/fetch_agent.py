"""The fetch agent: it walks the initiator's ORB list and gives each ORB to the task set.

`FETCH_AGENT` in protocol/states.py says what each register write and each link does.

A DOORBELL write must never be lost, though it may come while a null next_ORB is already on its
way here. So every such write sets a flag, the flag is cleared just before each read of an ORB,
and it is tested when the list has ended.
"""

from collections.abc import Awaitable, Callable
from functools import lru_cache, partial

from busmodel.codes import RCode, TCode
from busmodel.packet import Packet
from busmodel.space import RCodeError, Register
from busmodel.timeline import Process, Signal
from busmodel.transactions import TransactionError
from sbp2sim.events import AgentChange
from sbp2sim.protocol.fast_start import FastStart, FastStartHeader
from sbp2sim.protocol.orb import CommandOrb, NextOrb
from sbp2sim.protocol.registers import POINTER_MASK, AgentRegister
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import FETCH_AGENT, AgentAction, AgentEvent, AgentState
from sbp2sim.protocol.status import FailedObject
from sbp2sim.target.connection import Connection
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import Hooks, RequestTag
from sbp2sim.target.layout import UnitDirectory
from sbp2sim.target.registers import TargetRegister
from sbp2sim.target.status_fifo import StatusWriter
from sbp2sim.target.task_set import FetchedOrb, TaskSet

# A driver sends the same few ORBs again and again, with other CDBs.
_unpack_orb = lru_cache(maxsize=256)(CommandOrb.unpack)
_unpack_link = lru_cache(maxsize=256)(NextOrb.unpack)
# Looking up an enum's member is slow, and these are needed for every command.
_NOTHING, _SET_DOORBELL, _REFUSE = AgentAction.NOTHING, AgentAction.SET_DOORBELL, AgentAction.REFUSE
_NAMES = {state: state.name for state in AgentState}


class FetchAgent:
    """The command block agent of one login: its registers, and the process that fetches ORBs."""

    def __init__(
        self,
        connection: Connection,
        directory: UnitDirectory,
        tasks: TaskSet,
        fifo: StatusWriter,
        hooks: Hooks,
    ) -> None:
        self.state = AgentState.RESET
        self.orb_pointer = 0
        self.doorbell = False
        self._connection, self._directory = connection, directory
        self._tasks, self._fifo, self._hooks = tasks, fifo, hooks
        self._doorbell_signal = Signal(connection.node.timeline)
        self._fetcher: Process[None] | None = None

    async def _fetch(self, given: FastStart | None) -> None:
        """Follow the list from ORB_POINTER, through every suspension, until stopped.

        The first ORB need not be read if a FAST_START write has `given` it.
        """
        tasks, orb_size = self._tasks, self._directory.orb_size
        try:
            while True:
                while tasks.full:
                    await tasks.slot_freed.wait()
                raw = given.orb if given else await self._read_orb(orb_size, Role.ORB)
                orb = _unpack_orb(raw[: CommandOrb.SIZE])
                task = FetchedOrb(self.orb_pointer, orb, raw[CommandOrb.SIZE :], orb.null)
                if given:
                    task.page_table, given = given.page_table, None
                tasks.add(task)
                link: NextOrb = orb
                while link.null:
                    self.fire(AgentEvent.END_OF_LIST)
                    while not self.doorbell:
                        await self._doorbell_signal.wait()
                    link = _unpack_link(await self._read_orb(NextOrb.SIZE, Role.NEXT_ORB))
                task.last = False
                self.orb_pointer = link.next_orb & POINTER_MASK
                self.fire(AgentEvent.NEXT_ORB)
        except TransactionError as error:
            # Queued like a task, so that the ORBs before it get their status first.
            failure = RequestFailed.transport(FailedObject.ORB, error.failure)
            tasks.add(FetchedOrb(self.orb_pointer, CommandOrb(), b"", last=True, failure=failure))

    def _read_orb(self, length: int, role: Role) -> Awaitable[bytes]:
        self.doorbell = False
        return self._connection.read(self.orb_pointer, length, role)

    def fire(self, event: AgentEvent, pointer: int = 0, given: FastStart | None = None) -> None:
        """Take one step of the state table."""
        old = self.state
        action, self.state = FETCH_AGENT[old, event]
        node = self._connection.node
        if action is _NOTHING:
            pass
        elif action is _SET_DOORBELL:
            self.doorbell = True
            self._doorbell_signal.notify()
        elif action is AgentAction.START:
            self._stop_fetching()
            self.orb_pointer = pointer & POINTER_MASK
            self._fetcher = node.timeline.spawn(self._fetch(given))
        elif action is AgentAction.DROP:
            self.stop()
        elif action is AgentAction.CLEAR:
            self.stop()
            self.orb_pointer, self.doorbell = 0, False
            self._fifo.unsolicited_enabled = False
        if node.bus.listeners:
            change = self._connection.login_id, _NAMES[old], _NAMES[self.state], str(event)
            node.bus.emit(AgentChange(node.name, *change, self.orb_pointer))
        if action is _REFUSE:
            raise RCodeError(RCode.CONFLICT_ERROR)

    def stop(self) -> None:
        """Drop all tasks, without status."""
        self._stop_fetching()
        self._tasks.clear()

    def _stop_fetching(self) -> None:
        if self._fetcher is not None:
            self._fetcher.cancel()

    def map_registers(self, base: int) -> None:
        """Put the agent's registers into the node's address space."""
        at = AgentRegister
        for register in (
            Register(base + at.AGENT_STATE, read=lambda _: self.state),
            Register(base + at.AGENT_RESET, write=self._reset),
            Register(base + at.ORB_POINTER, 8, read=lambda _: self.orb_pointer, write=self._start),
            Register(base + at.DOORBELL, write=lambda *_: self.fire(AgentEvent.DOORBELL)),
            Register(base + at.UNSOLICITED_STATUS_ENABLE, write=self._enable_unsolicited),
        ):
            role = Role[at(register.address - base).name]
            self._map(register.address, register.size, role, register.handle)
        if entry := self._directory.fast_start:
            address = base + entry.register_offset
            write = partial(self._fast_start, address, entry.payload_bytes)
            self._map(address, entry.payload_bytes, Role.FAST_START, write)

    def _map(self, address: int, size: int, role: Role, handle: Callable[[Packet], bytes]) -> None:
        tag, serve = RequestTag(role, self._connection.lun), partial(self._serve, handle)
        region = TargetRegister(address, tag, serve, self._hooks, lambda: self.state)
        self._connection.node.space.map(address, size, region)

    def _serve(self, handle: Callable[[Packet], bytes], request: Packet) -> bytes:
        self._connection.check_source(request)
        return handle(request)

    def _fast_start(self, address: int, longest: int, request: Packet) -> bytes:
        orb_size = self._directory.orb_size
        whole = FastStartHeader.SIZE + orb_size <= request.length <= longest
        if request.tcode is not TCode.WRITE_BLOCK_REQUEST or request.offset != address or not whole:
            raise RCodeError(RCode.TYPE_ERROR)
        given = FastStart.unpack(request.data, orb_size)
        waiting_at = self.orb_pointer if self.state is AgentState.SUSPENDED else None
        if given.previous_orb in (None, waiting_at):
            self.fire(AgentEvent.FAST_START, given.this_orb, given)
        else:  # the agent is elsewhere in the list, and will come to this ORB by its link
            self.fire(AgentEvent.DOORBELL)
        return b""

    def _start(self, request: Packet, pointer: int) -> None:
        self.fire(AgentEvent.ORB_POINTER, pointer)

    def _reset(self, request: Packet, value: int) -> None:
        self.fire(AgentEvent.AGENT_RESET)
        self._hooks.notify_reset("agent-reset", self._connection.lun)

    def _enable_unsolicited(self, request: Packet, value: int) -> None:
        if self.state is not AgentState.DEAD:
            self._fifo.enable_unsolicited()
