"""Logins: who may use a logical unit, and how that outlasts a bus reset."""

from collections.abc import Awaitable, Iterator, Sequence

from busmodel.codes import BROADCAST
from busmodel.node import Node
from busmodel.packet import Packet
from busmodel.space import ReadOnly
from busmodel.timeline import SECOND, Timer, nanoseconds
from sbp2sim.events import LoginChange, PendingSenseChanged
from sbp2sim.protocol.orb import ManagementOrb
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.states import LOGIN, AgentEvent, LoginEvent, LoginState
from sbp2sim.scsi import LogicalUnit, Nexus
from sbp2sim.target import power, rom
from sbp2sim.target.connection import Connection
from sbp2sim.target.data_transfer import DataMover
from sbp2sim.target.fetch_agent import FetchAgent
from sbp2sim.target.hooks import Hooks
from sbp2sim.target.layout import UnitDirectory, agent_slots
from sbp2sim.target.settings import TargetSettings
from sbp2sim.target.status_fifo import StatusWriter
from sbp2sim.target.task_set import FetchedOrb, TaskSet

#: With `fresh_logins`, the number of fetch agents after which the first is used again.
FRESH_AGENTS = 256


class LoginTable:
    """All the logins of one target, oldest first."""

    def __init__(
        self,
        node: Node,
        settings: TargetSettings,
        units: Sequence[LogicalUnit],
        directories: Sequence[UnitDirectory],
    ) -> None:
        self.node, self.settings, self.units = node, settings, units
        self.directories, self.hooks = directories, Hooks(self.of)
        self.by_id: dict[int, LoginDescriptor] = {}
        self._next_id = settings.first_login_id
        self._first_slot = 0
        # The slot that each management agent last gave out. Its login may not be listed yet.
        self._newest: dict[UnitDirectory, int] = {}

    def __iter__(self) -> Iterator["LoginDescriptor"]:
        return iter(list(self.by_id.values()))

    def power_on(self) -> None:
        if not self.settings.fresh_logins:
            self._next_id = self.settings.first_login_id

    def to(self, lun: int) -> list["LoginDescriptor"]:
        return [login for login in self if login.lun == lun]

    def of(self, nexus: Nexus) -> "LoginDescriptor":
        return next(login for login in self if login.nexus is nexus)

    def allocate(self, directory: UnitDirectory) -> tuple[int, int, int]:
        """Choose a new login's ID, and the number and address of its fetch agent.

        IDs count on, so that a stale one does not soon name another login. Agents are reused,
        unless the setting `fresh_logins` forbids that.
        """
        while self._next_id in self.by_id:
            self._next_id = (self._next_id + 1) % 0x10000
        login_id, self._next_id = self._next_id, (self._next_id + 1) % 0x10000
        self._newest.pop(directory, None)
        taken = {login.slot for login in self} | set(self._newest.values())
        reserved = power.REGISTERS if rom.has_power_registers(self.settings) else ()
        slots = agent_slots(self.directories, self.settings, reserved)
        slot, address = next(
            free for free in slots if free[0] not in taken and free[0] >= self._first_slot
        )
        if self.settings.fresh_logins:
            self._first_slot = (slot + 1) % FRESH_AGENTS
        self._newest[directory] = slot
        return login_id, slot, address


class LoginDescriptor:
    """One initiator's access to one logical unit, with its fetch agent, task set and Status_FIFO.

    It joins the table at `fire(LoginEvent.LOGIN)`.
    """

    def __init__(
        self, logins: LoginTable, directory: UnitDirectory, orb: ManagementOrb, eui64: int
    ) -> None:
        self._logins, self.node, settings = logins, logins.node, logins.settings
        self.id, self.slot, self.agent_address = logins.allocate(directory)
        self.directory, self.lun = directory, directory.luns[orb.id]
        self.unit = logins.units[self.lun]
        self.eui64, self.exclusive = eui64, orb.exclusive
        self.hold_seconds = min(1 << orb.reconnect, settings.max_reconnect)
        self.state = LoginState.NONE
        self.expires = 0
        self.nexus = Nexus(eui64, self._conditions_changed)
        self.connection = connection = Connection(self.node, self.id, self.lun)
        address = orb.status_fifo & POINTER_MASK
        self.fifo = fifo = StatusWriter(
            connection, address, self.nexus, lambda: self.agent.state, settings.status_size
        )
        hooks, die = logins.hooks, lambda: self.agent.fire(AgentEvent.ERROR)
        self.tasks = TaskSet(connection, settings, hooks, self._run, fifo.write, die)
        self.agent: FetchAgent = FetchAgent(connection, directory, self.tasks, fifo, hooks)
        self._buffer = rom.TARGET_BUFFER_SIZE * (self.slot + 1)
        self._expiry: Timer | None = None

    def fire(self, event: LoginEvent, request: Packet | None = None) -> None:
        """Take one step of the state table. `request` is the write that asked to connect."""
        if not self._logins.hooks.allow_login_event(self, event):
            return
        old, self.state = self.state, LOGIN[self.state, event]
        node, peer = self.node, self.connection
        names = f"{self.eui64:016x}", old.value, self.state.value, event.value
        node.bus.emit(LoginChange(node.name, self.id, self.lun, *names))
        if self._expiry is not None:
            self._expiry.cancel()
        peer.node_id, peer.speed = (request.source, request.speed) if request else (BROADCAST, 0)
        if old is LoginState.NONE:
            self._logins.by_id[self.id] = self
            self.agent.map_registers(self.agent_address)
            self.unit.login(self.nexus)
        elif self.state is LoginState.AWAITING_RECONNECT:
            self.agent.fire(AgentEvent.BUS_RESET)
            hold = self.hold_seconds * SECOND
            self.expires = node.timeline.now + hold
            hold += nanoseconds(self._logins.settings.reconnect_grace)
            self._expiry = node.timeline.call_after(hold, lambda: self.fire(LoginEvent.EXPIRY))
        elif self.state is LoginState.NONE:
            self._end()

    def abort_tasks(self) -> None:
        """Drop the task set and make the agent DEAD, unless the login awaits a reconnect.

        Such a login has no tasks, and its initiator expects to find the agent in RESET.
        """
        if self.state is LoginState.CONNECTED:
            self.agent.fire(AgentEvent.ABORT)

    def _run(self, task: FetchedOrb) -> Awaitable[None]:
        return self._logins.hooks.execute(self.unit, DataMover(self.connection, self.nexus, task))

    def _end(self) -> None:
        self.agent.stop()
        self.fifo.unsolicited_enabled = False
        self.node.space.unmap(self.agent_address, self.directory.agent_size)
        self.node.space.unmap(self._buffer, rom.TARGET_BUFFER_SIZE)
        if self.node.link_active:  # a unit without power gets no call
            self.unit.logout(self.nexus)
        del self._logins.by_id[self.id]

    def publish(self, data: bytes) -> int:
        padded = data + bytes(-len(data) % 4)
        self.node.space.unmap(self._buffer, rom.TARGET_BUFFER_SIZE)
        if padded:
            region = TargetBuffer(self.connection, self._buffer, padded)
            self.node.space.map(self._buffer, len(padded), region)
        return self.node.node_id << 48 | self._buffer

    def _conditions_changed(self) -> None:
        if self.state is LoginState.NONE:
            return
        if self.node.bus.listeners:
            pending = [str(sense) for sense in self.nexus.pending]
            self.node.bus.emit(PendingSenseChanged(self.node.name, self.id, pending))
        self.fifo.offer_unsolicited()


class TargetBuffer(ReadOnly):
    """Target memory that only one login's initiator may read."""

    def __init__(self, connection: Connection, address: int, content: bytes) -> None:
        super().__init__(address, content)
        self._connection = connection

    def handle(self, request: Packet) -> bytes:
        self._connection.check_source(request)
        return super().handle(request)
