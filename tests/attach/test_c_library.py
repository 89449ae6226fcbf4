"""The C library and the example driver, under the address and undefined-behaviour sanitizers."""

import binascii
import gzip
import random
import subprocess
import sys
from pathlib import Path

import pytest

from busmodel import CONFIG_ROM, Ack, Node, Packet, TCode
from configrom import parse_rom
from sbp2sim import Simulation
from sbp2sim.attach.program import run_program
from sbp2sim.events import Poke
from sbp2sim.testing import Catalogue
from tests.attach.c_programs import INCLUDE, SANITIZERS, WARNINGS, build
from tests.commandline import cli, process
from tests.tools import need


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return build(tmp_path_factory.mktemp("c"), Path(__file__).with_name("library.c"), *SANITIZERS)


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    return build(tmp_path_factory.mktemp("c"), "driver.c", *SANITIZERS)


def run(program, test, prepare=Simulation.add_target):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        prepare(simulation)
        result = run_program(simulation, [str(program), test])
    assert result.status == 0, f"{result.message}\n{result.output}"
    return result.output, events


LAMBDAS = """
int main() {
    sbp2sim_bus *bus = sbp2sim_open(NULL, 0);
    char name[5] = "";
    sbp2sim_request(bus, sbp2sim_route_to(bus, 0xffc0), sbp2sim_tcode(0, 0, 4),
                    SBP2SIM_CONFIG_ROM + 4, name, 4, [&](int r) { printf("%s %d", name, r); });
    sbp2sim_timer(bus, 1, [](int result) { printf("timer %d, ", result); });
    sbp2sim_cancel_timer(bus, sbp2sim_timer(bus, 1, [](int) { abort(); }));
    sbp2sim_timer(bus, SBP2SIM_NEVER, [](int) { abort(); });
    sbp2sim_sleep(bus, SBP2SIM_SECOND);
    sbp2sim_close(bus);
}
"""


def test_the_command_prints_headers_that_are_also_cpp(tmp_path):
    names = {"sbp2sim.h": [], "sbp2sim_tasks.h": ["tasks"], "sbp2sim_job.h": ["job"]}
    assert Path(cli("header", "--folder").out.strip()).samefile(INCLUDE)
    for name, part in names.items():
        (tmp_path / name).write_text(cli("header", *part).out)
        assert (tmp_path / name).read_text() == (INCLUDE / name).read_text()
    includes = "".join(f'#include "{name}"\n' for name in names)
    (tmp_path / "use.cc").write_text(f'extern "C" {{\n{2 * includes}}}\n{LAMBDAS}')
    flags = "-std=c++11", *WARNINGS, "-fsanitize=leak", "-o", tmp_path / "use"
    built = process(need("c++", "g++"), *flags, tmp_path / "use.cc")
    assert built.status == 0, built.err
    assert run(tmp_path / "use", "")[0] == "timer 0, 1394 0"


@pytest.mark.parametrize("test", ["labels", "timers", "own_loop", "lost_connection"])
def test_in_virtual_time(library, test):
    assert run(library, test)[0] == ""


def test_results_and_requests_that_can_never_be_sent(library):
    assert run(library, "results")[0].splitlines() == [
        f"sbp2sim: a request can never be sent: {why}"
        for why in (
            "its offset has more than 48 bits; the node ID belongs in the route",
            "its tcode is not that of a request",
            "it has the tcode of a quadlet, but not the length 4",
        )
    ]


@pytest.mark.parametrize("test", ["own_loop", "timer_during_wait", "memory"])
def test_on_the_wall_clock(library, test):
    assert cli("serve", "--", library, test).status == 0


def test_memory_and_the_own_rom(library):
    events = run(library, "memory")[1]
    stores = [(e.node, e.address, e.data.hex()) for e in events if isinstance(e, Poke)]
    assert stores == [("client1", 0x200, "040302ff")]
    packets = [event for event in events if isinstance(event, Packet)]
    assert [p.ack for p in packets if p.offset == 0x204] == [Ack.COMPLETE, Ack.PENDING]
    rom = [p.data for p in packets if p.tcode is TCode.READ_BLOCK_RESPONSE][-1]
    info, root = "31333934 00ffa002 01234567 89abcdef", "03012345 0c0083c0"
    crcs = [binascii.crc_hqx(bytes.fromhex(block), 0) for block in (info, root)]
    assert rom.hex(" ", 4) == f"0404{crcs[0]:04x} {info} 0002{crcs[1]:04x} {root}"
    assert parse_rom(rom).eui64 == 0x0123456789ABCDEF


def test_speeds_follow_the_cables_and_the_rom_is_read_whole(library):
    made = {}

    def prepare(simulation):
        # client1 - fast - slow - disk; the client goes to the first of the fastest nodes.
        bus, rom = simulation.bus, simulation.add_initiator("fast", speed="s800").node.rom
        made["disk"] = disk = simulation.add_target(speed="s800", eui64=0xD15C)
        bus.unplug(disk.node)
        bus.plug(slow := Node(bus, "slow", rom, speed=1))
        bus.plug(disk.node, slow)

    output, events = run(library, "topology", prepare)
    speeds, agent, rom = output.split()
    names = [event.nodes for event in events if "client1" in getattr(event, "nodes", ())][-1]
    assert dict(zip(names, speeds, strict=True)) == {
        "client1": "3",
        "fast": "3",
        "slow": "1",
        "disk": "1",
    }
    assert (agent, bytes.fromhex(rom)) == ("4000", made["disk"].node.rom.ljust(1024, b"\0"))


@pytest.mark.parametrize("seed", range(3))
def test_a_rom_of_garbage_is_read_within_its_bounds(library, seed):
    rng = random.Random(seed)
    keys = [0xD1, 0xD1, 0x81, 0x12, 0x00, 0xFF]
    quadlets = [rng.choice(keys) << 24 | rng.choice([0, 1, 5, 200, 0xFFFFFF]) for _ in range(255)]
    rom = b"".join(quadlet.to_bytes(4) for quadlet in [0x04040000, *quadlets])
    events = run(library, "any_rom", lambda sim: sim.bus.plug(Node(sim.bus, "odd", rom)))[1]
    offsets = [event.offset for event in events if isinstance(event, Packet) and event.is_request]
    assert (min(offsets), max(offsets) < CONFIG_ROM + 1024) == (CONFIG_ROM, True)


def test_the_driver_recovers(driver):
    """A case for each way of recovering. `sbp2sim test -- ./driver` runs them all."""
    cases = [
        *("plain", "block-size/4096", "profile/rbc-1997", "speed/slow-cable", "unit/stopped"),
        *("hang/bus-reset", "report/07-old-login-lingers", "report/09-*", "report/18-*"),
        *("initiator/joins", "medium/bad-destination", "bus-reset/login/result/first"),
        *("drop/write/data-response/last", "lose-ack/read/doorbell/first", "target/unordered/0"),
    ]
    results = Catalogue([str(driver)]).run(*cases, jobs=1)
    assert len(results) == len(cases)
    assert [str(result) for result in results if result.verdict != "pass"] == []


def test_runs_on_a_busy_machine_give_one_trace_that_replays(driver, tmp_path):
    (tmp_path / "events").write_text("wait-for command opcode=2a count=3\npower-cycle\n")
    traces = set()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for _ in range(3):
                flags = "--virtual-time", "--check", "--events", tmp_path / "events"
                assert cli("serve", *flags, "--trace", tmp_path / "t", "--", driver).status == 0
                traces.add((tmp_path / "t").read_bytes())
        finally:
            busy.kill()
    assert len(traces) == 1
    assert b"power_off" in traces.pop()
    assert cli("replay", tmp_path / "t").status == 0


def test_a_program_that_was_built_with_the_released_header_gives_the_same_events(library, tmp_path):
    released = Path(__file__).with_name("sbp2sim-0.2.0.h.gz")
    (tmp_path / "sbp2sim.h").write_bytes(gzip.decompress(released.read_bytes()))
    old = build(tmp_path, Path(__file__).with_name("library.c"), "-iquote", tmp_path)
    assert b"can never be sent" not in old.read_bytes()
    for test in "results", "labels", "timers", "memory", "own_loop":
        assert repr(run(old, test)[1]) == repr(run(library, test)[1])


def test_the_driver_copies_on_the_wall_clock(driver, tmp_path):
    data = random.Random(0).randbytes(128 << 10)
    (tmp_path / "disk").write_bytes(data + bytes(len(data)))
    assert cli("serve", "--check", "--image", tmp_path / "disk", "--", driver).status == 0
    assert (tmp_path / "disk").read_bytes() == data + data
