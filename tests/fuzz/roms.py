"""Fuzz the ROM reader, parser and views: python -m tests.fuzz.roms CORPUS -max_total_time=600"""

import io
import json
import sys

import atheris

with atheris.instrument_imports(include=["configrom", "sbp2sim.view.rom"]):
    from configrom import RomError, parse_rom, read_rom
    from sbp2sim.view.console import open_console
    from sbp2sim.view.rom import rom_json, show_rom


def one_input(data):
    try:
        rom = parse_rom(read_rom(data))
    except RomError:
        return
    json.dumps(rom_json(rom))
    if len(data) % 4 == 0:  # drawing is slow
        show_rom(rom, open_console(io.StringIO()))


atheris.Setup(sys.argv, one_input)
atheris.Fuzz()
