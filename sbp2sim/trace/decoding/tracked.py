"""The identities that decoded events share: a transaction, a login, a command, a management ORB.

Each is one object for as long as the thing lasts, so compare them with `is` and use them as keys.
The decoder keeps them up to date, so their fields show the present, and not the time of an event.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from busmodel import Failure, Packet
from busmodel.codes import WRITES
from busmodel.transfer import Segment
from sbp2sim.protocol import CommandOrb, Function, ManagementOrb, PageTableElement, Status
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.text import display_name
from sbp2sim.units import CdbInfo, UnitSettings

if TYPE_CHECKING:
    from sbp2sim.trace.decoding.decoded import DataMoved

#: The address of an ORB whose read request is not in a capture. It is null in JSON.
UNKNOWN_ADDRESS = -1
#: How many parts of a page table may come ahead of their turn.
MAX_PARTS = 64
#: What ends a command without notify when it succeeds.
A_LATER_STATUS = "a later status"
_LEAVES_DEAD = ("dead agent", "ABORT TASK SET", "LOGICAL UNIT RESET", "TARGET RESET")


@dataclass(eq=False, slots=True)
class TrackedLogin:
    """A login and its fetch agent, whose registers are at `address`.

    `fifo`, `login_id` and `lun` are None if the stream does not show the login.
    """

    target: str
    initiator: str
    address: int
    fifo: int | None = None
    login_id: int | None = None
    lun: int | None = None
    #: Its management agent and LUN, since each unit directory numbers its own logical units.
    unit: tuple[int, int] | None = None
    #: What the ROM says: the address of FAST_START, and ORB_size in bytes.
    fast_start: int | None = None
    orb_size: int = MIN_ORB_SIZE
    #: A simulated unit's own, or else what INQUIRY or the ROM says. None if neither was seen.
    device_type: int | None = None
    #: For a simulated unit: its number in the target's own events, and its settings if it has any.
    index: int | None = None
    settings: UnitSettings | None = None
    #: That of a simulated disk, or else the answer to READ CAPACITY while that must still hold.
    block_size: int | None = None
    #: It is known only by the shape of the traffic, until a status block answers one of its ORBs.
    inferred: bool = False
    #: A bus reset may have given its initiator another name.
    node_id_stale: bool = False
    written: list[int] = field(default_factory=list)  # to ORB_POINTER, and not fetched yet
    last_start: "TrackedTransaction | None" = None  # the write of the newest of them
    next: int | None = None  # the last next_ORB seen, and not fetched yet
    tail: int | None = None  # the ORB whose next_ORB was null
    doorbell: bool = False
    #: What last made the agent drop its tasks. A new ORB or a RECONNECT makes it None.
    dropped_by: str | None = None
    starts: int = 0  # counts writes of ORB_POINTER
    epoch: int = 0  # counts the times that the agent dropped its tasks
    commands: "list[TrackedCommand]" = field(default_factory=list)  # those that have not ended
    awaiting_data: "list[TrackedCommand]" = field(default_factory=list)

    @property
    def dead(self) -> bool:
        """Its agent has dropped its tasks in a way that leaves it DEAD, and has not been reset."""
        return self.dropped_by in _LEAVES_DEAD

    @property
    def awaited(self) -> int | None:
        """The ORB that the agent has been given and has not fetched."""
        return self.written[0] if self.written else self.next


class TrackedCommand:
    """A command ORB from its fetch on. `number` is that of the packet that brought it.

    `holder` is the node that its buffer is in. `ended_by` is None while it is open, and then
    "status" or what else ended it.
    """

    def __init__(
        self, login: TrackedLogin, number: int, address: int, orb: CommandOrb, info: CdbInfo
    ) -> None:
        self.login, self.number, self.address = login, number, address
        self.orb, self.info, self.name = orb, info, info.name
        self.holder, self.inferred = login.initiator, login.inferred
        self.base = base = orb.data_offset & POINTER_MASK
        self.status: Status | None = None
        self.ended_by: str | None = None
        #: The target has tried to write its status, and the write failed.
        self.status_failed = False
        #: Bytes in the buffer, bytes that the target has tried to move, and bytes that have moved.
        self.size = self.requested = self.moved = 0
        self.table_size = self.table_seen = 0
        #: The data that has moved and has not been reported yet.
        self.data: DataMoved | None = None
        #: The capture has only the start of the page table, so more buffer lies somewhere.
        self.open_ended = False
        #: Data writes that were acked as pending. They count once they are not refused.
        self.unconfirmed: list[TrackedTransaction] = []
        if orb.page_table_present:
            self.table_size = orb.data_size * PageTableElement.SIZE
            self.table = bytearray()
            self._parts: dict[int, tuple[bytes, int]] = {}
        else:
            self.size = orb.data_size
        self._starts, self._ends = [base], [base + self.size]

    @property
    def title(self) -> str:
        """The command's name with its arguments."""
        return f"{self.name} {self.info.summary}".strip()

    @property
    def ended_silently(self) -> bool:
        """It asked for no status, and the status of a later command shows that it has ended."""
        return self.ended_by == A_LATER_STATUS

    def add_to_table(self, offset: int, data: bytes, length: int) -> bool:
        """Take `length` bytes of table, of which `data` is known. True once all has been read."""
        parts, start = self._parts, offset - self.base
        waiting = sum([len(part) for part, _ in parts.values()])
        if start <= self.table_seen or (len(parts) < MAX_PARTS and waiting < self.table_size):
            parts[start] = data[: self.table_size], length
        while parts and (start := min(parts)) <= self.table_seen:
            data, length = parts.pop(start)
            if start <= len(self.table):
                self.table += data[len(self.table) - start : self.table_size - start]
            self.table_seen = max(self.table_seen, start + length)
        return self.table_seen >= self.table_size

    def set_segments(self, segments: list[Segment]) -> None:
        """Make the buffer these segments, and free the table that listed them."""
        self.table, self._parts = bytearray(), {}
        self.size = sum([length for _, length in segments])
        self._starts, self._ends = [], []
        starts, ends = self._starts, self._ends
        for start, length in sorted(segments):
            if ends and start <= ends[-1]:
                ends[-1] = max(ends[-1], start + length)
            else:
                starts.append(start)
                ends.append(start + length)

    def end(self, cause: str) -> None:
        """Mark the command as ended, and free its page table."""
        if self.table_size:
            size = self.size
            self.set_segments([])
            self.size = size
        self.ended_by, self.unconfirmed = cause, []

    def wants_table(self, offset: int) -> bool:
        return self.table_seen < self.table_size and 0 <= offset - self.base < self.table_size

    def wants_data(self, offset: int) -> bool:
        index = bisect_right(self._starts, offset)
        return index > 0 and offset < self._ends[index - 1] and self.moved < self.size


@dataclass(eq=False, slots=True)
class TrackedManagement:
    """A management request, from the write of its address in packet `number` until its status.

    `orb` is None until it is fetched, and `ended_by` is as for a command.
    """

    target: str
    initiator: str
    number: int
    agent: int  # the address of MANAGEMENT_AGENT
    address: int
    inferred: bool = False
    orb: ManagementOrb | None = None
    status: Status | None = None
    ended_by: str | None = None

    @property
    def name(self) -> str | None:
        return display_name(Function, self.orb.function) if self.orb else None


@dataclass(eq=False, slots=True)
class TrackedTransaction:
    """A request with its response, and what it is for. `number` is that of its first packet.

    `request` is None for a response whose request is not in the stream.
    """

    requester: str
    responder: str
    number: int
    request: Packet | None
    role: Role = Role.OTHER
    #: The address of the ORB that it serves.
    orb: int | None = None
    #: Its role rests on its shape, because a capture lacks what would prove it.
    inferred: bool = False
    login: TrackedLogin | None = None
    #: A write that starts an agent gets its command once the target has the ORB.
    command: TrackedCommand | None = None
    management: TrackedManagement | None = None
    #: A `RegisterName`, or the name of a core register.
    register: str | None = None
    #: Where its data lies among the bytes that its command moves.
    position: int | None = None
    response: Packet | None = None
    failure: Failure | None = None
    #: It repeats a request that got a busy ack, or a status write that was refused.
    retry: bool = False
    #: The login's `epoch` at a fetch, or its `starts` at an AGENT_RESET.
    epoch: int = 0

    @property
    def carrier(self) -> Packet:
        """The packet that holds its data: the request of a write, and otherwise the response."""
        packet = self.request if self.request and self.request.tcode in WRITES else self.response
        assert packet
        return packet

    def for_login(self, role: Role, login: TrackedLogin, orb: int | None) -> bool:
        """Give it its role. This and the next two return True, for the classifier to return."""
        self.role, self.login, self.orb, self.epoch = role, login, orb, login.epoch
        if login.inferred:
            self.inferred = True
        return True

    def for_command(self, role: Role, command: TrackedCommand) -> bool:
        self.role, self.login, self.command = role, command.login, command
        self.orb, self.inferred = command.address, self.inferred or command.inferred
        return True

    def for_management(self, role: Role, management: TrackedManagement) -> bool:
        self.role, self.management, self.orb = role, management, management.address
        self.inferred |= management.inferred
        return True
