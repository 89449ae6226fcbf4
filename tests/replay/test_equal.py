"""Whatever made a trace, it replays equal."""

import runpy
from contextlib import suppress

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

import sbp2sim
from sbp2sim.diff import diff_traces
from sbp2sim.faults.fault import DELAY_FAULTS, RESET_FAULTS
from sbp2sim.rbc import MemoryMedium, RbcUnit, UnitSettings
from sbp2sim.replay import replay_trace
from sbp2sim.trace import read_trace
from tests.attach.test_socket import H, Server
from tests.commandline import EXAMPLES, ROOT
from tests.diff.recordings import READ_AND_WRITE, record, record_anyhow
from tests.sampling import sample

SCENARIOS = sorted([*EXAMPLES.rglob("*.sbp2"), *(ROOT / "sbp2sim").rglob("*.sbp2")])
LINUX = sorted((EXAMPLES / "linux").glob("*.jsonl*"))

FAULTS = [
    ("drop", {}),
    ("lose-ack", {}),
    ("busy", {}),
    ("rcode", {}),
    ("bad-crc", {}),
    ("bus-reset", {}),
    ("power-cut", {}),
    ("power-cut", {"time": 0.01}),
    ("delay", {"time": 2e-5}),
    ("delay", {"time": 0.2}),
    ("hang", {"kind": "data", "scope": "all"}),
    ("hang", {"kind": "orb", "time": 0.002}),
    ("corrupt", {"at": 3}),
    ("tardy", {"time": 1e-4}),
    ("busy", {"duration": 0.002}),
    ("set-status", {"kind": "management-status", "data": "41090000"}),
    ("status-first", {}),
    ("short-status", {"size": 8}),
    ("set-status", {"data": "02062900"}),
]
BUSY_BUS = """
target blocks=256 removable=yes ordered=no seed=3 write-back=300us
target name=second quirks=oxford
a: login exclusive=no recover=yes
b: login exclusive=no recover=yes doorbell=yes
together
a: ready
b: ready
a: write 0 blocks=8 fua=yes out=a5...
a: expect any
b: write 4 blocks=8 out=5a...
b: expect any
a: read 0 blocks=4 buffer=b:1000
a: expect any
b: queue 28 00 00000000 00 0008 00 in=4096
b: queue 28 00 00000008 00 0008 00 in=4096
b: submit
b: expect any
end
wait 100us
power-cycle
a: login exclusive=no
a: ready
a: read 0 blocks=12
"""


def assert_equal(path, **options):
    result = replay_trace(path, **options)
    assert result.equal, str(result.difference)
    return result


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_example(tmp_path, scenario):
    trace, again = tmp_path / "trace.jsonl", tmp_path / "again.jsonl"
    packets = record_anyhow(scenario, trace)
    assert assert_equal(trace, trace=again).packets == packets
    assert diff_traces(trace, again, time=True, labels=True) is None
    assert_equal(again)


def test_linux():
    assert LINUX
    for trace in LINUX:
        assert assert_equal(trace).packets > 100


@pytest.mark.parametrize("action", ["bus-reset", "power-cut"])
def test_a_fault_at_every_packet(tmp_path, action):
    scenario, trace = tmp_path / "run.sbp2", tmp_path / "trace.jsonl"
    text = READ_AND_WRITE.replace("login", "login recover=yes").replace("00...", "00... fua=yes")
    scenario.write_text(text)
    for packet in sample(range(75, record_anyhow(scenario, None) + 1)):
        packets = record_anyhow(scenario, trace, [(action, {"packet": packet})])
        assert assert_equal(trace).packets == packets


def test_a_listener_that_resets_the_bus_at_any_packet(tmp_path):
    async def work():
        with suppress(sbp2sim.DriverError):
            session = await host.login(recover=True)
            await session.ready()
            await session.logout()

    for packet in range(80, 115):
        with sbp2sim.Simulation(tmp_path / "trace.jsonl") as simulation:
            simulation.add_target()
            host, bus = simulation.add_initiator(), simulation.bus
            simulation.subscribe(
                lambda event, bus=bus, packet=packet: (
                    event.kind == "packet" and bus.packets == packet and bus.reset()
                )
            )
            simulation.complete(work())
        assert_equal(tmp_path / "trace.jsonl")


def test_status_blocks_that_are_both_delayed_and_changed_by_chance(tmp_path):
    (tmp_path / "run.sbp2").write_text(BUSY_BUS)
    faults = [
        ("power-cut", {"time": 0.01, "chance": 0.01, "seed": 44}),
        ("delay", {"time": 0.2, "chance": 0.01, "seed": 385}),
        ("set-status", {"data": "02062900", "chance": 0.3, "seed": 875}),
    ]
    record_anyhow(tmp_path / "run.sbp2", tmp_path / "trace.jsonl", faults)
    assert_equal(tmp_path / "trace.jsonl")


@st.composite
def faults(draw):
    action, options = draw(st.sampled_from(FAULTS))
    if "status" in action or draw(st.booleans()):
        chance = 0.3 if "status" in action else 0.01
        return action, options | {"chance": chance, "seed": draw(st.integers(0, 99))}
    return action, options | {"packet": draw(st.integers(150, 450))}


@settings(max_examples=50)
@given(st.lists(faults(), min_size=1, max_size=3))
def test_any_faults_on_a_busy_bus(tmp_path_factory, faults):
    folder = tmp_path_factory.mktemp("faults")
    (folder / "run.sbp2").write_text(BUSY_BUS)
    packets = record_anyhow(folder / "run.sbp2", folder / "trace.jsonl", faults)
    trace, again = folder / "trace.jsonl", folder / "again.jsonl"
    assert assert_equal(trace).packets == packets
    if any(action in RESET_FAULTS + DELAY_FAULTS for action, _ in faults):
        assert_equal(trace, trace=again)
        assert repeated_hits(again) == repeated_hits(trace)


def repeated_hits(trace):
    hits = [event for event in read_trace(trace) if event.kind == "fault"]
    return [hit for hit in hits if hit.action in RESET_FAULTS + DELAY_FAULTS]


def test_the_busy_bus_runs_to_its_end_without_faults(tmp_path):
    assert_equal(record(tmp_path, BUSY_BUS))


#: Steps whose times tie with the target's own timers, and with each other.
STEPS = [
    "wait 100us",
    "wait 1ms",
    "wait 1s",
    "bus-reset",
    "power-cycle",
    "unplug\nplug",
    "go-busy 1ms",
    "press-eject",
    "press-eject\ninsert blocks=64",
    "mark-bad 1",
    "trip-smart",
    "write-back",
    *(
        f"queue {cdb}\nqueue {cdb}\nsubmit\nwait-for command {which} timeout=1ms\nexpect any"
        for cdb in ("2a 00 00000000 00 0001 00 out=5a...", "35 00 00000000 00 0000 00")
        for which in ("", "count=2", "opcode=35")
    ),
    *(
        f"{step}\nexpect any"
        for step in (
            "login",
            "reconnect",
            "enable-unsolicited",
            "write 1 out=77...",
            "read 0 blocks=2",
            "cdb 1b 01 00 00 00 00",
            "cdb 1b 01 00 00 01 00",
            "queue 00 00 00 00 00 00\nqueue 1b 01 00 00 00 00\nsubmit",
            "collect",
        )
    ),
]


@settings(max_examples=100)
@given(st.lists(st.sampled_from(STEPS), min_size=8, max_size=30))
def test_any_order_of_outside_events(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("steps")
    start = "target blocks=64 removable=yes spin-up=1ms write-back=1ms dead-on-check=no"
    (folder / "run.sbp2").write_text("\n".join([start, "login", "ready", *steps, ""]))
    record_anyhow(folder / "run.sbp2", folder / "trace.jsonl")
    assert_equal(folder / "trace.jsonl")


@pytest.mark.parametrize("then", ["go-busy 1ms", "power-cycle", "mark-bad 0", "bus-reset"])
@pytest.mark.parametrize("command_time", ["0s", "100us"])
@pytest.mark.parametrize("wait", ["wait-for command", "wait-for command opcode=2a count=2"])
def test_a_step_that_waited_for_a_command(tmp_path, wait, then, command_time):
    write = "queue 2a 00 00000000 00 0001 00 out=5a..."
    steps = ["login", "ready", write, write, "submit", wait, then, "wait 1ms", ""]
    (tmp_path / "run.sbp2").write_text("\n".join([f"target command-time={command_time}", *steps]))
    record_anyhow(tmp_path / "run.sbp2", trace := tmp_path / "trace.jsonl")
    assert_equal(trace, trace=(again := tmp_path / "again.jsonl"))
    assert diff_traces(trace, again, time=True, labels=True) is None


def test_a_program_with_cancelled_tasks_a_late_target_and_a_unit_of_its_own_settings(tmp_path):
    async def main():
        async with sbp2sim.open_simulation(tmp_path / "trace.jsonl") as simulation:
            host = simulation.add_initiator()
            await simulation.sleep(5)
            medium = MemoryMedium(1 << 20)
            medium.write(1000, b"before the run")
            unit = RbcUnit(UnitSettings(block_size=1024, spin_up=0.5), medium)
            simulation.add_target(units=[unit])
            session = await host.login()
            await session.ready()
            with trio.move_on_after(0.0005):
                await session.read(100, 200)
            assert b"before the run" in await session.read(0, 1)

    sbp2sim.run(main)
    assert_equal(tmp_path / "trace.jsonl")


def test_a_custom_unit_must_be_given(tmp_path):
    scanner = runpy.run_path(str(EXAMPLES / "python" / "scanner.py"))["Scanner"]
    trace = tmp_path / "trace.jsonl"

    async def scan():
        session = await simulation.add_initiator().login()
        await session.enable_unsolicited()
        unit.press_button()
        await session.unsolicited()
        await session.command(b"\x28", data_in=400)

    with sbp2sim.Simulation(trace) as simulation:
        simulation.add_target("flatbed", units=[unit := scanner()])
        simulation.complete(scan())
    assert_equal(trace, units=[scanner()])
    assert_equal(trace, units={"flatbed": [scanner()]})
    with pytest.raises(sbp2sim.InputError, match=r"jsonl:1: .*'Scanner'.*units="):
        replay_trace(trace)

    class Deaf(scanner):
        def press_button(self):
            pass

    assert replay_trace(trace, units=[Deaf()]).difference.actual == "none"


def test_a_socket_client(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("s"))
    try:
        client = server.connect()
        client.send("ffc50940 ffc1ffff f0000404")  # to nobody
        client.send("ffc01120 ffc10000 00000000")  # a response that nothing asked for
        client.memory[0x1000] = H("00000000 00000000 00000000 00002000 90000000 00000010 00000001")
        client.memory[0x1000] += bytes(4)
        client.send("ffc00110 ffc1ffff f0010000 00080000 00000000 00001000")
        assert client.until_status() == "4100000000001000"
        client.close()
    finally:
        server.stop()
    assert assert_equal(server.trace).packets > 10
