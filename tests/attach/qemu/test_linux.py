"""The stock firewire-ohci, firewire-sbp2 and sd drivers, against the target."""

import hashlib
import os
import random
import re
import signal
import subprocess

import pytest
import trio

from sbp2sim.protocol.states import LoginEvent
from tests.attach.qemu.linux import booted, complaints, login_steps, shell

pytestmark = pytest.mark.vm

LOGIN, LOGOUT = LoginEvent.LOGIN.value, LoginEvent.LOGOUT.value
RESET, RECONNECT = LoginEvent.BUS_RESET.value, LoginEvent.RECONNECT.value


def md5(data):
    return hashlib.md5(data).hexdigest()


def random_image(path, size, seed=0):
    path.write_bytes(content := random.Random(seed).randbytes(size))
    return content


async def disk_sum(guest, disk="/dev/disk0"):
    return (await shell(guest, f"dd if={disk} bs=256k iflag=direct | md5sum")).split()[0]


class Ext4:
    """An image that the host formats, the guest fills, and the host then checks."""

    SIZES = (0, 1, 511, 4097, 100_001, 1_500_000, 6_000_000)

    def __init__(self, folder, tools):
        self.image, self.source, self.copy = folder / "ext4.img", folder / "files", folder / "copy"
        self.tools = tools
        self.tool("mke2fs", "-t", "ext4", self.image, "64M")
        self.source.mkdir()
        self.sums = {f"f{n}": md5(random_image(self.source / f"f{n}", n, n)) for n in self.SIZES}

    def tool(self, name, *arguments):
        done = subprocess.run([self.tools[name], *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    async def fill(self, guest):
        """Write the files, and read them again after a new mount."""
        listing = await shell(
            guest,
            """
            mount /dev/disk0 /mnt; cp -r files /mnt; umount /mnt
            mount -t ext4 /dev/disk0 /mnt; (cd /mnt/files; md5sum *); umount /mnt
            """,
        )
        assert {line[34:]: line[:32] for line in listing.splitlines()} == self.sums

    def check(self):
        self.tool("e2fsck", "-fn", self.image)
        self.copy.mkdir()
        self.tool("debugfs", "-R", f"rdump files {self.copy}", self.image)
        assert {f.name: md5(f.read_bytes()) for f in self.copy.glob("files/*")} == self.sums


@pytest.fixture
def ext4(tmp_path, e2fsprogs):
    return Ext4(tmp_path, e2fsprogs)


async def test_linux_attaches_the_disk_and_keeps_a_file_system_on_it(ext4):
    second = {"blocks": 1000, "block_size": 4096, "write_cache": False, "write_protect": True}
    async with booted({"image": ext4.image}, second, add=[ext4.source]) as (_, guest):
        facts = await shell(
            guest,
            """
            for disk in /dev/disk0 /dev/disk1; do
                cd /sys/block/$(readlink $disk)
                echo $(cat device/type size queue/logical_block_size ro device/*/*/cache_type)
            done
            """,
        )
        assert facts.splitlines() == ["14 131072 512 0 write back", "14 8000 4096 1 write through"]
        await ext4.fill(guest)
        assert await complaints(guest) == []
        assert await shell(guest, "cat /proc/sys/kernel/tainted; ls /sys/class/net") == "0\nlo\n"
    ext4.check()


async def test_twenty_bus_resets_in_mid_transfer_lose_nothing(ext4):
    async with booted({"image": ext4.image}, add=[ext4.source]) as (simulation, guest):
        steps, packets, cut = login_steps(simulation), [], []

        def reset_now_and_then(event):
            if event.kind == "packet" and len(event.data) == 2048 and len(cut) < 20:
                packets.append(event.tcode)
                if len(packets) % 360 == 0:
                    cut.append(event.tcode.name)
                    simulation.timeline.call_soon(simulation.bus.reset)

        # Commands must fit between two resets: Linux gives one up after five tries.
        await shell(guest, "echo 256 >/sys/block/sda/queue/max_sectors_kb")
        simulation.subscribe(reset_now_and_then)
        await ext4.fill(guest)
        assert len(cut) == 20
        assert set(cut) == {"READ_BLOCK_RESPONSE", "WRITE_BLOCK_REQUEST"}  # both directions
        # Linux mistakes the command that was cut off for a RECONNECT that got no answer. So it
        # logs out and in again, though the target has taken it back.
        assert [step for step in steps if step not in (LOGOUT, LOGIN)] == [RESET, RECONNECT] * 20
        # And it does not retry a read-ahead (flags 80700h); it reads those blocks when needed.
        known = r"ORB reply timed out, rcode 0x00|failed to reconnect|\(READ\) flags 0x8\d700 "
        assert [line for line in await complaints(guest) if not re.search(known, line)] == []
    ext4.check()


async def test_a_guest_that_is_starved_or_in_a_debugger_keeps_its_login(tmp_path, gdb):
    stub = ["-gdb", f"unix:{tmp_path}/gdb,server=on,wait=off"]
    async with booted({"max_reconnect": 1}, paced=True, qemu_args=stub) as (simulation, guest):
        steps = login_steps(simulation)
        reconnects = "until [ $(dmesg | grep -c reconnected) = {} ]; do sleep 0.1; done"
        os.kill(guest.pid, signal.SIGSTOP)
        await simulation.bus_reset()
        await trio.sleep(2.5)
        os.kill(guest.pid, signal.SIGCONT)
        await shell(guest, reconnects.format(1))

        address = (await shell(guest, "grep -w sbp2_reconnect /proc/kallsyms")).split()[0]
        commands = [f"target remote {tmp_path}/gdb", f"break *0x{address}"]
        commands += [f"shell touch {tmp_path}/attached", "continue", "shell sleep 2.5", "detach"]
        async with trio.open_nursery() as nursery:
            debugging = [gdb["gdb"], "-batch", *(f"-ex={command}" for command in commands)]
            nursery.start_soon(trio.run_process, debugging)
            while not (tmp_path / "attached").exists():
                await trio.sleep(0.05)
            await simulation.bus_reset()
        await shell(guest, reconnects.format(2))
        assert steps == [RESET, RECONNECT] * 2


async def test_the_disk_comes_back_after_every_kind_of_absence(tmp_path):
    content = random_image(tmp_path / "disk.img", 1 << 20)
    async with booted({"image": tmp_path / "disk.img", "max_reconnect": 1}) as (simulation, guest):
        target, steps = simulation.targets["disk"], login_steps(simulation)

        async def is_back():
            await guest.wait_for_disks()
            return await disk_sum(guest) == md5(content)

        for drivers in "firewire-sbp2", "firewire-sbp2 firewire-ohci firewire-core":
            steps.clear()
            await shell(guest, f"rmmod {drivers}; wait-for-disks 0; modprobe -a {drivers}")
            assert await is_back()
            assert steps[:2] == [LOGOUT, LOGIN]

        # This driver goes without a logout, so its login must run out.
        await shell(guest, "rmmod firewire-ohci; wait-for-disks 0; modprobe firewire-ohci")
        assert await is_back()

        target.unplug()
        await guest.wait_for_disks()
        assert await shell(guest, "ls /sys/block") == ""
        target.plug()
        assert await is_back()

        steps.clear()
        target.power_cycle()
        assert await is_back()
        assert steps[-1] == LOGIN
        assert "Call Trace" not in guest.console


async def test_two_logical_units_with_removable_media(tmp_path, dosfstools, sg3_utils):
    images = [tmp_path / f"{name}.img" for name in ("first", "second", "new")]
    first, second, new = (random_image(p, n << 19, n) for n, p in enumerate(images, 1))
    fsck, tools = dosfstools["fsck.fat"], [dosfstools["mkfs.fat"], sg3_utils["sg_start"]]
    async with booted({"image": images[:2], "removable": True}, add=tools) as (simulation, guest):
        units = simulation.targets["disk"].units
        assert await disk_sum(guest, "/dev/disk0") == md5(first)
        assert await disk_sum(guest, "/dev/disk1") == md5(second)

        units[1].press_eject()
        assert b"No medium found" in (await guest.run("head -c 1 /dev/disk1")).stderr
        assert await disk_sum(guest, "/dev/disk0") == md5(first)
        units[1].insert(images[2])
        assert await disk_sum(guest, "/dev/disk1") == md5(new)

        await shell(guest, "sg_start --eject /dev/disk0-sg")
        assert b"No medium found" in (await guest.run("head -c 1 /dev/disk0")).stderr
        await shell(guest, "sim insert 0")
        assert await disk_sum(guest, "/dev/disk0") == md5(first)

        await shell(guest, "sim press-eject 0 3</dev/disk0")  # while it is open, it is locked in
        assert await disk_sum(guest, "/dev/disk0") == md5(first)

        # The end of the block unmounts it.
        await shell(guest, "mkfs.fat -I /dev/disk1; mount /dev/disk1 /mnt")
        await shell(guest, "echo still here >/mnt/note")
    assert subprocess.run([fsck, "-n", images[2]], capture_output=True).returncode == 0
    assert b"still here\n" in images[2].read_bytes()
    assert images[1].read_bytes() == second
