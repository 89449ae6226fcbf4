"""The place and the backtrace of a program that crashes."""

import re
import signal
from pathlib import Path

import pytest

from sbp2sim import Simulation
from sbp2sim.attach.backtrace import read_backtrace
from sbp2sim.attach.program import run_program
from tests.attach.c_programs import build
from tests.tools import need

SOURCE = Path(__file__).with_name("crashes.c")


def at(function, mark=None):
    lines = SOURCE.read_text().splitlines()
    number = next(n for n, line in enumerate(lines, 1) if f"/* {mark or function} */" in line)
    return f"{function} (crashes.c:{number})"


@pytest.fixture(scope="module")
def crashes(tmp_path_factory):
    need("addr2line", "binutils")
    return build(tmp_path_factory.mktemp("c"), SOURCE, "-g", "-pthread", "-std=gnu99")


def run(*command):
    with Simulation() as simulation:
        simulation.add_target()
        return run_program(simulation, list(map(str, command)))


@pytest.mark.parametrize(
    ("how", "place"),
    [
        ("task", at("store")),
        ("assert", at("main", "assert")),
        ("overflow", at("recurse")),
        ("in-library", at("main", "in-library")),
    ],
)
def test_the_place_is_in_the_programs_own_code(crashes, how, place):
    result = run(crashes, how)
    assert result.signal == (signal.SIGABRT if how == "assert" else signal.SIGSEGV)
    assert result.place == place


def test_the_backtrace_is_the_same_in_each_run_and_behind_a_shell(crashes):
    first, second = run(crashes, "timer"), run("sh", "-c", f"{crashes} timer; exit $?")
    lines = first.backtrace.splitlines()
    assert [*lines[:2], lines[-1]] == [at("store"), at("on_timer"), at("main", "sleep")]
    assert (second.status, second.backtrace) == (128 + signal.SIGSEGV, first.backtrace)


def test_a_handler_of_the_programs_own_stays(crashes):
    result = run(crashes, "own-handler")
    assert (result.status, result.place, result.backtrace) == (7, "", "")


def test_strict_c_at_a_fixed_address_without_debugging_information(tmp_path):
    need("addr2line", "binutils")
    assert run(build(tmp_path, SOURCE, "-no-pie"), "timer").place == "store"


def test_without_addr2line_the_place_is_an_offset(crashes, monkeypatch):
    monkeypatch.setenv("PATH", "")
    places = {run(crashes, "timer").place for _ in range(2)}
    assert len(places) == 1
    assert re.fullmatch(r"crashes\+0x[0-9a-f]{3,5}", places.pop())


def test_the_form_that_macos_writes(tmp_path):
    (tmp_path / "file").write_text(
        "0   libsystem_platform.dylib            0x00000001804a7424 _platform_memmove + 144\n"
        "1   my driver                           0x0000000100003e10 s2s_add_packet + 200\n"
        "2   my driver                           0x0000000100003f5c submit + 28\n"
        "3   dyld                                0x00000001800f10e0 start + 2360\n"
    )
    assert read_backtrace(tmp_path / "file") == ("submit", "s2s_add_packet\nsubmit")
