"""`convert`, and `rom` on what it converts."""

import gzip
import json
import sys

import pytest

from busmodel import CONFIG_ROM, BusReset, Packet
from configrom import BusInfo, Immediate, build_rom
from sbp2sim.cli import main
from sbp2sim.trace import TraceWriter
from tests.commandline import EXAMPLES, cli
from tests.trace.captures.texts import NOSY_LOG, OHCI, TEXTS
from tests.trace.wire import DISK, HOST, THIRD, flat, lines_of, parse, read, reset


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log").write_text(OHCI)
    return tmp_path


@pytest.fixture
def demo(folder, capsys):
    assert main(["demo", "--trace", "demo"]) == 0
    capsys.readouterr()
    return (folder / "demo").read_bytes()


@pytest.mark.parametrize(
    "data", [*(text.encode() for text in TEXTS.values()), NOSY_LOG], ids=[*TEXTS, "log"]
)
@pytest.mark.parametrize("name", ["out.jsonl", "out.jsonl.gz"])
def test_a_trace_keeps_all_of_a_capture(folder, data, name):
    (folder / "in").write_bytes(data)
    assert main(["convert", "in", name]) == 0
    assert parse((folder / name).read_bytes()) == parse(data)
    assert (folder / name).read_bytes()[:1] == (b"\x1f" if name.endswith(".gz") else b"{")


def test_a_trace_is_copied_unchanged(folder, demo, capsys):
    assert main(["convert", "demo", "copy"]) == 0
    assert ((folder / "copy").read_bytes(), capsys.readouterr().err) == (demo, "")


@pytest.mark.parametrize("words", ["out.nosy", "out.BIN", "out --to nosy", "out.nosy.gz"])
def test_a_nosy_log_has_the_crc_that_a_real_bus_carried(folder, words):
    (folder / "in").write_text(
        '{"format":"sbp2sim-trace","version":1,"targets":[]}\n'
        '{"kind":"reset","time":999999000,"generation":1,"self_ids":[2152038548],"nodes":["a"]}\n'
        '{"kind":"packet","time":1000009000,"tcode":"read_block_response","source":"ffc2",'
        '"destination":"ffc0","tlabel":50,"speed":"s400","rcode":"address_error","rt":0,'
        '"length":0,"ack":"complete","data":""}\n'
    )
    assert main(["convert", "in", *words.split()]) == 0
    log = (folder / words.split()[0]).read_bytes()
    assert (gzip.decompress(log) if words.endswith(".gz") else log) == NOSY_LOG


def test_data_in_a_nosy_log_is_padded_and_little_endian(folder):
    (folder / "in").write_text(
        "     7  dest=0xffc1, tl=0x00, write_block_request, src=0xffc0, offs=0x000000005000,"
        " data_length=0x0005, extended_tcode=0x0000, data=[31333934 ab], ack_pending\n"
    )
    assert main(["convert", "in", "out.bin"]) == 0
    words = (folder / "out.bin").read_bytes().hex(" ", 4).split()
    assert words[:6] == ["28000000", "00000000", "1001c1ff", "0000c0ff", "00500000", "00000500"]
    assert words[7:9] + words[10:] == ["34393331", "000000ab", "02000000"]


def test_a_run_reads_the_same_from_a_nosy_log(folder, demo, capsys):
    assert main(["convert", "demo", "demo.nosy"]) == 0
    assert "lost: packets' speeds" in capsys.readouterr().err
    told = [
        lines_of(event for event in parse(data) if isinstance(event, Packet | BusReset))
        for data in (demo, (folder / "demo.nosy").read_bytes())
    ]
    original, snooped = (
        [line for line in lines if not line.startswith("resets")] for lines in told
    )
    assert snooped == original
    assert len(snooped) > 40


def test_no_data_is_made_up(folder, capsys):
    assert main(["convert", "log", "out.nosy"]) == 0
    said = capsys.readouterr().err
    assert "note: the firewire-ohci debug log does not show: response codes" in said
    assert "lost: packets whose data is not whole, left out: 2" in said
    assert "lost: responses whose rcode is unknown, written as complete: 1" in said
    assert [event.length for event in parse((folder / "out.nosy").read_bytes())[2:]] == [0, 4]


def test_standard_input_and_output(folder, monkeypatch, capsysbinary):
    with open("log") as log:
        monkeypatch.setattr(sys, "stdin", log)
        assert main(["convert", "-", "-"]) == 0
    assert parse(capsysbinary.readouterr().out) == parse(OHCI)


@pytest.mark.parametrize("words", ["demo demo", "demo ./demo", "demo soft", "demo hard", "- demo"])
def test_the_input_is_never_replaced(folder, demo, monkeypatch, capsys, words):
    (folder / "soft").symlink_to("demo")
    (folder / "hard").hardlink_to("demo")
    with open("demo") as same:
        monkeypatch.setattr(sys, "stdin", same)
        assert main(["convert", *words.split()]) == 2
    assert "would destroy the input" in capsys.readouterr().err
    assert (folder / "demo").read_bytes() == demo


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("demo log", "log: this file is not a trace"),
        ("log disk.bin", "disk.bin: this file is not a nosy-dump log"),
        ("log demo --to nosy", "demo: this file is not a nosy-dump log"),
        ("bad demo", "bad:2: this is not JSON"),
        ("bad new", "bad:2: this is not JSON"),
        ("missing demo", "missing: No such file"),
        ("log no/out", "its folder does not exist"),
        ("log .", "it is a folder"),
    ],
)
def test_a_failure_changes_no_file(folder, demo, capsys, words, message):
    (folder / "bad").write_bytes(demo.replace(b"\n", b"\n?\n", 1))
    (folder / "disk.bin").write_bytes(bytes(1024))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["convert", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_rom_recovers_the_targets_rom_from_its_reads(folder, demo):
    assert main(["convert", "demo", "demo.nosy"]) == 0
    assert main(["rom", "demo.nosy", "--save", "read.img"]) == 0
    assert (folder / "read.img").read_bytes() == parse(demo)[0].rom
    assert main(["rom", "demo.nosy", "--save", "log"]) == 2
    assert (folder / "log").read_text() == OHCI


@pytest.fixture
def two_roms(folder):
    def reads(node, eui64, entries, skip=None):
        image = build_rom(BusInfo(eui64=eui64), [Immediate(0x03, 1)] * entries)
        places = [at for at in range(0, len(image), 4) if at != skip]
        return flat(read(HOST, node, CONFIG_ROM + at, image[at : at + 4].hex()) for at in places)

    with TraceWriter("two") as writer:
        for event in flat(
            [reads(DISK, 0xA, 1), reset(3), reads(DISK, 0xB, 3, 24), reads(THIRD, 0xA, 1)]
        ):
            writer.write(event)


@pytest.mark.parametrize(
    ("words", "eui64", "note"),
    [
        ("", 0xB, "--node picks among 000000000000000a (node ffc2), 000000000000000b (node ffc0)"),
        ("--node FFC0h", 0xB, "taken as zero: 418"),
        ("--node 0xffc2", 0xA, ""),
        ("--node 000000000000000A", 0xA, ""),
    ],
)
def test_rom_picks_a_node(two_roms, capsys, words, eui64, note):
    assert main(["rom", "two", "--json", *words.split()]) == 0
    output = capsys.readouterr()
    assert json.loads(output.out)["eui64"] == f"{eui64:016x}"
    assert note in output.err if note else not output.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("two --node ffc9", "no ROM was read from 'ffc9'"),
        ("log", "nobody reads a ROM"),
        ("--node a", "needs a FILE"),
    ],
)
def test_rom_says_why_it_has_none(two_roms, capsys, words, message):
    assert main(["rom", *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["out.jsonl", "out.jsonl.gz", "out.nosy", "out.pcapng"])
def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, name):
    resource = pytest.importorskip("resource")
    (folder := tmp_path / "full").mkdir()
    (small := tmp_path / "small").write_text(OHCI)
    assert cli("convert", small, folder / name).status == 0
    before, limits = (folder / name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        ran = cli("convert", EXAMPLES / "linux" / "login.jsonl.gz", folder / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ran.status == 2
    assert ran.err.startswith(f"sbp2sim: {folder / name}: cannot write")
    assert [path.read_bytes() for path in folder.iterdir()] == [before]
