"""Build, parse and read IEEE 1212 configuration ROMs, as IEEE 1394 nodes carry them."""

from configrom.build import Immediate, Item, Leaf, Subdirectory, Text, build_rom
from configrom.dumps import read_rom
from configrom.fetch import fetch_rom
from configrom.formats import BusInfo, EntryType, Key, RomError
from configrom.parse import parse_rom
from configrom.tree import Block, Directory, Entry, Rom, RomWarning

__all__ = [
    "Block",
    "BusInfo",
    "Directory",
    "Entry",
    "EntryType",
    "Immediate",
    "Item",
    "Key",
    "Leaf",
    "Rom",
    "RomError",
    "RomWarning",
    "Subdirectory",
    "Text",
    "build_rom",
    "fetch_rom",
    "parse_rom",
    "read_rom",
]
