"""Running commands in a guest, the ways of attaching it, and the ways that it can fail."""

import hashlib
import io
import os
import random
import sys
from pathlib import Path

import pytest

from sbp2sim.attach.qemu import GuestError, KernelError
from tests.attach.qemu.linux import booted, complaints, program, shell
from tests.benchmarks.vm import measure

pytestmark = pytest.mark.vm
each_clock = pytest.mark.parametrize("paced", [False, True], ids=["virtual time", "wall clock"])


@each_clock
async def test_commands_give_their_exact_output_and_status(paced):
    async with booted(paced=paced) as (simulation, guest):
        every_byte = bytes(range(256))
        escaped = "".join(f"\\{byte:03o}" for byte in every_byte)
        done = await guest.run(f"printf '{escaped}\\0'; echo 'né' >&2; test -t 1 || exit 200")
        assert (done.returncode, done.stdout) == (200, every_byte + b"\0")
        assert done.stderr == "né\n".encode()

        # Back to back, each request meets the end of the one before.
        for number in range(20):
            assert await shell(guest, f"echo {number} # {'x' * 500}") == f"{number}\n"

        file = io.BytesIO()
        done = await guest.run("head -c 100000 /dev/urandom | tee a; md5sum a >&2", stdout=file)
        assert done.stdout == b""
        assert done.stderr[:32].decode() == hashlib.md5(file.getvalue()).hexdigest()

        generation = simulation.bus.generation
        await shell(guest, "sim bus-reset")
        assert simulation.bus.generation == generation + 1
        for words, complaint in {
            "": "usage: sim bus-reset | ",
            "unplgu": "did you mean 'unplug'",
            "plug": "already on the bus",
            "press-eject": "removable",
            "insert /etc/passwd": "not a whole number",
        }.items():
            done = await guest.run(f"sim {words}")
            assert (done.returncode, complaint in done.stderr.decode()) == (1, True), done

        await shell(guest, "echo '<0>last words' >/dev/kmsg")
        with pytest.raises(GuestError, match=r"(?s)did not finish 'sleep 99' in 1 s.*last words"):
            await guest.run("sleep 99", timeout=1)
        with pytest.raises(GuestError, match="still busy"):
            await guest.run("true")
    assert not os.path.exists(f"/proc/{guest.pid}")
    assert simulation.bus.names == ["disk"]


async def test_a_panic_is_reported_with_the_console():
    async with booted(wait=False) as (_, guest):
        with pytest.raises(KernelError, match=r"(?s)reported Kernel panic.*sysrq_handle_crash"):
            await guest.run("echo c >/proc/sysrq-trigger")


@each_clock
async def test_qemus_own_complaint_is_shown(paced):
    with pytest.raises(GuestError, match=r"(?s)QEMU ended with status 1.*-nonsense: invalid"):
        async with booted(paced=paced, qemu_args=["-nonsense"]):
            pass


async def test_a_guest_that_never_boots_times_out():
    with pytest.raises(GuestError, match="did not boot in 1 s"):
        async with booted(paced=True, qemu_args=["-S"], timeout=1):
            pass


async def test_a_guest_that_powers_off_is_reported_with_its_console():
    async with booted(wait=False) as (_, guest):
        with pytest.raises(GuestError, match=r"(?s)the guest stopped.*Power down"):
            await guest.run("poweroff -f")


@pytest.mark.parametrize("way", ["pin interrupts", "microvm", "vfio-user"])
async def test_other_ways_of_attaching_carry_data_across_a_reset(way, tmp_path):
    stand_in = Path(__file__).with_name("newer_qemu.py")
    claim = '[ "$1" = --version ] && exec echo QEMU emulator version 10.0.0'
    options, evidence, expected = {
        "pin interrupts": ({"append": "pci=nomsi"}, "grep firewire /proc/interrupts", "IO-APIC"),
        "microvm": (
            {
                "qemu": program(tmp_path / "a", f'{claim}\nexec qemu-system-x86_64 "$@"'),
                "append": "firewire_ohci.quirks=0x10",  # no MSI
            },
            "cat /sys/bus/pci/devices/*:00.0/vendor",
            "0x1b36",  # its host bridge
        ),
        "vfio-user": (
            {"qemu": program(tmp_path / "b", f'exec "{sys.executable}" "{stand_in}" "$@"')},
            "grep firewire /proc/interrupts",
            "PCI-MSI",
        ),
    }[way]
    image, content = tmp_path / "disk.img", random.Random(1).randbytes(1 << 20)
    image.write_bytes(content + bytes(1 << 20))
    async with booted({"image": image}, paced=True, **options) as (simulation, guest):
        assert expected in await shell(guest, evidence)
        assert await complaints(guest) == []
        await simulation.bus_reset()
        await shell(guest, "dd if=/dev/disk0 of=/dev/disk0 bs=64k count=16 seek=16 conv=fsync")
    assert image.read_bytes() == content * 2


async def test_a_guest_wakes_from_suspend_and_has_its_disk():
    async with booted({"max_reconnect": 1}, paced=True) as (_, guest):
        await shell(guest, "echo kept | dd of=/dev/disk0 conv=fsync")
        await shell(guest, "echo +2 >/sys/class/rtc/rtc0/wakealarm; echo mem >/sys/power/state")
        assert "Waking up from system sleep state S3" in guest.console
        await guest.wait_for_disks()
        assert (await shell(guest, "dd if=/dev/disk0 count=1 iflag=direct")).startswith("kept")


async def test_the_benchmark_reads_both_disks():
    [[ours, theirs]] = (await measure(1, {"small": (4096, 100)}))["small"]
    assert min(ours, theirs) > 0
