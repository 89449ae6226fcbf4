import hashlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sbp2sim import Simulation
from sbp2sim.signals import ending_signals
from tests.commandline import COMMAND, EXAMPLES, cli, process


@pytest.fixture
def scenario(tmp_path):
    def write(text, name="s.sbp2"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_json_has_a_line_for_each_step(scenario):
    text = """target blocks=2048
        login
        ready
        cdb 25 00 00 00 00 00 00 00 00 00 in=10
        cdb 28 00 00 00 08 00 00 00 01 00 in=4
        expect check 05/21/00
        bus-reset
        cdb 00 00 00 00 00 00 in=2
        expect any
        login
        expect any"""
    ran = cli("run", "--json", scenario(text))
    assert (ran.status, ran.err) == (0, "")
    assert [record["line"] for record in ran.records] == list(range(1, 12))
    keys = "verb", "resp", "sbp_status", "dead", "status", "sense", "data"
    assert [tuple(ran.records[index].get(key) for key in keys) for index in (1, 3, 4, 7, 9)] == [
        ("login", 0, 0, False, None, None, None),
        ("cdb", 0, 0, False, 0, None, "000007ff000002000000"),
        ("cdb", 0, 0, True, 2, "05/21/00", "00000000"),
        ("cdb", None, None, None, None, None, "0000"),
        ("login", 0, 4, False, None, None, None),
    ]


def test_the_story_names_things_and_v_adds_packets(scenario):
    path = scenario("login\nready\nread 999999\nexpect check")
    story = cli("run", path).out
    for words in "LOGIN", "READ(10) lba 999999", "LOGICAL BLOCK ADDRESS OUT OF RANGE", "1 passed":
        assert words in story
    assert "read_block_request" not in story
    assert "\x1b" not in story
    assert "read_block_request" in cli("run", "-v", path).out


def test_a_miss_exits_1_and_later_scenarios_still_run(scenario):
    bad = scenario("login\nready\nread 0\nexpect check 03/11/00", "bad.sbp2")
    ran = cli("run", bad, scenario("login"))
    assert (ran.status, ran.out.splitlines()[-1]) == (1, "1 passed, 1 failed")
    assert f"{bad}:4: expect check 03/11/00\n  outcome: expected check, actual good" in ran.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.sbp2"], "nowhere.sbp2: No such file"),
        (["."], "Is a directory"),
        ([os.devnull], "has no steps"),
        (["s.sbp2", "--blocks", "many"], "--blocks: 'many' is not a whole number"),
        (["s.sbp2", "--image", "new.img"], "new.img"),
        (["s.sbp2", "--image", "s.sbp2"], "would destroy"),
        (["s.sbp2", "--trace", "s.sbp2"], "would destroy"),
        (["s.sbp2", "--trace", "old.img"], "not a trace"),
        (["s.sbp2", "--image", "old.img", "--trace", "./old.img"], "would destroy"),
        (["s.sbp2", "--image", "old.img", "--blocks", "9"], "old.img"),
        (["s.sbp2", "--trace", "no/t.jsonl"], "folder does not exist"),
        (["s.sbp2", "s.sbp2", "--trace", "t"], "one scenario"),
        (["s.sbp2", "--nope"], "unrecognized"),
        ([], "required"),
    ],
)
def test_unusable_input_exits_2_and_touches_nothing(
    scenario, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    scenario("login")
    (tmp_path / "old.img").write_bytes(b"\1" * 4096)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    ran = cli("run", *arguments)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert message in ran.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_mistyped_command_gets_a_suggestion():
    assert cli("shwo") == (2, "", "sbp2sim: unknown command 'shwo'; did you mean 'show'?\n")


def test_flags_go_before_the_target_line(scenario):
    path = scenario("target blocks=8\nlogin\nready\ncdb 25 00 00000000 00 0000 00 in=8")
    ran = cli("run", "--removable", path, "--json", "--blocks", "16", "--block-size=1k")
    assert ran.records[-1]["data"] == "0000000f00000400"


def test_an_image_is_made_sparse_and_keeps_data_even_after_a_miss(scenario, tmp_path):
    image = tmp_path / "disk.img"
    path = scenario("login\nready\nwrite 1 out=5a...\nexpect check")
    assert cli("run", path, "--image", image, "--blocks", "2M").status == 1
    assert (image.stat().st_size, image.stat().st_blocks < 1000) == (1 << 30, True)
    assert (
        cli("run", scenario("login\nready\nread 1\nexpect data=5a..."), "--image", image).status
        == 0
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["disk.img", "s.sbp2"]


def test_a_read_only_image_is_a_write_protected_disk(scenario, tmp_path):
    (image := tmp_path / "disk.img").write_bytes(bytes(4096))
    image.chmod(0o444)
    path = scenario("login\nready\nwrite 0 out=01...\nexpect check 07/27/00")
    assert (cli("run", path, "--image", image).status, image.read_bytes()) == (0, bytes(4096))


def test_damaged_saved_state_is_named_and_kept(scenario, tmp_path):
    arguments = "run", scenario("login\nset-password x"), "--image", tmp_path / "d", "--blocks", 8
    cli(*arguments)
    state = tmp_path / "d.sbp2sim-state"
    state.write_bytes(damaged := state.read_bytes().replace(b'"78', b'"79'))
    ran = cli(*arguments)
    assert (ran.status, str(state) in ran.err, state.read_bytes()) == (2, True, damaged)


def test_check_turns_a_drivers_mistake_into_exit_1():
    path = EXAMPLES / "field-reports/10-encoding-errors.sbp2"
    assert (cli("run", "-q", path).status, cli("run", "-q", "--check", path).status) == (0, 1)


def test_text_from_a_scenario_stays_text(scenario):
    out = cli("run", scenario("target vendor=[red]\nsay '[bold]x[/] \x1b[2J'\nlogin")).out
    assert "[bold]x[/] \\x1b[2J" in out
    assert "[red] RBC DISK" in out


def test_standard_input_and_a_trace_on_standard_output():
    trace = process(*COMMAND, "run", "-", "--trace", "-", input="login\nlogout")
    assert "LOGOUT: done" in process(*COMMAND, "show", "-", input=trace.out).out


def trace_hashes(tmp_path, command, runs):
    def once(index):
        path = tmp_path / f"{index}.jsonl.gz"
        ran = process(*command, path, env=os.environ | {"PYTHONHASHSEED": str(index)})
        assert ran.status == 0, ran.err
        return hashlib.sha256(path.read_bytes()).hexdigest()

    with ThreadPoolExecutor(2) as pool:
        return set(pool.map(once, range(runs)))


def test_twenty_processes_give_one_trace_hash(tmp_path):
    command = *COMMAND, "run", "-q", EXAMPLES / "basics/two-initiators.sbp2", "--trace"
    assert len(trace_hashes(tmp_path, command, 20)) == 1


def test_so_do_trio_tasks(tmp_path):
    assert len(trace_hashes(tmp_path, (sys.executable, EXAMPLES / "python/two_hosts.py"), 6)) == 1


ENDLESS = """login
    ready
    write 3 out=77...
    poke 1000 00000000 00001000 00000000 00000000 60000000
    write-block ORB_POINTER 00000000 00001000
    wait 100000s"""


def wait_for_trace(path):
    """Until it is far longer than the steps before the endless list make it."""
    deadline = time.monotonic() + 60
    while not (path.exists() and path.stat().st_size > 200_000) and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_an_endless_list_flushes_and_prints_no_traceback(scenario, tmp_path, stop):
    image, trace = tmp_path / "disk", tmp_path / "trace"
    arguments = ["run", "-q", scenario(ENDLESS), "--image", image, "--blocks=8", "--trace", trace]
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # in case the tests run under nohup
    running = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE)
    signal.signal(signal.SIGHUP, before)
    with running:
        try:
            wait_for_trace(trace)
            second = cli("run", scenario("login", "other"), "--image", image)
        finally:
            running.send_signal(stop)
        assert (running.stderr.read(), running.wait()) == (b"", 128 + stop)
    assert (second.status, str(image) in second.err) == (2, True)
    assert image.read_bytes()[1536:2048] == b"\x77" * 512
    assert cli("show", trace)[::2] == (0, "")


def test_a_closed_pipe_prints_no_traceback(scenario):
    command = [*COMMAND, "run", scenario(ENDLESS)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as running:
        running.stdout.readline()
        running.stdout.close()
        assert (running.stderr.read(), running.wait()) == (b"", 141)


def test_a_check_of_no_packets_is_no_success(scenario):
    ran = cli("run", "-q", "--check", scenario("wait 1ms"))
    assert (ran.status, "packets" in ran.err) == (2, True)


def test_nohup_keeps_its_meaning():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert ending_signals() == [signal.SIGINT, signal.SIGTERM]
    finally:
        signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("run - <&-", 2, "standard input is closed"),
        ("show - <&-", 2, "standard input is closed"),
        ("run login >&-", 2, "standard output is closed"),
        ("run login >/dev/full", 2, "No space left"),
        ("run -q login <&- >&- 2>&-", 0, ""),
        ("run missing 2>&-", 2, ""),
    ],
)
def test_a_closed_standard_stream_prints_no_traceback(tmp_path, words, status, message):
    (tmp_path / "login").write_text("login")
    ran = process("sh", "-c", f'exec "$@" {words}', "sh", *COMMAND, cwd=tmp_path)
    assert (ran.status, len(ran.err.splitlines())) == (status, bool(message)), ran.err
    assert message in ran.err


def test_running_out_of_memory_is_a_message(scenario, monkeypatch):
    monkeypatch.setattr("sbp2sim.cli.run.play", lambda *_: bytes(1 << 62))
    ran = cli("run", scenario("login"))
    assert (ran.status, ran.err.startswith("sbp2sim: out of memory")) == (2, True)


def test_direction_changing_characters_do_not_reach_the_terminal(scenario):
    ran = cli("run", scenario("say a\u202eb\u2066c\nlogin\u202e"))
    assert (ran.status, ran.err.isascii()) == (2, True)
    assert "a\\u202eb\\u2066c" in cli("run", scenario("say a\u202eb\u2066c")).out


def test_a_full_disk_under_the_trace_is_a_clear_error(scenario):
    ran = process(*COMMAND, "run", "-q", scenario("login"), "--trace", "/dev/full")
    assert ran == (2, "", "sbp2sim: /dev/full: cannot write the trace: No space left on device\n")


def test_a_host_error_becomes_a_scsi_error_and_a_message(scenario, tmp_path):
    resource = pytest.importorskip("resource")
    image = tmp_path / "disk"
    image.write_bytes(bytes(65536))
    path = scenario("login\nready\nwrite 100 out=01... fua=yes\nexpect check 03/0c/00")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    ran = process(*COMMAND, "run", "-q", path, "--image", image, preexec_fn=limit)
    assert (ran.status, str(image) in ran.err, "File too large" in ran.err) == (0, True, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "at most 64 MiB"),
        ("cdb 00 out=@/dev/zero", "larger than 256 MiB"),
        ("\n" * 2_000_000, "at most 1000000 lines"),
        ("say " + "'a'" * 100_000 + "'", "quote is not closed"),
        (
            "login\nready\nwrite 0 blocks=65535 out=00...".replace(
                "login", "target block-size=32k\nlogin"
            ),
            "more than 256 MiB",
        ),
    ],
    ids=["size", "data", "lines", "quotes", "pattern"],
)
def test_input_past_a_limit_is_refused_under_a_cap(scenario, text, message):
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    path = "/dev/zero" if text is None else scenario(text)
    ran = process(*COMMAND, "run", "-q", path, preexec_fn=cap)
    assert (ran.status, message in ran.err) == (2, True), ran.err


def test_a_run_that_cannot_start_leaves_an_older_trace_alone(scenario, tmp_path):
    trace = tmp_path / "trace"
    cli("run", scenario("login"), "--trace", trace)
    before = trace.read_bytes()
    assert cli("run", scenario("disk: login"), "--trace", trace).status == 2
    assert trace.read_bytes() == before


def test_two_runs_cannot_write_one_trace(scenario, tmp_path):
    with Simulation(tmp_path / "trace") as first:
        first.add_target()
        first.complete(first.add_initiator().login())
        ran = cli("run", "-q", scenario("login"), "--trace", tmp_path / "trace")
    assert (ran.status, "another run" in ran.err) == (2, True)
    assert cli("show", tmp_path / "trace")[::2] == (0, "")


@pytest.mark.parametrize("step", ["read 0", "write 0 out=00...", "cdb 00 00 00 00 00 00"])
def test_bad_orb_options_are_an_error_even_without_a_login(tmp_path, step):
    (path := tmp_path / "bad.sbp2").write_text(f"{step} page-size=513\nexpect any")
    ran = cli("run", "-q", path)
    assert (ran.status, "bad.sbp2:1: the page size is a power of two" in ran.err) == (2, True)
