"""Virtual time, and the coroutines that it steps.

Everything in the simulation is a callback on one timeline, ordered by integer nanoseconds and
then by the order of scheduling. Agents are ordinary `async def` functions, but they await this
module's `Future`, never trio: a switch costs a function call and its order is fixed.
"""

import functools
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator
from heapq import heapify, heappop, heappush
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

__all__ = [
    "FOREVER",
    "MILLISECOND",
    "SECOND",
    "Future",
    "Process",
    "Signal",
    "Stalled",
    "Timeline",
    "Timer",
    "nanoseconds",
    "on_timeline",
]

#: A millisecond, in the timeline's nanoseconds.
MILLISECOND = 1_000_000
#: A second, in the timeline's nanoseconds.
SECOND = 1_000_000_000
#: A time that never comes.
FOREVER = 1 << 80

T = TypeVar("T")
P = ParamSpec("P")


def nanoseconds(seconds: float) -> int:
    """Seconds as the timeline counts them, up to FOREVER."""
    time = seconds * SECOND
    return FOREVER if time >= FOREVER else round(time)


class Stalled(RuntimeError):
    """A coroutine waits for something that nothing left on the timeline can bring about."""


class Timer:
    """A scheduled call."""

    __slots__ = ("_timeline", "action")

    def __init__(self, timeline: "Timeline", action: Callable[[], object]) -> None:
        self._timeline = timeline
        self.action: Callable[[], object] | None = action

    def cancel(self) -> None:
        """Withdraw the call; harmless once it has happened."""
        if self.action is not None:
            self.action = None
            self._timeline.compact_timers()


class Future(Generic[T]):
    """A result that is not there yet. The first outcome counts; later ones are ignored."""

    __slots__ = ("_timeline", "_value", "abandoned", "callbacks", "done", "error")
    _value: T

    def __init__(self, timeline: "Timeline") -> None:
        self._timeline = timeline
        #: What is called once there is an outcome; `then` adds to it.
        self.callbacks: list[Callable[[], object]] = []
        self.done = False
        #: A coroutine was cancelled while it waited for this.
        self.abandoned = False
        self.error: BaseException | None = None

    def resolve(self, value: T) -> None:
        """Give it its result."""
        if not self.done:
            self.done = True
            self._value = value
            if callbacks := self.callbacks:
                self._timeline.ready += callbacks
                callbacks.clear()

    def fail(self, error: BaseException) -> None:
        """Give it an error as its outcome."""
        if not self.done:
            self.error = error
            self.resolve(None)  # type: ignore[arg-type]

    def result(self) -> T:
        """Its result, once it is `done`. Raises its error if it failed."""
        if self.error is not None:
            raise self.error
        return self._value

    def then(self, action: Callable[[], object]) -> None:
        """Call `action` from the timeline once there is an outcome."""
        (self._timeline.ready if self.done else self.callbacks).append(action)

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        if self.error is not None:
            raise self.error
        return self._value


class Process(Future[T]):
    """A running coroutine. An error that nobody awaits stops the timeline: it is a bug."""

    __slots__ = ("_cancelled", "_coroutine", "_stepping", "_waiting_on")

    def __init__(self, timeline: "Timeline", coroutine: Coroutine[Any, Any, T]) -> None:
        Future.__init__(self, timeline)
        self._coroutine = coroutine
        self._waiting_on: Future[Any] | None = None
        self._stepping = self._cancelled = False
        timeline.processes[self] = None
        timeline.ready.append(self._step)

    def cancel(self) -> None:
        """End the coroutine at its `await`, running its `finally` blocks. It gets no outcome."""
        if self.done or self._cancelled:
            return
        self._cancelled = True
        del self._timeline.processes[self]
        if self._waiting_on is not None and not self._waiting_on.done:
            self._waiting_on.callbacks.remove(self._step)
            self._waiting_on.abandoned = True
        if not self._stepping:
            self._coroutine.close()

    def _step(self) -> None:
        if self._cancelled:
            return
        self._stepping = True
        try:
            awaited = self._coroutine.send(None)
            while not isinstance(awaited, Future):
                awaited = self._coroutine.throw(
                    TypeError("code on the timeline cannot await trio; use the bus's own sleep")
                )
        except StopIteration as stop:
            self._timeline.processes.pop(self, None)
            self.resolve(stop.value)
        except Exception as error:
            self._timeline.processes.pop(self, None)
            if not self.callbacks:
                raise
            self.fail(error)
        else:
            if self._cancelled:  # by itself, in this step
                self._coroutine.close()
            else:
                self._waiting_on = awaited
                awaited.callbacks.append(self._step)
        finally:
            self._stepping = False


class Signal:
    """A condition variable: `notify` wakes all who wait, to test their condition again."""

    __slots__ = ("_next", "_timeline")

    def __init__(self, timeline: "Timeline") -> None:
        self._timeline = timeline
        self._next: Future[None] | None = None

    def wait(self) -> Future[None]:
        if self._next is None:
            self._next = Future(self._timeline)
        return self._next

    def notify(self) -> None:
        if self._next is not None:
            self._next.resolve(None)
            self._next = None


class Timeline:
    """The clock and the queue of everything that is going to happen. Times are nanoseconds."""

    def __init__(self) -> None:
        self.now = 0
        self.running = False
        #: Carries a coroutine in from another event loop; set by whatever drives the timeline.
        self.bridge: Callable[[Coroutine[Any, Any, Any]], Awaitable[Any]] | None = None
        #: The calls that are due now; `call_soon` adds to it.
        self.ready: deque[Callable[[], object]] = deque()
        self._last: deque[Callable[[], object]] = deque()
        self._timers: list[tuple[int, int, Timer]] = []
        #: The coroutines that have not ended, oldest first.
        self.processes: dict[Process[Any], None] = {}
        self._scheduled = 0
        self._withdrawn = 0
        self._until = 0
        self._paused = False

    def call_soon(self, action: Callable[[], object]) -> None:
        """Call `action` at this instant, after the calls that are already due."""
        self.ready.append(action)

    def call_last(self, action: Callable[[], object]) -> None:
        """Call `action` when all else that is due at this instant has happened."""
        self._last.append(action)

    def call_after(self, delay: int, action: Callable[[], object]) -> Timer:
        """Call `action` in `delay` nanoseconds."""
        if delay < 0:
            raise ValueError(f"a delay cannot be negative: {delay} ns")
        timer = Timer(self, action)
        self._scheduled += 1
        heappush(self._timers, (self.now + delay, self._scheduled, timer))
        return timer

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Process[T]:
        """Start a coroutine at this instant."""
        return Process(self, coroutine)

    async def sleep(self, delay: int) -> None:
        """Let `delay` nanoseconds pass."""
        if delay >= 0 and self.skip(delay):
            return
        alarm: Future[None] = Future(self)
        timer = self.call_after(delay, functools.partial(alarm.resolve, None))
        try:
            await alarm
        finally:
            timer.cancel()

    async def checkpoint(self) -> None:
        """Let all else that is ready run first."""
        turn: Future[None] = Future(self)
        self.call_soon(functools.partial(turn.resolve, None))
        await turn

    async def wait(self, future: Future[Any], timeout: int) -> bool:
        """Wait for `future` to have an outcome, but no longer than `timeout`; say if it has."""
        if not future.done:
            either: Future[None] = Future(self)
            wake = functools.partial(either.resolve, None)
            future.then(wake)
            timer = self.call_after(timeout, wake)
            try:
                await either
            finally:
                timer.cancel()
                if not future.done:
                    future.callbacks.remove(wake)
        return future.done

    def skip(self, delay: int) -> bool:
        """Move the clock on at once, if nothing else could happen meanwhile."""
        then = self.now + delay
        if self.ready or self._last or self._paused or then > self._until or not self.running:
            return False
        if self._timers and self._timers[0][0] <= then:
            return False
        self.now = then
        return True

    @property
    def next_time(self) -> int | None:
        """When the next thing happens, or None if nothing will."""
        if self.ready or self._last:
            return self.now
        while self._timers and self._timers[0][2].action is None:
            heappop(self._timers)
        return self._timers[0][0] if self._timers else None

    def pause(self) -> None:
        """Make `run` return after the present callback."""
        self._paused = True

    def run(self, until: int = FOREVER, budget: int = -1, *, idle: bool = True) -> bool:
        """Run what is due up to `until`; False if `pause` or the `budget` of calls cut it short.

        With `idle` and a finite `until`, the clock then goes on to `until`.
        """
        if self.running:
            raise RuntimeError("the timeline is already running")
        ready, last, timers = self.ready, self._last, self._timers
        self.running, self._paused, self._until = True, False, until
        try:
            while budget and not self._paused:
                budget -= 1
                if ready:
                    ready.popleft()()
                elif last and not (timers and timers[0][0] == self.now):
                    last.popleft()()
                elif timers and timers[0][0] <= until:
                    time, _, timer = heappop(timers)
                    if (action := timer.action) is not None:
                        self.now, timer.action = time, None
                        action()
                else:
                    if idle and self.now < until < FOREVER:
                        self.now = until
                    return True
            return False
        finally:
            self.running = False

    def complete(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run until `coroutine` ends, with no event loop, and return its result."""
        process = self.spawn(coroutine)
        process.then(self.pause)
        try:
            while not process.done:
                if self.run() and not process.done:
                    raise Stalled("nothing more can happen on the bus, so the wait has no end")
        finally:
            process.cancel()
        return process.result()

    def close(self) -> None:
        """End every coroutine and forget all that was scheduled."""
        while self.processes:
            next(iter(self.processes)).cancel()
        self.ready.clear()
        self._last.clear()
        self._timers.clear()

    def compact_timers(self) -> None:
        """Count a cancelled timer, and now and then remove them all: most are never due."""
        self._withdrawn += 1
        if self._withdrawn > 64 and 2 * self._withdrawn > len(self._timers):
            self._timers[:] = [entry for entry in self._timers if entry[2].action is not None]
            heapify(self._timers)
            self._withdrawn = 0


class HasTimeline(Protocol):
    """An object whose methods `on_timeline` can wrap."""

    @property
    def timeline(self) -> Timeline: ...


S = TypeVar("S", bound=HasTimeline)


def on_timeline(
    method: Callable[Concatenate[S, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[S, P], Coroutine[Any, Any, T]]:
    """Let a method that is written for the timeline be awaited from trio as well."""

    @functools.wraps(method)
    async def wrapper(self: S, /, *args: P.args, **kwargs: P.kwargs) -> T:
        timeline = self.timeline
        if timeline.running:
            return await method(self, *args, **kwargs)
        if timeline.bridge is None:
            raise RuntimeError("the simulation is not running: await this inside `async with`")
        result: T = await timeline.bridge(method(self, *args, **kwargs))
        return result

    return wrapper
