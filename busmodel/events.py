"""The events that the listeners of a bus get. Packets are events too; see packet.py."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar


@dataclass(slots=True)
class Event:
    """Something that happened at `time`, in nanoseconds of bus time. Treat it as read-only."""

    kind: ClassVar[str]
    time: int = field(default=0, kw_only=True)


@dataclass(slots=True)
class BusReset(Event):
    """A reset, with its outcome. `self_ids` and `nodes` (the names) are in phy_ID order."""

    kind: ClassVar[str] = "reset"
    generation: int
    self_ids: tuple[int, ...]
    nodes: tuple[str, ...]
    by: str | None = None
    long: bool = False


@dataclass(slots=True)
class Plug(Event):
    """A node joins the bus, cabled to the node `to`. A reset follows."""

    kind: ClassVar[str] = "plug"
    node: str
    speed: int
    to: str | None = None


@dataclass(slots=True)
class Unplug(Event):
    """A node leaves the bus. A reset follows."""

    kind: ClassVar[str] = "unplug"
    node: str


Listener = Callable[[Event], object]
