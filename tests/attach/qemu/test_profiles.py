"""Linux and libiscsi against the SBC disk and the CD drive."""

import re
import subprocess

import pytest

from tests.attach.qemu.linux import booted, complaints, shell
from tests.attach.qemu.test_scsi_tools import RESULTS, verdicts
from tests.tools import need

pytestmark = pytest.mark.vm

THREE_TB = 5860533168


@pytest.fixture
def sfdisk():
    return need("sfdisk", "fdisk")


@pytest.fixture
def make_iso(tmp_path):
    xorriso = need("xorriso", "xorriso")

    def make(name):
        (folder := tmp_path / name).mkdir()
        (folder / "greeting").write_text(name * 10000)
        iso = folder.with_suffix(".iso")
        subprocess.run(
            [xorriso, "-as", "mkisofs", "-r", "-o", iso, folder], check=True, capture_output=True
        )
        return iso

    return make


async def test_a_3_tb_disk_is_partitioned_formatted_and_mounted(tmp_path, sfdisk, e2fsprogs):
    image, last = tmp_path / "large.img", THREE_TB - 1
    settings = {"profile": "sbc", "blocks": THREE_TB, "image": image}
    async with booted(settings, add=[sfdisk, e2fsprogs["mke2fs"]]) as (_, guest):
        output = await shell(
            guest,
            f"""
            disk=/dev/$(readlink /dev/disk0)
            echo 'label: gpt\n,' | ./sfdisk -q $disk
            ./mke2fs -q -t ext4 -i 64M -O ^has_journal,^resize_inode,sparse_super2 \
                -E lazy_itable_init,num_backup_sb=0 ${{disk}}1
            mount -o noinit_itable ${{disk}}1 /mnt
            echo hello >/mnt/file; umount /mnt; mount -r ${{disk}}1 /mnt; cat /mnt/file
            df -m /mnt | awk 'END {{ print $2 }}'; umount /mnt
            dd if=$disk bs=512 skip={last} 2>/dev/null | head -c 8; echo
            echo last | dd of=$disk bs=512 seek={last} conv=sync,fsync 2>/dev/null
            """,
        )
        assert await complaints(guest) == []
    text, mebibytes, backup_header = output.splitlines()
    assert (text, backup_header) == ("hello", "EFI PART")
    assert int(mebibytes) > 2_800_000
    with image.open("rb") as file:
        file.seek(512 * last)
        assert file.read() == b"last\n".ljust(512, b"\0")


async def test_synced_data_outlasts_a_power_cut_and_other_data_does_not():
    async with booted({"profile": "sbc"}) as (simulation, guest):
        output = await shell(
            guest,
            """
            cat /sys/class/scsi_disk/*/cache_type /sys/class/scsi_disk/*/FUA
            echo synced | dd of=/dev/disk0 bs=512 conv=sync,fsync 2>/dev/null
            echo cached | dd of=/dev/disk0 bs=512 seek=64 conv=sync oflag=direct 2>/dev/null
            """,
        )
        target = simulation.targets["disk"]
        target.power_off()
        stored = [target.disk.medium.read(512 * lba, 6) for lba in (0, 64)]
    assert (output, stored) == ("write back\n1\n", [b"synced", bytes(6)])


async def test_an_iso_is_mounted_beside_a_disk_and_then_changed(make_iso):
    first, second = make_iso("one"), make_iso("two")
    settings = {"profile": "sbc", "lun1": {"profile": "cdrom", "image": first}}
    copy = """
        mkdir -p /cd; mount -r -t iso9660 /dev/disk1 /cd
        cp /cd/greeting /mnt; umount /cd; head -c 6 /mnt/greeting; wc -c </mnt/greeting
    """
    async with booted(settings) as (simulation, guest):
        await shell(guest, "mkdosfs /dev/disk0 >/dev/null; mount /dev/disk0 /mnt")
        assert await shell(guest, copy) == "oneone30000\n"
        assert await complaints(guest) == []
        drive = simulation.targets["disk"].units[1]
        drive.press_eject()  # unmounting has unlocked the tray
        drive.insert(second)
        assert await shell(guest, copy) == "twotwo30000\n"


#: The quick tests. Those that are left out move each length of data in turn.
SUITES = [
    *["Inquiry", "Mandatory", "TestUnitReady", "ModeSense6", "ReadCapacity10", "ReadCapacity16"],
    *[
        f"{name}{size}.{test}"
        for name in ("Read", "Write", "Verify", "WriteVerify")
        for size in (10, 12, 16)
        for test in ("ZeroBlocks", "*Protect")
    ],
    *["NoMedia", "StartStopUnit", "PreventAllow"],
]


async def test_libiscsi_fails_only_where_a_reason_is_published(libiscsi):
    results, disks = {}, [{"removable": True}] * 3 + [{"write_protect": True}]
    # Each of the last four suites gets a disk of its own, since it may leave it empty or stopped.
    plan = [*((0, suite) for suite in SUITES[:-2]), *enumerate([*SUITES[-2:], "ReadOnly"], 1)]
    targets = [settings | {"profile": "sbc"} for settings in disks]
    async with booted(*targets, add=[libiscsi["iscsi-test-cu"]]) as (_, guest):
        for disk, suite in plan:
            device = f"/dev/$(readlink /dev/disk{disk}-sg)"
            command = f"iscsi-test-cu --dataloss '--test=SCSI.{suite}' {device} || true"
            results |= verdicts(suite.partition(".")[0], await shell(guest, command))
    explained = re.findall(r"`(\w+\.\w+)`", RESULTS.read_text().partition("## The SBC disk")[2])
    assert {name for name, verdict in results.items() if verdict == "failed"} == set(explained)
    assert [*results.values()].count("passed") >= 40
