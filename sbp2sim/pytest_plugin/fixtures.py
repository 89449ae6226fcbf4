"""The fixtures. They reach the simulator through `sbp2sim`, which imports it at first use."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest
import trio
from pytest_trio import trio_fixture
from trio.testing import MockClock

import sbp2sim

if TYPE_CHECKING:
    from sbp2sim.pytest_plugin.recording import Recording


def _run_in_bus_time(test: Callable[[], Any], *, clock: Any = None, **options: Any) -> Any:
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
) -> Recording:
    from sbp2sim.pytest_plugin.recording import Recording

    return Recording(request.node, tmp_path_factory.mktemp("sbp2sim"))


@trio_fixture  # type: ignore[untyped-decorator]
async def sbp2_bus(
    _sbp2_virtual_time: None, _sbp2_recording: Recording
) -> AsyncIterator[sbp2sim.Simulation]:
    """An empty `Simulation`. If the test fails, its decoded trace is in the report."""
    async with sbp2sim.open_simulation(_sbp2_recording.path) as simulation:
        _sbp2_recording.simulation = simulation
        yield simulation


@trio_fixture  # type: ignore[untyped-decorator]
def sbp2_target(sbp2_bus: sbp2sim.Simulation, request: pytest.FixtureRequest) -> sbp2sim.Target:
    """A disk on that bus, with the settings of the `sbp2_target` marker."""
    marker = request.node.get_closest_marker("sbp2_target")
    return sbp2_bus.add_target(**(marker.kwargs if marker else {}))


@trio_fixture  # type: ignore[untyped-decorator]
def sbp2_initiator(sbp2_bus: sbp2sim.Simulation, sbp2_target: sbp2sim.Target) -> sbp2sim.Initiator:
    """The reference driver, on the bus with that disk."""
    return sbp2_bus.add_initiator()


@trio_fixture  # type: ignore[untyped-decorator]
async def sbp2_session(sbp2_initiator: sbp2sim.Initiator) -> sbp2sim.Session:
    """A login to that disk, with its unit attentions cleared."""
    session = await sbp2_initiator.login()
    await session.ready()
    return session


@pytest.fixture
def sbp2_golden(request: pytest.FixtureRequest, _sbp2_recording: Recording) -> Path:
    """Compare the test's trace with golden/MODULE/TEST.jsonl beside its file."""
    names = [node.name for node in request.node.listchain() if isinstance(node, pytest.Class)]
    name = "".join(
        char if char.isalnum() or char in "_-." else f"%{ord(char):02x}"
        for char in ".".join([*names, request.node.name])
    )
    _sbp2_recording.golden = request.path.parent / "golden" / request.path.stem / f"{name}.jsonl"
    return _sbp2_recording.golden
