"""The bytes and the order of steps that four real drivers use."""

import pytest

from busmodel import Csr
from tests.target.bench import DOORBELL, FIFO, RESET, RESPONSE, H

BLOCKS = bytes(index % 253 for index in range(0x20000))


@pytest.fixture
def host(bench):
    bench.target.disk.medium.write(0, BLOCKS)
    return bench.host()


def run(host, address, orb, pointer_top=0):
    host.memory.write(address, H(orb))
    assert host.start(pointer_top << 48 | address) == ""
    return [block[:26] for block in host.statuses(10)]


def test_linux(bench, host):
    assert host.login(0x9020_0000, 0x10) == "41000000"
    assert host.write(Csr.BUSY_TIMEOUT, 0x000C800F) == host.write(host.agent + RESET, 0) == ""
    pad = "00000000 00000000"  # its ORB has 36 bytes
    inquiry = f"80000000 00000000 ffc10000 00008000 8a900024 12000000 24000000 {pad}"
    assert run(host, 0x1000, inquiry) == ["41000000 00001000"]
    assert host.memory.read(0x8000, 1) == b"\x0e"
    ready = f"80000000 00000000 00000000 00000000 82900000 00000000 00000000 {pad}"
    assert run(host, 0x1040, ready) == ["4d000000 00001040 02062900"]
    host.write(host.agent + RESET, 0)
    mode = f"80000000 00000000 ffc10000 00008000 8a900004 1a080600 04000000 {pad}"
    assert run(host, 0x1080, mode) == ["41000000 00001080"]
    assert host.memory.read(0x8000, 4) == H("10000000")
    host.memory.write(0x2000, H("fffc0000 00100000 00040000 00200000"))
    read = f"80000000 00000000 ffc10000 00002000 8a980002 28000000 00000000 80000000 {pad[:8]}"
    assert run(host, 0x10C0, read) == ["41000000 000010c0"]
    assert host.memory.read(0x100000, 0xFFFC) + host.memory.read(0x200000, 4) == BLOCKS[:0x10000]
    bench.reset()
    bench.run(3900)
    assert host.function(0x3) == "41000000"
    host.write(host.agent + RESET, 0)
    assert run(host, 0x1040, ready) == ["41000000 00001040"]


def test_freebsd(bench, host):
    me = 0xFFC1  # in every pointer, where it looks like the null bit
    orb = {"fifo": me << 48 | FIFO, "response": me << 48 | RESPONSE, "pointer": me << 48 | 0x100}
    assert host.login(0x9000_0000, 0x10, **orb) == "41000000"
    assert host.write(Csr.BUSY_TIMEOUT, 0x0200000F) == host.write(host.agent + RESET, 0xF) == ""
    ready = "80000000 00000000 00000000 00000000 82900000 00000000 00000000 00000000"
    assert run(host, 0x1000, ready, me) == ["4d000000 00001000 02062900"]
    host.write(host.agent + RESET, 0xF)
    host.memory.write(0x1020, H(ready))
    read = "00000000 00001020 ffc10000 00008000 8a900400 28000000 00010000 02000000"
    assert run(host, 0x1000, read, me) == ["01000000 00001000", "41000000 00001020"]
    assert host.memory.read(0x8000, 1024) == BLOCKS[512:1536]
    assert run(host, 0x1040, ready, me) == ["41000000 00001040"]  # after src 1
    bench.reset()
    assert host.function(0x3, **orb) == "41000000"
    assert run(host, 0x1040, ready, me) == ["41000000 00001040"]  # with no AGENT_RESET


def test_apple(bench, host):
    assert host.write(Csr.BUSY_TIMEOUT, 0xF) == ""
    assert host.login(0x9000_0000, 0x10) == "41000000"
    ready = "80000000 00000000 00000000 00000000 82900000 00000000 00000000 00000000"
    assert run(host, 0x1000, ready) == ["4d000000 00001000 02062900"]
    host.write(host.agent + RESET)
    mode = "80000000 00000000 ffc10000 00008000 8a900011 1a080600 11000000 00000000"
    assert run(host, 0x1000, mode) == ["41000000 00001000"]
    assert not host.memory.read(0x8000 + 15, 1)[0] & 4  # not write-protected
    host.memory.write(0x2000, H("02000000 00009002"))  # one element, for a misaligned buffer
    read = "80000000 00000000 ffc10000 00002000 8a980001 28000000 00000000 01000000"
    assert run(host, 0x1000, read) == ["41000000 00001000"]
    assert host.memory.read(0x9002, 512) == BLOCKS[:512]
    host.memory.write(0x2000, H("f0000000 00100000 f0000000 00200000 20000000 00300000"))
    host.memory.write(
        0x1000, H("80000000 00000000 ffc10000 00002000 8a980003 28000000 00000001 00")
    )
    host.start(0x1000)
    bench.run(1)
    bench.reset()
    host.function(0x3, fifo=0x7000)
    host.start(0x1000)  # the same ORB again
    assert host.statuses(10) == ["41000000 00001000"]
    assert host.memory.read(0x300000, 0x2000) == BLOCKS[-0x2000:]


def test_windows(bench):
    bench.target.disk.medium.write(0, BLOCKS)
    *_, host = (bench.host() for _ in range(3))
    host.node.force_root = True
    bench.reset()
    assert host.node.node_id == 0xFFC3
    host.node.space.map(0x9_0000_0020, 32, host.fifo)
    assert host.login(0x9000_0000, fifo=0x9_0000_0020) == "41000000"
    sense = "ffffffff ffffffff ffc30000 0cf5ed20 8a900054 03000000 54000000 00000000"
    assert run(host, 0x04DA60D0, sense) == ["41000000 04da60d0"]
    assert host.memory.read(0x0CF5ED20, 14).hex() == "700006000000000a000000002900"

    def append(previous, address, orb):
        host.memory.write(address, H(orb))
        host.link(previous, address)
        assert host.write(host.agent + DOORBELL, 0xF) == ""
        return host.statuses()

    assert append(0x04DA60D0, 0x04DA60A8, sense) == ["41000000 04da60a8"]
    host.memory.write(0x3000, H("0c800000 172e6380 20000000 17300000 03800000 17400000"))
    read = "ffffffff ffffffff ffc30000 00003000 8a980003 28000000 00000000 18000000"
    assert append(0x04DA60A8, 0x04DA60D0, read) == ["41000000 04da60d0"]
    parts = (0x172E6380, 0xC80), (0x17300000, 0x2000), (0x17400000, 0x380)
    assert b"".join(host.memory.read(*part) for part in parts) == BLOCKS[:0x3000]
