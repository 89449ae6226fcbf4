"""The logins that the reference driver will have, and the ordinary steps that manage them."""

from collections.abc import Callable, Iterator
from itertools import islice, takewhile

from busmodel import Csr, Failure, TCode
from busmodel.timeline import FOREVER, nanoseconds
from configrom import parse_rom
from sbp2sim.initiator.node import RETRY_LIMIT
from sbp2sim.protocol import Function
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.unit_directory import units_in
from sbp2sim.scenario.definitions import Outcome
from sbp2sim.scripting.declarations import Declarations
from sbp2sim.scripting.facts import Happening, Item, RecordedRequest
from sbp2sim.scripting.ordinary import (
    CLEAR_TASKS,
    KnownLogin,
    management_verb,
)
from sbp2sim.scripting.plan import acts
from sbp2sim.scripting.script import NOTABLE_PAUSE, Script
from sbp2sim.scripting.text import expectation, options

#: A write that ends like this has still arrived.
SENT = (None, Failure.TIMEOUT, Failure.BUS_RESET)


class Logins:
    """The logins of one initiator. It adds the items that its steps stand for to `covered`."""

    def __init__(
        self, name: str, script: Script, declarations: Declarations, covered: set[Item]
    ) -> None:
        self._name, self._script, self._declarations = name, script, declarations
        self.covered = covered
        self.units = {name: units_in(parse_rom(rom)) for name, rom in declarations.roms.items()}
        #: The target and the fetch agent that the names of registers mean.
        self.agent: tuple[str, int | None] | None = None
        self._sessions: list[KnownLogin] = []
        self._current: KnownLogin | None = None
        logins = (x for x in script.recording.items if isinstance(x, RecordedRequest) and x.login)
        self._first_login = next((x.start for x in logins if x.who == name), FOREVER)

    def bus_reset(self) -> None:
        for session in self._sessions:
            session.drop()

    def session_at(self, target: str, agent: int | None) -> KnownLogin | None:
        found = (x for x in reversed(self._sessions) if (x.target, x.agent) == (target, agent))
        return next(found, None)

    def use(self, session: KnownLogin) -> None:
        if self._current is not session or self.agent != (session.target, session.agent):
            self._script.add(self._name, f"use{session.unit}")
        self._current, self.agent = session, (session.target, session.agent)

    def assume_login(self, request: RecordedRequest) -> None:
        where = request.peer, request.agent
        if self.session_at(*where) or self.agent == where or request.peer not in self.units:
            return
        if request.start > self._first_login:
            return
        unit = self._declarations.unit_options(request.peer, 0)
        self._current = KnownLogin(*where, 0, unit, assumed=True)
        self._sessions.append(self._current)
        self.agent = where
        self._script.remark("The capture begins after the login. This login to LUN 0 is assumed,")
        self._script.remark("and so is that the driver had cleared the unit attention.")
        shared = len(self._script.recording.nodes.initiators) > 1
        self._script.add(self._name, f"login{unit}{' exclusive=no' * shared}")
        self._script.add(self._name, "ready")

    def management(self, request: RecordedRequest) -> Callable[[], None] | None:
        """A function that writes the ordinary step for a management request, if one fits."""
        orb, arrival, script = request.management, request.status, self._script
        units = self.units[request.peer]
        assert request.packet
        agents = [unit.management_agent for unit in units]
        verb = orb and request.failure in SENT and management_verb(orb)
        if not (orb and verb and request.packet.offset in agents):
            return None
        number = agents.index(request.packet.offset)
        reset = FOREVER if request.reset_at is None else request.reset_at
        end = min(arrival.start if arrival else FOREVER, reset)
        in_time = end - request.start < nanoseconds(units[number].management_timeout)
        if not (in_time and request.end <= end and script.undisturbed_until(end)):
            return None
        if end == reset and any(
            isinstance(x, Happening) and acts(x) for x in _until(script, end + 1)
        ):  # a step causes the reset
            return None
        answered = arrival if arrival and arrival.start <= reset else None
        good = answered is not None and answered.status.good
        unit = self._declarations.unit_options(request.peer, orb.id) + options(
            {"unit": str(number) if number else None}
        )
        session = None
        if orb.function not in (Function.LOGIN, Function.QUERY_LOGINS):
            session = self._session_of(request.peer, orb.id)
            if session is None:
                return None
        elif orb.function == Function.LOGIN and good and request.login is None:
            return None

        def write() -> None:
            step, script.clock = verb, end
            if session:
                self.use(session)
                self._managed(session, orb.function, good)
            else:
                step += unit
            if orb.function == Function.LOGIN and good:
                step += self._logged_in(request, unit, units[number].fast_start is not None)
            if answered is None:
                self._script.add(self._name, step, "bus-reset")
                return
            self.covered.add(answered)
            self._script.add(
                self._name, step, expectation(Outcome.of_status(answered.status, command=False))
            )

        return write

    def _session_of(self, target: str, login_id: int) -> KnownLogin | None:
        for session in reversed([*self._sessions, *filter(None, [self._current])]):
            if session.target == target and (session.login_id == login_id or session.assumed):
                usable = session in self._sessions or self.agent == (target, session.agent)
                return session if usable else None
        return None

    def _managed(self, session: KnownLogin, function: int, good: bool) -> None:
        if good and function != Function.SET_PASSWORD:
            session.drop()
            session.needs_reset = function in CLEAR_TASKS
        if good and function == Function.LOGOUT and session in self._sessions:
            self._sessions.remove(session)

    def _logged_in(self, request: RecordedRequest, unit: str, offers_fast_start: bool) -> str:
        """Begin a session. Returns the options of `login` that say how the driver uses it."""
        assert request.login
        script, agent = self._script, request.login.command_block_agent & POINTER_MASK
        session = KnownLogin(request.peer, agent, request.login.login_id, unit)
        self.forget(request)
        self._sessions = [x for x in self._sessions if x.unit != unit] + [session]
        self._current, self.agent = session, (request.peer, agent)
        votes = 0
        for later in self._starts_of(request.peer, agent):
            session.fast_start |= later.register is RegisterName.FAST_START
            idle = later.follows is not None and not later.busy
            votes += idle if later.register is RegisterName.DOORBELL else -later.restarts
        session.doorbell = votes >= 0
        value = None
        after = next((item for item in script.following() if acts(item)), None)
        if isinstance(after, RecordedRequest) and self._sets_busy_timeout(after, request):
            assert after.packet
            value, script.clock = int.from_bytes(after.packet.data), after.end
            self.covered.add(after)
        return options(
            {
                "doorbell": None if session.doorbell else "no",
                "fast_start": "no" if offers_fast_start and not session.fast_start else None,
                "busy_timeout": {None: "none", RETRY_LIMIT: None}.get(value, f"{value or 0:x}"),
            }
        )

    def _starts_of(self, target: str, agent: int) -> Iterator[RecordedRequest]:
        """The next few requests that hand commands to this agent, until the next login to it."""
        for item in islice(self._script.following(), 400):
            if isinstance(item, RecordedRequest) and (item.who, item.peer) == (self._name, target):
                if item.login and item.login.command_block_agent & POINTER_MASK == agent:
                    return
                if item.agent == agent and item.commands:
                    yield item

    def forget(self, request: RecordedRequest) -> None:
        """A new login takes the place of any that had its ID or its registers."""
        assert request.login
        agent = request.login.command_block_agent & POINTER_MASK
        for session in [x for x in self._sessions if x.target == request.peer]:
            if session.agent == agent or session.login_id == request.login.login_id:
                self._sessions.remove(session)
                self._current = None if self._current is session else self._current

    def _sets_busy_timeout(self, request: RecordedRequest, login: RecordedRequest) -> bool:
        packet, script = request.packet, self._script
        return (
            packet is not None
            and (packet.tcode, packet.offset) == (TCode.WRITE_QUADLET_REQUEST, Csr.BUSY_TIMEOUT)
            and (request.who, request.peer) == (login.who, login.peer)
            and request.failure is None
            and request.reset_at == login.reset_at
            and request.start - script.clock
            < (1 if script.style.at(request.start) else NOTABLE_PAUSE)
            and not script.plan.set_up.get(request)
        )


def _until(script: Script, time: int) -> Iterator[Item]:
    return takewhile(lambda item: item.start <= time, script.following())
