"""Sweeps: the cases that put one fault at every packet of a run in turn."""

import shlex
import shutil
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from busmodel import Event, Packet
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded
from sbp2sim.faults.fault import BY_COMMAND, Fault
from sbp2sim.files import replacing
from sbp2sim.simulation import PathLike, Simulation, driven_by_trio, run
from sbp2sim.storage import copy_on_write
from sbp2sim.testing.case import Case, Recovery
from sbp2sim.testing.results import NOT_TRIGGERED, CaseResult, Verdict
from sbp2sim.testing.runner import CaseRunner, RunEvents, Subject
from sbp2sim.trace import TraceWriter
from sbp2sim.trace.decoding.pairing import Pairing

#: A function that makes one run on a new simulation, and fails by raising. Once the nodes are
#: plugged in, it calls its second argument to have the fault set.
Script = Callable[[Simulation, Callable[[], object]], object]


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


@dataclass(frozen=True, kw_only=True)
class PacketCase(Case):
    """The case of a sweep that has its fault at `packet`."""

    packet: int


class SweptFault:
    """A fault that can be put at any packet. `line` is as on a scenario's `fault` line."""

    def __init__(self, action: str, options: Mapping[str, object]) -> None:
        choosing = options.keys() & {"packet", "chance", "skip", *BY_COMMAND}
        if choosing or action in ("check", "reject"):
            raise InputError("a sweep picks each packet itself, so its fault cannot choose one")
        fault = Fault(action, {**options, "packet": 1})
        self.action, self.options = fault.action, options
        words = (f"{name}={shlex.quote(str(value))}" for name, value in options.items())
        self.line = " ".join([self.action, *words])
        hopeless = fault.options.cure == "power-cycle"
        self._recovery = Recovery.IMPOSSIBLE if hopeless else Recovery.REQUIRED

    def case(self, packet: int, what: str = "") -> PacketCase:
        """The case for one packet. `what` says what that packet is for."""
        where = f"{what} (packet {packet})" if what else f"packet {packet}"
        return PacketCase(
            f"packet {packet}",
            f"This fault is put at {where}: {self.line}",
            "",
            setup=(f"fault {self.line} packet={packet}",),
            recovery=self._recovery,
            packet=packet,
        )

    def repeat_words(self, flags: Sequence[str], case: Case) -> list[str]:
        assert isinstance(case, PacketCase)
        only = f"--first={case.packet}", f"--last={case.packet}"
        return ["sweep", f"--fault={self.line}", *only, *flags]


class SweepFolder:
    """The folder for a sweep's traces, whose names begin with `stem`."""

    def __init__(self, path: PathLike, stem: str) -> None:
        self._path, self._stem = Path(path), stem

    def keep(self, case: Case, result: CaseResult, trace: Path) -> None:
        assert isinstance(case, PacketCase)
        if result.verdict is Verdict.SKIP:
            return
        self._path.mkdir(parents=True, exist_ok=True)
        result.trace = self._path / f"{self._stem}-{case.packet}.jsonl"
        TraceWriter(result.trace)  # which refuses to replace a file that is no trace
        with replacing(result.trace) as draft:
            shutil.copyfile(trace, draft)


@dataclass
class ScriptResult(CaseResult):
    """The result of a scenario or a test function, with the exception by which it failed."""

    error: Exception | None = None


class ScriptSubject(Subject):
    """A scenario or a test function as the subject of a sweep. No run changes an image.

    The undisturbed run is made at once, and its exception, if any, is passed on. With `exact`, the
    script's runs depend on nothing but the simulation, so their beginnings can be hurried.
    """

    def __init__(self, script: Script, fault: SweptFault, *, exact: bool) -> None:
        self._script, self._fault = script, fault
        #: For each packet, the bus time until which its fault need not look at packets.
        self._idle_until: list[int] = []
        self._exact = exact
        with copy_on_write(), Simulation() as simulation:
            script(simulation, partial(self._watch, simulation))
            self.packets = simulation.bus.packets

    def _watch(self, simulation: Simulation) -> None:
        # Another fault or quirk would have to see the packets that are hurried past.
        self._exact &= simulation.bus.interceptor is None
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
                self._exact = False

        if self._exact:
            simulation.subscribe(listen)

    def run(self, case: Case, recording: RunEvents | None) -> CaseResult:
        """Runs repeat, and are faster unrecorded, so only one that fails is made again."""
        assert isinstance(case, PacketCase)
        result = self._try(case, None)
        if result.error and recording:
            self._try(case, recording)  # the failure stands even if the script now passes
        return result

    def _try(self, case: PacketCase, recording: RunEvents | None) -> ScriptResult:
        faults: list[Fault] = []

        def set_fault() -> None:
            options = {**self._fault.options, "packet": case.packet}
            faults.append(simulation.add_fault(self._fault.action, **options))
            faults[0].pinned = True
            if self._exact and not recording and case.packet <= len(self._idle_until):
                simulation.faults.ignore_packets_until(self._idle_until[case.packet - 1])

        try:
            with copy_on_write(), Simulation() as simulation:
                if recording:
                    simulation.subscribe(recording.add)
                self._script(simulation, set_fault)
        except Exception as error:
            if not (faults and faults[0].hits):
                raise  # the fault is not to blame
            message, cause = " ".join(str(error).split()), type(error).__name__
            failure = ScriptResult(case.name, Verdict.FAIL, case.device, message, cause=cause)
            failure.error, failure.packets = error, [case.packet]
            return failure
        if faults and faults[0].hits:
            return ScriptResult(case.name, Verdict.PASS, case.device)
        return ScriptResult(case.name, Verdict.SKIP, case.device, cause=NOT_TRIGGERED)


def _under_trio(
    test: Callable[[Simulation], Awaitable[object]],
    simulation: Simulation,
    set_fault: Callable[[], object],
) -> None:
    async def main() -> None:
        async with driven_by_trio(simulation):
            # On the timeline, so that the test has plugged in its targets by then.
            simulation.timeline.call_soon(set_fault)
            await test(simulation)

    run(main)


def sweep(
    test: Callable[[Simulation], Awaitable[object]],
    action: str = "bus-reset",
    *,
    traces: PathLike | None = None,
    jobs: int | None = 1,
    **options: object,
) -> SweepResult:
    """Run `await test(simulation)` on a fresh, empty simulation for each packet that it sends.

    A run fails if the test raises. `options` are the fault's, and `traces` is a folder for the
    trace of each failure. With more `jobs` than 1, or None for one on each core, the runs are made
    in other processes. Image files are only read: each run starts from their content, and its
    writes stay in memory. Call this from ordinary code, not from inside trio.
    """
    fault = SweptFault(action, options)
    subject = ScriptSubject(partial(_under_trio, test), fault, exact=False)
    stem = f"{getattr(test, '__name__', 'sweep').strip('<>')}-{fault.action}"
    runner = CaseRunner(subject, None if traces is None else SweepFolder(traces, stem))
    cases, outcome = (
        [fault.case(n + 1) for n in range(subject.packets)],
        SweepResult(subject.packets),
    )
    with runner.running(cases, jobs, here=jobs == 1) as results:
        for case, result in zip(cases, results, strict=True):
            outcome.runs += result.cause != NOT_TRIGGERED
            if isinstance(result, ScriptResult) and result.error:
                outcome.failures.append(SweepFailure(case.packet, result.error, result.trace))
    return outcome
