"""Driving the timeline from trio.

A trio task that awaits the simulation leaves its coroutine in an inbox and sleeps. Once every
task is blocked, the bridge starts those coroutines and runs the timeline until one of them ends or
trio's next deadline is reached, and then moves trio's clock by as much as the bus's.

trio runs ready tasks in random order. So the inbox is sorted, by the order in which the tasks
were started, and the same program always gives the same packets.
"""

import math
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

import trio
from trio.lowlevel import Abort, RunVar, Task
from trio.testing import MockClock, wait_all_tasks_blocked

from busmodel.timeline import FOREVER, MILLISECOND, SECOND, Process, Timeline, nanoseconds

#: Timeline calls between looks at trio, so that an endless ORB list starves nothing.
BUDGET = 5_000
IDLE_POLL = 0.002
#: A paced bus does at once what is due this soon; only longer waits take wall time.
LOOKAHEAD = MILLISECOND
PACED_POLL = 0.01
#: Wall time that passes unseen beyond this is a stall of the whole process, not bus time.
LONGEST_STEP = 50 * MILLISECOND

Rank = tuple[str | int, ...]


class _TaskOrder(trio.abc.Instrument):
    """Ranks each task by who started it, and as which of its children; and stops the bus's time
    whenever a task can run."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._ranks: dict[Task, Rank] = {}
        self._children: dict[Task, int] = {}

    def rank(self, task: Task) -> Rank:
        return self._ranks.get(task) or (task.name,)

    def task_spawned(self, task: Task) -> None:
        try:
            parent = trio.lowlevel.current_task()
        except RuntimeError:
            return
        self._children[parent] = number = self._children.get(parent, 0) + 1
        self._ranks[task] = (*self.rank(parent), number)

    def task_scheduled(self, task: Task) -> None:
        if self._timeline.running:  # by the end of a call, or by a listener that sets an Event
            self._timeline.pause()

    def task_exited(self, task: Task) -> None:
        self._ranks.pop(task, None)
        self._children.pop(task, None)


@dataclass(slots=True, eq=False)
class _Call:
    task: Task
    coroutine: Coroutine[Any, Any, Any]
    process: Process[Any] | None = None


class TrioBridge:
    """Carries coroutines from trio tasks onto a timeline. Subclasses decide how time passes."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._lineage = _TaskOrder(timeline)
        self._waiting: dict[_Call, None] = {}
        self._inbox: list[tuple[Rank, _Call]] = []

    def open(self) -> None:
        self.timeline.bridge = self._call
        trio.lowlevel.add_instrument(self._lineage)

    def close(self) -> None:
        """Stop taking calls; whoever still waits is told that the simulation has ended."""
        if self.timeline.bridge is not None:
            self.timeline.bridge = None
            trio.lowlevel.remove_instrument(self._lineage)
            for call in list(self._waiting):
                self._wake(call)
            self._start_calls()

    async def run(self) -> None:
        raise NotImplementedError

    def _called(self) -> None:
        """The inbox has something new."""

    async def _call(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        call = _Call(trio.lowlevel.current_task(), coroutine)
        entry = self._lineage.rank(call.task), call

        def abort(raise_cancel: object) -> Abort:
            del self._waiting[call]
            if call.process is not None:
                self._inbox.append(entry)  # the cancellation, too, must come in its turn
            return Abort.SUCCEEDED

        self._waiting[call] = None
        self._inbox.append(entry)
        self._called()
        await trio.lowlevel.wait_task_rescheduled(abort)
        if call.process is None or not call.process.done:
            raise trio.ClosedResourceError("the simulation has ended")
        return call.process.result()

    def _start_calls(self) -> None:
        inbox, self._inbox = self._inbox, []
        inbox.sort(key=lambda entry: entry[0])
        for _, call in inbox:
            if call.process is not None:
                call.process.cancel()
            elif call in self._waiting:
                call.process = self.timeline.spawn(call.coroutine)
                call.process.then(lambda call=call: self._wake(call))  # type: ignore[misc]
            else:
                call.coroutine.close()

    def _wake(self, call: _Call) -> None:
        if call in self._waiting:
            del self._waiting[call]
            trio.lowlevel.reschedule(call.task)


def _waits_on_the_world(statistics: trio.lowlevel.RunStatistics) -> bool:
    """Whether a task waits for a thread or for I/O. One reader is always trio's own."""
    readers = getattr(statistics.io_statistics, "tasks_waiting_read", 0)
    writers = getattr(statistics.io_statistics, "tasks_waiting_write", 0)
    monitors = getattr(statistics.io_statistics, "tasks_waiting", 0)
    threads = trio.to_thread.current_default_thread_limiter().borrowed_tokens
    return bool(readers + monitors > 1 or writers or threads)


_PUMPS: RunVar[list["VirtualClockBridge"]] = RunVar("sbp2sim pumps")


class VirtualClockBridge(TrioBridge):
    """Time passes only while a task waits, for the bus or for a deadline, and costs nothing.

    On a MockClock, trio's time is bus time. On any other clock the two are unrelated.
    Several simulations in one trio run share the clock, and so advance together.
    """

    def open(self) -> None:
        super().open()
        clock = trio.lowlevel.current_clock()
        self._clock = clock if isinstance(clock, MockClock) and not clock.rate else None
        self._epoch = trio.current_time() - self.timeline.now / SECOND
        self._peers = _PUMPS.get([]) if self._clock else []
        self._peers.append(self)
        if self._clock:
            _PUMPS.set(self._peers)

    def close(self) -> None:
        super().close()
        if self in self._peers:
            self._peers.remove(self)

    @trio.lowlevel.enable_ki_protection
    async def run(self) -> None:
        cushion = 0.0
        while True:
            await wait_all_tasks_blocked(cushion)
            statistics = trio.lowlevel.current_statistics()
            if statistics.tasks_runnable:
                continue  # another bridge, or a task that also waited for quiet, goes first
            deadline = statistics.seconds_to_next_deadline if self._clock else math.inf
            cushion = 0.0 if self._advance(deadline, statistics) else IDLE_POLL

    def _advance(self, to_deadline: float, statistics: trio.lowlevel.RunStatistics) -> bool:
        """Run the bus for a while; False if it has nothing to do."""
        for bridge in self._peers:
            if bridge._inbox:
                bridge._start_calls()
        asked = to_deadline < math.inf or any(bridge._waiting for bridge in self._peers)
        # Unasked, a task may still wait for a listener; but wall time must not move the bus.
        if not asked and (self._clock is None or _waits_on_the_world(statistics)):
            return False
        now = trio.current_time()
        first, limit = self, now + to_deadline
        if len(self._peers) > 1:
            first, second, *_ = sorted(self._peers, key=VirtualClockBridge._next_due)
            limit = min(limit, max(second._next_due(), now))
        timeline = first.timeline
        reached = timeline.run(first._bus_time(limit), BUDGET)
        if self._clock is None:
            return not reached
        idle = reached and limit == math.inf
        then = limit if reached and not idle else min(first._epoch + timeline.now / SECOND, limit)
        self._clock.jump(max(then - now, 0))
        for bridge in self._peers:
            if bridge is not first:
                bridge.timeline.run(bridge._bus_time(then), BUDGET)
        return not idle

    def _bus_time(self, trio_time: float) -> int:
        return min(nanoseconds(trio_time - self._epoch), FOREVER)

    def _next_due(self) -> float:
        due = self.timeline.next_time
        return math.inf if due is None else self._epoch + due / SECOND


class RealTimeBridge(TrioBridge):
    """For a bus with an outside peer: traffic runs flat out, but waiting takes wall time."""

    def open(self) -> None:
        super().open()
        self._wall = time.monotonic_ns()
        self._nap = trio.CancelScope()
        #: While one of these is true, a peer is behind, and the bus's clock waits for it.
        self.holds: list[Callable[[], bool]] = []

    def _called(self) -> None:
        self._nap.cancel()

    @trio.lowlevel.enable_ki_protection
    def inject(self, action: Callable[[], object] | None = None) -> None:
        """From a trio task: bring the bus up to date, do `action`, and run all that follows."""
        timeline = self.timeline
        held = True in [hold() for hold in self.holds]  # each is asked
        elapsed = 0 if held else min(time.monotonic_ns() - self._wall, LONGEST_STEP)
        timeline.run(timeline.now + elapsed, BUDGET)
        if action is not None:
            action()
        if self._inbox:
            self._start_calls()
        for _ in range(BUDGET // 100):
            due = timeline.next_time
            if due is None or due > timeline.now + LOOKAHEAD:
                break
            timeline.run(timeline.now + LOOKAHEAD, 200, idle=False)
        else:
            self._nap.cancel()  # there is more, but trio gets a turn first
        self._wall = time.monotonic_ns()

    async def run(self) -> None:
        while True:
            self._nap = trio.CancelScope()
            self.inject()
            due = self.timeline.next_time
            gap = PACED_POLL if due is None else (due - self.timeline.now) / SECOND
            with self._nap:
                await trio.sleep(min(gap, PACED_POLL))
