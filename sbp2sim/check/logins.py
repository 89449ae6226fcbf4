"""Each login as its initiator must believe it to be, from what has crossed the bus.

A mistake is an act against what the initiator could know. So wherever it may have been misled,
by a lost packet or a late response, the login here is marked in doubt or its list is forgotten.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.check.context import CheckContext
from sbp2sim.check.findings import Log, StreamPosition
from sbp2sim.protocol.states import LoginState
from sbp2sim.trace.decoding.decoded import CommandFetched, PageTableFetched

#: The shortest that IEEE 1394 allows. A later response may have found its request given up.
SPLIT_TIMEOUT = 100 * MILLISECOND
# Bounds that keep memory flat. The oldest is forgotten.
MAX_TASKS, MAX_LOGINS, MAX_PAIRS, MAX_IDS = 2048, 128, 1024, 256


@dataclass(slots=True)
class Task:
    """A fetched ORB. `raw` is what the initiator's memory holds there, as far as is known."""

    fetched: CommandFetched
    raw: bytes
    #: next_ORB as the target last read it.
    link: bytes
    #: Where it was fetched while the same address still awaited status.
    again: StreamPosition | None = None


@dataclass(slots=True)
class DeadNotice:
    """The initiator was told that its agent is dead."""

    time: int
    how: str
    tail: int | None
    #: The failed ORB ended the list, so an ORB_POINTER write can only have come afterwards.
    at_end: bool = False
    #: The initiator stored a link after it was told.
    linked: bool = False


@dataclass(slots=True, eq=False)
class Login:
    """`id`, `lun` and `state` are None where the stream has not shown them."""

    target: str
    initiator: str
    agent: int
    id: int | None = None
    lun: int | None = None
    fifo: int | None = None
    state: LoginState | None = None
    hold: int = SECOND
    #: When it was last held, or why it ended.
    held_at: int = 0
    ended_by: str = ""
    #: The target has dropped it for a reason that the initiator cannot see, such as a power cut.
    lost: bool = False
    block_size: int | None = None
    wrote: bool = False

    #: What left the agent in RESET, if it certainly is.
    reset_by: str | None = None
    death: DeadNotice | None = None
    #: By the target's own word.
    is_dead: bool = False
    written: int | None = None  # to ORB_POINTER, and not fetched yet
    next: int | None = None  # the last next_ORB seen, and not fetched yet
    tail: Task | None = None  # the ORB whose next_ORB was null
    open: dict[int, Task] = field(default_factory=dict)
    #: The latest page table and its task. Tables can be large, so no more are kept.
    table: tuple[Task, PageTableFetched] | None = None
    #: An ORB that was fetched twice and has been answered once.
    answered_once: Task | None = None
    #: A mistake has sent the agent into memory that holds no ORBs; what it finds is not judged.
    astray: bool = False
    pointer_writes: int = 0
    #: AGENT_RESET has been written since the latest management ORB.
    resetting: bool = False
    #: The time of the last fetch or doorbell.
    stirred: int = 0
    #: A doorbell that found nothing going on.
    idle_ring: StreamPosition | None = None

    #: A write to the agent has failed, or has been waiting for its response since `asked_at`.
    shaken: bool = False
    asked_at: int | None = None

    unsolicited_enabled: bool = False
    #: Since an unsolicited status used the enable up: a command was started; a condition waits.
    went_on: bool = False
    waiting_condition: bool = False

    #: A command that was refused while the login was held. What the driver does next decides.
    early: tuple[StreamPosition, str] | None = None
    #: Findings by rule that what follows may yet excuse.
    suspicions: dict[str, tuple[StreamPosition, str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return (
            f"the login with its agent at {self.agent:012x}"
            if self.id is None
            else f"login {self.id}"
        )

    @property
    def working_on(self) -> int | None:
        """The ORB that the agent has yet to fetch. While there is one, it is ACTIVE."""
        return self.next if self.written is None else self.written

    @property
    def tail_address(self) -> int | None:
        return None if self.tail is None else self.tail.fetched.address

    def in_doubt(self, scene: CheckContext) -> bool:
        overdue = self.asked_at is not None and scene.now - self.asked_at >= SPLIT_TIMEOUT
        return self.shaken or overdue or scene.reordered

    def suspect(self, rule: str, at: StreamPosition, message: str) -> None:
        self.suspicions.setdefault(rule, (at, message))

    def excuse(self, rule: str) -> None:
        self.suspicions.pop(rule, None)

    def confirm(self, rule: str, log: Log) -> None:
        if suspicion := self.suspicions.pop(rule, None):
            log.add(rule, self.initiator, *suspicion)

    def judge_early(self, log: Log, *, recovers: bool) -> None:
        if self.early is not None:
            rule = "command-during-recovery" if recovers else "command-before-reconnect"
            log.add(rule, self.initiator, *self.early)
            self.early = None

    def add(self, task: Task) -> None:
        self.open[task.fetched.address] = task
        if len(self.open) > MAX_TASKS:
            del self.open[next(iter(self.open))]

    def at_work(self) -> None:
        """The agent shows life, so it is not in RESET or DEAD, whatever it was thought to be."""
        self.reset_by = None
        self.excuse("doorbell-in-reset")
        if not self.is_dead:
            self.death = None
            self.excuse("agent-not-reset")

    def forget_list(self) -> None:
        """The target has dropped its tasks, or may have."""
        self.open.clear()
        self.written = self.next = self.tail = self.table = self.answered_once = None
        self.reset_by = self.idle_ring = None
        self.astray = False
        self.excuse("append-without-doorbell")
        self.excuse("next-orb-zero")


@dataclass(slots=True)
class InitiatorTargetLogins:
    """An initiator's logins to one target, by the address of their agent, and the IDs it got."""

    logins: dict[int, Login] = field(default_factory=dict)
    ids: dict[int, None] = field(default_factory=dict)


class Logins:
    def __init__(self) -> None:
        self._pairs: dict[tuple[str, str], InitiatorTargetLogins] = {}

    def __iter__(self) -> Iterator[Login]:
        return iter([login for pair in self._pairs.values() for login in pair.logins.values()])

    def to(self, target: str) -> list[Login]:
        return [login for login in self if login.target == target]

    def between(self, target: str, initiator: str) -> list[Login]:
        pair = self._pairs.get((target, initiator))
        return list(pair.logins.values()) if pair else []

    def at(self, target: str, initiator: str, agent: int) -> Login | None:
        pair = self._pairs.get((target, initiator))
        return pair.logins.get(agent) if pair else None

    def with_id(self, target: str, initiator: str, login_id: int) -> Login | None:
        logins = reversed(self.between(target, initiator))
        return next((login for login in logins if login.id == login_id), None)

    def never_given(self, target: str, initiator: str, login_id: int) -> bool:
        pair = self._pairs.get((target, initiator))
        return pair is None or (login_id not in pair.ids and len(pair.ids) < MAX_IDS)

    def add(self, login: Login) -> Login:
        pair = self._pairs.setdefault((login.target, login.initiator), InitiatorTargetLogins())
        pair.logins.pop(login.agent, None)
        pair.logins[login.agent] = login
        if login.id is not None and len(pair.ids) < MAX_IDS:
            pair.ids[login.id] = None
        if len(pair.logins) > MAX_LOGINS:
            del pair.logins[next(iter(pair.logins))]
        if len(self._pairs) > MAX_PAIRS:
            del self._pairs[next(iter(self._pairs))]
        return login

    def remove(self, login: Login) -> None:
        self._pairs[login.target, login.initiator].logins.pop(login.agent, None)

    def clear(self) -> None:
        self._pairs.clear()
