"""The steps of one initiator: ordinary ones where they send the same, and raw ones elsewhere."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, islice, takewhile

from busmodel import Csr, Failure, Packet, Speed, TCode
from busmodel.timeline import FOREVER, SECOND, nanoseconds
from configrom import parse_rom
from sbp2sim.check.registers import COMMAND_VERBS
from sbp2sim.errors import InputError
from sbp2sim.events import Note
from sbp2sim.initiator.node import RETRY_LIMIT
from sbp2sim.initiator.orblist import COMMAND_TIMEOUT
from sbp2sim.protocol import AgentState, Function, NextOrb, Src
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.protocol.unit_directory import units_in
from sbp2sim.scenario.definitions import Outcome
from sbp2sim.scenario.steps.orbs import orb_defaults
from sbp2sim.scripting import by_hand
from sbp2sim.scripting.declarations import Declarations
from sbp2sim.scripting.facts import Arrival, Happening, Item, Request, Store
from sbp2sim.scripting.ordinary import (
    CLEAR_TASKS,
    CommandSteps,
    Session,
    expected_data,
    management_verb,
)
from sbp2sim.scripting.plan import Care, acts
from sbp2sim.scripting.script import NOTABLE_PAUSE, Script
from sbp2sim.scripting.text import duration, expectation, options
from sbp2sim.text import display_name, kebab_name

#: After this long without a status, the reference driver reads AGENT_STATE.
PATIENCE = SECOND
_STARTERS = (RegisterName.ORB_POINTER, RegisterName.DOORBELL, RegisterName.FAST_START)
_RESTARTERS = (RegisterName.AGENT_RESET, RegisterName.ORB_POINTER, RegisterName.FAST_START)
_NO_LOGIN = (Failure.ADDRESS_ERROR, Failure.TYPE_ERROR)
#: A write that ends like this has still arrived.
_SENT = (None, Failure.TIMEOUT, Failure.BUS_RESET)


class Driver:
    """The writer of one initiator's steps. It follows what the reference driver will know."""

    def __init__(self, name: str, script: Script, declarations: Declarations) -> None:
        self._name, self._script, self._declarations = name, script, declarations
        self._simulated = script.recording.nodes.simulated
        self._units = {
            target: units_in(parse_rom(rom)) for target, rom in declarations.roms.items()
        }
        self._sessions: list[Session] = []
        self._current: Session | None = None
        #: The target and the fetch agent that the names of registers mean.
        self._agent: tuple[str, int | None] | None = None
        self._labels: set[str] = set()
        #: The items that an ordinary step has covered, and the stores that are in memory.
        self.covered: set[Item] = set()
        self._ordinary: set[Request] = set()
        self._stored: set[Store] = set()
        #: The requests that were sent with wait=no.
        self.unanswered: deque[Request] = deque()
        self._node_id = 0

    def _add(self, step: str, expect: str = "", comment: str = "", data: str = "") -> None:
        self._script.add(self._name, step, expect, comment, data)

    def bus_reset(self) -> None:
        for session in self._sessions:
            session.drop()

    # Requests

    def request(self, request: Request, set_up: Callable[[], None]) -> None:
        """Write the steps for a request. `set_up` writes those that must come just before."""
        packet, script = request.packet, self._script
        self._node_id = packet.source if packet else self._node_id
        if not self._simulated and request.agent is not None:
            self._assume_login(request)
        plain = packet is None or (
            packet.speed == self._declarations.speed(self._name, request.peer)
            or not self._simulated
        )
        plain &= request.peer in self._units and script.style.at(request.start) < Care.RAW
        steps = None
        if plain and request.register is RegisterName.MANAGEMENT_AGENT:
            steps = self._management(request)
        elif plain and (session := self._session_at(request.peer, request.agent)):
            starts = packet is None or request.register in _STARTERS
            steps = (self._commands if starts else self._register)(request, session)
        if steps is not None:
            self._ordinary.add(request)
        set_up()
        if steps is not None:
            steps()
        elif packet is not None:
            self._raw(request, packet)

    def _session_at(self, target: str, agent: int | None) -> Session | None:
        found = (x for x in reversed(self._sessions) if (x.target, x.agent) == (target, agent))
        return next(found, None)

    def _use(self, session: Session) -> None:
        if self._current is not session or self._agent != (session.target, session.agent):
            self._add(f"use{session.unit}")
        self._current, self._agent = session, (session.target, session.agent)

    def _assume_login(self, request: Request) -> None:
        where = request.peer, request.agent
        if self._session_at(*where) or self._agent == where or request.peer not in self._units:
            return
        if any(
            x.login
            for x in self._script.recording.items[: self._script.index]
            if isinstance(x, Request)
        ):
            return
        unit = self._declarations.unit_options(request.peer, 0)
        self._current = Session(*where, 0, unit, assumed=True)
        self._sessions.append(self._current)
        self._agent = where
        self._script.remark("The capture begins after the login. This login to LUN 0 is assumed,")
        self._script.remark("and so is that the driver had cleared the unit attention.")
        shared = len(self._script.recording.nodes.initiators) > 1
        self._add(f"login{unit}{' exclusive=no' * shared}")
        self._add("ready")

    def _management(self, request: Request) -> Callable[[], None] | None:
        orb, arrival, script = request.management, request.status, self._script
        units = self._units[request.peer]
        assert request.packet
        agents = [unit.management_agent for unit in units]
        verb = orb and request.failure in _SENT and management_verb(orb)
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
                self._use(session)
                self._managed(session, orb.function, good)
            else:
                step += unit
            if orb.function == Function.LOGIN and good:
                step += self._logged_in(request, unit, units[number].fast_start is not None)
            if answered is None:
                self._add(step, "bus-reset")
                return
            self.covered.add(answered)
            self._add(step, expectation(Outcome.of_status(answered.status, command=False)))

        return write

    def _session_of(self, target: str, login_id: int) -> Session | None:
        for session in reversed([*self._sessions, *filter(None, [self._current])]):
            if session.target == target and (session.login_id == login_id or session.assumed):
                usable = session in self._sessions or self._agent == (target, session.agent)
                return session if usable else None
        return None

    def _managed(self, session: Session, function: int, good: bool) -> None:
        if good and function != Function.SET_PASSWORD:
            session.drop()
            session.needs_reset = function in CLEAR_TASKS
        if good and function == Function.LOGOUT and session in self._sessions:
            self._sessions.remove(session)

    def _logged_in(self, request: Request, unit: str, offers_fast_start: bool) -> str:
        """Begin a session. Returns the options of `login` that say how the driver uses it."""
        assert request.login
        script, agent = self._script, request.login.command_block_agent & POINTER_MASK
        session = Session(request.peer, agent, request.login.login_id, unit)
        self._forget_logins(request)
        self._sessions = [x for x in self._sessions if x.unit != unit] + [session]
        self._current, self._agent = session, (request.peer, agent)
        votes = 0
        for later in self._starts_of(request.peer, agent):
            session.fast_start |= later.register is RegisterName.FAST_START
            idle = later.follows is not None and not later.busy
            votes += idle if later.register is RegisterName.DOORBELL else -later.restarts
        session.doorbell = votes >= 0
        value = None
        after = next((item for item in script.following() if acts(item)), None)
        if isinstance(after, Request) and self._sets_busy_timeout(after, request):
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

    def _starts_of(self, target: str, agent: int) -> Iterator[Request]:
        """The next few requests that hand commands to this agent, until the next login to it."""
        for item in islice(self._script.following(), 400):
            if isinstance(item, Request) and (item.who, item.peer) == (self._name, target):
                if item.login and item.login.command_block_agent & POINTER_MASK == agent:
                    return
                if item.agent == agent and item.commands:
                    yield item

    def _forget_logins(self, request: Request) -> None:
        """A new login takes the place of any that had its ID or its registers."""
        assert request.login
        agent = request.login.command_block_agent & POINTER_MASK
        for session in [x for x in self._sessions if x.target == request.peer]:
            if session.agent == agent or session.login_id == request.login.login_id:
                self._sessions.remove(session)
                self._current = None if self._current is session else self._current

    def _sets_busy_timeout(self, request: Request, login: Request) -> bool:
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

    def _register(self, request: Request, session: Session) -> Callable[[], None] | None:
        packet, script = request.packet, self._script
        assert packet
        step, expect = "", ""
        if packet.tcode is TCode.WRITE_QUADLET_REQUEST:
            if request.register is RegisterName.AGENT_RESET:
                step = "agent-reset"
            elif request.register is RegisterName.UNSOLICITED_STATUS_ENABLE:
                step = "" if session.needs_reset else "enable-unsolicited again=no"
        elif packet.tcode is TCode.READ_QUADLET_REQUEST and request.register == "AGENT_STATE":
            state = AgentState(int.from_bytes(request.data) & 3)
            step, expect = "agent-state", f"state={kebab_name(state)}"
        if not step or request.failure or not script.undisturbed_until(request.end):
            return None

        def write() -> None:
            self._use(session)
            self._add(step, expect)
            script.clock = request.end
            if request.register is RegisterName.AGENT_RESET:
                session.drop()

        return write

    def _commands(self, request: Request, session: Session) -> Callable[[], None] | None:
        commands, script = request.commands, self._script
        if not (commands and request.failure in _SENT and session.would_start_with(request)):
            return None
        read = len(commands) - (request.register is RegisterName.FAST_START)
        whole = len(request.fetches) == read or not self._simulated
        if request.shared or not (whole and commands[-1].fetched.orb.null):
            return None
        settings = self._declarations.settings[request.peer]
        if not (settings.ordered or all(command.fetched.orb.notify for command in commands)):
            return None
        login = commands[0].fetched.login
        size = settings.for_lun(login.index or 0 if login else 0).block_size
        holder = self._node_id if self._simulated else None
        speed = self._declarations.speed(self._name, request.peer)
        try:
            steps = [CommandSteps(command, speed, holder, size) for command in commands]
        except InputError:
            return None

        def write() -> None:
            self._use(session)
            session.tail = commands[-1]
            if len(steps) == 1 and self._wrote_alone(request, session, steps[0]):
                return
            for command, each in zip(commands, steps, strict=True):
                step, comment = each.queued(script.data)
                label = next(f"c{n}" for n in count(1) if f"c{n}" not in self._labels)
                if command.status:
                    self._labels.add(label)
                    step += f" as={label}"
                session.outstanding[command] = label
                self._add(step, comment=comment)
            self._add("submit")

        return write

    def _wrote_alone(self, request: Request, session: Session, steps: CommandSteps) -> bool:
        """Write the step that sends one command and waits, if its end is the next thing."""
        script, command = self._script, request.commands[0]
        after = next((x for x in script.following() if not _is_aside(x, request)), None)
        if after is None and not self._simulated and (alone := steps.alone(script.data)):
            self._add(alone[0], "any", "the capture ends before its status")
            return True
        if after is None or after.start - request.start >= PATIENCE:
            return False
        if isinstance(after, Arrival) and after.command is command:
            if (alone := steps.alone(script.data)) is None:
                return False
            self._took(after, session)
            self._add(alone[0], _expected(after), alone[1], expected_data(command, script.data))
        elif request.reset_at == after.start and isinstance(after, Happening) and after.automatic:
            if (alone := steps.alone(script.data)) is None:
                return False
            self._add(alone[0], "bus-reset", alone[1])
        else:
            return False
        script.clock = after.start
        return True

    def _raw(self, request: Request, packet: Packet) -> None:
        script, register, peer = self._script, request.register, request.peer
        session = self._session_at(peer, request.agent)
        if session and self._agent != (peer, request.agent):
            self._use(session)
        if register is RegisterName.MANAGEMENT_AGENT:
            units = self._units.get(peer, [])
            named = len(units) == 1 and units[0].management_agent == packet.offset
        else:
            named = request.agent is not None and self._agent == (peer, request.agent)
            named &= session is not None or register is not RegisterName.FAST_START
        # The checker takes a step that names a register, or that sends a command, to be meant.
        spoken = (register or "").lower() in [x.replace("-", "_") for x in request.step_words]
        named &= spoken or not (request.agent_dead and register in _STARTERS)
        meant = request.failure in _NO_LOGIN and not COMMAND_VERBS.isdisjoint(
            request.step_words[:1]
        )
        place = by_hand.place_of(packet, register if named else None)
        known = peer in self._units or peer in script.recording.nodes.initiators
        usual = self._agent[0] if self._agent else next(iter(self._units))
        words: dict[str, str | None] = {"node": peer if known and peer != usual else None}
        step = by_hand.register_step(packet, place, script.data) if known and not meant else None
        if step:
            resets = register is RegisterName.AGENT_RESET and "data=" not in step
            if session and resets and request.failure is None:
                session.drop()
        else:
            step = by_hand.request_step(packet, place, script.data)
            words["node_id"] = f"{packet.destination:04x}" if self._simulated or not known else None
            if session and register in _RESTARTERS and packet.data:
                session.needs_reset = True
        if self._simulated and packet.speed != self._declarations.speed(self._name, peer):
            words["speed"] = Speed(packet.speed).name.lower()
        if request.end <= script.recording.end and script.undisturbed_until(request.end):
            self._answer(step + options(words), request)
        else:
            self._add(step + options(words | {"wait": "no"}))
            self.unanswered.append(request)

    def response(self) -> None:
        self._answer("response", self.unanswered.popleft())

    def _answer(self, step: str, request: Request) -> None:
        script = self._script
        script.clock = max(script.clock, request.end)
        if request.failure:
            self._add(step, kebab_name(request.failure))
        elif request.data:
            self._add(step, "good", data=f"data={script.data.spell(request.data, pattern=False)}")
        else:
            self._add(step)

    # Memory

    def needs(self, store: Store) -> bool:
        """Whether a store takes a step. An ordinary step makes its own."""
        if store.poke is not None:
            return True
        if store.cause in self._ordinary:
            return False
        if store.command and store.command.start in self._ordinary:
            return len(store.data) >= NextOrb.SIZE and not NextOrb.unpack(store.data).null
        if store.repeats and self._stored.issuperset(store.repeats):
            self._stored.add(store)
            return False
        return True

    def store(self, store: Store) -> None:
        self._stored.add(store)
        if store.command and store.command.start in self._ordinary:
            self._stored.discard(store)
            self._add(by_hand.link_step("last", store.data))
            return
        peer = self._agent[0] if self._agent else next(iter(self._units))
        settings = self._declarations.settings[peer]
        speed = min(
            self._script.recording.nodes.initiators[self._name], Speed[settings.speed.upper()]
        )
        defaults = orb_defaults(self._node_id, speed)
        for step, comment in by_hand.store_steps(store, defaults, settings.unit, self._script.data):
            self._add(step, comment=comment)

    # Status blocks

    def arrival(self, arrival: Arrival) -> None:
        script, command, status = self._script, arrival.command, arrival.status
        session = None if arrival.request else self._session_at(arrival.peer, arrival.agent)
        gap, data = arrival.start - script.clock, ""
        timeout = gap > nanoseconds(COMMAND_TIMEOUT) - SECOND
        step = "status" + options({"timeout": duration(2 * gap, 1) if timeout else None})
        if session and command in session.outstanding:
            assert command
            if (label := session.outstanding[command]) is None:
                del session.outstanding[command]
                return
            if gap >= PATIENCE:
                self._script.add("", f"wait {duration(gap - gap % (SECOND // 2))}")
            self._labels.discard(label)
            step = f"collect {label}"
        elif session and status.src == Src.UNSOLICITED:
            self._use(session)
            step = step.replace("status", "unsolicited")
        elif (request := arrival.request) and request.login and status.good:
            self._forget_logins(request)
            self._agent = request.peer, request.login.command_block_agent & POINTER_MASK
        if command:
            data = expected_data(command, script.data)
        self._took(arrival, session)
        script.clock = max(script.clock, arrival.start)
        named = command.fetched.info.name if command else ""
        if arrival.request and arrival.request.management:
            named = display_name(Function, arrival.request.management.function)
        self._add(step, _expected(arrival), named if step.startswith("status") else "", data)

    def _took(self, arrival: Arrival, session: Session | None) -> None:
        self.covered.add(arrival)
        if session is None:
            return
        if arrival.command in session.outstanding:
            for command in list(session.outstanding):
                if command is arrival.command or not command.fetched.orb.notify:
                    del session.outstanding[command]
                if command is arrival.command:
                    break
        if arrival.status.dead:
            session.needs_reset = True
            if arrival.status.src != Src.UNSOLICITED:
                session.outstanding = dict.fromkeys(session.outstanding)


def _expected(arrival: Arrival) -> str:
    return expectation(Outcome.of_status(arrival.status, command=True))


def _until(script: Script, time: int) -> Iterator[Item]:
    return takewhile(lambda item: item.start <= time, script.following())


def _is_aside(item: Item, request: Request) -> bool:
    """Whether an item takes no step, if this request has an ordinary one."""
    if isinstance(item, Store):
        return item.cause is request
    return isinstance(item, Happening) and isinstance(item.event, Note)
