import pytest

import sbp2sim
from busmodel import Ack, RCode
from sbp2sim import InputError, NoStatus
from sbp2sim.faults.fault import KINDS
from sbp2sim.target.hooks import RESETS

READ_8K = bytes.fromhex("28 00 00000000 00 0010 00")
WRITE_8K = bytes.fromhex("2a 00 00000000 00 0010 00")
TEST_UNIT_READY = bytes(6)


@pytest.fixture
def events():
    return []


def affected(events):
    """The packets that a fault was reported for. `events` began with the simulation."""
    packets = [event for event in events if event.kind == "packet"]
    return [packets[event.packet - 1] for event in events if event.kind == "fault" and event.packet]


async def start(sim, events, **settings):
    sim.subscribe(events.append)
    sim.add_target(**settings)
    disk = await sim.add_initiator().login()
    await disk.ready()
    return disk


@pytest.mark.parametrize(
    ("action", "options", "cdb", "ack", "sbp_status"),
    [
        ("drop", {}, READ_8K, Ack.MISSING, 0x40),
        ("drop", {"response": True}, WRITE_8K, Ack.MISSING, 0x42),
        ("lose-ack", {}, READ_8K, Ack.MISSING, 0x40),
        ("busy", {"times": 16}, READ_8K, Ack.BUSY_X, 0x44),
        ("busy", {"times": 15}, READ_8K, Ack.BUSY_X, 0),
        ("bad-crc", {}, READ_8K, Ack.DATA_ERROR, 0x4D),
        ("bad-crc", {}, WRITE_8K, Ack.MISSING, 0x40),
        ("rcode", {}, READ_8K, Ack.PENDING, 0x4F),
        ("rcode", {"rcode": "conflict-error", "response": True}, WRITE_8K, Ack.COMPLETE, 0x4C),
        ("delay", {"time": 0.099, "response": True}, WRITE_8K, Ack.COMPLETE, 0),
        ("delay", {"time": 0.101, "response": True}, WRITE_8K, None, 0x42),
    ],
)
async def test_what_each_fault_does_to_a_data_packet(
    sbp2_bus, events, action, options, cdb, ack, sbp_status
):
    disk = await start(sbp2_bus, events)
    fault = sbp2_bus.add_fault(action, kind="data", **options)
    buffer = {"data_in": 8192} if cdb is READ_8K else {"data_out": bytes(8192)}
    assert (await disk.command(cdb, **buffer)).status.sbp_status == sbp_status
    assert fault.hits == options.get("times", 1)
    assert ack in (None, affected(events)[0].ack)
    assert (await disk.command(cdb, **buffer)).good


async def test_a_lost_ack_still_delivers_and_a_drop_does_not(
    sbp2_bus, sbp2_initiator, sbp2_session
):
    for action, reaches in ("drop", False), ("lose-ack", True):
        sbp2_bus.add_fault(action, address=0x5000, length=36)
        await sbp2_session.command(bytes.fromhex("120000002400"), 36, buffer=(0xFFC1, 0x5000))
        assert any(sbp2_initiator.raw.peek(0x5000, 36)) == reaches


SHAPES = {
    "rom": (4, 4),
    "management-agent": (1, 8),
    "management-orb": (5, 32),
    "management-response": (1, 16),
    "login-status": (1, 8),
    "management-status": (1, 8),
    "agent-state": (4, 4),
    "agent-reset": (0, 4),
    "orb-pointer": (1, 8),
    "doorbell": (0, 4),
    "fast-start": (1, 64),  # two pointers, the ORB, and two page table elements
    "unsolicited-status-enable": (0, 4),
    "orb": (5, 32),
    "next-orb": (5, 8),
    "page-table": (5, 16),
    "data": (1, 2048),
    "status": (1, 8),
    "unsolicited": (1, 24),
    "write-response": (2, 0),
}


@pytest.mark.parametrize("kind", [*KINDS, "write-response"])
async def test_each_kind_picks_its_packet(sbp2_bus, events, kind):
    sbp2_bus.subscribe(events.append)
    sbp2_bus.add_target(fast_start=kind == "fast-start")
    sbp2_bus.add_fault("busy", kind=kind, times=1)
    sbp2_bus.targets["disk"].node.csr.retry_limit = 1
    disk = await sbp2_bus.add_initiator().login()
    await disk.enable_unsolicited()
    await disk.unsolicited()
    for _ in range(2):
        await disk.command(READ_8K, 8192)
    await disk.agent_state()
    await disk.reset_agent()
    await disk.logout()
    assert [(packet.tcode, packet.length) for packet in affected(events)] == [SHAPES[kind]]


async def test_by_number_sender_and_skip(sbp2_bus, events):
    disk = await start(sbp2_bus, events)
    number = sbp2_bus.bus.packets + 3
    sbp2_bus.add_fault("busy", packet=number)
    sbp2_bus.add_fault("busy", sender="disk", kind="data", skip=2)
    await disk.command(READ_8K, 8192)
    assert next(event.packet for event in events if event.kind == "fault") == number
    assert [packet.ack for packet in affected(events)] == [Ack.BUSY_X] * 2
    assert affected(events)[1].offset == 0x5000_0000  # the third of four
    assert sbp2_bus.bus.interceptor is None


def test_a_seed_fixes_the_chances():
    def hits(seed):
        async def main():
            events = []
            async with sbp2sim.open_simulation() as sim:
                disk = await start(sim, events)
                sim.add_fault("busy", chance="30%", seed=seed)
                await disk.read(0, 400)
            return [event.packet for event in events if event.kind == "fault"]

        return sbp2sim.run(main)

    assert hits(1) == hits(1) != hits(2)
    assert 25 < len(hits(1)) < 75


async def test_status_first(sbp2_bus, events):
    disk = await start(sbp2_bus, events)
    sbp2_bus.add_fault("status-first")
    assert (await disk.command(TEST_UNIT_READY)).good
    await sbp2_bus.sleep(0.001)
    *_, status, response = (event for event in events if event.kind == "packet")
    assert (status.offset, response.tcode, response.rcode) == (disk.status_fifo, 2, RCode.COMPLETE)


@pytest.mark.parametrize(
    ("action", "options", "block"),
    [
        ("short-status", {}, "4a 02052100"),
        ("short-status", {"size": 8}, "49"),
        ("short-status", {"size": 12}, "4a 02052100"),
        ("set-status", {"data": bytes(range(24))}, "4f " + bytes(range(24)).hex()),
    ],
)
async def test_status_blocks_of_any_length(sbp2_bus, events, action, options, block):
    disk = await start(sbp2_bus, events, blocks=8)
    sbp2_bus.add_fault(action, **options)
    await disk.command(READ_8K, 8192)
    (packet,) = affected(events)
    expected = bytes.fromhex(block)
    assert packet.data[:1] + packet.data[8:] == expected


async def test_a_power_cut_loses_the_cache_and_lasts_its_time(sbp2_bus, events):
    disk = await start(sbp2_bus, events)
    await disk.write(0, b"x" * 512)
    sbp2_bus.add_fault("power-cut", kind="orb", time=2)
    with pytest.raises(NoStatus, match="reset"):
        await disk.flush()
    assert await sbp2_bus.initiators["host"].discover() == []
    await sbp2_bus.sleep(2)
    assert await (await sbp2_bus.initiators["host"].login()).read(0) == bytes(512)


@pytest.mark.parametrize("cure", RESETS)
async def test_a_hang_ends_at_its_cure_and_not_before(sbp2_bus, events, cure):
    disk = await start(sbp2_bus, events)
    sbp2_bus.add_fault("hang", cure=cure)
    worked = []
    for reset in RESETS:
        if reset == "power-cycle":
            sbp2_bus.targets["disk"].power_cycle()
            disk = await sbp2_bus.initiators["host"].login()
        elif reset == "bus-reset":
            await sbp2_bus.bus_reset()
            await disk.reconnect()
        else:
            await getattr(disk, reset.replace("agent-reset", "reset_agent").replace("-", "_"))()
        (request,) = await disk.submit(sbp2sim.Command(TEST_UNIT_READY))
        await sbp2_bus.sleep(1)
        worked += [reset] * request.done
    assert worked == list(RESETS[RESETS.index(cure) :])


async def test_clearing_ends_a_hang_and_lets_the_command_finish(sbp2_bus, events):
    disk = await start(sbp2_bus, events)
    sbp2_bus.add_fault("hang", lba=9, scope="all", cure="power-cycle")
    await disk.read(0, 9)
    (request,) = await disk.submit(sbp2sim.Command(READ_8K, 8192))
    await sbp2_bus.sleep(0.001)
    with pytest.raises(NoStatus, match="LOGOUT got no status"):
        await disk.logout()
    assert not request.done
    sbp2_bus.clear_faults()
    assert (await request.result()).good
    assert (await disk.logout()).good


@pytest.mark.parametrize(
    ("action", "options", "message"),
    [
        ("dorp", {}, "did you mean 'drop'"),
        ("drop", {"knd": "data"}, "did you mean 'kind'"),
        ("drop", {"chance": 2}, "not a chance"),
        ("drop", {"lba": 5}, "lba= has no meaning"),
        ("check", {"sense": "2/4/1", "kind": "data"}, "kind= has no meaning"),
        ("short-status", {"kind": "data"}, "acts only on"),
        ("drop", {"lun": 1}, "'disk' has no LUN 1"),
        ("drop", {"time": 1, "duration": 2}, "mean the same"),
        ("reject", {"kind": "data"}, "kind= has no meaning"),
        ("drop", {"sbp_status": 4}, "sbp-status= has no meaning"),
        ("hang", {"target": "dsk"}, "did you mean 'disk'"),
    ],
)
async def test_a_fault_that_makes_no_sense_is_refused(
    sbp2_bus, sbp2_target, action, options, message
):
    with pytest.raises(InputError, match=message):
        sbp2_bus.add_fault(action, **options)
