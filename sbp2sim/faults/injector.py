"""The faults of one simulation: setting them, clearing them, and those that act on a target."""

import re
from collections.abc import Mapping
from functools import partial

from busmodel import Bus, Event
from busmodel.timeline import FOREVER, SECOND, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded, FaultHit, FaultsCleared
from sbp2sim.faults.commands import FaultedCommand
from sbp2sim.faults.fault import BY_COMMAND, COMMAND_FAULTS, Fault
from sbp2sim.faults.hang import Hang
from sbp2sim.faults.packets import PacketFaults
from sbp2sim.faults.pending import PendingFaults
from sbp2sim.faults.selection import blocks_of, matches_command, matches_function
from sbp2sim.protocol import Function, ManagementOrb, Resp
from sbp2sim.scsi import LogicalUnit
from sbp2sim.target import Target
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.hooks import Execute, OrbTask
from sbp2sim.text import display_name
from sbp2sim.values import quoted, suggestion

_ON_ONE_TARGET = ("power-cut", "reject", "hang", *COMMAND_FAULTS)
#: A hang with no other options than these begins as soon as it is set.
_IMMEDIATE = {"target", "lun", "cure", "scope", "time", "duration"}


class Injector:
    """All the faults that are set. It works through the hooks of the bus and the targets."""

    def __init__(self, bus: Bus, targets: Mapping[str, Target]) -> None:
        self._bus, self._targets, self._timeline = bus, targets, bus.timeline
        self.packets = PacketFaults(bus, targets, self._after_packet)
        self._on_commands = PendingFaults("lba")
        self._on_management = PendingFaults()
        self._hangs: dict[Target, Hang] = {}
        self._wrapped: set[Target] = set()

    def add(self, action: str, options: Mapping[str, object]) -> Fault:
        fault = Fault(action, options)
        needs_target = fault.action in _ON_ONE_TARGET or fault.options.target
        target = self._target(fault) if needs_target else None
        self._check_names(fault, [target] if target else list(self._targets.values()))
        at_command = fault.action == "hang" and fault.given.keys() & set(BY_COMMAND)
        if at_command and target and len(target.units) > 1 and "scope" not in options:
            fault = Fault(action, {**options, "scope": "lun"})
        if fault.options.start == "now":
            fault.open_window(self._timeline.now)
        if not fault.armed:
            self._arm_later(fault)
        self._bus.emit(FaultAdded(fault.action, fault.given))
        if target and fault.action == "hang":
            self.hang(target)
            lun_unknown = fault.options.scope == "lun" and fault.options.lun is None
            if fault.given.keys() <= _IMMEDIATE and not lun_unknown and fault.triggers():
                self._begin_hang(fault, None, None)
        on_orbs = fault.on_commands or fault.action == "reject"
        if target and on_orbs and target not in self._wrapped:
            self._wrapped.add(target)
            target.hooks.wrap(partial(self._execute, target))
            target.hooks.before_management.append(partial(self._before_management, target))
        self._pending(fault).add(fault)
        self.packets.update()
        return fault

    def ignore_packets_until(self, time: int) -> None:
        """Leave the bus until that time, for speed. No fault or quirk may be due before it."""
        if time > self._timeline.now and self._bus.interceptor is self.packets:
            self._bus.interceptor = None
            self._timeline.call_after(time - self._timeline.now, self.packets.update)

    def clear(self) -> None:
        """Remove every fault that is not pinned, and end every hang."""
        self._bus.emit(FaultsCleared())
        self.packets.waking.clear()
        on_packets = self.packets.before_sending, self.packets.on_delivery
        for pending in (*on_packets, self._on_commands, self._on_management):
            for fault in pending.clear():
                if fault.pinned:
                    self._bus.emit(FaultAdded(fault.action, fault.given))
                    pending.add(fault)
        for hang in self._hangs.values():
            hang.end()
        self.packets.update()

    def hang(self, target: Target) -> Hang:
        if target not in self._hangs:
            self._hangs[target] = Hang(target)
        return self._hangs[target]

    def hang_cure(self, target: Target) -> str | None:
        """The mildest reset that would end all of a target's hang; None if it is not hung."""
        return self._hangs[target].cure if target in self._hangs else None

    def _pending(self, fault: Fault) -> PendingFaults:
        if fault.action == "reject":
            return self._on_management
        return self._on_commands if fault.on_commands else self.packets.pending(fault)

    def _arm_later(self, fault: Fault) -> None:
        def listen(event: Event) -> None:
            if isinstance(event, FaultHit) and event.action == fault.options.after:
                fault.armed = True
                unsubscribe()

        # The events are watched, and not the faults, since a replay repeats only those of a reset.
        unsubscribe = self._bus.subscribe(listen, bursts=True)

    def _check_names(self, fault: Fault, targets: list[Target]) -> None:
        name, names, lun = fault.options.sender, self._bus.names, fault.options.lun
        # A socket's clients and the virtual machine join later.
        if name and name not in names and not re.fullmatch(r"client\d+|guest", name):
            raise InputError(f"there is no node named {quoted(name)}{suggestion(name, names)}")
        if lun is not None and targets and all(lun >= len(target.units) for target in targets):
            raise InputError(f"{quoted(targets[0].name)} has no LUN {lun}")

    def _target(self, fault: Fault) -> Target:
        name = fault.options.target or next(iter(self._targets), None)
        if name is None:
            raise InputError(f"a '{fault.action}' fault needs a target; add one first")
        if name not in self._targets:
            hint = suggestion(name, self._targets)
            raise InputError(f"there is no target named {quoted(name)}{hint}")
        return self._targets[name]

    def _after_packet(self, fault: Fault, number: int, lun: int | None) -> None:
        if fault.action == "bus-reset":
            self._bus.reset()
        elif fault.action == "hang":
            self._begin_hang(fault, number, lun)
        else:
            target = self._target(fault)
            target.power_off()
            if fault.options.time:
                self._timeline.call_after(nanoseconds(fault.options.time), target.power_on)
            else:
                target.power_on()

    def _begin_hang(self, fault: Fault, number: int | None, lun: int | None) -> None:
        target, options = self._target(fault), fault.options
        if options.lun is not None or options.scope != "lun":
            lun = options.lun
        scope = "commands" if options.scope == "lun" else options.scope
        name = target.name if lun is None else f"LUN {lun} of {target.name}"
        text = f"{name} is stuck ({scope}) until: {options.cure.replace('-', ' ')}"
        until = FOREVER if options.time is None else self._timeline.now + nanoseconds(options.time)
        if (until := min(until, fault.expires)) < FOREVER:
            text += f", or {(until - self._timeline.now) / SECOND:g} s from now"
        self._bus.emit(FaultHit("hang", number, text))
        self.hang(target).begin(options.cure, scope, lun, until)

    async def _execute(
        self, target: Target, proceed: Execute, unit: LogicalUnit, task: OrbTask
    ) -> None:
        def matches(fault: Fault) -> bool:
            return matches_command(fault, unit, task.cdb[0]) and self._concerns(
                fault, target, task.lun
            )

        blocks = blocks_of(unit, task.cdb) if self._on_commands else (0, 0)
        if faults := self._on_commands.triggered(matches, self._timeline.now, *blocks):
            hang = partial(self._begin_hang, number=None, lun=task.lun)
            await FaultedCommand(
                target, proceed, unit, task, hang, self._on_commands.give_back
            ).run(faults)
        else:
            await proceed(unit, task)

    def _before_management(self, target: Target, orb: ManagementOrb, lun: int | None) -> None:
        def matches(fault: Fault) -> bool:
            return matches_function(fault, orb.function) and self._concerns(fault, target, lun)

        for fault in self._on_management.triggered(matches, self._timeline.now):
            function, options = display_name(Function, orb.function), fault.options
            self._bus.emit(FaultHit("reject", None, f"{function} is not carried out"))
            raise RequestFailed(options.sbp_status, Resp(options.resp), dead=bool(options.dead))

    def _concerns(self, fault: Fault, target: Target, lun: int | None) -> bool:
        return self._target(fault) is target and fault.options.lun in (None, lun)
