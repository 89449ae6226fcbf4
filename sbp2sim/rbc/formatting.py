"""FORMAT UNIT and its progress."""

from dataclasses import dataclass, replace

from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import FormatUnit
from sbp2sim.rbc.commands import Access
from sbp2sim.rbc.drive import SECOND, OneShotTimer, UnitContext, nanoseconds
from sbp2sim.rbc.microcode import Microcode
from sbp2sim.rbc.reservations import Reservations
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.loader import MediumLoader


@dataclass
class _Job:
    cdb: FormatUnit
    nexus: Nexus
    awaited: bool  #: its command has had no status yet
    reports: int = 0
    failed: bool = False

    @property
    def step(self) -> int:
        return 1 if self.cdb.increment else 5


class Formatter:
    """The medium is erased at once; the rest of the time is only waited out."""

    def __init__(
        self,
        drive: UnitContext,
        bay: MediumLoader,
        reservations: Reservations,
        microcode: Microcode,
    ) -> None:
        self.countdown = OneShotTimer(drive, self._finish)
        self._drive = drive
        self._bay = bay
        self._reservations = reservations
        self._microcode = microcode
        self._duration = nanoseconds(drive.settings.format_time)
        self._next_report = OneShotTimer(drive, self._report)
        self._job = _Job(FormatUnit(), Nexus(0), False)

    async def format_unit(self, task: Task, cdb: FormatUnit) -> None:
        bay = self._bay
        if not cdb.immed:
            await bay.reach(to_format=True)
        elif sense := bay.refusal(to_format=True):
            raise CheckCondition(sense)
        volume = bay.volume
        self._reservations.check(task.nexus, Access.WRITE)
        if volume.protected:
            raise CheckCondition(codes.WRITE_PROTECTED)
        bay.power.wake()
        self._microcode.activate_deferred(task.nexus)
        bay.changes += 1
        volume.corrupt, volume.bad = True, []
        try:
            volume.erase(0, volume.capacity)
            bay.objects.delete_all()
        except CheckCondition:
            self._drive.report("format", "failed")
            if not cdb.immed:
                raise CheckCondition(codes.FORMAT_FAILED) from None
            self._drive.logins.defer(task.nexus.initiator, codes.FORMAT_FAILED)
            return
        job = self._job = _Job(cdb, task.nexus, awaited=not cdb.immed)
        bay.formatting = self._progress
        bay.power.hold()
        self.countdown.start(bay.power.spin_up.left + self._duration)
        self._drive.report("format", "running")
        self._schedule_report()
        if job.awaited:
            try:
                while self._job is job and self.countdown.running:
                    await self._drive.host.sleep(self.countdown.left)
            finally:
                job.awaited = False
            if job.failed:
                raise CheckCondition(codes.FORMAT_FAILED)

    @property
    def time_left(self) -> int:
        """The time that a busy event may give."""
        return self.countdown.left if self._job.cdb.progress else 0

    def cut(self) -> None:
        """The power has gone, which leaves the medium unusable until it is formatted again."""
        if self.countdown.running:
            self._job.failed = True
            self._end("interrupted")

    def _progress(self) -> Sense:
        cdb, step = self._job.cdb, self._job.step
        if not cdb.progress:  # ISO 5.1: then no progress is reported, by any of the three ways
            return codes.FORMAT_IN_PROGRESS
        elapsed, whole = max(self._duration - self.countdown.left, 0), max(self._duration, 1)
        value = 100 * elapsed // whole if cdb.percent else elapsed // SECOND
        return replace(
            codes.FORMAT_IN_PROGRESS,
            information=value - value % step,
            key_specific=codes.KEY_SPECIFIC_VALID | min((elapsed << 16) // whole, 0xFFFF),
        )

    def _schedule_report(self) -> None:
        job = self._job
        mark = (job.reports + 1) * job.step
        due = -(-self._duration * mark // 100) if job.cdb.percent else mark * SECOND
        if job.cdb.progress and due < self._duration:
            self._next_report.start(due - (self._duration - self.countdown.left))

    def _report(self) -> None:
        self._job.reports += 1
        self._drive.logins.hint(self._job.nexus, self._progress())
        self._schedule_report()

    def _finish(self) -> None:
        job, volume, logins = self._job, self._bay.volume, self._drive.logins
        job.failed = volume.corrupt = bool(volume.bad)  # marked while the format ran
        job.nexus.discard(lambda sense: sense.code == codes.FORMAT_IN_PROGRESS.code)
        self._end("failed" if job.failed else "complete")
        if not job.failed:
            logins.announce(self._bay.new_medium(), job.nexus if job.awaited else None)
        elif not job.awaited:
            logins.defer(job.nexus.initiator, codes.FORMAT_FAILED)

    def _end(self, outcome: str) -> None:
        self.countdown.stop()
        self._next_report.stop()
        self._bay.formatting = None
        self._bay.power.release()
        self._drive.report("format", outcome)
