"""The steps of one initiator: ordinary ones where they send the same, and raw ones elsewhere."""

from collections import deque
from collections.abc import Callable
from itertools import count

from busmodel import Failure, Packet, Speed, TCode
from busmodel.timeline import SECOND, nanoseconds
from sbp2sim.check.registers import COMMAND_VERBS
from sbp2sim.errors import InputError
from sbp2sim.events import Note
from sbp2sim.initiator.orblist import COMMAND_TIMEOUT
from sbp2sim.protocol import AgentState, Function, NextOrb, Src
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.scenario.definitions import Outcome
from sbp2sim.scenario.steps.orbs import orb_defaults
from sbp2sim.scripting import by_hand
from sbp2sim.scripting.declarations import Declarations
from sbp2sim.scripting.facts import Arrival, Happening, Item, RecordedRequest, Store
from sbp2sim.scripting.logins import SENT, Logins
from sbp2sim.scripting.ordinary import (
    CommandSteps,
    KnownLogin,
    expected_data,
)
from sbp2sim.scripting.plan import Care
from sbp2sim.scripting.script import Script
from sbp2sim.scripting.text import duration, expectation, options
from sbp2sim.text import display_name, kebab_name

#: After this long without a status, the reference driver reads AGENT_STATE.
PATIENCE = SECOND
_STARTERS = (RegisterName.ORB_POINTER, RegisterName.DOORBELL, RegisterName.FAST_START)
_RESTARTERS = (RegisterName.AGENT_RESET, RegisterName.ORB_POINTER, RegisterName.FAST_START)
_NO_LOGIN = (Failure.ADDRESS_ERROR, Failure.TYPE_ERROR)


class InitiatorWriter:
    """The writer of one initiator's steps. It follows what the reference driver will know."""

    def __init__(self, name: str, script: Script, declarations: Declarations) -> None:
        self._name, self._script, self._declarations = name, script, declarations
        self._simulated = script.recording.nodes.simulated
        #: The items that an ordinary step has covered.
        self.covered: set[Item] = set()
        self._logins = Logins(name, script, declarations, self.covered)
        self._labels: set[str] = set()
        self._ordinary: set[RecordedRequest] = set()
        self._stored: set[Store] = set()
        #: The requests that were sent with wait=no.
        self.unanswered: deque[RecordedRequest] = deque()
        self._node_id = 0

    def _add(self, step: str, expect: str = "", comment: str = "", data: str = "") -> None:
        self._script.add(self._name, step, expect, comment, data)

    def bus_reset(self) -> None:
        self._logins.bus_reset()

    # Requests

    def request(self, request: RecordedRequest, set_up: Callable[[], None]) -> None:
        """Write the steps for a request. `set_up` writes those that must come just before."""
        packet, script = request.packet, self._script
        self._node_id = packet.source if packet else self._node_id
        if not self._simulated and request.agent is not None:
            self._logins.assume_login(request)
        plain = packet is None or (
            packet.speed == self._declarations.speed(self._name, request.peer)
            or not self._simulated
        )
        plain &= request.peer in self._logins.units and script.style.at(request.start) < Care.RAW
        steps = None
        if plain and request.register is RegisterName.MANAGEMENT_AGENT:
            steps = self._logins.management(request)
        elif plain and (session := self._logins.session_at(request.peer, request.agent)):
            starts = packet is None or request.register in _STARTERS
            steps = (self._commands if starts else self._register)(request, session)
        if steps is not None:
            self._ordinary.add(request)
        set_up()
        if steps is not None:
            steps()
        elif packet is not None:
            self._raw(request, packet)

    def _register(self, request: RecordedRequest, session: KnownLogin) -> Callable[[], None] | None:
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
            self._logins.use(session)
            self._add(step, expect)
            script.clock = request.end
            if request.register is RegisterName.AGENT_RESET:
                session.drop()

        return write

    def _commands(self, request: RecordedRequest, session: KnownLogin) -> Callable[[], None] | None:
        commands, script = request.commands, self._script
        if not (commands and request.failure in SENT and session.would_start_with(request)):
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
            self._logins.use(session)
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

    def _wrote_alone(
        self, request: RecordedRequest, session: KnownLogin, steps: CommandSteps
    ) -> bool:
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

    def _raw(self, request: RecordedRequest, packet: Packet) -> None:
        script, register, peer = self._script, request.register, request.peer
        session = self._logins.session_at(peer, request.agent)
        if session and self._logins.agent != (peer, request.agent):
            self._logins.use(session)
        if register is RegisterName.MANAGEMENT_AGENT:
            units = self._logins.units.get(peer, [])
            named = len(units) == 1 and units[0].management_agent == packet.offset
        else:
            named = request.agent is not None and self._logins.agent == (peer, request.agent)
            named &= session is not None or register is not RegisterName.FAST_START
        # The checker takes a step that names a register, or that sends a command, to be meant.
        spoken = (register or "").lower() in [x.replace("-", "_") for x in request.step_words]
        named &= spoken or not (request.agent_dead and register in _STARTERS)
        meant = request.failure in _NO_LOGIN and not COMMAND_VERBS.isdisjoint(
            request.step_words[:1]
        )
        place = by_hand.place_of(packet, register if named else None)
        known = peer in self._logins.units or peer in script.recording.nodes.initiators
        usual = self._logins.agent[0] if self._logins.agent else next(iter(self._logins.units))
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

    def _answer(self, step: str, request: RecordedRequest) -> None:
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
        self._stored = set() if store.poke else self._stored
        self._stored.add(store)
        if store.command and store.command.start in self._ordinary:
            self._stored.discard(store)
            self._add(by_hand.link_step("last", store.data))
            return
        peer = self._logins.agent[0] if self._logins.agent else next(iter(self._logins.units))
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
        session = None if arrival.request else self._logins.session_at(arrival.peer, arrival.agent)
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
            self._logins.use(session)
            step = step.replace("status", "unsolicited")
        elif (request := arrival.request) and request.login and status.good:
            self._logins.forget(request)
            self._logins.agent = request.peer, request.login.command_block_agent & POINTER_MASK
        if command:
            data = expected_data(command, script.data)
        self._took(arrival, session)
        script.clock = max(script.clock, arrival.start)
        named = command.fetched.info.name if command else ""
        if arrival.request and arrival.request.management:
            named = display_name(Function, arrival.request.management.function)
        self._add(step, _expected(arrival), named if step.startswith("status") else "", data)

    def _took(self, arrival: Arrival, session: KnownLogin | None) -> None:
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


def _is_aside(item: Item, request: RecordedRequest) -> bool:
    """Whether an item takes no step, if this request has an ordinary one."""
    if isinstance(item, Store):
        return item.cause is request
    return isinstance(item, Happening) and isinstance(item.event, Note)
