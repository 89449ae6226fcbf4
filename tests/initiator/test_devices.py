"""The reference driver with devices, cables and controllers that are not at their best."""

import pytest
import trio

from busmodel import CONFIG_ROM, Speed
from busmodel.space import ReadOnly
from sbp2sim import Command, DriverError, InputError, NoStatus
from tests.target.test_served_rom import DISK, rom

DATA = bytes(range(256)) * 1024


def packets(sim):
    seen = []
    sim.subscribe(lambda event: event.kind == "packet" and seen.append(event))
    return seen


async def copies(session):
    await session.write(0, DATA)
    return await session.read(0, len(DATA) // 512) == DATA


async def test_the_bytes_of_a_fast_start(sbp2_bus):
    sbp2_bus.add_target(fast_start=True)
    session = await sbp2_bus.add_initiator().login()
    await session.capacity()
    seen = packets(sbp2_bus)
    (request,) = await session.submit(Command(bytes.fromhex("28 00 00000000 00 0010 00"), 8192))
    assert (await request.result()).good
    quadlets = seen[0].data.hex(" ", 4).split()
    del quadlets[7]  # the table's address
    assert (seen[0].offset, " ".join(quadlets)) == (
        0xFFFF_F001_0060,
        f"80000000 00000000 00000000 {request.address:08x} 80000000 00000000 ffc10000 8a980002"
        " 28000000 00000000 10000000 10000000 50001000 10000000 50000000",
    )
    assert [packet for packet in seen if packet.tcode == 5] == []


@pytest.mark.parametrize(
    ("max_rec", "wanted", "longest"), [(10, True, 304), (5, True, 64), (4, True, 8), (10, False, 8)]
)
async def test_fast_start_keeps_within_the_targets_limits(sbp2_bus, max_rec, wanted, longest):
    sbp2_bus.add_target(rom=rom((*DISK, 0x3E004C10), max_rec=max_rec))
    session = await sbp2_bus.add_initiator().login(fast_start=wanted)
    seen = packets(sbp2_bus)
    assert await copies(session)
    assert max(p.length for p in seen if p.is_request and p.destination == 0xFFC0) == longest


async def test_a_host_with_a_small_max_rec(sbp2_bus):
    sbp2_bus.add_target()
    host = sbp2_bus.add_initiator(max_rec=1024)
    session, seen = await host.login(), packets(sbp2_bus)
    assert await copies(session)
    assert (max(packet.length for packet in seen), host.node.rom[10] >> 4) == (1024, 9)
    result = await session.command(
        bytes.fromhex("28 00 00000000 00 0004 00"), 2048, max_payload=2048
    )
    assert str(result.status) == "TRANSPORT FAILURE, DATA BUFFER: TYPE ERROR"
    with pytest.raises(InputError, match="512, 1024, 2048 or 4096"):
        sbp2_bus.add_initiator(max_rec=1000)


async def test_a_link_that_is_slower_than_both_its_self_id_and_its_rom_say(sbp2_bus):
    with pytest.warns(UserWarning, match="faster link"):
        sbp2_bus.add_target(rom=rom(link_spd=3), link_speed="s200")
    session = await sbp2_bus.add_initiator(speed="s800").login(recover=True)
    await sbp2_bus.bus_reset()
    await session.ready()
    seen = packets(sbp2_bus)
    assert await copies(session)
    assert {packet.speed for packet in seen} == {Speed.S200}


async def test_two_targets_with_one_eui64(sbp2_bus):
    first = sbp2_bus.add_target("a", eui64=7)
    with pytest.warns(UserWarning, match="b and a both have the EUI-64 0000000000000007"):
        second = sbp2_bus.add_target("b", eui64=7)
    host = sbp2_bus.add_initiator()
    session = await host.login()
    assert len(await host.discover()) == 2
    await session.write(0, b"x" * 512, fua=True)
    assert {target.disk.medium.read(0, 1) for target in (first, second)} == {b"x", b"\0"}


async def test_a_rom_that_starts_with_zero_is_waited_for(sbp2_bus):
    node = sbp2_bus.add_target().node
    whole = node.space.find(CONFIG_ROM, 4)
    node.space.map(CONFIG_ROM, 4, ReadOnly(CONFIG_ROM, bytes(4)))
    sbp2_bus.timeline.call_after(8 * 10**9, lambda: node.space.map(CONFIG_ROM, 4, whole))
    host = sbp2_bus.add_initiator()
    assert await host.discover() == []
    with pytest.raises(NoStatus, match="no SBP-2 target"):
        await host.login()
    assert (await host.login(recover=True)).logged_in
    assert 8 < sbp2_bus.now < 9


async def test_a_rom_that_was_read_with_gaps_is_read_again(sbp2_bus):
    sbp2_bus.add_target()
    sbp2_bus.add_fault("drop", kind="rom", skip=6, times=0)
    host = sbp2_bus.add_initiator()
    assert await host.discover() == []
    sbp2_bus.clear_faults()
    assert len(await host.discover()) == 1


async def test_ack_tardy_at_each_kind_of_request(sbp2_bus):
    sbp2_bus.add_target()
    kinds = "rom", "management-agent", "orb-pointer", "agent-reset", "doorbell"
    faults = [sbp2_bus.add_fault("tardy", kind=kind) for kind in kinds]
    assert await copies(await sbp2_bus.add_initiator().login())
    assert all(fault.hits for fault in faults)


async def test_a_disk_beyond_2_tib(sbp2_bus):
    sbp2_bus.add_target(profile="sbc", blocks=5_860_533_168)
    session = await sbp2_bus.add_initiator().login()
    assert await session.capacity() == (5_860_533_168, 512)
    seen = packets(sbp2_bus)
    await session.write(5_860_533_167, b"z" * 512, fua=True)
    assert await session.read(5_860_533_167) == b"z" * 512
    assert [p.data[20:].hex() for p in seen if p.tcode == 7 and p.length == 36] == [
        "8a08000000015d50a3af000000010000",
        "8800000000015d50a3af000000010000",
    ]


@pytest.mark.parametrize("settings", [{}, {"enable": "objects"}, {"profile": "sbc"}])
async def test_a_disk_of_exactly_2_tib(sbp2_bus, settings):
    sbp2_bus.add_target(blocks=2**32, **settings)
    assert await (await sbp2_bus.add_initiator().login()).capacity() == (2**32, 512)


async def test_an_expired_login_that_lingers_is_logged_out(sbp2_bus):
    sbp2_bus.add_target(quirks="lingering-login", max_reconnect=1)
    session = await sbp2_bus.add_initiator().login(recover=True)
    sbp2_bus.add_fault("delay", kind="management-orb", time=1.5)
    await sbp2_bus.bus_reset()
    assert ((await session.ready()).good, session.login_id) == (True, 1)


@pytest.mark.parametrize(
    "fault", [("busy", {"times": 3}), ("delay", {"time": "1ms"}), ("tardy", {})], ids=str
)
async def test_a_doorbell_does_not_pass_the_fast_start_before_it(sbp2_bus, fault):
    sbp2_bus.add_target(fast_start=True)
    session = await sbp2_bus.add_initiator().login()
    await session.ready()
    sbp2_bus.add_fault(fault[0], kind="fast-start", **fault[1])
    requests = [*await session.submit(Command(bytes(6))), *await session.submit(Command(bytes(6)))]
    assert [(await request.result(timeout=0.5)).good for request in requests] == [True, True]


async def test_a_fetch_agent_at_the_end_of_the_address_space_fails_the_login(sbp2_bus):
    sbp2_bus.add_target()
    sbp2_bus.add_fault("corrupt", kind="management-response", at=6, data="ff" * 6)
    with pytest.raises(DriverError, match="fetch agent at ffffffffffff"):
        await sbp2_bus.add_initiator().login()


async def test_a_command_whose_status_was_lost_is_not_sent_again_after_a_later_failure(sbp2_bus):
    sbp2_bus.add_target()
    session = await sbp2_bus.add_initiator().login()
    await session.capacity()
    sbp2_bus.add_fault("drop", kind="status")

    async def overwrite_and_fail():
        await sbp2_bus.sleep(20e-6)
        await session.write(0, b"2" * 512)
        await session.command(b"\xff")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(overwrite_and_fail)
        with pytest.raises(NoStatus, match="status was lost"):
            await session.write(0, b"1" * 512)
    assert await session.read(0) == b"2" * 512
