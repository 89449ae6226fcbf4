"""Operation request blocks, and the responses to management ORBs."""

from enum import IntEnum

from busmodel.codes import Speed
from configrom.wire import Wire, bits, quadlet, wire

MIN_ORB_SIZE = 32
PASSWORD_SIZE = 28


class RequestFormat(IntEnum):
    """The rq_fmt field of an ORB."""

    NORMAL = 0
    VENDOR = 2
    DUMMY = 3


class Direction(IntEnum):
    """The direction field of a command ORB."""

    OUT = 0  # the target reads the buffer
    IN = 1  # the target writes it


class Function(IntEnum):
    """The function field of a management ORB."""

    LOGIN = 0x0
    QUERY_LOGINS = 0x1
    RECONNECT = 0x3
    SET_PASSWORD = 0x4
    LOGOUT = 0x7
    ABORT_TASK = 0xB
    ABORT_TASK_SET = 0xC
    LOGICAL_UNIT_RESET = 0xE
    TARGET_RESET = 0xF


@wire(size=8)
class NextOrb(Wire):
    """The link at the start of a command ORB, which a doorbell makes the target read again."""

    null: bool = bits(1, "The list ends here")
    next_orb: int = bits(48, "Offset of the next ORB", at=quadlet(0, 15), hex=True)


@wire(size=20)
class CommandOrb(NextOrb):
    """A command block ORB up to its CDB."""

    data_node_id: int = bits(16, "The node that holds the buffer", hex=True)
    data_offset: int = bits(48, "The buffer, or its page table", hex=True)
    notify: bool = bits(1, "Send status even if all goes well")
    rq_fmt: int = bits(2, "Request format", codes=RequestFormat)
    direction: int = bits(1, "IN: the target writes the buffer", at=quadlet(4, 27), codes=Direction)
    spd: int = bits(3, "Speed of data transfers", codes=Speed)
    max_payload: int = bits(4, "At most 2^(n+2) bytes in a data packet")
    page_table_present: bool = bits(1, "data_offset points to a page table")
    page_size: int = bits(3, "Pages have 2^(n+8) bytes; 0 if not stated")
    data_size: int = bits(16, "Bytes in the buffer, or elements in the page table")

    @property
    def payload_bytes(self) -> int:
        return 4 << self.max_payload

    @property
    def page_bytes(self) -> int:
        return self.page_size and 256 << self.page_size


@wire(size=32)
class ManagementOrb(Wire):
    """A management ORB. A function that has no use for a field leaves it zero."""

    argument: int = bits(64, "Password or its address; for ABORT TASK, the ORB", hex=True)
    response: int = bits(48, "Where to store the response", at=quadlet(2, 15), hex=True)
    notify: bool = bits(1, "Always set", default=True)
    rq_fmt: int = bits(2, "Request format", codes=RequestFormat)
    exclusive: bool = bits(1, "LOGIN: keep other initiators out")
    reconnect: int = bits(4, "LOGIN: hold it 2^n seconds after a bus reset", at=quadlet(4, 23))
    function: int = bits(4, "What to do", codes=Function)
    id: int = bits(16, "The lun for LOGIN and QUERY LOGINS; otherwise the login_ID")
    password_length: int = bits(16, "Bytes of password; 0 if it is in this ORB")
    response_length: int = bits(16, "Room for the response, in bytes")
    status_fifo: int = bits(48, "Where to write status", at=quadlet(6, 15), hex=True)


@wire(size=16)
class LoginResponse(Wire):
    """What a successful LOGIN stores. A 12-byte one means a reconnect_hold of 0."""

    length: int = bits(16, "Bytes in this response", default=16)
    login_id: int = bits(16, "Names the login in later management ORBs")
    node_id: int = bits(16, "The target's node ID", hex=True)
    command_block_agent: int = bits(48, "Base of the fetch agent's registers", hex=True)
    reconnect_hold: int = bits(16, "Seconds, less one, to reconnect in", at=quadlet(3, 15))


@wire(size=4)
class QueryLoginsHeader(Wire):
    """The start of the response to QUERY LOGINS."""

    length: int = bits(16, "Bytes in the whole response")
    max_logins: int = bits(16, "Logins that the logical unit allows")


@wire(size=12)
class LoginEntry(Wire):
    """One login in the response to QUERY LOGINS."""

    node_id: int = bits(16, "The initiator; FFFFh while it has yet to reconnect", hex=True)
    login_id: int = bits(16, "Or, awaiting reconnect, the seconds left less one")
    eui64: int = bits(64, "The initiator's EUI-64", hex=True)
