"""The offsets, bits and codes of OHCI 1.1.

Offsets and bits are plain integers rather than enums, since every packet needs several.
"""

from enum import IntEnum


class Reg:
    """The registers' offsets. Of a set/clear pair this is the set address, and clear is 4 above."""

    VERSION = 0x000
    AT_RETRIES = 0x008
    CSR_DATA = 0x00C
    CSR_COMPARE = 0x010
    CSR_CONTROL = 0x014
    CONFIG_ROM_HDR = 0x018
    BUS_ID = 0x01C
    BUS_OPTIONS = 0x020
    GUID_HI = 0x024
    GUID_LO = 0x028
    CONFIG_ROM_MAP = 0x034
    POSTED_WRITE_ADDRESS_LO = 0x038
    POSTED_WRITE_ADDRESS_HI = 0x03C
    HC_CONTROL = 0x050
    SELF_ID_BUFFER = 0x064
    SELF_ID_COUNT = 0x068
    INT_EVENT = 0x080
    INT_MASK = 0x088
    ISO_XMIT_INT_MASK = 0x098
    ISO_RECV_INT_MASK = 0x0A8
    INITIAL_BANDWIDTH = 0x0B0
    INITIAL_CHANNELS_HI = 0x0B4
    INITIAL_CHANNELS_LO = 0x0B8
    FAIRNESS_CONTROL = 0x0DC
    LINK_CONTROL = 0x0E0
    NODE_ID = 0x0E8
    PHY_CONTROL = 0x0EC
    CYCLE_TIMER = 0x0F0
    REQUEST_FILTER_HI = 0x100
    REQUEST_FILTER_LO = 0x108
    PHYSICAL_FILTER_HI = 0x110
    PHYSICAL_FILTER_LO = 0x118
    PHYSICAL_UPPER_BOUND = 0x120
    AT_REQUEST = 0x180
    AT_RESPONSE = 0x1A0
    AR_REQUEST = 0x1C0
    AR_RESPONSE = 0x1E0


CLEAR = 0x4
COMMAND_PTR = 0xC


class HcControl:
    """The bits of HCControl."""

    SOFT_RESET = 1 << 16
    LINK_ENABLE = 1 << 17
    POSTED_WRITE_ENABLE = 1 << 18
    LPS = 1 << 19
    PROGRAM_PHY_ENABLE = 1 << 23
    BIB_IMAGE_VALID = 1 << 31


class Interrupt:
    """The bits of IntEvent and IntMask."""

    REQ_TX_COMPLETE = 1 << 0
    RESP_TX_COMPLETE = 1 << 1
    ARRQ = 1 << 2
    ARRS = 1 << 3
    RQ_PKT = 1 << 4
    RS_PKT = 1 << 5
    POSTED_WRITE_ERR = 1 << 8
    SELF_ID_COMPLETE_2 = 1 << 15
    SELF_ID_COMPLETE = 1 << 16
    BUS_RESET = 1 << 17
    UNRECOVERABLE_ERROR = 1 << 24
    PHY_REG_RCVD = 1 << 26
    MASTER_ENABLE = 1 << 31


class LinkControl:
    """The bits of LinkControl."""

    RCV_SELF_ID = 1 << 9


class NodeId:
    """The bits of NodeID."""

    CPS = 1 << 27
    ROOT = 1 << 30
    VALID = 1 << 31


class PhyControl:
    """The bits of PhyControl."""

    WR_REG = 1 << 14
    RD_REG = 1 << 15
    RD_DONE = 1 << 31


class ContextControl:
    """The bits of a context's ContextControl."""

    ACTIVE = 1 << 10
    DEAD = 1 << 11
    WAKE = 1 << 12
    RUN = 1 << 15


CSR_DONE = 1 << 31
SELF_ID_ERROR = 1 << 31
ALL_BUSES = 1 << 31  # in REQUEST_FILTER_HI


class Evt(IntEnum):
    """Event codes. ACK plus an ack code stands for that ack."""

    MISSING_ACK = 0x03
    DESCRIPTOR_READ = 0x06
    DATA_READ = 0x07
    DATA_WRITE = 0x08
    BUS_RESET = 0x09
    TCODE_ERR = 0x0B
    UNKNOWN = 0x0E
    FLUSHED = 0x0F
    ACK = 0x10
