"""The machine that the driver runs on: its node, memory and FIFOs; and management requests."""

import dataclasses
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from busmodel import Bus, Failure, Memory, Node, Speed, TransactionError
from busmodel.codes import MAX_PAYLOAD, PRIVATE_SPACE
from busmodel.timeline import MILLISECOND, Future, nanoseconds
from configrom import BusInfo, Immediate, Key, build_rom
from sbp2sim.errors import InputError
from sbp2sim.initiator.discovery import Discovery
from sbp2sim.initiator.errors import NoStatus, NoStatusReason, StatusError, bus_was_reset, refused
from sbp2sim.initiator.heap import Heap
from sbp2sim.initiator.status_fifo import StatusFifos
from sbp2sim.protocol.orb import Function, LoginEntry, ManagementOrb, QueryLoginsHeader
from sbp2sim.protocol.status import Status
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.text import display_name

RETRY_LIMIT = 15
IMMEDIATE_PASSWORD = 8
FIRST_PAUSE, LONGEST_PAUSE = MILLISECOND // 10, 20 * MILLISECOND
MAX_LOGINS = 62

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class LoginList:
    """The answer to QUERY LOGINS. `data` is the response as the target stored it."""

    status: Status
    max_logins: int
    logins: list[LoginEntry]
    data: bytes


def password_bytes(password: str | bytes) -> bytes:
    data = password.encode(errors="replace") if isinstance(password, str) else bytes(password)
    if len(data) > 0xFFFF:
        raise InputError("no ORB can state a password of more than 65535 bytes")
    return data


class InitiatorNode:
    def __init__(self, bus: Bus, name: str, eui64: int, speed: Speed) -> None:
        max_rec = MAX_PAYLOAD[speed].bit_length() - 2
        info = BusInfo(max_rec=max_rec, max_rom=2, generation=1, link_spd=speed, eui64=eui64)
        root = [Immediate(Key.VENDOR, eui64 >> 40), Immediate(Key.NODE_CAPABILITIES, 0x0083C0)]
        self.node = node = Node(bus, name, build_rom(info, root), speed)
        self.eui64, self.timeline = eui64, bus.timeline
        self.memory = Memory()
        self.heap = Heap(self.memory)
        node.space.map(0, PRIVATE_SPACE, self.memory)
        node.csr.retry_limit = RETRY_LIMIT
        node.on_reset_start = self._bus_reset
        self.discovery = Discovery(node)
        self.resets = 0
        self.fifos = StatusFifos(node)
        self.on_bus_reset: Callable[[], object] = lambda: None
        self._awaited: dict[int, Future[Status]] = {}
        self._management_fifo = self.fifos.open(self.take_management_status)

    def _bus_reset(self) -> None:
        self.resets += 1
        self.discovery.forget_routes()
        for answer in self._awaited.values():
            answer.fail(bus_was_reset())
        self.on_bus_reset()

    def apart(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        """Run `work` to its end even if its caller stops waiting, so that the driver's picture
        stays true. An error is kept for whoever awaits it."""
        process = self.timeline.spawn(work)
        process.then(lambda: None)
        return process

    def take_management_status(self, status: Status) -> bool:
        answer = self._awaited.get(status.orb)
        if answer is not None:
            answer.resolve(status)
        return answer is not None

    async def manage(
        self, unit: UnitInfo, orb: ManagementOrb, password: bytes | None = None
    ) -> tuple[Status, bytes]:
        """Carry out a management function; return its good status and its response buffer."""
        heap, blocks = self.heap, []
        if orb.response_length:
            blocks.append(heap.allocate(orb.response_length))
            orb = dataclasses.replace(orb, response=blocks[-1])
        if password and len(password) > IMMEDIATE_PASSWORD:
            blocks.append(heap.store(password))
            orb = dataclasses.replace(orb, argument=blocks[-1], password_length=len(password))
        elif password:
            immediate = password.ljust(IMMEDIATE_PASSWORD, b"\0")
            orb = dataclasses.replace(orb, argument=int.from_bytes(immediate))
        orb = dataclasses.replace(orb, status_fifo=orb.status_fifo or self._management_fifo)
        address = heap.store(orb.pack())
        name = display_name(Function, orb.function)
        try:
            status = await self._submit(unit, address, name)
        except NoStatus:
            heap.retire(address, *blocks)
            raise
        response = self.memory.read(orb.response, orb.response_length)
        heap.free(address, *blocks)
        if not status.good:
            raise StatusError(name, status)
        return status, response

    async def query_logins(self, unit: UnitInfo, lun: int) -> LoginList:
        room = QueryLoginsHeader.SIZE + MAX_LOGINS * LoginEntry.SIZE
        orb = ManagementOrb(function=Function.QUERY_LOGINS, id=lun, response_length=room)
        status, data = await self.manage(unit, orb)
        header = QueryLoginsHeader.unpack(data)
        data = data[: header.length]
        starts = range(header.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
        logins = [LoginEntry.unpack(data[start:]) for start in starts]
        return LoginList(status, header.max_logins, logins, data)

    async def _submit(self, unit: UnitInfo, address: int, name: str) -> Status:
        timeline, pause = self.timeline, FIRST_PAUSE
        route = await self.discovery.route(unit.eui64)
        deadline = timeline.now + nanoseconds(unit.management_timeout)
        answer = self._awaited[address] = Future(timeline)
        pointer = address.to_bytes(8)
        try:
            while not answer.done:
                try:
                    await self.node.write(
                        route.node_id, unit.management_agent, pointer, route.speed, route.generation
                    )
                    break
                except TransactionError as error:
                    if answer.done or error.failure is Failure.TIMEOUT:
                        break  # the write arrived, whatever became of its response
                    if error.failure is not Failure.CONFLICT_ERROR or timeline.now >= deadline:
                        raise refused("MANAGEMENT_AGENT", error) from error
                await timeline.sleep(pause)  # the agent is serving someone else
                pause = min(2 * pause, LONGEST_PAUSE)
            if not await timeline.wait(answer, nanoseconds(unit.management_timeout)):
                limit = f"{unit.management_timeout:g} s"
                raise NoStatus(NoStatusReason.TIMEOUT, f"{name} got no status within {limit}")
            return answer.result()
        finally:
            del self._awaited[address]
