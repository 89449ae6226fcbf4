"""A driver's run as a list of its requests and their fates, read from the trace."""

from dataclasses import dataclass
from pathlib import Path

from busmodel import BusReset, Event, Plug, Unplug
from sbp2sim import events
from sbp2sim.protocol import Function, RequestFormat, Status
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.trace import decode, read_trace
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import TrackedCommand, TrackedManagement

READS = (0x08, 0x28, 0xA8, 0x88)
WRITES = (0x0A, 0x2A, 0xAA, 0x8A, 0x2E)
FLUSHES = (0x35, 0x91)

Tracked = TrackedCommand | TrackedManagement


@dataclass(eq=False)
class Request:
    """An ORB that the target has fetched from the driver, by the time of packet `number`.

    A management ORB has a `function`, and a command has a `cdb`. `hit` is the first quirk or
    fault that was triggered while it was the oldest command without a status.
    """

    name: str
    address: int
    number: int
    time: int
    function: int | None = None
    exclusive: bool = False
    cdb: bytes = b""
    status: Status | None = None
    status_time: int = 0
    hit: events.FaultHit | None = None

    @property
    def opcode(self) -> int | None:
        return self.cdb[0] if self.cdb else None

    @property
    def good(self) -> bool:
        return self.status is not None and self.status.good

    @property
    def refused(self) -> bool:
        """Whether the request reached the target, which did not carry it out."""
        return self.status is not None and not self.status.resp and not self.status.good


class History:
    """What the driver and the disk did until the driver left the bus. Times are nanoseconds.

    `others` are the names of the initiators that are not the driver.
    """

    def __init__(self, trace: Path, others: frozenset[str]) -> None:
        self.packets: list[decoded.PacketSeen] = []
        self.requests: list[Request] = []
        self.hits: list[events.FaultHit] = []
        self.logins: list[events.LoginChange] = []
        self.agents: list[events.AgentChange] = []
        self.pokes: list[events.Poke] = []
        #: The bus resets since the driver's first packet.
        self.resets: list[int] = []
        #: Whether another initiator has joined or left the bus since then.
        self.others_moved = False
        #: When a power cut last took data out of the write cache.
        self.cache_lost: int | None = None
        #: Whether the write cache held data at the end.
        self.cache_dirty = False
        #: When the driver last sent a request, if it ever did.
        self.last_sent: int | None = None
        self.end = 0
        self._by_identity: dict[Tracked | None, Request] = {}
        self._unanswered: list[TrackedCommand] = []
        stream = list(decode(read_trace(trace, lambda warning: None), packets=True))
        targets = {event.node for event in stream if isinstance(event, events.TargetAdded)}
        self._others, self._not_driver = others, others | targets
        length = len(stream)
        for index, event in enumerate(stream):
            if isinstance(event, Plug | Unplug) and self.is_driver(event.node):
                length = index + 1 if isinstance(event, Unplug) else len(stream)
        for event in stream[:length]:
            self.end = max(self.end, event.time)
            self._take(event)

    def is_driver(self, node: str) -> bool:
        return node not in self._not_driver

    @property
    def commands(self) -> list[Request]:
        return [request for request in self.requests if request.cdb]

    @property
    def lingering_login(self) -> events.FaultHit | None:
        """The quirk's report that the disk has kept a login beyond its reconnect hold."""
        return next((hit for hit in self.hits if hit.action == "lingering-login"), None)

    def request_for(self, identity: Tracked | None) -> Request | None:
        return self._by_identity.get(identity)

    def management(self, function: Function, since: int = 0) -> list[Request]:
        return [r for r in self.requests if r.function == function and r.time >= since]

    def accesses(self, *registers: RegisterName, since: int = 0) -> list[decoded.PacketSeen]:
        """The driver's requests to these registers, whether or not they arrived."""
        return [
            seen
            for seen in self.packets
            if seen.time >= since
            and seen.transaction.register in registers
            and seen.packet.is_request
            and self.is_driver(seen.actor)
        ]

    def _take(self, event: Event) -> None:
        match event:
            case decoded.PacketSeen():
                self.packets.append(event)
                if event.packet.is_request and self.is_driver(event.actor):
                    self.last_sent = event.time
            case decoded.ManagementFetched() if self.is_driver(event.peer):
                request = self._add(event.transaction.management, event.name, event.address, event)
                request.function, request.exclusive = event.orb.function, event.orb.exclusive
            case decoded.CommandFetched() if self.is_driver(event.peer) and event.command:
                request = self._add(event.command, "a dummy ORB", event.address, event)
                if event.orb.rq_fmt == RequestFormat.NORMAL:
                    request.name, request.cdb = event.info.name, event.cdb
                    self._unanswered.append(event.command)
            case decoded.StatusStored():
                identity = event.command or event.transaction.management
                if identity and (answered := self._by_identity.get(identity)):
                    answered.status, answered.status_time = event.status, event.time
                self._unanswered = [c for c in self._unanswered if c is not identity]
            case BusReset() if self.last_sent is not None:
                self.resets.append(event.time)
            case Plug() | Unplug() if self.last_sent is not None and event.node in self._others:
                self.others_moved = True
            case events.FaultHit():
                self.hits.append(event)
                if self._unanswered:
                    oldest = self._by_identity[self._unanswered[0]]
                    oldest.hit = oldest.hit or event
            case events.LoginChange():
                self.logins.append(event)
            case events.AgentChange():
                self.agents.append(event)
                if event.new == "RESET":
                    self._unanswered.clear()
            case events.Poke():
                self.pokes.append(event)
            case events.UnitChange(topic="lost"):
                self.cache_lost = event.time
            case events.UnitChange(topic="cache"):
                self.cache_dirty = bool(event.value)

    def _add(self, identity: Tracked | None, name: str, address: int, event: Event) -> Request:
        request = Request(name, address, self.packets[-1].number, event.time)
        self.requests.append(request)
        if identity:
            self._by_identity[identity] = request
        return request
