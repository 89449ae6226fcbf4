"""Unobserved data transfers and ORB fetches skip their packets. Nothing visible may change."""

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
lists = st.builds(
    "{0}: repeat {1}\n{2}\nend\n{0}: submit\nexpect any".format,
    st.sampled_from("ab"),
    st.integers(1, 5),
    st.sampled_from(["queue 28 00 00000003 00 0001 00 in=512", "queue dummy=yes notify=no"]),
)
logins = st.builds(
    "target blocks=100 queue-depth={} command-time={}us\n"
    "a: login exclusive=no recover=yes doorbell={}\nb: login exclusive=no recover=yes".format,
    st.sampled_from([1, 8]),
    st.sampled_from([0, 3, 100]),
    st.booleans(),
)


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


@given(logins, st.lists(st.one_of(transfers, transfers, lists, others), max_size=10))
def test_memory_medium_status_and_bus_time_are_those_of_the_packet_path(logins, steps):
    text = "\n".join([logins, "a: ready", "b: ready", "together", *steps, "end"])
    assert outcome(text, observed=False) == outcome(text, observed=True)
