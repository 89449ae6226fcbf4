"""The commands that ask for a unit's state. GET EVENT STATUS NOTIFICATION comes from MMC."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import EventClass, MediaEvent, PowerEvent
from sbp2sim.scsi.commands import Access, Cdb6, command, control_field, opcode_field
from sbp2sim.scsi.parameters import check_incoming, reply
from sbp2sim.scsi.sense import CheckCondition, Sense, SenseKey
from sbp2sim.scsi.unit import Task
from sbp2sim.scsi.unit_attention import is_event, remove_first
from sbp2sim.storage.power import STATE_INFO
from sbp2sim.storage.unit import StorageUnit


@command("TEST UNIT READY", 0x00, Cdb6, access=Access.POLL)
async def test_unit_ready(unit: StorageUnit, task: Task, cdb: Cdb6) -> None:
    """Draft A.3."""
    if sense := unit.loader.not_ready_sense():
        raise CheckCondition(codes.START_NEEDED if sense == codes.LOW_POWER else sense)


@wire(size=6)
class RequestSense(Wire):
    """The CDB of REQUEST SENSE."""

    opcode: int = opcode_field(0x03)
    allocation: int = bits(8, "Most bytes to return", at=byte(4))
    control: int = control_field(5)


@command("REQUEST SENSE", 0x03, RequestSense, "in", "allocation", always_answered=True)
async def request_sense(unit: StorageUnit, task: Task, cdb: RequestSense) -> None:
    await check_incoming(task)
    take, nexus = unit.context.attentions.take, task.nexus
    waiting = take(nexus, recovered=False) or take(nexus, recovered=True)
    await reply(task, (waiting or _condition(unit)).pack(), cdb.allocation)


def _condition(unit: StorageUnit) -> Sense:
    refusal = unit.loader.not_ready_sense()
    if refusal and refusal != codes.LOW_POWER:
        return refusal
    ascq = STATE_INFO[unit.loader.power.state].ascq
    return Sense(SenseKey.NO_SENSE, 0x5E, ascq) if refusal or ascq else codes.NO_SENSE


@wire(size=10)
class GetEventStatus(Wire):
    """The CDB of GET EVENT STATUS NOTIFICATION."""

    opcode: int = opcode_field(0x4A)
    polled: bool = bits(1, "Answer at once", at=byte(1, 0))
    classes: int = bits(8, "Bit n asks for event class n", at=byte(4), hex=True)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = control_field(9)


@wire(size=4)
class EventHeader(Wire):
    """The header of its data. An event's four bytes of INFORMATION follow."""

    length: int = bits(16, "Bytes that follow this field", default=6)
    nea: bool = bits(1, "No event available: none of the classes asked for exists")
    event_class: int = bits(3, "The class reported", at=byte(2, 2), codes=EventClass)
    supported: int = bits(8, "Bit n: class n exists", default=sum(1 << n for n in EventClass))


@command(
    "GET EVENT STATUS NOTIFICATION",
    0x4A,
    GetEventStatus,
    "in",
    "allocation",
    Access.READ,
    lambda cdb: [f"classes {cdb.classes:02X}h"],
    always_answered=True,
)
async def get_event_status(unit: StorageUnit, task: Task, cdb: GetEventStatus) -> None:
    if not cdb.polled:
        raise codes.invalid(cdb, "polled")
    await check_incoming(task)
    classes = [number for number in EventClass if cdb.classes >> number & 1]
    if not classes:
        await reply(task, EventHeader(length=2, nea=True).pack(), cdb.allocation)
        return
    queue = unit.context.attentions.event_queue(task.nexus)
    waiting = (s for s in queue.pending if is_event(s) and s.ascq in classes)
    if (event := next(waiting, None)) is None:
        event = _present_status(unit, classes)
    elif cdb.allocation > EventHeader.SIZE:  # a look at the header alone takes nothing
        remove_first(queue, event)
    if unit.profile.polled_events and event.ascq == EventClass.MEDIA:
        # Linux asks in this way whether there is a disc now, however old the event is.
        event = unit.loader.event(MediaEvent((event.information or 0) >> 24))
    data = EventHeader(event_class=event.ascq).pack() + (event.information or 0).to_bytes(4)
    await reply(task, data, cdb.allocation)


def _present_status(unit: StorageUnit, classes: list[EventClass]) -> Sense:
    busy = unit.busy_event()
    if busy.information and busy.ascq in classes:
        return busy
    power = unit.loader.power.event(PowerEvent.NO_CHANGE)
    media = unit.loader.event(MediaEvent.NO_CHANGE)
    return next(event for event in (power, media, busy) if event.ascq in classes)
