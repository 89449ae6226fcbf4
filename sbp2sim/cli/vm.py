"""Boot Linux in QEMU with the disk attached, and give a shell or run a command in it."""

import argparse
import math
import signal
import sys
from typing import TypeVar

import trio
from rich.text import Text

from configrom.text import decode_text
from sbp2sim.attach.qemu import Guest, GuestError, open_guest
from sbp2sim.attach.qemu.guest import DEFAULT_MEMORY, DEFAULT_TIMEOUT, MEMORY
from sbp2sim.attach.qemu.machine import ADAPTERS, Qemu, background, open_machine
from sbp2sim.attach.qemu.terminal import restoring_terminal, run_shell
from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, Scenario, load_scenario, parse_scenario
from sbp2sim.simulation import Simulation, open_simulation
from sbp2sim.text import printable
from sbp2sim.values import DURATION, ValueType
from sbp2sim.view.console import open_console

T = TypeVar("T")

#: When Linux has lost a disk without logging out, it tries to log in for less than the 4 s that
#: it asked to have the old login held. So hold that no longer than SBP-2 does by default.
MAX_RECONNECT = 1

_GREETING = """\
The disk is /dev/disk0. `sim` resets the bus, pulls the cable or ejects; `dmesg` has the log.
Leave with `exit`, or with Ctrl-] if the guest is stuck."""
_GUEST_FLAGS = ("script", "kernel", "modules", "load", "add", "append", "console", "no_wait")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] [-- QEMU_ARGUMENT...]"
    # Intermixed parsing loses the "--", and then takes QEMU's flags for ours.
    parser.parse_intermixed_args = parser.parse_args  # type: ignore[method-assign]
    parser.add_argument("qemu_args", nargs="*", metavar="QEMU_ARGUMENT", help="passed on to QEMU")
    flags.add_image_flag(parser)
    flags.add_trace_flag(parser)
    add_check_flag(parser)
    add = parser.add_argument
    add("--run", dest="script", metavar="COMMAND", help="run this and exit with its status")
    add("--events", metavar="SCENARIO", help="steps to take meanwhile, such as bus-reset and wait")
    add(
        "--timeout",
        metavar="TIME",
        help=f"give up on the boot or the command after this ({DEFAULT_TIMEOUT:g}s; 0 for never)",
    )
    add = parser.add_argument_group("the guest").add_argument
    add("--kernel", metavar="FILE", help="a bzImage or vmlinux to boot")
    for flag, metavar, meaning in (
        ("--modules", "PATH", "a .ko file or a folder of them, used before the kernel's own"),
        ("--load", "MODULE", "one more module to load at boot"),
        ("--add", "FILE", "a file, folder or program (with its libraries) to put in /root"),
    ):
        add(flag, metavar=metavar, action="append", default=[], help=f"{meaning}; repeatable")
    add("--append", metavar="TEXT", default="", help="more for the kernel's command line")
    add("--console", action="store_true", help="copy the kernel's log to standard error")
    add("--no-wait", action="store_true", help="do not wait for Linux to attach the disk")
    add("--bare", action="store_true", help="boot only what the QEMU arguments say, not Linux")
    add("--memory", metavar="MIB", help=f"RAM in MiB ({DEFAULT_MEMORY})")
    add("--qemu", metavar="PROGRAM", help="the QEMU to run (qemu-system-x86_64)")
    add("--adapter", choices=ADAPTERS, help="how QEMU reaches the controller (the best it has)")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = flags.target_settings(args)
    args.timeout = _value("--timeout", DURATION, args.timeout, DEFAULT_TIMEOUT) or math.inf
    args.memory = _value("--memory", MEMORY, args.memory, DEFAULT_MEMORY)
    if args.bare and any(getattr(args, name) for name in _GUEST_FLAGS):
        raise InputError("--bare boots no Linux of ours, so it takes none of the flags for one")
    if args.trace == "-":
        raise InputError("--trace needs a file, since standard output is the guest's")
    scenario = load_scenario(args.events) if args.events else parse_scenario("")
    if not any(
        "max_reconnect" in step.values.get("settings", ()) for step in scenario.declarations
    ):
        settings.setdefault("max_reconnect", MAX_RECONNECT)
    inputs = [*filter(None, [args.events, args.kernel]), *scenario.files, *args.modules, *args.add]
    flags.protect_inputs(args.trace, [*inputs, *args.image, *args.qemu_args])
    for image in args.image:
        flags.protect_inputs(image, inputs)
    Qemu.find(args.qemu, args.adapter)  # before any image or trace is made
    if args.script is None and not args.bare and not sys.stdin.isatty():
        args.script = decode_text(sys.stdin.buffer.read())
    return trio.run(_main, args, scenario, settings)


def _value(flag: str, kind: ValueType[T], text: str | None, default: T) -> T:
    try:
        return default if text is None else kind.convert(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


async def _main(args: argparse.Namespace, scenario: Scenario, settings: dict[str, object]) -> int:
    status = 0
    targets, check = {}, None

    async def end_on_signal(scope: trio.CancelScope) -> None:
        nonlocal status
        status = 128 + await anext(signals)
        scope.cancel()

    # However it ends, the disk's cache is written back and the trace finished.
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        try:
            async with open_simulation(args.trace, paced=True) as simulation, background() as tasks:
                tasks.start_soon(end_on_signal, tasks.cancel_scope)
                check = LiveCheck(simulation) if args.check else None
                runner = Runner(simulation, scenario, settings=settings, image=args.image)
                targets = simulation.targets
                status = await (_bare if args.bare else _linux)(args, simulation, runner)
        finally:
            host_errors = [text for target in targets.values() for text in target.host_errors]
            for message in host_errors:
                complain(message)
    sound = check is None or check.finish()
    return status or int(bool(host_errors) or not sound)


async def _bare(args: argparse.Namespace, simulation: Simulation, runner: Runner) -> int:
    qemu = Qemu.find(args.qemu, args.adapter)
    with restoring_terminal():
        async with (
            open_machine(simulation, qemu, args.qemu_args, memory=args.memory) as machine,
            background() as tasks,
        ):
            tasks.start_soon(runner.run)
            status = await machine.wait()
    return status if status >= 0 else 128 - status


async def _linux(args: argparse.Namespace, simulation: Simulation, runner: Runner) -> int:
    with _Progress(quiet=args.console) as progress:
        async with (
            open_guest(
                simulation,
                kernel=args.kernel,
                modules=args.modules,
                load=args.load,
                add=args.add,
                append=f"{'loglevel=7' if args.console else ''} {args.append}",
                memory=args.memory,
                qemu=args.qemu,
                adapter=args.adapter,
                qemu_args=args.qemu_args,
                timeout=args.timeout,
                wait=False,
                console=sys.stderr.buffer if args.console else None,
                progress=progress.step,
            ) as guest,
            background() as tasks,
        ):
            attached = not args.no_wait and await _wait_for_disks(args, guest, progress)
            progress.end()
            tasks.start_soon(runner.run)
            if args.script is None:
                print(_GREETING if attached else _GREETING.partition(". ")[2], file=sys.stderr)
                status = await run_shell(guest)
            else:
                streams = {"stdout": sys.stdout.buffer, "stderr": sys.stderr.buffer}
                status = (await guest.run(args.script, timeout=None, **streams)).returncode
    return status


async def _wait_for_disks(args: argparse.Namespace, guest: Guest, progress: "_Progress") -> bool:
    progress.step("waiting for Linux to attach the disk")
    try:
        await guest.wait_for_disks()
    except GuestError as error:
        if args.script is not None:
            raise
        progress.end()
        complain(error)  # a shell is what it takes to find out why
        return False
    return True


class _Progress:
    """On a terminal, a spinner with the present step. Elsewhere, a line for each one-off step."""

    def __init__(self, quiet: bool) -> None:
        self._spinner = None
        if sys.stderr.isatty() and not quiet:
            self._spinner = open_console(sys.stderr).status("")

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.end()

    def step(self, text: str) -> None:
        if self._spinner:
            self._spinner.update(Text(printable(text)))
            self._spinner.start()
        elif not text.startswith(("booting", "waiting")):
            complain(text)

    def end(self) -> None:
        if self._spinner:
            self._spinner.stop()
