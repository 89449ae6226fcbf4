import pytest
import trio

from busmodel import Csr, Failure, Lock, Speed, TransactionError
from sbp2sim import AgentRegister, Command, InputError, NoStatus, StatusError

H = bytes.fromhex
TEST_UNIT_READY = bytes(6)
READ_8K = H("28 00 00000000 00 0010 00")


def fetched(sim):
    """Collects the data of every block read response: what the target fetches."""
    blocks = []
    sim.subscribe(
        lambda e: e.kind == "packet" and e.tcode == 7 and blocks.append(e.data.hex(" ", 4))
    )
    return blocks


async def test_the_bytes_of_a_login(sbp2_bus, sbp2_initiator):
    blocks = fetched(sbp2_bus)
    await sbp2_initiator.login(reconnect=2)
    assert blocks == ["00000000 00000000 00000000 40000000 90200000 00000010 00000001 00000040"]


@pytest.mark.parametrize(
    ("options", "q4", "table"),
    [
        ({}, "8a980002", "10000000 50001000 10000000 50000000"),
        ({"page_table": "normalized", "page_size": 8192}, "8a9d0001", "20000000 50000000"),
        ({"page_table": "none", "speed": Speed.S200, "max_payload": 256}, "89602000", None),
    ],
)
async def test_the_bytes_of_a_command(sbp2_bus, sbp2_session, options, q4, table):
    await sbp2_session.reset_agent()
    blocks = fetched(sbp2_bus)
    assert (await sbp2_session.command(READ_8K, 8192, **options)).good
    orb = blocks[0].split()
    assert (
        " ".join(orb[:3] + orb[4:]) == f"80000000 00000000 ffc10000 {q4} 28000000 00000000 10000000"
    )
    assert blocks[1:] == ([table] if table else [])


async def test_discovery_learns_all_from_the_rom(sbp2_bus):
    target = sbp2_bus.add_target(luns=2, enable="objects", ordered=False, management_timeout=7)
    sbp2_bus.add_initiator("other")
    (unit,) = await sbp2_bus.add_initiator("me").discover()
    assert (unit.eui64, unit.management_agent) == (target.eui64, 0xFFFF_F001_0000)
    assert (unit.luns, unit.orb_size, unit.ordered) == ({0: 0x0E, 1: 0x0E}, 40, False)
    assert unit.management_timeout == 7


@pytest.mark.parametrize(("disk", "host", "best"), [(0, 2, 0), (3, 2, 2), (4, 3, 3), (5, 5, 5)])
async def test_the_speed_is_the_best_that_both_have(sbp2_bus, disk, host, best):
    sbp2_bus.add_target(speed=Speed(disk))
    session = await sbp2_bus.add_initiator(speed=Speed(host)).login()
    speeds = set()
    sbp2_bus.subscribe(lambda event: event.kind == "packet" and speeds.add(event.speed))
    await session.read(0, 64)
    assert speeds == {best}


@pytest.mark.parametrize(
    "settings", [{"block_size": 2048}, {"block_size": 520}, {"profile": "rbc-1997"}, {"spin_up": 5}]
)
async def test_a_first_write_and_read_need_no_ceremony(sbp2_bus, settings):
    target = sbp2_bus.add_target(blocks=5000, **settings)
    disk = await sbp2_bus.add_initiator().login()
    size = target.settings.block_size
    data = bytes(index % 241 for index in range(size)) * 2100
    await disk.write(3, data, fua=True)
    assert await disk.capacity() == (5000, size)
    assert await disk.read(3, 2100) == data == target.disk.medium.read(3 * size, len(data))


async def test_a_failed_read_raises_with_the_sense_by_name(sbp2_session):
    with pytest.raises(StatusError, match=r"READ\(10\): .*05/21/00.*OUT OF RANGE") as caught:
        await sbp2_session.read(1 << 20)
    assert caught.value.status.dead
    assert await sbp2_session.read(0) == bytes(512)


async def test_an_incoming_buffer_starts_zeroed_every_time(sbp2_session):
    await sbp2_session.write(0, b"x" * 8192)
    for size in [64] * 40 + [512, 8192]:
        await sbp2_session.command(H("12 00 00 00 24 00"), size)
        assert (await sbp2_session.command(TEST_UNIT_READY, size)).data == bytes(size)


async def test_one_tasks_error_does_not_cost_another_its_command(sbp2_session):
    results = {}

    async def send(name, cdb):
        results[name] = (await sbp2_session.command(cdb)).good

    async with trio.open_nursery() as nursery:
        nursery.start_soon(send, "bad", b"\xee")
        nursery.start_soon(send, "good", TEST_UNIT_READY)
    assert results == {"bad": False, "good": True}


async def test_submit_tells_the_plain_truth_about_a_dead_agent(sbp2_session):
    silent = Command(TEST_UNIT_READY, notify=False)
    first, bad, last = await sbp2_session.submit(silent, Command(b"\xee"), Command(TEST_UNIT_READY))
    assert (await first.result()).good
    assert (await bad.result()).sense.code == "05/20/00"
    with pytest.raises(NoStatus) as caught:
        await last.result()
    assert caught.value.reason == "aborted"


async def test_a_command_without_notify(sbp2_session):
    assert (await sbp2_session.command(H("12 00 00 00 24 00"), 36, notify=False)).data[0] == 0x0E
    assert (await sbp2_session.command(b"\xee", notify=False)).sense.code == "05/20/00"
    assert (await sbp2_session.command(TEST_UNIT_READY)).good


async def test_a_timeout_costs_30_seconds_of_bus_time_and_resets_the_agent(sbp2_bus, sbp2_session):
    sbp2_bus.add_fault("hang", cure="agent-reset")
    with pytest.raises(NoStatus, match="within 30 s"):
        await sbp2_session.command(TEST_UNIT_READY)
    assert 30 < sbp2_bus.now < 30.1
    assert (await sbp2_session.command(TEST_UNIT_READY)).good


async def test_after_a_bus_reset_the_error_says_what_is_missing(sbp2_bus, sbp2_session):
    await sbp2_bus.bus_reset()
    with pytest.raises(NoStatus, match=r"type error.*has not reconnected"):
        await sbp2_session.read(0)
    await sbp2_session.reconnect()
    assert await sbp2_session.read(0) == bytes(512)


async def test_a_recovering_session_outlasts_expiry_and_unplugging(sbp2_bus, sbp2_target):
    disk = await sbp2_bus.add_initiator().login(recover=True)
    await disk.write(0, b"k" * 512)
    sbp2_target.unplug()
    with pytest.raises(NoStatus, match="no node with EUI-64"):
        await disk.read(0)
    sbp2_target.plug()
    assert await disk.read(0) == b"k" * 512
    assert disk.login_id == 1


async def test_unsolicited_status_is_enabled_again_after_each_block_and_reset(
    sbp2_bus, sbp2_target
):
    disk = await sbp2_bus.add_initiator().login()
    await disk.enable_unsolicited()
    assert (await disk.unsolicited()).sense.code == "06/29/00"
    await disk.command(b"\xee")
    await disk.command(TEST_UNIT_READY)
    sbp2_target.disk.trip_smart(1)
    assert (await disk.unsolicited()).sense.code == "01/5d/01"
    await sbp2_bus.bus_reset()
    sbp2_target.disk.trip_smart(2)
    await disk.reconnect()
    assert (await disk.unsolicited()).sense.code == "01/5d/02"


async def test_many_initiators_log_in_at_once(sbp2_bus):
    sbp2_bus.add_target(max_logins=11)
    refused = []

    async def join(initiator):
        try:
            await initiator.login(exclusive=False)
        except StatusError as error:
            refused.append(error.status.sbp_status)

    async with trio.open_nursery() as nursery:
        for _ in range(12):
            nursery.start_soon(join, sbp2_bus.add_initiator())
    assert refused == [8]
    assert len((await sbp2_bus.initiators["host"].query_logins()).logins) == 11


async def test_memory_stays_flat(sbp2_initiator, sbp2_session):
    async def pages_after(count):
        for _ in range(count):
            await sbp2_session.read(0, 16)
            await sbp2_session.command(b"\xee")
        return len(sbp2_initiator._host.memory._pages), len(sbp2_initiator._host.heap._sizes)

    assert await pages_after(300) == await pages_after(100)


async def test_the_raw_layer(sbp2_initiator, sbp2_target, sbp2_session):
    raw, agent = sbp2_initiator.raw, sbp2_session.command_block_agent
    disk = await raw.node_id(sbp2_target.eui64)
    orb = raw.store(H("80000000 00000000 ffc10000 00002000 8a900008 25000000 00000000 00000000"))
    await raw.write(disk, agent + AgentRegister.ORB_POINTER, orb.to_bytes(8))
    assert ((await raw.status()).orb, raw.peek(0x2000, 8).hex()) == (orb, "0001ffff00000200")
    assert await raw.read_quadlet(disk, agent) == 2
    with pytest.raises(TransactionError) as caught:
        await raw.lock(disk, Csr.BUSY_TIMEOUT, Lock.FETCH_ADD, bytes(4))
    assert caught.value.failure is Failure.TYPE_ERROR
    raw.unmap(0x2000, 8)
    await raw.write(disk, agent + AgentRegister.ORB_POINTER, orb.to_bytes(8))
    assert (await raw.status()).sbp_status == 0x4F
    assert await sbp2_session.read(0) == bytes(512)  # the driver takes over again


@pytest.mark.parametrize(
    "options",
    [
        {"data_in": 1, "data_out": b"x"},
        {"data_in": 65536, "page_table": "none"},
        {"page_size": 1000},
        {"max_payload": 3},
        {"page_table": "big"},
    ],
)
def test_a_command_that_no_orb_can_describe_is_refused(options):
    with pytest.raises(InputError):
        Command(READ_8K, **options)


async def test_no_target(sbp2_bus):
    with pytest.raises(NoStatus, match="no SBP-2 target"):
        await sbp2_bus.add_initiator().login()


async def test_a_stale_login_never_reaches_another_logical_unit(sbp2_bus):
    target, host = sbp2_bus.add_target(luns=2), sbp2_bus.add_initiator()
    first = await host.login(target)
    await first.read(0)
    await first.logout()
    second = await host.login(target, lun=1)
    await second.ready()
    with pytest.raises(NoStatus, match="a newer one has its place"):
        await first.write(0, b"0" * 512)
    assert await second.read(0) == bytes(512)


async def test_recovering_logins_keep_their_units_when_ids_are_dealt_anew(sbp2_bus):
    target, host = sbp2_bus.add_target(luns=3), sbp2_bus.add_initiator()
    await (await host.login()).logout()
    sessions = [await host.login(lun=lun, recover=True) for lun in (2, 0, 1)]
    target.power_cycle()
    for session in sessions:
        await session.write(0, bytes([1 + session.lun]) * 512, fua=True)
    assert [unit.medium.read(0, 1)[0] for unit in target.units] == [1, 2, 3]


@pytest.mark.parametrize("late", range(0, 240, 20))
async def test_a_late_packet_lands_in_no_other_commands_buffer(sbp2_bus, sbp2_session, late):
    await sbp2_session.write(9, b"9" * 512)
    sbp2_bus.add_fault("delay", kind="data", time=0.0099 + late / 1e6)
    with pytest.raises(NoStatus):
        await sbp2_session.read(9, timeout=0.01)
    await sbp2_session.write(0, b"0" * 512)
    assert await sbp2_session.read(0) == b"0" * 512


async def test_a_write_that_was_aborted_as_a_dummy_is_no_success(sbp2_bus):
    sbp2_bus.add_target(queue_depth=1)
    disk = await sbp2_bus.add_initiator().login()
    await disk.ready()
    write = Command(H("2a 00 00000000 00 0001 00"), 0, b"x" * 512)
    _, request = await disk.submit(Command(READ_8K, 8192), write)
    await disk.abort_task(request)
    with pytest.raises(StatusError, match="DUMMY ORB COMPLETED"):
        (await request.result()).check()


async def test_endless_resets_and_unit_attentions_end_in_an_error(sbp2_bus, sbp2_initiator):
    sbp2_bus.add_fault("bus-reset", chance=1)
    with pytest.raises(NoStatus, match="reset too often"):
        await sbp2_initiator.login()
    sbp2_bus.clear_faults()
    sbp2_bus.add_fault("check", sense="06/29/00", times=0)
    with pytest.raises(StatusError, match="06/29/00"):
        await (await sbp2_initiator.login()).ready(timeout=5)
    assert sbp2_bus.bus.packets < 2000


@pytest.mark.parametrize("method", ["logical_unit_reset", "agent_state", "flush", "logout"])
@pytest.mark.parametrize("trouble", ["reset", "expiry", "slow login"])
async def test_every_request_of_a_recovering_session_recovers(
    sbp2_bus, sbp2_target, sbp2_initiator, method, trouble
):
    disk = await sbp2_initiator.login(recover=True)
    await disk.ready()
    if trouble == "slow login":
        sbp2_bus.add_fault("slow-login", time=6)
    sbp2_target.unplug()
    await sbp2_bus.sleep(0.5 if trouble == "reset" else 3)
    sbp2_target.plug()
    await getattr(disk, method)()
    await sbp2_bus.sleep(10)
    assert len((await sbp2_initiator.query_logins()).logins) == (method != "logout")


async def test_a_recovering_session_hears_of_events_after_a_reset(
    sbp2_bus, sbp2_target, sbp2_initiator
):
    disk = await sbp2_initiator.login(recover=True)
    await disk.ready()
    await disk.enable_unsolicited()
    await sbp2_bus.bus_reset()
    sbp2_target.disk.trip_smart()
    assert (await disk.unsolicited()).sense.code == "01/5d/00"


async def test_a_cancelled_logout_still_counts(sbp2_session):
    with trio.move_on_after(5e-6):
        await sbp2_session.logout()
    await trio.sleep(0.001)
    assert not sbp2_session.logged_in


@pytest.mark.parametrize(
    ("size", "blocks", "counts"),
    [
        (512, 0, []),
        (512, 2048, [2048]),
        (512, 2049, [2048, 1]),
        (520, 2016, [2016]),
        (520, 2017, [2016, 1]),
    ],
)
async def test_a_read_is_split_only_beyond_a_mebibyte(sbp2_bus, size, blocks, counts):
    target = sbp2_bus.add_target(blocks=3000, block_size=size)
    disk, cdbs = await sbp2_bus.add_initiator().login(), []
    await disk.capacity()
    target.hooks.wrap(lambda run, unit, task: cdbs.append(task.cdb) or run(unit, task))
    assert len(await disk.read(5, blocks)) == blocks * size
    assert [int.from_bytes(cdb[7:9]) for cdb in cdbs] == counts
