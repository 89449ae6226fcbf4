"""What all parts of a unit share: its settings, profile, clock, logins and saved state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import BusyEvent, BusyStatus, EventClass, EventInformation
from sbp2sim.scsi.sense import CheckCondition, Sense, SenseKey
from sbp2sim.scsi.settings import UnitSettings
from sbp2sim.scsi.unit import TargetServices, TimerHandle
from sbp2sim.scsi.unit_attention import UnitAttentions
from sbp2sim.storage.profile import Profile
from sbp2sim.storage.saved_state import SavedState

SECOND = 1_000_000_000  # the target counts nanoseconds
TENTH = SECOND // 10  # the unit of SCSI's timers


def nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


@dataclass(frozen=True, slots=True)
class ModeValues:
    """Everything that MODE SELECT can change."""

    wcd: int = 0
    performance: int = 0xFF
    blocks: int = 0  #: the draft's limit on the capacity; 0 is none
    idle: int = 0
    standby: int = 0
    idle_timer: int = 0
    standby_timer: int = 0


class UnitContext:
    """The state that the parts of a unit share, and their way to the target and the trace."""

    services: TargetServices

    def __init__(self, settings: UnitSettings, profile: Profile, saved: SavedState) -> None:
        self.settings, self.profile, self.saved = settings, profile, saved
        self.powered = False
        self.attentions = UnitAttentions(profile.polled_events)
        self.mode = ModeValues()
        # How things stand unless the trace says otherwise.
        self._reported: dict[str, str | int] = {
            "power": "ACTIVE",
            "medium": "LOADED",
            "cache": 0,
            "prevent": "allowed",
            "reservation": "none",
            "format": "none",
            "busy": "no",
            "objects": 0,
            "microcode": settings.revision,
        }

    def report(self, topic: str, value: str | int) -> None:
        if self._reported.get(topic) != value:
            self._reported[topic] = value
            self.services.report(topic, value)

    def file_error(self, doing: str, error: Exception, sense: Sense) -> CheckCondition:
        """Tell the user that a file has failed, and return the error for the initiator."""
        cause = getattr(error, "strerror", None) or error
        self.services.report("host_error", f"cannot {doing}: {cause}")
        return CheckCondition(sense)

    def save(self, key: str, value: Any, saved: SavedState | None = None) -> None:
        saved = saved or self.saved
        try:
            saved.put(key, value)
        except OSError as error:
            raise self.file_error(f"save {saved.path}", error, codes.INTERNAL_FAILURE) from None

    def event(self, event_class: EventClass, event: int, status: int, time: int = 0) -> Sense:
        information = int.from_bytes(EventInformation(event, status, time).pack())
        return Sense(SenseKey.UNIT_ATTENTION, self.profile.event_asc, event_class, information)

    def busy_event(self, status: BusyStatus, left: int = 0) -> Sense:
        event = BusyEvent.NO_EVENT if status is BusyStatus.READY else BusyEvent.TIMEOUT
        return self.event(EventClass.DEVICE_BUSY, event, status, min(-(-left // TENTH), 0xFFFF))


class OneShotTimer:
    """A timer that calls `action` when it runs out. Starting it again replaces the old time."""

    def __init__(self, context: UnitContext, action: Callable[[], object]) -> None:
        self._context = context
        self._action = action
        self._handle: TimerHandle | None = None
        self._due = 0
        self.running = False

    @property
    def left(self) -> int:
        return self._due - self._context.services.now if self.running else 0

    def start(self, delay: int) -> None:
        self.stop()
        self._due = self._context.services.now + delay
        self._handle = self._context.services.call_after(delay, self._expire)
        self.running = True

    def stop(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle, self.running = None, False

    async def wait(self) -> None:
        while self.running:
            await self._context.services.sleep(self.left)

    def _expire(self) -> None:
        self._handle, self.running = None, False
        self._action()
