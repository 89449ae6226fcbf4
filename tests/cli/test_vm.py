"""sbp2sim vm, run as a user would."""

import gzip
import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
import termios
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from sbp2sim.attach.qemu import initramfs, modules
from sbp2sim.cli import main
from tests.attach.qemu.linux import need_vm
from tests.commandline import COMMAND, process

VM = [sys.executable, "-m", "sbp2sim", "vm"]
EXAMPLES = Path(__file__).parents[2] / "examples" / "linux"
DEADLINE = 120


def vm(*arguments):
    need_vm()
    return subprocess.run([*VM, *map(str, arguments)], input=b"", capture_output=True, timeout=300)


@contextmanager
def started(*arguments, **streams):
    need_vm()
    with subprocess.Popen([*VM, *map(str, arguments)], **streams) as child:
        try:
            yield child
        finally:
            child.kill()


def events(trace):
    with (gzip.open if trace.suffix == ".gz" else open)(trace, "rt") as file:
        return [json.loads(line) for line in file][1:]


def logins(trace):
    return [event["cause"] for event in events(trace) if event["kind"] == "login"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--qemu", "/no/qemu"], "install QEMU"),
        (["--timeout", "soon"], "--timeout: 'soon' is not a time"),
        (["--memory", "1"], "--memory: '1' is not between"),
        (["--blocks", "many"], "--blocks: 'many'"),
        (["--bare", "--run", "ls"], "--bare boots no Linux"),
        (["--bare", "--virtual-time"], "--bare boots no Linux"),
        (["--gdb", "guest.gdb"], "--gdb needs --virtual-time"),
        (["--virtual-time", "--gdb", "disk.img"], "would destroy the input"),
        (["--ignore-report", "("], "not a regular expression"),
        (["--trace", "-"], "--trace needs a file"),
        (["--trace", "disk.img"], "would destroy the input"),
        (["--trace", "tool", "--add", "tool"], "would destroy the input"),
        (["--events", "bad.sbp2"], "bad.sbp2:2: unknown step 'unplgu'"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_made(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("bad.sbp2").write_text("wait 1s\nunplgu\n")
    assert main(["vm", "--image", "disk.img", "--blocks", "8", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["bad.sbp2"]


def test_the_recorded_trace_shows_linuxs_login_and_first_reads(capsys):
    assert main(["show", str(EXAMPLES / "login.jsonl.gz")]) == 0
    shown = capsys.readouterr().out
    for phrase in "LOGIN lun 0, exclusive", "READ CAPACITY: GOOD", "READ(10) lba 0, 8 blocks":
        assert phrase in shown


@pytest.mark.vm
def test_run_gives_the_commands_output_and_status_while_events_happen(tmp_path):
    kernel = need_vm()
    own = tmp_path / "firewire-sbp2.ko"
    available = modules.index([kernel.modules])
    own.write_bytes(modules.collect(available, ["firewire-sbp2"])["firewire_sbp2.ko"])
    (tmp_path / "note").write_text("from the host\n")
    images, trace = [tmp_path / "a.img", tmp_path / "b.img"], tmp_path / "trace.jsonl"
    done = vm(
        *("--image", images[0], "--image", images[1], "--blocks", 2048, "--trace", trace),
        *("--kernel", kernel.image, "--modules", own, "--add", tmp_path / "note"),
        *("--events", EXAMPLES / "resets.sbp2", "--run"),
        """
        until [ $(dmesg | grep -c reconnected) -ge 4 ]; do sleep 0.5; done
        cat note | tee /dev/disk1; cat /sys/class/dmi/id/product_name >&2; exit 42
        """,
        *("--", "-smbios", "type=1,product=passed on"),
    )
    assert (done.returncode, done.stdout) == (42, b"from the host\n"), done.stderr
    assert b"passed on\n" in done.stderr
    assert done.stderr.endswith(b"resets.sbp2: the command ended before the last of these steps\n")
    assert [image.read_bytes()[:4] for image in images] == [bytes(4), b"from"]
    assert logins(trace)[:4] == ["LOGIN"] * 2 + ["bus reset"] * 2
    assert logins(trace).count("RECONNECT") >= 4


@pytest.mark.vm
def test_events_that_wait_for_the_driver_begin_before_its_login(tmp_path):
    steps = "wait-for login\nwait-for command opcode=28\nbus-reset\nwait-for reconnect\nsay back\n"
    (scenario := tmp_path / "steps.sbp2").write_text(steps)
    trace = tmp_path / "trace.jsonl"
    done = vm("--virtual-time", "--events", scenario, "--trace", trace, "--run", "sleep 1")
    assert (done.returncode, b"ended before" in done.stderr) == (0, False), done.stderr
    assert [event["text"] for event in events(trace) if event["kind"] == "note"] == ["back"]


@pytest.mark.vm
def test_a_sweeps_stall_repeats_alone_to_the_byte(tmp_path):
    need_vm()
    sweep = "sweep", "--vm", "--jobs", 1, "--first", 97, "--last", 98  # in the first INQUIRY
    ran = process(*COMMAND, *sweep, cwd=tmp_path)
    assert (ran.status, "2 passed, 0 failed" in ran.out) == (0, True), ran
    assert "SLOW packet 97, and 1 more case with a long stall" in ran.out
    (alone := tmp_path / "alone").mkdir()
    process(*COMMAND, "sweep", "--vm", "--first", 98, "--last", 98, cwd=alone)
    [trace] = alone.glob("*/*.jsonl")
    assert trace.read_bytes() == (tmp_path / trace.relative_to(alone)).read_bytes()


@pytest.mark.vm
def test_the_catalogue_passes_linuxs_copy_and_fails_a_kernel_report(tmp_path):
    need_vm()
    ran = process(*COMMAND, "test", "--vm", "--json", "--only", "plain", cwd=tmp_path)
    assert [(r["case"], r["verdict"]) for r in ran.records] == [("plain", "pass")]
    crash = "echo c >/proc/sysrq-trigger"
    ran = process(*COMMAND, "sweep", "--vm", "--run", crash, cwd=tmp_path)
    assert ran.status == 1
    assert re.search(r"(?s)made the kernel report Kernel panic.*sysrq_handle_crash", ran.err)


@pytest.mark.vm
def test_a_stuck_guest_times_out():
    done = vm("--timeout", "1s", "--run", "true", "--", "-S")
    assert done.returncode == 1
    assert done.stderr.endswith(b"the guest did not boot in 1 s; its console is empty\n")


@pytest.mark.vm
@pytest.mark.parametrize(
    ("end", "clock"),
    [
        (signal.SIGINT, []),
        ("closed pipe", []),
        *((end, ["--virtual-time"]) for end in (signal.SIGINT, signal.SIGKILL, "closed pipe")),
    ],
)
def test_qemu_ends_with_the_command(end, clock, tmp_path):
    image = tmp_path / "disk.img"
    script = b"echo cached | dd of=/dev/disk0 conv=sync oflag=direct 2>/dev/null\r\nyes\r\n"
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with started(*clock, "--image", image, "--blocks", 64, **pipes) as child:
        child.stdin.write(script)
        child.stdin.close()
        assert child.stdout.readline() == b"y\n"
        [qemu] = Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()
        with open(os.pidfd_open(int(qemu))) as watched:
            if end == "closed pipe":
                child.stdout.close()
            else:
                child.send_signal(end)
            assert select.select([watched], [], [], DEADLINE)[0]
        status = child.wait(DEADLINE)
        assert b"Traceback" not in child.stderr.read()
    assert status == {signal.SIGINT: 130, signal.SIGKILL: -9, "closed pipe": 141}[end]
    if end != signal.SIGKILL:
        assert image.read_bytes().startswith(b"cached\n")


@pytest.mark.vm
def test_the_shell_is_a_terminal_with_job_control():
    def expect(text):
        seen, deadline = b"", time.monotonic() + DEADLINE
        while text not in seen:
            assert select.select([keyboard], [], [], max(deadline - time.monotonic(), 0))[0], seen
            seen += os.read(keyboard, 1)

    keyboard, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (33, 99))
    modes = termios.tcgetattr(terminal)
    with started(stdin=terminal, stdout=terminal, stderr=terminal) as child:
        expect(b"guest:~# ")
        os.write(keyboard, b"sim unplug && wait-for-disks 0 && sim plug && wait-for-disks && ")
        os.write(keyboard, b"sh -c 'stty size; exec sleep 1000'\r")
        expect(b"33 99")
        os.write(keyboard, b"\x03")
        expect(b"guest:~# ")
        os.write(keyboard, b"exit 7\r")
        assert child.wait(DEADLINE) == 7
    assert termios.tcgetattr(terminal) == modes
    os.close(keyboard)
    os.close(terminal)


@pytest.mark.vm
def test_bare_attaches_the_disk_to_any_guest(tmp_path):
    need_vm()
    init = tmp_path / "own-init"
    init.write_text(
        """#!/bin/busybox sh
        /bin/busybox mkdir /proc /sys /sbin; /bin/busybox mount -t proc proc /proc
        mount -t sysfs sysfs /sys; ln -s guest /lib/modules/$(uname -r)
        modprobe -a firewire-sbp2 firewire-ohci
        until dmesg | grep 'logged in'; do sleep 0.2; done; poweroff -f
        """
    )
    init.chmod(0o755)
    with open(tmp_path / "initrd", "wb") as file:
        options = {"kernel": None, "own_modules": [], "load": [], "limit": 1 << 30}
        kernel = initramfs.build(file, add=[init], progress=print, **options)
    done = vm(
        *("--bare", "--trace", tmp_path / "trace.jsonl", "--", "-nographic", "-no-reboot"),
        *("-kernel", kernel, "-initrd", tmp_path / "initrd", "-append"),
        "console=ttyS0 panic=-1 no_timer_check rdinit=/root/own-init",
    )
    assert (done.returncode, b"logged in to LUN 0000" in done.stdout) == (0, True), done
    assert logins(tmp_path / "trace.jsonl")[0] == "LOGIN"


@pytest.mark.vm
def test_linux_works_around_an_ipod_draws_no_error_and_replays(tmp_path):
    trace = tmp_path / "ipod.jsonl"
    script = (
        "dmesg | grep -e workarounds -e Adjusting; cat /sys/block/sd*/size;"
        " dd if=/dev/urandom of=/dev/disk0 bs=64k count=16 oflag=direct; sim bus-reset;"
        " dd if=/dev/disk0 bs=64k iflag=direct | wc -c"
    )
    done = vm(
        "--virtual-time",
        "--quirks=ipod",
        "--blocks=2048",
        "--check",
        "--trace",
        trace,
        "--run",
        script,
    )
    assert done.returncode == 0, done.stderr
    assert b"workarounds 0x8 (firmware_revision 0x0a2700, model_id 0x000021)" in done.stdout
    assert b"Adjusting the sector count from its reported value: 2049" in done.stdout
    assert done.stdout.split()[-2:] == [b"2048", b"1048576"]
    assert b"check: " in done.stderr
    assert main(["replay", str(trace)]) == 0


@pytest.mark.vm
def test_linux_knows_the_other_quirky_bridges(tmp_path):
    devices = {"symbios": "0x1", "initio": "0x2", "prolific": "0x20", "ti": "0x26"}
    (events := tmp_path / "bus.sbp2").write_text(
        "".join(f"target name={name} quirks={name} blocks=2048\n" for name in devices)
    )
    script = "dmesg | grep workarounds; for n in 0 1 2 3; do wc -c </dev/disk$n; done"
    done = vm("--virtual-time", "--events", events, "--run", script)
    assert done.returncode == 0, done.stderr
    flags = re.findall(r"workarounds (0x\w+)", done.stdout.decode())
    assert (sorted(flags), done.stdout.count(b"1048576")) == (sorted(devices.values()), 4)
