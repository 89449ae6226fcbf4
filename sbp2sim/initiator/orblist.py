"""The initiator's side of one fetch agent: the list of ORBs, and what became of each.

The last ORB stays in memory after its status, because a doorbell makes the target read it again.
Memory is reused only once a status, an agent reset or a bus reset shows that the target is done.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import NamedTuple

from busmodel import Failure, TransactionError
from busmodel.codes import MAX_PAYLOAD
from busmodel.timeline import SECOND, Future, nanoseconds, on_timeline
from busmodel.transactions import Transaction
from sbp2sim.errors import InputError
from sbp2sim.initiator.command import Command, MappedOrb, Result
from sbp2sim.initiator.discovery import TARDY_PAUSE, TARDY_TRIES, Route
from sbp2sim.initiator.errors import NoStatus, NoStatusReason, aborted, bus_was_reset, refused
from sbp2sim.initiator.node import InitiatorNode
from sbp2sim.initiator.status_fifo import StatusQueue
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.orb import NextOrb
from sbp2sim.protocol.registers import POINTER_MASK, AgentRegister
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import AgentState
from sbp2sim.protocol.status import Src, Status
from sbp2sim.protocol.unit_directory import UnitInfo, max_rec_bytes

COMMAND_TIMEOUT = 30.0


class LoginOptions(NamedTuple):
    """The options of `Initiator.login` that govern how the driver uses a login."""

    doorbell: bool
    fast_start: bool
    recover: bool
    busy_timeout: int | None


class Request:
    """A command that `Session.submit` has handed to the target."""

    __slots__ = ("_list", "_orb", "address", "timeline")

    def __init__(self, orbs: "OrbList", orb: MappedOrb) -> None:
        self._list, self._orb, self.timeline = orbs, orb, orbs.timeline
        #: The address of the command's ORB.
        self.address = orb.address

    @property
    def done(self) -> bool:
        """Whether `result` would return or raise at once."""
        return self._orb.outcome.done

    @on_timeline
    async def result(self, timeout: float = COMMAND_TIMEOUT) -> Result:
        """Wait for the status. Raises NoStatus if none comes; a timeout resets the agent."""
        return await self._list.result(self._orb, timeout)


class OrbList:
    """The ORBs that the driver has given to one fetch agent, and its writes to that agent."""

    def __init__(
        self, host: InitiatorNode, unit: UnitInfo, agent: int, options: LoginOptions
    ) -> None:
        self.timeline = host.timeline
        self.unsolicited = StatusQueue(host.timeline, "unsolicited status")
        self.wants_unsolicited = False
        #: The agent is dead, or in a state that the driver cannot know.
        self.needs_reset = False
        #: Why the target would refuse this login's writes, if the driver knows.
        self.error_suffix = ""
        #: The target has given the login's ID or registers to another of ours.
        self.superseded = False
        self._host, self._unit, self.agent, self._options = host, unit, agent, options
        # A plain dict would walk over its deleted entries to find the oldest one.
        self._outstanding: OrderedDict[int, MappedOrb] = OrderedDict()
        self._finished: list[MappedOrb] = []  # whose ORB the target may read again
        self._tail: MappedOrb | None = None
        self._count = 0
        self._fast_start: Transaction | None = None  # the last write to that register
        self._resetting: Future[None] | None = None

    async def submit(self, commands: Sequence[Command]) -> list[MappedOrb]:
        """Append ORBs to the list and tell the target."""
        host, resets = self._host, self._host.resets
        if not self._unit.ordered and not all(command.notify for command in commands):
            raise InputError("on an unordered target nothing tells of success without notify")
        while True:
            route = await self._route()
            if host.resets != resets:
                raise bus_was_reset()
            if not (self.needs_reset or self._resetting):
                break
            await self.reset_agent()
        fast_start = self._fast_start_room(route)
        by_doorbell = self._options.doorbell and not fast_start
        restart = self._tail is None or not (by_doorbell or self._outstanding)
        previous, orbs, size = None if restart else self._tail, [], self._unit.orb_size
        for command in commands:
            self._count += 1
            orb = MappedOrb(host.heap, command, host.node, route.speed, size, self._count)
            self._tail = self._outstanding[orb.address] = orb
            if previous is not None:
                host.memory.write(previous.address, NextOrb(False, orb.address).pack())
            orbs.append(previous := orb)
        if not orbs:
            return orbs
        if restart and fast_start:
            send = partial(self._write_fast_start, route, orbs[0], fast_start)
            self._signal(send, RegisterName.FAST_START, orbs, TARDY_TRIES)
            return orbs
        register = AgentRegister.ORB_POINTER if restart else AgentRegister.DOORBELL
        send = partial(self._write, route, register, orbs[0].address if restart else 0)
        if self._fast_start is None or self._fast_start.done:
            self._signal(send, register.name, orbs, TARDY_TRIES)
        else:  # its copy of the ORB lacks the new link, so the doorbell must not pass it
            later = partial(self._signal_later, send, register.name, orbs, TARDY_TRIES)
            self._fast_start.then(later)
        return orbs

    def _write_fast_start(self, route: Route, orb: MappedOrb, room: int) -> Transaction:
        assert self._unit.fast_start is not None
        address = self.agent + self._unit.fast_start.register_offset
        data = orb.fast_start(self._unit.orb_size, room)
        self._fast_start = self._host.node.write(route.node_id, address, data, route.speed)
        return self._fast_start

    def _fast_start_room(self, route: Route) -> int:
        """The longest FAST_START write that the driver may send, or 0 if it is to send none."""
        unit, entry = self._unit, self._unit.fast_start
        if entry is None or not self._options.fast_start or not entry.usable:
            return 0
        room = min(entry.payload_bytes, MAX_PAYLOAD[route.speed], max_rec_bytes(unit.rom.bus_info))
        return room if room >= FastStartHeader.SIZE + unit.orb_size else 0

    async def result(self, orb: MappedOrb, timeout: float) -> Result:
        timeline, interval = self.timeline, SECOND
        deadline = timeline.now + nanoseconds(timeout)
        while not await timeline.wait(orb.outcome, max(min(interval, deadline - timeline.now), 0)):
            if timeline.now >= deadline:
                message = f"no status came within {timeout:g} s"
                orb.outcome.fail(NoStatus(NoStatusReason.TIMEOUT, message))
                await timeline.wait(self.reset_agent(), SECOND)
            else:
                await self._poll_dead_agent()
                interval *= 2
        return orb.outcome.result()

    def _signal(
        self, send: Callable[[], Transaction], register: str, orbs: list[MappedOrb], tries: int
    ) -> None:
        """Send the write that tells the target of `orbs`, and fail them if it is refused."""

        def ended() -> None:
            error = signal.error
            if not isinstance(error, TransactionError):
                return
            if error.failure is Failure.TARDY and tries:
                again = partial(self._signal_later, send, register, orbs, tries - 1)
                self.timeline.call_after(TARDY_PAUSE, again)
            # A write that was merely answered late has still arrived.
            elif error.failure not in (Failure.TIMEOUT, Failure.BUS_RESET):
                self.needs_reset = True
                for orb in orbs:
                    orb.outcome.fail(refused(register, error, self.error_suffix))

        signal = send()
        signal.then(ended)

    def _signal_later(
        self, send: Callable[[], Transaction], register: str, orbs: list[MappedOrb], tries: int
    ) -> None:
        if not (orbs[0].outcome.done or self._resetting):
            self._signal(send, register, orbs, tries)

    def take_status(self, status: Status) -> bool:
        """Handle a block written to this login's Status_FIFO; False if it is for no ORB of ours."""
        if status.src == Src.UNSOLICITED:
            self.unsolicited.put(status)
            self.needs_reset |= status.dead
            self.enable_unsolicited_again()
            return True
        orb = self._outstanding.get(status.orb)
        if orb is not None:
            if self._unit.ordered and len(self._outstanding) > 1:
                before = takewhile(lambda other: other is not orb, self._outstanding.values())
                for earlier in list(before):
                    if not earlier.command.notify:  # so its silence meant success
                        self._finish(earlier, Status(earlier.address, Src.NEXT_ORB_SET))
            self._finish(orb, status)
        if status.dead:
            self.needs_reset = True
            lost = aborted("the fetch agent died before it came to this ORB")
            for other in self._outstanding.values():
                # On an ordered target an earlier ORB has run, and its status was lost.
                ran = self._unit.ordered and orb is not None and other.number < orb.number
                other.never_ran = other.command.notify and not ran
                other.outcome.fail(aborted("its status was lost") if ran else lost)
        return orb is not None

    def _finish(self, orb: MappedOrb, status: Status) -> None:
        del self._outstanding[orb.address]
        orb.outcome.resolve(Result(orb.command, status, orb.data()))
        orb.free_buffer(in_doubt=bool(status.resp or status.sbp_status))
        # The target has moved past every earlier ORB.
        kept = []
        for other in self._finished:
            if other.number < orb.number:
                self._host.heap.free(other.address)
            else:
                kept.append(other)
        self._finished = [*kept, orb]

    def drop(self, lost: NoStatus) -> None:
        """The target has let go of every ORB: fail those that wait, and free them all."""
        for orb in self._outstanding.values():
            orb.outcome.fail(lost)
            orb.free_buffer(in_doubt=True)
        self._host.heap.free_deferred(*self._outstanding)
        self._host.heap.free(*[orb.address for orb in self._finished])
        self._outstanding, self._finished, self._tail = OrderedDict(), [], None
        self.needs_reset = False

    def reset_agent(self) -> Future[None]:
        """Write AGENT_RESET, once for all who ask meanwhile; it goes on if they stop waiting."""
        if self._resetting is None:
            self._resetting = self._host.spawn_shielded(self._reset_agent())
        return self._resetting

    async def _reset_agent(self) -> None:
        self.needs_reset = True
        try:
            await self.write(AgentRegister.AGENT_RESET)
        finally:
            self._resetting = None
        self.drop(aborted("the fetch agent was reset before the status came"))
        self.enable_unsolicited_again()

    async def _poll_dead_agent(self) -> None:
        """Read AGENT_STATE: another initiator's reset makes the agent DEAD without a status."""
        try:
            if await self.read(AgentRegister.AGENT_STATE) != AgentState.DEAD:
                return
            pointer = await self.read(AgentRegister.ORB_POINTER) & POINTER_MASK
        except NoStatus:
            return
        known = {orb.address: orb.number for orb in self._finished}
        known |= {address: orb.number for address, orb in self._outstanding.items()}
        self.needs_reset = True
        for orb in self._outstanding.values():
            orb.never_ran = orb.number > known.get(pointer, 0)
            orb.outcome.fail(aborted("the fetch agent is DEAD"))

    def enable_unsolicited_again(self) -> None:
        if self.wants_unsolicited and not self.needs_reset:
            # If this fails, the next command reports the condition.
            self._host.spawn_shielded(self.write(AgentRegister.UNSOLICITED_STATUS_ENABLE))

    async def write(self, register: AgentRegister) -> None:
        await self._access(register, partial(self._write, await self._route(), register, 0))

    async def read(self, register: AgentRegister) -> int:
        node, address = self._host.node, self.agent + register
        route = await self._route()
        send = partial(node.read_quadlet, route.node_id, address, route.speed)
        if register is AgentRegister.ORB_POINTER:
            send = partial(node.read, route.node_id, address, 8, route.speed)
        return int.from_bytes(await self._access(register, send))

    async def _access(self, register: AgentRegister, send: Callable[[], Transaction]) -> bytes:
        try:
            return await self._host.discovery.until_awake(send)
        except TransactionError as error:
            raise refused(register.name, error, self.error_suffix) from error

    def check_not_superseded(self) -> None:
        if self.superseded:
            message = "this login has ended, and a newer one has its place"
            raise NoStatus(NoStatusReason.REFUSED, message)

    async def _route(self) -> Route:
        route = await self._host.discovery.route(self._unit.eui64)
        self.check_not_superseded()
        return route

    def _write(self, route: Route, register: AgentRegister, value: int) -> Transaction:
        node, address = self._host.node, self.agent + register
        if register is AgentRegister.ORB_POINTER:
            return node.write(route.node_id, address, value.to_bytes(8), route.speed)
        return node.write_quadlet(route.node_id, address, value, route.speed)

    def bus_reset(self) -> None:
        if not self.error_suffix:
            self.error_suffix = " (the bus was reset, and this login has not reconnected)"
        self.drop(bus_was_reset())
