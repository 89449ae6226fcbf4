"""`explain` and `decode` read a CDB as its unit's device type has it."""

import pytest

from tests.commandline import cli

LOGIN = "firewire_sbp2 fw1.0: logged in to LUN 0000 (0 retries)\n"
SCANNER = "scsi 5:0:0:0: Scanner           Nikon    LS-9000 ED       1.02 PQ: 0 ANSI: 2\n"
FAILED = "scsi 5:0:0:0: tag#0 CDB: Start/Stop Unit 1b 00 00 00 01 00\n"


@pytest.mark.parametrize(
    ("log", "command"),
    [
        (SCANNER + FAILED, "SCAN 1 byte"),
        ("scsi 5:0:0:0: Attached scsi generic sg3 type 6\n" + FAILED, "SCAN 1 byte"),
        (SCANNER + FAILED.replace("scsi 5", "sd 6"), "START STOP UNIT start"),
        (SCANNER.replace("scsi 5", "scsi 4") + FAILED, "START STOP UNIT start"),
        (FAILED.replace("scsi", "st"), "LOAD UNLOAD"),
        (
            "pass0: <Nikon LS-4000 ED 1.10> Removable Scanner SCSI-2 device\n"
            "(pass0:sbp0:0:0:0): SCAN. CDB: 1b 00 00 00 01 00\n",
            "SCAN 1 byte",
        ),
    ],
)
def test_a_log_gives_the_type_where_it_attaches_the_unit(tmp_path, log, command):
    (file := tmp_path / "dmesg.txt").write_text(LOGIN + log)
    assert f"The command was {command}." in " ".join(cli("explain", file).out.split())


@pytest.mark.parametrize("spelling", ["6", "06h", "0x06", "scanner"])
def test_decode_takes_the_type(spelling):
    read = "28 00 00 00 00 00 00 01 00 00"
    orb = f"80000000 00000000 ffc10000 00002000 8a900100 {read} 0000"
    for kind, data in ("cdb", read), ("orb", orb):
        out = cli("decode", kind, "--device-type", spelling, data).out
        assert out.startswith("READ image, 256 bytes")


def test_a_type_that_does_not_exist_is_refused():
    assert cli("decode", "cdb", "--device-type", "32", "00").status == 2
