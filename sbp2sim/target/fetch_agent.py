"""The fetch agent: it walks the initiator's ORB list and gives each ORB to the task set.

The initiator keeps its ORBs in its own memory, each with a link, next_ORB, to the one after it.
It writes the address of the first to ORB_POINTER, and the agent reads them one by one. At a null
link the agent is SUSPENDED. To add an ORB, the initiator changes that link and writes DOORBELL,
whereupon the agent reads the link again.

`_follow_list` is that walk. `fire` changes the state, by the table `FETCH_AGENT` in
protocol/states.py. The rest of the class turns each register write into an event for `fire`.

A DOORBELL write must never be lost, though it may come while a null link is already on its way
here. So every such write sets a flag, the flag is cleared just before each read of an ORB or a
link, and it is tested when the list has ended.
"""

from collections.abc import Callable
from functools import partial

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

    # Walking the list

    async def _follow_list(self, given: FastStart | None) -> None:
        """Fetch the ORBs from ORB_POINTER on, until the agent is stopped or a read fails."""
        try:
            while True:
                while self._tasks.full:
                    await self._tasks.slot_freed.wait()
                task = await self._fetch_orb(given)
                given = None
                self._tasks.add(task)
                self.orb_pointer = await self._wait_for_link(task.orb)
                task.last = False
                self.fire(AgentEvent.NEXT_ORB)
        except TransactionError as error:
            # Queued like a task, so that the ORBs before it get their status first.
            failure = RequestFailed.transport(FailedObject.ORB, error.failure)
            task = FetchedOrb(self.orb_pointer, CommandOrb(), b"", last=True, failure=failure)
            self._tasks.add(task)

    async def _fetch_orb(self, given: FastStart | None) -> FetchedOrb:
        """The ORB at ORB_POINTER. It need not be read if a FAST_START write has `given` it."""
        if given:
            raw, page_table = given.orb, given.page_table
        else:
            raw, page_table = await self._read(self._directory.orb_size, Role.ORB), b""
        orb, cdb = CommandOrb.unpack(raw), raw[CommandOrb.SIZE :]
        return FetchedOrb(self.orb_pointer, orb, cdb, last=orb.null, page_table=page_table)

    async def _wait_for_link(self, link: NextOrb) -> int:
        """The address of the next ORB. A null link is read again after each DOORBELL write."""
        while link.null:
            self.fire(AgentEvent.END_OF_LIST)
            while not self.doorbell:
                await self._doorbell_signal.wait()
            link = NextOrb.unpack(await self._read(NextOrb.SIZE, Role.NEXT_ORB))
        return link.next_orb & POINTER_MASK

    async def _read(self, length: int, role: Role) -> bytes:
        """Read from ORB_POINTER. A DOORBELL write from now on may be about a newer link."""
        self.doorbell = False
        return await self._connection.read(self.orb_pointer, length, role)

    # Changing state

    def fire(self, event: AgentEvent, pointer: int = 0, given: FastStart | None = None) -> None:
        """Take one step of the state table. An event that starts the agent has a `pointer`."""
        old = self.state
        action, self.state = FETCH_AGENT[old, event]
        match action:
            case AgentAction.START:
                self._stop_fetching()
                self.orb_pointer = pointer & POINTER_MASK
                self._fetcher = self._connection.node.timeline.spawn(self._follow_list(given))
            case AgentAction.SET_DOORBELL:
                self.doorbell = True
                self._doorbell_signal.notify()
            case AgentAction.DROP:
                self.stop()
            case AgentAction.CLEAR:
                self.stop()
                self.orb_pointer, self.doorbell = 0, False
                self._fifo.unsolicited_enabled = False
        self._report(old, event)
        if action is AgentAction.REFUSE:
            raise RCodeError(RCode.CONFLICT_ERROR)

    def stop(self) -> None:
        """Stop fetching and drop all tasks, without status."""
        self._stop_fetching()
        self._tasks.clear()

    def _stop_fetching(self) -> None:
        if self._fetcher is not None:
            self._fetcher.cancel()

    def _report(self, old: AgentState, event: AgentEvent) -> None:
        """Tell the trace and the other listeners of a step of the state table."""
        node, login_id = self._connection.node, self._connection.login_id
        if node.bus.listeners:
            step = old.name, self.state.name, event.value
            node.bus.emit(AgentChange(node.name, login_id, *step, self.orb_pointer))

    # The registers

    def map_registers(self, base: int) -> None:
        """Put the agent's registers into the node's address space, from `base` on."""
        at = AgentRegister
        for register in (
            Register(base + at.AGENT_STATE, read=lambda _: self.state),
            Register(base + at.AGENT_RESET, write=self._write_agent_reset),
            Register(
                base + at.ORB_POINTER, 8, read=lambda _: self.orb_pointer, write=self._write_pointer
            ),
            Register(base + at.DOORBELL, write=self._write_doorbell),
            Register(base + at.UNSOLICITED_STATUS_ENABLE, write=self._write_unsolicited_enable),
        ):
            role = Role[AgentRegister(register.address - base).name]
            self._map(register.address, register.size, role, register.handle)
        if entry := self._directory.fast_start:
            address = base + entry.register_offset
            write = partial(self._write_fast_start, address, entry.payload_bytes)
            self._map(address, entry.payload_bytes, Role.FAST_START, write)

    def _map(self, address: int, size: int, role: Role, handle: Callable[[Packet], bytes]) -> None:
        """Map one register, which only the login's initiator may use."""

        def serve(request: Packet) -> bytes:
            self._connection.check_source(request)
            return handle(request)

        tag = RequestTag(role, self._connection.lun)
        region = TargetRegister(address, tag, serve, self._hooks, lambda: self.state)
        self._connection.node.space.map(address, size, region)

    def _write_agent_reset(self, request: Packet, value: int) -> None:
        self.fire(AgentEvent.AGENT_RESET)
        self._hooks.notify_reset("agent-reset", self._connection.lun)

    def _write_pointer(self, request: Packet, pointer: int) -> None:
        self.fire(AgentEvent.ORB_POINTER, pointer)

    def _write_doorbell(self, request: Packet, value: int) -> None:
        self.fire(AgentEvent.DOORBELL)

    def _write_unsolicited_enable(self, request: Packet, value: int) -> None:
        if self.state is not AgentState.DEAD:
            self._fifo.enable_unsolicited()

    def _write_fast_start(self, address: int, longest: int, request: Packet) -> bytes:
        """SBP-3's way to start the agent, by a write that carries the ORB itself."""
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
