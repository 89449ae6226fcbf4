"""Running one case with one driver, and gathering the evidence for its verdict."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from busmodel import Event, Packet, Plug, Unplug
from busmodel.timeline import SECOND, Future, Process, nanoseconds
from sbp2sim import events
from sbp2sim.check import Checker, Finding
from sbp2sim.errors import InputError
from sbp2sim.protocol.states import LoginState
from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.storage import copy_on_write
from sbp2sim.testing import medium
from sbp2sim.testing.case import Case
from sbp2sim.testing.driver import Driver, Ending, Outcome
from sbp2sim.testing.history import History
from sbp2sim.testing.medium import Copy
from sbp2sim.units import StorageUnit

#: Seconds of bus time for a whole run. Long timeouts and many tries can add up to hours.
TIME_LIMIT = 4 * 3600.0
#: Seconds without a packet after which a driver counts as hung, unless the time limit was raised.
MAX_SILENCE = 900.0
MAX_PACKETS, SPARE_PACKETS = 200_000, 20_000
#: The packets that a driver may add for each second, which is enough to poll every millisecond.
#: An endless loop without pauses is faster, and so is ended long before MAX_PACKETS.
PACKETS_PER_SECOND = 2_500

_START = "say The driver starts."


@dataclass(frozen=True)
class Conditions:
    """What all the runs of one driver have in common.

    `settings` are defaults for the disk. `packets` is the number that a run may take at once.
    Without `job` the medium is not filled or inspected, and `image` may name its files.
    """

    settings: Mapping[str, object] = field(default_factory=dict)
    time_limit: float = TIME_LIMIT
    packets: int = MAX_PACKETS
    job: bool = True
    image: Sequence[PathLike] = ()
    #: The seconds that the undisturbed run took, once that is known.
    undisturbed: float | None = None

    @property
    def has_image(self) -> bool:
        return bool(self.image) or any(name.endswith(".image") for name in self.settings)

    def after(self, run: "Run") -> "Conditions":
        """The conditions for the runs with a fault, once the length of one without is known."""
        return replace(self, packets=SPARE_PACKETS + 4 * run.packets, undisturbed=run.seconds)


@dataclass
class Run:
    """The evidence from one run."""

    case: Case
    trace: Path
    outcome: Outcome
    #: That of the unit where the driver did damage, or else got furthest.
    copy: Copy | None
    #: The state of the driver's login to that unit, as the driver ended.
    logged_in: LoginState
    other_logged_in: bool
    findings: list[Finding]
    #: Each fault and event of the case has happened.
    triggered: bool
    #: The disk hung at the end, in a way that AGENT_RESET does not cure.
    stuck: bool
    #: The limit on packets or on waits ended the run.
    cut_short: bool
    packets: int
    seconds: float
    #: How much longer it took than the undisturbed run and the case's outage together.
    delay: float
    #: The names of the initiators that belong to the case.
    others: frozenset[str]

    @cached_property
    def history(self) -> History:
        """The decoded trace. Most verdicts need none."""
        return History(self.trace, self.others)

    @property
    def errors(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "error"]


class _Monitor:
    """A listener that checks a run, follows its logins and faults, and limits its length."""

    def __init__(self, simulation: Simulation, conditions: Conditions) -> None:
        self.findings: list[Finding] = []
        self.checker = Checker()
        self.stop: Future[None] = Future(simulation.timeline)
        self.overrun: str | None = None
        self.cut_short = False
        #: The names of the initiators that belong to the case.
        self.others: frozenset[str] = frozenset()
        #: The faults that were set, less those that were triggered, by action.
        self.waiting: Counter[str] = Counter()
        self.logins: dict[tuple[str, int, int], events.LoginChange] = {}
        self._simulation, self._conditions = simulation, conditions
        self._next_count = conditions.packets
        self._driver_left = False
        simulation.subscribe(self._feed)

    def start_clock(self) -> None:
        limit = self._conditions.time_limit
        reason = f"had not finished after {limit:g} s of bus time"
        self._simulation.timeline.call_after(nanoseconds(limit), lambda: self._end(reason))
        if limit <= TIME_LIMIT:
            self._watch_silence(None)

    def _watch_silence(self, packets: int | None) -> None:
        bus = self._simulation.bus
        if bus.packets == packets:
            self._end(f"sent nothing for more than {MAX_SILENCE:g} s, and did not end")
        else:
            check = partial(self._watch_silence, bus.packets)
            bus.timeline.call_after(nanoseconds(MAX_SILENCE), check)

    def _end(self, reason: str) -> None:
        self.overrun = self.overrun or reason
        self.stop.resolve(None)

    def _feed(self, event: Event) -> None:
        self.findings += self.checker.feed(event)
        if type(event) is Packet:
            if self._simulation.bus.packets > self._next_count:
                self._count_packets()
        elif isinstance(event, events.FaultAdded):
            self.waiting[event.action] += 1
        elif isinstance(event, events.FaultHit):
            self.waiting[event.action] -= 1
        elif isinstance(event, Plug | Unplug) and self._is_driver(event.node):
            self._driver_left = isinstance(event, Unplug)
        elif isinstance(event, events.LoginChange) and not self._driver_left:
            self.logins[event.node, event.lun, event.login_id] = event

    def _is_driver(self, node: str) -> bool:
        return node not in self._simulation.targets and node not in self.others

    def _count_packets(self) -> None:
        earned = self._simulation.timeline.now * PACKETS_PER_SECOND // SECOND
        self._next_count = self._conditions.packets + min(earned, MAX_PACKETS)
        if self._simulation.bus.packets > self._next_count and not self.overrun:
            self.cut_short = True
            self._end("was still sending packets when it had used up all that a run may take")


class _Script:
    """A case's scenario. It takes the steps of the setup at once, and the others in time."""

    def __init__(self, simulation: Simulation, case: Case, conditions: Conditions) -> None:
        own = dict(word.split("=", 1) for word in shlex.split(case.settings))
        settings = {**conditions.settings, **{k.replace("-", "_"): v for k, v in own.items()}}
        text = "\n".join([*case.setup, _START, *case.events])
        scenario = parse_scenario(text, case.name)
        simulation.add_target(None, image=conditions.image, units=None, **settings)
        self._runner = Runner(simulation, scenario, report=self._step_done)
        self._timeline = simulation.timeline
        self._waits = sum(step.verb == "wait-for" for step in scenario.steps)
        self._started: Future[None] = Future(self._timeline)
        self._process: Process[None] | None = None

    def set_up(self) -> None:
        self._process = process = self._timeline.spawn(self._runner.run())
        process.then(lambda: self._started.fail(process.error) if process.error else None)

        async def started() -> None:
            await self._started

        try:
            self._timeline.complete(started())
        except ExpectationFailed as error:
            raise InputError(f"the case cannot be set up with these settings: {error}") from None

    def _step_done(self, record: dict[str, Any]) -> None:
        self._waits -= record["verb"] == "wait-for"
        if record["verb"] == "say":
            self._started.resolve(None)

    def has_acted(self) -> bool:
        """Whether the driver came to each point that the events wait for, and they worked."""
        error = self._process and self._process.error
        if error and not isinstance(error, ExpectationFailed):
            raise error
        return not (self._waits or error)


def execute(driver: Driver, case: Case, conditions: Conditions, trace: Path) -> Run:
    """Run the driver on a new simulation, and record it in `trace`."""
    with copy_on_write(), Simulation(trace) as simulation:
        monitor = _Monitor(simulation, conditions)
        script = _Script(simulation, case, conditions)
        monitor.others = frozenset(simulation.initiators)
        other_eui64s = {f"{other.eui64:016x}" for other in simulation.initiators.values()}
        disks = {
            (name, lun): unit
            for name, target in simulation.targets.items()
            for lun, unit in enumerate(target.units)
            if isinstance(unit, StorageUnit) and conditions.job
        }
        before = {key: _fill(unit, f"{case.name} {key}") for key, unit in disks.items()}
        script.set_up()
        monitor.start_clock()
        outcome = driver.run(simulation, monitor.stop)
        if outcome.ending is Ending.HANG and monitor.overrun:
            detail = "; it ".join(filter(None, [outcome.detail, monitor.overrun]))
            outcome = replace(outcome, detail=detail)
        copies = {
            key: medium.inspect(unit.medium, unit.block_size, before[key])
            for key, unit in disks.items()
        }
        used = min(copies, key=lambda k: (not copies[k].damage, copies[k].missing), default=None)
        states = {
            LoginState(change.new)
            for key, change in monitor.logins.items()
            if key[:2] == used and change.initiator not in other_eui64s
        }
        cures = map(simulation.faults.hang_cure, simulation.targets.values())
        findings = [*monitor.findings, *monitor.checker.finish()]
        return Run(
            case,
            trace,
            outcome,
            copies[used] if used else None,
            min(states - {LoginState.NONE}, default=LoginState.NONE),
            any(change.initiator in other_eui64s for change in monitor.logins.values()),
            [finding for finding in findings if finding.node not in monitor.others],
            script.has_acted() and not +monitor.waiting,
            any(cure not in (None, "agent-reset") for cure in cures),
            monitor.cut_short or outcome.cut_short,
            simulation.bus.packets,
            simulation.now,
            simulation.now - (conditions.undisturbed or simulation.now) - case.outage,
            monitor.others,
        )


def _fill(unit: StorageUnit, seed: str) -> bytes:
    content = medium.content(seed)[: unit.medium.size]
    unit.medium.write(0, content)
    return content
