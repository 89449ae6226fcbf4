"""The command line. Each subcommand is a module with `configure(parser)` and `run(args) -> int`."""

import argparse
import gc
import importlib
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from busmodel import Stalled
from sbp2sim.cli import stdio
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.text import printable
from sbp2sim.values import FLAG_WORDS, quoted, suggestion
from sbp2sim.version import __version__

__all__ = ["main"]

# A subcommand's module is imported only when it runs, to keep start-up short.
COMMANDS = {
    "demo": "show how a computer uses a FireWire disk, with a commentary",
    "lesson": "list or run the lessons on SBP-2",
    "run": "run scenarios",
    "test": "test a driver against a catalogue of devices and faults",
    "sweep": "repeat a scenario or a driver's run with a fault at each packet in turn",
    "serve": "let a driver in any language join the bus through a socket",
    "header": "print the C library for drivers that use the socket",
    "vm": "boot Linux in QEMU with the disk attached",
    "quirks": "list the real devices' faults that a target can imitate",
    "show": "describe what happens in a trace or capture",
    "check": "report the initiator's protocol mistakes in a trace or capture",
    "explain": "say what went wrong, from a kernel log, a capture or a trace",
    "view": "turn a trace or scenario into an interactive page",
    "replay": "send a recording's packets to a fresh target, and compare its answers",
    "diff": "show the first meaningful difference between two traces",
    "convert": "convert a trace or capture to a scenario, or to another format",
    "shrink": "cut a failing scenario or trace down to its fewest steps",
    "wireshark": "install or print the SBP-2 dissector for Wireshark",
    "decode": "print the fields of one ORB, status block, CDB, packet or self-ID",
    "rom": "decode a configuration ROM; with no file, the target's own",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises InputError instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _with_yes(argv: list[str], switches: Sequence[str]) -> list[str]:
    """Let a yes/no setting stand alone, as in `--removable FILE`, without it taking FILE."""
    return [
        f"{word}=yes" if word in switches and following.lower() not in FLAG_WORDS else word
        for word, following in zip(argv, [*argv[1:], ""], strict=False)
    ]


def _parse_command(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    """Parse a subcommand's words. One with a default for `program` gets those after `--` there."""
    given = argparse.Namespace()
    if parser.get_default("program") is not None and "--" in argv:
        end = argv.index("--")
        argv, given.program = argv[:end], argv[end + 1 :]
    return parser.parse_intermixed_args(
        _with_yes(argv, parser.get_default("switches") or ()), given
    )


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="sbp2sim", description="A simulated FireWire disk.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"sbp2sim {__version__}")
    if argv and argv[0] in COMMANDS:
        name = argv[0]
        module = importlib.import_module(f"sbp2sim.cli.{name}")
        parser = _Parser(prog=f"sbp2sim {name}", description=module.__doc__, allow_abbrev=False)
        module.configure(parser)
        parser.set_defaults(run=module.run)
        return _parse_command(parser, argv[1:])
    if argv and not argv[0].startswith("-"):
        raise InputError(f"unknown command {quoted(argv[0])}{suggestion(argv[0], COMMANDS)}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    if not argv:
        parser.print_help(sys.stderr)
    return parser.parse_args(argv)


def complain(message: object) -> None:
    """Write a diagnostic to standard error."""
    with suppress(OSError):  # a failure of standard output is reported as the command ends
        sys.stdout.flush()
    lines = f"sbp2sim: {message}".split("\n")
    with suppress(OSError):
        print(*map(printable, lines), sep="\n", file=sys.stderr)


def _report(error: BaseException) -> int:
    while isinstance(error, BaseExceptionGroup):  # from a trio nursery
        error = error.exceptions[0]
    stdio.flush_or_discard()
    match error:
        case KeyboardInterrupt():
            number: int = getattr(error, "number", signal.SIGINT)
            return 128 + number
        case BrokenPipeError():
            return 141
        case MemoryError():
            complain("out of memory; a large disk needs less of it in a file (--image)")
            return 2
        case OSError(filename=name, strerror=cause):
            complain(f"{name}: {cause}" if name else cause or error)
            return 2
        case Sbp2SimError() | Stalled():
            complain(error)
            return 2 if isinstance(error, InputError) else 1
    raise error


def _parse_own_arguments() -> argparse.Namespace:
    """Parse the arguments of this process, and keep the garbage collector off the modules.

    They last until the process ends, so to visit them only slows its start and its exit.
    """
    gc.disable()
    try:
        return _parse(sys.argv[1:])
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    stdio.prepare()
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            args = _parse_own_arguments() if argv is None else _parse(list(argv))
            status: int = args.run(args)
        sys.stdout.flush()
    except BaseException as error:
        return _report(error)
    return status
