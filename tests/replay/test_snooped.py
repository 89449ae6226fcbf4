"""Captures, which have no header."""

import random

import pytest

from sbp2sim import InputError
from sbp2sim.replay import replay_trace
from tests.commandline import EXAMPLES, cli
from tests.diff.recordings import READ_AND_WRITE, TO_HOST, Lines, record


def snooped(trace):
    capture = trace.with_suffix(".nosy")
    assert cli("convert", trace, capture).status == 0
    return capture


def assert_equal(capture, **options):
    result = replay_trace(capture, **options)
    assert result.equal, str(result.difference)
    return result


def test_the_rom_and_the_size_come_from_the_capture(tmp_path):
    trace = record(tmp_path, eui64="0123456789abcdef", model_id=9, speed="s200")
    result = assert_equal(snooped(trace), trace=tmp_path / "new.jsonl")
    assert result.packets == len(Lines(trace).find(kind="packet"))
    assert_equal(tmp_path / "new.jsonl")


def test_other_settings_come_from_the_caller(tmp_path):
    steps = "login\nready\ncdb 25 00 00000000 00 0000 00 in=8\ncdb 12 00 00 00 24 00 in=36"
    capture = snooped(record(tmp_path, steps, removable=True, quirks="ipod"))
    assert not replay_trace(capture).equal
    assert_equal(capture, removable=True, quirks="ipod")


@pytest.mark.parametrize("name", ["basics/two-initiators", "sbp2/task-management"])
def test_examples(tmp_path, name):
    assert_equal(snooped(record(tmp_path, (EXAMPLES / f"{name}.sbp2").read_text())), max_logins=2)


def test_node_ids_that_change_and_two_targets(tmp_path):
    steps = """target blocks=8
        target name=second blocks=16
        initiator other
        host: login
        ready
        write 0 out=11...
        unplug disk
        plug disk
        reconnect
        read 0
        login target=second
        ready
        cdb 25 00 00000000 00 0000 00 in=8
        """
    trace = record(tmp_path, steps)
    lines = Lines(trace)
    asked, sent = lines.find(length=512)[::2]
    assert lines.records[asked]["source"] != lines.records[sent]["source"]
    assert_equal(snooped(trace))


def test_what_was_on_the_disk_is_taken_from_its_first_read(tmp_path):
    (tmp_path / "disk.img").write_bytes(random.Random(2).randbytes(3 << 20))
    steps = "login\nready\nwrite 9 out=a5...\nread 4 blocks=4000\nread 0 blocks=8"
    lines = Lines(record(tmp_path, steps, image=tmp_path / "disk.img"))
    assert_equal(snooped(lines.path))
    last = lines.find(length=2048, **TO_HOST)[-1]
    difference = replay_trace(snooped(lines.flipped(last, 5, 1))).difference
    assert (difference.command, difference.offset) == ("READ(10) lba 0, 8 blocks", 2053)


def test_a_device_that_makes_other_choices(tmp_path):
    """Another login ID and fetch agent, writes without a response, and a busy ack."""
    lines = Lines(record(tmp_path))
    records = []
    for record_ in lines.records.values():
        packet = dict(record_)
        data, offset = packet.get("data", ""), packet.get("offset", "")
        if packet.get("tcode") == "write_response":
            continue
        if offset.startswith("fffff001"):
            packet["offset"] = offset.replace("fffff001002", "fffff010002")
            packet["offset"] = packet["offset"].replace("fffff001003", "fffff010003")
            records.append(packet | {"ack": "busy_x"})
            packet["ack"] = "complete"
        elif data.startswith("00100000ffc0fffff0010020"):
            packet["data"] = "00101234ffc0fffff0100020" + data[24:]
        elif data[32:40] in ("80030000", "80070000"):
            packet["data"] = data[:36] + "1234" + data[40:]
        records.append(packet)
    changed = lines.save(records)
    assert changed.read_text().count("1234ffc0") == changed.read_text().count("80071234") == 1
    assert_equal(snooped(changed))


def test_a_capture_without_the_login_is_refused(tmp_path):
    lines = Lines(record(tmp_path, READ_AND_WRITE))
    first = lines.find(kind="agent")[0]
    with pytest.raises(InputError, match=r"changed\.nosy: it holds no SBP-2 login"):
        replay_trace(snooped(lines.without(*range(2, first))))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("patch-examples.tracepoints.txt", "does not show requests that the controller answers"),
        ("jvc-gr-d20-a.ohci-debug.txt", "the data of block packets"),
        ("saffire.firebug.txt", "has a gap after packet 189"),
        ("idle-poll.nosy.txt", "no SBP-2 login"),
    ],
)
def test_real_captures_that_lack_too_much(samples, name, cause):
    with pytest.raises(InputError, match=cause):
        replay_trace(samples / "captures" / name)


@pytest.mark.parametrize(("profile", "size"), [("sbc", 512), ("cdrom", 2048)])
def test_the_command_set_comes_from_the_rom_and_the_medium_from_its_reads(tmp_path, profile, size):
    image = tmp_path / "medium.img"
    image.write_bytes(random.Random(1).randbytes(8 * size))
    steps = "login\nready\ncdb 25 00 00000000 00 0000 00 in=8\n"
    steps += f"cdb a8 00 00000003 00000002 00 00 in={2 * size}"  # READ(12)
    assert_equal(snooped(record(tmp_path, steps, image=image, profile=profile)))
