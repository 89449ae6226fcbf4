"""One side of a comparison: each event with its place in the file and its decoded form."""

from collections import deque
from dataclasses import dataclass

from busmodel import Event, Packet
from sbp2sim.protocol.roles import Role
from sbp2sim.trace.decoding.decoded import PacketSeen
from sbp2sim.trace.decoding.decoder import Decoder
from sbp2sim.trace.decoding.pairing import ACCEPTED_ACKS

REMEMBERED = 256


@dataclass(slots=True)
class Entry:
    """The event at `index` (from 0). If it is a packet, `seen` is what the decoder made of it."""

    event: Event
    index: int
    seen: PacketSeen | None = None

    @property
    def packet(self) -> Packet:
        assert isinstance(self.event, Packet)
        return self.event

    @property
    def role(self) -> Role:
        return self.seen.role if self.seen else Role.OTHER

    @property
    def register(self) -> str | None:
        return self.seen.transaction.register if self.seen else None

    @property
    def position(self) -> int | None:
        """Where an accepted data packet lies among the bytes that its command moves."""
        seen = self.seen
        if seen and seen.packet.ack in ACCEPTED_ACKS and not seen.packet.rcode:
            return seen.transaction.position
        return None

    @property
    def title(self) -> str | None:
        """The command or management function that a target's request serves."""
        if self.seen is None or self.role in (Role.REGISTER, Role.ROM):
            return None
        t = self.seen.transaction
        return t.command.title if t.command else t.management.name if t.management else None


class EntryReader:
    """A decoder that makes an `Entry` of each event, and remembers the last that it decoded."""

    def __init__(self) -> None:
        self._decoder = Decoder()
        #: That of the latest event.
        self.index = -1
        #: What the decoder made of the latest event.
        self.latest: list[Event] = []
        self._recent: deque[tuple[int, Event]] = deque(maxlen=REMEMBERED)

    def feed(self, event: Event) -> Entry:
        self.index = index = self.index + 1
        seen, self._decoder.packets = None, True
        self.latest = self._decoder.feed(event)
        for item in self.latest:
            if type(item) is PacketSeen:
                seen = item
            else:  # what the decoder concludes ahead of a packet lies before it
                self._recent.append((index if seen or item is event else index - 1, item))
        return Entry(event, index, seen)

    def finish(self) -> list[Event]:
        """What the decoder was still gathering when the events ended."""
        return self._decoder.finish()

    def skip(self, events: list[Event]) -> None:
        """Decode events that need no entries, before any that do."""
        for event in events:
            for item in self._decoder.feed(event):
                self._recent.append((self.index, item))
        self.index += len(events)

    def before(self, entry: Entry | None) -> list[Event]:
        """What was decoded shortly before `entry`, or before the end."""
        return [item for index, item in self._recent if entry is None or index < entry.index]
