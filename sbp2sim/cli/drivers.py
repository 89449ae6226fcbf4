"""The flags that name a driver under test, which `test` and `sweep` share."""

import argparse
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Awaitable
from pathlib import Path
from typing import TYPE_CHECKING

from sbp2sim.cli import flags, guest
from sbp2sim.errors import InputError
from sbp2sim.values import DURATION, integer, quoted

if TYPE_CHECKING:
    from sbp2sim.testing import Driver
    from sbp2sim.testing.drivers import TrioJob


def add_driver_flags(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(program=[])
    parser.add_argument("--jobs", metavar="N", help="runs at once (default: one for each core)")
    group = parser.add_argument_group(
        "the driver", "Give a program and its arguments after --, or one of these flags."
    )
    group.add_argument(
        "--python", metavar="FILE:FUNCTION", help="a trio function that takes the simulation"
    )
    group.add_argument("--reference", action="store_true", help="sbp2sim's own reference driver")
    group.add_argument("--vm", action="store_true", help="Linux's driver, in a virtual machine")
    guest.add_guest_flags(parser)
    parser.add_argument(
        "--time-limit",
        metavar="TIME",
        help="bus time until a run has hung (default: 14400s)",
    )
    parser.add_argument(
        "--waive",
        metavar="NAME",
        action="append",
        default=[],
        help="do not require this rule, flush or logout",
    )


def jobs(args: argparse.Namespace) -> int | None:
    return 1 if args.gdb else flags.flag_value("--jobs", integer(1, 1024), args.jobs, None)


def disk_settings(args: argparse.Namespace) -> dict[str, object]:
    """The target settings of the command line. Linux gets the disk that `sbp2sim vm` gives it."""
    defaults: dict[str, object] = {"max_reconnect": guest.MAX_RECONNECT} if args.vm else {}
    return defaults | flags.target_settings(args)


def time_limit(args: argparse.Namespace) -> float:
    from sbp2sim.testing.execution import TIME_LIMIT

    limit = flags.flag_value("--time-limit", DURATION, args.time_limit, None)
    if limit == 0:
        raise InputError("--time-limit: it must be above 0")
    return limit or TIME_LIMIT


def chosen_driver(args: argparse.Namespace) -> "Driver | None":
    """The driver that the command line names, if it names one."""
    given = [args.program, args.python, args.reference, args.vm]
    if not args.vm:
        unset = argparse.ArgumentParser()
        guest.add_guest_flags(unset)
        if any(getattr(args, name) != value for name, value in vars(unset.parse_args([])).items()):
            raise InputError("the flags of the guest, such as --run and --kernel, need --vm")
    if not any(given):
        return None
    if sum(map(bool, given)) > 1:
        raise InputError("give only one of a program, --python, --reference and --vm")
    if args.vm:
        return guest.guest_driver(args)
    from sbp2sim.testing import drivers  # a scenario's sweep starts sooner without it

    if args.reference:
        return drivers.ReferenceDriver()
    if args.program:
        return drivers.ProgramDriver(args.program)
    driver = drivers.TrioDriver(_FunctionInFile(args.python))
    driver.arguments = ["--python", args.python]
    return driver


class _FunctionInFile:
    """The function that --python names. A worker that is not forked loads its file again."""

    def __init__(self, text: str) -> None:
        self._text, self._function = text, _load_function(text)

    def __call__(self, simulation: object, **keywords: str) -> Awaitable[object]:
        return self._function(simulation, **keywords)

    def __reduce__(self) -> tuple[object, ...]:
        return _FunctionInFile, (self._text,)


def _load_function(text: str) -> "TrioJob":
    file, _, name = text.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"sbp2sim_driver_{Path(file).stem}", file)
    if not (name and spec and spec.loader):
        raise InputError(f"--python: {quoted(text)} is not of the form FILE.py:FUNCTION")
    if not os.path.isfile(file):
        raise InputError(f"{file}: there is no such file")
    sys.path.insert(0, os.path.dirname(os.path.abspath(file)))  # as for a script
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        reason = "".join(traceback.format_exception_only(error)).rstrip()
        raise InputError(f"{file}: it cannot be imported:\n{reason}") from None
    function: TrioJob | None = getattr(module, name, None)
    if function is None or not inspect.iscoroutinefunction(function):
        raise InputError(f"{file}: it has no async function {quoted(name)}")
    return function
