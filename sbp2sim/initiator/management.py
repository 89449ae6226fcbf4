"""The driver's side of a target's management agent."""

import dataclasses

from busmodel import Failure, Node, TransactionError
from busmodel.timeline import MILLISECOND, Future, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.initiator.command import as_bytes
from sbp2sim.initiator.discovery import Discovery
from sbp2sim.initiator.errors import NoStatus, NoStatusReason, StatusError, bus_was_reset, refused
from sbp2sim.initiator.heap import Heap
from sbp2sim.initiator.status_fifo import StatusFifos
from sbp2sim.protocol.orb import Function, LoginEntry, ManagementOrb, QueryLoginsHeader
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.status import Status
from sbp2sim.protocol.unit_directory import UnitInfo
from sbp2sim.text import display_name

IMMEDIATE_PASSWORD = 8
FIRST_PAUSE, LONGEST_PAUSE = MILLISECOND // 10, 20 * MILLISECOND
MAX_LOGINS = 62
_NOT_NOW = (Failure.CONFLICT_ERROR, Failure.TARDY)


@dataclasses.dataclass(frozen=True)
class LoginList:
    """The answer to QUERY LOGINS. `data` is the response as the target stored it."""

    status: Status
    max_logins: int
    logins: list[LoginEntry]
    data: bytes


def password_bytes(password: str | bytes) -> bytes:
    if isinstance(password, str):
        password = password.encode(errors="replace")
    data = as_bytes(password, "a password")
    if len(data) > 0xFFFF:
        raise InputError("no ORB can state a password of more than 65535 bytes")
    return data


class ManagementClient:
    """The sender of one initiator's management ORBs. Several may be outstanding at once."""

    def __init__(self, node: Node, heap: Heap, discovery: Discovery, fifos: StatusFifos) -> None:
        self._node, self._heap, self._discovery = node, heap, discovery
        self._awaited: dict[int, Future[Status]] = {}
        self._fifo = fifos.open(self.take_status)

    def bus_reset(self) -> None:
        for answer in self._awaited.values():
            answer.fail(bus_was_reset())

    def take_status(self, status: Status) -> bool:
        answer = self._awaited.get(status.orb)
        if answer is not None:
            answer.resolve(status)
        return answer is not None

    async def request(
        self, unit: UnitInfo, orb: ManagementOrb, password: bytes | None = None
    ) -> tuple[Status, bytes]:
        """Carry out a management function; return its good status and its response buffer."""
        heap, blocks = self._heap, []
        if orb.response_length:
            blocks.append(heap.allocate(orb.response_length))
            orb = dataclasses.replace(orb, response=blocks[-1])
        if password and len(password) > IMMEDIATE_PASSWORD:
            blocks.append(heap.store(password))
            orb = dataclasses.replace(orb, argument=blocks[-1], password_length=len(password))
        elif password:
            immediate = password.ljust(IMMEDIATE_PASSWORD, b"\0")
            orb = dataclasses.replace(orb, argument=int.from_bytes(immediate))
        orb = dataclasses.replace(orb, status_fifo=orb.status_fifo or self._fifo)
        address = heap.store(orb.pack())
        name = display_name(Function, orb.function)
        try:
            status = await self._submit(unit, address, name)
        except NoStatus:
            heap.free_deferred(address, *blocks)
            raise
        response = heap.memory.read(orb.response, orb.response_length)
        heap.free(address, *blocks)
        if not status.good:
            raise StatusError(name, status)
        return status, response

    async def query_logins(self, unit: UnitInfo, lun: int) -> LoginList:
        room = QueryLoginsHeader.SIZE + MAX_LOGINS * LoginEntry.SIZE
        orb = ManagementOrb(function=Function.QUERY_LOGINS, id=lun, response_length=room)
        status, data = await self.request(unit, orb)
        header = QueryLoginsHeader.unpack(data)
        data = data[: header.length]
        starts = range(header.SIZE, len(data) - LoginEntry.SIZE + 1, LoginEntry.SIZE)
        logins = [LoginEntry.unpack(data[start:]) for start in starts]
        return LoginList(status, header.max_logins, logins, data)

    async def _submit(self, unit: UnitInfo, address: int, name: str) -> Status:
        timeline, pause = self._node.timeline, FIRST_PAUSE
        route = await self._discovery.route(unit.eui64)
        deadline = timeline.now + nanoseconds(unit.management_timeout)
        answer = self._awaited[address] = Future(timeline)
        pointer = address.to_bytes(8)
        try:
            while not answer.done:
                try:
                    await self._node.write(
                        route.node_id, unit.management_agent, pointer, route.speed, route.generation
                    )
                    break
                except TransactionError as error:
                    if answer.done or error.failure is Failure.TIMEOUT:
                        break  # the write arrived, whatever became of its response
                    if error.failure is Failure.MISSING_ACK and (
                        slower := await self._discovery.slow_down(unit.eui64, route)
                    ):
                        route = slower
                    elif answer.done:
                        break  # the write arrived, and its status came during that test
                    elif error.failure not in _NOT_NOW or timeline.now >= deadline:
                        raise refused(RegisterName.MANAGEMENT_AGENT, error) from error
                await timeline.sleep(pause)  # the agent serves someone else, or the node is waking
                pause = min(2 * pause, LONGEST_PAUSE)
            if not await timeline.wait(answer, nanoseconds(unit.management_timeout)):
                limit = f"{unit.management_timeout:g} s"
                raise NoStatus(NoStatusReason.TIMEOUT, f"{name} got no status within {limit}")
            return answer.result()
        finally:
            del self._awaited[address]
