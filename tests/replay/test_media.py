"""Replays without the files that a recording was made on."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim import Simulation
from sbp2sim.rbc import MemoryMedium, RbcUnit
from sbp2sim.replay import replay_trace
from sbp2sim.replay.media import ReplayMedium
from sbp2sim.storage import medium
from sbp2sim.trace import read_trace
from tests.diff.recordings import Lines, record

CONTENT = random.Random(1).randbytes(32 * 512)
READ_OBJECT = "cdb c0 00 0000000000000002 00000001 00000007 00 in=512\nexpect data=0b...\n"
MAKE_OBJECT = """login
ready
cdb c3 00000007 0000000000000010 00 in=12
cdb c1 00 0000000000000002 00000001 00000007 00 out=0b...
cdb c1 00 0000000000000009 00000001 00000007 00 out=0c...
set-password secret
"""


@pytest.fixture
def image(tmp_path):
    (tmp_path / "disk.img").write_bytes(CONTENT + bytes(32 * 512))
    return tmp_path / "disk.img"


def content(trace):
    found = [event for event in read_trace(trace) if event.kind == "medium_content"]
    return [(event.medium, event.objects, event.offset, event.data) for event in found]


def files(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_only_what_was_there_and_is_read_is_recorded_and_only_once(tmp_path, image):
    steps = "login\nready\nwrite 2 fua=yes out=a5...\nread 1 blocks=3\nread 1\nread 40 blocks=16"
    trace = record(tmp_path, steps, image=image)
    assert content(trace) == [
        (0, False, 512, CONTENT[512:1024]),
        (0, False, 1536, CONTENT[1536:2048]),
    ]
    image.unlink()
    assert replay_trace(trace).equal
    assert not image.exists()


def test_a_changed_byte_of_the_images_data_is_found(tmp_path, image):
    lines = Lines(record(tmp_path, "login\nready\nread 3", image=image))
    (line,) = lines.find(kind="packet", length=512)
    difference = replay_trace(lines.flipped(line, 77, 1)).difference
    assert (difference.a.line, difference.offset) == (line, 77)
    assert difference.actual == f"{CONTENT[3 * 512 + 77]:02x}"


def test_cached_data_that_a_power_cut_loses(tmp_path, image):
    steps = "login\nready\nwrite 2 out=a5...\nread 2\npower-cycle\nlogin\nready\nread 2"
    assert replay_trace(record(tmp_path, steps, image=image)).equal


def test_a_format_erases_what_was_there(tmp_path, image):
    steps = "login\nready\nread 0\ncdb 04 00 00 00 00 00\nready\nread 0 blocks=2\nexpect data=00..."
    assert replay_trace(record(tmp_path, steps, image=image, format_time=0.1)).equal


def test_a_read_only_image(tmp_path, image):
    image.chmod(0o444)
    trace = record(tmp_path, "login\nready\nwrite 0 out=00...\nexpect check 07/27/00", image=image)
    assert replay_trace(trace).equal


def test_saved_state_and_objects(tmp_path, image):
    record(tmp_path, MAKE_OBJECT, image=image, enable="objects")
    steps = "login password=secret\nready\n" + READ_OBJECT
    trace = record(tmp_path, steps, "later", image=image, enable="objects")
    assert content(trace) == [(0, True, 1024, b"\x0b" * 512)]
    before = files(tmp_path)
    assert replay_trace(trace).equal
    assert files(tmp_path) == before


def test_inserted_images(tmp_path, image):
    record(tmp_path, MAKE_OBJECT, image=image, enable="objects")
    swap = "press-eject\ninsert {}\nready\ncdb 25 00 00000000 00 0000 00 in=8\n".format
    steps = [
        "login\nready\n",
        swap("image=disk.img") + READ_OBJECT + "read 0\nwrite 1 out=a5...\n",
        swap("image=disk.img blocks=8") + "read 1\n",
        swap("image=new.img blocks=16") + "read 0\nwrite 0 out=77...\n",
        swap("image=disk.img write-protect=yes") + "read 0 blocks=2\n",
        swap("blocks=4") + "read 0\n",
    ]
    trace = record(tmp_path, "".join(steps), "swaps", removable=True, enable="objects")
    (tmp_path / "new.img").unlink()
    before = files(tmp_path)
    assert replay_trace(trace).equal
    assert replay_trace(trace, removable=True, blocks=5).equal
    assert files(tmp_path) == before


def test_a_host_error_is_told(tmp_path):
    class Broken(MemoryMedium):
        def read(self, offset, length):
            raise OSError(5, "Input/output error")

    async def read():
        session = await simulation.add_initiator().login()
        await session.ready()
        await session.command(bytes.fromhex("28000000000000000100"), data_in=512)

    with Simulation(tmp_path / "trace") as simulation:
        simulation.add_target(units=[RbcUnit(medium=Broken(4096))])
        simulation.complete(read())
    result = replay_trace(tmp_path / "trace")
    assert not result.equal
    assert "Input/output error" in result.notes[0]


RANGES = st.tuples(st.integers(0, 60), st.integers(1, 20))


@given(st.lists(RANGES), RANGES)
def test_ranges_against_a_set(added, asked):
    ranges, model = medium.IntervalSet(), set()
    for start, length in added:
        ranges.add(start, start + length)
        model |= set(range(start, start + length))
    gaps = ranges.gaps(asked[0], sum(asked))
    assert all(start < end for start, end in gaps)
    assert [n for gap in gaps for n in range(*gap)] == [
        n for n in range(asked[0], sum(asked)) if n not in model
    ]


def test_ranges_forget_only_the_distant_past(monkeypatch):
    monkeypatch.setattr(medium, "MAX_RANGES", 4)
    ranges = medium.IntervalSet()
    for start in range(0, 100, 2):
        ranges.add(start, start + 1)
    assert ranges.gaps(0, 1) == [(0, 1)]
    assert ranges.gaps(92, 99) == [(93, 94), (95, 96), (97, 98)]


def test_a_witness_leaves_out_zeros_and_tells_in_pieces():
    inner, told = MemoryMedium(1 << 20), []
    inner.write(8192, b"\1" * 70_000)
    medium.RecordingMedium(inner, lambda offset, data: told.append((offset, len(data)))).read(
        0, 1 << 20
    )
    assert told == [(8192, 65536), (73728, 4464)]


@given(st.lists(st.tuples(st.integers(0, 60_000), st.integers(1, 40_000), st.integers(-1, 2))))
def test_a_replay_medium_against_bytes(changes):
    spilled, model = ReplayMedium(100_000), bytearray(100_000)
    for offset, length, value in changes:
        model[offset : offset + length] = bytes([max(value, 0)]) * length
        if value < 0:
            spilled.erase(offset, offset + length)
        else:
            spilled.write(offset, bytes([value]) * length)
    assert spilled.read(3, 99_990) == model[3:99_993]
    spilled.close()
