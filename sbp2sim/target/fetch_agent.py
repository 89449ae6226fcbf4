"""The fetch agent: it walks the initiator's ORB list and hands each ORB to the task set.

`FETCH_AGENT` in protocol/states.py says what each register write and each link does.

A doorbell must never be lost, though the ring may come while a null next_ORB is already on its
way here. So every ring sets a flag, the flag is cleared just before each read of an ORB, and
it is looked at when the list has ended.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from busmodel.codes import RCode
from busmodel.packet import Packet
from busmodel.space import RCodeError, Register
from busmodel.timeline import Process, Signal
from busmodel.transactions import TransactionError
from sbp2sim.events import AgentChange
from sbp2sim.protocol.orb import CommandOrb, NextOrb
from sbp2sim.protocol.registers import POINTER_MASK, AgentRegister
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import FETCH_AGENT, AgentAction, AgentEvent, AgentState
from sbp2sim.protocol.status import FailedObject
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.task_set import FetchedOrb, TaskSet

if TYPE_CHECKING:
    from sbp2sim.target.login import LoginDescriptor


class FetchAgent:
    def __init__(self, login: "LoginDescriptor") -> None:
        self.state = AgentState.RESET
        self.orb_pointer = 0
        self.doorbell = False
        self.tasks = TaskSet(login, on_error=lambda: self.fire(AgentEvent.ERROR))
        self._login = login
        self._rung = Signal(login.node.timeline)
        self._fetcher: Process[None] | None = None

    async def _fetch(self) -> None:
        """Follow the list from ORB_POINTER, through every suspension, until stopped."""
        login, tasks = self._login, self.tasks
        try:
            while True:
                await tasks.room()
                raw = await self._read_orb(login.orb_size, Role.ORB)
                orb = CommandOrb.unpack(raw)
                task = FetchedOrb(self.orb_pointer, orb, raw[CommandOrb.SIZE :], last=orb.null)
                tasks.add(task)
                link: NextOrb = orb
                while link.null:
                    self.fire(AgentEvent.END_OF_LIST)
                    while not self.doorbell:
                        await self._rung.wait()
                    link = NextOrb.unpack(await self._read_orb(NextOrb.SIZE, Role.NEXT_ORB))
                task.last = False
                self.orb_pointer = link.next_orb & POINTER_MASK
                self.fire(AgentEvent.NEXT_ORB)
        except TransactionError as error:
            # Queued like a task, so that the ORBs before it get their status first.
            failure = RequestFailed.transport(FailedObject.ORB, error.failure)
            tasks.add(FetchedOrb(self.orb_pointer, CommandOrb(), b"", last=True, failure=failure))

    async def _read_orb(self, length: int, role: Role) -> bytes:
        self.doorbell = False
        login = self._login
        asked = login.node.read(login.node_id, self.orb_pointer, length, login.speed)
        return await asked.about(role)

    def fire(self, event: AgentEvent, pointer: int = 0) -> None:
        """Take one step of the state table."""
        old = self.state
        action, self.state = FETCH_AGENT[old, event]
        node = self._login.node
        match action:
            case AgentAction.START:
                self._stop_fetching()
                self.orb_pointer = pointer & POINTER_MASK
                self._fetcher = node.timeline.spawn(self._fetch())
            case AgentAction.RING:
                self.doorbell = True
                self._rung.notify()
            case AgentAction.DROP:
                self.stop()
            case AgentAction.CLEAR:
                self.stop()
                self.orb_pointer, self.doorbell = 0, False
                self._login.fifo.unsolicited_enabled = False
        if node.bus.listeners:
            names = old.name, self.state.name, event.value
            node.bus.emit(AgentChange(node.name, self._login.id, *names, self.orb_pointer))
        if action is AgentAction.REFUSE:
            raise RCodeError(RCode.CONFLICT_ERROR)

    def stop(self) -> None:
        """Drop all tasks, without status."""
        self._stop_fetching()
        self.tasks.clear()

    def _stop_fetching(self) -> None:
        if self._fetcher is not None:
            self._fetcher.cancel()

    def registers(self, base: int) -> list[Register]:
        def reads(value: Callable[[], int]) -> Callable[[Packet], int]:
            def read(request: Packet) -> int:
                self._check_source(request)
                return value()

            return read

        def fires(event: AgentEvent) -> Callable[[Packet, int], None]:
            def write(request: Packet, value: int) -> None:
                self._check_source(request)
                self.fire(event, value)
                if event is AgentEvent.AGENT_RESET:
                    self._login.hooks.was_reset("agent-reset")

            return write

        return [
            Register(base + AgentRegister.AGENT_STATE, read=reads(lambda: self.state)),
            Register(base + AgentRegister.AGENT_RESET, write=fires(AgentEvent.AGENT_RESET)),
            Register(
                base + AgentRegister.ORB_POINTER,
                8,
                read=reads(lambda: self.orb_pointer),
                write=fires(AgentEvent.ORB_POINTER),
            ),
            Register(base + AgentRegister.DOORBELL, write=fires(AgentEvent.DOORBELL)),
            Register(base + AgentRegister.UNSOLICITED_STATUS_ENABLE, write=self._enable),
        ]

    def _enable(self, request: Packet, value: int) -> None:
        self._check_source(request)
        if self.state is not AgentState.DEAD:
            self._login.fifo.enable_unsolicited()

    def _check_source(self, request: Packet) -> None:
        if request.source != self._login.node_id:
            raise RCodeError(RCode.TYPE_ERROR)
