"""`serve -- PROGRAM`: its exit status, its signals and its events."""

import json
import signal
import subprocess
import sys

import pytest

from sbp2sim.attach.processes import Program
from tests.commandline import COMMAND, cli

both_clocks = pytest.mark.parametrize("clock", [["--virtual-time"], []], ids=["virtual", "wall"])

CLIENT = """
import os, socket, sys
bus = socket.socket(socket.AF_UNIX)
bus.connect(os.environ["SBP2SIM_SOCKET"])
stream = bus.makefile("rb")
def send(frames):
    bus.sendall(bytes.fromhex(frames))
def wait(deadline=2**64 - 1):
    send(f"04000008 {deadline:016x}")
    frames = []
    while (header := stream.read(4))[0] != 5:
        frames.append(header + stream.read(int.from_bytes(header[2:], "big")))
    stream.read(8)
    return frames
wait()
"""
#: A quadlet write to MANAGEMENT_AGENT, which takes only eight bytes.
MISTAKE = "send('01020010 ffc00500 ffc1ffff f0010000 00000000'); wait(); wait(10**7); wait(10**7)"


def client(code):
    return ["--", sys.executable, "-S", "-c", CLIENT + code]


@both_clocks
def test_the_exit_status_is_the_programs(clock):
    assert cli("serve", *clock, *client("sys.exit(7)")) == (7, "", "")
    assert cli("serve", *clock, "--", "true").status == 0
    killed = cli("serve", *clock, "--", "sh", "-c", "kill -SEGV $$")
    assert (killed.status, "SIGSEGV" in killed.err) == (128 + signal.SIGSEGV, True)


@both_clocks
def test_an_error_finding_gives_1_and_reaches_the_client(clock, capfd):
    ask = """
send('0b000000')
while not (answers := [frame for frame in wait() if frame[0] == 11]):
    pass
print(answers[0][4:].decode())
"""
    assert cli("serve", *clock, *client(MISTAKE + ask)).status == 0
    assert capfd.readouterr().out == "null\n"
    ran = cli("serve", *clock, "--check", *client(MISTAKE + ask))
    assert (ran.status, "bad-register-access" in ran.err) == (1, True)
    assert [found["rule"] for found in json.loads(capfd.readouterr().out)] == [
        "bad-register-access"
    ]


def test_a_program_that_is_stuck_gives_1():
    ran = cli("serve", "--virtual-time", *client("wait()"))
    assert (ran.status, "the program waits for ever" in ran.err) == (1, True)
    ran = cli("serve", "--virtual-time", "--time-limit", "1min", *client("wait(10**12)"))
    assert (ran.status, "after 60 s of bus time" in ran.err) == (1, True)


@both_clocks
def test_a_signal_goes_to_the_program(clock):
    script = "trap 'exit 9' TERM; echo ready; while :; do sleep 0.05; done"
    command = [*COMMAND, "serve", *clock, "--", "sh", "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        assert server.stdout.readline() == b"ready\n"
        server.terminate()
        assert server.wait(60) == 9


@both_clocks
def test_a_signal_during_the_programs_start_goes_to_it_too(clock, monkeypatch):
    def start(*arguments, **options):
        program = Program(*arguments, **options)
        signal.raise_signal(signal.SIGTERM)
        return program

    monkeypatch.setattr("sbp2sim.cli.serve.Program", start)
    assert cli("serve", *clock, "--", "sleep", "60").status == 128 + signal.SIGTERM


def test_virtual_time_without_a_program_ends_at_a_signal(tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "s"
    command = [*COMMAND, "serve", "--virtual-time", "--socket", path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        assert "listening" in server.stderr.readline()
        with subprocess.Popen(client("wait()")[1:], env={"SBP2SIM_SOCKET": str(path)}) as stuck:
            assert "client1 waits for ever" in server.stderr.readline()
            stuck.kill()
        server.send_signal(signal.SIGINT)
        assert (server.wait(60), path.exists()) == (0, False)


@both_clocks
def test_a_failing_event_ends_the_program(clock, tmp_path):
    (tmp_path / "events").write_text("wait-for login timeout=20ms\n")
    ran = cli("serve", *clock, "--events", tmp_path / "events", *client("wait()"))
    assert (ran.status, "0 of 1 came within 0.02 s" in ran.err) == (1, True)


def test_events_that_never_happened_are_pointed_out(tmp_path):
    (tmp_path / "events").write_text("wait-for login\npower-cycle\n")
    ran = cli("serve", "--virtual-time", "--events", tmp_path / "events", *client(""))
    assert (ran.status, "ended before the last of these steps" in ran.err) == (0, True)


@both_clocks
def test_describe_still_has_its_older_name(clock):
    assert "client1" in cli("serve", *clock, "--story", *client("")).out


@both_clocks
def test_without_a_disk_the_scenario_begins_at_the_connection_and_ends_the_run(clock, tmp_path):
    (tmp_path / "events").write_text("say hello\n")
    flags = "--no-disk", "--describe", "--events", tmp_path / "events"
    ran = cli("serve", *clock, *flags, *client("while True: wait()"))
    assert (ran.status, "disk" in ran.out) == (0, False)
    assert ran.out.index("client1") < ran.out.index("hello")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give '--socket PATH' or '-- PROGRAM'"),
        (["--", "/no/such/driver"], "/no/such/driver: cannot start it"),
        (["--virtual-time", "--", "/no/such/driver"], "cannot start it"),
        (["--time-limit", "1s", "--", "true"], "needs --virtual-time"),
        (["--virtual-time", "--time-limit", "soon", "--", "true"], "--time-limit: 'soon'"),
        (["--socket", "s", "--foreground"], "needs '-- PROGRAM'"),
    ],
)
def test_mistakes(arguments, message):
    ran = cli("serve", *arguments)
    assert (ran.status, message in ran.err) == (2, True)
