"""Every argument that takes bytes takes any buffer, and counts its bytes and not its items."""

from array import array

import pytest

from busmodel import Lock
from sbp2sim import Command, InputError, LogicalUnit, Status
from sbp2sim.protocol import unpack_page_table

DATA = bytes(range(256)) * 32
WRITE_16_BLOCKS = bytes.fromhex("2a 00 00000000 00 0010 00")
each_kind = pytest.mark.parametrize(
    "kind",
    [
        lambda data: array("I", data),
        lambda data: memoryview(data).cast("H"),
        lambda data: memoryview(data).cast("B", (2, len(data) // 2)),
        bytearray,
    ],
)


@each_kind
async def test_writes(sbp2_session, kind):
    await sbp2_session.write(20, kind(DATA[:2048]))
    assert await sbp2_session.read(20, 4) == DATA[:2048]
    (await sbp2_session.command(kind(WRITE_16_BLOCKS + bytes(2)), 0, kind(DATA))).check()
    assert await sbp2_session.read(0, 16) == DATA


@each_kind
async def test_the_raw_layer(sbp2_bus, kind):
    raw, other = sbp2_bus.add_initiator("a").raw, sbp2_bus.add_initiator("b")
    raw.poke(0xFFC, kind(DATA))
    first, second = raw.store(kind(DATA[:256])), raw.store(bytes(256))
    assert (raw.peek(0xFFC, len(DATA)), raw.peek(first, 256)) == (DATA, DATA[:256])
    assert second >= first + 256
    node = await raw.node_id(other.eui64)
    await raw.write(node, 0, kind(DATA[:8]))
    assert await raw.lock(node, 0, Lock.FETCH_ADD, kind(bytes(8))) == DATA[:8]


@each_kind
async def test_what_a_unit_sends(sbp2_bus, kind):
    class Unit(LogicalUnit):
        async def execute(self, task):
            await task.send(kind(DATA[:64]))

    sbp2_bus.add_target(units=[Unit()])
    session = await sbp2_bus.add_initiator().login()
    assert (await session.command(bytes(6), 32)).data == DATA[:32]


@each_kind
def test_formats(kind):
    assert unpack_page_table(kind(bytes.fromhex("0200 000000001000") * 2)) == [(0x1000, 512)] * 2
    block = bytes.fromhex("4a000000 00001000 02052100 00000000")
    assert Status.unpack(kind(block)).sense.code == "05/21/00"


def test_a_command_keeps_its_own_copy():
    data = bytearray(b"before")
    command = Command(bytes(6), 0, data)
    data[:] = b"after"
    assert command.data_out == b"before"


@pytest.mark.parametrize("data", [512, "text", None, [256]])
async def test_what_is_no_buffer_is_refused(sbp2_session, data):
    with pytest.raises(InputError, match="bytes or another buffer"):
        await sbp2_session.write(0, data)
