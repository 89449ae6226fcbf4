"""Driving the timeline from trio.

A trio task that awaits the simulation leaves its coroutine in an inbox and sleeps. Once every
task is blocked, the bridge starts those coroutines and runs the timeline until one of them ends or
trio's next deadline is reached, and then moves trio's clock by as much as the bus's.

trio runs ready tasks in random order. So the inbox is sorted, by the order in which the tasks
were started, and the same program always gives the same packets.

When the caller is the only task that can run, the timeline runs at once, inside its call. That
saves more than a tenth of a small read, as `make bench ARGS=inline` shows.
"""

import math
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import trio
from trio.lowlevel import Abort, RunVar, Task
from trio.testing import MockClock, wait_all_tasks_blocked

from busmodel.timeline import MILLISECOND, SECOND, Process, Timeline, nanoseconds

#: Timeline calls between looks at trio, so that an endless ORB list starves nothing.
BUDGET = 5_000
#: Calls that a task may make without a turn of trio's loop, in which I/O and threads are served.
INLINE_CALLS = 32
BRIDGE_TASK = "sbp2sim bridge"
#: A paced bus does at once what is due this soon; only longer waits take wall time.
LOOKAHEAD = MILLISECOND
PACED_POLL = 0.01
#: Wall time that passes unseen beyond this is a stall of the whole process, not bus time.
LONGEST_STEP = 50 * MILLISECOND

Rank = tuple[str | int, ...]


class _TaskOrder(trio.abc.Instrument):
    """The order of trio's tasks: each is ranked by who started it, and as which of its children."""

    def __init__(self, scheduled: Callable[[Task], None]) -> None:
        self._scheduled = scheduled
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
        self._scheduled(task)

    def task_exited(self, task: Task) -> None:
        self._ranks.pop(task, None)
        self._children.pop(task, None)


@dataclass(slots=True, eq=False)
class _Call:
    """A coroutine that a trio task awaits on the timeline."""

    task: Task
    coroutine: Coroutine[Any, Any, Any]
    process: Process[Any] | None = None
    asleep: bool = False


class TrioBridge:
    """The way from trio's tasks onto a timeline. Subclasses decide how time passes."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._order = _TaskOrder(self._scheduled)
        self._waiting: dict[_Call, None] = {}
        self._inbox: list[tuple[Rank, _Call]] = []

    def open(self) -> None:
        self.timeline.bridge = self._call
        trio.lowlevel.add_instrument(self._order)

    def close(self) -> None:
        """Stop taking calls; whoever still waits is told that the simulation has ended."""
        if self.timeline.bridge is not None:
            self.timeline.bridge = None
            trio.lowlevel.remove_instrument(self._order)
            for call in list(self._waiting):
                self._wake(call)
            self.start_calls()

    async def run(self) -> None:
        raise NotImplementedError

    def _called(self, task: Task) -> None:
        """`task` has put a call in the inbox."""

    def _scheduled(self, task: Task) -> None:
        if self.timeline.running:  # by the end of a call, or by a listener that sets an Event
            self.timeline.pause()

    @trio.lowlevel.enable_ki_protection
    async def _call(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
        except BaseException:
            coroutine.close()
            raise
        call = _Call(trio.lowlevel.current_task(), coroutine)
        entry = self._order.rank(call.task), call

        def abort(raise_cancel: object) -> Abort:
            del self._waiting[call]
            if call.process is not None:
                self._inbox.append(entry)  # the cancellation, too, must come in its turn
            return Abort.SUCCEEDED

        self._waiting[call] = None
        self._inbox.append(entry)
        self._called(call.task)
        if call in self._waiting:
            call.asleep = True
            await trio.lowlevel.wait_task_rescheduled(abort)
        if call.process is None or not call.process.done:
            raise trio.ClosedResourceError("the simulation has ended")
        return call.process.result()

    def start_calls(self) -> bool:
        """Start or cancel what is in the inbox, and say whether any task waits for the bus."""
        inbox, self._inbox = self._inbox, []
        if len(inbox) > 1:
            inbox.sort(key=itemgetter(0))
        for _, call in inbox:
            if call.process is not None:
                call.process.cancel()
            elif call in self._waiting:
                call.process = self.timeline.spawn(call.coroutine)
                call.process.then(partial(self._wake, call))
            else:
                call.coroutine.close()
        return bool(self._waiting)

    def _wake(self, call: _Call) -> None:
        if call in self._waiting:
            del self._waiting[call]
            if call.asleep:
                trio.lowlevel.reschedule(call.task)
            else:
                self.timeline.pause()


def _waits_on_the_world(statistics: trio.lowlevel.RunStatistics) -> bool:
    """Whether a task waits for a thread or for I/O. One reader is always trio's own."""
    readers = getattr(statistics.io_statistics, "tasks_waiting_read", 0)
    writers = getattr(statistics.io_statistics, "tasks_waiting_write", 0)
    monitors = getattr(statistics.io_statistics, "tasks_waiting", 0)
    threads = trio.to_thread.current_default_thread_limiter().borrowed_tokens
    return bool(readers + monitors > 1 or writers or threads)


def _waits_for_all_to_block(task: Task) -> bool:
    if getattr(task.coro, "cr_frame", None) is None:  # it has ended, which trio before 0.32 forgets
        return False
    code = wait_all_tasks_blocked.__code__
    return any(frame.f_code is code for frame, _ in task.iter_await_frames())


_BRIDGES: RunVar[list["VirtualClockBridge"]] = RunVar("sbp2sim bridges")


class VirtualClockBridge(TrioBridge):
    """A bridge on which time passes only while a task waits, and costs no wall time.

    On a MockClock, trio's time is bus time. On any other clock the two are unrelated.
    Several simulations in one trio run share the clock, and so advance together.
    """

    def open(self) -> None:
        super().open()
        clock = trio.lowlevel.current_clock()
        self._clock = clock if isinstance(clock, MockClock) and not clock.rate else None
        self.epoch = trio.current_time() - self.timeline.now / SECOND
        self._peers = _BRIDGES.get([]) if self._clock else []
        self._peers.append(self)
        if self._clock:
            _BRIDGES.set(self._peers)
        #: The tasks that have been scheduled since all were last seen blocked.
        self._active: set[Task] = set()
        #: These may be in `wait_all_tasks_blocked`.
        self._may_await_quiet: set[Task] = set()
        self._activity = trio.lowlevel.ParkingLot()
        self._inline_calls = 0
        self._error: BaseException | None = None

    def close(self) -> None:
        super().close()
        if self in self._peers:
            self._peers.remove(self)

    @trio.lowlevel.enable_ki_protection
    async def run(self) -> None:
        trio.lowlevel.current_task().name = BRIDGE_TASK
        while True:
            await wait_all_tasks_blocked()
            if self._error is not None:
                raise self._error
            statistics = trio.lowlevel.current_statistics()
            if statistics.tasks_runnable:
                continue  # another bridge, or a task that also waited for quiet, goes first
            self._may_await_quiet |= self._active
            self._active.clear()
            self._inline_calls = INLINE_CALLS
            if len(self._may_await_quiet) > 64:
                self._quiet_awaited()  # lets go of the tasks that have ended
            if not self._advance(statistics) and not self._active:
                await self._activity.park()

    def _scheduled(self, task: Task) -> None:
        super()._scheduled(task)
        if task.name != BRIDGE_TASK:
            self._active.add(task)
            if self._activity:
                self._activity.unpark()

    def _called(self, task: Task) -> None:
        """If no other task can run, there is no order to keep, and the bus need not wait."""
        if not self._inline_calls or self._active != {task} or len(self._peers) > 1:
            return
        statistics = trio.lowlevel.current_statistics()
        if statistics.seconds_to_next_deadline > 0:
            self._inline_calls -= 1
            try:
                self._advance(statistics)
            except BaseException as error:  # not the caller's: it must end the simulation
                self._error, self._inline_calls = error, 0

    def _quiet_awaited(self) -> bool:
        self._may_await_quiet = set(filter(_waits_for_all_to_block, self._may_await_quiet))
        return bool(self._may_await_quiet)

    def _advance(self, statistics: trio.lowlevel.RunStatistics) -> bool:
        """Run the bus for a while; False if it has nothing to do."""
        to_deadline = statistics.seconds_to_next_deadline if self._clock else math.inf
        if True not in [bridge.start_calls() for bridge in self._peers]:
            # Unasked, a task may still wait for a listener; but wall time must not move the bus.
            if to_deadline == math.inf and (self._clock is None or _waits_on_the_world(statistics)):
                return False
            # As on trio's own MockClock, such a task wakes before the clock jumps to a deadline.
            if to_deadline < math.inf and self._quiet_awaited():
                return False
        now = trio.current_time()
        first, limit = self, now + to_deadline
        if len(self._peers) > 1:
            first, second, *_ = sorted(self._peers, key=VirtualClockBridge.next_due)
            limit = min(limit, max(second.next_due(), now))
        timeline = first.timeline
        reached = timeline.run(first.bus_time(limit), BUDGET)
        if self._clock is None:
            return not reached
        idle = reached and limit == math.inf
        then = limit if reached and not idle else min(first.epoch + timeline.now / SECOND, limit)
        self._clock.jump(max(then - now, 0))
        for bridge in self._peers:
            if bridge is not first:
                bridge.timeline.run(bridge.bus_time(then), BUDGET)
        return not idle

    def bus_time(self, trio_time: float) -> int:
        return nanoseconds(trio_time - self.epoch)

    def next_due(self) -> float:
        due = self.timeline.next_time
        return math.inf if due is None else self.epoch + due / SECOND


class RealTimeBridge(TrioBridge):
    """A bridge for an outside peer: traffic runs flat out, but waiting takes wall time."""

    def open(self) -> None:
        super().open()
        self._wall = time.monotonic_ns()
        self._nap = trio.CancelScope()
        #: While one of these is true, a peer is behind, and the bus's clock waits for it.
        self.holds: list[Callable[[], bool]] = []

    def _called(self, task: Task) -> None:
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
            self.start_calls()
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
