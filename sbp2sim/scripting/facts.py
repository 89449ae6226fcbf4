"""What the converter knows of a recording. Times are the recording's, in nanoseconds."""

from dataclasses import dataclass, field

from busmodel import Event, Failure, Packet
from busmodel.transfer import Segment
from sbp2sim.events import FaultAdded, FaultHit, Poke
from sbp2sim.protocol import LoginResponse, ManagementOrb, Status
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.decoding.decoded import CommandFetched
from sbp2sim.trace.decoding.tracked import TrackedTransaction


@dataclass(eq=False, kw_only=True)
class Item:
    """Something that becomes a step, which begins at `start` and is over at `end`.

    `busy` says that a target had work under way then, so that the exact time may matter.
    """

    start: int
    end: int
    who: str = ""
    busy: bool = False


@dataclass(eq=False, kw_only=True)
class RecordedRequest(Item):
    """A request of an initiator. Without a `packet`, a capture shows only its effect.

    `end` is when the reference driver's node would know the outcome, which is `failure`.
    """

    peer: str
    packet: Packet | None = None
    number: int = 0
    register: str | None = None
    #: The fetch agent that the register belongs to.
    agent: int | None = None
    is_rom_read: bool = False
    failure: Failure | None = None
    data: bytes = b""
    #: It reached its receiver, or at least did not fail for certain.
    arrived: bool = True
    struck: bool = False
    agent_dead: bool = False
    #: The words of the step that sent it, if a scenario did. The checker takes them into account.
    step_words: list[str] = field(default_factory=list)
    #: The target's reads of the ORBs that it handed over, and those of them that were commands.
    fetches: "list[Served]" = field(default_factory=list)
    commands: "list[FetchedCommand]" = field(default_factory=list)
    #: The ORB whose link the target followed to them, after a doorbell.
    follows: "FetchedCommand | None" = None
    #: It is a write of ORB_POINTER that a doorbell could have stood for.
    restarts: bool = False
    management: ManagementOrb | None = None
    login: LoginResponse | None = None
    status: "Arrival | None" = None
    #: The first bus reset after it.
    reset_at: int | None = None
    #: Another request or a store names one of its ORBs, so that needs an address of its own.
    shared: bool = False


@dataclass(eq=False, kw_only=True)
class Arrival(Item):
    """A status block that reached an initiator."""

    peer: str
    status: Status
    agent: int | None
    command: "FetchedCommand | None"
    #: The write to MANAGEMENT_AGENT that it answers.
    request: RecordedRequest | None


@dataclass(eq=False, kw_only=True)
class Happening(Item):
    """An event that no packet carries: a reset, a cable, a fault that is set, a remark.

    It is `automatic` if a fault or a target brings it about, so that it needs no step.
    """

    event: Event
    automatic: bool = False


@dataclass(eq=False)
class FetchedCommand:
    """A command ORB that a target fetched, with the data that it moved, by address."""

    fetched: CommandFetched
    segments: list[Segment] | None = None
    data: list[tuple[int, bytes]] = field(default_factory=list)
    status: Status | None = None
    start: RecordedRequest | None = None


@dataclass(eq=False)
class Served:
    """A request of a target to the initiator `who`, which handed the work over with `cause`."""

    who: str
    transaction: TrackedTransaction
    packet: Packet
    kind: Role | None
    cause: RecordedRequest | None = None
    #: For a read of next_ORB: the command whose ORB that is in.
    link_of: FetchedCommand | None = None
    arrived: bool = True
    response: Packet | None = None
    #: The data of the response, as it was before any fault damaged it.
    data: bytes = b""
    #: When the initiator had the response ready. None if it never did, though it had the time.
    answered_at: int | None = None
    #: The latest time that this can have been, if other packets kept the bus busy meanwhile.
    answered_by: int = 0
    #: The pauses after which the response was sent again, and when it was last sent.
    again: list[int] = field(default_factory=list)
    last_try: int = 0
    #: A fault gave the answer, and not the initiator.
    refused_by_fault: bool = False


@dataclass(eq=False)
class Sent:
    """Any packet, as a fault would select it."""

    packet: Packet
    sender: str
    receiver: str
    kind: Role | None
    request: Packet | None
    start: int


@dataclass(eq=False)
class SetFault:
    """A fault of the recording, and the times that it struck a packet."""

    event: FaultAdded
    #: The hit, and whether it came before the packet was sent.
    hits: list[tuple[FaultHit, bool]] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class Store(Item):
    """Bytes that an initiator's memory must hold by `deadline`, for a target to read them.

    One with a `poke` is a store that the driver itself reported.
    """

    address: int
    data: bytes
    kind: Role | None = None
    cause: RecordedRequest | None = None
    deadline: int = 0
    #: The earlier stores that have already put all these bytes there.
    repeats: "list[Store]" = field(default_factory=list)
    #: For a link: the command whose ORB it is in.
    command: FetchedCommand | None = None
    poke: Poke | None = None
