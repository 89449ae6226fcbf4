"""A burst is decoded and checked just as the packets that it stands for."""

from hypothesis import given, settings
from hypothesis import strategies as st

from busmodel import Burst
from sbp2sim.scenario import Runner, parse_scenario
from sbp2sim.simulation import Simulation
from sbp2sim.trace import decode, to_json
from tests.check.rig import check

COMMANDS = st.builds(
    "{} blocks={} page-table={} max-payload={}".format,
    st.sampled_from(["read 0", "write 0 out=0123456789..."]),
    st.integers(1, 100),
    st.sampled_from(["none", "unrestricted", "normalized"]),
    st.sampled_from([512, 2048, 4096]),
)


def events_of(text, bursts):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append, bursts=bursts)
        simulation.complete(Runner(simulation, parse_scenario(text)).run())
    return [event for event in events if event.kind != "medium_content"]


@settings(max_examples=20, deadline=None)
@given(st.lists(COMMANDS, max_size=3), st.booleans(), st.booleans())
def test_the_outcome_is_the_same(commands, fast_start, packets):
    steps = ["login", "ready", "read 0 blocks=64", *commands, "write-quadlet doorbell", "logout"]
    text = "\n".join([f"target fast-start={'yes' if fast_start else 'no'}", *steps])
    fast, slow = events_of(text, bursts=True), events_of(text, bursts=False)
    assert any(isinstance(event, Burst) for event in fast)
    decoded = [[to_json(e) for e in decode(events, packets=packets)] for events in (fast, slow)]
    assert decoded[0] == decoded[1]
    assert check(fast) == check(slow)
