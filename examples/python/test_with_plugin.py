"""Tests as a driver developer would write them: pytest examples/python/test_with_plugin.py"""

import pytest

import sbp2sim


@pytest.mark.trio
@pytest.mark.sbp2_target(blocks=64)
async def test_a_read_past_the_end_fails(sbp2_session):
    with pytest.raises(sbp2sim.StatusError, match="05/21/00"):
        await sbp2_session.read(64)


@pytest.mark.trio
async def test_a_busy_host_loses_nothing(sbp2_bus, sbp2_session):
    busy = sbp2_bus.add_fault("busy", kind="data", chance=0.5, seed=1)
    await sbp2_session.write(0, b"x" * 8192)
    assert await sbp2_session.read(0, 16) == b"x" * 8192
    assert busy.hits
