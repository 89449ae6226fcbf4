"""The record of a run, which is given the run's events in order."""

from collections.abc import Callable, Iterable
from typing import Any

from busmodel import Ack, BusReset, Event, Packet, Plug, Unplug
from busmodel.codes import BROADCAST, RETRY_ACKS
from busmodel.codes import WRITES as WRITE_TCODES
from busmodel.timeline import SECOND
from sbp2sim import events
from sbp2sim.check import Finding
from sbp2sim.check.checker import RuleRunner
from sbp2sim.protocol import Src
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.record.blocks import Blocks
from sbp2sim.record.entries import (
    REQUEST_SENSE,
    FailedTransaction,
    Mark,
    Move,
    Notice,
    RequestEntry,
    ResetEntry,
    StrayStatus,
    Unit,
)
from sbp2sim.record.requests import GAP, STARTS, Requests
from sbp2sim.scsi import Sense
from sbp2sim.text import display_name
from sbp2sim.trace import Decoder
from sbp2sim.trace.captures.events import Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS, Label, label_of
from sbp2sim.trace.decoding.tracked import TrackedTransaction

READ_ROM, RESET_BUS = "read a configuration ROM", "reset the bus"
#: The bytes of READ and WRITE data that are followed. A run that moves more is an endless loop.
MAX_DATA = 64 << 20
#: A busy packet that has not got through after this long is taken as given up.
_RETRY_TIME = SECOND // 10
_ENDING_WRITES = RegisterName.AGENT_RESET, "RESET_START"
# Looking an enum's member up is slow, and these are needed for most packets.
_DATA, _ROM = Role.DATA, Role.ROM


class RunRecord:
    """The record of one stream of events. Give them to `feed` in order, and then call `finish`.

    With a `watcher`, no list grows with the length of the stream. Each request is given to it as
    it ends, and each failed transaction, notice and finding as it comes; no data is followed.
    """

    def __init__(self, watcher: Callable[[Any], object] | None = None) -> None:
        self.decoder = Decoder()
        #: Each list is in the order of the run.
        self.requests: list[RequestEntry] = []
        self.moves: list[Move] = []
        self.failures: list[FailedTransaction] = []
        self.notices: list[Notice] = []
        self.strays: list[StrayStatus] = []
        self.findings: list[Finding] = []
        self.resets: list[ResetEntry] = []
        self.hits: list[tuple[Mark, events.FaultHit]] = []
        self.job_reports: list[tuple[Mark, events.JobReport]] = []
        self.blocks: dict[Unit, Blocks] = {}
        self.targets: dict[str, events.TargetAdded] = {}
        #: The requests that are under way, and the state of the logins.
        self.under_way = Requests(self._begun, self._ended)
        self._rules, self._watcher, self._time = RuleRunner(self.decoder), watcher, 0
        self._busy: dict[Label, FailedTransaction] = {}
        self._unanswered: dict[int, FailedTransaction] = {}
        self._data: dict[RequestEntry, dict[int, bytes]] = {}
        self._data_left = 0 if watcher else MAX_DATA
        self._last_moves: dict[str, Move] = {}
        self._plugged: str | None = None
        self._handlers: dict[type[Event], Callable[[Any], object]] = {
            decoded.CommandFetched: lambda e: self.under_way.command_fetched(e, self.now),
            decoded.ManagementFetched: lambda e: self.under_way.management_fetched(e, self.now),
            decoded.LinkRead: lambda e: self.under_way.link_read(e, self.now),
            decoded.LoginStored: lambda e: self.under_way.login_stored(e.login, self.now),
            decoded.DataMoved: self._data_moved,
            decoded.StatusStored: self._status,
            decoded.Unanswered: self._no_response,
            decoded.LateResponse: self._late_response,
            BusReset: self._bus_reset,
            Plug: self._plug,
            Unplug: self._plug,
            Gap: self._gap,
            events.TargetAdded: self._target_added,
            events.AgentChange: lambda e: self.under_way.agent_changed(e, self.now),
            events.LoginChange: self._login_changed,
            events.UnitChange: self._unit_changed,
            events.MediumContent: self._medium_content,
            events.OperatorAction: self._operator_action,
            events.FaultHit: self._fault_hit,
            events.JobReport: lambda e: self._add(self.job_reports, (self.now, e)),
        }

    @classmethod
    def of(cls, stream: Iterable[Event]) -> "RunRecord":
        """The finished record of a whole stream."""
        record = cls()
        for event in stream:
            record.feed(event)
        record.finish()
        return record

    @property
    def now(self) -> Mark:
        return Mark(self.decoder.packet_count, self._time)

    def feed(self, event: Event) -> list[Event]:
        """Take the next event, and return what the decoder has made of it."""
        self._time = event.time
        output = self.decoder.feed(event)
        if isinstance(event, Packet):
            self._packet(event, self.decoder.transaction)
        for item in output:
            if handler := self._handlers.get(type(item)):
                handler(item)
        for finding in self._rules.take(event, output):
            self._add(self.findings, finding)
        return output

    def finish(self) -> None:
        """Take the end of the stream. The requests that are still under way stay so."""
        for item in self.decoder.finish():
            if handler := self._handlers.get(type(item)):
                handler(item)
        for finding in self._rules.finish():
            self._add(self.findings, finding)
        self._give_up_retries()

    def _add(self, entries: list[Any], entry: object) -> None:
        (self._watcher or entries.append)(entry)

    # Packets

    def _packet(self, packet: Packet, t: TrackedTransaction) -> None:
        role, accepted = t.role, packet.ack in ACCEPTED_ACKS
        if role is _DATA:
            if request := self.under_way.served_by(t):
                self._data_packet(request, packet, t.position if accepted else None)
        elif role is _ROM and not t.management:
            request = None
            if packet is t.request:
                self._move(t.requester, READ_ROM)
        else:
            request = self._other_packet(packet, t, accepted)
        if not accepted or self._busy or t.failure:
            self._follow_failure(packet, t, request)

    def _data_packet(self, request: RequestEntry, packet: Packet, position: int | None) -> None:
        if request.ended is None:
            request.last = Mark(self.decoder.packet_count, self._time)
            if packet.data and position is not None and self._data_left > 0:
                self._data_left -= len(packet.data)
                self._data.setdefault(request, {})[position] = packet.data

    def _other_packet(
        self, packet: Packet, t: TrackedTransaction, accepted: bool
    ) -> RequestEntry | None:
        role = t.role
        if packet is t.request:
            if role is Role.REGISTER:
                self._register(t, packet)
            elif role is Role.ORB:
                self.under_way.fetch_begun(t, self.now)
            elif role is Role.STATUS:
                self._status_sent(t, accepted)
            elif role is Role.OTHER:
                self._move(
                    t.requester, f"accessed the address {packet.offset:012x} of {t.responder}"
                )
        request = self.under_way.served_by(t)
        if t.register in _ENDING_WRITES:
            self.under_way.end_dropped(self.now)
        elif request and request.ended is None and role not in (Role.REGISTER, Role.STATUS):
            request.last = self.now
        return request

    def _register(self, t: TrackedTransaction, packet: Packet) -> None:
        writes = packet.tcode in WRITE_TCODES
        if writes and t.register in STARTS:
            self.under_way.start(t, self.now)
        elif not t.retry:
            self._move(t.requester, f"{'wrote' if writes else 'read'} {t.register}")

    def _follow_failure(
        self, packet: Packet, t: TrackedTransaction, request: RequestEntry | None
    ) -> None:
        if t.request is None or packet.destination == BROADCAST:
            return
        label = label_of(packet)
        if earlier := self._busy.pop(label, None):
            again = earlier.transaction is t or (t.retry and earlier.transaction.role is t.role)
            if again and packet.ack in RETRY_ACKS:
                self._busy[label] = earlier
                return
            earlier.retried = again
            self._add(self.failures, earlier)
        if packet.ack not in ACCEPTED_ACKS:
            error = f"got ack_{display_name(Ack, packet.ack).lower().replace(' ', '_')}"
            error = "got no ack" if packet.ack == Ack.MISSING else error
        elif packet.rcode and packet is not t.request and t.failure:
            error = f"was refused with {t.failure.value}"
            if request and t.role is Role.STATUS:
                request.told = False
        else:
            return
        failure = FailedTransaction(t, self.now, error, packet, request)
        if request:
            request.failures.append(failure)
        if packet.ack in RETRY_ACKS and len(self._busy) < 4096:
            self._busy[label] = failure  # a retry may yet succeed
        else:
            self._add(self.failures, failure)

    def _give_up_retries(self) -> None:
        for failure in self._busy.values():
            self._add(self.failures, failure)
        self._busy.clear()

    def _no_response(self, event: decoded.Unanswered) -> None:
        t = event.transaction
        mark, request = Mark(t.number, event.time - event.waited), self.under_way.served_by(t)
        failure = FailedTransaction(t, mark, "got no response", None, request, event.waited)
        failure.until = event.until
        if request:
            request.failures.append(failure)
        self._unanswered[t.number] = failure
        if len(self._unanswered) > 64:
            del self._unanswered[next(iter(self._unanswered))]
        self._add(self.failures, failure)

    def _late_response(self, event: decoded.LateResponse) -> None:
        if failure := self._unanswered.pop(event.transaction.number, None):
            failure.answered_after = event.waited

    def _move(self, initiator: str, text: str, request: RequestEntry | None = None) -> None:
        if self._watcher or initiator in self.targets:
            return
        last = self._last_moves.get(initiator)
        if last and not request and last.text == text:
            last.last, last.count = self.now, last.count + 1
        else:
            self._last_moves[initiator] = move = Move(initiator, self.now, self.now, text, request)
            self.moves.append(move)

    # Requests

    def _begun(self, request: RequestEntry) -> None:
        if not self._watcher:
            self.requests.append(request)
            self._move(request.initiator, "", request)

    def _ended(self, request: RequestEntry) -> None:
        for label, failure in list(self._busy.items()) if request.ended_by != "status" else ():
            if failure.request is request and self._time - failure.mark.time > _RETRY_TIME:
                self._add(self.failures, self._busy.pop(label))
        if self._watcher:
            self._watcher(request)
        elif blocks := self._blocks_of(request):
            self._deliver_data(request)
            blocks.ended(request, self.now)

    def _status_sent(self, t: TrackedTransaction, accepted: bool) -> None:
        request = self.under_way.status_sent(t, self.now, accepted)
        for label, failure in list(self._busy.items()):  # the target has given these up
            if failure.request is request and failure.transaction.role not in (
                t.role,
                Role.REGISTER,
            ):
                self._add(self.failures, self._busy.pop(label))
        if request and not accepted and (blocks := self._blocks_of(request)):
            blocks.ended(request, self.now)

    def _status(self, event: decoded.StatusStored) -> None:
        t, status = event.transaction, event.status
        if t.failure:  # only its ack was lost
            self._status_sent(t, accepted=True)
        if self.under_way.served_by(t) is None:
            self._add(self.strays, StrayStatus(self.now, event.peer, status))
        if status.sense:
            route = "unsolicited status" if status.src == Src.UNSOLICITED else "status"
            self._notice(event, status.sense, route)
        self.under_way.end_dropped(self.now)

    def _notice(self, event: decoded.Decoded, sense: Sense, route: str) -> None:
        login, request = event.login, self.under_way.served_by(event.transaction)
        unit = None if login is None or login.index is None else (login.target, login.index)
        mark = Mark(event.transaction.number, self._time)
        self._add(self.notices, Notice(mark, event.peer, unit, sense, route, request))

    def _login_changed(self, change: events.LoginChange) -> None:
        self.under_way.login_changed(change, self.now)
        self.under_way.end_dropped(self.now)

    def _bus_reset(self, event: BusReset) -> None:
        self._give_up_retries()
        self.under_way.end_dropped(self.now, "bus reset")
        if not self._watcher:
            self.resets.append(ResetEntry(self.now, self._plugged or event.by))
        if event.by and not self._plugged:
            self._move(event.by, RESET_BUS)
        self._plugged = None

    def _plug(self, event: Plug | Unplug) -> None:
        self._plugged = event.node

    def _gap(self, event: Gap) -> None:
        if event.packets != 0:  # what is missing may have completed them
            self.under_way.end_dropped(self.now, GAP)

    def _fault_hit(self, hit: events.FaultHit) -> None:
        if self._watcher:
            return
        self.hits.append((self.now, hit))
        if hit.packet is None:
            request = next((r for r in self.under_way.open if r.command and not r.status), None)
        elif hit.packet == self.decoder.packet_count:
            request = self.under_way.served_by(t := self.decoder.transaction)
            if request and hit.action == "corrupt" and t.position is not None and t.request:
                request.corrupted.append(range(t.position, t.position + t.request.length))
        else:
            return
        if request:
            request.hits.append(hit)

    # Data

    def _target_added(self, event: events.TargetAdded) -> None:
        self.targets[event.node] = event
        for index, unit in enumerate(() if self._watcher else event.units):
            size = unit.get("settings", event.settings).get("block_size") or 512
            self.blocks[event.node, index] = Blocks(size, unit.get("blocks", 0))

    def _blocks_of(self, request: RequestEntry) -> Blocks | None:
        if blocks := self.blocks.get(request.unit or ("", 0)):
            blocks.settings = request.login.settings if request.login else None
        return blocks

    def _deliver_data(self, request: RequestEntry) -> None:
        if request not in self._data:
            return
        parts, end = [], 0
        for position, data in sorted(self._data.pop(request).items()):
            if position == end:
                parts.append(data)
                end += len(data)
        if request.blocks and parts and (blocks := self._blocks_of(request)):
            blocks.moved(request, b"".join(parts), self.now)

    def _data_moved(self, event: decoded.DataMoved) -> None:
        if request := self.under_way.served_by(event.transaction):
            self._deliver_data(request)
            if request.opcode == REQUEST_SENSE and (sense := _sense_in(event.head)):
                self._notice(event, sense, "data")

    def _unit_changed(self, event: events.UnitChange) -> None:
        if blocks := self.blocks.get((event.node, event.lun)):
            if event.topic == "lost":
                blocks.cache_lost(self.now)
            elif event.topic == "cache":
                # A buffer may be larger than its WRITE, and is then never used up.
                for request in [r for r in self._data if _all_moved(r, blocks.size)]:
                    self._deliver_data(request)
                blocks.cache_changed(int(event.value), self.now)

    def _medium_content(self, event: events.MediumContent) -> None:
        if (blocks := self.blocks.get((event.node, event.lun))) and not event.objects:
            blocks.content(event)

    def _operator_action(self, event: events.OperatorAction) -> None:
        blocks = self.blocks.get((event.node, event.lun or 0))
        if blocks and event.action == "mark_bad":
            lba = event.arguments["lba"]
            blocks.bad.append(range(lba, lba + event.arguments.get("count", 1)))


def _all_moved(request: RequestEntry, size: int) -> bool:
    return request.command is not None and request.command.moved >= len(request.blocks) * size


def _sense_in(data: bytes) -> Sense | None:
    """The sense in the data of REQUEST SENSE, in either format, unless it reports nothing."""
    if len(data) >= 4 and data[0] & 0x7E == 0x72:
        sense = Sense(data[1] & 0xF, data[2], data[3], deferred=bool(data[0] & 1))
    else:
        sense = Sense.unpack(data[:18])
    return sense if sense.key else None
