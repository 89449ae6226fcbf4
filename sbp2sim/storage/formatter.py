"""Formatting the medium, and reporting its progress."""

from dataclasses import dataclass, replace

from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.context import SECOND, OneShotTimer, nanoseconds
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.microcode import Microcode
from sbp2sim.storage.reservations import Reservations


@dataclass
class _Job:
    """One format. See `Formatter.run` for most of its fields."""

    nexus: Nexus
    awaited: bool = False  #: its command has had no status yet
    progress: bool = False
    step: int = 0
    percent: bool = False
    reports: int = 0
    failed: bool = False


class Formatter:
    """The part that formats. It erases the medium at once, and then waits out `format-time`."""

    def __init__(
        self, loader: MediumLoader, reservations: Reservations, microcode: Microcode
    ) -> None:
        context = self._context = loader.context
        self._loader, self._reservations, self._microcode = loader, reservations, microcode
        self.countdown = OneShotTimer(context, self._finish)
        self._duration = nanoseconds(context.settings.format_time)
        self._next_report = OneShotTimer(context, self._report)
        self._job = _Job(Nexus(0))

    async def run(
        self, nexus: Nexus, immed: bool, progress: bool, step: int = 0, percent: bool = False
    ) -> None:
        """Format, or with `immed` only begin to.

        With `progress` the sense shows how far it is. With a `step` too, so does an advisory
        after every so many seconds or `percent`.
        """
        loader = self._loader
        volume = await loader.require_ready(to_format=True, wait=not immed)
        self._reservations.check(nexus, Access.WRITE)
        volume.require_writable()
        self._microcode.activate_deferred(nexus)
        loader.generation += 1
        volume.corrupt, volume.bad = True, []
        try:
            volume.erase(0, volume.capacity)
            loader.objects.delete_all()
        except CheckCondition:
            self._context.report("format", "failed")
            if not immed:
                raise CheckCondition(codes.FORMAT_FAILED) from None
            self._context.attentions.defer(nexus.initiator, codes.FORMAT_FAILED)
            return
        job = self._job = _Job(nexus, not immed, progress, step, percent)
        loader.format_sense = self._progress
        loader.power.count_users(+1)
        self.countdown.start(loader.power.spin_up.left + self._duration)
        self._context.report("format", "running")
        self._schedule_report()
        if job.awaited:
            try:
                while self._job is job and self.countdown.running:
                    await self._context.services.sleep(self.countdown.left)
            finally:
                job.awaited = False
            if job.failed:
                raise CheckCondition(codes.FORMAT_FAILED)

    @property
    def time_left(self) -> int:
        """The time that a busy event may give."""
        return self.countdown.left if self._job.progress else 0

    def power_off(self) -> None:
        """Interrupt the format, which leaves the medium unusable until the next one."""
        if self.countdown.running:
            self._job.failed = True
            self._end("interrupted")

    def _progress(self) -> Sense:
        job = self._job
        if not job.progress:  # RBC 5.1: then no progress is reported, by any of the three ways
            return codes.FORMAT_IN_PROGRESS
        elapsed, whole = max(self._duration - self.countdown.left, 0), max(self._duration, 1)
        value = 100 * elapsed // whole if job.percent else elapsed // SECOND
        return replace(
            codes.FORMAT_IN_PROGRESS,
            information=value - value % job.step if job.step else None,
            key_specific=codes.KEY_SPECIFIC_VALID | min((elapsed << 16) // whole, 0xFFFF),
        )

    def _schedule_report(self) -> None:
        job = self._job
        mark = (job.reports + 1) * job.step
        due = -(-self._duration * mark // 100) if job.percent else mark * SECOND
        if job.progress and job.step and due < self._duration:
            self._next_report.start(due - (self._duration - self.countdown.left))

    def _report(self) -> None:
        self._job.reports += 1
        self._context.attentions.advise(self._job.nexus, self._progress())
        self._schedule_report()

    def _finish(self) -> None:
        job, volume, attentions = self._job, self._loader.volume, self._context.attentions
        job.failed = volume.corrupt = bool(volume.bad)  # marked while the format ran
        job.nexus.discard(lambda sense: sense.code == codes.FORMAT_IN_PROGRESS.code)
        self._end("failed" if job.failed else "complete")
        if not job.failed:
            attentions.post_change(self._loader.new_medium(), job.nexus if job.awaited else None)
        elif not job.awaited:
            attentions.defer(job.nexus.initiator, codes.FORMAT_FAILED)

    def _end(self, outcome: str) -> None:
        self.countdown.stop()
        self._next_report.stop()
        self._loader.format_sense = None
        self._loader.power.count_users(-1)
        self._context.report("format", outcome)
