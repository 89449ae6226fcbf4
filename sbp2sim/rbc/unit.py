"""The RBC logical unit: it admits each command and hands it to the part that carries it out."""

import os
from collections.abc import Awaitable, Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.rbc import codes, commands
from sbp2sim.rbc.allocation import ANY_ID
from sbp2sim.rbc.cdb import DraftSynchronizeCache
from sbp2sim.rbc.commands import Access, Command
from sbp2sim.rbc.drive import UnitContext, nanoseconds
from sbp2sim.rbc.formatting import Formatter
from sbp2sim.rbc.inquiry import InquiryCommand
from sbp2sim.rbc.logins import UnitAttentions
from sbp2sim.rbc.microcode import Microcode
from sbp2sim.rbc.mode import ModePages
from sbp2sim.rbc.objects import Objects
from sbp2sim.rbc.read_write import ReadWriteCommands
from sbp2sim.rbc.reservations import Reservations
from sbp2sim.rbc.settings import BLOCK_COUNT, UnitSettings
from sbp2sim.rbc.start_stop import StartStop
from sbp2sim.rbc.unit_status import StatusCommands
from sbp2sim.scsi.additional_sense import MediaEvent, PowerEvent
from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus
from sbp2sim.scsi.unit import LogicalUnit, Nexus, Reset, TargetServices, Task
from sbp2sim.storage import Medium, open_medium
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.power import TRAITS, Trigger
from sbp2sim.storage.saved_state import SavedState
from sbp2sim.values import DURATION, FLAG, HEX_BYTES, ValueType, integer

T = TypeVar("T")
Handler = Callable[[Task, Any], Awaitable[None]]

_DEFAULTS = UnitSettings()


class _Entry(NamedTuple):
    command: Command
    handler: Handler
    always_answered: bool  #: passes a waiting condition and a busy unit
    uses_medium: bool  #: restarts the idle and standby timers


class RbcUnit(LogicalUnit):
    """A disk that speaks RBC. It owns `medium` and `saved`, and closes them."""

    def __init__(
        self,
        settings: UnitSettings = _DEFAULTS,
        medium: Medium | None = None,
        saved: SavedState | None = None,
    ) -> None:
        self.settings = settings
        self.saved = SavedState() if saved is None else saved
        self.block_size = settings.block_size
        drive = self._drive = UnitContext(settings, self.saved)
        bay = self._bay = MediumLoader(
            drive, open_medium(None, settings) if medium is None else medium
        )
        self._reservations = Reservations(drive)
        self._microcode = Microcode(drive, bay)
        self._identity = InquiryCommand(drive, self._microcode)
        self._mode = ModePages(drive, bay)
        self._transfers = ReadWriteCommands(drive, bay, self._reservations)
        self._objects = Objects(drive, bay, self._transfers, self._reservations)
        self._formatter = Formatter(drive, bay, self._reservations, self._microcode)
        self._polling = StatusCommands(drive, bay, self._formatter)
        self._entries = self._wire_up()
        self._running = False
        self.device_type = self._identity.device_type
        self.cdb_length = max(12, *(e.command.format.SIZE for e in self._entries.values()))

    def _wire_up(self) -> dict[int, _Entry]:
        transfers, objects, reservations = self._transfers, self._objects, self._reservations
        start_stop = StartStop(self._drive, self._bay, reservations, self._microcode)
        always: dict[Command, Handler] = {
            commands.INQUIRY: self._identity.inquiry,
            commands.REQUEST_SENSE: self._polling.request_sense,
            commands.GET_EVENT_STATUS: self._polling.get_event_status,
        }
        control: dict[Command, Handler] = {
            commands.TEST_UNIT_READY: self._polling.test_unit_ready,
            commands.READ_CAPACITY: transfers.read_capacity,
            commands.MODE_SELECT_6: self._mode.mode_select,
            commands.MODE_SELECT_10: self._mode.mode_select,
            commands.MODE_SENSE_6: self._mode.mode_sense,
            commands.MODE_SENSE_10: self._mode.mode_sense,
            commands.START_STOP_UNIT: start_stop.start_stop_unit,
            commands.PREVENT_ALLOW: start_stop.prevent_allow,
            commands.RESERVE: reservations.reserve,
            commands.RELEASE: reservations.release,
            commands.RESERVE_IN: reservations.reserve_in,
            commands.RESERVE_OUT: reservations.reserve_out,
            commands.WRITE_BUFFER: self._microcode.write_buffer,
        }
        medium: dict[Command, Handler] = {
            commands.READ_10: transfers.read_10,
            commands.WRITE_10: transfers.write_10,
            commands.VERIFY: transfers.verify,
            commands.WRITE_AND_VERIFY: transfers.write_and_verify,
            commands.SYNCHRONIZE_CACHE: (
                self._draft_synchronize_cache if self._drive.draft else transfers.synchronize_cache
            ),
            commands.FORMAT_UNIT: self._formatter.format_unit,
            commands.READ_OBJECT: objects.read,
            commands.WRITE_OBJECT: objects.write,
            commands.READ_OBJECT_LIST: objects.read_list,
            commands.CREATE_OBJECT: objects.create,
            commands.CHANGE_OBJECT_SIZE: objects.change_size,
        }
        by_name = {
            command.name: (handler, group is always, group is medium)
            for group in (always, control, medium)
            for command, handler in group.items()
        }
        offered = commands.command_set(self.settings)
        return {opcode: _Entry(c, *by_name[c.name]) for opcode, c in offered.items()}

    @property
    def medium(self) -> Medium:
        """The medium that is in, or that came out last. It lacks what is still in the cache."""
        return self._bay.volume.medium

    @property
    def blocks(self) -> int:
        """How many blocks of that medium an initiator can address."""
        return self._bay.volume.blocks

    @property
    def capacity(self) -> int:
        """Its full number of blocks, which the draft's MODE SELECT may hide part of."""
        return self._bay.volume.capacity

    @property
    def master_password(self) -> bytes:
        return self._identity.serial

    @property
    def power_level(self) -> int:
        return TRAITS[self._bay.power.state].level if self._drive.powered else 3

    def _describe(self, target_settings: UnitSettings) -> dict[str, Any]:
        """What a trace needs to build this unit again. Its settings, only if they are its own."""
        own = {field.name: getattr(self.settings, field.name) for field in fields(UnitSettings)}
        shared = all(getattr(target_settings, name) == value for name, value in own.items())
        return self._bay.describe() | ({} if shared else {"settings": own})

    async def execute(self, task: Task) -> None:
        block, nexus = task.cdb, task.nexus
        entry = self._entries.get(block[0]) if block else None
        if entry is None or not entry.always_answered:
            if nexus.pending:
                self._drive.logins.drop_hints(nexus)
                self._report_waiting(nexus, recovered=False)
            if self._polling.busy.running:
                raise BadStatus(ScsiStatus.BUSY)
        if entry is None:
            raise CheckCondition(codes.INVALID_OPCODE)
        command, handler, always_answered, uses_medium = entry
        if command.access is not Access.FREE:
            self._reservations.check(nexus, command.access)
        cdb = _parse(command, block)
        if uses_medium:
            self._bay.power.hold()
        try:
            await handler(task, cdb)
        finally:
            if uses_medium:
                self._bay.power.release()
        # RECOVERED ERROR tells a host that its command worked, so the command has to run first.
        if nexus.pending and not always_answered:
            self._report_waiting(nexus, recovered=True)

    def _report_waiting(self, nexus: Nexus, *, recovered: bool) -> None:
        if sense := self._drive.logins.take(nexus, recovered=recovered):
            raise CheckCondition(sense)

    async def _draft_synchronize_cache(self, task: Task, cdb: DraftSynchronizeCache) -> None:
        await self._transfers.synchronize_cache(task, cdb)
        self._mode.change(replace(self._drive.mode, wcd=int(cdb.wcd)), task.nexus, save=True)

    def attach(self, host: TargetServices) -> None:
        self.host = self._drive.host = host
        self._running = True

    def power_on(self) -> None:
        bay = self._bay
        self._drive.powered = True
        self._mode.restore()
        self._reservations.power_on()
        self._microcode.activate_deferred(None)
        self._drive.report("objects", len(bay.objects.entries))
        bay.power.apply(Trigger.START if bay.present else Trigger.EJECT)
        if self.settings.removable:
            bay.announce_when_ready()
        elif self._drive.draft:
            ready = codes.MEDIUM_MAY_HAVE_CHANGED
            bay.power.when_settled("medium", lambda: self._drive.logins.hint_all(ready))

    def power_off(self) -> None:
        self._drive.powered = False
        self._drive.logins = UnitAttentions()
        self._bay.volume.lose_cache()
        self._formatter.cut()
        self._polling.cut()
        self._bay.power.cut()
        self._release(None)

    def login(self, nexus: Nexus) -> None:
        bay, logins = self._bay, self._drive.logins
        if logins.add(nexus):
            nexus.post(codes.RESET_OCCURRED)
            starting = bay.power.refusal == codes.BECOMING_READY
            if starting and self._drive.draft:
                logins.hint(nexus, codes.BECOMING_READY)
            if self.settings.removable and not self._drive.draft:  # ISO 7.4.6
                if not bay.present:
                    nexus.post(bay.event(MediaEvent.MEDIUM_REMOVED))
                elif not starting:
                    nexus.post(bay.new_medium())
                nexus.post(bay.power.event(PowerEvent.CHANGED))
        if self._polling.predicted_failure:
            nexus.post(self._polling.predicted_failure)

    def logout(self, nexus: Nexus) -> None:
        self._drive.logins.remove(nexus)
        self._release(nexus)

    def reset(self, cause: Reset, by: Nexus | None) -> None:
        self._drive.logins.forget_absent()
        self._drive.logins.post_all(codes.RESET_OCCURRED, but=by)
        self._release(None)
        self._mode.restore()
        self._microcode.activate_deferred(by)
        self._bay.power.apply(Trigger.RESET)

    def _release(self, nexus: Nexus | None) -> None:
        """End what one login holds, or what any does."""
        self._reservations.drop(nexus)
        self._microcode.abandon(nexus)
        if nexus is None:
            self._bay.unlock()
        else:
            self._bay.set_prevent(nexus, False)

    def close(self) -> None:
        self._running = False
        try:
            self._bay.close()
        except Sbp2SimError:  # but after Ctrl-C all stays open, for another try
            self.saved.close()
            raise
        self.saved.close()

    # What a user can do to the drive from outside.

    def press_eject(self) -> None:
        """Press the button and take the medium. If it is locked in, that is an eject request."""
        self._require_removable()
        self._record("press_eject")
        self._bay.press_eject()

    def insert(
        self,
        image: str | os.PathLike[str] | None = None,
        blocks: int | None = None,
        write_protect: bool = False,
    ) -> None:
        """Put in an image, a blank medium of `blocks`, or with neither the one that came out."""
        self._require_removable()
        blocks = None if blocks is None else _argument("blocks", BLOCK_COUNT, blocks)
        write_protect = _argument("write-protect", FLAG, write_protect)
        if self._bay.present:
            raise InputError("there is a medium in the drive already; eject it first")
        if image is not None or blocks is not None:
            self._bay.exchange(image, blocks)
        name = None if image is None else os.fspath(image)
        self._record("insert", image=name, blocks=blocks, write_protect=write_protect)
        self._bay.volume.protected |= write_protect
        self._bay.insert()

    def set_write_protect(self, on: bool) -> None:
        """Slide the tab of the medium that is in, or that came out last."""
        volume, on = self._bay.volume, _argument("write-protect", FLAG, on)
        if not on and volume.medium.read_only:
            raise InputError(f"{volume.medium.path or 'the medium'} is read-only")
        self._record("set_write_protect", on=on)
        if on != volume.protected:
            volume.write_back()
            volume.protected = on
            self._drive.logins.hint_all(codes.MODE_CHANGED)

    def mark_bad(self, lba: int, count: int = 1) -> None:
        """Make blocks unreadable and unwritable until the next FORMAT UNIT."""
        volume = self._bay.volume
        lba = _argument("lba", integer(0, volume.capacity - 1), lba)
        count = _argument("count", integer(1, volume.capacity - lba), count)
        self._record("mark_bad", lba=lba, count=count)
        volume.mark_bad(lba, lba + count)

    def trip_smart(self, ascq: int = 0) -> None:
        """Predict a failure: sense 01/5D with this qualifier."""
        ascq = _argument("ascq", integer(0, 0xFF), ascq)
        self._record("trip_smart", ascq=ascq)
        self._polling.trip_smart(ascq)

    def go_busy(self, duration: float | str = 1.0) -> None:
        """Raise a busy event, and answer BUSY for so many seconds."""
        delay = nanoseconds(_argument("duration", DURATION, duration))
        if not self._drive.powered:
            raise InputError("a unit without power cannot be busy")
        self._record("go_busy", duration=f"{delay}ns")
        self._polling.go_busy(delay)

    def write_back(self) -> None:
        """Have the drive empty its cache by itself, so that a bad block gives a deferred error."""
        self._record("write_back")
        self._bay.volume.write_back()

    def register_foreign_object(self, object_id: int, blocks: int, data: bytes | str = b"") -> None:
        """Make or replace an object of another protocol. `data` (bytes or hex) is its start."""
        object_id = _argument("object-id", integer(0, ANY_ID - 1), object_id)
        blocks = _argument("blocks", BLOCK_COUNT, blocks)
        data = _argument("data", HEX_BYTES, data)
        self._objects.check_foreign(object_id, blocks, data)
        self._record("register_foreign_object", object_id=object_id, blocks=blocks, data=data.hex())
        try:
            self._objects.register_foreign(object_id, blocks, data)
        except CheckCondition as error:
            raise Sbp2SimError(f"cannot store the foreign object: {error.sense}") from None

    def _require_removable(self) -> None:
        self._require_running()
        if not self.settings.removable:
            raise InputError("the medium is fixed; set removable=yes")

    def _require_running(self) -> None:
        if not self._running:
            raise InputError("the unit is not part of a running simulation")

    def _record(self, action: str, **arguments: str | int | bool | None) -> None:
        self._require_running()
        self.host.record_outside(action, **arguments)


def _argument(name: str, kind: ValueType[T], value: object) -> T:
    try:
        return kind.convert(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _parse(command: Command, block: bytes) -> Any:
    size = command.format.SIZE
    if len(block) < size:
        raise CheckCondition(codes.INVALID_FIELD)
    if block[size - 1]:
        raise codes.invalid_at(size - 1)
    for index, mask in enumerate(command.unsupported, 1):
        if wrong := block[index] & mask:
            raise codes.invalid_at(index, wrong.bit_length() - 1)
    return command.format.unpack(block)
