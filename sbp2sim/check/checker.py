"""The checker: it decodes a stream of events and gives each to the rules that it concerns."""

from collections.abc import Callable, Iterable
from typing import Any

from busmodel import Burst, BusReset, Csr, Event, Packet, Unplug
from sbp2sim import events
from sbp2sim.check.context import CheckContext
from sbp2sim.check.findings import Finding, Log
from sbp2sim.check.lists import MEMORY, OF_A_TASK, ListRules
from sbp2sim.check.login_timing import LoginTimingRules
from sbp2sim.check.logins import LoginRecords
from sbp2sim.check.management import ManagementRules
from sbp2sim.check.registers import RegisterRules
from sbp2sim.protocol import Src
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.captures import Capture, Gap
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.decoder import Decoder


class Checker:
    """A finder of an initiator's mistakes in one run, trace or capture.

    Give `feed` the events in order, undecoded. `ignore` names rules to leave out.
    """

    def __init__(self, ignore: Iterable[str] = ()) -> None:
        self._decoder = Decoder()
        self._rules = RuleRunner(self._decoder, ignore)

    @property
    def packets(self) -> int:
        """How many packets have been checked."""
        return self._decoder.packet_count

    def feed(self, event: Event) -> list[Finding]:
        """Take the next event, and return the findings that it settles.

        A finding can be about an earlier event, since what follows a mistake may still excuse it.
        """
        return self._rules.take(event, self._decoder.feed(event))

    def finish(self) -> list[Finding]:
        """Return the findings that were still undecided, and one for each run of repeats."""
        return self._rules.finish()


class RuleRunner:
    """The set of all rules, applied to the output of a decoder that others may use too."""

    def __init__(self, decoder: Decoder, ignore: Iterable[str] = ()) -> None:
        self._decoder, self._log = decoder, Log(ignore)
        self._context = context = CheckContext(decoder, self._log)
        self._logins = logins = LoginRecords()
        self._lists = lists = ListRules(context, logins)
        timing = LoginTimingRules(context, logins)
        self._registers = RegisterRules(context, logins, timing)
        self._management = management = ManagementRules(context, logins, timing)
        self._handlers: dict[type[Event], Callable[[Any], None]] = {
            decoded.Access: self._access,
            decoded.Failed: self._failed,
            decoded.Unanswered: self._registers.unanswered,
            decoded.LateResponse: lists.late_response,
            decoded.ManagementFetched: management.fetched,
            decoded.LoginStored: management.login_stored,
            decoded.CommandFetched: lists.fetched,
            decoded.LinkRead: lists.link_read,
            decoded.PageTableFetched: lists.table_fetched,
            decoded.StatusStored: self._status,
            BusReset: self._bus_reset,
            Unplug: self._unplug,
            Capture: self._forget,
            Gap: self._forget,
            events.TargetAdded: self._target_added,
            events.AgentChange: management.agent_changed,
            events.LoginChange: management.login_changed,
            events.UnitChange: management.unit_changed,
            events.PendingSenseChanged: management.pending_sense_changed,
            events.Poke: lists.poked,
            events.FaultAdded: context.fault_added,
            events.FaultHit: context.fault_hit,
            events.Step: context.take_step,
        }

    def take(self, event: Event, output: list[Event]) -> list[Finding]:
        """Take an event with what the decoder made of it, and return the new findings."""
        context = self._context
        if context.pending is not None and type(event) is not events.FaultHit:
            context.flush_pending()
        context.now = event.time
        if isinstance(event, Packet):
            context.take_packet(event)
            if (t := self._decoder.transaction).role is Role.REGISTER:
                if t.response and not t.failure:
                    self._registers.completed(t)
            elif context.capture and (t.role is Role.OTHER or t.inferred):
                # The capture has lost what led up to this packet, so the record is out of date.
                for login in self._logins.to(t.requester, t.responder):
                    login.shows_life()
        elif type(event) is Burst:
            context.take_burst(event)
        for item in output:
            if handler := self._handlers.get(type(item)):
                handler(item)
        if not self._log.found or (context.may_corrupt and isinstance(event, Packet)):
            return []
        return self._log.drain()

    def finish(self) -> list[Finding]:
        self._context.flush_pending()
        for login in self._logins.values():
            login.leave()
        return self._log.close()

    def _access(self, event: decoded.Access) -> None:
        if event.address == Csr.RESET_START and event.operation == "write":
            self._context.delays.overtake(event.peer, event.actor, event.time)
            self._management.command_reset(event.peer, event.actor)
        elif event.transaction.role is Role.REGISTER:
            self._registers.access(event)

    def _failed(self, event: decoded.Failed) -> None:
        if event.role is Role.REGISTER:
            self._registers.failed(event)
        elif event.role is Role.ROM:
            self._management.rom_refused(event)
        elif event.role is Role.OTHER:
            self._registers.missed(event)
            if event.operation == "write":
                self._management.stray_write(event)
        elif event.role in MEMORY:
            self._lists.failed(event)
            if event.role in OF_A_TASK and event.error.startswith("ack busy"):
                self._registers.busy(event)

    def _status(self, event: decoded.StatusStored) -> None:
        self._context.delays.overtake(event.peer, event.peer, event.time)
        if event.management:
            self._management.status(event)
        elif event.status.src == Src.UNSOLICITED:
            self._registers.unsolicited(event)
        else:
            self._lists.status(event)

    def _bus_reset(self, event: BusReset) -> None:
        self._context.reset(event)
        self._management.bus_reset()
        self._context.delays.bus_reset()

    def _unplug(self, event: Unplug) -> None:
        for login in self._logins.values():
            if login.initiator == event.node:
                login.leave()
            elif login.target == event.node:  # so its driver has nobody to reconnect to
                login.judge_early_write(recovers=True)

    def _forget(self, event: Capture | Gap) -> None:
        """Packets are missing, and anything may have happened in them."""
        self._context.capture |= isinstance(event, Capture)
        self._context.reset(None)
        self._logins.clear()
        self._registers.writes.clear()
        self._management.requests.clear()

    def _target_added(self, event: events.TargetAdded) -> None:
        self._context.simulated.put(event.node, event.settings.get("retry_limit") != 0)
        self._context.roms.put(event.node, event.rom)
