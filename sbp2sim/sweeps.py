"""Repeating a test with a fault at every packet in turn."""

import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from sbp2sim.errors import InputError
from sbp2sim.faults.fault import BY_COMMAND, Fault
from sbp2sim.simulation import PathLike, Simulation, open_simulation, run

#: Sets the fault with its first argument, once there is a target; records to its second.
Attempt = Callable[[Callable[[Simulation], object], Path | None], int]


@dataclass(frozen=True)
class SweepFailure:
    packet: int
    error: Exception
    trace: Path | None


@dataclass
class SweepResult:
    """`packets` is the length of the undisturbed run; `runs` counts those the fault struck."""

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


class Sweep:
    """The undisturbed run is made at once, and its exception, if any, is passed on."""

    def __init__(
        self,
        attempt: Attempt,
        action: str,
        options: Mapping[str, object],
        traces: PathLike | None,
        stem: str,
    ) -> None:
        if action == "check" or options.keys() & {"packet", "chance", "skip", *BY_COMMAND}:
            raise InputError("a sweep picks each packet itself, so its fault cannot choose one")
        self._attempt, self._options, self._traces, self._stem = attempt, options, traces, stem
        self._action = Fault(action, {**options, "packet": 1}).action
        self.result = SweepResult(attempt(lambda simulation: None, None))

    def run(self, first: int = 1, last: int | None = None) -> Iterator[SweepFailure | None]:
        """Make the runs, yielding after each."""
        for packet in self.numbers(first, last):
            fault, error = self._try(packet, None)
            self.result.runs += bool(fault and fault.hits)
            if error is None:
                yield None
                continue
            trace = None
            if self._traces is not None:
                os.makedirs(self._traces, exist_ok=True)
                trace = Path(self._traces, f"{self._stem}-{self._action}-{packet}.jsonl")
                self._try(packet, trace)  # runs repeat exactly, so only failures need recording
            self.result.failures.append(failure := SweepFailure(packet, error, trace))
            yield failure

    def numbers(self, first: int = 1, last: int | None = None) -> range:
        return range(first, min(last or self.result.packets, self.result.packets) + 1)

    def _try(self, packet: int, trace: Path | None) -> tuple[Fault | None, Exception | None]:
        faults: list[Fault] = []

        def prepare(simulation: Simulation) -> None:
            faults.append(simulation.add_fault(self._action, packet=packet, **self._options))
            faults[0]._pinned = True

        error = None
        try:
            self._attempt(prepare, trace)
        except Exception as caught:
            if not (faults and faults[0].hits):
                raise  # the fault is not to blame
            error = caught
        return next(iter(faults), None), error


def sweep(
    test: Callable[[Simulation], Awaitable[object]],
    action: str = "bus-reset",
    *,
    traces: PathLike | None = None,
    **options: object,
) -> SweepResult:
    """Run `await test(simulation)` on a fresh, empty simulation for each packet that it sends.

    A run fails if the test raises. `options` are the fault's, and `traces` is a folder for the
    trace of each failure. Call this from ordinary code, not from inside trio.
    """

    async def once(prepare: Callable[[Simulation], object], trace: Path | None) -> int:
        async with open_simulation(trace) as simulation:
            # On the timeline, so that the test has plugged in its targets by then.
            simulation.timeline.call_soon(lambda: prepare(simulation))
            await test(simulation)
            return simulation.bus.packets

    stem = getattr(test, "__name__", "sweep").strip("<>")
    runs = Sweep(lambda prepare, trace: run(once, prepare, trace), action, options, traces, stem)
    for _ in runs.run():
        pass
    return runs.result
