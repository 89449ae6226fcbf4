"""A guest in virtual time repeats exactly, and its kernel's reports fail the run."""

import random
import re
import select
import signal
import subprocess
import time
from pathlib import Path

import pytest

import sbp2sim
from sbp2sim.attach.qemu import KernelError
from sbp2sim.attach.qemu.cache import cache_folder
from sbp2sim.trace import read_trace
from tests.attach.qemu.linux import booted, need_vm, shell
from tests.cli.test_vm import started, vm
from tests.commandline import cli
from tests.tools import need

pytestmark = pytest.mark.vm

WORK = """
dd if=/dev/urandom of=/dev/disk0 bs=64k count=4 oflag=direct & sim bus-reset; wait
md5sum /dev/disk0; date; cat /proc/interrupts
"""
WARNING_MODULE = """
#include <linux/module.h>
#include <linux/workqueue.h>

static void complain(struct work_struct *work)
{
	WARN(1, "this warning is deliberate\\n");
}
static DECLARE_DELAYED_WORK(later, complain);

static int __init start(void)
{
	schedule_delayed_work(&later, 2 * HZ);
	return 0;
}
module_init(start);
MODULE_LICENSE("GPL");
"""


def test_runs_repeat_to_the_byte_whether_or_not_they_boot(tmp_path, monkeypatch):
    results = []
    for number in range(2):
        if number:  # a cache that has all but the snapshot
            (tmp_path / "empty/sbp2sim").mkdir(parents=True)
            for kind in cache_folder().iterdir():
                if kind.name != "snapshot":
                    (tmp_path / "empty/sbp2sim" / kind.name).symlink_to(kind)
            monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "empty"))
        trace = tmp_path / f"{number}.jsonl"
        done = vm(
            *("--virtual-time", "--console", "--blocks", 1024),
            *("--trace", trace, "--run", WORK),
        )
        assert done.returncode == 0, done.stderr
        log = [line for line in done.stderr.splitlines() if line.startswith(b"[")]
        results.append((trace.read_bytes(), done.stdout, log))
    assert (tmp_path / "empty/sbp2sim/snapshot").is_dir()
    assert results[0] == results[1]
    assert any(b"reconnect" in line for line in log)


def test_a_timeout_passes_on_one_clock_and_the_kernels_messages_are_in_the_trace(tmp_path):
    async def main():
        async with booted(trace=tmp_path / "trace.jsonl") as (simulation, guest):
            simulation.add_fault("drop", kind="status")
            before = simulation.now
            times = await shell(
                guest,
                """
                cat /proc/uptime; dd if=/dev/disk0 of=/dev/null count=1 iflag=direct
                cat /proc/uptime
                """,
            )
            start, end = map(float, times.split()[::2])
            assert 30 < end - start < simulation.now - before < end - start + 0.5

    sbp2sim.run(main)
    events = list(read_trace(tmp_path / "trace.jsonl"))
    [lost] = [event for event in events if event.kind == "fault"]
    abort = next(e for e in events if e.kind == "kernel" and "sbp2_scsi_abort" in e.text)
    agent_reset = next(e for e in events if e.kind == "packet" and e.time >= abort.time)
    assert (abort.node, abort.level) == ("guest", 5)
    assert abort.time > lost.time + 30e9
    assert agent_reset.offset & 0x1F == 4
    assert agent_reset.time - abort.time < 2e6


@pytest.fixture
def warning_module(tmp_path):
    headers = Path("/lib/modules", need_vm().modules.name, "build")
    need(headers / "scripts/mod/modpost", "linux-headers-amd64")
    (tmp_path / "deliberate.c").write_text(WARNING_MODULE)
    (tmp_path / "Kbuild").write_text("obj-m := deliberate.o\n")
    subprocess.run(["make", "-s", "-C", headers, f"M={tmp_path}", "modules"], check=True)
    return tmp_path / "deliberate.ko"


def test_a_warning_after_the_commands_end_fails_the_run_and_gives_its_line(warning_module):
    arguments = "--virtual-time", "--modules", warning_module, "--run", "modprobe deliberate"
    done = vm(*arguments)
    assert done.returncode == 1
    for text in "the kernel reported WARNING: ", "this warning is deliberate", "Call Trace":
        assert text in done.stderr.decode()
    assert re.search(r"It was in complain at \S*deliberate.c:7\.", done.stderr.decode())
    assert vm(*arguments, "--ignore-report", "is deliberate").returncode == 0


def test_a_module_that_cannot_be_loaded_is_bad_input_and_no_failed_case(tmp_path):
    (module := tmp_path / "firewire-sbp2.ko").write_bytes(b"\x7fELF" + bytes(99))
    ran = cli("test", "--vm", "--modules", module, "--report", tmp_path / "report")
    assert (ran.status, "cannot load the module firewire_sbp2" in ran.err) == (2, True)
    assert vm("--virtual-time", "--modules", module, "--run", "true").returncode == 2


def test_the_report_of_an_oops_has_all_that_a_mail_needs(tmp_path):
    (events := tmp_path / "events").write_text("fault busy kind=orb-pointer\n")
    script = "head -c 1 /dev/disk0; echo c >/proc/sysrq-trigger"
    done = vm("--virtual-time", "--events", events, "--run", script, "--trace", tmp_path / "t")
    report, _, command = done.stderr.decode().partition("To repeat it:\n")
    for text in "Linux version ", "QEMU ", "sbp2sim 0.", "sysrq_handle_crash+", "READ(10): GOOD":
        assert text in report
    assert command.strip() == (
        "printf '%s\\n' 'fault busy kind=orb-pointer' |"
        f" sbp2sim vm --virtual-time --events=- --run '{script}'"
    )


def test_the_far_end_job_copies_within_the_last_blocks(tmp_path):
    data = random.Random(0).randbytes(1 << 20)
    (image := tmp_path / "image").write_bytes(data := data + bytes(512))
    assert (
        vm("--virtual-time", "--image", image, "--run", "copy-job 131072 far-end").returncode == 0
    )
    assert image.read_bytes() == data[: -128 << 10] + data[-256 << 10 : -128 << 10]


async def test_a_hung_task_ends_the_command_that_waits():
    async with booted({"blocks": 1024}) as (simulation, guest):
        await shell(guest, "echo 3 >/proc/sys/kernel/hung_task_timeout_secs")
        await shell(guest, "mke2fs /dev/disk0; mount /dev/disk0 /mnt; fsfreeze --freeze /mnt")
        with pytest.raises(KernelError, match=r"reported INFO: task mkdir:\d+ blocked"):
            await guest.run("mkdir /mnt/folder")
        assert simulation.now < 20


def wait_for_script(script, run):
    while not (script.exists() and script.read_text()) and run.poll() is None:
        time.sleep(0.05)


def test_gdb_stops_the_bus_with_the_guest_and_knows_the_drivers_symbols(tmp_path, gdb):
    script, work = tmp_path / "guest.gdb", "sim bus-reset; sleep 2; dmesg | tail -n 1"
    with started("--virtual-time", "--gdb", script, "--run", work, stdout=subprocess.PIPE) as run:
        wait_for_script(script, run)
        commands = ["break sbp2_reconnect", "continue", "shell sleep 2.5", "detach"]
        debugging = [gdb["gdb"], "-batch", "-x", script, *(f"-ex={line}" for line in commands)]
        shown = subprocess.run(debugging, capture_output=True, text=True, timeout=120).stdout
        assert b"reconnected to LUN 0000 (0 retries)" in run.communicate(timeout=120)[0]
    assert "in sbp2_reconnect ()" in shown


def test_ctrl_c_in_gdb_stops_a_running_guest(tmp_path, gdb):
    script, work = tmp_path / "guest.gdb", "echo running; sleep 1000000"
    flags = "--virtual-time", "--timeout", 0, "--gdb", script, "--run", work
    with started(*flags, stdout=subprocess.PIPE) as run:
        wait_for_script(script, run)
        debugging = [gdb["gdb"], "-batch", "-x", script, "-ex=continue", "-ex=kill"]
        with subprocess.Popen(debugging, stdout=subprocess.PIPE) as debugger:
            try:
                assert select.select([run.stdout], [], [], 60)[0]
                debugger.send_signal(signal.SIGINT)
                assert b"received signal SIGINT" in debugger.communicate(timeout=60)[0]
            finally:
                debugger.kill()
