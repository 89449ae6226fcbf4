"""One large job in a process of its own, so that its memory can be measured: KIND COUNT."""

import random
import sys
import tempfile
import time
from pathlib import Path

import trio

import sbp2sim
from tests.benchmarks.measure import child, row


async def disk(sim, blocks):
    """Scattered 4 KiB writes and reads on a sparse image."""
    with tempfile.TemporaryDirectory() as folder:
        sim.add_target(image=Path(folder, "disk"), blocks=blocks)
        session, rng = await sim.add_initiator().login(), random.Random(1)
        await session.read(0)
        start = time.process_time()
        for _ in range(5000):
            lba = rng.randrange(blocks - 8)
            await session.write(lba, bytes([lba & 255]) * 4096)
            assert await session.read(lba, 8) == bytes([lba & 255]) * 4096
        await session.flush()
        return (time.process_time() - start) / 10_000


async def commands(sim, count):
    sim.add_target()
    session = await sim.add_initiator().login()
    start = time.process_time()
    for index in range(count):
        await session.read(index & 0xFFFF)
    return (time.process_time() - start) / count


async def initiators(sim, count):
    """All of them reading at once."""
    target = sim.add_target(max_logins=62)
    hosts = [sim.add_initiator() for _ in range(count)]
    sessions = [await host.login(target.eui64, exclusive=False) for host in hosts]
    each = 18_600 // count

    async def work(session):
        for lba in range(each):
            await session.read(lba)

    for session in sessions:
        await session.read(0)
    start = time.process_time()
    async with trio.open_nursery() as nursery:
        for session in sessions:
            nursery.start_soon(work, session)
    return (time.process_time() - start) / (each * count)


def scale(folder):
    for work, kind, count in [
        ("A command on a 2 TiB sparse disk", "disk", 2**32),
        ("One of 100,000 commands", "commands", 100_000),
        ("A command of one of 62 initiators", "initiators", 62),
    ]:
        large, tenth = (child("-m", __name__, kind, n) for n in (count, count // 10))
        detail = f"{large.megabytes:.0f} MB; a tenth: {tenth.megabytes:.0f} MB"
        row(work, float(large.printed) / float(tenth.printed), "at a tenth of the size", detail)


async def main(kind, count):
    async with sbp2sim.open_simulation() as sim:
        job = {"disk": disk, "commands": commands, "initiators": initiators}[kind]
        print(await job(sim, int(count)))


if __name__ == "__main__":
    sbp2sim.run(main, *sys.argv[1:])
