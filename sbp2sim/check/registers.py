"""Rules about an initiator's accesses to the registers of the management and fetch agents."""

from dataclasses import dataclass

from busmodel import Ack, Csr, Failure, Packet
from busmodel.codes import READS, WRITES
from sbp2sim.check.context import MAX_KEPT, CheckContext
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.login_timing import LoginTimingRules
from sbp2sim.check.logins import GRACE, DeadNotice, EarlyWrite, LoginRecord, LoginRecords
from sbp2sim.protocol import AgentState
from sbp2sim.protocol.fast_start import FastStartHeader
from sbp2sim.protocol.registers import AGENT_SIZE, POINTER_MASK
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.decoded import Access, Failed, StatusStored, Unanswered
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT
from sbp2sim.trace.decoding.tracked import TrackedTransaction
from sbp2sim.trace.decoding.wording import duration

#: The refusals which say that a request had no business at its address.
WRONG_PLACE = (Failure.TYPE_ERROR, Failure.ADDRESS_ERROR)

_DISCONNECTED = (LoginState.AWAITING_RECONNECT, LoginState.NONE)
_POINTERS = (RegisterName.ORB_POINTER, RegisterName.FAST_START)
_STARTERS = (*_POINTERS, RegisterName.DOORBELL)
#: After a write to one of these, a packet that the target sent before it may be out of date.
_TAKING_BACK = (RegisterName.AGENT_RESET, RegisterName.MANAGEMENT_AGENT)
#: The scenario steps that show a command to have been decided on when they began.
COMMAND_VERBS = {"cdb", "read", "write", "ready", "submit", "write-block", "write-quadlet"}
_POINTER = "8-byte block reads and writes", 8, READS | WRITES
_TRIGGER = "quadlet writes", 4, WRITES
#: What each register takes: in words, the length, and the tcodes.
_TAKES: dict[str | None, tuple[str, int, frozenset[int]]] = {
    RegisterName.MANAGEMENT_AGENT: _POINTER,
    RegisterName.AGENT_STATE: ("quadlet reads", 4, READS),
    RegisterName.AGENT_RESET: _TRIGGER,
    RegisterName.ORB_POINTER: _POINTER,
    RegisterName.DOORBELL: _TRIGGER,
    RegisterName.FAST_START: (
        "block writes of 16 bytes and a whole ORB",
        FastStartHeader.SIZE,
        WRITES,
    ),
    RegisterName.UNSOLICITED_STATUS_ENABLE: _TRIGGER,
}


@dataclass(slots=True)
class AgentWrite:
    """A write to a fetch agent's register, with how the login stood when it was sent."""

    at: StreamPosition
    login: LoginRecord
    state: LoginState | None
    #: The ORB that an ACTIVE agent had yet to fetch, and the pointer that this write replaces.
    active_on: int | None = None
    replaces: int | None = None
    replaces_in: int | None = None


class RegisterRules:
    """The rules about register accesses, most of which depend on the state of the fetch agent."""

    def __init__(
        self, context: CheckContext, logins: LoginRecords, timing: LoginTimingRules
    ) -> None:
        self._context, self._logins, self._timing = context, logins, timing
        #: The writes whose outcome is not known yet.
        self.writes: BoundedDict[TrackedTransaction, AgentWrite] = BoundedDict(MAX_KEPT)

    def access(self, event: Access) -> None:
        if event.operation == "write":
            self._sent(event)
            if event.transaction.carrier.ack == Ack.COMPLETE:
                self.completed(event.transaction)
        elif event.register is RegisterName.AGENT_STATE and len(event.data) == 4:
            login = self._logins.get((event.peer, event.actor, event.address))
            if login is not None and event.data[3] & 3 == AgentState.DEAD:
                login.forget_list()  # so the initiator may take its ORBs back

    def completed(self, t: TrackedTransaction) -> None:
        """A request to a register has succeeded."""
        if (write := self.writes.pop(t, None)) is None:
            return
        login = write.login
        if write.state in _DISCONNECTED:
            login.state = None  # so it has a login after all, or the target does not care
            return
        login.asked_at = None
        login.write_failed = self._context.now - write.at.event.time >= MIN_SPLIT_TIMEOUT
        if t.register is RegisterName.AGENT_RESET and t.login and t.epoch == t.login.starts:
            login.reset_by = None if login.id is None else "the AGENT_RESET write"

    def failed(self, event: Failed) -> None:
        t = event.transaction
        if t.response is None and event.operation == "write":
            self._sent(event)
        if (write := self.writes.pop(t, None)) is None:
            if t.failure in WRONG_PLACE and t.request and t.register in _TAKES:
                self._check_shape(event, t.request)
            return
        login, at = write.login, write.at
        login.asked_at = login.handed_over = None
        login.withdraw("orb-changed-before-fetch")
        refused = write.state in _DISCONNECTED and login.refusal is not None
        if write.active_on is not None and t.failure is Failure.CONFLICT_ERROR:
            self._refused_while_active(write, write.active_on, t)
        elif t.failure in WRONG_PLACE and (write.state is LoginState.AWAITING_RECONNECT or refused):
            if (refused or t.register in _STARTERS) and not login.reordered:
                self._too_early(login, event, at, login.refusal if refused else None)
        elif t.failure in WRONG_PLACE and (blame := self._why_refused(event, write)):
            login.report(blame[0], at, blame[1])
        else:
            login.write_failed = True
            if t.register in _POINTERS:
                login.forget_list()
                if t.failure is Failure.MISSING_ACK:
                    login.doubts(t)

    def missed(self, event: Failed) -> None:
        """A request has failed whose address is that of no register."""
        context, t = self._context, event.transaction
        if t.failure not in WRONG_PLACE or event.peer not in context.simulated:
            return
        agents = [
            (address, 8, RegisterName.MANAGEMENT_AGENT.value)
            for address in context.management_timeouts(event.peer)
        ]
        for login in self._logins.to(event.peer, event.actor):
            if login.state is LoginState.CONNECTED:
                agents.append((login.agent, AGENT_SIZE, f"the fetch agent of {login.name}"))
        for start, size, name in agents:
            if 0 < (offset := event.address - start) < size:
                what = f"the {event.operation} at {event.address:012x} goes {offset:02X}h into"
                message = f"{what} {name}, where no register starts"
                at = StreamPosition(event, t.number, context.steps)
                context.log.add("bad-register-access", event.actor, at, message)

    def unanswered(self, event: Unanswered) -> None:
        write = self.writes.get(event.transaction)
        if write and event.register in _POINTERS and event.until == "timeout":
            write.login.doubts(event.transaction)

    def _refused_while_active(
        self, write: AgentWrite, active_on: int, t: TrackedTransaction
    ) -> None:
        login = write.login
        if login.written == t.orb:
            login.written, login.written_in = write.replaces, write.replaces_in
        if write.replaces == t.orb:
            what = f"ORB {active_on:08x} was started again before the target had fetched it"
            message = f"{what} for the write in packet {write.replaces_in}"
            login.report("orb-reused-before-status", write.at, message)
        else:
            what = f"the agent of {login.name} was ACTIVE, with ORB {active_on:08x} to fetch"
            lost = f"it refused ORB {t.orb:08x} with a conflict error"
            login.report("orb-pointer-while-active", write.at, f"{what}; {lost}")

    def _too_early(
        self, login: LoginRecord, event: Failed, at: StreamPosition, refusal: StreamPosition | None
    ) -> None:
        """A write was refused for want of a login. Linux lets one slip out while it recovers,
        so that is an error only if the driver does not go on to recover, or a step sent it."""
        since = login.bus_reset_at if refusal is None else refusal.event.time
        what = f"{event.register} was written {duration(at.event.time - since)} after"
        if refusal is None:
            rule = "command-before-reconnect"
            message = f"{what} the bus reset, but {login.name} had not reconnected"
        else:
            rule = "command-after-refused-reconnect"
            answer = f"{login.refused_with} in packet {refusal.packet}"
            message = f"{what} the target had refused the RECONNECT of {login.name} with {answer}"
        starts = event.register in _STARTERS
        login.early_write = login.early_write or EarlyWrite(rule, at, message, starts)
        if refusal is None and login.state is not LoginState.AWAITING_RECONNECT:
            login.judge_early_write(recovers=True)
        elif COMMAND_VERBS.intersection(self._context.step_words(login.initiator, since)[:1]):
            login.judge_early_write(recovers=False)

    def busy(self, event: Failed) -> None:
        """The initiator has answered a task's request with a busy ack."""
        if self._context.simulated.get(event.actor) is False:
            message = f"{event.peer} was busy, and the target gave up: its retry_limit is still 0"
            self._context.report("busy-timeout-not-set", event.peer, event, message)

    def unsolicited(self, event: StatusStored) -> None:
        logins = self._logins.to(event.actor, event.peer)
        enabled = [x for x in logins if x.unsolicited_enabled and x.fifo in (None, event.fifo)]
        for login in enabled:
            login.unsolicited_enabled = False
            login.command_since_unsolicited = login.waiting_condition = False
            if len(enabled) == 1:  # or else there is no telling whose it was
                message = f"this block used up the enable of {login.name}, and no other followed"
                login.suspect("unsolicited-not-enabled-again", self._context.here(event), message)

    def _sent(self, event: Access | Failed) -> None:
        """A write has gone out. It counts even if it got no ack, since the initiator meant it."""
        context, t, register = self._context, event.transaction, event.register
        context.delays.overtake(event.actor, event.actor, context.now)
        if register in _TAKING_BACK:
            context.delays.overtake(event.peer, event.actor, context.now)
        if t.login is None:
            if event.address == Csr.BUSY_TIMEOUT and event.peer in context.simulated:
                context.simulated[event.peer] = True
            elif register is RegisterName.MANAGEMENT_AGENT:
                self._timing.written(event)
                for each in self._logins.to(event.peer, event.actor):
                    if early := each.early_write:
                        early.returned_at, early.may_recover = (
                            early.returned_at or context.now,
                            True,
                        )
            return
        if not _fits(request := t.carrier, t):
            return
        key = event.peer, event.actor, t.login.address
        login = self._logins.get(key) or self._logins.add(LoginRecord(context, *key))
        self.writes.put(t, write := AgentWrite(context.here(event), login, login.state))
        if login.state in _DISCONNECTED:
            return  # the target's answer will decide
        if register in _STARTERS:
            self._started(login, t, write)
        elif register is RegisterName.AGENT_RESET:
            login.gives_up_waiting("AGENT_RESET")
            login.end_list(final=False)
            login.resetting = True
        elif register is RegisterName.UNSOLICITED_STATUS_ENABLE:
            login.unsolicited_enabled = True
            login.withdraw("unsolicited-not-enabled-again")
        if request.ack == Ack.PENDING and login.asked_at is None:
            login.asked_at = context.now

    def _started(self, login: LoginRecord, t: TrackedTransaction, write: AgentWrite) -> None:
        context, at, sure = self._context, write.at, not (t.retry or login.in_doubt)
        login.command_since_unsolicited = True
        login.withdraw("append-without-doorbell")
        if self._logins.tail_rewritten:
            self._logins.excuse_rewritten_tails(login.initiator)
        if login.lost_link:
            login.report("linked-to-wrong-orb", *login.lost_link)
            login.lost_link = None
        if login.death and not (t.retry or login.reordered):
            self._written_while_dead(login, login.death, str(t.register), at)
        chained = t.register is RegisterName.FAST_START and t.orb is None
        if chained or t.register is RegisterName.DOORBELL:
            if login.reset_by and sure:
                message = f"the agent of {login.name} has been in RESET since {login.reset_by}"
                login.suspect("doorbell-in-reset", at, f"{message}, so it ignores the doorbell")
                if not context.capture:  # which may lack the ORB_POINTER write
                    login.confirm("doorbell-in-reset")
            # A doorbell that was queued behind other packets may be for an ORB that has run.
            fresh = sure and login.tail and login.last_activity < context.idle_at
            login.fresh_doorbell = (at, not login.open) if fresh else None
            login.last_activity = context.now
            if sure and login.tail and not (link := login.tail.raw[:8]).startswith(login.tail.link):
                login.handed_over = int.from_bytes(link) & POINTER_MASK, context.now
            return
        login.confirm("doorbell-in-reset")
        if first := login.unconfirmed_start:
            if first.orb == t.orb and not _may_be_sent_again(login, first):
                login.repeated_at = at
            else:
                login.unconfirmed_start = login.repeated_at = None
        if not sure or t.orb is None:
            login.forget_list()
        login.reset_by = login.fresh_doorbell = login.empty_doorbell = None
        if t.orb is not None:
            write.active_on, write.replaces = login.working_on, login.written
            write.replaces_in, login.written, login.written_in = login.written_in, t.orb, t.number
            if t.register is RegisterName.ORB_POINTER:
                login.handed_over = t.orb, context.now

    def _written_while_dead(
        self, login: LoginRecord, death: DeadNotice, register: str, at: StreamPosition
    ) -> None:
        """The write may have been on its way before the initiator learned of the death."""
        context = self._context
        words = [word.replace("-", "_") for word in context.step_words(login.initiator, death.time)]
        knew = register.lower() in words or death.linked or context.now - death.time > GRACE
        knew |= register in _POINTERS and death.at_end
        if knew or death.asked_for or context.idle_at > death.time:
            what = f"{register} was written to the dead agent of {login.name}"
            message = f"{what}, {duration(context.now - death.time)} after {death.how}"
            login.suspect("agent-not-reset", at, message)
            # FreeBSD starts its next ORB on seeing src 1, and resets the agent straight after.
            if login.is_dead and (death.asked_for or context.now - death.time > GRACE):
                login.confirm("agent-not-reset")

    def _check_shape(self, event: Failed, request: Packet) -> None:
        # Without a login, a capture's registers are only guessed from their addresses.
        known = any(login.id is not None for login in self._logins.to(event.peer))
        if (known or event.peer in self._context.simulated) and not _fits(
            request, event.transaction
        ):
            what = f"{request.tcode.name.lower().replace('_', ' ')} of {request.length} bytes"
            message = f"{event.register} takes only {_TAKES[event.register][0]}, not a {what}"
            at = StreamPosition(event, event.transaction.number, self._context.steps)
            self._context.log.add("bad-register-access", event.actor, at, message)

    def _why_refused(self, event: Failed, write: AgentWrite) -> tuple[str, str] | None:
        """The rule and message for a type or address error, if it is the initiator's doing."""
        login, register = write.login, event.register
        if login.reordered:
            return None
        if write.state is LoginState.NONE and register in _STARTERS:
            what = f"{register} was written, but {login.name} has ended"
            return "command-without-login", f"{what} ({login.ended_by})"
        for other in self._logins.to(event.peer) if login.id is None else ():
            if other.agent == login.agent and other.state is LoginState.CONNECTED:
                whose = f"belongs to {other.name} of {other.initiator}"
                return "foreign-agent", f"the {register} at {event.address:012x} {whose}"
        return None


def _may_be_sent_again(login: LoginRecord, start: TrackedTransaction) -> bool:
    """Whether the command has had its status, and the same again may be meant as a new command.

    That is so if it failed, if it moves no data (as TEST UNIT READY does not), if the driver has
    stored the ORB anew, or if the driver has long had both the status and the missing ack.
    """
    command = start.command
    if not (command and command.status):
        return False
    if not (command.status.good and command.orb.data_size):
        return True
    if login.stored_after_status:
        return True
    since = login.context.now - (login.answered_at or 0)
    return start.failure is Failure.MISSING_ACK and since > GRACE


def _fits(request: Packet, t: TrackedTransaction) -> bool:
    """Whether a request has the kind and length that its register takes."""
    _, length, tcodes = _TAKES[t.register]
    if t.register is RegisterName.FAST_START and t.login:
        return request.length >= length + t.login.orb_size and request.tcode in tcodes
    return request.length == length and request.tcode in tcodes
