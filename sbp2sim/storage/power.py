"""Power conditions, spin-up, and the idle and standby timers."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import BusyStatus, EventClass, PowerEvent, PowerStatus
from sbp2sim.scsi.sense import Sense, SenseKey
from sbp2sim.storage.context import TENTH, OneShotTimer, UnitContext, nanoseconds


class PowerCondition(IntEnum):
    """The POWER CONDITION field (draft Table 4, and Table 60 of the 2008 proposal)."""

    START_VALID = 0x0
    ACTIVE = 0x1
    IDLE = 0x2
    STANDBY = 0x3
    SLEEP = 0x5
    DEVICE_CONTROL = 0x7
    FORCE_IDLE_0 = 0xA
    FORCE_STANDBY_0 = 0xB


class PowerState(Enum):
    """A power state. The AUTO states are those that the unit has chosen itself."""

    ACTIVE = auto()
    IDLE = auto()
    STANDBY = auto()
    SLEEP = auto()
    STOPPED = auto()
    AUTO_IDLE = auto()
    AUTO_STANDBY = auto()


class Trigger(Enum):
    """What makes the power state change. One that a POWER CONDITION asks for has its code."""

    ACTIVE = PowerCondition.ACTIVE
    IDLE = PowerCondition.IDLE
    STANDBY = PowerCondition.STANDBY
    SLEEP = PowerCondition.SLEEP
    DEVICE_CONTROL = PowerCondition.DEVICE_CONTROL
    IDLE_TIMER = PowerCondition.FORCE_IDLE_0
    STANDBY_TIMER = PowerCondition.FORCE_STANDBY_0
    START = auto()
    STOP = auto()
    ACCESS = auto()
    EJECT = auto()
    INSERT = auto()
    RESET = auto()


ACTIVE, IDLE, STANDBY, SLEEP, STOPPED, AUTO_IDLE, AUTO_STANDBY = PowerState


def _from_any(state: PowerState, but: PowerState | None = None) -> dict[PowerState, PowerState]:
    return {before: state for before in PowerState if before is not but}


#: For each trigger, the state that follows each state. One that is not listed stays.
TRANSITIONS: dict[Trigger, dict[PowerState, PowerState]] = {
    Trigger.ACTIVE: _from_any(ACTIVE),
    Trigger.IDLE: _from_any(IDLE),
    Trigger.STANDBY: _from_any(STANDBY),
    Trigger.SLEEP: _from_any(SLEEP),
    Trigger.DEVICE_CONTROL: {IDLE: AUTO_IDLE, STANDBY: AUTO_STANDBY, SLEEP: AUTO_STANDBY},
    Trigger.START: _from_any(ACTIVE),
    Trigger.STOP: _from_any(STOPPED),
    Trigger.IDLE_TIMER: _from_any(AUTO_IDLE),
    Trigger.STANDBY_TIMER: _from_any(AUTO_STANDBY),
    Trigger.ACCESS: dict.fromkeys((IDLE, STANDBY, STOPPED, AUTO_IDLE, AUTO_STANDBY), ACTIVE),
    Trigger.EJECT: _from_any(STOPPED, but=SLEEP),
    Trigger.INSERT: _from_any(ACTIVE, but=SLEEP),
    Trigger.RESET: _from_any(ACTIVE, but=STOPPED),
}
#: The triggers that take the timers away from the unit. All others but ACCESS give them back.
_COMMANDED = (Trigger.ACTIVE, Trigger.IDLE, Trigger.STANDBY, Trigger.SLEEP, Trigger.STOP)


@dataclass(frozen=True)
class PowerStateInfo:
    """How a unit behaves in one power state."""

    level: int  #: for the draft's power registers
    turning: bool
    status: PowerStatus  #: in a power event, which has no value for Sleep or stopped
    refusal: Sense | None  #: of a command that needs the medium
    ascq: int = 0  #: under 5Eh in REQUEST SENSE


STATE_INFO = {
    ACTIVE: PowerStateInfo(0, True, PowerStatus.ACTIVE, None),
    IDLE: PowerStateInfo(1, True, PowerStatus.IDLE, codes.LOW_POWER, 0x03),
    STANDBY: PowerStateInfo(2, False, PowerStatus.STANDBY, codes.LOW_POWER, 0x04),
    SLEEP: PowerStateInfo(3, False, PowerStatus.STANDBY, codes.LOW_POWER),
    STOPPED: PowerStateInfo(2, False, PowerStatus.STANDBY, codes.START_NEEDED),
    AUTO_IDLE: PowerStateInfo(1, True, PowerStatus.IDLE, None, 0x01),
    AUTO_STANDBY: PowerStateInfo(2, False, PowerStatus.STANDBY, None, 0x02),
}


def change_notice(condition: int) -> Sense:
    """POWER STATE CHANGE TO the condition with that code."""
    return Sense(SenseKey.UNIT_ATTENTION, 0x5E, 0x40 + condition)


class Power:
    """A unit's power state, with its spin-up and its idle and standby timers."""

    def __init__(self, context: UnitContext, write_back: Callable[[], object]) -> None:
        self.state = STOPPED
        self.modifier = 0
        self.device_control = True
        self.spin_up = OneShotTimer(context, self._settle)
        #: Why the medium is out of reach now; None if a command may have it or wait for it.
        self.refusal: Sense | None = None
        self.awake = False
        self._context = context
        chosen = context.settings.wake_on_access
        wakes = context.profile.wake_on_access if chosen is None else chosen
        self._wakeable = {AUTO_IDLE, AUTO_STANDBY, *((IDLE, STANDBY) if wakes else ())}
        if context.profile.start_on_access:
            self._wakeable.add(STOPPED)
        self._write_back = write_back
        self._waking = False  # a spin-up that commands wait for, since none asked for it
        self._users = 0
        self._when_settled: dict[str, Callable[[], object]] = {}
        self._idle = OneShotTimer(context, lambda: self._time_out(Trigger.IDLE_TIMER))
        self._standby = OneShotTimer(context, lambda: self._time_out(Trigger.STANDBY_TIMER))

    def after(self, trigger: Trigger) -> PowerState:
        return TRANSITIONS[trigger].get(self.state, self.state)

    def apply(self, trigger: Trigger, modifier: int = 0) -> None:
        was_turning = STATE_INFO[self.state].turning
        self.state, self.modifier = self.after(trigger), modifier
        if trigger is not Trigger.ACCESS:
            self.device_control = trigger not in _COMMANDED
        if not STATE_INFO[self.state].turning:
            self.spin_up.stop()
        elif not was_turning and (delay := nanoseconds(self._context.settings.spin_up)):
            self.spin_up.start(delay)
            self._waking = trigger is Trigger.ACCESS
        self._settle()

    def spin_up_for(self, delay: int) -> None:
        """Start the medium afresh, so that commands get 02/04/01 for `delay` nanoseconds."""
        self.apply(Trigger.START)
        self.spin_up.start(delay)
        self._waking = False
        self._settle()

    def when_settled(self, topic: str, action: Callable[[], object]) -> None:
        """Call `action` as soon as no spin-up is under way, in place of the topic's last one."""
        if self.spin_up.running:
            self._when_settled[topic] = action
        else:
            action()

    def wake(self) -> None:
        """Become active for a command that needs the medium, if the present state allows that."""
        if self.state in self._wakeable:
            self.apply(Trigger.ACCESS)
            self._context.attentions.advise_all(change_notice(PowerCondition.ACTIVE))
            if self.spin_up.running:
                busy = self._context.busy_event(BusyStatus.WAKING_UP, self.spin_up.left)
                self._context.attentions.advise_all(busy)

    def count_users(self, change: int) -> None:
        """Note that a use of the medium begins (+1) or ends (-1). The timers wait for the last."""
        self._users += change
        if self._context.mode.idle or self._context.mode.standby:
            self.restart_timers()

    def restart_timers(self) -> None:
        self._idle.stop()
        self._standby.stop()
        context = self._context
        unused = not (self._users or self.spin_up.running)
        if not (context.powered and self.device_control and unused):
            return
        if context.mode.idle and self.state is ACTIVE:
            self._idle.start(context.mode.idle_timer * TENTH)
        if context.mode.standby and self.state in (ACTIVE, AUTO_IDLE):
            self._standby.start(context.mode.standby_timer * TENTH)

    def event(self, what: PowerEvent) -> Sense:
        return self._context.event(EventClass.POWER_MANAGEMENT, what, STATE_INFO[self.state].status)

    def power_off(self) -> None:
        for countdown in (self.spin_up, self._idle, self._standby):
            countdown.stop()
        self._when_settled.clear()
        self.state, self.modifier = STOPPED, 0
        self.refusal, self.awake = codes.START_NEEDED, False
        self._context.report("power", "OFF")

    def _time_out(self, trigger: Trigger) -> None:
        if trigger is Trigger.STANDBY_TIMER:
            self._idle.stop()
            self._write_back()
        self.state = self.after(trigger)  # the standby timer runs on through Idle
        self._publish()
        self._context.attentions.advise_all(change_notice(STATE_INFO[self.state].status))

    def _settle(self) -> None:
        self._publish()
        self.restart_timers()
        while self._when_settled and not self.spin_up.running:
            self._when_settled.pop(next(iter(self._when_settled)))()

    def _publish(self) -> None:
        spinning_up = self.spin_up.running
        self.awake = self.state is ACTIVE and not spinning_up
        self.refusal = None if self.state in self._wakeable else STATE_INFO[self.state].refusal
        if spinning_up and not (self.refusal or self._waking):
            self.refusal = codes.BECOMING_READY
        name = self.state.name + ("", ", heads parked", ", heads parked, slow")[self.modifier]
        self._context.report("power", "SPINNING_UP" if spinning_up else name)
