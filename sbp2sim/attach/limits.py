"""How a program's run can end, and the limits that end one which is stuck."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from sbp2sim.attach.activity import Activity

#: Seconds between two looks at processes that keep the bus standing.
SAMPLE_INTERVAL = 0.05


class ProgramEnding(Enum):
    """How a program's run ended."""

    EXITED = "exited"
    SIGNALLED = "signalled"
    COMPUTES_FOR_EVER = "computes-for-ever"
    WAITS_FOR_EVER = "waits-for-ever"
    TIME_LIMIT = "time-limit"
    NEVER_CONNECTED = "never-connected"
    BAD_FRAME = "bad-frame"


@dataclass(frozen=True)
class Limits:
    """The limits of a run in virtual time, in seconds. None turns a limit off.

    `bus_time` and the number of `waits` are for the whole run. While the bus stands still, the
    program may compute for `processor_time`, and may sleep for `idle_time` of wall time.
    """

    bus_time: float | None = 600.0
    waits: int | None = 200_000
    processor_time: float | None = 5.0
    idle_time: float | None = 10.0

    def for_debugger(self) -> "Limits":
        """These limits, without the two that a pause in a debugger would exceed."""
        return Limits(self.bus_time, self.waits, None, None)


class Stall(Exception):
    """A client is stuck. The message is a predicate, as in "waits for ever"."""

    def __init__(self, ending: ProgramEnding, message: str) -> None:
        super().__init__(message)
        self.ending = ending


class Standstill:
    """What the clients have done since the bus last moved.

    Processes are looked at only once it has lasted a while, so a healthy run costs no such work.
    """

    def __init__(self) -> None:
        self.frames = self.bytes = self.waits = 0
        #: Seconds for which the processes have computed, and for which all of them have slept.
        self.computed = self.slept = 0.0
        self.computed_since_wait = 0.0
        self.threads = 0
        #: False if the system does not tell what they do, so that their sleep is only assumed.
        self.seen = True
        self.reported = False
        self._sampled = time.monotonic()
        self._last: Activity | None = None

    def count_wait(self) -> None:
        """Note a wait frame. The client was awake to send it, however it looked when sampled."""
        self.waits += 1
        self.computed_since_wait = self.slept = 0.0

    def sample(self, activity: Callable[[], Activity]) -> bool:
        """Look at the processes if it is time to, and say whether it was."""
        elapsed = time.monotonic() - self._sampled
        if elapsed < SAMPLE_INTERVAL:
            return False
        last, now = self._last, activity()
        if last is not None:
            used = max(now.seconds - last.seconds, 0)
            self.computed += used
            self.computed_since_wait += used
            if last.asleep and now.asleep:
                # A long gap means that this process was held up, which is not the client's fault.
                self.slept += min(elapsed, 4 * SAMPLE_INTERVAL)
        self._last, self.threads, self._sampled = now, now.threads, time.monotonic()
        self.seen = now.seen
        return True
