"""A recording as the steps that the player has to take, read a little ahead."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from busmodel import BusReset, Event, Packet
from busmodel.codes import RESPONSE_TO
from busmodel.transactions import Transaction
from sbp2sim import events
from sbp2sim.protocol.states import LoginEvent

#: Steps that are always read ahead, and the most that a search looks at.
AHEAD, REACH = 128, 4096

#: What a target tells of itself. The new one does that again.
INNER = (events.AgentChange, events.LoginChange, events.PendingSenseChanged, events.UnitChange)
#: Faults whose effects the recording dictates. The others are set again, and strike again.
SUDDEN = ("bus-reset", "power-cut")
DELAYS = ("delay", "slow-login", "status-first")
EDITS = ("short-status", "set-status")

_NARRATION = (events.Note, events.Step, events.Poke, events.FaultHit, events.KernelMessage)


class Step:
    """The recording's event number `index`, from 0."""

    __slots__ = (
        "actual",
        "done",
        "event",
        "index",
        "inner",
        "number",
        "request",
        "response",
        "transaction",
    )

    def __init__(self, event: Event, index: int, number: int) -> None:
        self.event, self.index = event, index
        #: How many packets the recording has had, with this one.
        self.number = number
        #: How many inner events came before it in the same instant.
        self.inner = 0
        self.done = False
        #: The new target's packet that took its place.
        self.actual: Packet | None = None
        #: The new target's transaction, if `actual` is a request.
        self.transaction: Transaction | None = None
        self.request: Step | None = None
        self.response: Step | None = None


class RecordingCursor:
    """`ahead_of_time` is offered each event that is no packet as it is read; True takes it.

    A reset shows in a trace only once it is over. Where it cut off logins, its beginning is a
    step too: the first `LoginChange` that it caused.
    """

    def __init__(self, recording: Iterable[Event], ahead_of_time: Callable[[Event], bool]) -> None:
        self.steps: deque[Step] = deque()
        #: The index of each target's description.
        self.targets: dict[str, int] = {}
        self._ahead_of_time = ahead_of_time
        self._unread = self._read(recording)

    def __iter__(self) -> Iterator[Step]:
        """Each step that is not done yet. It stays first in `steps` while it is taken."""
        steps = self.steps
        while True:
            if len(steps) < AHEAD:
                self.load(2 * AHEAD)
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

    def upcoming(self) -> Iterator[Step]:
        """The packets that are not done yet, up to the next reset or other intervention."""
        for position in range(REACH):
            if position == len(self.steps):
                self.load(position + AHEAD)
                if position == len(self.steps):
                    return
            step = self.steps[position]
            if isinstance(step.event, Packet):
                if not step.done:
                    yield step
            elif not isinstance(step.event, _NARRATION):
                return

    def _read(self, recording: Iterable[Event]) -> Iterator[Step]:
        asked: dict[tuple[int, int, int], Step] = {}
        number = inner = instant = 0
        resetting = False
        for index, event in enumerate(recording):
            if isinstance(event, Packet):
                number += 1
                step = Step(event, index, number)
                if event.tcode in RESPONSE_TO:
                    asked[event.source, event.destination, event.tlabel] = step
                elif request := asked.get((event.destination, event.source, event.tlabel)):
                    step.request = request
                    if request.response is None and not request.done:
                        request.response = step
                yield step
                continue
            if event.time != instant:
                instant, inner = event.time, 0
            if isinstance(event, events.TargetAdded):
                self.targets[event.node] = index
            if self._ahead_of_time(event):
                continue
            if isinstance(event, INNER):
                inner += 1
                if resetting or not _cut_off(event):
                    continue
                resetting = True
            elif isinstance(event, BusReset):
                resetting = False
                asked.clear()
            elif isinstance(event, events.FaultHit) and event.action not in SUDDEN + DELAYS + EDITS:
                continue
            step = Step(event, index, number)
            step.inner = inner - isinstance(event, INNER)
            yield step


def _cut_off(event: Event) -> bool:
    return isinstance(event, events.LoginChange) and event.cause == LoginEvent.BUS_RESET
