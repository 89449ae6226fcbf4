"""The flags that describe a Linux guest, which `vm`, `test` and `sweep` share.

What runs the guest is imported only when there is one, so that the other commands start quickly.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from sbp2sim.cli import complain, flags

if TYPE_CHECKING:
    from sbp2sim.attach.qemu.boot import GuestOptions
    from sbp2sim.testing.driver import Driver

#: When Linux has lost a disk without logging out, it tries to log in for less than the 4 s for
#: which it asked the target to keep the old login. So keep that no longer than SBP-2's default.
MAX_RECONNECT = 1

#: The flags that a command must have to repeat a run.
_REPEATED = (
    *("script", "kernel", "modules", "load", "add", "ignore_report"),
    *("append", "memory", "qemu", "adapter"),
)


def add_guest_flags(
    parser: argparse.ArgumentParser,
    run_help: str = "a shell command to run in place of the usual copy job; 0 is success",
) -> None:
    """Add the flags that say what the guest is and does."""
    add = parser.add_argument_group("the guest").add_argument
    add("--run", dest="script", metavar="COMMAND", help=run_help)
    add("--kernel", metavar="FILE", help="a bzImage or vmlinux to boot")
    for flag, metavar, meaning in (
        ("--modules", "PATH", "a .ko file or a folder of them, used before the kernel's own"),
        ("--load", "MODULE", "one more module to load at boot"),
        ("--add", "FILE", "a file, folder or program (with its libraries) to put in /root"),
        ("--ignore-report", "REGEX", "let a WARN or other kernel report that matches this pass"),
    ):
        add(flag, metavar=metavar, action="append", default=[], help=f"{meaning}; repeatable")
    add("--append", metavar="TEXT", default="", help="text to add to the kernel's command line")
    add("--console", action="store_true", help="copy the kernel's log to standard error")
    add("--gdb", metavar="FILE", help="write a gdb script to FILE, and wait for gdb -x FILE")
    add("--memory", metavar="MIB", help="RAM in MiB (default: 256)")
    add("--qemu", metavar="PROGRAM", help="the QEMU to run (default: qemu-system-x86_64)")
    add(
        "--adapter",
        choices=("vfio-user", "proxy"),
        help="how QEMU reaches the controller (default: its best)",
    )


def guest_driver(args: argparse.Namespace) -> "Driver":
    """The driver under test that the flags of `add_guest_flags` describe."""
    from sbp2sim.attach.qemu.machine import require_linux
    from sbp2sim.testing.guest import GuestDriver

    require_linux()
    flags.protect_inputs(args.gdb, guest_files(args))
    driver = GuestDriver(
        guest_options(args),
        command=args.script,
        ignore_reports=args.ignore_report,
        console=sys.stderr.buffer if args.console else None,
        gdb_script=args.gdb and Path(args.gdb),
        progress=report_step,
    )
    driver.arguments, driver.foreground = ["--vm", *repeated_flags(args)], bool(args.gdb)
    return driver


def repeated_flags(args: argparse.Namespace, *others: str) -> list[str]:
    """The words that give the guest's flags again, after those that are stored under `others`."""
    words = []
    for name in *others, *_REPEATED:
        given = getattr(args, name)
        flag = (
            "--run" if name == "script" else f"--{name.removeprefix('target.')}".replace("_", "-")
        )
        for value in given if isinstance(given, list) else filter(None, [given]):
            if value is True:
                words.append(flag)
            else:
                words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return words


def guest_files(args: argparse.Namespace) -> list[str]:
    return [*filter(None, [args.kernel]), *args.modules, *args.add]


def guest_options(args: argparse.Namespace) -> "GuestOptions":
    from sbp2sim.attach.qemu.boot import DEFAULT_MEMORY, MEMORY, GuestOptions

    return GuestOptions(
        kernel=args.kernel,
        modules=args.modules,
        load=args.load,
        add=args.add,
        append=args.append,
        memory=flags.flag_value("--memory", MEMORY, args.memory, DEFAULT_MEMORY),
        qemu=args.qemu,
        adapter=args.adapter,
    )


def report_step(text: str) -> None:
    """Print a slow step, unless every run has it."""
    if not text.startswith(("booting", "waiting for Linux")):
        complain(text)
