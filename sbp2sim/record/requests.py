"""The part of the record that follows each request, from its start to its fate."""

from collections.abc import Callable

from sbp2sim import events
from sbp2sim.protocol import Function, RequestFormat, Status
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.states import AgentState, LoginState
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.record.entries import Blocker, Mark, RequestEntry
from sbp2sim.trace.decoding import decoded
from sbp2sim.trace.decoding.tracked import TrackedLogin, TrackedTransaction

#: The registers through which a target is told of an ORB.
STARTS = (
    RegisterName.MANAGEMENT_AGENT,
    RegisterName.ORB_POINTER,
    RegisterName.DOORBELL,
    RegisterName.FAST_START,
)
#: What ends a request, besides the decoder's causes.
NO_LINK, FAILED_WRITE, ANOTHER_REQUEST, GAP = "no link", "failed write", "another request", "gap"
#: Beyond this many ORBs that one agent has yet to fetch, the oldest is given up.
MAX_UNFETCHED = 64
_OF_AN_ORB = Role.ORB, Role.STATUS


class Requests:
    """The requests that are under way. `begun` and `ended` are called with each in its turn."""

    def __init__(
        self, begun: Callable[[RequestEntry], object], ended: Callable[[RequestEntry], object]
    ) -> None:
        self._begun, self._ended = begun, ended
        #: The requests that have not ended, oldest first, and the epoch of the login of each.
        self.open: dict[RequestEntry, int] = {}
        #: The state of each login of a simulated target, and since when, by target and login_ID.
        self.logins: dict[tuple[str, int], tuple[events.LoginChange, Mark]] = {}
        self._agents: dict[tuple[str, int], tuple[str, Mark]] = {}
        #: The decoder's identity for each of those logins, oldest first.
        self.owners: dict[tuple[str, int], TrackedLogin] = {}
        #: The latest requests, by their first transaction and by the decoder's identity for them.
        self._known: dict[object, RequestEntry] = {}
        self._latest: RequestEntry | None = None

    def served_by(self, t: TrackedTransaction) -> RequestEntry | None:
        """The request that a transaction is part of."""
        if t.role is Role.REGISTER or (t.role is Role.STATUS and t.number in self._known):
            return self._known.get(t.number)
        if t.command or t.management:
            return self._known.get(t.management.number if t.management else t.command)
        if t.login and (t.role is Role.NEXT_ORB or (t.role in _OF_AN_ORB and t.orb is not None)):
            return self._unfetched(t.login, None if t.role is Role.NEXT_ORB else t.orb, t.role)
        return None

    def start(self, t: TrackedTransaction, now: Mark) -> None:
        """Take a write to one of the registers in STARTS."""
        earlier = self._latest
        if t.retry and earlier and (earlier.register, earlier.address) == (t.register, t.orb):
            self._remember(t.number, earlier)
            return
        request = RequestEntry(t.requester, t.responder, now, t.register, t.orb, t.login, now)
        waiting = [r for r in self.open if r.login is t.login and r.fetched is None]
        for old in waiting:
            # Until now it might have been only the ack that was lost.
            if old.initiator == t.requester and write_failed(old):
                self.end(old, FAILED_WRITE, old.last)
        if len(waiting) > MAX_UNFETCHED:
            self.end(waiting[0], ANOTHER_REQUEST, now)
        request.management, request.blocker = t.management, self._blocker(t.login, t.register)
        request.dead_by = t.login.dropped_by if t.login and t.login.dead else None
        request.beside_others = any(other.login is t.login for other in self.open)
        self._latest = request
        self._remember(t.number, request)
        self._begin(request)

    def fetch_begun(self, t: TrackedTransaction, now: Mark) -> None:
        """Take the target's read of a command ORB, which it may have found by a link."""
        if request := self.served_by(t):
            request.address = t.orb
        elif t.login:
            self._begin(RequestEntry(t.responder, t.requester, now, None, t.orb, t.login, now))

    def command_fetched(self, event: decoded.CommandFetched, now: Mark) -> None:
        if not (event.login and event.command):
            return
        request = self._unfetched(event.login, event.address, Role.ORB)
        linked = request is None
        request = request or RequestEntry(
            event.peer, event.actor, now, None, None, event.login, now
        )
        request.address, request.command, request.fetched = event.address, event.command, now
        request.cdb = b"" if event.orb.rq_fmt == RequestFormat.DUMMY else event.cdb
        request.last, request.blocker = now, None
        self._remember(event.command, request)
        if linked:
            self._begin(request)

    def management_fetched(self, event: decoded.ManagementFetched, now: Mark) -> None:
        if not (request := self.served_by(event.transaction)):
            return
        request.management, request.fetched, request.last = event.transaction.management, now, now
        if event.orb.function == Function.LOGIN:
            for key, login in self.owners.items():
                change, since = self.logins.get(key, (None, now))
                place = login.target, login.initiator, login.lun
                own = place == (event.actor, event.peer, event.orb.id)
                if own and change and change.new != LoginState.NONE:
                    request.blocker = Blocker.LOGGED_IN, since

    def link_read(self, event: decoded.LinkRead, now: Mark) -> None:
        """A link that is still null ends the doorbells that were written before it was read."""
        for request in list(self.open) if event.link.null else ():
            rung = request.register == RegisterName.DOORBELL and request.fetched is None
            asked = request.start.packet < event.transaction.number
            if rung and asked and request.login is event.login:
                request.last = now
                self.end(request, NO_LINK, now)

    def status_sent(self, t: TrackedTransaction, now: Mark, accepted: bool) -> RequestEntry | None:
        """Take the write of a status block, whether or not it was accepted."""
        block = t.request.data if t.request else b""
        request = self.served_by(t)
        if request is None and t.register:  # a capture lacks the block; take it for the last one's
            request = next((r for r in reversed(self.open) if r.target == t.requester), None)
        if request is None or request.told:
            return None
        request.status = Status.unpack(block) if len(block) >= MIN_STATUS_SIZE else None
        request.answered, request.told, request.status_size = now, accepted, len(block)
        self._remember(t.number, request)
        if accepted:
            self.end(request, "status", now)
        return request

    def login_stored(self, login: TrackedLogin, now: Mark) -> None:
        if login.login_id is not None and login.index is not None:
            self.owners.pop((login.target, login.login_id), None)
            self.owners[login.target, login.login_id] = login
            self._agents[login.target, login.login_id] = AgentState.RESET.name, now

    def login_changed(self, change: events.LoginChange, now: Mark) -> None:
        key = change.node, change.login_id
        since = self.logins[key][1] if change.old == change.new and key in self.logins else now
        self.logins[key] = change, since

    def agent_changed(self, change: events.AgentChange, now: Mark) -> None:
        if change.old != change.new:
            self._agents[change.node, change.login_id] = change.new, now

    def end_dropped(self, now: Mark, cause: str | None = None) -> None:
        """End the requests that the decoder has seen dropped, or with a `cause`, all of them."""
        for request, epoch in list(self.open.items()):
            tracked, login = request.command or request.management, request.login
            by = cause or (tracked and tracked.ended_by)
            if not (by or tracked) and login and login.epoch != epoch:
                by = login.dropped_by or RegisterName.AGENT_RESET
            if by and request.fetched is None and write_failed(request):
                self.end(request, FAILED_WRITE, request.last)
            elif by:
                self.end(request, by, now)

    def end(self, request: RequestEntry, cause: str, now: Mark) -> None:
        if self.open.pop(request, None) is not None:
            request.ended_by, request.ended = cause, now
            self._ended(request)

    def _begin(self, request: RequestEntry) -> None:
        self.open[request] = request.login.epoch if request.login else 0
        if len(self.open) > 64 * MAX_UNFETCHED:
            self.end(next(iter(self.open)), GAP, request.start)
        self._begun(request)

    def _remember(self, key: object, request: RequestEntry) -> None:
        self._known[key] = request
        if len(self._known) > 256 * MAX_UNFETCHED:
            self._known = dict(list(self._known.items())[len(self._known) // 2 :])

    def _unfetched(
        self, login: TrackedLogin, address: int | None, role: Role
    ) -> RequestEntry | None:
        """The request for the ORB at this address, or else for whatever follows a doorbell."""
        waiting = [r for r in self.open if r.login is login and r.fetched is None]
        found = [r for r in waiting if r.address == address]
        if not found and role is Role.ORB:
            found = [r for r in waiting if r.address is None]
        return next((r for r in found if not write_failed(r)), found[-1] if found else None)

    def _blocker(
        self, login: TrackedLogin | None, register: str | None
    ) -> tuple[Blocker, Mark] | None:
        if login is None or (key := (login.target, login.login_id or 0)) not in self.logins:
            return None
        (change, since), agent = self.logins[key], self._agents.get(key)
        if change.new != LoginState.CONNECTED:
            ended = change.new == LoginState.NONE
            return Blocker.NO_LOGIN if ended else Blocker.NOT_RECONNECTED, since
        if agent and agent[0] == AgentState.DEAD.name:
            return Blocker.DEAD_AGENT, agent[1]
        if agent and agent[0] == AgentState.RESET.name and register == RegisterName.DOORBELL:
            rung = [r for r in self.open if r.login is login and r.address is not None]
            return None if rung else (Blocker.IDLE_AGENT, agent[1])
        return None


def write_failed(request: RequestEntry) -> bool:
    """Whether the write that was to start a request got no ack, or was refused."""
    return any(
        failure.transaction.role is Role.REGISTER and failure.transaction.failure
        for failure in request.failures
        if not failure.retried
    )
