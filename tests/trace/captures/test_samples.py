"""Captures of real buses. They are not ours to pass on, so SBP2SIM_SAMPLES names their folder."""

import re

import pytest

from busmodel import Packet
from sbp2sim.trace import decode, to_json
from sbp2sim.trace.captures.roms import find_roms
from tests.trace.wire import lines_of, parse

PACKET_LINES = {
    "direct-buffer.nosy.txt": rb"dest=",
    "idle-poll.nosy.txt": rb"dest=",
    "jvc-gr-d20-a.ohci-debug.txt": rb" spd ",
    "response-before-request.ohci-debug.txt": rb" spd ",
    "patch-examples.tracepoints.txt": rb"header=",
    "saffire.firebug.txt": rb"tLabel",
}


@pytest.fixture
def events(samples):
    return lambda name: parse((samples / "captures" / name).read_bytes())


@pytest.mark.parametrize("name", PACKET_LINES)
def test_every_packet_is_read(samples, events, name):
    lines = re.findall(PACKET_LINES[name], (samples / "captures" / name).read_bytes())
    assert sum(isinstance(event, Packet) for event in events(name)) == len(lines)


@pytest.mark.parametrize("name", [name for name in PACKET_LINES if "nosy" not in name])
def test_no_sbp2_is_invented(events, name):
    records = [to_json(event) for event in decode(events(name), packets=True)]
    assert not any(record.get("inferred") for record in records)
    assert {record["role"] for record in records if "role" in record} <= {
        "rom",
        "register",
        "other",
    }


def test_idle_poll(events):
    assert lines_of(events("idle-poll.nosy.txt"))[1:] == [
        "writes DOORBELL [inferred]",
        "reads next_ORB of 04da60d0 again: 04da60a8 [inferred]",
        "fetches ORB 04da60a8: REQUEST SENSE up to 84 bytes; end of list [inferred]",
        "sends 84 bytes: 70000900 00000058 00000000 80000000 ... [inferred]",
        "status for 04da60a8 REQUEST SENSE: GOOD [inferred]",
    ]


def test_direct_buffer(events):
    orb, data = map(to_json, list(decode(events("direct-buffer.nosy.txt")))[-2:])
    assert (orb["address"], orb["cdb"], orb["data_size"]) == (None, "28000000000000005c00", 92)
    assert (data["actor"], data["peer"], data["length"]) == ("CAMERA", "WINDOZE", 92)


def test_responses_follow_their_requests(events):
    packets = events("response-before-request.ohci-debug.txt")[1:]
    assert [(p.is_request, p.tlabel) for p in packets] == [
        (request, tlabel) for tlabel in range(0x29, 0x2F) for request in (True, False)
    ]


def test_roms(samples, events):
    (camcorder,) = find_roms(events("jvc-gr-d20-a.ohci-debug.txt"))
    assert camcorder.rom.image == (samples / "roms" / "ohci-00808801035809f1.img").read_bytes()
    found = {rom.rom.eui64: rom.rom for rom in find_roms(events("saffire.firebug.txt"))}
    assert found.keys() == {0x000A270200752966, 0x00130E0402004713}
    assert found[0x00130E0402004713].model_name == "SAFFIRE_PRO_24DSP"
    assert not found[0x00130E0402004713].bad_crcs
