"""Decode a configuration ROM from an image, dump or capture; with no file, the target's own."""

import argparse
import json
import os
from collections.abc import Iterable, Iterator

from busmodel import Event
from configrom import Rom, RomError, parse_rom, read_rom
from configrom.dumps import MAX_FILE_SIZE
from sbp2sim.cli import complain
from sbp2sim.cli.flags import add_target_flags, target_rom, target_settings
from sbp2sim.errors import InputError
from sbp2sim.files import write_file
from sbp2sim.protocol.registers import UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.trace.captures.roms import FoundRom, find_roms
from sbp2sim.trace.reader import events_in
from sbp2sim.trace.streams import TRACE_AFTER_TEXT, open_raw, source_name
from sbp2sim.values import quoted
from sbp2sim.view.console import open_console
from sbp2sim.view.rom import rom_json, show_rom


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a binary image in either byte order, a text dump, a trace or a capture; or -",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--node", metavar="NODE", help="whose ROM in a capture: an EUI-64, a node ID or a name"
    )
    parser.add_argument("--save", metavar="IMAGE", help="write the ROM to a new file, in bus order")
    add_target_flags(parser)


def run(args: argparse.Namespace) -> int:
    if args.file is not None and (given := target_settings(args)):
        flag = "--" + next(iter(given)).replace("_", "-")
        raise InputError(f"{flag} sets up the target's own ROM, so it does not go with a FILE")
    if args.file is None and args.node is not None:
        raise InputError("--node picks from a trace or capture, so it needs a FILE")
    rom = parse_rom(target_rom(args)) if args.file is None else _load(args.file, args.node)
    if args.save is not None:
        _save(rom.image, args.save)
    if args.json:
        print(json.dumps(rom_json(rom)))
    else:
        show_rom(rom, open_console())
    return 0


def _load(path: str, node: str | None) -> Rom:
    name, warnings, seen = source_name(path), list[str](), 0

    def counted(events: Iterable[Event]) -> Iterator[Event]:
        nonlocal seen
        for event in events:
            seen += 1
            yield event

    with open_raw(path) as file:
        data = file.read(MAX_FILE_SIZE + 1)
        try:
            found = find_roms(counted(events_in(file, name, warnings.append, data)))
            why_not = f"{name}: nobody reads a ROM's header and bus information in this capture"
        except InputError as error:
            found, why_not = [], str(error)
    if found:
        for warning in warnings:
            complain(f"warning: {warning}")
        return _choose(found, name, node)
    try:  # a mail can hold a few lines of a log as well as a dump
        rom = parse_rom(read_rom(data))
    except RomError as error:
        is_trace = seen or why_not.endswith(TRACE_AFTER_TEXT)
        raise InputError(why_not if is_trace else f"{name}: {error}") from None
    if node is not None:
        raise InputError(f"--node picks from a trace or capture, but {name} is a single ROM")
    return rom


def _choose(found: list[FoundRom], name: str, node: str | None) -> Rom:
    listed = ", ".join(f"{each.rom.eui64:016x} (node {each.node})" for each in found)
    chosen = found
    if node is not None:
        digits = node.lower().removeprefix("0x").removesuffix("h").zfill(16)
        chosen = [
            each
            for each in found
            if node == each.node or digits in (each.node.zfill(16), f"{each.rom.eui64:016x}")
        ]
        if len(chosen) != 1:
            how = "more than one ROM" if chosen else "no ROM"
            raise InputError(f"{name}: {how} was read from {quoted(node)}; there are: {listed}")
    sbp2 = UNIT_SPEC_ID, UNIT_SW_VERSION
    best = max(chosen, key=lambda each: (sbp2 in [u.protocol for u in each.rom.units], each.size))
    if len(chosen) > 1:
        complain(f"note: this is {best.rom.eui64:016x}; --node picks among {listed}")
    if 4 in best.unread:
        complain('note: nobody read the bus name at 404; it is taken as "1394"')
    if unread := [f"{0x400 + offset:x}" for offset in best.unread if offset != 4]:
        complain(f"note: quadlets that nobody read are taken as zero: {' '.join(unread)}")
    return best.rom


def _save(image: bytes, path: str) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path}: this file exists, and is not replaced")
    write_file(path, image)
