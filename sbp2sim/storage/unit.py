"""A logical unit with a medium. Its profile gives it its commands, so it knows none itself."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import FAILURE_PREDICTION, BusyStatus, MediaEvent, PowerEvent
from sbp2sim.scsi.commands import Access, CommandDefinition
from sbp2sim.scsi.sense import BadStatus, CheckCondition, ScsiStatus, Sense, SenseKey
from sbp2sim.scsi.settings import BLOCK_COUNT, UnitSettings
from sbp2sim.scsi.unit import LogicalUnit, Nexus, Reset, TargetServices, Task
from sbp2sim.scsi.unit_attention import UnitAttentions
from sbp2sim.storage.context import OneShotTimer, UnitContext, nanoseconds
from sbp2sim.storage.formatter import Formatter
from sbp2sim.storage.image import open_medium
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.medium import Medium
from sbp2sim.storage.microcode import Microcode
from sbp2sim.storage.mode import ModeParameters
from sbp2sim.storage.power import STATE_INFO, Trigger
from sbp2sim.storage.profile import Profile
from sbp2sim.storage.reservations import Reservations
from sbp2sim.storage.saved_state import SavedState
from sbp2sim.values import DURATION, FLAG, ValueType, integer

_DEFAULTS = UnitSettings()

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., None])


def operator_action(method: Method) -> Method:
    """Mark a method as something that a user does to the device, and that a replay may repeat."""
    vars(method)["is_operator_action"] = True
    return method


class StorageUnit(LogicalUnit):
    """A logical unit with a medium: the base of the disks, the CD drive and the scanner.

    It owns `medium` and `saved`, and closes them. A subclass can add or replace a command by
    declaring a method with `sbp2sim.scsi.command`.
    """

    #: The class's profiles, by their names in the setting `profile`. The first is its default.
    PROFILES: ClassVar[Mapping[str, Profile]]
    _own_commands: ClassVar[tuple[CommandDefinition, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members = inspect.getmembers(cls, lambda member: isinstance(member, CommandDefinition))
        cls._own_commands = tuple(command for _, command in members)

    def __init__(
        self,
        settings: UnitSettings = _DEFAULTS,
        medium: Medium | None = None,
        saved: SavedState | None = None,
    ) -> None:
        if settings is _DEFAULTS:
            settings = UnitSettings(profile=next(iter(self.PROFILES)))
        self.settings = settings
        if settings.profile not in self.PROFILES:
            raise InputError(f"{type(self).__name__} cannot have the profile {settings.profile}")
        self.saved = SavedState() if saved is None else saved
        self.block_size = settings.block_size
        self.profile = profile = self.profile_for(settings)
        if self._own_commands:
            self.profile = replace(profile, commands=profile.commands + self._own_commands)
        #: With the five parts that follow, this is what the handlers of commands work with.
        self.context = UnitContext(settings, self.profile, self.saved)
        medium = open_medium(None, settings) if medium is None else medium
        self.loader = MediumLoader(self.context, medium)
        self.reservations = Reservations(self.context)
        self.microcode = Microcode(self.context)
        self.mode = ModeParameters(self.context, self.loader)
        self.formatter = Formatter(self.loader, self.reservations, self.microcode)
        #: The sense that `trip_smart` has set.
        self.predicted_failure: Sense | None = None
        self._busy = OneShotTimer(self.context, self._end_busy)
        self._running = False
        self.cdb_length = max(12, *(known.format.SIZE for known in self.profile.by_opcode.values()))
        chosen = settings.device_type
        self.device_type = self.profile.device_type if chosen is None else chosen

    @classmethod
    def profile_for(cls, settings: UnitSettings) -> Profile:
        """The commands, pages and rules of a unit of this class with these settings."""
        return cls.PROFILES[settings.profile]

    @property
    def medium(self) -> Medium:
        """The medium that is loaded, or was last. It lacks what is still in the cache."""
        return self.loader.volume.medium

    @property
    def blocks(self) -> int:
        """How many blocks of that medium an initiator can address."""
        return self.loader.volume.blocks

    @property
    def capacity(self) -> int:
        """Its full number of blocks, which the draft's MODE SELECT may hide part of."""
        return self.loader.volume.capacity

    @property
    def master_password(self) -> bytes:
        """The serial number, which is also the master password (draft Annex D)."""
        return (self.settings.serial or f"{self.host.eui64:016X}{self.host.lun:04X}").encode()

    @property
    def power_level(self) -> int:
        return STATE_INFO[self.loader.power.state].level if self.context.powered else 3

    def trace_description(self) -> dict[str, Any]:
        return self.loader.describe()

    @classmethod
    def from_trace_description(cls, description: dict[str, Any], **parts: Any) -> Self | None:
        try:
            inspect.signature(cls).bind(*parts.values())
        except TypeError:  # a subclass that takes other arguments
            return None
        return cls(parts["settings"], parts["medium"], parts["saved"])

    async def execute(self, task: Task) -> None:
        block, nexus = task.cdb, task.nexus
        command = self.profile.by_opcode.get(block[0]) if block else None
        if command is None or not command.always_answered:
            if nexus.pending:
                self.context.attentions.drop_advisories(nexus)
                self._report_waiting(nexus, recovered=False)
            if self._busy.running:
                raise BadStatus(ScsiStatus.BUSY)
        if command is None:
            raise CheckCondition(codes.INVALID_OPCODE)
        if command.access is not Access.FREE:
            self.reservations.check(nexus, command.access)
        cdb = command.parse(block)
        if command.uses_medium:
            self.loader.power.count_users(+1)
        actuator = self.loader.volume.actuator
        busy_until = actuator.busy_until
        try:
            await command.handler(self, task, cdb)
            if actuator.busy_until != busy_until and not getattr(cdb, "immed", False):
                await actuator.wait()
        finally:
            if command.uses_medium:
                self.loader.power.count_users(-1)
        # RECOVERED ERROR tells a driver that its command worked, so the command has to run first.
        if nexus.pending and not command.always_answered:
            self._report_waiting(nexus, recovered=True)

    def _report_waiting(self, nexus: Nexus, *, recovered: bool) -> None:
        if sense := self.context.attentions.take(nexus, recovered=recovered):
            raise CheckCondition(sense)

    def busy_event(self) -> Sense:
        """The event of the device busy class that describes the unit now."""
        event, spin_up = self.context.busy_event, self.loader.power.spin_up
        if self._busy.running:
            return event(BusyStatus.COMPLETING_A_DEFERRED_OPERATION, self._busy.left)
        if self.formatter.countdown.running:
            return event(BusyStatus.COMPLETING_AN_EARLIER_COMMAND, self.formatter.time_left)
        return event(BusyStatus.WAKING_UP if spin_up.running else BusyStatus.READY, spin_up.left)

    def _end_busy(self) -> None:
        self.context.report("busy", "no")
        self.context.attentions.advise_all(self.busy_event())

    def attach(self, host: TargetServices) -> None:
        self.host = self.context.services = host
        self._running = True

    def power_on(self) -> None:
        loader = self.loader
        self.context.powered = True
        self.mode.restore()
        self.reservations.power_on()
        self.microcode.activate_deferred(None)
        self.context.report("objects", len(loader.objects.entries))
        loader.power.apply(Trigger.START if loader.present else Trigger.EJECT)
        if self.settings.removable:
            loader.announce_when_ready()
        elif self.profile.readiness_advisories:
            ready = codes.MEDIUM_MAY_HAVE_CHANGED
            loader.power.when_settled("medium", lambda: self.context.attentions.advise_all(ready))

    def power_off(self) -> None:
        self.context.powered = False
        self.context.attentions = UnitAttentions(self.profile.polled_events)
        self.loader.volume.actuator.busy_until = 0
        self.loader.volume.lose_cache()
        self.formatter.power_off()
        self._busy.stop()
        self.context.report("busy", "no")
        self.loader.power.power_off()
        self._release(None)

    def login(self, nexus: Nexus) -> None:
        loader, attentions = self.loader, self.context.attentions
        if attentions.add(nexus):
            nexus.post(codes.RESET_OCCURRED)
            starting = loader.power.refusal == codes.BECOMING_READY
            if starting and self.profile.readiness_advisories:
                attentions.advise(nexus, codes.BECOMING_READY)
            if self.settings.removable and self.profile.initial_events:
                if not loader.present:
                    nexus.post(loader.event(MediaEvent.MEDIUM_REMOVED))
                elif not starting:
                    nexus.post(loader.new_medium())
                nexus.post(loader.power.event(PowerEvent.CHANGED))
        if self.predicted_failure:
            nexus.post(self.predicted_failure)

    def logout(self, nexus: Nexus) -> None:
        self.context.attentions.remove(nexus)
        self._release(nexus)

    def reset(self, cause: Reset, by: Nexus | None) -> None:
        self.context.attentions.rearm_reset_attention()
        self.context.attentions.post_all(codes.RESET_OCCURRED, but=by)
        self._release(None)
        self.mode.restore()
        self.microcode.activate_deferred(by)
        self.loader.power.apply(Trigger.RESET)

    def _release(self, nexus: Nexus | None) -> None:
        """End what one login holds, or what any does."""
        self.reservations.drop(nexus)
        self.microcode.abandon(nexus)
        self.loader.allow(nexus)

    def close(self) -> None:
        self._running = False
        try:
            self.loader.close()
        except Sbp2SimError:  # but after Ctrl-C all stays open, for another try
            self.saved.close()
            raise
        self.saved.close()

    @operator_action
    def press_eject(self) -> None:
        """Press the button and take the medium. If it is locked in, that is an eject request."""
        self._require_removable()
        self._record("press_eject")
        self.loader.press_eject()

    @operator_action
    def insert(
        self,
        image: str | os.PathLike[str] | None = None,
        blocks: int | None = None,
        write_protect: bool = False,
    ) -> None:
        """Put in an image, a blank medium of `blocks`, or with neither the one that came out."""
        self._require_removable()
        blocks = None if blocks is None else argument("blocks", BLOCK_COUNT, blocks)
        write_protect = argument("write-protect", FLAG, write_protect)
        if self.loader.present:
            raise InputError("there is a medium in the drive already; eject it first")
        if image is not None or blocks is not None:
            self.loader.exchange(image, blocks)
        name = None if image is None else os.fspath(image)
        self._record("insert", image=name, blocks=blocks, write_protect=write_protect)
        self.loader.volume.protected |= write_protect
        self.loader.insert()

    @operator_action
    def set_write_protect(self, on: bool) -> None:
        """Set or clear the write protection of the medium that is loaded, or was last."""
        volume, on = self.loader.volume, argument("write-protect", FLAG, on)
        if not on and volume.medium.read_only:
            raise InputError(f"{volume.medium.path or 'the medium'} is read-only")
        self._record("set_write_protect", on=on)
        if on != volume.protected:
            volume.write_back()
            volume.protected = on
            self.context.attentions.advise_all(codes.MODE_CHANGED)

    @operator_action
    def mark_bad(self, lba: int, count: int = 1) -> None:
        """Make blocks unreadable and unwritable until the next FORMAT UNIT."""
        volume = self.loader.volume
        lba = argument("lba", integer(0, volume.capacity - 1), lba)
        count = argument("count", integer(1, volume.capacity - lba), count)
        self._record("mark_bad", lba=lba, count=count)
        volume.mark_bad(lba, lba + count)

    @operator_action
    def trip_smart(self, ascq: int = 0) -> None:
        """Predict a failure: sense 01/5D with this qualifier."""
        ascq = argument("ascq", integer(0, 0xFF), ascq)
        self._record("trip_smart", ascq=ascq)
        self.predicted_failure = Sense(SenseKey.RECOVERED_ERROR, FAILURE_PREDICTION, ascq)
        self.context.attentions.post_all(self.predicted_failure)

    @operator_action
    def go_busy(self, duration: float | str = 1.0) -> None:
        """Raise a busy event, and answer BUSY for so many seconds."""
        delay = nanoseconds(argument("duration", DURATION, duration))
        if not self.context.powered:
            raise InputError("a unit without power cannot be busy")
        self._record("go_busy", duration=f"{delay}ns")
        self._busy.start(delay)
        self.context.report("busy", "yes")
        self.context.attentions.post_all(self.busy_event())

    @operator_action
    def write_back(self) -> None:
        """Have the unit empty its cache unasked, so that a bad block gives a deferred error."""
        self._record("write_back")
        self.loader.volume.write_back()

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


def argument(name: str, kind: ValueType[T], value: object) -> T:
    """Convert an argument of an operator action, and name it in any error."""
    try:
        return kind.convert(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
