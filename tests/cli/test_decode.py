import io
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.explain.pasted_hex import parse_hex
from sbp2sim.view.fields import DISSECTORS
from tests.commandline import cli

ORB = "80000000 00000000 ffc10000 00005000 8a900200 28000000 00050000 01000000"
DATA = bytes.fromhex(ORB)


def decoded(kind, text, *flags):
    """The summary, all fields by name, and the notes."""
    (record,) = cli("decode", kind, *text.split(), "--json", *flags).records
    fields = {}
    for part in record["parts"]:
        fields |= part.get("fields") or {part["title"]: part["data"]}
    return record["summary"], fields, record["notes"]


@pytest.mark.parametrize(
    "text",
    [
        ORB.upper(),
        DATA.hex(),
        "0x" + DATA.hex(),
        DATA.hex(":"),
        DATA.hex("-"),
        DATA.hex(" ", 2).replace(" ", "\xa0"),
        " ".join(f"{byte:X}h" for byte in DATA),
        "{ " + ", ".join(map(hex, DATA)) + " };",
        "{0x80000000,0x0,0xffc10000,0x5000,0x8a900200,0x28000000,0x50000,0x1000000}",
        '"' + "".join(f"\\x{byte:02x}" for byte in DATA) + '"',
        f"```\n> [{ORB[:35]}\n> {ORB[36:]}]\n```",
        f"00000000: {DATA[:16].hex(' ', 2)}  ab..\n00000010: {DATA[16:].hex(' ', 2)}  .",
        f"00000000  {DATA[:16].hex(' ')}  |..P.|\n00000010  {DATA[16:].hex(' ')}  |.|\n00000020\n",
        f"0000   {DATA[:16].hex(' ')}   ....P\n0010   {DATA[16:].hex(' ')}   (...",
        f"0000000 {DATA[:16].hex(' ')}\n0000020 {DATA[16:].hex(' ')}\n0000040\n",
        f"00000000  {DATA[:8].hex(' ')}  {DATA[8:].hex(' ')}",
        f"00000000: {DATA[:8].hex(' ')}  {DATA[8:].hex(' ')}",
        f"[   12.000000] orb: 00000000: {ORB}  ....",
        "0x7ffe10 <orb>:\t0x" + ORB.replace(" ", "\t0x"),
        ORB.replace(" ", "  "),
        f"data=[{ORB}]",
        repr(DATA),
        "static const u32 orb[8] = {\n 0x80000000U, 0, /* a null next_ORB */\n"
        " 0xffc10000UL, 0x5000, 0x8a900200, // face\n 0x28000000, 0x50000, 0x1000000,\n};",
    ],
)
def test_spellings(text):
    assert parse_hex(text) == DATA


READ = "28 00 00 00 00 05 00 00 01 00"


@pytest.mark.parametrize(
    "text",
    [
        f"         0: {READ}  (.........",
        f"0: {READ} (.........",
        f"   {'  '.join('0123456789abcdef')}  0123456789abcdef\n0: {READ}  (.........",
        f" 00     {READ}",
        f"000000 {READ}\n00000a",
        f"0000 {READ}",
        f"000000 {READ}        >(.........<\n00000a",
        "[28] [00] [00] [00] [00] [05] [00] [00] [01] [00]",
        f"0000 - {READ[:23]}-{READ[24:]}   (.........",
        f"8a3f2c14  {READ[:23]}-{READ[24:]}  (.........",
        f"ffff8a01`3f2c1234  {READ}",
        f"[0000] {READ}",
        f"+0x00: {READ}",
        "0x0000:  2800 0000 0005 0000 0100  (.........",
        f"0: {READ[:23]}\n8: {READ[24:]}",
        f"cdb: 0: {READ[:14]}\ncdb: 5: {READ[15:]}",
        f"[    4.781691] sd 0:0:0:0: [sda] tag#0 CDB: Read(10) {READ}",
        f"Mar  9 01:41:21 box kernel: sd 6:0:0:0: CDB: Read(10): {READ[:11]}\n{READ[12:]}",
        f"CDB: cdb[0]=0x28: {READ}",
        f"CDB: opcode=0x28 {READ}",
        f"CDB {READ}",
        f"READ(10) {READ}",
        f"Read(10) cdb: [{READ}]",
        f"Read (10) {READ[3:]}",
        "(da0:sbp0:0:0:0): READ(10). CDB: 28 0 0 0 0 5 0 0 1 0",
        f"sbp0:0:0 XPT_SCSI_IO: cmd: {READ}, flags: 0x40, 10b cmd",
        "28 00 00000005 00 0001 00",
        READ.replace(" ", ": "),
        f"{READ[:14]}\n{READ[15:]}",
    ],
)
def test_dumps_and_labels(text):
    assert parse_hex(text) == bytes.fromhex(READ)


@given(st.binary(min_size=1, max_size=60), st.sampled_from([8, 16]), st.integers(0, 2**32 - 99))
def test_the_offsets_of_a_dump_are_never_data(data, width, start):
    for form in "{:08x}: {}  {}", "{:08x}  {}  |{}|":
        rows = []
        for at in range(0, len(data), width):
            part = data[at : at + width]
            rows.append(form.format(start + at, part.hex(" "), "." * len(part)))
        assert parse_hex("\n".join(rows)) == data


def test_a_column_of_characters_may_look_like_hex():
    assert parse_hex("00000404: 3133 3934  1394") == b"1394"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0000000 0028 0000 0800\n0000006", "use 'hexdump -C'"),
        ("00000000  00 00  |..|\n*\n00000020", "the option -v"),
        (f"8a3f2c14 {READ}", "may be an offset or data"),
        (f"28: {READ[3:]}", "may be an offset or data"),
        (f"00 {READ}", "if 00 is an offset"),
        (f"0000: {READ}\n0020: {READ}", "do not follow on"),
        (f"CDB: Read 10 {READ}", "no CDB has the 11 bytes"),
        (f"cdb: 28 0g {READ[6:]}", "'0g' is not hex"),
        ("00000000: 28 00  00 0g", "'0g' is not hex"),
    ],
)
def test_hex_that_would_be_misread_is_refused(text, cause):
    ran = cli("decode", "cdb", text)
    assert (ran.status, cause in ran.err) == (2, True)


def test_an_orb():
    summary, fields, notes = decoded("orb", ORB)
    assert (summary, notes) == ("READ(10) lba 5, 1 block; end of list", [])
    assert fields.items() >= {"data_offset": 0x5000, "spd": 2, "data_size": 512, "lba": 5}.items()
    assert "max_payload 9 (2048 bytes)" in " ".join(cli("decode", "orb", ORB).out.split())


def test_a_node_id_in_next_orb_is_noted():
    assert decoded("orb", "ffc10000" + ORB[8:])[2][0].startswith(
        "Command ORB: reserved bits are set: 7fc10000 00000000"
    )


def test_the_login_of_linux():
    login = "00000000 00000000 00000000 0012a040 90200000 00000010 00000001 00000000"
    summary, fields, _ = decoded("management-orb", login)
    assert (summary, fields["exclusive"], fields["reconnect"]) == ("LOGIN, LUN 0", True, 2)


def test_status_blocks():
    summary, fields, notes = decoded("status", "4a000000 00001000 02052100")
    assert summary.startswith("CHECK CONDITION 05/21/00 ILLEGAL REQUEST")
    assert (fields["dead"], fields["orb_offset"], notes) == (True, 0x1000, [])
    assert decoded("status", "00000941 00100000", "--swap")[0] == "FUNCTION REJECTED"
    assert decoded("status", "47000000 00001000")[2] == ["len says 32 bytes, and this hex has 8"]


def test_packets_with_and_without_crcs():
    summary, fields, notes = decoded("packet", "ffc05100 ffc1ffff f0000234 1f0000c0 8886ce9b")
    assert summary == "write_quadlet_request from ffc1 to ffc0 at fffff0000234, tlabel 20"
    assert (fields["Data"], notes) == ("1f0000c0", ["the header CRC 8886ce9b is right"])
    header = "ffc09910 ffc1ffff f0010028 00080000"
    assert decoded("packet", header)[2] == ["data_length is 8, and this hex has 0 bytes of data"]
    assert decoded("packet", f"{header} 00000000 00001000")[1]["Data"] == "0000000000001000"
    _, fields, notes = decoded("packet", f"{header} 00000000 00000000 00001000 00000000")
    assert (fields["Data"], ["is wrong" in note for note in notes]) == ("0000000000001000", [1, 1])


def test_self_ids():
    summary, fields, notes = decoded("self-id", "807f8080 7f807f7f 814888d5 81830000")
    assert summary == "node 0: S400, gap count 63; node 1: S400, gap count 8"
    assert (fields["pa"], notes[0][:21]) == (3, "the gap counts differ")


def test_standard_input(monkeypatch):
    stdin = io.TextIOWrapper(io.BytesIO("12 00 00 00\r\n24 00\r\n".encode("utf-16")))
    monkeypatch.setattr(sys, "stdin", stdin)
    assert decoded("cdb", "-")[0] == "INQUIRY standard data, up to 36 bytes"


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("orb", "8000", "at least 20 bytes, and this hex has 2"),
        ("cdb", "28 0g", "'0g' is not hex"),
        ("cdb", "280", "odd number of hex digits"),
        ("packet", "ffff008f" + "0" * 24, "tcode 8h is not an asynchronous"),
        ("self-id", "003c0000", "is not a self-ID"),
        ("ord", "00", "invalid choice"),
    ],
)
def test_bad_input_is_named(kind, text, message):
    ran = cli("decode", kind, text)
    assert (ran.status, message in ran.err) == (2, True)


@given(st.sampled_from(list(DISSECTORS)), st.binary(max_size=48))
def test_any_bytes_are_decoded_or_refused(kind, data):
    ran = cli("decode", kind, data.hex())
    assert (ran.status, bool(ran.out), bool(ran.err)) in [(0, True, False), (2, False, True)]
