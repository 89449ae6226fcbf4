"""The trio face: bus time, cancellation, repeatability."""

import asyncio

import pytest
import trio

import sbp2sim
from sbp2sim import InputError, LogicalUnit, Simulation, open_simulation
from sbp2sim.storage import SavedState

H = bytes.fromhex
ENDLESS = H("00000000 00001000 00000000 00000000 60000000").ljust(32, b"\0")


async def test_trio_time_is_bus_time(sbp2_bus, sbp2_session):
    await sbp2_session.read(0, 2048)
    assert trio.current_time() == pytest.approx(sbp2_bus.now, abs=1e-9)
    await sbp2_bus.bus_reset()
    await trio.sleep(3600)
    assert sbp2_bus.now > 3600
    with pytest.raises(sbp2sim.StatusError, match="LOGIN ID NOT RECOGNIZED"):
        await sbp2_session.reconnect()


@pytest.mark.parametrize("clock", ["mock_clock", "autojump_clock"])
def test_the_clocks_of_pytest_trio_serve(request, clock):
    async def main():
        async with open_simulation() as sim:
            await trio.sleep(10)
            return sim.now

    assert trio.run(main, clock=request.getfixturevalue(clock)) == 10


def test_on_the_real_clock_bus_time_still_costs_nothing():
    async def main():
        async with open_simulation() as sim:
            sim.add_target()
            await (await sim.add_initiator().login()).read(0)
            await trio.to_thread.run_sync(int)
            await sim.sleep(100_000)
            return sim.now

    assert 100_000 < trio.run(main) == sbp2sim.run(main)


@pytest.mark.parametrize("microseconds", range(0, 1200, 37))
async def test_a_cancelled_wait_leaves_all_in_order(sbp2_bus, sbp2_initiator, microseconds):
    with trio.move_on_after(microseconds / 1e6) as scope:
        disk = await sbp2_initiator.login()
        await disk.write(0, b"a" * 8192)
    assert scope.cancelled_caught
    assert sbp2_bus.now == pytest.approx(microseconds / 1e6, abs=1e-9)
    await trio.sleep(0.01)
    disk = next(iter(sbp2_initiator.sessions), None) or await sbp2_initiator.login()
    assert await disk.read(0, 16) in (bytes(8192), b"a" * 8192)
    await disk.write(0, b"b" * 8192)
    assert await disk.read(0, 16) == b"b" * 8192


async def test_an_endless_orb_list_cannot_starve_a_timeout(sbp2_initiator, sbp2_session):
    raw = sbp2_initiator.raw
    raw.poke(0x1000, ENDLESS)
    await raw.write(0xFFC0, sbp2_session.command_block_agent + 8, (0x1000).to_bytes(8))
    with pytest.raises(trio.TooSlowError), trio.fail_after(0.2):
        await raw.status()
    assert await sbp2_session.agent_state() == sbp2sim.AgentState.ACTIVE


def test_trios_random_order_does_not_reach_the_trace():
    async def main():
        events = []
        async with open_simulation() as sim:
            sim.subscribe(events.append)
            sim.add_target()
            disk = await sim.add_initiator().login()

            async def worker(lba, depth):
                async with trio.open_nursery() as nursery:
                    for child in range(depth):
                        nursery.start_soon(worker, lba * 4 + child, depth - 1)
                    with trio.move_on_after(0.0009):
                        await disk.read(lba)
                    await disk.read(lba)

            await worker(1, 3)
        return repr(events)

    assert len({sbp2sim.run(main) for _ in range(12)}) == 1


async def test_two_simulations_share_the_clock(autojump_clock):
    async def use(spin_up, ends):
        async with open_simulation() as sim:
            sim.add_target(spin_up=spin_up)
            await (await sim.add_initiator().login()).read(0)
            ends.append((sim.now, trio.current_time()))

    alone, ends = [], []
    await use(2, alone)
    start = trio.current_time()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(use, 2, ends)
        nursery.start_soon(use, 1, ends)
    assert ends[0][0] < ends[1][0] == alone[0][0]
    assert [clock - start for _, clock in ends] == pytest.approx([now for now, _ in ends], abs=1e-8)


async def test_errors_come_out_plain_and_a_cancelled_task_can_log_out(autojump_clock):
    statuses = []

    async def main():
        async with open_simulation() as sim:
            sim.add_target()
            disk = await sim.add_initiator().login()
            try:
                await trio.sleep_forever()
            finally:
                with trio.CancelScope(shield=True):
                    statuses.append(await disk.logout())

    with trio.move_on_after(1):
        await main()
    assert statuses[0].good
    with pytest.raises(KeyError):
        async with open_simulation():
            raise KeyError


async def test_a_bug_in_a_users_unit_ends_the_simulation_with_that_error(autojump_clock):
    class Broken(LogicalUnit):
        async def execute(self, task):
            raise ZeroDivisionError

    async def main():
        async with open_simulation() as sim:
            sim.add_target(units=[Broken()])
            await (await sim.add_initiator().login()).command(bytes(6))

    with pytest.raises(ZeroDivisionError):
        await main()


async def test_a_closed_simulation_says_so(autojump_clock):
    async with open_simulation() as sim:
        initiator = sim.add_initiator()
    with pytest.raises(RuntimeError, match="not running"):
        await initiator.login()


def test_closing_flushes_the_cache(tmp_path):
    with Simulation() as sim:
        sim.add_target(image=tmp_path / "disk", blocks=8)
        sim.complete(sim.complete(sim.add_initiator().login()).write(1, b"z" * 512))
        assert (tmp_path / "disk").read_bytes() == bytes(4096)
    assert (tmp_path / "disk").read_bytes()[512:1024] == b"z" * 512


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"name": "disk"}, "already a node named"),
        ({"lun1": {"blcks": 1}}, "lun 1: unknown setting 'blcks'; did you mean 'blocks'"),
        ({"lun1": {"speed": "s100"}}, "speed belongs to the whole target"),
        ({"lun1": "cdrom"}, "name one of its settings"),
        ({"lun32": {"blocks": 1}}, "the LUNs 0 to 31"),
        ({"luns": 2, "lun2": {"blocks": 1}}, "luns: 2 is too few"),
        ({"lun0": {"image": 5}}, "a file's name"),
        ({"blcks": 1}, "did you mean 'blocks'"),
        ({"blocks": 0}, "blocks: 0 is not between"),
        ({"quirks": "ipud"}, "did you mean 'ipod'"),
        ({"split_timeout": 9}, "split-timeout"),
        ({"units": []}, "at least one unit"),
    ],
)
def test_a_bad_target_is_refused_and_leaves_the_bus_alone(second, message):
    with Simulation() as sim:
        sim.add_target()
        with pytest.raises(InputError, match=message):
            sim.add_target(**second)
        assert sim.bus.size == 1


@pytest.mark.parametrize("limit", [5, float("inf")])
async def test_a_task_can_wait_for_a_listener(sbp2_bus, sbp2_session, limit):
    stored, times = trio.Event(), []

    def listen(event):
        if event.kind == "packet" and event.offset == sbp2_session.status_fifo:
            times.append(event.time / 1e9)
            stored.set()
            unsubscribe()

    unsubscribe = sbp2_bus.subscribe(listen)
    sbp2_bus.subscribe(lambda event: times and times.append(event.time / 1e9))
    await sbp2_session.submit(sbp2sim.Command(bytes(6)))
    with trio.fail_after(limit):
        await stored.wait()
    assert times == [sbp2_bus.now] * 2


def test_tasks_that_race_for_a_lock_repeat_after_a_sleep():
    async def main():
        order, lock = [], trio.Lock()
        async with open_simulation() as sim, trio.open_nursery() as nursery:

            async def worker(number):
                await sim.sleep(0)
                async with lock:
                    order.append(number)
                    await sim.sleep(1)

            for number in range(6):
                nursery.start_soon(worker, number)
        return order

    assert all(sbp2sim.run(main) == list(range(6)) for _ in range(10))


def test_the_first_image_stays_locked_while_another_medium_is_in(tmp_path):
    with Simulation() as sim, Simulation() as other:
        disk = sim.add_target(image=tmp_path / "a", blocks=8, removable=True).disk
        for image, blocks in (None, 4), (tmp_path / "a", None), (None, 4):
            disk.press_eject()
            disk.insert(image, blocks)
            with pytest.raises(InputError, match=str(tmp_path / "a")):
                other.add_target(image=tmp_path / "a")
        sim.close()
        assert other.add_target(image=tmp_path / "a").disk.blocks == 8


def test_a_damaged_password_names_its_file(tmp_path):
    (tmp_path / "a").write_bytes(bytes(4096))
    saved = SavedState.beside(tmp_path / "a")
    saved.put("password", 7)
    with Simulation() as sim, pytest.raises(InputError, match=r"a\.sbp2sim-state"):
        sim.add_target(image=tmp_path / "a", blocks=8)


def test_a_power_cut_tells_what_it_has_cost():
    with Simulation() as sim:
        target, events = sim.add_target(), []
        sim.complete(sim.complete(sim.add_initiator().login()).write(0, bytes(1024)))
        sim.subscribe(events.append)
        target.power_off()
    assert [e.value for e in events if e.kind == "unit" and e.topic == "lost"] == [
        "2 cached blocks"
    ]


def test_under_asyncio_the_error_says_what_to_use(tmp_path):
    (trace := tmp_path / "kept.jsonl").write_text("an earlier run")

    async def cell():
        with pytest.raises(RuntimeError, match=r"with Simulation\(\) as sim.*sim\.complete"):
            async with open_simulation(trace):
                pass
        with Simulation() as sim:
            sim.add_target()
            return sim.complete(sim.add_initiator().login()).logged_in

    assert asyncio.run(cell())
    assert trace.read_text() == "an earlier run"
