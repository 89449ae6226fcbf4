"""What a client's way of waiting costs: polling in the C library, and a call through trio."""

import time
from unittest.mock import patch

import sbp2sim
from sbp2sim import trio_bridge
from sbp2sim.attach.program import Limits, run_program
from sbp2sim.attach.virtual_time import VirtualTimeServer
from sbp2sim.testing import Catalogue
from tests.attach.c_programs import build
from tests.benchmarks.drivers import on_one_core, processor_time
from tests.benchmarks.measure import paired, row

#: Put before the example driver, this makes it look at its memory every 50 us in place of waiting.
POLLING = """
#include "sbp2sim.h"
static int poll_once(sbp2sim_bus *bus, uint64_t deadline)
{
    int result = sbp2sim_sleep(bus, 50000);
    return result ? result : sbp2sim_now(bus) >= deadline ? SBP2SIM_TIMEOUT : SBP2SIM_OK;
}
#define sbp2sim_run_once poll_once
"""
#: In each of these the driver waits until a timeout.
CASES = (
    *("hang/agent-reset", "hang/logical-unit-reset", "hang/target-reset"),
    *("initiator/logical-unit-reset", "initiator/target-reset"),
)


def polling(folder):
    (folder / "polling.h").write_text(POLLING)
    (folder / "polls").mkdir()
    waits = build(folder, "driver.c", "-O2")
    polls = build(folder / "polls", "driver.c", "-O2", "-include", folder / "polling.h")

    def five_cases(program):
        catalogue = Catalogue([program])
        cases = catalogue.cases(*CASES)

        def work():
            assert [catalogue.run_case(case).verdict for case in cases] == ["pass"] * 5

        return lambda: processor_time(work)

    def trace(name):
        with sbp2sim.Simulation(folder / name) as simulation:
            simulation.add_target()
            simulation.add_fault("hang", opcode=0x2A, cure="agent-reset")
            assert run_program(simulation, [polls], limits=Limits(waits=None)).status == 0
        return (folder / name).read_bytes()

    with on_one_core():
        ratio, seconds = paired(five_cases(polls), five_cases(waits), 5)
        with patch.object(VirtualTimeServer, "_idle_until", lambda self: 0):
            asking_each_time = trace("slow")
    assert trace("fast") == asking_each_time
    work = "test, five timeouts, polling every 50 us"
    row(work, ratio, "the driver that waits", f"{seconds:.2f} s; the trace is the same")


def inline(folder):
    """What it saves that a lone trio task runs the bus inside its call."""

    async def reads():
        async with sbp2sim.open_simulation() as sim:
            sim.add_target()
            disk = await sim.add_initiator().login()
            start = time.process_time()
            for lba in range(1000):
                await disk.read(lba)
            return time.process_time() - start

    def without():
        with patch.object(trio_bridge, "INLINE_CALLS", 0):
            return sbp2sim.run(reads)

    ratio, seconds = paired(lambda: sbp2sim.run(reads), without, 11)
    row("A 512-byte read through trio", ratio, "one with a turn of trio", f"{seconds * 1e3:.0f} us")
