"""ROM images for tests, laid out without the builder."""

from hypothesis import strategies as st

# The bus information block and its CRC, EABFh, are those of a test ROM in Linux.
BUS_INFO = bytes.fromhex("0404eabf 31333934 e0646102 ffffffff ffffffff")


def crc(data):
    """The CRC of IEEE 1212, a bit at a time: x^16 + x^12 + x^5 + 1."""
    remainder = int.from_bytes(data) << 16
    for bit in range(8 * len(data) + 15, 15, -1):
        if remainder >> bit & 1:
            remainder ^= 0x11021 << bit - 16
    return remainder


def block(text):
    data = bytes.fromhex(text)
    return (len(data) // 4).to_bytes(2) + crc(data).to_bytes(2) + data


DISK = b"".join(
    [
        BUS_INFO,
        block("03123456 81000003 0c0083c0 d1000006"),  # 414: root
        block("00000000 00000000 41636d65 20436f00"),  # 428: "Acme Co"
        block(  # 43c: unit
            "1200609e 13010483 3800609e 390104d8 54004000 3a000a08 3d000003 144e0001"
            " 17000042 81000001"
        ),
        block("00000000 00000000 4469736b 30313233"),  # 468: "Disk0123"
    ]
)


def patched(image, address, text):
    """The image with other bytes at an address, which counts from 400h."""
    data = bytes.fromhex(text)
    return image[: address - 0x400] + data + image[address - 0x400 + len(data) :]


def swapped(image):
    return b"".join(image[at : at + 4][::-1] for at in range(0, len(image), 4))


# Each directory points twice to the next: 2**82 paths.
SHARED = BUS_INFO + block("d1000002 d1000001") * 82 + block("12000001")
# Every quadlet is an entry of all the directories before it, and starts one itself.
OVERLAPPING = BUS_INFO + bytes.fromhex("d1000001") * 251
NESTED = BUS_INFO + b"".join(bytes([0, 250 - n, 0, 0, 0xD1, 0, 0, 1]) for n in range(0, 250, 2))

_quadlets = st.one_of(
    st.binary(min_size=4, max_size=4),
    st.integers(0, 8).map(lambda length: bytes([0, length, 0, 0])),
    st.tuples(st.sampled_from(b"\x03\x14\x17\x54\x81\x8d\xc1\xc3\xd1\xd4"), st.integers(0, 8)).map(
        lambda entry: bytes([entry[0], 0, 0, entry[1]])
    ),
)
tangles = st.lists(_quadlets, min_size=8, max_size=80).map(lambda body: BUS_INFO + b"".join(body))
