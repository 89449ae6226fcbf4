"""The example C driver passes, and each real driver's bug in it is found and named."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sbp2sim.testing import Catalogue
from tests.attach.c_programs import ANY_BUG, build
from tests.commandline import COMMAND, EXAMPLES, cli, process, user_environment
from tests.sampling import sample

BUGS = re.findall(r"(?m)^    ([A-Z_0-9]+),?$", (EXAMPLES / "c/bugs.h").read_text())
#: A case that each bug fails, and what its report must say.
FOUND = {
    "REFUSED_RECONNECT_IS_SUCCESS": ("power-cut/read/data/middle", "had refused the RECONNECT"),
    "NO_AGENT_RESET_AFTER_UNIT_RESET": (
        "hang/logical-unit-reset",
        "its own LOGICAL UNIT RESET",
    ),
    "NO_AGENT_RESET_AFTER_TARGET_RESET": (
        "hang/target-reset",
        "its own TARGET RESET",
    ),
    "RESET_DURING_LOGIN_LOSES_DISK": ("bus-reset/login/orb/first", "a bus reset ended it"),
    "LINKS_TO_LAST_COMPLETED_ORB": ("target/unordered/0", "Link a new ORB to the last ORB"),
    "PAYLOAD_4096_AT_S400": ("plain", "4096 bytes), but a packet at S400 carries at most 2048"),
    "INQUIRY_LENGTH_IN_BYTE_3": ("device/initio", "up to 9216 bytes"),
    "TAKES_STALE_STATUS": ("target/slow-commands", "Never take a stale one"),
    "NEVER_RESETS_DEAD_AGENT": ("plain", "ORB_POINTER was written to the dead agent"),
    "REWRITES_ORB_BEFORE_FETCH": ("plain", "before the target had fetched it"),
    "LOGINS_INSIDE_RECONNECT_HOLD": ("bus-reset/read/data/middle", "send RECONNECT and not LOGIN"),
}


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build(tmp_path_factory.mktemp("driver"), "driver.c", ANY_BUG)


@pytest.fixture
def with_bug(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda bug: ["env", f"BUG={BUGS.index(bug)}", str(program)]


def test_the_driver_passes(with_bug):
    catalogue = Catalogue(with_bug("NO_BUG"))
    cases = catalogue.cases()
    assert len(cases) >= 500
    with catalogue.running(sample(cases, 17)) as results:
        assert [f"{result.case}\n{result}" for result in results if result.verdict != "pass"] == []


@pytest.mark.parametrize("bug", BUGS[1:])
def test_each_bug_fails_a_case_with_a_message_that_names_it(with_bug, bug):
    name, words = FOUND[bug]
    catalogue = Catalogue(with_bug(bug))
    result = catalogue.run_case(*catalogue.cases(name))
    assert result.verdict == "fail"
    assert words in f"{result.message} {result.advice}"


def test_a_repeated_case_has_the_terminal_and_can_wait_for_a_debuggers_user(with_bug):
    command, case = with_bug("RESET_DURING_LOGIN_LOSES_DISK"), "bus-reset/login/orb/first"
    trace = Path(cli("test", "--json", "--only", case, "--", *command).records[0]["trace"])
    recorded = trace.read_bytes()
    debugger = ["sh", "-c", 'read line && echo "you said $line" && exec "$@"', "sh"]
    ran = process(*COMMAND, "test", "--repeat", case, "--", *debugger, *command, input="run\n")
    assert (ran.status, ran.out.splitlines()[:2]) == (1, ["you said run", f"FAIL {case}"])
    assert "the login was lost" in ran.err
    assert Path("sbp2sim-report/repeated", trace.name).read_bytes() == recorded


def test_a_sweep_reports_each_failing_packet_with_a_trace_and_a_command(with_bug):

    command = with_bug("RESET_DURING_LOGIN_LOSES_DISK")
    plain = Catalogue(command).cases("bus-reset/login/orb/first")[0]
    packet = int(plain.setup[0].rpartition("=")[2])
    flags = ["sweep", "--fault=bus-reset kind=management-orb"]
    flags += ["--first", packet - 3, "--last", packet + 3]
    ran = cli(*flags, "--json", "--", *command)
    assert (ran.status, [record["packet"] for record in ran.records]) == (1, [packet])
    assert "bus-reset" in cli("show", ran.records[0]["trace"]).out
    again = process("sh", "-c", ran.records[0]["repeat"].replace("sbp2sim", " ".join(COMMAND), 1))
    assert (again.status, again.out.splitlines()[-1]) == (1, "0 passed, 1 failed")
    assert cli(*flags, "--", *with_bug("NO_BUG"))[:2] == (0, "1 passed, 0 failed\n")


def test_a_sweep_takes_a_program_that_does_other_work_and_keeps_its_image(with_bug, tmp_path):
    image = tmp_path / "disk.img"
    image.write_bytes(content := b"\x07" * 4096 + bytes(1 << 20))
    flags = ["sweep", "--first", "200", "--last", "201", "--image", image]
    assert cli(*flags, "--", *with_bug("NO_BUG"))[:2] == (0, "2 passed, 0 failed\n")
    assert image.read_bytes() == content
    ran = cli("sweep", "--", "sh", "-c", "echo no disk; exit 1")
    assert (ran.status, "even without a fault" in ran.err, "no disk" in ran.err) == (1, True, True)


def test_kill_ends_the_workers_and_their_programs(with_bug, tmp_path):
    script = 'if [ -e once ]; then echo $$ >pid; exec sleep 100; fi; touch once; exec "$@"'
    command = [*COMMAND, "test", "--jobs", "1", "--", "sh", "-c", script, "sh", *with_bug("NO_BUG")]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as test:
        pid = tmp_path / "pid"
        while test.poll() is None and not (pid.exists() and pid.read_text()):
            time.sleep(0.05)
        test.terminate()
        assert (test.stderr.read(), test.wait()) == (b"", 128 + signal.SIGTERM)
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid.read_text()), 0)


def test_the_cases_are_pytest_items_that_two_workers_share_by_socket(with_bug, tmp_path):
    (tmp_path / "known.txt").write_text("bus-reset/login/orb/first")
    (tmp_path / "test_driver.py").write_text(
        "from sbp2sim.testing import pytest_cases\n"
        f"test_driver = pytest_cases({with_bug('RESET_DURING_LOGIN_LOSES_DISK')},"
        " 'bus-reset/log*/orb*', known_failures='known.txt')"
    )
    worker = [sys.executable, EXAMPLES / "drivers/worker.py"]
    env = user_environment()
    workers = [subprocess.Popen(worker, stdout=subprocess.PIPE, text=True, env=env) for _ in "ab"]
    try:
        specs = [f"--tx=socket={w.stdout.readline().strip()}//chdir={tmp_path}" for w in workers]
        ran = process(sys.executable, "-m", "pytest", "-v", "-d", *specs, env=env)
    finally:
        for each in workers:
            each.kill()
            each.communicate()
    assert "1 failed, 2 passed, 1 xfailed" in ran.out, ran.out + ran.err
    assert set(re.findall(r"(?m)^\[(gw\d)\] \[ *\d+%\]", ran.out)) == {"gw0", "gw1"}
    assert "a bus reset ended it" in ran.out
