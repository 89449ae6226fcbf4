"""The codes and fixed addresses of IEEE 1394."""

from enum import IntEnum

LOCAL_BUS = 0xFFC0
#: The node ID that addresses every node.
BROADCAST = 0xFFFF
MAX_NODES = 63

PRIVATE_SPACE = 0xFFFF_E000_0000
#: The offset at which a node's registers begin.
CSR_BASE = 0xFFFF_F000_0000
#: The offset of a node's configuration ROM.
CONFIG_ROM = CSR_BASE + 0x400
CONFIG_ROM_SIZE = 0x400
ADDRESS_LIMIT = 1 << 48


def in_config_rom(offset: int) -> bool:
    """Whether an address lies in a node's configuration ROM."""
    return 0 <= offset - CONFIG_ROM < CONFIG_ROM_SIZE


class Csr(IntEnum):
    """Addresses of the core registers that every simulated node has."""

    STATE_CLEAR = CSR_BASE + 0x000
    STATE_SET = CSR_BASE + 0x004
    NODE_IDS = CSR_BASE + 0x008
    RESET_START = CSR_BASE + 0x00C
    SPLIT_TIMEOUT_HI = CSR_BASE + 0x018
    SPLIT_TIMEOUT_LO = CSR_BASE + 0x01C
    CYCLE_TIME = CSR_BASE + 0x200
    BUS_TIME = CSR_BASE + 0x204
    BUSY_TIMEOUT = CSR_BASE + 0x210
    MAINT_UTILITY = CSR_BASE + 0x230


class Speed(IntEnum):
    """Speed codes."""

    S100 = 0
    S200 = 1
    S400 = 2
    S800 = 3
    S1600 = 4
    S3200 = 5


BASE_RATE = 98_304  # kbit/s at S100
#: The largest asynchronous payload, by speed code.
MAX_PAYLOAD = (512, 1024, 2048, 4096, 4096, 4096)


class TCode(IntEnum):
    """Transaction codes: the kinds of asynchronous packet."""

    WRITE_QUADLET_REQUEST = 0x0
    WRITE_BLOCK_REQUEST = 0x1
    WRITE_RESPONSE = 0x2
    READ_QUADLET_REQUEST = 0x4
    READ_BLOCK_REQUEST = 0x5
    READ_QUADLET_RESPONSE = 0x6
    READ_BLOCK_RESPONSE = 0x7
    LOCK_REQUEST = 0x9
    LOCK_RESPONSE = 0xB


RESPONSE_TO = {
    TCode.WRITE_QUADLET_REQUEST: TCode.WRITE_RESPONSE,
    TCode.WRITE_BLOCK_REQUEST: TCode.WRITE_RESPONSE,
    TCode.READ_QUADLET_REQUEST: TCode.READ_QUADLET_RESPONSE,
    TCode.READ_BLOCK_REQUEST: TCode.READ_BLOCK_RESPONSE,
    TCode.LOCK_REQUEST: TCode.LOCK_RESPONSE,
}
WRITES = frozenset({TCode.WRITE_QUADLET_REQUEST, TCode.WRITE_BLOCK_REQUEST})
READS = frozenset({TCode.READ_QUADLET_REQUEST, TCode.READ_BLOCK_REQUEST})


class RCode(IntEnum):
    """Response codes."""

    COMPLETE = 0
    CONFLICT_ERROR = 4
    DATA_ERROR = 5
    TYPE_ERROR = 6
    ADDRESS_ERROR = 7


class Ack(IntEnum):
    """Acknowledge codes. MISSING means that no ack came, and is never sent."""

    MISSING = 0x0
    COMPLETE = 0x1
    PENDING = 0x2
    BUSY_X = 0x4
    BUSY_A = 0x5
    BUSY_B = 0x6
    TARDY = 0xB
    CONFLICT_ERROR = 0xC
    DATA_ERROR = 0xD
    TYPE_ERROR = 0xE
    ADDRESS_ERROR = 0xF


RETRY_ACKS = frozenset({Ack.BUSY_X, Ack.BUSY_A, Ack.BUSY_B, Ack.TARDY})


class Retry(IntEnum):
    """Retry codes, the rt field of a packet."""

    RETRY_1 = 0
    RETRY_X = 1
    RETRY_A = 2
    RETRY_B = 3


class Lock(IntEnum):
    """The extended_tcode of a lock transaction."""

    MASK_SWAP = 1
    COMPARE_SWAP = 2
    FETCH_ADD = 3
    LITTLE_ADD = 4
    BOUNDED_ADD = 5
    WRAP_ADD = 6
