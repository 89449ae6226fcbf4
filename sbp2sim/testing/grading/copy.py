"""What became of the copy, block by block, and whose doing it is if a block is not right."""

from collections.abc import Callable
from functools import cached_property

from sbp2sim.protocol import Function
from sbp2sim.record.blocks import Blocks, Fate, Written, flushed_by
from sbp2sim.record.entries import FLUSHES, READS, WRITES, Mark, Notice, RequestEntry, Unit
from sbp2sim.scsi import SenseKey
from sbp2sim.testing.driver import JOB_SIZE, Ending
from sbp2sim.testing.grading import setbacks, story
from sbp2sim.testing.grading.evidence import RunEvidence, Shortfall
from sbp2sim.testing.job import Inspection, source_offset

INQUIRY, POWER_ON = 0x12, 0x29
SILENT = "silent-fault"


class Copy:
    """The copy on one unit. `missing` and `wrong` are as in an `Inspection`."""

    def __init__(self, run: RunEvidence, unit: Unit, blocks: Blocks) -> None:
        self._run, self.unit, self._blocks = run, unit, blocks
        self._shift = -(-JOB_SIZE // blocks.size)
        first = source_offset(run.case.job, blocks.capacity * blocks.size) // blocks.size
        self._destination = range(first + self._shift, first + 2 * self._shift)
        #: The first data to have changed each block outside the destination, if only for a while.
        self._strays = {
            lba: written
            for write in reversed(blocks.taken)
            if min(write) not in self._destination or max(write) not in self._destination
            for lba, written in write.items()
            if lba not in self._destination and not self._is_right(lba, written.data)
            if run.is_driver(written.request.initiator)
        }
        self.missing, self.wrong = self._inspect()

    @property
    def complete(self) -> bool:
        return not (self.missing or self.wrong)

    def _inspect(self) -> Inspection:
        run, written = self._run, self._blocks.written
        seen = run.media.get(self.unit)
        if seen and not (seen.missing or seen.wrong or self._blocks.dirty or self._strays):
            return seen
        if seen is None:
            held = {lba: w.data for lba, w in written.items() if w.fate is Fate.STORED}
            wrong = {lba: data for lba, data in held.items() if not self._is_right(lba, data)}
            seen = Inspection([lba for lba in self._destination if lba not in held], wrong)
        cached = {lba: w.data for lba, w in written.items() if w.fate is Fate.CACHED}
        # What is in the cache will reach the medium some time.
        wrong = {
            lba: data
            for lba, data in (seen.wrong | cached).items()
            if not (lba in cached and self._is_right(lba, data))
            if lba not in written or run.is_driver(written[lba].request.initiator)
        }
        wrong |= {lba: written.data for lba, written in self._strays.items()}
        missing = {*seen.missing, *(lba for lba in seen.wrong if lba in self._destination)}
        missing -= wrong.keys() | (cached.keys() if "flush" in run.waived else set())
        return Inspection(sorted(missing), wrong)

    def _is_right(self, lba: int, data: bytes) -> bool:
        source = lba - self._shift if lba in self._destination else lba
        return data == self._blocks.original.get(source)

    @cached_property
    def _commands(self) -> list[RequestEntry]:
        return [r for r in self._run.commands if r.unit in (self.unit, None)]

    @cached_property
    def confirmed(self) -> Mark | None:
        """When the driver was shown that the whole copy is on the medium, if it was."""
        stores = [r for r in self._commands if r.opcode in (*WRITES, *FLUSHES)]
        return stores[-1].outcome if self.complete and stores and stores[-1].succeeded else None

    # Wrong data

    def damage(self) -> Shortfall | None:
        """The problem with the blocks that hold wrong data, if there are any."""
        own = [lba for lba in sorted(self.wrong) if not self._spoiled_unseen(lba)]
        if not own:
            return self._silent(sorted(self.wrong), self._spoiled_unseen) if self.wrong else None
        run, lba = self._run, own[0]
        written, what = self._blocks.written.get(lba), self._describe(self.wrong[lba])
        if lba in self._destination:
            held = f"block {lba} holds {what} in place of the data of block {lba - self._shift}"
            wanted = self._blocks.original.get(lba - self._shift, b"")
            pairs = enumerate(zip(self.wrong[lba], wanted, strict=False))
            differing = [index for index, (one, other) in pairs if one != other]
            if differing and what == "other data" and len(differing) < len(wanted) // 2:
                held += f", from which it differs only in bytes {differing[0]} to {differing[-1]}"
        else:
            held = f"it has put {what} into block {lba}, which is outside the destination"
            written = self._strays.get(lba)
        more = f" In all, it has spoiled {story.block_range(own)}." if len(own) > 1 else ""
        claim = "but" if run.outcome.ending is Ending.DONE else "and"
        effect = f"The driver {story.ending(run)}, {claim} {held}.{more}"
        if written is None or written.data != self.wrong[lba]:
            return Shortfall("wrong-data", story.new_step(run), effect)
        write = written.request
        failed = setbacks.unresolved(run, write.start)
        if problem := setbacks.ignored_capacity(run, failed, effect):
            return problem
        if lba in self._destination and (read := self._unread(lba - self._shift, write)):
            return setbacks.went_on(run, read, effect, write)
        source = lba - self._shift
        unread = lba in self._destination and source not in self._read_before(write)
        text = story.sentences(
            setbacks.latest_setback(run, write.start),
            story.new_step(run),
            f"The wrong data came with {story.named(write)}.",
            f"No READ had brought block {source} by then." * unread,
        )
        return Shortfall("wrong-data", text, effect, until=write.last.packet)

    def _unread(self, source: int, write: RequestEntry) -> RequestEntry | None:
        """The command that was to read a block for `write`, if it had not done so by then."""
        run, found = self._run, None
        for request in (r for r in self._commands if r.start < write.start):
            meant = run.intended(request)
            if meant.opcode in READS and source in meant.blocks:
                done = request.succeeded and request.outcome <= write.start
                again = [r for r in setbacks.repeats(run, request) if r.start < write.start]
                found = None if done or again else request
            elif meant.fetched is None and request.told and source not in self._read_before(write):
                found = request
        return found

    def _read_before(self, write: RequestEntry) -> set[int]:
        reads = (r for r in self._commands if r.opcode in READS and r.start < write.start)
        return {lba for read in reads if read.succeeded for lba in read.blocks}

    def _describe(self, block: bytes) -> str:
        if not any(block):
            return "zeros"
        numbers = sorted(self._blocks.original)
        offset = b"".join(map(self._blocks.original.__getitem__, numbers)).find(block)
        if offset < 0:
            return "other data"
        index, skew = divmod(offset, self._blocks.size)
        return f"the data {f'from byte {skew} ' * bool(skew)}of block {numbers[index]}"

    def _spoiled_unseen(self, lba: int) -> str:
        """How the disk or the bus spoiled a block without showing it, if they did."""
        written, size = self._blocks.written.get(lba), self._blocks.size
        for request in (r for r in self._commands if any(h.action == "corrupt" for h in r.hits)):
            # A changed size misleads on every block, and a changed ORB moves other blocks.
            steered = not request.corrupted and request.opcode != INQUIRY
            own = lba in self._destination or (written is not None and written.request is request)
            if request.opcode in setbacks.CAPACITY or (steered and own):
                return f"A fault changed a packet of {story.named(request)}."
        if written is None or lba not in self._destination:
            return ""
        write, source = written.request, lba - self._shift
        start = (lba - write.blocks.start) * size
        if any(part.start < start + size and start < part.stop for part in write.corrupted):
            return f"A fault changed the data of {story.named(write)} on the bus."
        reads = [r for r in self._commands if r.opcode in READS and source in r.blocks]
        for read in reads if source not in self._blocks.written else ():
            if read.succeeded and self._blocks.brought(read, source) == written.data:
                return f"{story.named(read)} brought wrong data, and had GOOD status."
        return self._false_good(reads)

    def _false_good(self, requests: list[RequestEntry]) -> str:
        """A sentence if the last of these had GOOD status, though not all of its data had moved."""
        if requests and (last := requests[-1]).succeeded and last.command:
            size = len(last.blocks) * self._blocks.size
            if last.command.moved < size <= last.command.size:
                return f"{story.named(last)} had GOOD status, but not all of its data had moved."
        return ""

    def _silent(self, blocks: list[int], why: Callable[[int], str]) -> Shortfall:
        effect = f"So the copy is wrong in {story.block_range(blocks)}."
        effect += " No status or sense data said so."
        return Shortfall(SILENT, why(blocks[0]), effect, allowed=True)

    # Missing data

    def loss(self) -> Shortfall | None:
        """The problem with the blocks that lack their copy, for a driver that claims success."""
        own = [lba for lba in self.missing if not self._lost_unseen(lba)]
        if not own:
            return self._silent(self.missing, self._lost_unseen) if self.missing else None
        # A block that was never written says more than one that is only not flushed.
        run, sent = self._run, self._blocks.written
        lba = next((n for n in own if n not in sent or sent[n].fate is Fate.SENT), own[0])
        written = sent.get(lba)
        lacking = f"the medium lacks {story.block_range(own)} of the copy"
        if len(own) == len(self._destination):
            lacking = "none of the copy is on the medium"
        effect = f"The driver {story.ending(run)}, but {lacking}."
        if written is None or written.fate is Fate.SENT:
            return self._not_written(lba, effect)
        return self._not_stored(lba, written, effect)

    def _not_written(self, lba: int, effect: str) -> Shortfall:
        run = self._run
        failed = setbacks.unresolved(run, run.end)
        if problem := setbacks.ignored_capacity(run, failed, effect):
            return problem
        unknown = [r for r in self._commands if not run.intended(r).fetched and r.told]
        wanted = {WRITES: lba, READS: lba - self._shift}
        for kind, block in wanted.items():
            for request in reversed(failed):
                if (meant := run.intended(request)).opcode in kind and block in meant.blocks:
                    if not (again := setbacks.repeats(run, request)):
                        return setbacks.went_on(run, request, effect)
                    text = f"The driver repeated it as {story.named(again[0])}, but no later"
                    text += f" WRITE for block {lba} succeeded."
                    text = story.sentences(story.fate(run, request), text)
                    return Shortfall("not-copied", text, effect)
        if culprits := unknown or failed:
            return setbacks.went_on(run, culprits[-1], effect)
        text = story.sentences(
            setbacks.latest_setback(run, run.end),
            story.departure(run),
            "The disk got no WRITE" + f" for block {lba}" * bool(self._blocks.written) + ".",
        )
        return Shortfall("not-copied", text, effect)

    def _not_stored(self, lba: int, written: Written, effect: str) -> Shortfall:
        run, write = self._run, written.request
        flushes = self._flushes_after(write)
        lost = written.fate is not Fate.CACHED
        good = [flush for flush in flushes if flush.succeeded and self._covers(flush, lba)]
        failed = [flush for flush in flushes if not flush.succeeded]
        if failed and not good:
            return setbacks.went_on(run, failed[-1], effect)
        start = f"{story.named(write)} put block {lba} into the disk's write cache."
        if lost and (notice := self._notice_of(written)):
            text = story.sentences(
                start,
                f"The disk lost it after {story.at(written.mark)}.",
                story.told(notice),
                "The driver did not write that block again.",
            )
            situation = "a power cut" if notice.sense.asc == POWER_ON else "a write error"
            return Shortfall("lost-cache-ignored", text, effect, situation)
        earlier = [r for r in self._commands if r.opcode in FLUSHES and r not in flushes]
        if flushes:
            detail = f"{story.named(flushes[-1])} did not make sure of that block."
        elif earlier:
            detail = f"No flush followed its status; the last was {story.named(earlier[-1])}."
        else:
            detail = "No flush followed."
        return Shortfall("not-flushed", story.sentences(start, detail), effect)

    def _flushes_after(self, write: RequestEntry) -> list[RequestEntry]:
        """The flushes that are sure to have been taken up after a WRITE, or that may be flushes."""
        ordered = self._run.record.targets[write.target].settings.get("ordered", True)
        since = write.start if ordered else write.outcome
        later = [r for r in self._commands if r.start > since]
        flushes = [r for r in later if self._run.intended(r).opcode in FLUSHES]
        return flushes or [r for r in later[-1:] if not r.fetched and (r.told or r.failures)]

    def _covers(self, flush: RequestEntry, lba: int) -> bool:
        return lba in flushed_by(flush, self._blocks.capacity)

    def _notice_of(self, written: Written) -> Notice | None:
        """The first sense data to tell the driver that a block may have been lost."""
        since = written.mark if written.fate is Fate.LOST else written.request.outcome
        return next(
            (
                notice
                for notice in self._run.notices
                if notice.mark >= since and notice.unit == self.unit
                if notice.sense.asc == POWER_ON
                or notice.sense.deferred
                or notice.sense.key == SenseKey.MEDIUM_ERROR
            ),
            None,
        )

    def known_loss(self) -> tuple[Mark, Mark] | None:
        """When the cache last lost some of the copy, and when the driver had reason to think so."""
        written = (self._blocks.written.get(lba) for lba in self.missing)
        lost = [each for each in written if each and each.fate is Fate.LOST]
        if not (last := max(lost, key=lambda each: each.mark, default=None)):
            return None
        reconnects = (r for r in self._run.requests if r.function == Function.RECONNECT)
        signs = [
            r.outcome for r in reconnects if r.told and not r.succeeded and r.start >= last.mark
        ]
        signs += [notice.mark] if (notice := self._notice_of(last)) else []
        return (last.mark, max(signs)) if signs else None

    def _lost_unseen(self, lba: int) -> str:
        """How the disk lost a block without showing it, if it did."""
        written = self._blocks.written.get(lba)
        if written is None or written.fate is Fate.SENT:
            misled = self._spoiled_unseen(lba) if written is None and self._blocks.written else ""
            writes = [r for r in self._commands if r.opcode in WRITES and lba in r.blocks]
            return misled or self._false_good(writes)
        if self._notice_of(written) or not (self._run.record.hits or self._run.resets):
            return ""
        write = written.request
        if written.fate is Fate.STORED and write.succeeded and not self._flushes_after(write):
            return f"{story.named(write)} had GOOD status, but the disk did not keep its data."
        for flush in self._flushes_after(write):
            waits = written.fate is Fate.LOST or not getattr(flush.fields, "immed", False)
            if flush.succeeded and self._covers(flush, lba) and waits:
                return f"{story.named(flush)} had GOOD status, but the disk had not kept the data."
        if "flush" in self._run.waived and written.fate is Fate.LOST:
            return f"The disk lost its cache after {story.at(written.mark)}."
        return ""


def copy_of(run: RunEvidence) -> Copy | None:
    """The copy on the unit where the driver did damage, or else on the first that it wrote to."""
    units = run.media or run.record.blocks
    copies = [Copy(run, unit, run.record.blocks[unit]) for unit in units if run.has_job]
    first = next((r.unit for r in run.commands if r.opcode in WRITES), None)
    return min(copies, key=lambda c: (not c.wrong, c.unit != first, len(c.missing)), default=None)


def wrong_disk(run: RunEvidence) -> Shortfall | None:
    """The problem that the driver left its copy unfinished, and wrote to another disk."""
    writes = [r for r in run.commands if r.opcode in WRITES and r.unit in run.record.blocks]
    other = next((r for r in writes if r.unit != writes[0].unit and r.succeeded), None)
    if not (other and other.unit and run.has_job and (unit := writes[0].unit)):
        return None
    if Copy(run, unit, run.record.blocks[unit]).complete:
        return None
    text = story.sentences(
        f"The driver began its copy on LUN {unit[1]} of {unit[0]}, with {story.named(writes[0])}.",
        *[story.reset_text(run, r) for r in run.resets if r.mark < other.start][-1:],
        f"Its {story.named(other)} went to another disk, LUN {other.unit[1]} of {other.unit[0]}.",
    )
    return Shortfall("wrong-disk", text, f"The driver {story.ending(run)}.", until=0)
