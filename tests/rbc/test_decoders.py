"""Debian's sg3-utils and sdparm read our bytes as we meant them."""

import re
import subprocess

import pytest

from sbp2sim.scsi.additional_sense import additional_sense_name
from tests.rbc.rig import TEST_UNIT_READY, Rig, block, read10, write10
from tests.tools import need


@pytest.fixture
def decode(tmp_path):
    def run(program, data, *options, flag="--inhex"):
        path = tmp_path / "data.hex"
        path.write_text("".join(f"{byte:02x}\n" for byte in data))
        tool = need(program, "sdparm" if program == "sdparm" else "sg3-utils")
        command = [tool, f"{flag}={path}", *options]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return " ".join(output.split())

    return run


def test_sg_inq(decode):
    text = decode("sg_inq", Rig(removable=True).ok("12 00 00 00 ff 00"))
    for phrase in (
        "PDT=14 RMB=1",
        "version=0x04 [SPC-2]",
        "Resp_data_format=2",
        "simplified direct access device",
        "Vendor identification: SBP2SIM Product identification: RBC DISK",
        "Product revision level: 0001",
    ):
        assert phrase in text


@pytest.mark.parametrize(
    ("page", "pattern"),
    [
        (0x00, "Supported VPD pages.*Unit serial number.*Device identification"),
        (0x80, "Unit serial number: 00112233445566770000"),
        (0x83, "logical unit:.*EUI-64 based.*0x0011223344556677.*vendor id: SBP2SIM"),
    ],
)
def test_sg_vpd(decode, page, pattern):
    assert re.search(pattern, decode("sg_vpd", Rig().ok(f"12 01 {page:02x} 00 ff 00")))


def test_sdparm(decode):
    rig = Rig(write_cache=False, write_protect=True, enable="sbc3-power")
    rig.ok("15 10 00 00 10 00", "00000000 1a0a 0002 0000000a 0000012c")
    text = decode("sdparm", rig.ok("1a 08 3f 00 ff 00"), "--six", "--pdt=14", "--all")
    assert "WCD 1 LBS 512 NLBS 0x800 P_P -1 READD 0 WRITED 1 FORMATD 0 LOCKD 1" in text
    assert re.search(r"IDLE(_A)? 1 STANDBY(_Z)? 0 IA?CT 10 SZ?CT 300", text)


def test_sg_decode_sense(decode):
    def words(cdb):
        return decode("sg_decode_sense", rig.run(cdb).sense.pack(), flag="--file")

    rig = Rig()
    assert re.search("Illegal Request.*Invalid field in cdb.*byte 4 bit 7", words("1b0000004000"))
    rig.unit.mark_bad(5)
    assert re.search(r"current.*Medium Error.*Unrecovered read.*fld=0x5 \[5\]", words(read10(5)))
    rig.ok(write10(5), block(1))
    rig.unit.write_back()
    assert re.search("deferred.*Medium Error.*Write error", words(TEST_UNIT_READY))
    rig.ok("04 00 0c 00 00 00")
    rig.wait(2.5)
    assert re.search(r"Not Ready.*format in progress.*25\.00%", words(TEST_UNIT_READY))


def test_our_names_of_sense_codes_are_those_of_sg_decode_sense(decode):
    def letters(text):
        return re.sub("[^a-z]", "", text.lower())

    codes = [(asc, ascq) for asc in range(0x7F) for ascq in range(256)]
    named = {code: name for code in codes if (name := additional_sense_name(*code))}
    generic = named[0x5D, 0]
    named = {code: name for code, name in named.items() if name != generic or code == (0x5D, 0)}
    assert len(named) > 140
    wrong = {}
    for (asc, ascq), name in named.items():
        sense = bytes.fromhex(f"700005000000000a00000000{asc:02x}{ascq:02x}00000000")
        if letters(name) not in letters(text := decode("sg_decode_sense", sense, flag="--file")):
            wrong[name] = text
    assert wrong == {}


@pytest.mark.parametrize(
    ("program", "cdb", "options", "pattern"),
    [
        (
            "sg_inq",
            "12 00 00 00 ff 00",
            ["-d"],
            r"PDT=0 .*\[SPC-3\].*SBC DISK.*SBP-2 .*SPC-3 .*SBC-3 ",
        ),
        ("sg_vpd", "12 01 00 00 ff 00", [], "Device identification.*Block limits"),
        ("sg_vpd", "12 01 b0 00 ff 00", [], "granularity: 1 blocks Maximum transfer length: 65535"),
        (
            "sdparm",
            "5a 00 3f 00 000000 00ff 00",
            ["--all"],
            "Caching.* WCE 1 .*Control.* GLTSD 1 .*Power",
        ),
        ("sdparm", "1a 00 08 00 ff 00", ["--six", "--all"], "Caching.* WCE 1 "),
    ],
)
def test_the_sbc_disk(decode, program, cdb, options, pattern):
    assert re.search(pattern, decode(program, Rig(profile="sbc").ok(cdb), *options))


def test_the_cd_drive(decode):
    rig = Rig(profile="cdrom")
    assert "PDT=5 RMB=1" in decode("sg_inq", rig.ok("12 00 00 00 ff 00"))
    rig.ok("1e 00 00 00 01 00")
    text = decode("sdparm", rig.ok("5a 00 2a 00000000 0100 00"), "--all", "--pdt=5")
    assert re.search("capabilities.* LMT 1 EJECT 1 PJ 0 LS 1 LOCK 1 .* MRSS 7056 ", text)
