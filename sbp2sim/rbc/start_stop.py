"""START STOP UNIT and PREVENT ALLOW MEDIUM REMOVAL."""

from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import PowerCondition, PreventAllow, StartStopUnit
from sbp2sim.rbc.commands import Access
from sbp2sim.rbc.drive import UnitContext
from sbp2sim.rbc.microcode import Microcode
from sbp2sim.rbc.reservations import Reservations
from sbp2sim.scsi.additional_sense import PowerEvent
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.power import STOPPED, TRAITS, Trigger, change_notice

_DRAFT_CODES: dict[int, Trigger] = {
    PowerCondition.ACTIVE: Trigger.ACTIVE,
    PowerCondition.IDLE: Trigger.IDLE,
    PowerCondition.STANDBY: Trigger.STANDBY,
    PowerCondition.SLEEP: Trigger.SLEEP,
}
_FINAL_CODES = _DRAFT_CODES | {PowerCondition.DEVICE_CONTROL: Trigger.DEVICE_CONTROL}
_SBC3_CODES = _FINAL_CODES | {
    PowerCondition.FORCE_IDLE_0: Trigger.IDLE_TIMER,
    PowerCondition.FORCE_STANDBY_0: Trigger.STANDBY_TIMER,
}
#: By LOEJ and START.
_CONTROL_BITS = (Trigger.STOP, Trigger.START, Trigger.EJECT, Trigger.INSERT)


class StartStop:
    def __init__(
        self,
        drive: UnitContext,
        bay: MediumLoader,
        reservations: Reservations,
        microcode: Microcode,
    ) -> None:
        self._drive = drive
        self._bay = bay
        self._power = bay.power
        self._reservations = reservations
        self._microcode = microcode
        self._codes = _SBC3_CODES if drive.sbc3 else _DRAFT_CODES if drive.draft else _FINAL_CODES

    async def start_stop_unit(self, task: Task, cdb: StartStopUnit) -> None:
        bay, nexus = self._bay, task.nexus
        exempt = cdb.power_condition == 0 and cdb.start == self._drive.settings.stop_conflicts
        if not exempt:
            self._reservations.check(nexus, Access.WRITE)
        trigger = self._trigger(cdb)
        if bay.formatting:
            raise CheckCondition(bay.formatting())
        if trigger is Trigger.SLEEP and bay.prevented:
            raise CheckCondition(codes.ILLEGAL_POWER_REQUEST)
        if trigger is Trigger.START and not bay.present:
            raise CheckCondition(codes.NO_MEDIUM)
        if not self._flush_first(trigger, cdb, nexus):
            return
        if trigger is Trigger.EJECT:
            bay.eject(nexus)
        elif trigger is Trigger.INSERT:
            bay.load()
        else:
            self._change_power(trigger, cdb, nexus)
        self._microcode.activate_deferred(nexus)
        if not cdb.immed:
            await self._power.spin_up.wait()

    async def prevent_allow(self, task: Task, cdb: PreventAllow) -> None:
        if cdb.prevent:
            self._reservations.check(task.nexus, Access.WRITE)
        prevent = bool(cdb.prevent & 1)  # the other bit is for a changer, and there is none
        self._bay.set_prevent(task.nexus, prevent)
        if not self._bay.prevented and self._power.refusal is None:
            self._bay.volume.flush(task.nexus.initiator)

    def _trigger(self, cdb: StartStopUnit) -> Trigger:
        drive = self._drive
        if cdb.power_condition == PowerCondition.START_VALID:
            if cdb.loej and not drive.settings.removable:
                raise codes.invalid(cdb, "loej")
            trigger = _CONTROL_BITS[2 * cdb.loej + cdb.start]
        elif cdb.power_condition in self._codes:
            trigger = self._codes[cdb.power_condition]
        else:
            raise codes.invalid(cdb, "power_condition")
        timers = {Trigger.IDLE_TIMER: drive.mode.idle, Trigger.STANDBY_TIMER: drive.mode.standby}
        if not timers.get(trigger, True):
            raise codes.invalid(cdb, "power_condition")
        if drive.sbc3 and cdb.modifier > (2 if trigger is Trigger.IDLE else 0):
            raise codes.invalid(cdb, "modifier")
        return trigger

    def _flush_first(self, trigger: Trigger, cdb: StartStopUnit, nexus: Nexus) -> bool:
        """Flush if the medium is to go out of reach. False if that failed after IMMED's status."""
        drive, bay, power = self._drive, self._bay, self._power
        if trigger is Trigger.EJECT:
            needed = bay.ejectable()
        else:
            needed = bool(TRAITS[power.after(trigger)].refusal) or trigger is Trigger.STANDBY_TIMER
        if not needed or trigger is Trigger.INSERT:
            return True
        if drive.sbc3 and cdb.noflush:
            bay.volume.postpone_write_back()
            return True
        try:
            bay.volume.flush(nexus.initiator)
        except CheckCondition as error:
            if trigger is not Trigger.EJECT:
                drive.logins.hint(nexus, power.event(PowerEvent.CHANGE_FAILED))
            if not cdb.immed or trigger is Trigger.SLEEP:  # draft 4.2: Sleep ignores IMMED
                raise
            drive.logins.defer(nexus.initiator, error.sense or codes.WRITE_ERROR)
            return False
        return True

    def _change_power(self, trigger: Trigger, cdb: StartStopUnit, nexus: Nexus) -> None:
        drive, power = self._drive, self._power
        before, had_control, after = power.state, power.device_control, power.after(trigger)
        power.apply(trigger, cdb.modifier if drive.sbc3 else 0)
        if trigger is Trigger.DEVICE_CONTROL:
            if not had_control or after is not before:
                drive.logins.announce(change_notice(PowerCondition.DEVICE_CONTROL), nexus)
        elif after is not before:
            self._announce(trigger, nexus, was_stopped=before is STOPPED)

    def _announce(self, trigger: Trigger, nexus: Nexus, *, was_stopped: bool) -> None:
        logins, power = self._drive.logins, self._power
        state = power.state

        def arrived() -> None:
            if power.state is not state:  # a later command cut the spin-up short
                return
            if trigger is not Trigger.START or not was_stopped:
                logins.announce(power.event(PowerEvent.CHANGED), nexus)
            elif self._drive.draft:
                logins.hint_all(codes.MEDIUM_MAY_HAVE_CHANGED)
            else:
                logins.hint_all(power.event(PowerEvent.CHANGED))

        if trigger is Trigger.STOP:
            logins.hint_all(codes.START_NEEDED)
        elif trigger is Trigger.SLEEP:
            logins.announce(change_notice(PowerCondition.SLEEP), nexus)
        else:
            power.when_settled("power", arrived)
