"""Running a scenario to learn how it goes, without changing a file and within a limit."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from sbp2sim.errors import InputError
from sbp2sim.scenario import ExpectationFailed, Runner, Scenario
from sbp2sim.scripting.outline import Outline
from sbp2sim.simulation import Simulation
from sbp2sim.storage import copy_on_write

_CALLS_AT_A_TIME = 2000


@dataclass
class Trial:
    """How a run went. It goes on after an unmet expectation, and ends early only for `problem`."""

    outline: Outline = field(default_factory=Outline)
    unmet: list[ExpectationFailed] = field(default_factory=list)
    #: The result of each step, as `run --json` has it.
    results: list[dict[str, Any]] = field(default_factory=list)
    problem: InputError | None = None
    packets: int = 0


def try_out(scenario: Scenario, max_packets: int, until_unmet: bool | int = False) -> Trial:
    """Run a scenario. With `until_unmet`, stop at an unmet expectation: at any, or in that line."""
    trial = Trial()

    def on_unmet(failure: ExpectationFailed) -> None:
        trial.unmet.append(failure)
        if until_unmet is True or failure.line == until_unmet:
            raise failure

    with copy_on_write(), Simulation() as simulation, warnings.catch_warnings(action="ignore"):
        simulation.subscribe(trial.outline.feed, bursts=True)
        timeline = simulation.timeline
        try:
            runner = Runner(simulation, scenario, report=trial.results.append, on_unmet=on_unmet)
            process = timeline.spawn(runner.run())
            process.then(timeline.pause)
            while not process.done:
                if simulation.bus.packets > max_packets:
                    raise InputError(f"it had not ended after {max_packets} packets")
                if timeline.run(budget=_CALLS_AT_A_TIME) and not process.done:
                    raise InputError(f"{scenario.name}: a step waits for what never happens")
            process.result()
        except InputError as error:
            trial.problem = error
        except ExpectationFailed:
            pass
        trial.outline.finish()
        trial.packets = simulation.bus.packets
    return trial
