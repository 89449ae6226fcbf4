"""`make bench`: each figure beside its goal. Arguments pick groups: bulk small tools start scale"""

import os
import platform
import statistics
import sys
import tempfile
import time
from pathlib import Path

import sbp2sim
from tests.benchmarks.measure import MIB, REPEATS, bare_copy, child, median, round_trip


def row(work, figure, goal="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{work:44} {figure:48} {goal:24} {verdict}".rstrip(), flush=True)


async def timed(sim, action, count):
    """Wall and bus seconds for one `action(index)`."""
    wall, bus = time.perf_counter(), sim.now
    for index in range(count):
        await action(index)
    return (time.perf_counter() - wall) / count, (sim.now - bus) / count


def bulk(folder):
    async def transfer(size, writing, trace):
        async with sbp2sim.open_simulation(trace) as sim:
            sim.add_target()
            disk, data = await sim.add_initiator().login(), os.urandom(size)
            await disk.write(0, os.urandom(16 * MIB))
            blocks, count = size // 512, 16 * MIB // size

            def action(index):
                return (
                    disk.write(index * blocks, data)
                    if writing
                    else disk.read(index * blocks, blocks)
                )

            samples = [await timed(sim, action, count) for _ in range(REPEATS)]
        return tuple(map(statistics.median, zip(*samples, strict=True)))

    copy = median(bare_copy)
    for size, writing, trace, goal in [
        (65536, False, None, 2),
        (MIB, False, None, 10),
        (MIB, True, None, 10),
        (MIB, False, folder / "bulk", 1),
        (MIB, True, folder / "bulk", 1),
    ]:
        wall, bus = sbp2sim.run(transfer, size, writing, trace)
        work = f"{size >> 10} KiB {'writes' if writing else 'reads'}, {'' if trace else 'un'}traced"
        rate, copies = size / bus / 1e6, wall / size * MIB / copy
        figure = f"{bus / wall:.1f} x real; bus {rate:.1f} MB/s; {copies:.1f} bare copies"
        row(work, figure, f"{goal} x real, 35-47 MB/s", bus / wall >= goal and 35 <= rate <= 47)


def small(folder):
    async def reads():
        async with sbp2sim.open_simulation() as sim:
            sim.add_target()
            disk = await sim.add_initiator().login()
            await disk.read(0)
            return (await timed(sim, disk.read, 1000))[0]

    async def lifetimes():
        start = time.perf_counter()
        for _ in range(30):
            async with sbp2sim.open_simulation() as sim:
                sim.add_target()
                disk = await sim.add_initiator().login()
                (await disk.command(bytes.fromhex("12 00 00 00 24 00"), 36)).check()
                await disk.logout()
        return (time.perf_counter() - start) / 30

    for work, job, goal in [
        ("512-byte reads, one at a time", reads, 8),
        ("New bus, discovery, login, command, logout", lifetimes, 200),
    ]:
        pairs = [(sbp2sim.run(job), sbp2sim.run(round_trip)) for _ in range(REPEATS)]
        each = statistics.median(each for each, _ in pairs)
        trips = statistics.median(each / trip for each, trip in pairs)
        row(work, f"{trips:.1f} round trips; {each * 1e6:.0f} us", f"at most {goal}", trips <= goal)


def tools(folder):
    async def record(path, blocks, packets):
        async with sbp2sim.open_simulation(path) as sim:
            sim.add_target()
            disk, data = await sim.add_initiator().login(), os.urandom(512 * blocks)
            while sim.bus.packets < packets:
                await disk.write(0, data)
                await disk.read(0, blocks)
            await disk.flush()
            await disk.logout()
            return sim.bus.packets

    for kind, blocks in ("64 KiB", 128), ("512-byte", 1):
        short, long = folder / "short", folder / "long"
        sbp2sim.run(record, short, blocks, 20_000)
        packets = sbp2sim.run(record, long, blocks, 200_000)
        for tool, files in (
            ("show", 1),
            ("check", 1),
            ("replay", 1),
            ("diff", 2),
            ("diff --labels", 2),
        ):
            command = "-m", "sbp2sim", *tool.split()
            runs = [child(*command, *[long] * files) for _ in range(3)]
            rate, large = packets / statistics.median(run[0] for run in runs), runs[0][1]
            small = child(*command, *[short] * files)[1]
            figure = f"{rate:,.0f} packets/s; {large:.0f} MB, {small:.0f} MB at a tenth"
            met = rate >= 50_000 and large < 1.2 * small
            row(f"{tool}, {kind} commands", figure, "50,000, flat memory", met)


def start(folder):
    pairs = [(child("-m", "sbp2sim", "demo")[0], child("-c", "import trio")[0]) for _ in range(9)]
    demo, trio_alone = map(statistics.median, zip(*pairs, strict=True))
    figure = f"{demo / trio_alone:.1f} x 'import trio'; {demo * 1000:.0f} ms"
    row("sbp2sim demo, whole process", figure, "at most 4", demo <= 4 * trio_alone)


def scale(folder):
    for work, kind, count, repeats in [
        ("A 2 TiB sparse disk", "disk", 2**32, 3),
        ("A million commands", "commands", 1_000_000, 1),
        ("62 initiators", "initiators", 62, 3),
    ]:
        runs = [
            [child("-m", "tests.benchmarks.scale", kind, n) for n in (count, count // 10)]
            for _ in range(repeats)
        ]
        large, tenth = (statistics.median(float(run[i][2]) for run in runs) for i in (0, 1))
        memory, change = runs[0][0][1], large / tenth - 1
        figure = f"{memory:.0f} MB; {large * 1e6:.0f} us a command, {change:+.0%} on a tenth"
        row(work, figure, "150 MB, within 20%", memory < 150 and change <= 0.2)


GROUPS = {group.__name__: group for group in (bulk, small, tools, start, scale)}


def main(names):
    if unknown := set(names) - GROUPS.keys():
        sys.exit(f"no group named {unknown.pop()}; choose from {' '.join(GROUPS)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    row("Baseline: bare copy of 1 MiB by packets", f"{median(bare_copy) * 1e6:.0f} us")
    trip = median(lambda: sbp2sim.run(round_trip))
    row("Baseline: memory channel round trip", f"{trip * 1e6:.1f} us")
    with tempfile.TemporaryDirectory() as folder:
        for name in names or GROUPS:
            GROUPS[name](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
