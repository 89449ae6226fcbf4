"""An oops comes first, with its place."""

import subprocess
import textwrap

import pytest

from sbp2sim import Simulation
from sbp2sim.events import KernelMessage
from tests.commandline import cli
from tests.explain.samples import NEW
from tests.explain.test_kernel_logs import explained, faults
from tests.tools import need

OOPS = """\
BUG: kernel NULL pointer dereference, address: 0000000000000008
Oops: 0000 [#1] PREEMPT SMP NOPTI
RIP: 0010:sbp2_update+0x18/0x60 [firewire_sbp2]
Call Trace:
 ? stale+0x30/0x30 [firewire_core]
 update_unit+0x4f/0x70 [firewire_core]
---[ end trace 0000000000000000 ]---
RIP: 0010:sbp2_update+0x18/0x60 [firewire_sbp2]
"""


@pytest.mark.parametrize(
    "prefix", ["", "[   52.000100] ", "Mar  9 01:41:21 box kernel: [   52.000100] ", "> "]
)
def test_an_oops_comes_first_and_what_follows_it_is_not_guessed_at(prefix):
    text = f"{NEW}error status: 0:4\n{OOPS}{NEW}sbp2_scsi_abort\n"
    oops, before, after = explained(textwrap.indent(text, prefix)).problems
    assert (oops.line, oops.count) == (2, 1)
    assert oops.shows.endswith("It was in sbp2_update+0x18/0x60 [firewire_sbp2].")
    assert "being unbound" in oops.causes[0].text
    assert (len(before.causes), [cause.simulate for cause in after.causes]) == (3, [None])


@pytest.mark.parametrize(
    ("text", "place"),
    [
        (
            "Unable to handle kernel paging request at virtual address 00100104\nOops: 0002 [#1]\n"
            "EIP is at hpsb_packet_sent+0x86/0x90 [ieee1394]\n",
            "hpsb_packet_sent+0x86/0x90 [ieee1394].",
        ),
        (
            "Call Trace:\n [<c0123456>] dma_unmap+12/64\n [<f0123456>] sbp2_free+0x8/0x10 [sbp2]\n",
            "dma_unmap+0xc/0x40, called from sbp2_free+0x8/0x10 [sbp2].",
        ),
        ("Oops: 0000 [#1]\nRIP: 0010:draw+0x1/0x2 [i915]\n", "names no FireWire driver."),
        ("Fatal trap 12: page fault while in kernel mode\npanic: page fault\n", "kernel mode."),
    ],
)
def test_other_forms(text, place):
    (problem,) = explained(text).problems
    assert problem.shows.endswith(place)


def test_warnings_of_programs_and_of_other_drivers_are_no_failure_of_the_disk():
    warning = "WARNING: CPU: 0 PID: 1 at draw.c:1 draw+0x1/0x2 [i915]\n"
    result = explained(f"WARNING: Module sbp2 not found\n{warning}{NEW}sbp2_scsi_abort\n")
    assert (len(result.problems), faults(result)[0]) == (1, "fault hang cure=agent-reset")
    assert "1 warning from other parts of the kernel" in result.notes[-1]


def test_an_oops_in_a_trace(tmp_path):
    with Simulation(tmp_path / "trace") as simulation:
        for line in OOPS.splitlines():
            simulation.bus.emit(KernelMessage("guest", 1, line))
    (problem,) = explained((tmp_path / "trace").read_bytes()).problems
    assert "sbp2_update+0x18" in problem.shows


@pytest.mark.parametrize(
    ("flags", "size", "place"),
    [("-g", 3, "own.s:6."), ("-g", 9, "/0x9 [own]."), ("-g0", 3, "/0x3 [own].")],
)
def test_the_source_line_comes_only_from_the_same_build(flags, size, place, tmp_path):
    functions = (f".type {f},@function\n{f}:\nnop\nnop\nnop\n.size {f},3\n" for f in "fg")
    (tmp_path / "own.s").write_text(".text\n" + "".join(functions))
    build = [need("gcc", "gcc"), flags, "-c", "own.s", "-o", "own.ko"]
    subprocess.run(build, cwd=tmp_path, check=True)
    (log := tmp_path / "log").write_text(f"Oops: 0000 [#1]\nRIP: 0010:f+0x2/{size:#x} [own]\n")
    (record,) = cli("explain", log, "--modules", tmp_path, "--json").records
    assert place in record["problems"][0]["shows"]
