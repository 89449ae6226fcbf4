"""What commands cost in the simulator: large ones, small ones, and ten times as many."""

import os
import time
from functools import partial

import sbp2sim
from sbp2sim.scenario import Runner, parse_scenario
from tests.benchmarks.measure import MIB, bare_copy, child, command, paired, round_trip, row


def bulk(folder):
    bus_seconds = []

    async def transfer(size, writing, trace):
        """Seconds for each MiB."""
        async with sbp2sim.open_simulation(trace) as sim:
            sim.add_target()
            disk, data = await sim.add_initiator().login(), os.urandom(size)
            await disk.write(0, os.urandom(8 * MIB))
            start, bus, blocks = time.process_time(), sim.now, size // 512
            for lba in range(0, 8 * MIB // 512, blocks):
                await (disk.write(lba, data) if writing else disk.read(lba, blocks))
            bus_seconds.append((sim.now - bus) / 8)
            return (time.process_time() - start) / 8

    for size, writing, trace in [
        (65536, False, None),
        (MIB, False, None),
        (MIB, True, None),
        (MIB, False, folder / "bulk"),
        (MIB, True, folder / "bulk"),
    ]:
        ratio, seconds = paired(partial(sbp2sim.run, transfer, size, writing, trace), bare_copy, 5)
        work = f"{size >> 10} KiB {'writes' if writing else 'reads'}{', traced' * bool(trace)}"
        bus = bus_seconds[-1]
        detail = f"{bus / seconds:.1f} times real; the bus carries {MIB / bus / 1e6:.1f} MB/s"
        row(work, ratio, "a bare copy", detail)


def small(folder):
    async def reads():
        async with sbp2sim.open_simulation() as sim:
            sim.add_target()
            disk = await sim.add_initiator().login()
            await disk.read(0)
            start = time.process_time()
            for lba in range(1000):
                await disk.read(lba)
            return (time.process_time() - start) / 1000

    async def lifetimes():
        start = time.process_time()
        for _ in range(30):
            async with sbp2sim.open_simulation() as sim:
                sim.add_target()
                disk = await sim.add_initiator().login()
                (await disk.command(bytes.fromhex("12 00 00 00 24 00"), 36)).check()
                await disk.logout()
        return (time.process_time() - start) / 30

    for work, job in [
        ("A 512-byte read through trio", reads),
        ("New bus, discovery, login, command, logout", lifetimes),
    ]:
        ratio, seconds = paired(partial(sbp2sim.run, job), partial(sbp2sim.run, round_trip), 21)
        row(work, ratio, "a channel round trip", f"{seconds * 1e6:.0f} us")


def run(folder):
    path = folder / "reads.sbp2"
    path.write_text("login\nready\nrepeat 600\nread 0 blocks=2048\nend\n")
    for flags in [], ["--check"]:
        ratio, seconds = paired(
            lambda flags=flags: command("run", *flags, path).seconds,
            lambda: command("run", "-q", path).seconds,
            3,
        )
        row(f"{' '.join(['run', *flags])}, 1 MiB reads", ratio, "run -q", f"{seconds:.2f} s")
    ratio, seconds = paired(
        lambda: command("demo").seconds, lambda: child("-c", "import trio").seconds, 5
    )
    row("sbp2sim demo", ratio, "python -c 'import trio'", f"{seconds * 1000:.0f} ms")


def growth(folder):
    def seconds(text):
        scenario = parse_scenario(f"login\nready\n{text}")
        with sbp2sim.Simulation() as sim:
            runner, start = Runner(sim, scenario), time.process_time()
            sim.complete(runner.run())
            return time.process_time() - start

    def orbs(count):
        queue = "queue 28 00 00000000 00 0001 00 in=512"
        return f"repeat {count}\n{queue}\nend\nsubmit\nrepeat {count}\ncollect\nend\n"

    def faults(count):
        """Each waits for a packet or a block that never comes."""
        pending = (
            f"fault drop packet={10_000_000 + n}\nfault check sense=03/11/00 lba={1000 + n}\n"
            for n in range(count // 2)
        )
        return "".join(pending) + f"repeat {count}\nread 0\nend\n"

    for work, text, count in [
        ("ORBs in one list", orbs, 30_000),
        ("pending faults, and as many commands", faults, 10_000),
    ]:
        ratio, _ = paired(partial(seconds, text(count)), partial(seconds, text(count // 10)), 3)
        row(f"{count:,} {work}", ratio, "a tenth of them")
