"""Events that no packet shows: what goes on inside a target, and what is done to it.

They join the bus's own events in one stream. Traces store them field by field.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from busmodel.events import Event


@dataclass(slots=True)
class TargetAdded(Event):
    """All that is needed to build the same target again, apart from the medium's content.

    `units` has an object per LUN. `rom` is the target's configuration ROM.
    """

    kind: ClassVar[str] = "target"
    node: str
    settings: dict[str, Any]
    units: list[dict[str, Any]]
    rom: bytes


@dataclass(slots=True)
class AgentChange(Event):
    """A fetch agent took a step of its state table, perhaps to the state it was in."""

    kind: ClassVar[str] = "agent"
    node: str
    login_id: int
    old: str
    new: str
    cause: str
    orb_pointer: int


@dataclass(slots=True)
class LoginChange(Event):
    """A login took a step of its state table."""

    kind: ClassVar[str] = "login"
    node: str
    login_id: int
    lun: int
    initiator: str  # EUI-64 in hex, since JSON readers round large numbers
    old: str
    new: str
    cause: str


@dataclass(slots=True)
class PendingSenseChanged(Event):
    """The conditions that now wait to be reported to a login, oldest first."""

    kind: ClassVar[str] = "attention"
    node: str
    login_id: int
    pending: list[str]


@dataclass(slots=True)
class UnitChange(Event):
    """A logical unit's state changed: its power condition, medium, cache and so on."""

    kind: ClassVar[str] = "unit"
    node: str
    lun: int
    topic: str
    value: str | int


@dataclass(slots=True)
class OperatorAction(Event):
    """The user called the method `action` of a target, or of its unit `lun`."""

    kind: ClassVar[str] = "outside"
    node: str
    lun: int | None
    action: str
    arguments: dict[str, Any]


@dataclass(slots=True)
class MediumChange(Event):
    """Another medium is laid in the tray; an `OperatorAction` insert follows.

    `medium` describes it as `TargetAdded.units` does the first. It is empty for the same image.
    """

    kind: ClassVar[str] = "medium_change"
    node: str
    lun: int
    blocks: int
    medium: dict[str, Any]


@dataclass(slots=True)
class MediumContent(Event):
    """Bytes that were on a medium before the run, recorded when the unit first reads them.

    `medium` counts the unit's media from 0. `offset` is in bytes, in the space of objects if
    `objects` is set. Bytes that no such event gives are zero.
    """

    kind: ClassVar[str] = "medium_content"
    node: str
    lun: int
    medium: int
    objects: bool
    offset: int
    data: bytes


@dataclass(slots=True)
class Poke(Event):
    """The user stored bytes in an initiator's memory through its raw layer."""

    kind: ClassVar[str] = "poke"
    node: str
    address: int
    data: bytes


@dataclass(slots=True)
class FaultAdded(Event):
    """The user set a fault, with these options of `Simulation.add_fault`."""

    kind: ClassVar[str] = "fault_added"
    action: str
    options: dict[str, Any]


@dataclass(slots=True)
class FaultsCleared(Event):
    """The user took all faults away, and ended any hang."""

    kind: ClassVar[str] = "faults_cleared"


@dataclass(slots=True)
class FaultHit(Event):
    """A fault or quirk took effect, at the packet of that number (from 1) or at a command."""

    kind: ClassVar[str] = "fault"
    action: str
    packet: int | None
    text: str
    sender: str | None = None  # of the packet


@dataclass(slots=True)
class Note(Event):
    """A remark for whoever reads the trace."""

    kind: ClassVar[str] = "note"
    text: str


@dataclass(slots=True)
class Step(Event):
    """A scenario step begins."""

    kind: ClassVar[str] = "step"
    line: int
    text: str


@dataclass(slots=True)
class KernelMessage(Event):
    """A line of a guest's kernel log. `level` is the syslog level: 0 emergency to 7 debug."""

    kind: ClassVar[str] = "kernel"
    node: str
    level: int
    text: str


@dataclass(slots=True)
class JobReport(Event):
    """The C library's ready job tells what passed between it and the driver's transport.

    `what` is "command" (it gives the transport this `cdb`), "answer" (the transport has returned),
    "again" (it will write the copy again), "done" or "gave-up". An answer has the SCSI `status` and
    the `sense` (key, ASC and ASCQ) that the transport passed on, or else None and the transport's
    error in `text`. Otherwise `text` says why.
    """

    kind: ClassVar[str] = "job"
    node: str
    what: str
    cdb: bytes
    status: int | None
    sense: bytes
    text: str


#: Every class above.
ALL: tuple[type[Event], ...] = tuple(
    kind for kind in list(globals().values()) if isinstance(kind, type) and Event in kind.__bases__
)
