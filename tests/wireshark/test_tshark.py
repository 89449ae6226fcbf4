"""Debian's tshark, with the generated dissector, against our own decoder."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from sbp2sim.events import Note
from sbp2sim.trace import read_trace
from sbp2sim.wireshark.dissector import _tables
from tests.commandline import ROOT, cli, process
from tests.tools import need
from tests.trace.captures.texts import OHCI
from tests.trace.wire import parse
from tests.wireshark.test_pcapng import LINUX, written

NASTY = 'a\tb\nfield\tsbp2.sense\tforged %s" \\ \x1b[0m <b>\u202e'


@pytest.fixture(scope="module")
def tshark():
    """Gives each frame's fields, each with a list of values. The dissector is installed for it."""
    program, home = need("tshark", "tshark"), Path(tempfile.mkdtemp())
    home.chmod(0o755)
    user = 65534 if os.geteuid() == 0 else None  # as root, tshark 4.4 loads no Lua
    assert (
        cli("wireshark", "install", "--folder", home / ".local/lib/wireshark/plugins").status == 0
    )

    def run(data, *options):
        (home / "file.pcapng").write_bytes(data)
        command = program, "-2", "-r", home / "file.pcapng", "-T", "json", "--no-duplicate-keys"
        ran = process(*command, *options, env=os.environ | {"HOME": str(home)}, user=user, cwd=home)
        assert (ran.status, "Lua" in ran.err, "_ws.lua.error" in ran.out) == (0, False, False), (
            ran.err
        )
        return [flat(frame["_source"]["layers"], {}) for frame in json.loads(ran.out)]

    yield run
    shutil.rmtree(home)


def flat(tree, fields):
    for name, value in tree.items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                flat(item, fields)
            else:
                fields.setdefault(name, []).append(item)
    return fields


def number(frame, name):
    return int(frame[name][0], 0)


@pytest.fixture(scope="module")
def linux(tshark):
    return tshark(written(read_trace(LINUX)))


def pairs(frames, field, kind):
    """The frames that have a field, each with the record that `show --json` prints for it."""
    records = [record for record in cli("show", "--json", LINUX).records if record["kind"] == kind]
    assert records
    for frame, record in zip([f for f in frames if field in f], records, strict=True):
        assert round(float(frame["frame.time_epoch"][0]) * 1e9) == record["time"]
        yield frame, record


def test_every_orb_agrees_with_show(linux):
    names = "null next_orb data_node_id data_offset notify rq_fmt direction spd max_payload"
    for frame, record in pairs(linux, "sbp2.orb.notify", "command_orb"):
        for name in f"{names} page_table_present page_size data_size".split():
            assert number(frame, f"sbp2.orb.{name}") == record[name]
        assert number(frame, "sbp2.orb_address") == record["address"]
        assert frame["sbp2.name"] == [record["name"]]
        assert frame["sbp2.command_block"][0].replace(":", "") == record["cdb"]
    names = "response notify rq_fmt exclusive reconnect function id password_length response_length"
    for frame, record in pairs(linux, "sbp2.management.notify", "management_orb"):
        for name in f"{names} status_fifo".split():
            assert number(frame, f"sbp2.management.{name}") == record[name]
        assert number(frame, "sbp2.management.argument") == int(record["argument"], 16)


def test_every_status_agrees_with_show(linux):
    senses = []
    for frame, record in pairs(linux, "sbp2.status.dead", "status"):
        for name in "src", "resp", "sbp_status", "dead":
            assert number(frame, f"sbp2.status.{name}") == record[name]
        assert number(frame, "sbp2.status.orb_offset") == record["orb"]
        assert frame["sbp2.name"] == [record["request"]]
        assert ("sbp2.scsi.status" in frame) == bool(record["status"])
        if record["status"]:
            codes = (number(frame, f"sbp2.scsi.{name}") for name in ("sense_key", "asc", "ascq"))
            senses.append("/".join(f"{code:02x}" for code in codes))
            assert (number(frame, "sbp2.scsi.status"), senses[-1]) == (
                record["status"],
                record["sense"],
            )
    assert "06/29/00" in senses


def test_a_command_links_its_orb_data_and_status(linux):
    def follow(frame, link):
        return linux[number(frame, link) - 1]

    orb = next(frame for frame in linux if "sbp2.cdb.lba" in frame)
    data, status = follow(orb, "sbp2.data_in"), follow(orb, "sbp2.status_in")
    assert (data["sbp2.role"], data["sbp2.position"]) == (["data"], ["0"])
    assert status["sbp2.status.orb_offset"] == orb["sbp2.orb_address"]
    assert follow(status, "sbp2.orb_in") is follow(data, "sbp2.orb_in") is orb
    assert follow(orb, "sbp2.start_in")["sbp2.register"] == ["ORB_POINTER"]
    assert follow(follow(orb, "ieee1394.request_in"), "ieee1394.response_in") is orb


def test_the_manuals_filters_and_a_filtered_file(tshark, tmp_path):
    data = written(read_trace(LINUX))
    (dead,) = tshark(data, "-Y", "sbp2.status.dead == 1")
    assert dead["sbp2.sense"] == ["06/29/00"]
    filters = re.findall(
        r"^\| `([^`]+(?:==|>)[^`]+)` \|", (ROOT / "docs/wireshark.md").read_text(), re.M
    )
    assert tshark(data, "-Y", " or ".join(f"({text})" for text in filters))

    (tmp_path / "all").write_bytes(data)
    assert (
        process(need("editcap", "tshark"), tmp_path / "all", tmp_path / "some", "100-120").status
        == 0
    )
    ran = cli("show", "--json", tmp_path / "some")
    (gap,) = (record for record in ran.records if record["kind"] == "gap")
    assert f"packets that were not saved in this file: {gap['packets']}" in ran.err


def test_frames_that_editcap_has_shortened_are_marked(tshark, tmp_path):
    (tmp_path / "all").write_bytes(written(parse(OHCI)))
    editcap = need("editcap", "tshark")
    assert process(editcap, "-s", "60", tmp_path / "all", tmp_path / "cut").status == 0
    frames = tshark((tmp_path / "cut").read_bytes(), "-Y", "sbp2.cut")
    assert len(frames) >= 4


def test_other_formats_unknown_fields_and_text_that_stays_text(tshark, tmp_path):
    (tmp_path / "s").write_text(
        "login\nready\nquery-logins\nread 0 blocks=16 page-table=unrestricted\n"
    )
    assert cli("run", "-q", tmp_path / "s", "--trace", tmp_path / "t").status == 0
    frames = tshark(written([*read_trace(tmp_path / "t"), Note(NASTY)]) + written(parse(OHCI)))
    assert not any("sbp2.outdated" in frame or "_ws.malformed" in frame for frame in frames)
    (table,) = (frame for frame in frames if "sbp2.page_table.segment_length" in frame)
    assert sum(map(int, table["sbp2.page_table.segment_length"])) == 16 * 512
    assert any("sbp2.login_entry.eui64" in frame for frame in frames)
    assert any(frame.get("ieee1394.self_id.gap_count") == ["5", "5"] for frame in frames)
    (note,) = (frame for frame in frames if frame.get("sbp2.event") == ["note"])
    assert note["sbp2.text"] == [
        'a\\x09b\\x0afield\\x09sbp2.sense\\x09forged %s" \\ \\x1b[0m <b>\\u202e'
    ]
    pointer, response, *_, unanswered = frames[-5:]
    assert ("ieee1394.ack" in pointer, "ieee1394.ack" in response) == (False, True)
    assert ("ieee1394.rcode" in response, unanswered["sbp2.event"]) == (False, ["unanswered"])


def test_every_cdb_has_fields():
    lba_widths = {
        f["width"]
        for entry in _tables()["FORMATS"].values()
        for f in entry["fields"]
        if f["name"] == "sbp2.cdb.lba"
    }
    assert lba_widths >= {32, 64}


def test_a_scanners_read_has_a_length_and_no_lba(tshark, tmp_path):
    cli("run", ROOT / "examples/units/scanner.sbp2", "--trace", trace := tmp_path / "trace")
    data = written(read_trace(trace))
    (orb,) = tshark(data, "-Y", "sbp2.cdb.data_type == 0 and sbp2.cdb.length == 12")
    assert (orb["sbp2.name"], "sbp2.cdb.lba" in orb) == (["READ"], False)
