"""The pytest plugin: fixtures, *.sbp2 files as tests, and golden traces.

pytest loads this wherever sbp2sim is installed. So it uses only what pytest 7 and pluggy 1.0
have, and it imports the simulator only once a test needs it.
"""

import sys
from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from sbp2sim.pytest_plugin.recording import Recording

RECORDING: "pytest.StashKey[Recording]" = pytest.StashKey()
#: The title of a report's section on a golden trace that was rewritten.
UPDATE_SECTION = "sbp2sim golden trace"
_FIXTURES = ("sbp2_bus", "sbp2_target", "sbp2_initiator", "sbp2_session", "sbp2_golden")


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("sbp2sim")
    group.addoption(
        "--sbp2-update", action="store_true", help="write golden traces, and show what changes"
    )
    group.addoption(
        "--sbp2-ignore-addresses",
        action="store_true",
        help="compare golden traces by what was done, wherever the initiator's memory lay",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "sbp2_target(**settings): settings of the sbp2_target fixture"
    )
    # Declaring a trio fixture imports trio, which costs nothing only if pytest-trio has done so.
    if "pytest_trio" in sys.modules:
        from sbp2sim.pytest_plugin import fixtures

        # `import_plugin` would warn where a conftest.py has imported the module already.
        config.pluginmanager.register(fixtures, fixtures.__name__)
    else:
        stand_ins = {name: _missing_fixture(name) for name in _FIXTURES}
        config.pluginmanager.register(type("MissingFixtures", (), stand_ins)())


def _missing_fixture(name: str) -> object:
    def fixture(self: object) -> None:
        """Needs pytest-trio, which is not installed or is turned off."""
        pytest.fail("sbp2sim's fixtures need pytest-trio", pytrace=False)

    return pytest.fixture(name=name)(fixture)


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: pytest.Item) -> None:
    """As the last of its kind, this is called only after a test that has passed so far."""
    if recording := item.stash.get(RECORDING, None):
        recording.compare()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    outcome = yield
    recording = item.stash.get(RECORDING, None)
    if recording and not outcome.excinfo and outcome.get_result().when == "call":
        recording.add_to(outcome.get_result())


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """Show what --sbp2-update changed. Reports carry it, so that it comes from workers too."""
    for report in terminalreporter.stats.get("passed", ()):
        for title, text in report.sections:
            if title == UPDATE_SECTION:
                terminalreporter.write_sep("-", f"golden trace of {report.nodeid}")
                terminalreporter.write_line(text)


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if file_path.suffix.lower() != ".sbp2":
        return None
    from sbp2sim.pytest_plugin.scenarios import ScenarioFile

    return ScenarioFile.from_parent(parent, path=file_path)
