"""Parse a ROM image, damaged or not.

A pointer is an unsigned offset from its own entry, so it can only lead forward. Blocks are
therefore found in ascending order and linked in descending order, each once and without
recursion, however they share or overlap.
"""

from dataclasses import replace

from configrom.formats import (
    ROM_OFFSET,
    ROM_SIZE,
    BlockHeader,
    BusInfo,
    EntryQuadlet,
    EntryType,
    Key,
    RomError,
    RomHeader,
    crc16,
)
from configrom.tree import Block, Directory, Entry, Rom, RomWarning

_INFO_END = RomHeader.SIZE + BusInfo.SIZE
_BlockKey = tuple[int, EntryType]


def parse_rom(image: bytes) -> Rom:
    """Parse an image in bus order. Damage becomes warnings; RomError means it is no ROM."""
    image = bytes(image)
    require_rom(image)
    return _Parser(image).parse()


def require_rom(image: bytes) -> None:
    """Raise RomError unless the image starts with a whole bus information block."""
    if image[4:8] == b"4931":
        raise RomError("the quadlets are little-endian; read_rom() puts them in bus order")
    if image[4:8] == b"1394" or image[:2] == b"\4\4":
        if len(image) < _INFO_END:
            raise RomError(
                f"the ROM ends after {len(image)} bytes, inside its bus information block"
                f" (the first {_INFO_END})"
            )
    elif not image:
        raise RomError("no configuration ROM: it is empty")
    elif len(image) >= 4 and not any(image):
        raise RomError("no configuration ROM: all zero, as from a node that is still starting")
    elif len(image) >= 4 and image[0] == 1 and not any(image[4:]):
        raise RomError(f"a minimal ROM, which holds nothing but vendor ID {image[1:4].hex()}")
    else:
        raise RomError(
            'no configuration ROM: the second quadlet should be 31333934 ("1394"),'
            f" but the data starts {image[:8].hex(' ', -4)}"
        )


class _Parser:
    """The state of one parse: the blocks found, those still to visit, and the warnings."""

    def __init__(self, image: bytes) -> None:
        self.warnings: set[RomWarning] = set()
        if len(image) > ROM_SIZE:
            self.warn(ROM_SIZE, "data past the ROM's 1 KiB is ignored")
        elif spare := len(image) % 4:
            self.warn(len(image) - spare, "the image ends inside this quadlet")
        self.image = image[:ROM_SIZE]
        self.end = len(self.image) & ~3
        self.pending: dict[_BlockKey, str] = {}  # the kind of block expected at each place
        self.found: dict[_BlockKey, tuple[Block, list[Entry]]] = {}

    def warn(self, offset: int, message: str) -> None:
        self.warnings.add(RomWarning(offset, message))

    def parse(self) -> Rom:
        first, bus_info = RomHeader.unpack(self.image), BusInfo.unpack(self.image[4:])
        header = self.block("header", 0, first.crc_length, first.crc)
        if bus_info.bus_name != b"1394":
            self.warn(4, 'bus_name is not "1394"')
        start = 4 + 4 * first.info_length
        if start != _INFO_END and not _INFO_END < start < self.end:
            self.warn(0, f"info_length is {first.info_length}; taken to be 4")
            start = _INFO_END
        if start < self.end:
            self.pending[start, EntryType.DIRECTORY] = "root"
        else:
            self.warn(start, "the image ends before the root directory")
        while self.pending:
            self.visit(min(self.pending))
        self.check_overlaps()

        blocks = self.link()
        root = blocks.get((start, EntryType.DIRECTORY))
        if not isinstance(root, Directory):
            root = Directory("root", start, 0, 0, None, b"", ())
        ordered = [header, *reversed(blocks.values())]
        return Rom(
            image=self.image,
            header=header,
            bus_info=bus_info,
            root=root,
            units=[b for b in ordered if isinstance(b, Directory) and b.kind == "unit"],
            bad_crcs=[block for block in ordered if block.crc_is_wrong],
            warnings=sorted(self.warnings, key=lambda warning: (warning.offset, warning.message)),
        )

    def block(self, kind: str, offset: int, length: int, crc: int) -> Block:
        end = offset + 4 + 4 * length
        data = self.image[offset + 4 : min(end, self.end)]
        if end > ROM_SIZE:
            self.warn(offset, f"a length of {length} quadlets runs past the ROM's 1 KiB")
        elif end > self.end:
            self.warn(
                offset,
                f"the {kind} CRC cannot be checked:"
                f" the image has {len(data) // 4} of its {length} quadlets",
            )
        return Block(kind, offset, length, crc, crc16(data) if end <= self.end else None, data)

    def visit(self, place: _BlockKey) -> None:
        start, entry_type = place
        header = BlockHeader.unpack(self.image[start : start + 4])
        block = self.block(self.pending.pop(place), start, header.length, header.crc)
        overlong = start + 4 + 4 * header.length > ROM_SIZE
        entries = []
        for offset in range(start + 4, start + 4 + len(block.data), 4):
            # A length that cannot be true is trusted only as far as the next known block.
            if overlong and any(offset == other for other, _ in self.pending):
                block = replace(block, data=block.data[: offset - start - 4])
                break
            if entry_type == EntryType.DIRECTORY:
                fields = EntryQuadlet.unpack(self.image[offset : offset + 4])
                entries.append(Entry(offset, fields.key, fields.value))
                if entries[-1].type >= EntryType.LEAF:
                    self.follow(entries[-1])
        self.found[place] = block, entries

    def follow(self, entry: Entry) -> None:
        kind = "unit" if entry.key == Key.UNIT else entry.type.name.lower()
        target = entry.offset + 4 * entry.value
        pointer = f"the {kind} pointer leads"
        if entry.value == 0:
            self.warn(entry.offset, f"{pointer} to itself (a loop)")
        elif (back := target - (4 << 24)) >= 0:
            self.warn(
                entry.offset,
                f"{pointer} outside the ROM (or, read as signed, loops back to"
                f" {ROM_OFFSET + back:x})",
            )
        elif target >= ROM_SIZE:
            self.warn(entry.offset, f"{pointer} to {ROM_OFFSET + target:x}, outside the ROM")
        elif target >= self.end:
            self.warn(entry.offset, f"{pointer} to {ROM_OFFSET + target:x}, past the image's end")
        elif self.pending.get((target, entry.type)) != "unit":
            self.pending[target, entry.type] = kind

    def check_overlaps(self) -> None:
        reach, owner = 0, 0
        for block, _ in self.found.values():
            if block.offset < reach:
                self.warn(block.offset, f"overlaps the block at {ROM_OFFSET + owner:x}")
            if (end := block.offset + 4 + len(block.data)) > reach:
                reach, owner = end, block.offset

    def link(self) -> dict[_BlockKey, Block]:
        blocks: dict[_BlockKey, Block] = {}
        for place, (block, entries) in reversed(self.found.items()):
            if place[1] == EntryType.DIRECTORY:
                linked = tuple(
                    Entry(e.offset, e.key, e.value, blocks.get((e.offset + 4 * e.value, e.type)))
                    if e.value
                    else e
                    for e in entries
                )
                block = Directory(**vars(block), entries=linked)
            blocks[place] = block
        return blocks
