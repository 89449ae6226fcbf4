"""Unobserved bursts skip their packets. Nothing that anyone can see may depend on that."""

import zlib

from hypothesis import given
from hypothesis import strategies as st

from sbp2sim import Simulation
from sbp2sim.scenario import Runner, parse_scenario

transfers = st.builds(
    "{}: {} blocks={} page-table={} page-size={} max-payload={} speed={}\nexpect any".format,
    st.sampled_from("ab"),
    st.sampled_from(["read 0", "read 40", "write 0 out=1234...", "write 30 out=abcdef... fua=yes"]),
    st.integers(1, 70),
    st.sampled_from(["none", "unrestricted", "normalized"]),
    st.sampled_from([512, 4096]),
    st.sampled_from([256, 2048]),
    st.sampled_from(["s100", "s400"]),
)
others = st.one_of(
    st.integers(1, 900).map("b: wait {}us".format),
    st.just("b: bus-reset"),
    st.just("b: logical-unit-reset\nexpect any"),
)
LOGINS = "target blocks=100\na: login exclusive=no recover=yes\nb: login exclusive=no recover=yes"


def outcome(text, observed):
    records = []
    with Simulation() as sim:
        if observed:
            sim.subscribe(lambda event: None)
        sim.complete(Runner(sim, parse_scenario(text), report=records.append).run())
        medium = sim.targets["disk"].disk.medium.read(0, 51200)
        memories = [
            zlib.crc32(initiator.raw.peek(base, 1 << 19))
            for initiator in sim.initiators.values()
            for base in (0x4000_0000, 0x5000_0000)
        ]
        return records, medium, memories, sim.timeline.now, sim.bus.packets


@given(st.lists(st.one_of(transfers, transfers, others), max_size=10))
def test_memory_medium_status_and_bus_time_are_those_of_the_packet_path(steps):
    text = "\n".join([LOGINS, "a: ready", "b: ready", "together", *steps, "end"])
    assert outcome(text, observed=False) == outcome(text, observed=True)
