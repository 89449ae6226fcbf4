"""SIGKILL at seeded points during writes and saves of state.

SBP2SIM_KILLS sets how many; the full run is 200.
"""

import os
import random
import signal
import sys
import time
import traceback

import pytest

from sbp2sim import Simulation, StatusError
from sbp2sim.trace import read_trace

KILLS = int(os.environ.get("SBP2SIM_KILLS", "12"))
BLOCKS = 64


def block(stamp):
    return stamp.to_bytes(4) * 128


def mode_page(stamp):
    """Two saved fields that must change together: WCD, and POWER/PERFORMANCE."""
    return bytes([0, 0, 0, 0, 6, 11, stamp & 1, 2, 0, 0, 0, 0, 0, BLOCKS, stamp & 255, 0, 0])


def work(folder, seed, tell):
    """Never returns. Tells each step before it begins, and each promise once it is made."""
    rng, cache_off, cached = random.Random(seed), False, {}
    sim = Simulation(folder / ("trace.gz" if seed % 4 == 0 else "trace"))
    sim.add_target(image=folder / "disk", blocks=BLOCKS, serial="master")
    run = sim.complete
    disk = run(sim.add_initiator().login())
    run(disk.ready())
    for stamp in range(1, 10**9):
        lba, action = rng.randrange(BLOCKS - 8), rng.random()
        if action < 0.7:
            count, fua = rng.randint(1, 8), action < 0.3
            run(disk.write(lba, block(stamp) * count, fua=fua))
            for index in range(lba, lba + count):
                cached[index] = stamp
                if fua or cache_off:
                    tell("block", index, stamp)
        elif action < 0.8:
            run(disk.flush())
            for index, written in cached.items():
                tell("block", index, written)
        elif action < 0.9:
            tell("saving-mode", 0, stamp)
            run(disk.command(bytes.fromhex("15 11 00 00 11 00"), 0, mode_page(stamp))).check()
            cache_off = bool(stamp & 1)
            tell("mode", 0, stamp)
        else:
            tell("saving-password", 0, stamp)
            run(disk.set_password(str(stamp)))
            tell("password", 0, stamp)


def kill_during_work(folder, seed):
    reading, writing = os.pipe()
    pid = os.fork()
    if not pid:
        try:
            work(folder, seed, lambda *words: os.write(writing, ("%s %d %d\n" % words).encode()))  # noqa: UP031
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writing)
    rng = random.Random(seed)
    with open(reading) as told:
        try:
            lines = [told.readline() for _ in range(rng.randint(200, 900))]
            time.sleep(rng.random() / 500)
        finally:
            os.kill(pid, signal.SIGKILL)
        lines += told.readlines()
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
    return {(what, int(index)): int(stamp) for what, index, stamp in map(str.split, lines)}


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("seed", range(KILLS))
def test_nothing_that_was_promised_is_lost(tmp_path, seed):
    promised = kill_during_work(tmp_path, seed)

    image = (tmp_path / "disk").read_bytes()
    for index in range(BLOCKS):
        found = int.from_bytes(image[index * 512 :][:4])
        assert image[index * 512 :][:512] == block(found)
        assert found >= promised.get(("block", index), 0)

    def old_or_new(what):
        return {promised.get((what, 0)), promised.get((f"saving-{what}", 0))}

    with Simulation() as sim:
        sim.add_target(image=tmp_path / "disk", serial="master")
        initiator, admitted = sim.add_initiator(), 0
        for stamp in old_or_new("password"):
            try:
                sim.complete(sim.complete(initiator.login(password=str(stamp or ""))).logout())
                admitted += 1
            except StatusError:
                continue
        assert admitted == 1
        disk = sim.complete(initiator.login(password="master"))
        sim.complete(disk.ready())
        page = sim.complete(disk.command(bytes.fromhex("1a 08 c6 00 11 00"), 17)).check()
        allowed = {(0, 255) if s is None else (s & 1, s & 255) for s in old_or_new("mode")}
        assert (page[6], page[14]) in allowed

    warnings = []
    (trace,) = tmp_path.glob("trace*")
    events = list(read_trace(trace, warnings.append))
    assert len(events) > 100
    assert len(warnings) == 1
