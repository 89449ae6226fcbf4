"""The pytest plugin: fixtures, *.sbp2 files as tests, and golden traces. See docs/pytest.md.

pytest loads this wherever sbp2sim is installed, so it stays out of the way until it is used.
"""

import io
import shutil
import tempfile
from collections import deque
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import pytest

import sbp2sim
from sbp2sim.scenario import ExpectationFailed, Runner, load_scenario
from sbp2sim.trace import read_trace
from sbp2sim.view.terminal import Terminal

SHOWN_LINES = 200
_RECORDING = pytest.StashKey["_Recording"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("sbp2sim").addoption(
        "--sbp2-update", action="store_true", help="write golden traces instead of comparing"
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "sbp2_target(**settings): settings of the sbp2_target fixture"
    )


class _Tail(io.StringIO):
    """Keeps the last lines that are written to it."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[str] = deque(maxlen=SHOWN_LINES)

    def write(self, text: str) -> int:
        self.lines.append(text)
        return len(text)


class _Recording:
    """One test's trace, in a folder of its own so that parallel workers never meet."""

    def __init__(self, item: pytest.Item, folder: Path) -> None:
        self.path = folder / "trace.jsonl"
        self.golden: Path | None = None
        self.simulation: sbp2sim.Simulation | None = None
        self._update = bool(item.config.getoption("--sbp2-update"))
        item.stash[_RECORDING] = self

    def finish(self) -> None:
        if self.simulation is not None:
            self.simulation.close()

    def story(self) -> str:
        tail = _Tail()
        terminal = Terminal(tail)
        for event in read_trace(self.path, warn=lambda message: None):
            terminal.show(event)
        terminal.finish()
        return f"{''.join(tail.lines)}\nThe whole trace: {self.path}"

    def compare(self) -> None:
        """Hold the trace against the golden one, or replace that."""
        from sbp2sim.diff import diff_traces

        if self.golden is None:
            return
        self.finish()
        if not self.path.exists():
            pytest.fail("sbp2_golden has no trace to compare: the test used no sbp2_bus", False)
        if self._update:
            self.golden.parent.mkdir(parents=True, exist_ok=True)
            with sbp2sim.trace.TraceWriter(self.golden) as writer:
                for event in read_trace(self.path):
                    writer.write(event)
        elif not self.golden.exists():
            pytest.fail(f"there is no {self.golden}; --sbp2-update records it", pytrace=False)
        elif difference := diff_traces(self.golden, self.path):
            advice = "If the change is meant, --sbp2-update records it."
            pytest.fail(f"the trace differs from {self.golden}\n{difference}\n{advice}", False)


def _run_in_bus_time(test: Callable[[], Any], *, clock: Any = None, **options: Any) -> Any:
    import trio
    from trio.testing import MockClock

    return trio.run(test, clock=clock or MockClock(autojump_threshold=0), **options)


@pytest.fixture
def _sbp2_virtual_time(request: pytest.FixtureRequest) -> None:
    # pytest-trio finds a clock only among a test's own arguments, not those of its fixtures.
    if not request.node.get_closest_marker("trio"):
        pytest.fail("sbp2sim's fixtures need an async test with @pytest.mark.trio", pytrace=False)
    request.node.add_marker(pytest.mark.trio(run=_run_in_bus_time), append=False)


@pytest.fixture
def _sbp2_recording(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> _Recording:
    return _Recording(request.node, tmp_path_factory.mktemp("sbp2sim"))


def _trio_fixture(function: Callable[..., Any]) -> Any:
    try:
        import pytest_trio
    except ImportError:
        missing = pytest.fixture(name=function.__name__)
        return missing(lambda: pytest.fail("sbp2sim's fixtures need pytest-trio", pytrace=False))
    return pytest_trio.trio_fixture(function)


@_trio_fixture
async def sbp2_bus(
    _sbp2_virtual_time: None, _sbp2_recording: _Recording
) -> AsyncIterator[sbp2sim.Simulation]:
    """An empty `Simulation`. If the test fails, its decoded trace is in the report."""
    async with sbp2sim.open_simulation(_sbp2_recording.path) as simulation:
        _sbp2_recording.simulation = simulation
        yield simulation


@_trio_fixture
def sbp2_target(sbp2_bus: sbp2sim.Simulation, request: pytest.FixtureRequest) -> sbp2sim.Target:
    """A disk on that bus, with the settings of the `sbp2_target` marker."""
    marker = request.node.get_closest_marker("sbp2_target")
    return sbp2_bus.add_target(**(marker.kwargs if marker else {}))


@_trio_fixture
def sbp2_initiator(sbp2_bus: sbp2sim.Simulation, sbp2_target: sbp2sim.Target) -> sbp2sim.Initiator:
    """The reference driver, on the bus with that disk."""
    return sbp2_bus.add_initiator()


@_trio_fixture
async def sbp2_session(sbp2_initiator: sbp2sim.Initiator) -> sbp2sim.Session:
    """A login to that disk, with its unit attentions cleared."""
    session = await sbp2_initiator.login()
    await session.ready()
    return session


@pytest.fixture
def sbp2_golden(request: pytest.FixtureRequest, _sbp2_recording: _Recording) -> Path:
    """Compare the test's trace with golden/MODULE/TEST.jsonl beside its file."""
    names = [node.name for node in request.node.listchain() if isinstance(node, pytest.Class)]
    name = "".join(
        char if char.isalnum() or char in "_-." else f"%{ord(char):02x}"
        for char in ".".join([*names, request.node.name])
    )
    _sbp2_recording.golden = request.path.parent / "golden" / request.path.stem / f"{name}.jsonl"
    return _sbp2_recording.golden


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    yield
    if recording := item.stash.get(_RECORDING, None):
        recording.compare()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    recording = item.stash.get(_RECORDING, None)
    if recording and report.when == "call" and recording.path.exists():
        if report.failed:
            report.sections.append(("sbp2sim trace", recording.story()))
        else:
            shutil.rmtree(recording.path.parent, ignore_errors=True)
    return report


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if file_path.suffix.lower() != ".sbp2":
        return None
    return ScenarioFile.from_parent(parent, path=file_path)


class ScenarioFile(pytest.File):
    def collect(self) -> Iterable[pytest.Item]:
        yield ScenarioItem.from_parent(self, name=self.path.stem)


class ScenarioItem(pytest.Item):
    """Runs a scenario. NAME.golden.jsonl beside it, even an empty one, makes it a golden test."""

    @property
    def obj(self) -> Callable[[], None]:
        """pytest-trio's trio_mode looks for this in every item."""
        return self.runtest

    def runtest(self) -> None:
        scenario = load_scenario(self.path)
        recording = _Recording(self, Path(tempfile.mkdtemp(prefix="sbp2sim-")))
        recording.golden = next(self._goldens(), None)
        with sbp2sim.Simulation(recording.path) as simulation:
            simulation.complete(Runner(simulation, scenario).run())

    def _goldens(self) -> Iterator[Path]:
        for suffix in ".golden.jsonl", ".golden.jsonl.gz":
            if (path := self.path.with_suffix(suffix)).exists():
                yield path

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(
            excinfo.value, ExpectationFailed | sbp2sim.InputError | pytest.fail.Exception
        ):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"scenario {self.name}"
