"""The part of the record that follows the data: what each READ brought, and each WRITE's fate."""

from dataclasses import dataclass, field
from enum import Enum

from sbp2sim import events
from sbp2sim.record.entries import FLUSHES, READS, WRITES, Mark, RequestEntry
from sbp2sim.units import UnitSettings


class Fate(Enum):
    """What has become of the data that a WRITE has sent for a block."""

    #: The unit has not shown that it took the data.
    SENT = "sent"
    CACHED = "cached"
    STORED = "stored"
    #: It was in the cache when that was discarded, or its block is bad.
    LOST = "lost"


@dataclass(eq=False, slots=True)
class Written:
    """The data that a WRITE has sent for one block, which has had its `fate` since `mark`."""

    request: RequestEntry
    data: bytes
    fate: Fate
    mark: Mark


@dataclass
class Blocks:
    """The blocks of one simulated unit."""

    size: int
    capacity: int
    settings: UnitSettings | None = None
    #: The latest data that the unit has taken for each block, or else that was sent for it.
    written: dict[int, Written] = field(default_factory=dict)
    #: The data of each WRITE that the unit has taken, in their order.
    taken: list[dict[int, Written]] = field(default_factory=list)
    #: The content that blocks had before the run, as far as the unit has read them.
    original: dict[int, bytes] = field(default_factory=dict)
    #: What each READ has brought.
    read: dict[RequestEntry, bytes] = field(default_factory=dict)
    bad: list[range] = field(default_factory=list)
    _cached: dict[int, None] = field(default_factory=dict)  # oldest first
    _cache_count: int = 0
    _sent: dict[RequestEntry, dict[int, Written]] = field(default_factory=dict)

    @property
    def dirty(self) -> bool:
        """Whether the cache holds any block."""
        return bool(self._cached)

    def content(self, event: events.MediumContent) -> None:
        data, size = event.data, self.size
        for at in range(-event.offset % size, len(data), size):
            self.original[(event.offset + at) // size] = data[at : at + size].ljust(size, b"\0")

    def moved(self, request: RequestEntry, data: bytes, now: Mark) -> None:
        """Take the data of a READ or WRITE. Only whole blocks count."""
        size = self.size
        if request.opcode in READS:
            self.read[request] = data
        elif len(data) >= len(request.blocks) * size:
            blocks = zip(
                request.blocks,
                [data[at : at + size] for at in range(0, len(data), size)],
                strict=False,
            )
            self._sent[request] = {lba: Written(request, b, Fate.SENT, now) for lba, b in blocks}
            self.written = self._sent[request] | self.written

    def brought(self, request: RequestEntry, lba: int) -> bytes:
        """What a READ has brought for one of its blocks."""
        start = (lba - request.blocks.start) * self.size
        return self.read.get(request, b"")[start : start + self.size]

    def cache_changed(self, count: int, now: Mark) -> None:
        """Take the unit's report of how many blocks its cache holds."""
        if count > self._cache_count:
            for request in list(self._sent)[-1:]:
                self._take(request, now)
        self._cache_count = count
        if not (count or self._sent):
            self._settle(now)

    def cache_lost(self, now: Mark) -> None:
        self._settle(now)
        for lba in self._cached:
            self.written[lba].fate, self.written[lba].mark = Fate.LOST, now
        self._cached.clear()

    def ended(self, request: RequestEntry, now: Mark) -> None:
        """Take the end of a command, or the unit's attempt to send its status."""
        good = request.succeeded or request.reports_success
        if request.opcode in WRITES and good:
            self._take(request, now)
        self._sent.pop(request, None)
        if request.opcode in FLUSHES and good and len(self._cached) > self._cache_count:
            for lba in [lba for lba in self._cached if lba in flushed_by(request, self.capacity)]:
                self._store(lba, now)
        self._settle(now)

    def _take(self, request: RequestEntry, now: Mark) -> None:
        blocks = self._sent.pop(request, {})
        self.taken += [blocks] if blocks else []
        room = self.settings.cache_size // self.size if self.settings else len(blocks)
        through = getattr(request.fields, "fua", False) or len(blocks) > room
        for lba, written in blocks.items():
            self.written[lba], written.fate = written, Fate.CACHED
            self._cached.pop(lba, None)
            self._cached[lba] = None
            if through:
                self._store(lba, now)

    def _settle(self, now: Mark) -> None:
        """What the cache no longer holds has gone to the medium, the oldest first."""
        for lba in list(self._cached)[: max(len(self._cached) - self._cache_count, 0)]:
            self._store(lba, now)

    def _store(self, lba: int, now: Mark) -> None:
        del self._cached[lba]
        written = self.written[lba]
        bad = self.bad and any(lba in run for run in self.bad)
        written.fate, written.mark = Fate.LOST if bad else Fate.STORED, now


def flushed_by(request: RequestEntry, capacity: int) -> range:
    """The blocks that a SYNCHRONIZE CACHE asks for."""
    first, blocks = getattr(request.fields, "lba", 0), getattr(request.fields, "blocks", 0)
    return range(first, first + blocks if blocks else capacity)
