import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmodel import Packet, RCode, TCode, crc32
from configrom.wire import WireError

H = bytes.fromhex


@pytest.mark.parametrize(
    ("data", "crc"),
    [
        (b"123456789", 0xFC891918),
        (H("ffc05100 ffc1ffff f0000234 1f0000c0"), 0x8886CE9B),
        (H("ffc0c870 ffc27000 00000000 00000000"), 0x23CC1FEE),  # from a real bus
    ],
)
def test_crc_vectors(data, crc):
    assert crc32(data) == crc


@given(st.binary(max_size=64))
def test_crc_agrees_with_the_bit_by_bit_definition(data):
    crc = 0xFFFFFFFF
    for bit in "".join(f"{byte:08b}" for byte in data):
        crc = (crc << 1 & 0xFFFFFFFF) ^ (0x04C11DB7 if crc >> 31 != int(bit) else 0)
    assert crc32(data) == crc ^ 0xFFFFFFFF


LITERALS = {
    "ffc05100 ffc1ffff f0000234 1f0000c0": Packet(
        TCode.WRITE_QUADLET_REQUEST, 0xFFC0, 0xFFC1, 0x14, 0xFFFF_F000_0234, 4, H("1f0000c0")
    ),
    "ffc00d10 ffc10001 00000020 00050000 01020304 05000000": Packet(
        TCode.WRITE_BLOCK_REQUEST, 0xFFC0, 0xFFC1, 3, 0x1_0000_0020, 5, H("0102030405")
    ),
    "ffc16420 ffc00000 00000000": Packet(TCode.WRITE_RESPONSE, 0xFFC1, 0xFFC0, 25, rt=0),
    "ffc00540 ffc2ffff f0000400": Packet(
        TCode.READ_QUADLET_REQUEST, 0xFFC0, 0xFFC2, 1, 0xFFFF_F000_0400, 4
    ),
    "ffc3e550 ffc00000 04da60a8 00200000": Packet(
        TCode.READ_BLOCK_REQUEST, 0xFFC3, 0xFFC0, 0x39, 0x04DA60A8, 32
    ),
    "ffc20d60 ffc00000 00000000 04041bf6": Packet(
        TCode.READ_QUADLET_RESPONSE, 0xFFC2, 0xFFC0, 3, 0, 4, H("04041bf6")
    ),
    "ffc0c870 ffc27000 00000000 00000000": Packet(
        TCode.READ_BLOCK_RESPONSE, 0xFFC0, 0xFFC2, 50, rcode=RCode.ADDRESS_ERROR, rt=0
    ),
    "ffc04990 ffc1ffff f0000984 00080002 81000000 80000000": Packet(
        TCode.LOCK_REQUEST, 0xFFC0, 0xFFC1, 18, 0xFFFF_F000_0984, 8, H("8100000080000000"), 0, 0, 2
    ),
    "ffc149b0 ffc00000 00000000 00040002 81000000": Packet(
        TCode.LOCK_RESPONSE, 0xFFC1, 0xFFC0, 18, 0, 4, H("81000000"), extended_tcode=2
    ),
}


@pytest.mark.parametrize(("wire", "packet"), LITERALS.items())
def test_every_tcode_against_literal_bytes(wire, packet):
    assert packet.pack() == H(wire)
    assert Packet.unpack(H(wire)) == packet


def test_header_and_data_have_a_crc_each_but_no_data_has_none():
    write, empty = list(LITERALS.values())[1], list(LITERALS.values())[6]
    assert write.pack(crc=True)[20:] == H("0102030405000000") + crc32(
        H("0102030405000000")
    ).to_bytes(4)
    assert empty.pack(crc=True) == H("ffc0c870 ffc27000 00000000 00000000 23cc1fee")


@pytest.mark.parametrize(
    "wire",
    [
        "",
        "ffc00540 ffc2ffff",
        "ffc005a0 ffc2ffff f0000400",
        "ffc00540 ffc2ffff f0000400 00000000",
        "ffc00500 ffc2ffff f0000400",
        "ffc00d10 ffc10001 00000020",
        "ffc00d10 ffc10001 00000020 00080000 01020304",
        "ffc00d10 ffc10001 00000020 00040000 01020304 00000000",
    ],
)
def test_a_packet_of_the_wrong_size_or_kind_is_refused(wire):
    with pytest.raises(WireError):
        Packet.unpack(H(wire))
