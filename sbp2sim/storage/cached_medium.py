"""A medium as a unit sees it: in blocks, behind the write cache, with its defects."""

from collections.abc import Iterator

from sbp2sim.errors import Sbp2SimError
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.storage.cache import Extent, WriteCache
from sbp2sim.storage.context import OneShotTimer, UnitContext, nanoseconds
from sbp2sim.storage.medium import Medium
from sbp2sim.storage.timing import Actuator
from sbp2sim.text import count

#: The blocks of objects are numbered from here, beyond any LBA, so that one cache serves both.
OBJECT_BASE = 1 << 60


class CachedMedium:
    """A medium in blocks, with the write cache in front of it and its bad blocks."""

    def __init__(
        self, context: UnitContext, medium: Medium, capacity: int, protected: bool
    ) -> None:
        self.medium = medium
        self.object_space: Medium | None = None
        self.capacity = capacity
        self.protected = protected or medium.read_only
        self.corrupt = False  #: a format began and did not finish
        self.bad: list[tuple[int, int]] = []  #: disjoint (start, end), in order
        self.actuator = Actuator(context)
        self._context = context
        self._size = context.settings.block_size
        self._room = context.settings.cache_size // self._size
        self._cache = WriteCache(self._size)
        self._timer = OneShotTimer(context, self.write_back)

    @property
    def blocks(self) -> int:
        """How many blocks an initiator can address."""
        limit = self._context.mode.blocks
        return limit if 0 < limit < self.capacity else self.capacity

    @property
    def dirty(self) -> bool:
        return bool(self._cache.extents)

    def require_writable(self) -> None:
        if self.protected:
            raise CheckCondition(codes.WRITE_PROTECTED)

    def mark_bad(self, start: int, end: int) -> None:
        touching = [run for run in self.bad if run[0] <= end and start <= run[1]]
        if touching:
            start, end = min(start, touching[0][0]), max(end, touching[-1][1])
        self.bad = sorted({*self.bad} - {*touching} | {(start, end)})

    def read(self, lba: int, blocks: int, timed: bool = True) -> bytes:
        """The newest data of some blocks; fewer if a bad one follows, and an error if it leads."""
        end = lba + blocks
        if self.bad and (end := self._readable_until(lba, end)) == lba:
            raise CheckCondition(codes.located(codes.READ_ERROR, lba))
        if not self._cache.extents:
            return self._read_medium(lba, end, timed)
        parts = []
        for extent in self._cache.overlapping(lba, end):
            if lba < extent.start:
                parts.append(self._read_medium(lba, extent.start, timed))
            parts.append(self._cache.part(extent, lba, end))
            lba = extent.end
        if lba < end:
            parts.append(self._read_medium(lba, end, timed))
        return b"".join(parts)

    def write(self, lba: int, data: bytes, writer: int, write_through: bool) -> None:
        blocks = len(data) // self._size
        if write_through or blocks > self._room:
            self._write_through(lba, lba + blocks, data)
            return
        if self._cache.blocks + blocks > self._room:
            self._evict(keep=min(self._room // 2, self._room - blocks))
        self._cache.put(lba, bytes(data), writer)
        self._changed()
        if (delay := self._context.settings.write_back) is not None and not self._timer.running:
            self._timer.start(nanoseconds(delay))

    def verify(self, lba: int, blocks: int, requester: int) -> None:
        """Check that blocks are on the medium and can be read from it."""
        self.flush(requester, lba, lba + blocks)
        self.actuator.access(lba, lba + blocks)
        for start, _ in self._bad_within(lba, lba + blocks):
            raise CheckCondition(codes.located(codes.READ_ERROR, start))

    def flush(self, requester: int | None, start: int = 0, end: int = 2 * OBJECT_BASE) -> None:
        """Write cached data out. A loss fails `requester`, and is deferred for another writer."""
        extents = self._cache.overlapping(start, end)
        if (lost := self._write_out(extents, requester)) is not None and requester is not None:
            raise CheckCondition(codes.located(codes.WRITE_ERROR, lost))

    def write_back(self, start: int = 0, end: int = 2 * OBJECT_BASE) -> None:
        """Flush on the unit's own initiative, when there is no command to fail."""
        try:
            self.flush(None, start, end)
        except CheckCondition:
            for writer in dict.fromkeys(extent.writer for extent in self._cache.extents):
                self._context.attentions.defer(writer, codes.WRITE_ERROR)

    def postpone_write_back(self) -> None:
        """Stop the write-back timer until the next write."""
        self._timer.stop()

    def erase(self, start: int, end: int) -> None:
        """Make blocks read as zeros."""
        medium, offset = self._locate(start)
        try:
            medium.erase(offset, offset + (end - start) * self._size)
        except OSError as error:
            raise self._file_error("erase", start, error) from None
        self.forget(start, end)

    def forget(self, start: int = 0, end: int = 2 * OBJECT_BASE) -> None:
        """Drop cached data unwritten."""
        self._cache.drop(start, end)
        self._changed()

    def lose_cache(self) -> None:
        if lost := self._cache.blocks:
            self._context.services.report("lost", count(lost, "cached block"))
        self.forget()

    def close(self) -> None:
        """Write out the cache and release the medium. If interrupted, it can be called again."""
        self._timer.stop()
        failure = None
        for extent in self._cache.extents:
            try:
                self._store(extent)
            except OSError as error:
                name = _name(self._locate(extent.start)[0])
                failure = f"cannot flush the write cache to {name}: {error.strerror or error}"
        self._cache.clear()
        try:
            self.medium.close()
        except OSError as error:
            failure = f"cannot close {_name(self.medium)}: {error.strerror or error}"
        if failure:
            raise Sbp2SimError(failure)

    def _locate(self, lba: int) -> tuple[Medium, int]:
        if lba >= OBJECT_BASE and self.object_space is not None:
            return self.object_space, (lba - OBJECT_BASE) * self._size
        return self.medium, lba * self._size

    def _bad_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        runs = ((max(low, start), min(high, end)) for low, high in self.bad)
        return (run for run in runs if run[0] < run[1])

    def _readable_until(self, lba: int, end: int) -> int:
        for start, stop in self._bad_within(lba, end):
            for extent in self._cache.overlapping(start, stop):
                if extent.start <= start:  # the cache hides the defect
                    start = extent.end
            if start < stop:
                return start
        return end

    def _read_medium(self, start: int, end: int, timed: bool) -> bytes:
        if timed:
            self.actuator.access(start, end)
        medium, offset = self._locate(start)
        try:
            return medium.read(offset, (end - start) * self._size)
        except OSError as error:
            raise self._file_error("read", start, error) from None

    def _write_through(self, start: int, end: int, data: bytes) -> None:
        self.actuator.access(start, end)
        good_end = next((bad for bad, _ in self._bad_within(start, end)), end) if self.bad else end
        medium, offset = self._locate(start)
        try:
            medium.write(offset, data[: (good_end - start) * self._size])
        except OSError as error:
            raise self._file_error("write", start, error) from None
        if self._cache.extents and start < good_end:
            self.forget(start, good_end)
        if good_end < end:
            raise CheckCondition(codes.located(codes.WRITE_ERROR, good_end))

    def _store(self, extent: Extent) -> int | None:
        """Write all of an extent that can be written; return the first block that cannot."""
        bad = list(self._bad_within(extent.start, extent.end)) if self.bad else []
        self.actuator.access(extent.start, extent.end)
        start = extent.start
        for end, resume in [*bad, (extent.end, extent.end)]:
            if start < end:
                medium, offset = self._locate(start)
                medium.write(offset, self._cache.part(extent, start, end))
            start = resume
        return bad[0][0] if bad else None

    def _write_out(self, extents: list[Extent], requester: int | None) -> int | None:
        """Move extents to the medium; return the first block lost. A file error loses none."""
        first_lost = None
        try:
            for extent in extents:
                try:
                    lost = self._store(extent)
                except OSError as error:
                    raise self._file_error("write", extent.start, error) from None
                self._cache.drop(extent.start, extent.end)
                if lost is None:
                    continue
                if first_lost is None:
                    first_lost = lost
                if extent.writer != requester or lost != first_lost:
                    sense = codes.located(codes.WRITE_ERROR, lost)
                    self._context.attentions.defer(extent.writer, sense)
        finally:
            self._changed()
        return first_lost

    def _evict(self, keep: int) -> None:
        extents, excess = [], self._cache.blocks - keep
        for extent in self._cache.oldest_first():
            if excess <= 0:
                break
            extents.append(extent)
            excess -= extent.end - extent.start
        self._write_out(extents, None)

    def _file_error(self, doing: str, lba: int, error: OSError) -> CheckCondition:
        sense = codes.READ_ERROR if doing == "read" else codes.WRITE_ERROR
        return self._context.file_error(f"{doing} {_name(self._locate(lba)[0])}", error, sense)

    def _changed(self) -> None:
        self._context.report("cache", self._cache.blocks)
        if not self._cache.extents:
            self._timer.stop()


def _name(medium: Medium) -> str:
    return str(medium.path or "the medium")
