"""Scenario files as pytest items."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pytest

from sbp2sim.errors import InputError
from sbp2sim.pytest_plugin.recording import Recording
from sbp2sim.scenario import ExpectationFailed, Runner, load_scenario
from sbp2sim.simulation import Simulation


class ScenarioFile(pytest.File):
    """A *.sbp2 file, which holds one test."""

    def collect(self) -> Iterable[pytest.Item]:
        yield ScenarioItem.from_parent(self, name=self.path.stem)


class ScenarioItem(pytest.Item):
    """A test that runs a scenario. NAME.golden.jsonl beside it, even empty, is its golden trace."""

    @property
    def obj(self) -> Callable[[], None]:
        """pytest-trio's trio_mode looks for this in every item."""
        return self.runtest

    def runtest(self) -> None:
        scenario = load_scenario(self.path)
        recording = Recording(self, Path(tempfile.mkdtemp(prefix="sbp2sim-")))
        goldens = map(self.path.with_suffix, (".golden.jsonl", ".golden.jsonl.gz"))
        recording.golden = next(filter(Path.exists, goldens), None)
        with Simulation(recording.path) as simulation:
            simulation.complete(Runner(simulation, scenario).run())

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(excinfo.value, ExpectationFailed | InputError | pytest.fail.Exception):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"scenario {self.name}"
