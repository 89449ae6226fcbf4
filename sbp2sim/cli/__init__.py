"""The command line. Each subcommand is a module with `configure(parser)` and `run(args) -> int`."""

import argparse
import gc
import importlib
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from busmodel import Stalled
from sbp2sim.cli import stdio
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.text import printable
from sbp2sim.values import FLAG_WORDS, quoted, suggestion
from sbp2sim.version import __version__

__all__ = ["main"]

#: The commands, by what a user wants to do, each with its summary and its page in the manual.
#: A command's module is imported only when it runs, to keep start-up short.
GROUPS = {
    "Learn SBP-2": {
        "demo": ("show how a computer uses a FireWire disk, with a commentary", "tutorial"),
        "lesson": ("list or run the lessons on SBP-2", "lessons"),
    },
    "Test a driver": {
        "test": ("test a driver against a catalogue of devices and faults", "test-your-driver"),
        "sweep": ("repeat a run with a fault at each packet in turn", "test-your-driver"),
        "serve": ("let a driver in any language join the bus through a socket", "socket"),
        "header": ("print the C library for drivers that use the socket", "c-library"),
        "vm": ("boot Linux in QEMU with the disk attached", "vm"),
    },
    "Script a run, and keep it as a test": {
        "run": ("run scenarios", "scenarios"),
        "convert": ("turn a trace or capture into a scenario, or another format", "traces"),
        "shrink": ("cut a failing scenario or trace down to its fewest steps", "traces"),
        "replay": ("play a recording to a fresh target, and compare the answers", "replay"),
        "diff": ("show the first meaningful difference between two traces", "regression-traces"),
    },
    "Find out what happened": {
        "show": ("describe what happens in a trace or capture", "view"),
        "view": ("turn a trace or scenario into an interactive page", "view"),
        "check": ("report the initiator's mistakes in a trace or capture", "check"),
        "explain": ("say what went wrong, from a kernel log, a capture or a trace", "explain"),
        "decode": ("print the fields of one ORB, status block, CDB, packet or self-ID", "explain"),
        "rom": ("decode a configuration ROM; with no file, the target's own", "rom"),
        "wireshark": ("install or print the SBP-2 dissector for Wireshark", "wireshark"),
    },
    "Choose the device": {
        "settings": ("list the target settings, which other commands take as flags", "settings"),
        "quirks": ("list the real devices' faults that a target can imitate", "faults"),
    },
}
COMMANDS = {name: entry[0] for group in GROUPS.values() for name, entry in group.items()}
PAGES = {name: f"docs/{entry[1]}.md" for group in GROUPS.values() for name, entry in group.items()}
#: The groups of flags that several commands share, and the command that lists each.
_LISTED_BY = {
    "target settings": (
        "settings",
        "Each target setting is a flag too; 'sbp2sim settings' lists them.",
    ),
    "the guest": ("vm", "With --vm, the guest's flags in 'sbp2sim vm --help' apply."),
}


class _Parser(argparse.ArgumentParser):
    """The parser of one command. Its help fits a screen, and it raises InputError for an error."""

    def __init__(self, command: str, description: str | None) -> None:
        self._command, self._pointers = command, list[str]()
        formatter = partial(argparse.HelpFormatter, max_help_position=22)
        super().__init__(
            f"sbp2sim {command}",
            description=description,
            formatter_class=formatter,
            allow_abbrev=False,
            add_help=False,
        )
        self.add_argument("-h", "--help", action="help", help=argparse.SUPPRESS)

    def add_argument_group(self, title: str | None = None, *more: Any, **options: Any) -> Any:
        group = super().add_argument_group(title, *more, **options)
        if title in _LISTED_BY and _LISTED_BY[title][0] != self._command:
            self._action_groups.remove(group)
            self._pointers.append(_LISTED_BY[title][1])
        return group

    def shorten_usage(self) -> None:
        """Name only the positional arguments, unless the command has a usage of its own."""
        shapes = {"?": "[{}]", "*": "[{} ...]", "+": "{} ..."}
        values = [
            shapes.get(str(action.nargs), "{}").format(action.metavar or action.dest.upper())
            for action in self._get_positional_actions()
        ]
        takes_flags = len(self._get_optional_actions()) > 1
        self.usage = self.usage or " ".join([self.prog, *["[options]"] * takes_flags, *values])

    def format_help(self) -> str:
        ending = "\n".join([*self._pointers, f"The manual has more in {PAGES[self._command]}."])
        return f"{super().format_help()}\n{ending}\n"

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _overview() -> str:
    lines = ["usage: sbp2sim COMMAND [options]", "", "A simulated FireWire disk."]
    for title, group in GROUPS.items():
        lines += ["", f"{title}:", *(f"  {name:10} {COMMANDS[name]}" for name in group)]
    ending = "'sbp2sim COMMAND --help' describes a command, and --version prints the version."
    return "\n".join([*lines, "", ending])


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
    name = argv[0] if argv else None
    if name in ("-h", "--help", "--version"):
        print(f"sbp2sim {__version__}" if name == "--version" else _overview())
        raise SystemExit(0)
    if name is None:
        print(_overview(), file=sys.stderr)
    if name is None or name.startswith("-"):
        raise InputError("the first argument must be a COMMAND (see 'sbp2sim --help')")
    if name not in COMMANDS:
        raise InputError(f"unknown command {quoted(name)}{suggestion(name, COMMANDS)}")
    module = importlib.import_module(f"sbp2sim.cli.{name}")
    parser = _Parser(name, module.__doc__)
    module.configure(parser)
    parser.shorten_usage()
    parser.set_defaults(run=module.run)
    return _parse_command(parser, argv[1:])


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
