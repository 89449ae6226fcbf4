import pytest
from hypothesis import example, given

from configrom import fetch_rom, parse_rom
from tests.configrom.images import BUS_INFO, DISK, NESTED, SHARED, block, patched, tangles


def fetch(image, unreadable=()):
    """The result and the offsets asked for. No event loop runs: nothing else may be awaited."""
    asked = []

    async def read_quadlet(offset):
        asked.append(offset)
        return None if offset in unreadable else image[offset : offset + 4] or None

    with pytest.raises(StopIteration) as stop:
        fetch_rom(read_quadlet).send(None)
    return stop.value.value, asked


def test_reads_in_address_order_and_no_further_than_needed():
    assert fetch(DISK + b"\xff" * 64) == (DISK, list(range(0, len(DISK), 4)))


def test_gap_is_not_read():
    start, leaf = BUS_INFO + block("81000002"), block("12345678")
    image, asked = fetch(start + b"junk" + leaf)
    assert image == start + bytes(4) + leaf
    assert len(start) not in asked


def test_unreadable_quadlet_is_zero_and_the_rest_is_read():
    assert fetch(DISK, unreadable={0x34})[0] == patched(DISK, 0x434, "00000000")
    assert fetch(DISK, unreadable={0x78})[0] == DISK[:-4]


def test_first_quadlet_can_end_it():
    assert fetch(DISK, unreadable={0}) == (b"", [0])
    assert fetch(bytes(64)) == (bytes(4), [0])
    assert fetch(b"\1abc" + bytes(64)) == (b"\1abc", [0])


def test_block_that_runs_out_of_the_rom_is_skipped():
    image, asked = fetch(patched(DISK, 0x428, "0100"))
    assert 0x2C not in asked
    assert parse_rom(image).model_name == "Disk0123"


@given(tangles)
@example(SHARED)
@example(NESTED)
@example(b"\xff" * 8)
def test_each_quadlet_once_and_within_the_rom(body):
    source = body.ljust(2048, b"\0")
    image, asked = fetch(source)
    assert len(set(asked)) == len(asked)
    assert len(image) == max(asked) + 4 <= 1024
    assert all(image[at : at + 4] == source[at : at + 4] for at in asked)
