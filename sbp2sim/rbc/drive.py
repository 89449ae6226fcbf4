"""What all parts of the unit share: settings, host, logins, saved state and mode values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sbp2sim.rbc import codes
from sbp2sim.rbc.logins import UnitAttentions
from sbp2sim.rbc.settings import UnitSettings, is_draft
from sbp2sim.scsi.additional_sense import (
    DRAFT_EVENT,
    EVENT,
    BusyEvent,
    BusyStatus,
    EventClass,
    EventInformation,
)
from sbp2sim.scsi.sense import CheckCondition, Sense, SenseKey
from sbp2sim.scsi.unit import TargetServices, Task, TimerHandle
from sbp2sim.storage.saved_state import SavedState

SECOND = 1_000_000_000  # the host counts nanoseconds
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
    host: TargetServices

    def __init__(self, settings: UnitSettings, saved: SavedState) -> None:
        self.settings = settings
        self.saved = saved
        self.draft = is_draft(settings)
        self.sbc3 = "sbc3-power" in settings.enable
        self.powered = False
        self.logins = UnitAttentions()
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
            self.host.report(topic, value)

    def host_error(self, doing: str, error: Exception, sense: Sense) -> CheckCondition:
        """Tell the user that the host's disk has failed us; return the error for the initiator."""
        cause = getattr(error, "strerror", None) or error
        self.host.report("host_error", f"cannot {doing}: {cause}")
        return CheckCondition(sense)

    def save(self, key: str, value: Any, saved: SavedState | None = None) -> None:
        saved = saved or self.saved
        try:
            saved.put(key, value)
        except OSError as error:
            raise self.host_error(f"save {saved.path}", error, codes.INTERNAL_FAILURE) from None

    def event(self, event_class: EventClass, event: int, status: int, time: int = 0) -> Sense:
        information = int.from_bytes(EventInformation(event, status, time).pack())
        asc = DRAFT_EVENT if self.draft else EVENT
        return Sense(SenseKey.UNIT_ATTENTION, asc, event_class, information)

    def busy_event(self, status: BusyStatus, left: int = 0) -> Sense:
        event = BusyEvent.NO_EVENT if status is BusyStatus.READY else BusyEvent.TIMEOUT
        return self.event(EventClass.DEVICE_BUSY, event, status, min(-(-left // TENTH), 0xFFFF))


class OneShotTimer:
    """An alarm that is set for at most one time."""

    def __init__(self, drive: UnitContext, action: Callable[[], object]) -> None:
        self._drive = drive
        self._action = action
        self._alarm: TimerHandle | None = None
        self._due = 0
        self.running = False

    @property
    def left(self) -> int:
        return self._due - self._drive.host.now if self.running else 0

    def start(self, delay: int) -> None:
        self.stop()
        self._due = self._drive.host.now + delay
        self._alarm = self._drive.host.call_after(delay, self._ring)
        self.running = True

    def stop(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm, self.running = None, False

    async def wait(self) -> None:
        while self.running:
            await self._drive.host.sleep(self.left)

    def _ring(self) -> None:
        self._alarm, self.running = None, False
        self._action()


async def reply(task: Task, data: bytes, allocation: int) -> None:
    """Send parameter data, cut to the allocation length."""
    if allocation:
        await task.send(data[:allocation])


async def parameter_list(task: Task, length: int) -> bytes:
    return bytes(await task.receive(length)) if length else b""


async def check_incoming(task: Task) -> None:
    """For a command that acts before it replies: make sure that the reply will not be refused."""
    if await task.data_out_size():
        raise CheckCondition(codes.INVALID_FIELD)
