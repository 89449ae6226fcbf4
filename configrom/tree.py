"""A parsed ROM. Offsets count bytes from the ROM's start.

Directories may be shared, so the tree is really a graph without cycles. Nothing here compares
or prints by following pointers: that could take exponential time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from configrom.files.text import decode_8bit
from configrom.formats import ROM_OFFSET, BusInfo, DescriptorHeader, EntryType, Key

# By DescriptorHeader.width. 8 is not in IEEE 1212: it marks the little-endian text of Windows.
_WIDE_TEXT = {1: "utf-16-be", 2: "utf-32-be", 8: "utf-16-le"}

# IIDC cameras (1394 Trade Association) and TASCAM's units name themselves in a way of their own.
_NAMES_IN_DEPENDENT_DIRECTORY = (0x00A02D, 0x00022E)
_DEPENDENT_DIRECTORY, _VENDOR_NAME_LEAF, _MODEL_NAME_LEAF = 0xD4, 0x81, 0x82


@dataclass(frozen=True)
class RomWarning:
    """A description of damage at one offset of a ROM."""

    offset: int
    message: str

    def __str__(self) -> str:
        return f"{ROM_OFFSET + self.offset:x}: {self.message}"


@dataclass(frozen=True, eq=False)
class Block:
    """A part of a ROM that has its own CRC: the header, a directory or a leaf."""

    kind: str  # header, root, unit, directory or leaf
    offset: int
    length: int  # in quadlets, as declared
    crc: int
    computed_crc: int | None  # None if the image lacks part of the block
    data: bytes  # what the image has of it, without the first quadlet

    @property
    def crc_is_wrong(self) -> bool:
        return self.computed_crc not in (None, self.crc)


@dataclass(frozen=True, eq=False)
class Entry:
    """A directory entry. `target` is the leaf or directory it points to, if the image has it."""

    offset: int
    key: int
    value: int
    target: Block | None = field(default=None, repr=False)

    @property
    def type(self) -> EntryType:
        return EntryType(self.key >> 6)

    @property
    def text(self) -> str | None:
        """The text of the leaf it points to, if that has the form of a textual descriptor."""
        if self.type != EntryType.LEAF or not self.target:
            return None
        data = self.target.data
        if len(data) < DescriptorHeader.SIZE:
            return None
        header = DescriptorHeader.unpack(data)
        if header.descriptor_type or header.specifier_id:
            return None
        data = data[DescriptorHeader.SIZE :]
        if header.width in _WIDE_TEXT:
            return data.decode(_WIDE_TEXT[header.width], "replace").partition("\0")[0]
        return decode_8bit(data.partition(b"\0")[0])


@dataclass(frozen=True, eq=False)
class Directory(Block):
    """A directory and its entries. A `key` is a whole key byte, such as a member of `Key`."""

    entries: tuple[Entry, ...]

    def values(self, key: int) -> list[int]:
        return [entry.value for entry in self.entries if entry.key == key]

    def value(self, key: int) -> int | None:
        """The value of the first entry with this key."""
        return next(iter(self.values(key)), None)

    def subdirectories(self, key: int) -> list["Directory"]:
        targets = (entry.target for entry in self.entries if entry.key == key)
        return [target for target in targets if isinstance(target, Directory)]

    def text(self, key: int) -> str | None:
        """The text of the descriptor that follows an entry with this key."""
        describes_key = False
        for entry in self.entries:
            if entry.key not in (Key.DESCRIPTOR, Key.DESCRIPTOR_DIRECTORY):
                describes_key = entry.key == key
            elif describes_key:
                several = entry.target.entries if isinstance(entry.target, Directory) else [entry]
                for descriptor in several:
                    if descriptor.key == Key.DESCRIPTOR and descriptor.text is not None:
                        return descriptor.text
        return None

    @property
    def protocol(self) -> tuple[int | None, int | None]:
        """The specifier ID and version, which together name a unit's protocol."""
        return self.value(Key.SPECIFIER_ID), self.value(Key.VERSION)


@dataclass(frozen=True, eq=False)
class Rom:
    """A parsed configuration ROM. `warnings` lists all damage but the wrong CRCs."""

    image: bytes
    header: Block
    bus_info: BusInfo
    root: Directory
    units: list[Directory]
    bad_crcs: list[Block]
    warnings: list[RomWarning]

    @property
    def eui64(self) -> int:
        return self.bus_info.eui64

    @property
    def vendor_name(self) -> str | None:
        return next(filter(None, self._names(Key.VENDOR, _VENDOR_NAME_LEAF)), None)

    @property
    def model_name(self) -> str | None:
        return next(filter(None, self._names(Key.MODEL, _MODEL_NAME_LEAF)), None)

    def _names(self, key: Key, leaf_key: int) -> Iterator[str | None]:
        """Each place where devices keep a name, the standard one first."""
        for directory in (self.root, *self.root.subdirectories(Key.VENDOR_DIRECTORY), *self.units):
            yield directory.text(key)
        if key == Key.VENDOR:
            yield self.root.text(Key.VENDOR_DIRECTORY)  # early AV/C devices
        for unit in self.units:
            if unit.value(Key.SPECIFIER_ID) in _NAMES_IN_DEPENDENT_DIRECTORY:
                for directory in unit.subdirectories(_DEPENDENT_DIRECTORY)[:1]:
                    yield next((e.text for e in directory.entries if e.key == leaf_key), None)
