"""The socket, by literal frames, against a real server process."""

import random
import signal
import socket
import stat
import struct
import subprocess

import pytest

from tests.commandline import COMMAND, EXAMPLES, cli, process
from tests.tools import need

H = bytes.fromhex
BLOCKS = bytes(index % 251 for index in range(4096))


class Server:
    def __init__(self, folder, *arguments):
        self.path, self.image, self.trace = folder / "s", folder / "disk", folder / "trace"
        self.image.write_bytes(BLOCKS)
        files = "--socket", self.path, "--image", self.image, "--trace", self.trace
        command = [*COMMAND, "serve", *files, *arguments]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        self.clients = []
        assert "listening" in self.process.stderr.readline()

    def connect(self):
        self.clients.append(Client(self.path))
        return self.clients[-1]

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        complaints = self.process.communicate(timeout=60)[1]
        return self.process.returncode, complaints


class Client:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(path))
        self.socket.settimeout(60)
        self.stream = self.socket.makefile("rb")
        self.memory = {0xFFFF_F000_040C: H("02000000"), 0xFFFF_F000_0410: H("00000007")}
        self.first = self.frame()

    def close(self):
        self.stream.close()
        self.socket.close()

    def frame(self):
        try:
            header = self.stream.read(4)
        except ConnectionResetError:
            return None
        if not header:
            return None
        frame = header + self.stream.read(int.from_bytes(header[2:]))
        if frame[0] == 3:
            self.node_id = int.from_bytes(frame[8:10])
        return frame.hex(" ", -4)

    def send(self, packet, speed=2):
        self.socket.sendall(struct.pack(">BBH", 1, speed, len(H(packet))) + H(packet))

    def until_reset(self, nodes):
        while not (frame := self.frame()).startswith("03") or int(frame[22:26], 16) != nodes:
            pass

    def until_closed(self):
        while self.frame() is not None:
            pass

    def until_status(self):
        """Answer the target's requests until it writes to the FIFO at 1 0000 0000h."""
        while True:
            raw = H(self.frame())
            if raw[0] != 1 or raw[7] >> 4 not in (1, 4, 5):
                continue
            tcode, offset, length = raw[7] >> 4, int.from_bytes(raw[10:16]), raw[16:18]
            head = f"{raw[8:10].hex()}{raw[6]:02x}{2 if tcode == 1 else tcode + 2}0 {'0' * 16}"
            if tcode == 1:
                self.memory[offset] = raw[20:]
                self.send(head)
                if offset == 1 << 32:
                    return raw[20:28].hex()
            else:
                data = self.memory[offset][: int.from_bytes(length) or 4]
                self.send(head + (f"{len(data):04x}0000" if tcode == 5 else "") + data.hex())


@pytest.fixture
def serve(tmp_path_factory):
    servers = []

    def start(*arguments):
        servers.append(Server(tmp_path_factory.mktemp("s"), *arguments))
        return servers[-1]

    yield start
    for server in servers:
        for client in server.clients:
            client.close()
        if server.process.returncode is None:
            server.stop(signal.SIGKILL)


def test_frames_byte_for_byte(serve):
    server = serve()
    assert stat.S_IMODE(server.path.stat().st_mode) == 0o600
    client = server.connect()
    assert client.first == "03000010 00000002 ffc10002 80458094 814580d6"
    client.send("ffc00540 1234ffff f0000404", speed=1)  # the bus puts the source right
    assert client.frame() == "02000001 02"
    assert client.frame() == "01010010 ffc10560 ffc00000 00000000 31333934"
    client.send("ffc50940 ffc1ffff f0000404")
    client.send("ffc00d40 ffc1ffff f0000404", speed=3)
    client.send("ffc01120 ffc10000 00000000")
    assert [client.frame() for _ in range(3)] == ["02000001 00", "02000001 00", "02000001 01"]
    client.socket.sendall(H("03000000"))
    assert client.frame().startswith("03000010 00000003 ffc10002")

    other = server.connect()
    assert client.frame().startswith("03000014 00000004 ffc00003")
    other.send("ffc00500 00000000 00001000 cafef00d")
    assert client.frame() == "01020010 ffc00500 ffc10000 00001000 cafef00d"
    other.close()
    assert client.frame().startswith("03000010 00000005 ffc10002")
    assert server.stop() == (0, "")
    assert not server.path.exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_client_writes_and_stopping_flushes(serve, stop):
    server = serve("--split-timeout", "7s")
    client = server.connect()
    client.memory[0x100] = H(
        "00000000 00000000 00000000 00000200 90000000 00000010 00000001 00000000"
    )
    client.memory[0x300] = H(
        "80000000 00000000 ffc10000 00001000 82900200 2a000000 00010000 01000000"
    )
    client.memory[0x1000] = b"w" * 512
    client.send("ffc00510 ffc1ffff f0010000 00080000 00000000 00000100")
    assert client.until_status() == "4100000000000100"
    for status in "4d00000000000300", "4100000000000300":
        client.send("ffc00900 ffc1ffff f0010024 00000000")
        client.send("ffc00d10 ffc1ffff f0010028 00080000 00000000 00000300")
        assert client.until_status() == status
    assert server.image.read_bytes() == BLOCKS
    assert server.stop(stop)[0] == 0
    assert server.image.read_bytes() == BLOCKS[:512] + b"w" * 512 + BLOCKS[1024:]
    assert cli("replay", server.trace).status == 0


def still_served(client):
    client.until_reset(nodes=2)
    client.send("ffc00540 ffc1ffff f0000404")
    return [client.frame(), client.frame()[-8:]] == ["02000001 02", "31333934"]


BAD = {
    "09000000": "kind 9",
    "02000001 01": "kind 2",
    "03000004": "reset frame is empty",
    "0109000c": "9 is not a speed",
    "01000004 ffc00540": "malformed",
    "0100000c ffc005a0 ffc1ffff f0000404": "tcode Ah",
    "01000010 ffc00510 ffc1ffff f0000404 ffff0000": "should have 65551 bytes",
}


def test_a_bad_or_dead_client_costs_only_itself(serve):
    server = serve()
    good = server.connect()
    for frame in BAD:
        bad = server.connect()
        bad.socket.sendall(H(frame))
        bad.until_closed()
        assert still_served(good)
    dead = server.connect()
    dead.socket.sendall(H("0100000c ffc0"))
    dead.close()
    assert still_served(good)
    complaints = server.stop()[1].splitlines()
    for cause, complaint in zip([*BAD.values(), "middle of a frame"], complaints, strict=True):
        assert cause in complaint


def test_a_stalled_client_costs_only_itself(serve):
    server = serve()
    good, halting, deaf = (server.connect() for _ in range(3))
    halting.socket.sendall(H("0100"))
    good.until_reset(nodes=4)
    for _ in range(1000):
        good.send(f"{deaf.node_id:04x}0510 00000000 00000000 08000000" + "00" * 2048)
    assert still_served(good)
    complaints = server.stop()[1]
    assert "unfinished" in complaints
    assert "has read nothing" in complaints


def test_random_frames(serve):
    server, rng = serve(), random.Random(1)
    good = server.connect()
    for _ in range(25):
        client = server.connect()
        frames = b""
        for _ in range(40):
            tcode, length = rng.choice([0, 1, 2, 4, 5, 6, 7, 9, 11]), rng.choice([0, 4, 8, 16, 600])
            offset = rng.choice([0, 0xFFFF_F000_0000, 0xFFFF_F001_0000]) + 4 * rng.randrange(12)
            body = struct.pack(">HHQ", rng.choice([0xFFC2, 0xFFC2, 0xFFFF, 5]), tcode << 4, offset)
            if tcode not in (2, 4):
                body += struct.pack(">HH", length, rng.randrange(9))
            body += rng.randbytes(length if tcode in (1, 7, 9, 11) else 0)
            frames += struct.pack(">BBH", 1, rng.randrange(4), len(body)) + body
        client.socket.sendall(frames + rng.randbytes(8))
        client.socket.shutdown(socket.SHUT_WR)
        client.until_closed()
        assert still_served(good)
    status, complaints = server.stop()
    assert (status, "Traceback" in complaints) == (0, False)


def test_a_full_bus_turns_the_next_client_away(serve):
    server = serve()
    assert [server.connect().first is None for _ in range(63)] == [False] * 62 + [True]


def test_events_happen_while_it_serves(serve, tmp_path):
    (tmp_path / "events").write_text("fault busy kind=rom sender=client1\n")
    client = serve("--events", tmp_path / "events").connect()
    client.send("ffc00540 ffc1ffff f0000404")
    assert client.frame() == "02000001 04"


def test_only_a_dead_servers_socket_is_replaced(serve, tmp_path):
    server = serve()
    client = server.connect()
    ran = process(*COMMAND, "serve", "--socket", server.path, "--trace", tmp_path / "t")
    assert not (tmp_path / "t").exists()
    assert (ran.status, "another server" in ran.err) == (2, True)
    client.send("ffc00540 ffc1ffff f0000404")
    assert client.frame() == "02000001 02"  # and no reset came of that
    ran = process(*COMMAND, "serve", "--socket", server.image)
    assert (ran.status, server.image.read_bytes()) == (2, BLOCKS)
    server.stop(signal.SIGKILL)
    assert Server(server.path.parent).stop()[0] == 0


def test_the_c_client_reads_a_block(serve, tmp_path):
    program = tmp_path / "read_block"
    source = EXAMPLES / "c/read_block.c"
    built = process(need("cc", "gcc"), "-Wall", "-Wextra", "-Werror", "-o", program, source)
    assert built.status == 0, built.err
    server = serve("--check", "--split-timeout", "7s")
    assert subprocess.check_output([program, server.path, "3"], timeout=60) == BLOCKS[1536:2048]
    ran = process(program, server.path, "8")
    assert (ran.status, "sense 05/21/00" in ran.err) == (1, True)
    assert server.stop()[0] == 0
    assert cli("replay", server.trace).status == 0
