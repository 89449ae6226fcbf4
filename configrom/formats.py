"""The wire formats, keys and CRC of an IEEE 1212 configuration ROM on IEEE 1394."""

import binascii
from enum import IntEnum

from configrom.wire import Wire, bits, quadlet, wire

REGISTER_SPACE = 0xFFFF_F000_0000
ROM_OFFSET = 0x400  # within register space; dumps and warnings give addresses from here
ROM_SIZE = 1024


class RomError(ValueError):
    """The error for data that is not a configuration ROM, or items that do not make one."""


def crc16(data: bytes) -> int:
    return binascii.crc_hqx(data, 0)


class EntryType(IntEnum):
    """The top two bits of a key: what an entry's value means."""

    IMMEDIATE = 0
    CSR_OFFSET = 1
    LEAF = 2
    DIRECTORY = 3


class Key(IntEnum):
    """Whole key bytes: type and key ID. 14h, 54h, D4h and 38h to 3Eh have SBP-2's meanings."""

    VENDOR = 0x03
    HARDWARE_VERSION = 0x04
    NODE_CAPABILITIES = 0x0C
    SPECIFIER_ID = 0x12
    VERSION = 0x13
    LOGICAL_UNIT_NUMBER = 0x14
    MODEL = 0x17
    DIRECTORY_ID = 0x20
    REVISION = 0x21
    COMMAND_SET_SPEC_ID = 0x38
    COMMAND_SET = 0x39
    UNIT_CHARACTERISTICS = 0x3A
    COMMAND_SET_REVISION = 0x3B
    FIRMWARE_REVISION = 0x3C
    RECONNECT_TIMEOUT = 0x3D
    FAST_START = 0x3E
    MANAGEMENT_AGENT = 0x54
    DESCRIPTOR = 0x81
    EUI_64 = 0x8D
    KEYWORD = 0x99
    DESCRIPTOR_DIRECTORY = 0xC1
    VENDOR_DIRECTORY = 0xC3
    UNIT = 0xD1
    LOGICAL_UNIT_DIRECTORY = 0xD4
    INSTANCE = 0xD8


@wire(size=4)
class RomHeader(Wire):
    """The first quadlet of a ROM."""

    info_length: int = bits(8, "Quadlets in the bus information block")
    crc_length: int = bits(8, "Quadlets that the CRC covers")
    crc: int = bits(16, "CRC-16 of the quadlets after this one", hex=True)


@wire(size=16)
class BusInfo(Wire):
    """The bus information block: quadlets 1 to 4."""

    bus_name: bytes = bits(32, 'Always "1394"', default=b"1394")
    irmc: bool = bits(1, "Can be isochronous resource manager", default=False)
    cmc: bool = bits(1, "Can be cycle master", default=False)
    isc: bool = bits(1, "Can do isochronous transfers", default=False)
    bmc: bool = bits(1, "Can be bus manager", default=False)
    pmc: bool = bits(1, "Can be power manager", default=False)
    cyc_clk_acc: int = bits(8, "Cycle clock accuracy in ppm", at=quadlet(1, 23), default=0xFF)
    max_rec: int = bits(4, "Accepts block writes of 2^(max_rec+1) bytes")
    max_rom: int = bits(2, "Which block reads of the ROM work", at=quadlet(1, 9))
    generation: int = bits(4, "Changes when the ROM does")
    link_spd: int = bits(3, "The link's top speed: 0 is S100", at=quadlet(1, 2))
    eui64: int = bits(64, "The node's unique ID; the top 24 bits are its vendor's", hex=True)


@wire(size=4)
class BlockHeader(Wire):
    """The first quadlet of a directory or leaf."""

    length: int = bits(16, "Quadlets after this one")
    crc: int = bits(16, "CRC-16 of those quadlets", hex=True)


@wire(size=4)
class EntryQuadlet(Wire):
    """One entry of a directory."""

    key: int = bits(8, "Type (2 bits) and key ID (6 bits)", hex=True)
    value: int = bits(24, "A number, or an offset in quadlets", hex=True)


@wire(size=8)
class DescriptorHeader(Wire):
    """The start of a descriptor leaf's data. All zero means minimal ASCII text."""

    descriptor_type: int = bits(8, "0 is text, 1 an icon")
    specifier_id: int = bits(24, "Who defined the type; 0 is IEEE 1212", hex=True)
    width: int = bits(4, "0 is one byte per character, 1 two, 2 four")
    character_set: int = bits(12, "0 is minimal ASCII")
    language: int = bits(16, "0 is unspecified", hex=True)
