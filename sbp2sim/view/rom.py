"""A configuration ROM as an annotated tree, and as JSON.

Directories may be shared or overlap, so both forms give each entry once, where it is first met.
"""

from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.text import Text

from configrom import Block, Directory, Entry, EntryType, Key, Rom
from configrom.formats import REGISTER_SPACE, ROM_OFFSET, DescriptorHeader
from sbp2sim.protocol.registers import COMMAND_SET, UNIT_SPEC_ID, UNIT_SW_VERSION
from sbp2sim.text import count, printable

_SBP2 = (UNIT_SPEC_ID, UNIT_SW_VERSION)
_PROTOCOLS: dict[tuple[int | None, int | None], str] = {
    _SBP2: "SBP-2",
    (0x00005E, 0x000001): "IPv4 over 1394",
    (0x00005E, 0x000002): "IPv6 over 1394",
    (0x00A02D, 0x010001): "AV/C",
    **{(0x00A02D, version): "IIDC camera" for version in (0x100, 0x101, 0x102)},
}
_SPECIFIERS = {0x00005E: "IANA", 0x00609E: "INCITS", 0x00A02D: "1394 Trade Association"}
_DEVICE_TYPES = {0x00: "disk", 0x01: "tape", 0x02: "printer", 0x05: "CD/DVD", 0x06: "scanner"}
_DEVICE_TYPES |= {0x07: "optical memory", 0x08: "changer", 0x0E: "RBC", 0x1F: "unknown"}
_MAX_ROM = ("quadlet reads", "64-byte blocks", "blocks up to 1 KiB", "reserved")

# IEEE 1212 names a key ID, whatever its type. SBP-2 names whole keys, in its own directories.
_NAMES = {
    0x01: "Descriptor",
    0x02: "Bus_Dependent_Info",
    0x03: "Vendor",
    0x04: "Hardware_Version",
    0x07: "Module",
    0x0C: "Node_Capabilities",
    0x0D: "EUI_64",
    0x11: "Unit",
    0x12: "Specifier_ID",
    0x13: "Version",
    0x14: "Dependent_Info",
    0x17: "Model",
    0x18: "Instance",
    0x19: "Keyword",
    0x20: "Directory_ID",
    0x21: "Revision",
}
_SBP2_NAMES: dict[int, str] = {
    Key.SPECIFIER_ID: "Unit_Spec_ID",
    Key.VERSION: "Unit_SW_Version",
    Key.LOGICAL_UNIT_NUMBER: "Logical_Unit_Number",
    Key.COMMAND_SET_SPEC_ID: "Command_Set_Spec_ID",
    Key.COMMAND_SET: "Command_Set",
    Key.UNIT_CHARACTERISTICS: "Unit_Characteristics",
    Key.COMMAND_SET_REVISION: "Command_Set_Revision",
    Key.FIRMWARE_REVISION: "Firmware_Revision",
    Key.RECONNECT_TIMEOUT: "Reconnect_Timeout",
    Key.FAST_START: "Fast_Start",
    Key.MANAGEMENT_AGENT: "Management_Agent",
    Key.EUI_64: "Unit_Unique_ID",
    Key.LOGICAL_UNIT_DIRECTORY: "Logical_Unit_Directory",
}
_ASCII_GUIDES = str.maketrans("├└│─", "|`|-")


def _key_name(key: int, sbp2: bool) -> str:
    if sbp2 and key in _SBP2_NAMES:
        return _SBP2_NAMES[key]
    return _NAMES.get(key & 0x3F, f"key {key:02x}")


def _holds_sbp2(entry: Entry, sbp2: bool) -> bool:
    """Whether SBP-2's keys apply in the directory that this entry points to."""
    if sbp2 and entry.key == Key.LOGICAL_UNIT_DIRECTORY:
        return True
    return isinstance(entry.target, Directory) and entry.target.protocol == _SBP2


def _sbp2_meaning(key: int, value: int) -> str | None:
    match key:
        case Key.COMMAND_SET_SPEC_ID:
            return _SPECIFIERS.get(value)
        case Key.COMMAND_SET if value == COMMAND_SET:
            return "SCSI"
        case Key.REVISION:
            return {0: "SBP-2", 1: "SBP-3"}.get(value)
        case Key.UNIT_CHARACTERISTICS:
            timeout, size = value >> 8 & 0xFF, value & 0xFF
            return (
                f"mgt_ORB_timeout {timeout} ({timeout / 2:g} s), ORB_size {size} ({4 * size} bytes)"
            )
        case Key.RECONNECT_TIMEOUT:
            return f"max_reconnect_hold {value & 0xFFFF} ({(value & 0xFFFF) + 1} s)"
        case Key.LOGICAL_UNIT_NUMBER:
            code = value >> 16 & 0x1F
            name = f" ({_DEVICE_TYPES[code]})" if code in _DEVICE_TYPES else ""
            return f"lun {value & 0xFFFF}, device_type {code:02x}{name}, ordered {value >> 22 & 1}"
    return None


def _meaning(entry: Entry, directory: Directory, sbp2: bool) -> str:
    """What follows an entry's name."""
    if entry.type == EntryType.CSR_OFFSET:
        return f"register at {REGISTER_SPACE + 4 * entry.value:012x}"
    if entry.type != EntryType.IMMEDIATE:
        return f"at {ROM_OFFSET + entry.offset + 4 * entry.value:x}"
    meaning = _sbp2_meaning(entry.key, entry.value) if sbp2 else None
    if entry.key == Key.SPECIFIER_ID:
        meaning = _SPECIFIERS.get(entry.value)
    elif entry.key == Key.VERSION:
        meaning = _PROTOCOLS.get((directory.value(Key.SPECIFIER_ID), entry.value))
    return f"{entry.value:06x}: {meaning}" if meaning else f"{entry.value:06x}"


def _characters(data: bytes) -> str:
    data = data.rstrip(b"\0")
    return f'"{data.decode()}"' if data and all(32 <= code < 127 for code in data) else ""


def _string(text: str) -> Text:
    return Text(f'"{printable(text)}"', "green")


class _Tree:
    """The lines of a listing. Each starts with address and quadlet, so `read_rom` can read it."""

    def __init__(self, rom: Rom, ascii_only: bool) -> None:
        self.rom = rom
        self.guides = _ASCII_GUIDES if ascii_only else {}
        self.lines: list[Text] = []
        self.unprinted_warnings = list(rom.warnings)
        self.quadlets: set[int] = set()
        self.blocks: set[Block] = set()
        self.entries: set[int] = set()
        self.leaf_data: set[int] = set()

    def line(self, offset: int | None, guide: str, *parts: str | Text | tuple[str, str]) -> None:
        left = Text(" " * 15)
        if offset is not None:
            self.quadlets.add(offset)
            quadlet = self.rom.image[offset : offset + 4].hex()
            left = Text.assemble((f"{ROM_OFFSET + offset:x}", "dim"), f"  {quadlet}  ")
        line = Text.assemble(left, (guide.translate(self.guides), "dim"), *parts)
        line.rstrip()
        self.lines.append(line)
        for warning in [warning for warning in self.unprinted_warnings if warning.offset == offset]:
            self.unprinted_warnings.remove(warning)
            self.warn(guide.replace("├─", "│ ").replace("└─", "  "), warning.message)

    def warn(self, guide: str, message: str) -> None:
        self.line(None, guide, (f"warning: {message}", "bold yellow"))

    def heading(self, block: Block, guide: str, title: str, size: str) -> None:
        self.blocks.add(block)
        verdict = " ok" if block.computed_crc == block.crc else ""
        self.line(block.offset, guide, (title, "bold"), f": {size}, crc {block.crc:04x}{verdict}")
        if block.crc_is_wrong:
            self.warn(guide, f"wrong CRC: should be {block.computed_crc:04x}")

    def bus_info(self) -> None:
        rom, info = self.rom, self.rom.bus_info
        size = f"info_length {rom.image[0]}, crc_length {rom.header.length}"
        self.heading(rom.header, "", "bus information block", size)
        self.line(4, "", "bus_name ", _string(info.bus_name.decode("latin-1")))
        flags = (f"{name} {getattr(info, name):d}" for name in ("irmc", "cmc", "isc", "bmc", "pmc"))
        self.line(8, "", ", ".join(flags), f", cyc_clk_acc {info.cyc_clk_acc},")
        payload = f"{2 << info.max_rec} bytes" if 0 < info.max_rec < 14 else "unspecified"
        speed = f"S{100 << info.link_spd}" if info.link_spd < 6 else "reserved"
        max_rom = f"max_ROM {info.max_rom} ({_MAX_ROM[info.max_rom]})"
        self.line(None, "", f"max_rec {info.max_rec} ({payload}), {max_rom},")
        self.line(None, "", f"generation {info.generation}, link_spd {info.link_spd} ({speed})")
        self.line(12, "", f"node_vendor_ID {info.eui64 >> 40:06x}")
        self.line(16, "", f"EUI-64 {info.eui64:016x}")

    def directory(self, directory: Directory, guide: str, sbp2: bool) -> None:
        title = "directory" if directory.kind == "directory" else f"{directory.kind} directory"
        self.heading(directory, guide, title, count(directory.length, "entry", "entries"))
        repeated = 0
        for entry in directory.entries:
            if entry.offset in self.entries:
                repeated += 1
                continue
            self.entries.add(entry.offset)
            last = entry is directory.entries[-1] and not repeated
            parts: list[str | Text] = [Text(_key_name(entry.key, sbp2), "cyan"), " "]
            parts.append(_meaning(entry, directory, sbp2))
            if entry.target in self.blocks:
                parts.append(" (shown above)")
            elif entry.text is not None:
                parts += [": ", _string(entry.text)]
            self.line(entry.offset, guide + ("└─ " if last else "├─ "), *parts)
            if entry.target and entry.target not in self.blocks:
                inner = guide + ("   " if last else "│  ")
                if isinstance(entry.target, Directory):
                    self.directory(entry.target, inner, _holds_sbp2(entry, sbp2))
                else:
                    self.leaf(entry, entry.target, inner + "  ")
        if repeated:
            self.line(None, guide + "└─ ", f"and {count(repeated, 'entry', 'entries')} shown above")

    def leaf(self, entry: Entry, leaf: Block, guide: str) -> None:
        self.heading(leaf, guide, "leaf", count(leaf.length, "quadlet"))
        notes = [_characters(leaf.data[at : at + 4]) for at in range(0, len(leaf.data), 4)]
        if entry.key == Key.EUI_64 and len(leaf.data) == 8:
            notes = ["", f"EUI-64 {leaf.data.hex()}"]
        elif entry.text is not None or (entry.key == Key.DESCRIPTOR and len(notes) > 1):
            notes[:2] = _descriptor_notes(DescriptorHeader.unpack(leaf.data))
        for index, note in enumerate(notes):
            if (offset := leaf.offset + 4 + 4 * index) not in self.leaf_data:
                self.leaf_data.add(offset)
                self.line(offset, guide, (note, "dim"))

    def remainder(self) -> None:
        image = self.rom.image
        spare = [at for at in range(0, len(image) - 3, 4) if at not in self.quadlets]
        # Dumps are often padded to 1 KiB. Keep what the header's CRC covers.
        used = max(len(image.rstrip(b"\0")), 4 + 4 * self.rom.header.length, *self.quadlets)
        if spare:
            self.lines.append(Text())
            self.line(None, "", ("unreferenced", "bold"))
        for offset in spare:
            if offset < used:
                self.line(offset, "", (_characters(image[offset : offset + 4]), "dim"))
        if padding := sum(offset >= used for offset in spare):
            self.line(None, "", f"{count(padding, 'zero quadlet')} at the end")
        for warning in self.unprinted_warnings:
            self.warn("", str(warning))


def _descriptor_notes(header: DescriptorHeader) -> tuple[str, str]:
    if header.descriptor_type or header.specifier_id:
        return f"descriptor_type {header.descriptor_type}, specifier {header.specifier_id:06x}", ""
    if header == DescriptorHeader():
        return "textual descriptor", "minimal ASCII"
    return "textual descriptor", (
        f"width {header.width}, character_set {header.character_set},"
        f" language {header.language:04x}"
    )


def _summary(rom: Rom) -> Iterator[tuple[str, str | Text]]:
    yield "EUI-64", f"{rom.eui64:016x}"
    for label, name in ("Vendor", rom.vendor_name), ("Model", rom.model_name):
        if name is not None:
            yield label, printable(name)
    for unit in rom.units:
        numbers = ":".join("none" if part is None else f"{part:06x}" for part in unit.protocol)
        name = _PROTOCOLS.get(unit.protocol)
        if unit.protocol == (None, None) and unit.computed_crc is None:
            numbers = "unknown, since the image is cut short"
        yield "Unit", f"{name} ({numbers})" if name else numbers
    damage = [(len(rom.bad_crcs), "wrong CRC")]
    damage.append((len(rom.warnings), "other warning" if rom.bad_crcs else "warning"))
    if found := ", ".join(count(number, what) for number, what in damage if number):
        yield "Damage", Text(found, "bold yellow")


def show_rom(rom: Rom, console: Console) -> None:
    """Print a summary, then every quadlet with its meaning, and warnings where they apply."""
    tree = _Tree(rom, console.options.ascii_only)
    tree.lines += [Text.assemble((f"{label:8}", "bold"), value) for label, value in _summary(rom)]
    tree.lines.append(Text())
    tree.bus_info()
    if rom.root.offset + 4 <= len(rom.image):
        tree.lines.append(Text())
        tree.directory(rom.root, "", rom.root.protocol == _SBP2)
    tree.remainder()
    console.print(Text("\n").join(tree.lines))


def _address(offset: int) -> int:
    return REGISTER_SPACE + ROM_OFFSET + offset


def _entries_json(directory: Directory, sbp2: bool, found: dict[int, dict[str, Any]]) -> None:
    for entry in directory.entries:
        if entry.offset not in found:
            found[entry.offset] = {
                "address": _address(entry.offset),
                "directory": _address(directory.offset),
                "key": entry.key,
                "name": _key_name(entry.key, sbp2),
                "value": entry.value,
                "target": _address(entry.target.offset) if entry.target else None,
                "text": entry.text,
            }
            if isinstance(entry.target, Directory):
                _entries_json(entry.target, _holds_sbp2(entry, sbp2), found)


def rom_json(rom: Rom) -> dict[str, Any]:
    """The object that `sbp2sim rom --json` prints."""
    entries: dict[int, dict[str, Any]] = {}
    _entries_json(rom.root, rom.root.protocol == _SBP2, entries)
    return {
        "eui64": f"{rom.eui64:016x}",
        "vendor_name": rom.vendor_name,
        "model_name": rom.model_name,
        "bad_crcs": [
            {
                "kind": block.kind,
                "address": _address(block.offset),
                "crc": block.crc,
                "computed_crc": block.computed_crc,
            }
            for block in rom.bad_crcs
        ],
        "warnings": [str(warning) for warning in rom.warnings],
        "bus_info": {
            field.name: value
            for field, value in rom.bus_info.describe()
            if field.name not in ("bus_name", "eui64")
        },
        "units": [
            {
                "address": _address(unit.offset),
                "specifier_id": unit.value(Key.SPECIFIER_ID),
                "version": unit.value(Key.VERSION),
            }
            for unit in rom.units
        ],
        "entries": list(entries.values()),
        "image": rom.image.hex(),
    }
