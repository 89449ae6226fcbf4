"""The decoder finds the agents wherever the ROM and the login response put them."""

import pytest

from sbp2sim.trace import decode
from sbp2sim.trace.decoding.decoded import CommandFetched
from tests.check.rig import events_of


@pytest.mark.parametrize(
    "place",
    [
        "agent-address=8001fffffff4",
        "agent-address=ffff00000004",
        "management-agent=fffff0040000",  # where the 1997 draft's target has a power register
    ],
)
def test_commands_are_decoded_at_any_address(place):
    events = decode(events_of(f"target {place}\nlogin\nready\nread 0"))
    names = [event.info.name for event in events if isinstance(event, CommandFetched)]
    assert names == ["TEST UNIT READY", "TEST UNIT READY", "READ(10)"]
