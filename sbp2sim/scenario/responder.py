"""How an initiator answers a target's requests, where a scenario wants that done differently."""

from dataclasses import dataclass, replace
from functools import partial

from busmodel import Ack, Packet, RCode
from busmodel.codes import BROADCAST, LOCAL_BUS, WRITES
from busmodel.timeline import FOREVER
from sbp2sim.faults.selection import describe_request
from sbp2sim.initiator import Initiator
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE
from sbp2sim.simulation import Simulation

#: For each value of `posted=`: whether ack_complete ends a status write, and any other write.
POSTED = {
    "all": (True, True),
    "status": (True, False),
    "memory": (False, True),
    "none": (False, False),
}


@dataclass
class Answer:
    """A change to the answer to one request of this `kind`. `delay` is in nanoseconds."""

    kind: str
    skip: int = 0
    delay: int = 0
    rcode: RCode | None = None
    data: bytes | None = None
    #: The pauses after which a response that was not accepted is sent again.
    again: tuple[int, ...] = ()


class Responder:
    """The hook on an initiator's node. It is set only while needed, as it slows down transfers."""

    def __init__(self, simulation: Simulation, initiator: Initiator) -> None:
        self._simulation, self._node = simulation, initiator.node
        self._driver_fifos = self._node.space.find(initiator.raw.status_fifo, MIN_STATUS_SIZE)
        self._answers: list[Answer] = []
        self._fifos: set[int] = set()
        self._posted = POSTED["all"]

    def add(self, answer: Answer) -> None:
        self._answers.append(answer)
        self._update()

    def add_fifo(self, address: int) -> None:
        """Pass the status blocks at this address to the `status` step. It stays plain memory."""
        self._fifos.add(address)
        self._update()

    def set_posted(self, which: str) -> None:
        self._posted = POSTED[which]
        self._update()

    def _update(self) -> None:
        needed = self._answers or self._fifos or not all(self._posted)
        self._node.intercept = self._take if needed else None

    def _take(self, request: Packet) -> Ack | None:
        node, writes = self._node, request.tcode in WRITES
        if request.destination == BROADCAST:
            return None
        sender = node.bus.links[request.source - LOCAL_BUS]
        role = describe_request(sender, request, self._simulation.targets.values()).role
        is_status = role is not None and role.general is Role.STATUS
        answer = self._answer_for(role)
        if is_status and request.offset in self._fifos and not (answer and answer.rcode):
            self._pass_on_status(request)
        if answer is None:
            if not writes or self._posted[not is_status]:
                return None
            answer = Answer("")
        # A write has its effect on arrival, and a read sees the memory as it is at the answer.
        served = node.serve(request) if writes and not answer.rcode else None
        respond = partial(self._respond, request, answer, served, node.bus.generation)
        if not answer.delay:
            respond()
        elif answer.delay < FOREVER:
            node.timeline.call_after(answer.delay, respond)
        return Ack.PENDING

    def _answer_for(self, role: Role | None) -> Answer | None:
        matching = [answer for answer in self._answers if answer.kind == role]
        for answer in matching:
            answer.skip -= 1
        self._answers = [answer for answer in self._answers if answer.skip >= 0]
        self._update()
        return next((answer for answer in matching if answer.skip < 0), None)

    def _pass_on_status(self, request: Packet) -> None:
        region = self._node.space.find(request.offset, request.length)
        if region is not self._driver_fifos and (
            MIN_STATUS_SIZE <= request.length <= MAX_STATUS_SIZE
        ):
            self._driver_fifos.handle(request)

    def _respond(
        self, request: Packet, answer: Answer, served: tuple[bytes, RCode] | None, generation: int
    ) -> None:
        node = self._node
        if node.bus.generation != generation:
            return
        data, rcode = (b"", answer.rcode) if answer.rcode else served or node.serve(request)
        if answer.data is not None:
            data, rcode = answer.data, RCode.COMPLETE
        self._send(request.response(data, rcode), answer.again, generation)

    def _send(self, response: Packet, again: tuple[int, ...], generation: int) -> None:
        def acked(packet: Packet, ack: int | None) -> None:
            if ack != Ack.COMPLETE:
                retry = partial(self._send, replace(packet), again[1:], generation)
                node.timeline.call_after(again[0], retry)

        if (node := self._node).bus.generation == generation:
            node.send(response, acked if again else node.requester.acked)
