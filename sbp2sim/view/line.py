"""A line of words about an event, before a view gives it a time and a colour."""

from dataclasses import dataclass
from enum import StrEnum

SHOWN_BYTES = 16


class LineStyle(StrEnum):
    """The kind of a line, by which a view chooses its colour."""

    PLAIN = "plain"
    QUIET = "quiet"
    REQUEST = "request"
    GOOD = "good"
    BAD = "bad"
    STATE = "state"
    BUS = "bus"


@dataclass(slots=True, unsafe_hash=True)  # not frozen, which would make each line slow to build
class Line:
    """An event in words. `text` is a phrase whose subject is `actor`.

    It may hold text from a file or a device.
    """

    actor: str
    peer: str | None
    text: str
    style: LineStyle = LineStyle.PLAIN
    #: Left out unless the reader asks for everything.
    minor: bool = False

    def __str__(self) -> str:
        who = f"{self.actor} -> {self.peer}" if self.peer else self.actor
        return f"{who} {self.text}".strip()


def some_bytes(data: bytes, total: int | None = None) -> str:
    shown = data[:SHOWN_BYTES]
    return shown.hex(" ", -4) + (" ..." if (total or len(data)) > len(shown) else "")
