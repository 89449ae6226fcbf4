"""Flags that several subcommands share, and the conversion of any flag's text to its value."""

import argparse
import os
import re
from collections.abc import Iterable
from typing import TypeVar

from sbp2sim.errors import InputError
from sbp2sim.simulation import Simulation
from sbp2sim.target import TargetSettings
from sbp2sim.values import ValueType, quoted

T = TypeVar("T")
D = TypeVar("D")

LUN_FLAG = {
    "metavar": "N:NAME=VALUE,...",
    "help": "settings or an image for one logical unit, such as 1:profile=cdrom,image=cd.iso",
}


def flag_value(flag: str, kind: ValueType[T], text: str | None, default: D) -> T | D:
    """The value of a flag such as "--jobs", or `default` if it was not given. An error names it."""
    try:
        return default if text is None else kind.convert(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def add_target_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("target settings")
    switches = []
    for field in TargetSettings.declared():
        flag = "--" + field.name.replace("_", "-")
        switches += [flag] if isinstance(field.default, bool) else []
        group.add_argument(
            flag,
            dest=f"target.{field.name}",
            metavar=field.metadata["kind"].metavar,
            help=field.metadata["meaning"].replace("%", "%%"),
        )
    group.add_argument(
        "--lun", action="append", default=[], metavar=LUN_FLAG["metavar"], help=LUN_FLAG["help"]
    )
    parser.set_defaults(switches=switches)


def target_settings(args: argparse.Namespace) -> dict[str, object]:
    """The settings that were given as flags, checked."""
    given = {
        name.removeprefix("target."): value
        for name, value in vars(args).items()
        if name.startswith("target.") and value is not None
    } | _lun_settings(args)
    try:
        TargetSettings.from_mapping(given)
    except InputError as error:
        raise InputError(f"--{error}") from None
    return given


def _lun_settings(args: argparse.Namespace) -> dict[str, str]:
    found = {}
    for text in args.lun:
        if not (match := re.fullmatch(r"(\d{1,5}):([\w-]+=.*)", text, re.DOTALL)):
            raise InputError(f"--lun: write it as 1:profile=cdrom, not as {quoted(text)}")
        for pair in re.split(r",(?=[\w-]+=)", match[2]):  # a value can hold commas too
            name, _, value = pair.partition("=")
            found[f"lun{int(match[1])}.{name.replace('-', '_')}"] = value
    return found


def image_files(args: argparse.Namespace) -> list[str]:
    """Every image that the flags name, by --image or by --lun."""
    own = [value for name, value in _lun_settings(args).items() if name.endswith(".image")]
    return [*args.image, *own]


def target_rom(args: argparse.Namespace) -> bytes:
    with Simulation() as simulation:
        return simulation.add_target(None, image=None, units=None, **target_settings(args)).node.rom


def add_image_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--image",
        metavar="FILE",
        action="append",
        default=[],
        help="a raw image for the next LUN; --blocks creates a new one",
    )


def add_trace_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace", metavar="FILE", help="record a trace, compressed if FILE ends in .gz"
    )


def protect_inputs(output: str | None, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse to write `output` if it is one of the files that the command uses."""
    if output is None or output == "-":
        return
    for path in inputs:
        same = os.path.realpath(path) == os.path.realpath(output)
        if same or (
            os.path.exists(path) and os.path.exists(output) and os.path.samefile(path, output)
        ):
            raise InputError(f"{output}: writing this would destroy the input {os.fspath(path)}")
