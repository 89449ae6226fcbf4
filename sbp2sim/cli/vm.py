"""Boot Linux in QEMU with the disk attached, for a shell or one command."""

import argparse
import math
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import trio
from rich.text import Text

from configrom.files.text import decode_text
from sbp2sim.attach.qemu import Guest, GuestError, KernelError
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.bug_report import bug_report
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.guest import DEFAULT_TIMEOUT, open_ports, run_beside
from sbp2sim.attach.qemu.machine import Qemu, require_linux
from sbp2sim.attach.qemu.snapshot import Snapshot
from sbp2sim.attach.qemu.terminal import restoring_terminal, run_shell
from sbp2sim.attach.qemu.wall_clock import WallClockPorts, background, open_machine
from sbp2sim.cli import complain, flags
from sbp2sim.cli.check import LiveCheck, add_check_flag
from sbp2sim.cli.guest import (
    MAX_RECONNECT,
    add_guest_flags,
    guest_files,
    guest_options,
    repeated_flags,
    report_step,
)
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, Scenario, load_scenario, parse_scenario
from sbp2sim.signals import ending_signals
from sbp2sim.simulation import Simulation, open_simulation
from sbp2sim.text import printable
from sbp2sim.values import DURATION
from sbp2sim.view.console import open_console
from sbp2sim.view.last_packets import LastPackets

_GREETING = """\
The disk is /dev/disk0. `sim` resets the bus, pulls the cable or ejects; `dmesg` has the log.
Leave with `exit`, or with Ctrl-] if the guest is stuck."""
_STEPS_IN_COMMAND = 5
_LINUX_ONLY = (
    *("script", "kernel", "modules", "load", "add", "append", "console", "no_wait"),
    *("virtual_time", "ignore_report", "gdb", "linux_target"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] [-- QEMU_ARGUMENT...]"
    parser.set_defaults(program=[])
    flags.add_image_flag(parser)
    flags.add_trace_flag(parser)
    add_check_flag(parser)
    add = parser.add_argument
    add("qemu_args", nargs="*", metavar="QEMU_ARGUMENT", help="passed on to QEMU")
    add(
        "--events",
        metavar="SCENARIO",
        help="a scenario to run beside the guest, such as faults",
    )
    add(
        "--virtual-time",
        action="store_true",
        help="repeat exactly and skip idle time, without a shell",
    )
    add(
        "--timeout",
        metavar="TIME",
        help=f"limit for boot or command (default: {DEFAULT_TIMEOUT:g}s; 0: never)",
    )
    add(
        "--linux-target",
        action="store_true",
        help="have --events test Linux's own SBP-2 target instead",
    )
    add("--no-wait", action="store_true", help="do not wait for Linux to attach the disk")
    add("--bare", action="store_true", help="boot only what the QEMU arguments say, not Linux")
    add_guest_flags(parser, "run this shell command in the guest, and exit with its status")
    flags.add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    require_linux()
    settings = flags.target_settings(args)
    args.timeout = (
        flags.flag_value("--timeout", DURATION, args.timeout, DEFAULT_TIMEOUT) or math.inf
    )
    qemu_args = [*args.qemu_args, *args.program]
    options = replace(guest_options(args), qemu_args=qemu_args, linux_target=args.linux_target)
    if args.console and not args.virtual_time:  # a snapshot always has the whole boot log
        options = replace(options, append=f"loglevel=7 {options.append}")
    log = KernelConsole(sys.stderr.buffer if args.console else None, args.ignore_report)
    if args.bare and any(getattr(args, name) for name in _LINUX_ONLY):
        raise InputError("--bare boots no Linux of ours, so it takes none of the flags for one")
    if args.trace == "-":
        raise InputError("--trace needs a file, since standard output is the guest's")
    if args.gdb and not args.virtual_time:
        raise InputError("--gdb needs --virtual-time; on the wall clock, give QEMU -s after --")
    scenario = load_scenario(args.events) if args.events else parse_scenario("")
    # With Linux's target, there is a simulated disk only if something describes one.
    args.with_disk = bool(not args.linux_target or settings or args.image)
    args.events_only = args.linux_target and args.events and args.script is None
    if not any(
        "max_reconnect" in step.values.get("settings", ()) for step in scenario.declarations
    ):
        settings.setdefault("max_reconnect", MAX_RECONNECT)
    inputs = [*filter(None, [args.events]), *scenario.files, *guest_files(args)]
    for output in args.trace, args.gdb:
        flags.protect_inputs(output, [*inputs, *flags.image_files(args), *qemu_args])
    for image in flags.image_files(args):
        flags.protect_inputs(image, inputs)
    Qemu.find(args.qemu, args.adapter).check_devices(qemu_args)  # before any file is made
    if args.script is None and not (args.bare or args.events_only or sys.stdin.isatty()):
        args.script = decode_text(sys.stdin.buffer.read())
    if args.virtual_time and args.script is None and not args.events_only:
        raise InputError("--virtual-time needs --run, since no two runs of typing are alike")
    with _Progress(quiet=args.console or bool(args.gdb)) as progress:
        source: GuestOptions | Snapshot = options
        if args.virtual_time:
            source = Snapshot(options, args.timeout, progress.step)
        one_run = _Run(args, scenario, source, log, progress)
        try:
            return trio.run(one_run.main, settings)
        except KernelError as error:
            report = bug_report(error, log.text, options).text
    sys.stdout.flush()
    sys.stderr.write(
        one_run.last_packets.complete(report, _repeat_command(args, scenario, qemu_args))
    )
    return 1


def _repeat_command(args: argparse.Namespace, scenario: Scenario, qemu_args: list[str]) -> str:
    """This run's command, without the flags that only watch, record or limit it.

    A short and simple scenario is part of the command, so that a mail needs no attachment.
    """
    steps, pipe = [*scenario.declarations, *scenario.steps], ""
    partial = any(step.body or step.expects or step.text.endswith("[...]") for step in steps)
    if 0 < len(steps) <= _STEPS_IN_COMMAND and not (partial or scenario.files):
        args = argparse.Namespace(**vars(args) | {"events": "-"})
        pipe = shlex.join(["printf", "%s\\n", *(step.text for step in steps)]) + " | "
    own = "virtual_time", "linux_target", "no_wait", "events", "image", "lun"
    settings = [name for name in vars(args) if name.startswith("target.")]
    words = ["sbp2sim", "vm", *repeated_flags(args, *own, *settings)]
    return pipe + shlex.join([*words, "--", *qemu_args] if qemu_args else words)


class _Run:
    """One run of the command, whose arguments have been checked."""

    def __init__(
        self,
        args: argparse.Namespace,
        scenario: Scenario,
        source: GuestOptions | Snapshot,
        log: KernelConsole,
        progress: "_Progress",
    ) -> None:
        self._args, self._source, self._log, self._progress = args, source, log, progress
        self._scenario, self._steps_done = scenario, False
        self.last_packets = LastPackets()

    async def main(self, settings: dict[str, object]) -> int:
        args, status = self._args, 0
        targets, check = {}, None

        async def end_on_signal(scope: trio.CancelScope) -> None:
            nonlocal status
            status = 128 + await anext(signals)
            scope.cancel()

        # However it ends, the disk's cache is written back and the trace finished.
        with trio.open_signal_receiver(*ending_signals()) as signals:
            try:
                async with (
                    open_simulation(args.trace, paced=not args.virtual_time) as simulation,
                    background() as tasks,
                ):
                    tasks.start_soon(end_on_signal, tasks.cancel_scope)
                    check = LiveCheck(simulation) if args.check else None
                    if not args.bare:
                        simulation.subscribe(self.last_packets.feed, bursts=True)
                    runner = Runner(
                        simulation,
                        self._scenario,
                        settings=settings,
                        image=args.image,
                        default_target=args.with_disk,
                    )
                    targets = simulation.targets
                    status = await (self._bare if args.bare else self._linux)(simulation, runner)
            finally:
                host_errors = [text for target in targets.values() for text in target.host_errors]
                for message in host_errors:
                    complain(message)
        sound = check is None or check.finish()
        return status or int(bool(host_errors) or not sound)

    async def _bare(self, simulation: Simulation, runner: Runner) -> int:
        options = self._source
        assert isinstance(options, GuestOptions)
        qemu = Qemu.find(options.qemu, options.adapter)
        command = [*qemu.command(options.memory), *options.qemu_args]
        with restoring_terminal():
            async with open_machine(simulation, qemu, command) as machine, background() as tasks:
                tasks.start_soon(runner.run)
                await trio.lowlevel.wait_readable(machine.pidfd)
                status = machine.process.wait()
        return status if status >= 0 else 128 - status

    async def _linux(self, simulation: Simulation, runner: Runner) -> int:
        args, progress = self._args, self._progress
        opening = open_ports(
            simulation,
            self._source,
            self._log,
            timeout=args.timeout,
            progress=progress.step,
            gdb_script=args.gdb and Path(args.gdb),
            linger=args.script is not None or bool(args.events_only),
        )
        async with opening as (guest, ports), background() as tasks:
            # Steps that wait for the driver must not miss its login.
            verbs = (
                step.verb for step in self._scenario.steps if step.verb not in ("say", "fault")
            )
            early = next(verbs, None) == "wait-for" and not args.events_only
            if early:
                tasks.start_soon(self._take_steps, runner)
            wanted = bool(simulation.targets) and not args.no_wait
            attached = wanted and await self._wait_for_disks(guest)
            progress.end()
            if args.events_only:
                await run_beside(ports, runner.run)
                return 0
            if not early:
                tasks.start_soon(self._take_steps, runner)
            if args.script is None:
                assert isinstance(ports, WallClockPorts)
                print(_GREETING if attached else _GREETING.partition(". ")[2], file=sys.stderr)
                status = await run_shell(ports)
            else:
                done = await guest.run(
                    args.script, stdout=sys.stdout.buffer, stderr=sys.stderr.buffer
                )
                status = done.returncode
        if args.events and not self._steps_done:
            complain(f"{self._scenario.name}: the command ended before the last of these steps")
        return status

    async def _take_steps(self, runner: Runner) -> None:
        await runner.run()
        self._steps_done = True

    async def _wait_for_disks(self, guest: Guest) -> bool:
        self._progress.step("waiting for Linux to attach the disk")
        try:
            await guest.wait_for_disks()
        except GuestError as error:
            if self._args.script is not None:
                raise
            self._progress.end()
            complain(error)  # a shell is what it takes to find out why
            return False
        return True


class _Progress:
    """A display of slow steps: a spinner on a terminal, and elsewhere a line for each rare one."""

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
        else:
            report_step(text)

    def end(self) -> None:
        if self._spinner:
            self._spinner.stop()
