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
from sbp2sim.trace.decoding.wording import duration

#: Time for a driver to act on a status block.
GRACE = 500 * MILLISECOND
#: If the list ends sooner than this after an append, the driver was not yet waiting for that ORB.
DOORBELL_DELAY = 10 * MILLISECOND
#: A driver that waits less than this for a command has not timed out.
SHORTEST_WAIT = 100 * MILLISECOND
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
    #: The finding for its being fetched while the same address still awaited status.
    again: tuple[StreamPosition, str] | None = None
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
    #: The initiator asked for it, so no write of its own can have crossed the news.
    asked_for: bool = False


@dataclass(slots=True)
class EarlyWrite:
    """A write that was refused for want of a login. What the driver does next decides its rule."""

    rule: str
    at: StreamPosition
    message: str
    #: It starts a command, and so is worth a warning even if the driver recovers.
    starts: bool
    #: When the driver next wrote to the management agent.
    returned_at: int | None = None
    #: Its latest management ORB has not been fetched, and so may be a RECONNECT or a LOGIN.
    may_recover: bool = False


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
    #: The initiator has had the good status of its LOGIN.
    granted: bool = False
    bus_reset_at: int = 0
    #: The sum of the injected delays at that reset.
    delays_at_reset: int = 0
    #: How long the initiator then took to write to the management agent, less injected delays.
    came_back_after: int | None = None
    #: It has since sent a RECONNECT or a LOGIN for this login's unit.
    asked_for: bool = False
    ended_by: str = ""
    #: The status block with which its latest RECONNECT failed, and what that said.
    refusal: StreamPosition | None = None
    refused_with: str = ""
    #: The target has dropped it for a reason that the initiator cannot see, such as a power cut.
    lost: bool = False
    wrote: bool = False

    #: What left the agent in RESET, if it certainly is.
    reset_by: str | None = None
    death: DeadNotice | None = None
    #: The target's own events say that the agent is DEAD.
    is_dead: bool = False
    written: int | None = None  # to ORB_POINTER, and not fetched yet
    written_in: int | None = None  # the packet of that write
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
    #: A doorbell that no fetch can have overtaken, and whether no command was open then.
    fresh_doorbell: tuple[StreamPosition, bool] | None = None
    #: Such a doorbell after which next_ORB was still null, and that read in words.
    empty_doorbell: tuple[StreamPosition, str] | None = None
    #: A finding for such a doorbell, after which the driver timed out. Its next start confirms it.
    lost_link: tuple[StreamPosition, str] | None = None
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

    early_write: EarlyWrite | None = None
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
    def reordered(self) -> bool:
        return self.context.reordered(self.initiator)

    @property
    def in_doubt(self) -> bool:
        """The initiator may not know which of its writes have reached the agent."""
        overdue = (
            self.asked_at is not None and self.context.now - self.asked_at >= MIN_SPLIT_TIMEOUT
        )
        return self.write_failed or overdue or self.reordered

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

    def judge_early_write(self, *, recovers: bool) -> None:
        if (early := self.early_write) is None:
            return
        self.early_write = None
        if recovers and early.rule == "command-after-refused-reconnect":
            returned = self.context.now if early.returned_at is None else early.returned_at
            recovers = returned - early.at.event.time <= RELOGIN_TIME
        if not recovers:
            self.report(early.rule, early.at, early.message)
        elif early.starts:
            self.report("command-during-recovery", early.at, early.message)

    def leave(self) -> None:
        """Decide all that is pending, because the initiator or the stream has come to its end."""
        self.end_list(final=True)
        if self.early_write:
            held = self.context.delays.holds(self.initiator, self.context.now)
            self.judge_early_write(recovers=self.early_write.may_recover or held)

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

    def learns_of_death(self, how: str, *, at_end: bool = False, asked_for: bool = False) -> None:
        self.death = self.death or DeadNotice(self.context.now, how, self.tail_address, at_end)
        if asked_for:
            self.death.how, self.death.time, self.death.asked_for = how, self.context.now, True
        self.forget_list()

    def gives_up_waiting(self, how: str) -> None:
        """The initiator resets the agent. If it had every status, it waited for a lost ORB."""
        if self.empty_doorbell is None or self.open or self.answered_at is None or self.is_dead:
            return
        at, found = self.empty_doorbell
        waited = self.context.now - max(at.event.time, self.answered_at)
        if waited >= SHORTEST_WAIT and not self.context.capture:
            idle = f"no ORB was fetched until the driver sent {how} {duration(waited)} later"
            self.lost_link = at, f"DOORBELL was written, but {found}; {idle}"

    def forget_list(self) -> None:
        """The target has dropped its tasks, or may have."""
        self.open.clear()
        self.written = self.next = self.tail = self.table = self.answered_once = None
        self.reset_by = self.fresh_doorbell = self.empty_doorbell = self.handed_over = None
        self.list_corrupt, self.answered_at = False, 0
        for rule in "append-without-doorbell", "next-orb-zero", "orb-changed-before-fetch":
            self.withdraw(rule)

    def awaits_status(self, orb: OrbRecord) -> bool:
        return orb.fetched.orb.notify and self.open.get(orb.fetched.address) is orb

    def _doorbell_overdue(self, linked_at: int, *, final: bool) -> bool:
        """A driver may also wait for the last ORB's status, and then write ORB_POINTER."""
        waiting = self.tail and self.awaits_status(self.tail)
        if waiting or self.answered_at is None or self.is_dead or self.reordered:
            return False
        if self.context.delays.holds(self.initiator, self.context.now):  # perhaps the doorbell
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
            self.judge_early_write(recovers=now - self.bus_reset_at <= self.reconnect_hold)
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
