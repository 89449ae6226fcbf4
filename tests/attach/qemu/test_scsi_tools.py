"""sg3-utils and libiscsi's conformance suites, run in the guest on the sg device."""

import re
from pathlib import Path

import pytest

from tests.attach.qemu.linux import booted, shell

pytestmark = pytest.mark.vm

RESULTS = Path(__file__).parents[2] / "scsi" / "libiscsi.md"

#: A command, its exit status and what it must print. The last argument is the sg device.
SG3_UTILS = [
    ("sg_inq", 0, ["PDT=14  RMB=0", "Vendor identification: ACME", "serial number: S123"]),
    ("sg_inq -p 0x83", 0, ["EUI-64 based", "[0x0011223344556677]"]),
    ("sg_readcap", 0, ["Last LBA=4999 ", "length=2048 bytes"]),
    ("sg_readcap --16", 9, ["Invalid opcode"]),
    # Page 06h: savable, cache on, blocks of 0800h bytes, 1388h of them.
    ("sg_modes -6 -d -p 6", 0, ["RBC device parameters", "86 0b 00 08 00 00 00 00  13 88"]),
    ("sg_modes -6 -p 8", 5, ["invalid field in cdb"]),
    ("sg_start --stop", 0, []),
    ("sg_turs -v", 2, ["initializing command required"]),
    ("sg_start --start", 0, []),
    ("sg_turs", 0, []),
    ("sg_start --eject", 5, ["Illegal request"]),
    ("sg_verify -v --count=77", 0, ["Verified 77 "]),
    ("sg_verify --count=100", 18, ["medium or hardware error, reported lba=0x4d"]),
    ("sg_verify --lba=5000", 22, ["LBA out of range"]),
    ("sg_persist -n -o --register -S abc", 0, []),
    ("sg_persist -n --read-keys", 0, ["generation=0x1, 1 registered", "0xabc"]),
    ("sg_persist -n -o --reserve -K abc -T 3", 0, []),
    ("sg_persist -n --read-reservation", 0, ["Key=0xabc", "type: Exclusive Access"]),
    ("sg_persist -n -o --release -K abc -T 3", 0, []),
    ("sg_persist -n --read-reservation", 0, ["NO reservation held"]),
    ("sg_persist -n -o --clear -K abc", 0, []),
    ("sg_persist -n --read-keys", 0, ["NO registered reservation keys"]),
]


async def test_sg3_utils_get_right_answers(sg3_utils):
    tools = list(sg3_utils.values())
    settings = {"blocks": 5000, "block_size": 2048, "vendor": "ACME", "serial": "S123"}
    async with booted(settings | {"eui64": "0011223344556677"}, add=tools) as (simulation, guest):
        simulation.targets["disk"].disk.mark_bad(77)
        wrong = []
        for command, status, phrases in SG3_UTILS:
            done = await guest.run(f"{command} /dev/disk0-sg 2>&1")
            if done.returncode != status or any(p.encode() not in done.stdout for p in phrases):
                wrong.append(done)
        assert not wrong, "\n".join(map(str, wrong))
        # Only the block device shows a conflict: on sg, Linux's driver adds made-up sense data.
        done = await guest.run("sg_persist -n -o --reserve -K 1 -T 3 /dev/disk0")
        assert (done.returncode, b"Reservation conflict" in done.stderr) == (24, True)


#: Each disk's suites, those that leave it stopped, empty or locked last.
SUITES = [
    (
        {"removable": True},
        """
        TestUnitReady ReadCapacity10 Inquiry Read10 Write10 Verify10 ModeSense6 Reserve6
        PrinReadKeys PrinServiceactionRange PrinReportCapabilities ProutRegister ProutClear
        ProutPreempt ProutReserve StartStopUnit
        """,
    ),
    ({"removable": True, "device_type": 0}, "NoMedia"),
    ({"removable": True, "device_type": 0}, "PreventAllow"),
    ({"write_protect": True, "device_type": 0}, "Mandatory ReadOnly"),
]


def verdicts(suite, report):
    """CUnit counts a skip as a pass, and misses some failures that a test only logs."""
    found = {}
    for name, text in re.findall(r"Test: (\S+) \.\.\.(.*?(?:passed|FAILED)$)", report, re.S | re.M):
        # A test of many commands leaves out those that the unit lacks, and judges the rest.
        skips = re.findall(r"\[SKIPPED\] (.*)", text)
        partly = suite in ("NoMedia", "ReadOnly") and all("not implemented" in s for s in skips)
        verdict = "skipped" if skips and not partly else "passed"
        found[f"{suite}.{name}"] = "failed" if "FAILED" in text else verdict
    assert found, report
    return found


PASSED = """
TestUnitReady.Simple ReadCapacity10.Simple Inquiry.Standard Inquiry.EVPD Inquiry.SupportedVPD
Inquiry.VersionDescriptors Read10.Simple Read10.BeyondEol Read10.ZeroBlocks Write10.Simple
Write10.BeyondEol Write10.ZeroBlocks Verify10.Simple Verify10.BeyondEol Verify10.ZeroBlocks
Verify10.Flags Verify10.MismatchNoCmp ModeSense6.AllPages ModeSense6.Residuals Reserve6.Simple
PrinReadKeys.Truncate ProutClear.Simple NoMedia.NoMediaSBC PreventAllow.Simple
Mandatory.MandatorySBC ReadOnly.ReadOnlySBC
"""


async def test_libiscsi_gives_the_results_that_are_published(libiscsi):
    tool, results = libiscsi["iscsi-test-cu"], {}
    async with booted(*(settings for settings, _ in SUITES), add=[tool]) as (_, guest):
        for disk, (_, suites) in enumerate(SUITES):
            for suite in suites.split():
                device = f"/dev/$(readlink /dev/disk{disk}-sg)"
                command = f"iscsi-test-cu --dataloss --test=SCSI.{suite} {device} || true"
                results |= verdicts(suite, await shell(guest, command))
    text = RESULTS.read_text().partition("## The RBC disk")[2].partition("\n## ")[0]
    assert {name for name in results if results[name] == "passed"} == set(PASSED.split())
    explained = re.findall(r"`(\w+\.[\w-]+)`", text)
    assert {name for name in results if results[name] == "failed"} == set(explained)
    counts = [[*results.values()].count(verdict) for verdict in ("passed", "failed", "skipped")]
    assert "{} passed, {} failed and {} skipped".format(*counts) in text
