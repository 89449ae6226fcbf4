"""A recording as the steps that the replayer has to take, read a little ahead."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from busmodel import BusReset, Event, Packet
from busmodel.codes import RESPONSE_TO
from busmodel.transactions import Transaction
from sbp2sim import events
from sbp2sim.faults.fault import EARLY_FAULTS, RESET_FAULTS
from sbp2sim.protocol.states import AgentEvent, LoginEvent
from sbp2sim.trace.decoding.bounded import BoundedDict
from sbp2sim.trace.decoding.pairing import Pairing

#: Steps that are always read ahead, and the most that a search looks at.
READ_AHEAD, LOOKAHEAD = 128, 4096

#: The changes of a target's state. The new target reports them again.
STATE_EVENTS = (
    events.AgentChange,
    events.LoginChange,
    events.PendingSenseChanged,
    events.UnitChange,
)
#: The faults whose hits are steps: their effects are recorded, or depend on the moment.
_TIMED_FAULTS = RESET_FAULTS + EARLY_FAULTS
_LOGIN_EVENTS = events.AgentChange | events.LoginChange
_FAILURES = (AgentEvent.ERROR, LoginEvent.STATUS_UNDELIVERED)
_REMARKS = (
    events.Note,
    events.Step,
    events.Poke,
    events.FaultHit,
    events.KernelMessage,
    events.JobReport,
)


@dataclass(slots=True, eq=False)
class RecordedStep:
    """The recording's event number `index`, from 0. `number` counts its packets so far."""

    event: Event
    index: int
    number: int
    #: How many state events came before it in the same instant.
    state_events: int = 0
    done: bool = False
    #: The new target's packet that took its place, and that packet's transaction if a request.
    actual: Packet | None = None
    transaction: Transaction | None = None
    request: "RecordedStep | None" = field(default=None, repr=False)
    response: "RecordedStep | None" = field(default=None, repr=False)


class RecordingCursor:
    """The place in a recording, and the steps that lie just ahead of it.

    `preload` is offered each event that is no packet as it is read. True means that it is no step.

    A reset shows in a trace only once it is over. Where it cut off logins, its beginning is a
    step too: the first `LoginChange` that it caused.
    """

    def __init__(self, recording: Iterable[Event], preload: Callable[[Event], bool]) -> None:
        self.steps: deque[RecordedStep] = deque()
        #: The index of each target's description.
        self.targets: dict[str, int] = {}
        #: The index of the last step read so far that follows state events of its own instant.
        self.last_after_state_events = -1
        #: The target, login ID and time of each agent that died, and each login that was given up.
        self.failures: BoundedDict[tuple[str, int, int], None] = BoundedDict(LOOKAHEAD)
        self._preload = preload
        self._unread = self._read(recording)

    def __iter__(self) -> Iterator[RecordedStep]:
        """Each step that is not done yet. It stays first in `steps` while it is taken."""
        steps = self.steps
        while True:
            if len(steps) < READ_AHEAD:
                self.load(2 * READ_AHEAD)
                if not steps:
                    return
            step = steps[0]
            if not step.done:
                yield step
                step.done = True
            step.response = None
            steps.popleft()

    def load(self, count: int) -> None:
        self.steps.extend(islice(self._unread, max(count - len(self.steps), 0)))

    def upcoming(self) -> Iterator[RecordedStep]:
        """The packets that are not done yet, up to the next reset or other intervention."""
        for position in range(LOOKAHEAD):
            if position == len(self.steps):
                self.load(position + READ_AHEAD)
                if position == len(self.steps):
                    return
            step = self.steps[position]
            if isinstance(step.event, Packet):
                if not step.done:
                    yield step
            elif not isinstance(step.event, _REMARKS):
                return

    def _read(self, recording: Iterable[Event]) -> Iterator[RecordedStep]:
        asked: Pairing[RecordedStep] = Pairing()
        number = state_events = instant = 0
        resetting = False
        since_hit: deque[RecordedStep] = deque(maxlen=READ_AHEAD)
        for index, event in enumerate(recording):
            if isinstance(event, Packet):
                number += 1
                since_hit.append(step := RecordedStep(event, index, number))
                if event.tcode in RESPONSE_TO:
                    asked.add(event, step)
                elif request := asked.find(event):
                    step.request = request
                    if request.response is None and not request.done:
                        request.response = step
                yield step
                continue
            if event.time != instant:
                instant, state_events = event.time, 0
            if isinstance(event, _LOGIN_EVENTS) and event.cause in _FAILURES:
                self.failures.put((event.node, event.login_id, event.time), None)
            if type(event) is events.AgentChange:  # by far the most common
                state_events += 1
                continue
            if isinstance(event, events.FaultHit) and event.packet is not None:
                # If lines were added or removed, a fault must still find its packet by number.
                shift = event.packet - number - (event.action in EARLY_FAULTS)
                number += shift
                while since_hit:
                    since_hit.pop().number += shift
            if isinstance(event, events.TargetAdded):
                self.targets[event.node] = index
            if self._preload(event):
                continue
            if isinstance(event, STATE_EVENTS):
                state_events += 1
                if resetting or not _by_bus_reset(event):
                    continue
                resetting = True
            elif isinstance(event, BusReset):
                resetting = False
                asked.clear()
            elif isinstance(event, events.FaultHit) and event.action not in _TIMED_FAULTS:
                continue
            if before := state_events - isinstance(event, STATE_EVENTS):
                self.last_after_state_events = index
            yield RecordedStep(event, index, number, before)


def _by_bus_reset(event: Event) -> bool:
    return isinstance(event, events.LoginChange) and event.cause == LoginEvent.BUS_RESET
