import io
import json
import re
import sys

import pytest
from hypothesis import example, given

from configrom import parse_rom, read_rom
from sbp2sim.cli import main
from sbp2sim.view.console import open_console
from sbp2sim.view.rom import show_rom
from tests.commandline import COMMAND, cli, process
from tests.configrom.images import DISK, NESTED, OVERLAPPING, SHARED, patched, swapped, tangles


@pytest.fixture
def rom(tmp_path, capsys):
    def run(data, *flags):
        (tmp_path / "rom").write_bytes(data)
        assert main(["rom", str(tmp_path / "rom"), *flags]) == 0
        output = capsys.readouterr()
        assert output.err == ""
        return output.out

    return run


def shown(image, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    show_rom(parse_rom(image), open_console(stream))
    return stream.buffer.getvalue()


def test_tree(rom):
    lines = rom(swapped(DISK)).splitlines()
    assert lines[:4] == [
        "EUI-64  ffffffffffffffff",
        "Vendor  Acme Co",
        "Model   Disk0123",
        "Unit    SBP-2 (00609e:010483)",
    ]
    for line in [
        "400  0404eabf  bus information block: info_length 4, crc_length 4, crc eabf ok",
        "               max_rec 6 (128 bytes), max_ROM 1 (64-byte blocks),",
        "               generation 0, link_spd 2 (S400)",
        '41c  81000003  ├─ Descriptor at 428: "Acme Co"',
        "424  d1000006  └─ Unit at 43c",
        "450  54004000     ├─ Management_Agent register at fffff0010000",
        "454  3a000a08     ├─ Unit_Characteristics 000a08:"
        " mgt_ORB_timeout 10 (5 s), ORB_size 8 (32 bytes)",
        "458  3d000003     ├─ Reconnect_Timeout 000003: max_reconnect_hold 3 (4 s)",
        "45c  144e0001     ├─ Logical_Unit_Number 4e0001: lun 1, device_type 0e (RBC), ordered 1",
    ]:
        assert line in lines


def test_other_protocols_keys_are_not_read_as_sbp2s(rom):
    text = rom(patched(DISK, 0x444, "13000001"))
    assert "key 3a 000a08" in text
    assert "Management_Agent" not in text


def test_warnings_stand_where_they_apply(rom):
    text = rom(patched(DISK, 0x41C, "81001000"))
    assert re.search(r"\n414 .*\n +warning: wrong CRC: should be [0-9a-f]{4}\n", text)
    assert re.search(r"\n41c .*\n +│ +warning: the leaf pointer leads to 441c, outside", text)
    assert "Damage  1 wrong CRC, 1 other warning\n" in text
    assert '434  41636d65  "Acme"' in text.partition("unreferenced")[2]
    assert "warning: 414: the image ends before the root directory" in rom(DISK[:20])


def test_json(rom):
    found = json.loads(rom(patched(DISK, 0x402, "0001")[:0x68], "--json"))
    assert {key: found[key] for key in list(found)[:5]} == {
        "eui64": "ffffffffffffffff",
        "vendor_name": "Acme Co",
        "model_name": None,
        "bad_crcs": [
            {"kind": "header", "address": 0xFFFFF0000400, "crc": 1, "computed_crc": 0xEABF}
        ],
        "warnings": ["464: the leaf pointer leads to 468, past the image's end"],
    }
    assert found["bus_info"]["max_rec"] == 6
    assert found["units"] == [
        {"address": 0xFFFFF000043C, "specifier_id": 0x609E, "version": 0x10483}
    ]
    assert found["entries"][1] == {
        "address": 0xFFFFF000041C,
        "directory": 0xFFFFF0000414,
        "key": 0x81,
        "name": "Descriptor",
        "value": 3,
        "target": 0xFFFFF0000428,
        "text": "Acme Co",
    }


def test_a_devices_text_stays_text(rom):
    text = rom(patched(DISK, 0x434, b"\x1b[b]\n\x07x".hex()))
    assert "Vendor  \\x1b[b]\\x0a\\x07x\n" in text
    assert text.replace("\n", "").isprintable()


def test_ascii_terminal():
    assert b"424  d1000006  `- Unit at 43c" in shown(DISK, "ascii")


@pytest.mark.parametrize("image", [SHARED, OVERLAPPING, NESTED], ids=range(3))
def test_output_grows_only_with_the_image(rom, image):
    assert len(rom(image).splitlines()) < 6 * 256
    assert len(json.loads(rom(image, "--json"))["entries"]) < 256


@given(tangles)
@example(DISK[:20] + bytes(24) + b"\0\0\0\x044931")
@example(DISK[:20] + bytes(24) + b"\x04\0\0\x001394")
def test_the_tree_holds_every_quadlet_and_warning(image):
    text, parsed = shown(image), parse_rom(image)
    assert read_rom(text).rstrip(b"\0") == image.rstrip(b"\0")
    assert text.count(b"warning: ") == len(parsed.warnings) + len(parsed.bad_crcs)


def test_standard_input(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(DISK.hex().encode())))
    assert main(["rom", "-", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["image"] == DISK.hex()


def test_unusable_file(tmp_path, capsys):
    path = tmp_path / "dump.txt"
    assert main(["rom", str(path)]) == 2
    assert capsys.readouterr() == ("", f"sbp2sim: {path}: No such file or directory\n")
    path.write_text("\n0404eabf 31333934 e0646102 ffffffff oops ffffffff")
    assert main(["rom", str(path)]) == 2
    assert capsys.readouterr() == ("", f"sbp2sim: {path}: line 2: 'oops' is not 8 hex digits\n")


def test_the_targets_own_rom(capsys):
    assert main(["rom", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["bad_crcs"], found["warnings"]) == ([], [])
    assert [(u["specifier_id"], u["version"]) for u in found["units"]] == [(0x609E, 0x10483)]


def test_target_flags_do_not_go_with_a_file(capsys):
    assert main(["rom", "dump.txt", "--max-logins", "2"]) == 2
    assert "--max-logins sets up the target's own ROM" in capsys.readouterr().err


def test_an_endless_input_is_refused_under_a_cap():
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (512 << 20, 512 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    ran = process(*COMMAND, "rom", "/dev/zero", preexec_fn=cap)
    assert (ran.status, ran.err.count("\n"), "/dev/zero" in ran.err) == (2, 1, True)


def test_save_on_a_full_disk_names_the_file_and_leaves_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (16, limits[1]))
    try:
        ran = cli("rom", "--save", tmp_path / "rom.img")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ran.status == 2
    assert ran.err.startswith(f"sbp2sim: {tmp_path / 'rom.img'}: cannot write it")
    assert not list(tmp_path.iterdir())
