"""The commands that ask how the unit is, and the trouble that a user can cause for them to find."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import Cdb6, GetEventStatus, RequestSense
from sbp2sim.rbc.drive import OneShotTimer, UnitContext, check_incoming, reply
from sbp2sim.rbc.formatting import Formatter
from sbp2sim.rbc.logins import is_event, remove_first
from sbp2sim.scsi.additional_sense import (
    FAILURE_PREDICTION,
    BusyStatus,
    EventClass,
    MediaEvent,
    PowerEvent,
)
from sbp2sim.scsi.sense import CheckCondition, Sense, SenseKey
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.power import TRAITS


@wire(size=4)
class EventHeader(Wire):
    length: int = bits(16, "Bytes that follow this field", default=6)
    nea: bool = bits(1, "No event available: none of the classes asked for exists")
    event_class: int = bits(3, "The class reported", at=byte(2, 2), codes=EventClass)
    supported: int = bits(8, "Bit n: class n exists", default=sum(1 << n for n in EventClass))


class StatusCommands:
    def __init__(self, drive: UnitContext, bay: MediumLoader, formatter: Formatter) -> None:
        self.busy = OneShotTimer(drive, self._end_busy)
        self.predicted_failure: Sense | None = None
        self._drive = drive
        self._bay = bay
        self._formatter = formatter

    def go_busy(self, duration: int) -> None:
        self.busy.start(duration)
        self._drive.report("busy", "yes")
        self._drive.logins.post_all(self._busy_event())

    def cut(self) -> None:
        self.busy.stop()
        self._drive.report("busy", "no")

    def trip_smart(self, ascq: int) -> None:
        self.predicted_failure = Sense(SenseKey.RECOVERED_ERROR, FAILURE_PREDICTION, ascq)
        self._drive.logins.post_all(self.predicted_failure)

    async def test_unit_ready(self, task: Task, cdb: Cdb6) -> None:
        if sense := self._bay.refusal():
            raise CheckCondition(codes.START_NEEDED if sense == codes.LOW_POWER else sense)
        if self._drive.draft and self.predicted_failure:
            remove_first(task.nexus, self.predicted_failure)
            raise CheckCondition(self.predicted_failure)

    async def request_sense(self, task: Task, cdb: RequestSense) -> None:
        await check_incoming(task)
        logins, nexus = self._drive.logins, task.nexus
        waiting = logins.take(nexus, recovered=False) or logins.take(nexus, recovered=True)
        await reply(task, (waiting or self._condition()).pack(), cdb.allocation)

    async def get_event_status(self, task: Task, cdb: GetEventStatus) -> None:
        if not cdb.polled:
            raise codes.invalid(cdb, "polled")
        await check_incoming(task)
        classes = [number for number in EventClass if cdb.classes >> number & 1]
        if not classes:
            await reply(task, EventHeader(length=2, nea=True).pack(), cdb.allocation)
            return
        waiting = (s for s in task.nexus.pending if is_event(s) and s.ascq in classes)
        if (event := next(waiting, None)) is None:
            event = self._present_status(classes)
        elif cdb.allocation > EventHeader.SIZE:  # a look at the header alone takes nothing
            remove_first(task.nexus, event)
        data = EventHeader(event_class=event.ascq).pack() + (event.information or 0).to_bytes(4)
        await reply(task, data, cdb.allocation)

    def _condition(self) -> Sense:
        refusal = self._bay.refusal()
        if refusal and refusal != codes.LOW_POWER:
            return refusal
        ascq = TRAITS[self._bay.power.state].ascq
        return Sense(SenseKey.NO_SENSE, 0x5E, ascq) if refusal or ascq else codes.NO_SENSE

    def _present_status(self, classes: list[EventClass]) -> Sense:
        events = {
            EventClass.POWER_MANAGEMENT: self._bay.power.event(PowerEvent.NO_CHANGE),
            EventClass.MEDIA: self._bay.event(MediaEvent.NO_CHANGE),
            EventClass.DEVICE_BUSY: self._busy_event(),
        }
        busy = events[EventClass.DEVICE_BUSY]
        return busy if busy.information and busy.ascq in classes else events[classes[0]]

    def _busy_event(self) -> Sense:
        event, spin_up = self._drive.busy_event, self._bay.power.spin_up
        if self.busy.running:
            return event(BusyStatus.COMPLETING_A_DEFERRED_OPERATION, self.busy.left)
        if self._formatter.countdown.running:
            return event(BusyStatus.COMPLETING_AN_EARLIER_COMMAND, self._formatter.time_left)
        return event(BusyStatus.WAKING_UP if spin_up.running else BusyStatus.READY, spin_up.left)

    def _end_busy(self) -> None:
        self._drive.report("busy", "no")
        self._drive.logins.hint_all(self._busy_event())
