"""The faults of one simulation: setting them, clearing them, and those that act on a target."""

import re
from collections.abc import Mapping
from functools import partial

from busmodel import Bus
from busmodel.timeline import nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.events import FaultAdded, FaultHit, FaultsCleared
from sbp2sim.faults.fault import Fault
from sbp2sim.faults.hang import Hang
from sbp2sim.faults.packets import PacketFaults
from sbp2sim.faults.pending import PendingFaults
from sbp2sim.faults.selection import blocks_of
from sbp2sim.scsi import CheckCondition, LogicalUnit, Sense
from sbp2sim.target import Target
from sbp2sim.target.hooks import Execute, OrbTask
from sbp2sim.values import quoted, suggestion


class Injector:
    """All the faults that are set. It works through the hooks of the bus and the targets."""

    def __init__(self, bus: Bus, targets: Mapping[str, Target]) -> None:
        self._bus, self._targets, self._timeline = bus, targets, bus.timeline
        self.packets = PacketFaults(bus, targets, self._after_packet)
        self._on_commands = PendingFaults()
        self._hangs: dict[Target, Hang] = {}
        self._wrapped: set[Target] = set()

    def add(self, action: str, options: Mapping[str, object]) -> Fault:
        fault = Fault(action, options)
        needs_target = fault.action in ("power-cut", "check", "hang") or fault.options.target
        target = self._target(fault) if needs_target else None
        name, names = fault.options.sender, self._bus.names
        # A socket's clients and the virtual machine join later.
        if name and name not in names and not re.fullmatch(r"client\d+|guest", name):
            raise InputError(f"there is no node named {quoted(name)}{suggestion(name, names)}")
        if fault.action == "check" and fault.options.time is not None:
            fault.expires = self._timeline.now + nanoseconds(fault.options.time)
        self._bus.emit(FaultAdded(fault.action, fault.given))
        if target and fault.action == "hang":
            self.hang(target)
            if fault.given.keys() <= {"target", "cure", "scope"} and fault.triggers():
                self._begin_hang(fault, None)
        if target and fault.on_commands and target not in self._wrapped:
            self._wrapped.add(target)
            target.hooks.wrap(partial(self._execute, target))
        (self._on_commands if fault.on_commands else self.packets.pending(fault)).add(fault)
        self.packets.update()
        return fault

    def move(self, fault: Fault, packet: int) -> None:
        """Have a fault that waits for one packet's number wait for another's, with no event."""
        self.packets.pending(fault).move(fault, packet)

    def clear(self) -> None:
        """Remove every fault that is not pinned, and end every hang."""
        self._bus.emit(FaultsCleared())
        for pending in self.packets.before_sending, self.packets.on_delivery, self._on_commands:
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

    def _target(self, fault: Fault) -> Target:
        name = fault.options.target or next(iter(self._targets), None)
        if name is None:
            raise InputError(f"a '{fault.action}' fault needs a target; add one first")
        if name not in self._targets:
            hint = suggestion(name, self._targets)
            raise InputError(f"there is no target named {quoted(name)}{hint}")
        return self._targets[name]

    def _after_packet(self, fault: Fault, number: int) -> None:
        if fault.action == "bus-reset":
            self._bus.reset()
        elif fault.action == "hang":
            self._begin_hang(fault, number)
        else:
            target = self._target(fault)
            target.power_off()
            if fault.options.time:
                self._timeline.call_after(nanoseconds(fault.options.time), target.power_on)
            else:
                target.power_on()

    def _begin_hang(self, fault: Fault, number: int | None) -> None:
        target, options = self._target(fault), fault.options
        text = f"{target.name} is stuck ({options.scope}) until: {options.cure.replace('-', ' ')}"
        self._bus.emit(FaultHit("hang", number, text))
        self.hang(target).begin(options.cure, options.scope)

    async def _execute(
        self, target: Target, proceed: Execute, unit: LogicalUnit, task: OrbTask
    ) -> None:
        def matches(fault: Fault) -> bool:
            return self._target(fault) is target and fault.options.opcode in (None, task.cdb[0])

        pending, now = self._on_commands, self._timeline.now
        for fault in (
            pending.triggered(matches, now, lba=blocks_of(unit, task.cdb)) if pending else ()
        ):
            if fault.options.sense is not None:
                self._bus.emit(FaultHit("check", None, f"command {task.cdb[0]:02X}h is not run"))
                raise CheckCondition(Sense(*bytes.fromhex(fault.options.sense.replace("/", ""))))
            self._begin_hang(fault, None)
        await proceed(unit, task)
