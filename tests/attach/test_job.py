"""The C library's ready job: its commands, its retries and what it puts into the trace."""

import re
import sys
from pathlib import Path

import pytest

from sbp2sim import Simulation
from sbp2sim.attach.program import run_program
from sbp2sim.events import JobReport
from sbp2sim.testing import Catalogue
from tests.attach.c_programs import SANITIZERS, build
from tests.commandline import ROOT, cli, process
from tests.tools import need


@pytest.fixture(scope="module")
def scripted(tmp_path_factory):
    return build(tmp_path_factory.mktemp("c"), Path(__file__).with_name("scripted.c"), *SANITIZERS)


def run(scripted, *script, last_block=0xFFFF, job="copy"):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        environment = {"LAST_BLOCK": f"{last_block:x}", "SBP2SIM_JOB": job}
        result = run_program(simulation, [str(scripted), *script], environment=environment)
    return result, [event for event in events if isinstance(event, JobReport)]


def cdbs(reports):
    return [report.cdb for report in reports if report.what == "command"]


def test_the_commands_of_the_copy(scripted):
    result, reports = run(scripted)
    assert cdbs(reports) == [
        bytes.fromhex(cdb)
        for cdb in (
            *("12 000000 24 00", "25 00 00000000 00 0000 00"),
            *("28 00 00000000 00 0080 00", "28 00 00000080 00 0080 00"),
            *("2a 00 00000100 00 0080 00", "2a 00 00000180 00 0080 00"),
            "35 00 00000000 00 0000 00",
        )
    ]
    assert [report.what for report in reports] == ["command", "answer"] * 7 + ["done"]
    assert (result.status, result.output) == (0, "")


def test_the_far_end_has_16_byte_commands_only_where_they_are_needed(scripted):
    reports = run(scripted, last_block=0x1_0000_00BF, job="far-end")[1]
    assert cdbs(reports)[2:-1] == [
        bytes.fromhex(cdb)
        for cdb in (
            "9e 10 0000000000000000 00000020 0000",
            *("28 00 fffffec0 00 0080 00", "28 00 ffffff40 00 0080 00"),
            *("8a 00 00000000ffffffc0 00000080 0000", "8a 00 0000000100000040 00000080 0000"),
        )
    ]


#: The script, the operation codes after READ CAPACITY, and why it gives up if it does.
POLICY = {
    "busy": ("28:08000000:2", "28 28 28 28 2a 2a 35", ""),
    "attention": ("35:02062a01", "28 28 2a 2a 35 35", ""),
    "power-on": ("35:02062900", "28 28 2a 2a 35 35 2a 2a 35", ""),
    "deferred": ("35:02030c00", "28 28 2a 2a 35 35 2a 2a 35", ""),
    "said-deferred": ("28:02811800:3", "28 28 28 28 28 2a 2a 35", ""),
    "deferred-illegal": ("35:02852400", "28 28 2a 2a 35 35 2a 2a 35", ""),
    "no-sense": ("35:02000000", "28 28 2a 2a 35 03 35 2a 2a 35", ""),
    "stopped": ("28:02020402", "28 1b 28 28 2a 2a 35", ""),
    "recovered": ("28:02011800:ff", "28 28 28 28 2a 2a 35", ""),
    "no-flush": ("35:02052000:ff", "28 28 2a 2a 35 35 2a 2a", ""),
    "protected": (
        "2a:02072700:ff",
        "28 28 2a 2a",
        "WRITE failed 2 times, the last time with the sense 07/27/00",
    ),
    "bad-block": (
        "28:02031100:ff",
        "28 28 28 28 28 28",
        "READ failed 6 times, the last time with the sense 03/11/00",
    ),
}


@pytest.mark.parametrize("name", POLICY)
def test_what_follows_an_answer(scripted, name):
    script, opcodes, why = POLICY[name]
    result, reports = run(scripted, script)
    assert bytes(cdb[0] for cdb in cdbs(reports)[2:]).hex(" ") == opcodes
    assert (reports[-1].what, reports[-1].text) == ("gave-up" if why else "done", why)
    assert result.status == bool(why)


def test_the_trace_has_each_answer_and_the_transport_learns_of_its_timeouts(scripted):
    result, reports = run(scripted, "12:ff000013:2", "12:02062900")
    assert [(r.status, r.sense, r.text) for r in reports[1:8:2]] == [
        (None, b"", "timed out"),
        (None, b"", "timed out"),
        (2, b"\6\x29\0", ""),
        (0, b"", ""),
    ]
    assert result.output == "1 2 "


def test_a_transport_that_never_works_is_given_two_minutes(scripted):
    result, reports = run(scripted, "12:ff000017:ffff")
    assert (result.status, reports[-1].time // 10**9) == (1, 120)


def test_with_a_sound_transport_it_passes(tmp_path):
    """A case for each way of recovering. `sbp2sim test -- ./with_job` runs them all."""
    program = build(tmp_path, "with_job.c")
    cases = [
        *("plain", "block-size/4096", "profile/rbc-1997", "profile/cdrom", "unit/stopped"),
        *("hang/bus-reset", "report/09-*", "medium/bad-destination", "device/oxford/power-cut"),
    ]
    results = Catalogue([str(program)]).run(*cases, jobs=1)
    assert [str(result) for result in results if result.verdict != "pass"] == []
    trace = tmp_path / "trace.jsonl"
    assert cli("serve", "--virtual-time", "--trace", trace, "--", program).status == 0
    assert "job: done" in cli("show", trace).out
    assert cli("replay", trace).status == 0


def test_the_manuals_recipe_for_cmake(tmp_path):
    manual = (ROOT / "docs/c-library.md").read_text()
    (tmp_path / "CMakeLists.txt").write_text(re.findall(r"(?s)```cmake\n(.*?)```", manual)[0])
    for source in (ROOT / "examples/c").iterdir():
        (tmp_path / source.name).write_bytes(source.read_bytes())
    cmake, scripts = need("cmake", "cmake"), Path(sys.executable).parent
    for command in (
        [cmake, "-B", "build", f"-DCMAKE_PROGRAM_PATH={scripts}"],
        [cmake, "--build", "build"],
        [need("ctest", "cmake"), "--test-dir", "build", "-R", "plain", "--no-tests=error"],
    ):
        done = process(*command, cwd=tmp_path)
        assert done.status == 0, done.out + done.err
    assert "<testcase" in (tmp_path / "build/plain.xml").read_text()
