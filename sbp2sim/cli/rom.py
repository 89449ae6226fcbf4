"""Decode a configuration ROM image or dump. With no file, decode the target's own ROM."""

import argparse
import json
import sys

from configrom import Rom, RomError, parse_rom, read_rom
from configrom.dumps import MAX_FILE_SIZE
from sbp2sim.cli.flags import add_target_flags, target_rom, target_settings
from sbp2sim.errors import InputError
from sbp2sim.view.console import open_console
from sbp2sim.view.rom import rom_json, show_rom


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a binary image in either byte order, or a text dump; - is standard input",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    if args.file is not None and (given := target_settings(args)):
        flag = "--" + next(iter(given)).replace("_", "-")
        raise InputError(f"{flag} sets up the target's own ROM, so it does not go with a FILE")
    rom = parse_rom(target_rom(args)) if args.file is None else _load(args.file)
    if args.json:
        print(json.dumps(rom_json(rom)))
    else:
        show_rom(rom, open_console())
    return 0


def _load(name: str) -> Rom:
    if name == "-":
        name, data = "standard input", sys.stdin.buffer.read(MAX_FILE_SIZE + 1)
    else:
        with open(name, "rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    try:
        return parse_rom(read_rom(data))
    except RomError as error:
        raise InputError(f"{name}: {error}") from None
