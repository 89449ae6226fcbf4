"""Frames 4 to 12 by their literal bytes, in virtual time and on the wall clock."""

import itertools
import json
import socket
import struct
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim import Simulation
from sbp2sim.attach import client_link
from sbp2sim.attach.limits import Limits
from sbp2sim.attach.listener import listen_at, temporary_socket_path
from sbp2sim.attach.server import serve_socket
from sbp2sim.attach.virtual_time import VirtualTimeServer
from sbp2sim.events import Poke
from sbp2sim.simulation import driven_by_trio
from tests.commandline import cli

H = bytes.fromhex
NO_DEADLINE = 2**64 - 1
READ_ROM = "0102000c ffc00540 ffc1ffff f0000404"
ACK_PENDING, NO_ACK = "02000001 02", "02000001 00"
RESPONSE = "01020010 ffc10560 ffc00000 00000000 31333934"


def wait_frame(deadline=NO_DEADLINE):
    return f"04000008 {deadline:016x}"


def step_frame(line):
    line = line.encode() if isinstance(line, str) else line
    return f"0700{len(line):04x} {line.hex()}"


class Client:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(path)
        self.socket.settimeout(20)
        self.stream = self.socket.makefile("rb")
        self.now = None

    def close(self):
        self.stream.close()
        self.socket.close()

    def send(self, *frames):
        self.socket.sendall(H("".join(frames)))

    def frame(self):
        header = self.stream.read(4)
        body = self.stream.read(int.from_bytes(header[2:]))
        if header[:1] == b"\7" or header[:1] == b"\x0b":
            return json.loads(body)
        if header == H("05000008"):
            self.now = int.from_bytes(body)
            return "time"
        return " ".join([header.hex(), body.hex(" ", -4)]).strip()

    def until_time(self):
        return list(iter(self.frame, "time"))

    def wait(self, deadline=NO_DEADLINE):
        self.send(wait_frame(deadline))
        return self.until_time()

    def collect(self, count):
        frames = []
        while len(frames) < count:
            frames += self.wait()
        return frames

    def step(self, line):
        self.send(step_frame(line))
        while not (answers := [frame for frame in self.wait() if isinstance(frame, dict)]):
            pass
        return answers[0]


class Server:
    """A server in a thread of this process."""

    def __init__(self, stack, virtual, trace=None, findings=None):
        self._stack, self.log, self.events = stack, [], []
        self.path = stack.enter_context(temporary_socket_path())
        self.simulation = stack.enter_context(Simulation(trace))
        self.simulation.subscribe(self.events.append)
        self.simulation.add_target(blocks=2048)
        run, stop = (self._in_virtual_time if virtual else self._on_the_wall_clock)(findings)
        thread = threading.Thread(target=run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop)
        assert self._ready.wait(60)

    def _in_virtual_time(self, findings):
        listener = self._stack.enter_context(listen_at(self.path))
        limits = Limits(None, None, None, None)
        server = VirtualTimeServer(
            self.simulation, listener, limits, log=self.log.append, findings=findings
        )
        self._stack.callback(server.close)
        self._ready = threading.Event()
        self._ready.set()
        return server.run, lambda: self._await_departures() or server.stop()

    def _on_the_wall_clock(self, findings):
        self._ready, stopping = threading.Event(), threading.Event()

        async def serve(task_status):
            arguments = self.simulation, self.path, self.log.append
            await serve_socket(*arguments, findings=findings, task_status=task_status)

        async def main():
            async with driven_by_trio(self.simulation, paced=True), trio.open_nursery() as nursery:
                await nursery.start(serve)
                self._ready.set()
                await trio.to_thread.run_sync(stopping.wait)
                nursery.cancel_scope.cancel()

        return lambda: trio.run(main), stopping.set

    def _await_departures(self):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and any(
            name.startswith("client") for name in self.simulation.bus.names
        ):
            time.sleep(0.001)

    def connect(self):
        client = Client(self.path)
        self._stack.callback(client.close)
        return client

    def join(self):
        client = self.connect()
        client.collect(1)
        return client


@contextmanager
def serving(virtual=True, **options):
    with ExitStack() as stack:
        yield Server(stack, virtual, **options)


@pytest.fixture(params=[True, False], ids=["virtual", "wall"])
def server(request):
    with serving(request.param) as running:
        yield running


@pytest.fixture
def virtual():
    with serving() as running:
        yield running


def test_one_time_frame_answers_each_wait_after_the_frames_that_ended_it(server):
    client = server.connect()
    assert client.wait() == ["03000010 00000002 ffc10002 80458094 814580d6"]
    client.send(READ_ROM)
    assert client.collect(2) == [ACK_PENDING, RESPONSE]
    deadline = client.now + 3_000_000
    assert client.wait(deadline) == []
    assert client.now >= deadline
    client.send(wait_frame(client.now + 2_000_000), wait_frame(0), wait_frame(0))
    assert [client.frame() for _ in range(3)] == ["time"] * 3
    client.send(READ_ROM)
    assert client.collect(2) == [ACK_PENDING, RESPONSE]


def test_a_frame_that_crossed_the_wait_ends_it(server):
    client = server.connect()
    assert client.frame().startswith("03")
    assert client.wait() == []


def test_the_times_of_a_read_and_of_a_long_timeout(virtual):
    virtual.simulation.timeline.call_after(1000, lambda: None)
    time.sleep(0.05)
    client = virtual.join()
    assert client.now == 0  # the bus has not moved before the connection
    assert (client.wait(30 * 10**9), client.now) == ([], 30 * 10**9)
    client.send(READ_ROM)
    time.sleep(0.05)
    assert virtual.simulation.bus.packets == 0
    # Each is a gap of 1108 ns, 1500 ns of overhead, and 16 or 20 bytes at S400.
    assert (client.wait(), client.now) == ([ACK_PENDING], 30 * 10**9 + 2933)
    assert (client.wait(), client.now) == ([RESPONSE], 30 * 10**9 + 2933 + 3014)
    assert (client.wait(5), client.now) == ([], 30 * 10**9 + 5947)


def test_the_bus_moves_only_while_every_client_waits(virtual):
    first = virtual.join()
    second = virtual.join()
    first.collect(1)
    second.send(wait_frame(2000))
    time.sleep(0.05)
    assert virtual.simulation.timeline.now == 0
    assert (first.wait(1000), first.now) == ([], 1000)
    assert (first.wait(2000), first.now) == ([], 2000)
    assert (second.until_time(), second.now) == ([], 2000)


def test_a_packet_of_an_earlier_generation_is_not_sent(server):
    client = server.join()
    client.send("06000004 00000002", "03000000", READ_ROM)
    reset, ack = client.collect(2)
    assert (reset[:17], ack) == ("03000010 00000003", NO_ACK)
    assert server.simulation.bus.packets == 0
    client.send("06000004 00000003", READ_ROM)
    assert client.collect(2) == [ACK_PENDING, RESPONSE]


def test_without_a_generation_frame_every_packet_is_sent(server):
    client = server.join()
    client.send("03000000", READ_ROM)
    assert client.collect(3)[1:] == [ACK_PENDING, RESPONSE]


def test_the_ack_of_a_stale_packet_keeps_its_place(virtual):
    client = virtual.join()
    client.send(READ_ROM, "06000004 00000001", READ_ROM)
    assert client.wait() == [ACK_PENDING, NO_ACK]


def test_a_step_is_answered_as_run_json_prints_it(server, tmp_path):
    (tmp_path / "one").write_text("power-cycle\n")
    printed = cli("run", "--json", tmp_path / "one").records[0]
    answer = server.join().step("power-cycle")
    assert answer | {"time": 0, "file": ""} == printed | {"time": 0, "file": ""}


def test_steps_share_their_logins_and_take_bus_time(virtual):
    client = virtual.join()
    assert client.step("wait 2s")["time"] == 2 * 10**9
    assert client.step("other: login")["login_id"] == 0
    failed = client.step("other: read 9999")
    assert (failed["ok"], failed["outcome"], failed["sense"][:2]) == (False, "check", "06")
    assert client.step("other: ready")["ok"]
    assert client.step("other: read 0")["data"] == "00" * 512
    assert "too long for a frame" in client.step("other: read 0 blocks=128")["message"]


BAD_LINES = {
    "power-cyle": "unknown step 'power-cyle'",
    "": "one line with one step",
    "# a comment": "one line with one step",
    "plug\nplug": "one line with one step",
    b"\xff\xfe": "not UTF-8",
    "repeat 3": "no 'end'",
    "expect good": "right after the step",
    "unplug nobody": "no node named 'nobody'",
    "insert image=/no/such/folder/file": "",
    "fault drop target=none": "no target named 'none'",
    "wait-for login opcode=28": "only with 'wait-for command'",
    "x" * 65535: "unknown step",
}


def test_a_bad_line_gets_an_error_in_its_answer(server):
    client = server.join()
    for line, message in BAD_LINES.items():
        answer = client.step(line)
        assert (answer["ok"], answer["outcome"]) == (False, "error"), line
        assert message in answer["message"]
    assert client.step("say still here")["ok"]


def test_a_write_to_a_posted_range_is_acked_complete(server):
    client = server.join()
    client.send("08000011 0000000000001000 0000000000000008 00")
    client.wait(0)
    other = server.connect()
    other.send(wait_frame())
    client.collect(1)
    other.until_time()

    def write(offset):
        other.send(f"01020010 ffc00500 00000000 {offset:08x} cafef00d", wait_frame())
        return client.collect(1)[0], other.until_time()

    assert write(0x1004) == ("09020010 ffc00500 ffc10000 00001004 cafef00d", ["02000001 01"])
    assert write(0x1008) == ("01020010 ffc00500 ffc10000 00001008 cafef00d", [ACK_PENDING])
    client.send("08000011 0000000000001000 0000000000000000 00")
    client.wait(0)
    assert write(0x1004)[1] == [ACK_PENDING]


def test_quiet_frames_come_with_the_next_frame_that_ends_the_wait(virtual, monkeypatch):
    client = virtual.join()
    client.send("0c000000", "08000011 0000000000001000 0000000000000008 01")
    client.wait(0)
    client.send("0102000c ffc00520 ffc10000 00000000", READ_ROM)  # a response, and then a request
    assert client.wait() == ["02000001 01", ACK_PENDING, RESPONSE]
    client.step("fault drop kind=rom response=yes")
    client.send(READ_ROM)
    before = client.now
    assert (client.wait(), client.now - before) == ([ACK_PENDING], 2933 + 1_000_000)
    other = virtual.join()
    client.collect(1)
    write = "01020010 ffc00500 00000000 00001000 cafef00d"
    other.send(write * 5, wait_frame(client.now + 10**9) * 9)
    monkeypatch.setattr(client_link, "MAX_QUIET_BYTES", 60)
    assert [frame[:8] for frame in client.wait()] == ["09020010"] * 4


def test_a_store_is_an_event(server):
    client = server.join()
    client.send("0a00000c 0000000000002000 deadbeef")
    client.wait(0)
    (poke,) = (event for event in server.events if isinstance(event, Poke))
    assert (poke.node, poke.address, poke.data) == ("client1", 0x2000, H("deadbeef"))


@pytest.mark.parametrize(
    ("findings", "count"), [([], 0), ([{"rule": "r"}], 1), ([{"rule": "r" * 40_000}] * 2, 1)]
)
def test_findings_are_cut_to_fit_a_frame(findings, count):
    with serving(findings=lambda: findings) as running:
        client = running.join()
        client.send("0b000000")
        assert client.wait() == [findings[:count]]


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        ("04000004 00000000", "wait frame has 8 bytes, but this one has 4"),
        ("05000008", "cannot send a frame of kind 5"),
        ("06000000", "generation frame has 4 bytes"),
        ("0a000004", "store frame has at least 8 bytes"),
        ("0a00000c ffffffffffffffff 00000000", "48-bit"),
        ("08000011 0000ffffffffffff 0000000000000002 00", "48-bit"),
    ],
)
def test_a_bad_frame_costs_the_connection(server, frame, complaint):
    client = server.join()
    client.send(frame)
    assert client.stream.read() == b""
    assert server.join().step("say next")["ok"]
    assert complaint in server.log[0]


SCRIPT = H(
    "".join(
        [
            *(wait_frame(), "06000004 00000002", READ_ROM, READ_ROM, wait_frame(), wait_frame()),
            *(step_frame("fault delay time=1ms"), READ_ROM, wait_frame(), wait_frame(500_000)),
            *("03000000", READ_ROM, wait_frame(), step_frame("power-cycle"), wait_frame()),
            *("06000004 00000004", "0a00000c 0000000000002000 deadbeef", READ_ROM),
            *(wait_frame(10**9), wait_frame(10**9), wait_frame(10**9)),
        ]
    )
)


def run_script(folder, cuts):
    with serving(trace=folder / "trace") as running:
        client = running.connect()
        edges = [0, *sorted(cuts), len(SCRIPT)]
        for start, end in itertools.pairwise(edges):
            client.socket.sendall(SCRIPT[start:end])
            time.sleep(0.001)
        client.socket.shutdown(socket.SHUT_WR)
        received = client.stream.read()
    return received, (folder / "trace").read_bytes()


def test_a_run_is_the_same_however_the_frames_are_split(tmp_path):
    whole = run_script(tmp_path, [])
    assert whole[0].count(struct.pack(">I", 0x05000008)) == 10
    assert cli("replay", tmp_path / "trace").status == 0

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.lists(st.integers(1, len(SCRIPT) - 1), min_size=1, max_size=25))
    def split(cuts):
        assert run_script(tmp_path, cuts) == whole

    split()
