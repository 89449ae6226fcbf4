"""Build a ROM image from a tree of items."""

from collections.abc import Sequence
from dataclasses import dataclass

from configrom.formats import (
    ROM_SIZE,
    BlockHeader,
    BusInfo,
    DescriptorHeader,
    EntryQuadlet,
    EntryType,
    Key,
    RomError,
    RomHeader,
    crc16,
)


@dataclass(frozen=True)
class Immediate:
    """An entry that holds its own 24-bit value: a number, or a CSR offset in quadlets."""

    key: int
    value: int


@dataclass(frozen=True)
class Leaf:
    """An entry that points to data, which is zero-padded to whole quadlets."""

    key: int
    data: bytes


@dataclass(frozen=True)
class Text:
    """A textual descriptor of the entry before it."""

    text: str


@dataclass(frozen=True)
class Subdirectory:
    """An entry that points to a directory."""

    key: int
    items: Sequence["Item"]


#: Anything that a directory can hold.
Item = Immediate | Leaf | Text | Subdirectory


def build_rom(bus_info: BusInfo, root: Sequence[Item]) -> bytes:
    """The image in bus order. Each directory is followed by what it points to, in entry order."""
    info = bus_info.pack()
    header = RomHeader(info_length=len(info) // 4, crc_length=len(info) // 4, crc=crc16(info))
    return header.pack() + info + _directory(root, ROM_SIZE - RomHeader.SIZE - len(info))


def _directory(items: Sequence[Item], room: int) -> bytes:
    room = _take(room, 4 + 4 * len(items))
    entries, blocks = b"", b""
    for index, item in enumerate(items):
        if isinstance(item, Text):
            item = _descriptor(item.text)
        # An Immediate may carry a pointer's key: that is how to build a wild pointer.
        if isinstance(item, Immediate):
            entries += _entry(item.key, item.value)
            continue
        entries += _entry(item.key, len(items) - index + len(blocks) // 4)
        if isinstance(item, Leaf):
            _require_type(item.key, EntryType.LEAF)
            data = bytes(item.data) + bytes(-len(item.data) % 4)
            _take(room - len(blocks), 4 + len(data))
            blocks += _block(data)
        else:
            _require_type(item.key, EntryType.DIRECTORY)
            blocks += _directory(item.items, room - len(blocks))
    return _block(entries) + blocks


def _take(room: int, size: int) -> int:
    if size > room:
        raise RomError(f"the items do not fit in a configuration ROM's {ROM_SIZE} bytes")
    return room - size


def _block(body: bytes) -> bytes:
    return BlockHeader(length=len(body) // 4, crc=crc16(body)).pack() + body


def _entry(key: int, value: int) -> bytes:
    if not (0 <= key < 1 << 8 and 0 <= value < 1 << 24):
        raise RomError(f"an entry has an 8-bit key and a 24-bit value, not {key:#x} and {value:#x}")
    return EntryQuadlet(key=key, value=value).pack()


def _require_type(key: int, wanted: EntryType) -> None:
    if key >> 6 != wanted:
        keys = f"{wanted << 6:#x} to {wanted << 6 | 0x3F:#x}"
        raise RomError(f"a {wanted.name.lower()} needs a key from {keys}, not {key:#x}")


def _descriptor(text: str) -> Leaf:
    # Wider than minimal ASCII, as real devices are.
    if not (text.isascii() and text.isprintable()):
        raise RomError(f"a textual descriptor holds printable ASCII, not {text!r}")
    return Leaf(Key.DESCRIPTOR, DescriptorHeader().pack() + text.encode("ascii"))
