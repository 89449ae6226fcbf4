"""START STOP UNIT and PREVENT ALLOW MEDIUM REMOVAL.

We read the START STOP UNIT proposal of 2008, which `enable=sbc3-power` adds to RBC, as follows:

- It makes Sleep obsolete. Sleep stays, because ISO 4.3.1 needs it.
- Its modifier, NOFLUSH and the codes Ah and Bh are reserved in plain RBC, which ignores the bits
  and refuses the codes with 05/24/00. Modifier 0, which it marks as reserved, means none.
- Its LU_CONTROL enables the idle timer but "disables" the standby timer. We enable both, and leave
  a stopped unit stopped (draft 4.2).
- It deletes the rule that a commanded power condition persists, while the draft refuses commands
  in one. We infer that access wakes the unit, and that the timers stay off.
"""

from dataclasses import replace

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.additional_sense import PowerEvent
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.describe import code_words, flags
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.power import STATE_INFO, STOPPED, PowerCondition, Trigger, change_notice
from sbp2sim.storage.unit import StorageUnit

#: By LOEJ and START.
_CONTROL_BITS = (Trigger.STOP, Trigger.START, Trigger.EJECT, Trigger.INSERT)


@wire(size=6)
class StartStopUnit(Wire):
    """The CDB of START STOP UNIT (draft Table 3, and Table 59 of the 2008 proposal)."""

    opcode: int = opcode_field(0x1B)
    immed: bool = bits(1, "Return status at once", at=byte(1, 0))
    modifier: int = bits(4, "Power condition modifier (SBC-3)", at=byte(3, 3))
    power_condition: int = bits(4, "The condition to enter", codes=PowerCondition)
    noflush: bool = bits(1, "Keep the cache unwritten (SBC-3)", at=byte(4, 2))
    loej: bool = bits(1, "Load or eject the medium")
    start: bool = bits(1, "Make ready, not stop")
    control: int = control_field(5)


def _describe(cdb: StartStopUnit) -> list[str]:
    action = ("stop", "start", "eject", "load")[2 * cdb.loej + cdb.start]
    return [
        code_words(PowerCondition, cdb.power_condition) if cdb.power_condition else action,
        f"modifier {cdb.modifier}" if cdb.modifier else "",
        *flags(cdb, "immed", "noflush"),
    ]


@command("START STOP UNIT", 0x1B, StartStopUnit, describe=_describe)
async def start_stop_unit(unit: StorageUnit, task: Task, cdb: StartStopUnit) -> None:
    loader, nexus = unit.loader, task.nexus
    if cdb.power_condition or cdb.start != unit.settings.stop_conflicts:
        unit.reservations.check(nexus, Access.WRITE)
    trigger = _trigger(unit, cdb)
    if loader.format_sense:
        raise CheckCondition(loader.format_sense())
    if trigger is Trigger.SLEEP and loader.preventers:  # RBC 4.3.1
        raise CheckCondition(codes.ILLEGAL_POWER_REQUEST)
    if trigger is Trigger.START and not loader.present:
        raise CheckCondition(codes.NO_MEDIUM)
    if not _flush_first(unit, trigger, cdb, nexus):
        return
    if trigger is Trigger.EJECT:
        loader.eject(nexus)
    elif trigger is Trigger.INSERT:
        loader.load(nexus)
    else:
        _change_power(unit, trigger, cdb.modifier * unit.profile.power_modifiers, nexus)
    unit.microcode.activate_deferred(nexus)
    if not cdb.immed:
        await loader.power.spin_up.wait()


def _trigger(unit: StorageUnit, cdb: StartStopUnit) -> Trigger:
    if cdb.power_condition == PowerCondition.START_VALID:
        if cdb.loej and not unit.settings.removable:
            raise codes.invalid(cdb, "loej")
        trigger = _CONTROL_BITS[2 * cdb.loej + cdb.start]
    elif cdb.power_condition in unit.profile.power_conditions:
        trigger = Trigger(cdb.power_condition)
    else:
        raise codes.invalid(cdb, "power_condition")
    mode = unit.context.mode
    if not {Trigger.IDLE_TIMER: mode.idle, Trigger.STANDBY_TIMER: mode.standby}.get(trigger, True):
        raise codes.invalid(cdb, "power_condition")
    if unit.profile.power_modifiers and cdb.modifier > (2 if trigger is Trigger.IDLE else 0):
        raise codes.invalid(cdb, "modifier")
    return trigger


def _flush_first(unit: StorageUnit, trigger: Trigger, cdb: StartStopUnit, nexus: Nexus) -> bool:
    """Flush if the medium is to go out of reach. False if that failed after IMMED's status."""
    attentions, loader, power = unit.context.attentions, unit.loader, unit.loader.power
    if trigger is Trigger.EJECT:
        needed = loader.ejectable()
    else:
        needed = bool(STATE_INFO[power.after(trigger)].refusal) or trigger is Trigger.STANDBY_TIMER
    if not needed or trigger is Trigger.INSERT:
        return True
    if cdb.noflush and unit.profile.power_modifiers:
        loader.volume.postpone_write_back()
        return True
    try:
        loader.volume.flush(nexus.initiator)
    except CheckCondition as error:
        if trigger is not Trigger.EJECT:
            attentions.advise(nexus, power.event(PowerEvent.CHANGE_FAILED))
        if not cdb.immed or trigger is Trigger.SLEEP:  # draft 4.2: Sleep ignores IMMED
            raise
        attentions.defer(nexus.initiator, error.sense or codes.WRITE_ERROR)
        return False
    return True


def _change_power(unit: StorageUnit, trigger: Trigger, modifier: int, nexus: Nexus) -> None:
    attentions, power = unit.context.attentions, unit.loader.power
    before, had_control, after = power.state, power.device_control, power.after(trigger)

    def arrived() -> None:
        if power.state is not after:  # a later command cut the spin-up short
            return
        if trigger is not Trigger.START or before is not STOPPED:
            attentions.post_change(power.event(PowerEvent.CHANGED), nexus)
        elif unit.profile.readiness_advisories:
            attentions.advise_all(codes.MEDIUM_MAY_HAVE_CHANGED)
        else:
            attentions.advise_all(power.event(PowerEvent.CHANGED))
            if unit.profile.announces_start and unit.settings.removable:
                attentions.post_to_others(unit.loader.new_medium(), nexus)

    power.apply(trigger, modifier)
    if trigger is Trigger.DEVICE_CONTROL:
        if not had_control or after is not before:
            attentions.post_change(change_notice(PowerCondition.DEVICE_CONTROL), nexus)
    elif after is before:
        return
    elif trigger is Trigger.STOP:
        attentions.advise_all(codes.START_NEEDED)
    elif trigger is Trigger.SLEEP:
        attentions.post_change(change_notice(PowerCondition.SLEEP), nexus)
    else:
        power.when_settled("power", arrived)


@wire(size=6)
class PreventAllow(Wire):
    """The CDB of PREVENT ALLOW MEDIUM REMOVAL."""

    opcode: int = opcode_field(0x1E)
    prevent: int = bits(2, "Bit 0 locks the drive, bit 1 a changer", at=byte(4, 1))
    control: int = control_field(5)


def _describe_lock(cdb: PreventAllow) -> list[str]:
    return ["prevent" if cdb.prevent & 1 else "allow"]


@command("PREVENT ALLOW MEDIUM REMOVAL", 0x1E, PreventAllow, describe=_describe_lock)
async def prevent_allow(unit: StorageUnit, task: Task, cdb: PreventAllow) -> None:
    if cdb.prevent:
        unit.reservations.check(task.nexus, Access.WRITE)
    (unit.loader.prevent if cdb.prevent & 1 else unit.loader.allow)(task.nexus)
    if not unit.loader.preventers and unit.loader.power.refusal is None:  # RBC 4.3.0
        unit.loader.volume.flush(task.nexus.initiator)


#: The same command for a unit that has no changer and no persistent lock, and so refuses bit 1.
plain_prevent_allow = replace(prevent_allow, unsupported=bytes([0, 0, 0, 0x02]))
