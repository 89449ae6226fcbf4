"""Repeating a test with a fault at every packet in turn."""

import gc
import os
import signal
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from busmodel import Event, Packet
from sbp2sim import workers
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded
from sbp2sim.faults.fault import BY_COMMAND, Fault
from sbp2sim.simulation import PathLike, Simulation, open_simulation, run
from sbp2sim.storage import copy_on_write
from sbp2sim.trace.decoding.pairing import Pairing

#: A function that makes one run and returns its number of packets. It calls its first argument
#: with the simulation, to have the fault set, and records a trace in its second.
Attempt = Callable[[Callable[[Simulation], object], Path | None], int]

#: How many runs a worker takes at a time. Forked runs of one share branch off one undisturbed run.
MIN_SHARE, MAX_SHARE = 8, 64
#: The seconds that a forked run spends copying the pages of memory that it touches.
FORK_COST = 0.015
_NO_PACKET = 2**48
#: The exit statuses of a forked run.
_PASSED, _NOT_TRIGGERED, _FAILED = range(3)


@dataclass(frozen=True)
class SweepFailure:
    """A run that raised `error` with the fault at `packet`."""

    packet: int
    error: Exception
    trace: Path | None


@dataclass
class SweepResult:
    """The outcome of a sweep.

    `packets` is the length of the undisturbed run. `runs` counts the runs in which the fault was
    triggered.
    """

    packets: int
    runs: int = 0
    failures: list[SweepFailure] = field(default_factory=list)

    def check(self) -> None:
        """Raise AssertionError if any run failed, with the first failure as its cause."""
        if self.failures:
            first = self.failures[0]
            where = f"; its trace is {first.trace}" if first.trace else ""
            raise AssertionError(
                f"{len(self.failures)} of {self.runs} runs failed,"
                f" the first with the fault at packet {first.packet}{where}"
            ) from first.error


class SweepRun(NamedTuple):
    """One run of a sweep: whether its fault was triggered, and its failure if it had one."""

    triggered: bool
    failure: SweepFailure | None = None


def swept_fault(action: str, options: Mapping[str, object]) -> Fault:
    """Check that a fault can be put at any packet, and return it as it is for the first."""
    if action in ("check", "reject") or options.keys() & {"packet", "chance", "skip", *BY_COMMAND}:
        raise InputError("a sweep picks each packet itself, so its fault cannot choose one")
    return Fault(action, {**options, "packet": 1})


class Sweep:
    """The runs of one test with one fault, each made from the start. No run changes an image.

    The undisturbed run is made at once, and its exception, if any, is passed on.
    """

    def __init__(
        self,
        attempt: Attempt,
        action: str,
        options: Mapping[str, object],
        traces: PathLike | None,
        stem: str,
    ) -> None:
        self._attempt, self._options, self._traces, self._stem = attempt, options, traces, stem
        self._action = swept_fault(action, options).action
        with copy_on_write():
            self.packets = attempt(self._watch_undisturbed, None)

    def run(self, packet: int) -> SweepRun:
        """Make one run. Runs repeat exactly, so only one that fails is made again with a trace."""
        outcome = self._try(packet, None)
        if outcome.failure and self._traces is not None:
            # The failure stands even if a test that keeps state of its own passes the second time.
            trace = self._trace_path(self._traces, packet)
            self._try(packet, trace)
            return SweepRun(True, replace(outcome.failure, trace=trace))
        return outcome

    def _watch_undisturbed(self, simulation: Simulation) -> None:
        """Called with the simulation of the undisturbed run, before its first packet."""

    def _add_fault(self, simulation: Simulation, packet: int, traced: bool = False) -> Fault:
        fault = simulation.add_fault(self._action, packet=packet, **self._options)
        fault.pinned = True
        return fault

    def _trace_path(self, folder: PathLike, packet: int) -> Path:
        os.makedirs(folder, exist_ok=True)
        return Path(folder, f"{self._stem}-{self._action}-{packet}.jsonl")

    def _try(self, packet: int, trace: Path | None) -> SweepRun:
        faults: list[Fault] = []

        def prepare(simulation: Simulation) -> None:
            faults.append(self._add_fault(simulation, packet, trace is not None))

        try:
            with copy_on_write():
                self._attempt(prepare, trace)
        except Exception as error:
            if not (faults and faults[0].hits):
                raise  # the fault is not to blame
            return SweepRun(True, SweepFailure(packet, error, trace))
        return SweepRun(bool(faults and faults[0].hits))


class _AllBranched(BaseException):
    """Ends the undisturbed run once its last branch is done."""


class FastSweep(Sweep):
    """A sweep that gives the same results sooner, for a test that does not use trio.

    The runs are spread over the cores. A run with a long undisturbed beginning is forked from
    another that has come so far. One with a short beginning repeats it, but at the speed of a bus
    on which no fault is set.
    """

    def _watch_undisturbed(self, simulation: Simulation) -> None:
        #: For each packet, the bus time until which its fault need not look at packets.
        self._idle_until: list[int] = []
        #: The test has no fault or quirk of its own that looks at packets.
        self._alone = simulation.bus.interceptor is None
        requests, previous = Pairing[int](), simulation.timeline.now

        def listen(event: Event) -> None:
            nonlocal previous
            if isinstance(event, Packet):
                if event.is_request:
                    requests.add(event, previous)
                # A response is known by its request, so the fault has to see that too.
                self._idle_until.append(previous if event.is_request else requests.find(event) or 0)
                previous = event.time
            elif isinstance(event, FaultAdded):
                self._alone = False

        simulation.subscribe(listen)

    def _add_fault(self, simulation: Simulation, packet: int, traced: bool = False) -> Fault:
        fault = super()._add_fault(simulation, packet)
        if self._alone and not traced and packet <= len(self._idle_until):
            simulation.faults.ignore_packets_until(self._idle_until[packet - 1])
        return fault

    @contextmanager
    def in_parallel(
        self, packets: range, jobs: int | None, fork_cost: float = FORK_COST
    ) -> Iterator[Iterator[SweepRun]]:
        """Give the `run` of each packet, in order, from `jobs` processes."""
        start = time.process_time()
        with copy_on_write():
            self._attempt(lambda simulation: None, None)
        per_packet = (time.process_time() - start) / max(self.packets, 1)

        def run_share(share: range) -> list[SweepRun]:
            worth_it = workers.CAN_FORK and share[0] * per_packet >= fork_cost
            return list(self._run_share(share, self._branch(share) if worth_it else {}))

        with workers.in_parallel(run_share, _shares(packets, jobs), jobs) as results:
            yield chain.from_iterable(results)

    def _run_share(self, packets: range, statuses: dict[int, int]) -> Iterator[SweepRun]:
        outcome = SweepRun(False)
        for packet in packets:
            status = statuses.get(packet)
            if status in (_PASSED, _NOT_TRIGGERED):
                outcome = SweepRun(status == _PASSED)
            elif status is not None or outcome.failure:  # failures tend to come in rows
                outcome = self._record(packet)
            else:
                outcome = self.run(packet)
            yield outcome

    def _record(self, packet: int) -> SweepRun:
        """Make a run that is likely to fail, with a trace that is kept only if it does."""
        if self._traces is None:
            return self._try(packet, None)
        trace, outcome = self._trace_path(self._traces, packet), SweepRun(False)
        try:
            outcome = self._try(packet, trace)
        finally:
            if not outcome.failure:
                trace.unlink(missing_ok=True)
        return outcome

    def _branch(self, packets: Sequence[int]) -> dict[int, int]:
        """Make the undisturbed run, and fork before each packet. Return the exit statuses.

        The child aims the fault at that packet and finishes the run, while the parent waits.
        """
        statuses: dict[int, int] = {}
        in_child: list[Fault] = []

        def prepare(simulation: Simulation) -> None:
            fault = self._add_fault(simulation, _NO_PACKET)

            def before(packet: int) -> None:
                if packet not in packets:
                    return
                if not (pid := os.fork()):
                    in_child.append(fault)
                    gc.disable()  # a collection would copy every page, for a process about to end
                    unsubscribe()
                    simulation.faults.move(fault, packet)
                    return
                statuses[packet] = _exit_status(pid)
                if packet == packets[-1]:
                    raise _AllBranched

            def listen(event: Event) -> None:
                if isinstance(event, Packet):
                    before(simulation.bus.packets + 1)

            unsubscribe = simulation.subscribe(listen)
            before(1)

        status = _FAILED
        try:
            with suppress(_AllBranched), copy_on_write():
                self._attempt(prepare, None)
            status = _PASSED if in_child and in_child[0].hits else _NOT_TRIGGERED
        finally:
            if in_child:
                os._exit(status)
        return statuses


def _shares(packets: range, jobs: int | None) -> list[range]:
    """The packets in parts that get smaller, so that all processes end at about the same time."""
    shares, parts = [], 4 * (jobs or workers.cores())
    least = min(MIN_SHARE, len(packets) // parts + 1)
    while packets:
        size = min(MAX_SHARE, max(len(packets) // parts, least))
        shares.append(packets[:size])
        packets = packets[size:]
    return shares


def _exit_status(pid: int) -> int:
    """Wait for a forked run. If the wait is interrupted, the run is ended."""
    try:
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    except BaseException:
        with suppress(ChildProcessError):
            if os.waitpid(pid, os.WNOHANG) == (0, 0):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        raise


def sweep(
    test: Callable[[Simulation], Awaitable[object]],
    action: str = "bus-reset",
    *,
    traces: PathLike | None = None,
    **options: object,
) -> SweepResult:
    """Run `await test(simulation)` on a fresh, empty simulation for each packet that it sends.

    A run fails if the test raises. `options` are the fault's, and `traces` is a folder for the
    trace of each failure. Image files are only read: each run starts from their content, and its
    writes stay in memory. Call this from ordinary code, not from inside trio.
    """

    async def once(prepare: Callable[[Simulation], object], trace: Path | None) -> int:
        async with open_simulation(trace) as simulation:
            # On the timeline, so that the test has plugged in its targets by then.
            simulation.timeline.call_soon(lambda: prepare(simulation))
            await test(simulation)
            return simulation.bus.packets

    stem = getattr(test, "__name__", "sweep").strip("<>")
    sweeper = Sweep(lambda prepare, trace: run(once, prepare, trace), action, options, traces, stem)
    runs = [sweeper.run(packet) for packet in range(1, sweeper.packets + 1)]
    failures = [failure for _, failure in runs if failure]
    return SweepResult(sweeper.packets, sum(triggered for triggered, _ in runs), failures)
