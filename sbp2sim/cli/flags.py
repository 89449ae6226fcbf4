"""Flags that several subcommands share."""

import argparse
import dataclasses
import os
from collections.abc import Iterable

from sbp2sim.errors import InputError
from sbp2sim.simulation import Simulation
from sbp2sim.target import TargetSettings


def add_target_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("target settings")
    switches = []
    for field in dataclasses.fields(TargetSettings):
        flag = "--" + field.name.replace("_", "-")
        switches += [flag] if isinstance(field.default, bool) else []
        group.add_argument(
            flag,
            dest=f"target.{field.name}",
            metavar=field.metadata["kind"].metavar,
            help=field.metadata["meaning"].replace("%", "%%"),
        )
    parser.set_defaults(switches=switches)


def target_settings(args: argparse.Namespace) -> dict[str, object]:
    """The settings that were given as flags, checked."""
    given = {
        name.removeprefix("target."): value
        for name, value in vars(args).items()
        if name.startswith("target.") and value is not None
    }
    try:
        TargetSettings.from_mapping(given)
    except InputError as error:
        raise InputError(f"--{error}") from None
    return given


def target_rom(args: argparse.Namespace) -> bytes:
    with Simulation() as simulation:
        return simulation.add_target(None, image=None, units=None, **target_settings(args)).node.rom


def add_image_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--image",
        metavar="FILE",
        action="append",
        default=[],
        help="a raw disk image, created if it is missing and blocks is set; repeat for more LUNs",
    )


def add_trace_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trace", metavar="FILE", help="record a trace; a name in .gz is gzipped")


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
