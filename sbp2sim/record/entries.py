"""The entries in the record of a run."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from busmodel import Packet
from sbp2sim.events import FaultHit
from sbp2sim.protocol import Function, Status
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.scsi import Sense, SenseKey
from sbp2sim.trace.decoding.tracked import (
    TrackedCommand,
    TrackedLogin,
    TrackedManagement,
    TrackedTransaction,
)

READS = (0x08, 0x28, 0xA8, 0x88)
WRITES = (0x0A, 0x2A, 0xAA, 0x8A, 0x2E, 0xAE, 0x8E)
FLUSHES = (0x35, 0x91)
REQUEST_SENSE = 0x03
#: A logical unit of a simulated target: the target's name and the unit's index.
Unit = tuple[str, int]


class Mark(NamedTuple):
    """A point of the run: the number of the latest packet, and the time in nanoseconds."""

    packet: int
    time: int


@dataclass(eq=False, slots=True)
class FailedTransaction:
    """A transaction that went wrong at `mark`, in the way that `error` says, such as "got no ack".

    `packet` is the request or response that was not accepted, or that carries an error code. If no
    response came, it is None, and `until` says what ended the wait of `waited` nanoseconds.
    """

    transaction: TrackedTransaction
    mark: Mark
    error: str
    packet: Packet | None
    request: "RequestEntry | None" = None
    waited: int = 0
    until: str = ""
    #: A retry after a busy ack succeeded.
    retried: bool = False
    #: The nanoseconds after which a response came after all.
    answered_after: int | None = None


class Blocker(Enum):
    """A state of the target in which it does not carry a request out."""

    DEAD_AGENT = "dead agent"
    IDLE_AGENT = "agent in RESET"
    NOT_RECONNECTED = "not reconnected"
    NO_LOGIN = "no login"
    LOGGED_IN = "already logged in"


@dataclass(eq=False, slots=True)
class RequestEntry:
    """A command or management request, from the moment at which the target was told of its ORB.

    `register` was written for that at `start`. It is None for an ORB that the target found by a
    link. Until the ORB is `fetched`, nothing shows what it asks for.
    """

    initiator: str
    target: str
    start: Mark
    register: str | None
    address: int | None
    login: TrackedLogin | None
    #: The last packet that served it.
    last: Mark
    fetched: Mark | None = None
    command: TrackedCommand | None = None
    management: TrackedManagement | None = None
    cdb: bytes = b""
    #: The status block that the target sent, or tried to send, at `answered`.
    status: Status | None = None
    answered: Mark | None = None
    status_size: int = 0
    #: The initiator accepted that status block.
    told: bool = False
    #: What ended it at `ended`, in the decoder's words, such as "status" or "bus reset".
    ended_by: str | None = None
    ended: Mark | None = None
    #: The state that the target was in at `start`, if that keeps it from working, and since when.
    blocker: tuple[Blocker, Mark] | None = None
    #: What had left the agent dead, if the packets show that it was.
    dead_by: str | None = None
    #: Other requests of its login were under way at `start`.
    beside_others: bool = False
    failures: list[FailedTransaction] = field(default_factory=list)
    #: The faults and quirks that acted on it.
    hits: list[FaultHit] = field(default_factory=list)
    #: The bytes of its data that a fault may have changed on the bus.
    corrupted: list[range] = field(default_factory=list)

    @property
    def is_management(self) -> bool:
        return self.register == RegisterName.MANAGEMENT_AGENT

    @property
    def function(self) -> int | None:
        return self.management.orb.function if self.management and self.management.orb else None

    @property
    def logs_in(self) -> bool:
        return self.function in (Function.LOGIN, Function.RECONNECT)

    @property
    def opcode(self) -> int | None:
        return self.cdb[0] if self.cdb else None

    @property
    def name(self) -> str | None:
        """The command's or function's name, if the ORB was fetched."""
        tracked = self.command or self.management
        return tracked.name if tracked else None

    @property
    def title(self) -> str | None:
        """The name, with a command's arguments."""
        return self.command.title if self.command else self.name

    @property
    def fields(self) -> Any:
        """The fields of its CDB, if that is one that we know."""
        return self.command and self.command.info.fields

    @property
    def blocks(self) -> range:
        """The blocks that a READ or WRITE names."""
        if self.opcode in (*READS, *WRITES) and hasattr(fields := self.fields, "lba"):
            return range(fields.lba, fields.lba + fields.blocks)
        return range(0)

    @property
    def unit(self) -> Unit | None:
        index = self.login.index if self.login else None
        return None if index is None else (self.target, index)

    @property
    def succeeded(self) -> bool:
        """Whether the initiator has been shown that it was carried out."""
        if self.status is None:
            return self.command is not None and self.command.ended_silently
        return self.told and self.reports_success

    @property
    def reports_success(self) -> bool:
        """Whether its status says that it was carried out, if only after a recovered error."""
        if (status := self.status) is None:
            return False
        if status.good:  # which DUMMY ORB COMPLETED is only for a dummy ORB
            return not (status.sbp_status and self.cdb)
        sense = None if status.resp or status.sbp_status or status.unknown_format else status.sense
        return sense is not None and sense.key == SenseKey.RECOVERED_ERROR and not sense.deferred

    @property
    def outcome(self) -> Mark:
        """The point at which its fate was settled, or else its last packet."""
        return self.answered or self.ended or self.last


@dataclass(eq=False, slots=True)
class Move:
    """Something that an initiator did `count` times in a row, from `mark` until `last`.

    It is a `request`, or else what `text` says, such as "wrote AGENT_RESET".
    """

    initiator: str
    mark: Mark
    last: Mark
    text: str
    request: RequestEntry | None = None
    count: int = 1


class Notice(NamedTuple):
    """Sense data that reached an initiator. `route` is "status", "unsolicited status" or "data"."""

    mark: Mark
    initiator: str
    unit: Unit | None
    sense: Sense
    route: str
    request: RequestEntry | None


class StrayStatus(NamedTuple):
    """A status block that answered no request: it is unsolicited, or names an unknown ORB."""

    mark: Mark
    initiator: str
    status: Status


class ResetEntry(NamedTuple):
    """A bus reset, and the node that asked for it or whose coming or going caused it."""

    mark: Mark
    by: str | None
