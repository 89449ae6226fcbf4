"""Each login as its initiator must believe it to be, from what has crossed the bus.

A mistake is an act against what the initiator could know. The decoder says which login and
command a packet belongs to; this record adds what the initiator knew at the time. Wherever it may
have been misled, by a lost packet or a late response, the record is in doubt or forgets the list.
"""

from dataclasses import dataclass, field

from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.check.context import CheckContext
from sbp2sim.check.findings import StreamPosition
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.decoded import CommandFetched, Decoded, PageTableFetched
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT
from sbp2sim.trace.decoding.tracked import TrackedTransaction

#: Time for a driver to act on a status block.
GRACE = 500 * MILLISECOND
#: If the list ends sooner than this after an append, the driver was not yet waiting for that ORB.
DOORBELL_DELAY = 10 * MILLISECOND
#: Time for a driver whose RECONNECT was refused to come back to the management agent.
RELOGIN_TIME = 2 * SECOND
MAX_ORBS, MAX_LOGINS = 2048, 4096


@dataclass(slots=True)
class OrbRecord:
    """A fetched ORB. `raw` is what the initiator's memory holds there, as far as is known."""

    fetched: CommandFetched
    raw: bytes
    #: next_ORB as the target last read it.
    link: bytes
    #: Where it was fetched while the same address still awaited status.
    again: StreamPosition | None = None
    #: More than its link was stored after its status, so its memory may be in use for another ORB.
    rewritten: bool = False


@dataclass(slots=True)
class DeadNotice:
    """The moment at which the initiator could learn that its agent is dead, and how."""

    time: int
    how: str
    tail: int | None
    #: The failed ORB ended the list, so an ORB_POINTER write can only have come afterwards.
    at_end: bool
    #: The initiator stored a link afterwards.
    linked: bool = False


@dataclass(slots=True, eq=False)
class LoginRecord:
    """A record of what an initiator can know of the login whose fetch agent is at `agent`.

    `id`, `unit` and `state` are None where the stream has not shown them.
    """

    context: CheckContext
    target: str
    initiator: str
    agent: int
    id: int | None = None
    fifo: int | None = None
    #: Its logical unit, as `TrackedLogin` names it.
    unit: tuple[int, int] | None = None
    index: int | None = None
    state: LoginState | None = None
    reconnect_hold: int = SECOND
    bus_reset_at: int = 0
    ended_by: str = ""
    #: When the initiator learned that its RECONNECT was refused, if that ended the login.
    refused_at: int | None = None
    #: The target has dropped it for a reason that the initiator cannot see, such as a power cut.
    lost: bool = False
    wrote: bool = False

    #: What left the agent in RESET, if it certainly is.
    reset_by: str | None = None
    death: DeadNotice | None = None
    #: The target's own events say that the agent is DEAD.
    is_dead: bool = False
    written: int | None = None  # to ORB_POINTER, and not fetched yet
    next: int | None = None  # the last next_ORB seen, and not fetched yet
    tail: OrbRecord | None = None  # the ORB whose next_ORB was null
    #: The ORB that the initiator last gave to the agent, and when. It is None once that is fetched.
    handed_over: tuple[int, int] | None = None
    open: BoundedDict[int, OrbRecord] = field(default_factory=lambda: BoundedDict(MAX_ORBS))
    #: The latest page table and its ORB. Tables can be large, so no more are kept.
    table: tuple[OrbRecord, PageTableFetched] | None = None
    #: An ORB that was fetched twice and has been answered once.
    answered_once: OrbRecord | None = None
    #: A mistake has sent the agent into memory that holds no ORBs; what it finds is not judged.
    list_corrupt: bool = False
    #: AGENT_RESET has been written since the latest management ORB.
    resetting: bool = False
    #: The time of the last fetch or doorbell.
    last_activity: int = 0
    #: The time of the last status block. It is None if that block failed to arrive.
    answered_at: int | None = 0
    #: A doorbell that found nothing going on.
    idle_doorbell_at: StreamPosition | None = None
    #: A write to the agent has failed, or has been waiting for its response since `asked_at`.
    write_failed: bool = False
    asked_at: int | None = None
    #: An ORB_POINTER write of which the initiator cannot know whether it arrived, and its repeat.
    unconfirmed_start: TrackedTransaction | None = None
    repeated_at: StreamPosition | None = None
    #: The initiator has stored that ORB anew since its status came.
    stored_after_status: bool = False

    unsolicited_enabled: bool = False
    #: Since an unsolicited status used up the enable, a command was started or a condition waits.
    command_since_unsolicited: bool = False
    waiting_condition: bool = False

    #: A command that was refused for want of a RECONNECT. What the driver does next decides.
    early_command: tuple[str, StreamPosition, str] | None = None
    #: Findings, by rule, that later events may yet withdraw.
    pending_findings: dict[str, tuple[StreamPosition, str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        unnamed = f"the login with its agent at {self.agent:012x}"
        return unnamed if self.id is None else f"login {self.id}"

    @property
    def working_on(self) -> int | None:
        """The ORB that the agent has yet to fetch. While there is one, it is ACTIVE."""
        return self.next if self.written is None else self.written

    @property
    def tail_address(self) -> int | None:
        return None if self.tail is None else self.tail.fetched.address

    @property
    def in_doubt(self) -> bool:
        """The initiator may not know which of its writes have reached the agent."""
        overdue = (
            self.asked_at is not None and self.context.now - self.asked_at >= MIN_SPLIT_TIMEOUT
        )
        return self.write_failed or overdue or self.context.reordered

    def report(self, rule: str, at: StreamPosition, message: str) -> None:
        self.context.log.add(rule, self.initiator, at, message)

    def suspect(self, rule: str, at: StreamPosition, message: str) -> None:
        """Keep a finding until `confirm` reports it or `withdraw` drops it."""
        self.pending_findings.setdefault(rule, (at, message))

    def withdraw(self, rule: str) -> None:
        self.pending_findings.pop(rule, None)

    def confirm(self, rule: str) -> None:
        if pending := self.pending_findings.pop(rule, None):
            self.report(rule, *pending)

    def judge_early_command(self, *, recovers: bool) -> None:
        if self.early_command is not None:
            rule, at, message = self.early_command
            if rule == "command-after-refused-reconnect":
                recovers &= self.context.now - at.event.time <= RELOGIN_TIME
            self.report("command-during-recovery" if recovers else rule, at, message)
            self.early_command = None

    def doubts(self, start: TrackedTransaction) -> None:
        """Remember a write that may or may not have started the agent."""
        if self.unconfirmed_start is None:
            self.unconfirmed_start, self.stored_after_status = start, False

    def shows_life(self) -> None:
        """The agent is at work, so it is not in RESET or DEAD, whatever it was thought to be."""
        self.reset_by = None
        self.withdraw("doorbell-in-reset")
        if not self.is_dead:
            self.death = None
            self.withdraw("agent-not-reset")

    def learns_of_death(self, how: str, at_end: bool = False) -> None:
        self.death = self.death or DeadNotice(self.context.now, how, self.tail_address, at_end)
        self.forget_list()

    def forget_list(self) -> None:
        """The target has dropped its tasks, or may have."""
        self.open.clear()
        self.written = self.next = self.tail = self.table = self.answered_once = None
        self.reset_by = self.idle_doorbell_at = self.handed_over = None
        self.list_corrupt, self.answered_at = False, 0
        for rule in "append-without-doorbell", "next-orb-zero", "orb-changed-before-fetch":
            self.withdraw(rule)

    def awaits_status(self, orb: OrbRecord) -> bool:
        return orb.fetched.orb.notify and self.open.get(orb.fetched.address) is orb

    def _doorbell_overdue(self, linked_at: int, *, final: bool) -> bool:
        """A driver may also wait for the last ORB's status, and then write ORB_POINTER."""
        waiting = self.tail and self.awaits_status(self.tail)
        if waiting or self.answered_at is None or self.is_dead or self.context.reordered:
            return False
        if self.answered_at > linked_at:
            return final or self.context.now - self.answered_at >= GRACE
        return final or self.context.now - linked_at >= DOORBELL_DELAY

    def end_list(self, *, final: bool) -> None:
        """Decide the pending findings, because the agent is reset or, if `final`, left for good."""
        now, capture = self.context.now, self.context.capture
        append = self.pending_findings.get("append-without-doorbell")
        if append and self._doorbell_overdue(append[0].event.time, final=final):
            self.confirm("append-without-doorbell")
        went_on = self.command_since_unsolicited or self.waiting_condition
        if self.death:
            if (final and not capture) or now - self.death.time > GRACE:
                self.confirm("agent-not-reset")
        elif final and went_on and not self.is_dead:
            self.confirm("unsolicited-not-enabled-again")
        self.confirm("doorbell-in-reset")
        if capture:  # which may end, or rename the node, before the RECONNECT
            self.judge_early_command(recovers=now - self.bus_reset_at <= self.reconnect_hold)
        elif final:
            self.judge_early_command(recovers=False)
        self.pending_findings.clear()
        self.death = self.unconfirmed_start = None
        self.unsolicited_enabled = False
        self.forget_list()


class LoginRecords(BoundedDict[tuple[str, str, int], LoginRecord]):
    """The records by target, initiator and agent address, oldest first."""

    def __init__(self) -> None:
        super().__init__(MAX_LOGINS)
        #: Those whose last ORB was stored again with a link. It may be meant for another login.
        self.tail_rewritten: set[LoginRecord] = set()

    def excuse_rewritten_tails(self, initiator: str) -> None:
        """The initiator has started an agent, for which it may have stored those ORBs."""
        for login in [x for x in self.tail_rewritten if x.initiator == initiator]:
            login.withdraw("append-without-doorbell")
            self.tail_rewritten.remove(login)

    def add(self, login: LoginRecord) -> LoginRecord:
        self.put((login.target, login.initiator, login.agent), login)
        return login

    def of(self, event: Decoded) -> LoginRecord | None:
        """The record of the login that an event belongs to, whose actor is the target."""
        login = event.transaction.login
        return self.get((event.actor, login.initiator, login.address)) if login else None

    def to(self, target: str, initiator: str | None = None) -> list[LoginRecord]:
        """The logins to a target: those of one initiator, or of all."""
        return [x for x in self.values() if x.target == target and initiator in (None, x.initiator)]
