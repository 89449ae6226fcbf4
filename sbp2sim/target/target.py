"""An SBP-2 target: a node, its agents and its logical units, put together."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from busmodel import Bus, Node, Speed
from busmodel.timeline import nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.events import OperatorAction, TargetAdded
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.rbc import RbcUnit
from sbp2sim.scsi import LogicalUnit, Reset
from sbp2sim.storage import SavedState
from sbp2sim.target import power
from sbp2sim.target.hooks import RequestTag
from sbp2sim.target.login import LoginTable
from sbp2sim.target.management_agent import ManagementAgent
from sbp2sim.target.passwords import Passwords
from sbp2sim.target.port import TargetPort
from sbp2sim.target.registers import TargetRegister
from sbp2sim.target.rom import layout_for, target_rom
from sbp2sim.target.settings import TargetSettings


class Target:
    """A FireWire disk, or whatever its units are. `Simulation.add_target` makes one.

    Its methods are what a person at the device could do. Each is recorded in the trace.
    """

    def __init__(
        self,
        bus: Bus,
        name: str,
        settings: TargetSettings,
        units: Sequence[LogicalUnit],
        saved: Sequence[SavedState],
    ) -> None:
        assert settings.eui64 is not None
        self.name, self.settings, self.units = name, settings, tuple(units)
        self.eui64 = int(settings.eui64, 16)
        #: Messages about files of the host that could not be read or written.
        self.host_errors: list[str] = []
        #: Is given each of those messages as it arises.
        self.on_host_error: Callable[[str], object] = lambda message: None
        rom = target_rom(settings, self.eui64, units)
        self.node = node = Node(bus, name, rom, Speed[settings.speed.upper()])
        self._saved = saved
        self._logins = LoginTable(node, settings, self.units, layout_for(settings, units))
        #: Where faults and quirks attach.
        self.hooks = self._logins.hooks
        passwords = Passwords(settings.password, saved[0], self._host_error)
        self._management = ManagementAgent(self._logins, passwords)
        if settings.profile == "rbc-1997":
            node.space.add(*power.registers(self.units))
        node.on_reset_start = self._bus_reset
        node.csr.on_command_reset = self._command_reset
        for lun, unit in enumerate(units):
            unit.attach(TargetPort(self._logins, self.eui64, lun, self._host_error))
        bus.emit(TargetAdded(name, settings.to_mapping(), self._describe_units(), rom))
        self._start()
        bus.plug(node)

    @property
    def disk(self) -> RbcUnit:
        """The RBC unit at LUN 0, for its eject button and the like."""
        if not isinstance(self.units[0], RbcUnit):
            raise InputError(f"LUN 0 of {self.name!r} is not an RBC unit")
        return self.units[0]

    @property
    def management_agent(self) -> int:
        """The address of the MANAGEMENT_AGENT register."""
        return self._logins.layout.management_agent

    @property
    def powered(self) -> bool:
        return self.node.link_active

    def register_at(self, offset: int) -> RequestTag | None:
        """Say which SBP-2 register starts at this offset of the target, if any does."""
        region = self.node.space.find(offset, 0)
        if isinstance(region, TargetRegister) and region.address == offset:
            return region.tag
        return None

    def power_off(self) -> None:
        """Cut the power: the cache, the logins and unsaved settings are lost."""
        if self.powered:
            self._record("power_off")
            self.node.link_active = False  # the PHY lives on, from the cable
            self._drop_logins()
            for unit in self.units:
                unit.power_off()
            self.hooks.notify_reset("power-cycle")
            self._reset_bus()

    def power_on(self) -> None:
        if not self.powered:
            self._record("power_on")
            self._start()
            self._reset_bus()

    def power_cycle(self) -> None:
        self.power_off()
        self.power_on()

    def unplug(self) -> None:
        """Pull the cable. The target keeps its power, and holds its logins as after a reset."""
        self.node.bus.unplug(self.node)

    def plug(self) -> None:
        self.node.bus.plug(self.node)

    def close(self) -> None:
        """Flush and release every unit, even if one fails. `Simulation.close` calls this."""
        with ExitStack() as stack:
            for saved, unit in zip(self._saved, self.units, strict=True):
                stack.callback(saved.close)
                stack.callback(unit.close)

    def _describe_units(self) -> list[dict[str, object]]:
        return [
            {"class": type(unit).__name__}
            | (unit._describe(self.settings) if isinstance(unit, RbcUnit) else {})
            for unit in self.units
        ]

    def _start(self) -> None:
        settings = self.settings
        self.node.link_active = True
        self.node.csr.power_reset(settings.retry_limit, nanoseconds(settings.split_timeout))
        self._logins.next_id = 0
        for unit in self.units:
            unit.power_on()

    def _reset_bus(self) -> None:
        if self.node.plugged:
            self.node.bus.reset(self.node, long=True)

    def _record(self, action: str) -> None:
        self.node.bus.emit(OperatorAction(self.name, None, action, {}))

    def _host_error(self, message: str) -> None:
        if message not in self.host_errors[-8:] and len(self.host_errors) < 100:
            self.host_errors.append(message)
            self.on_host_error(message)

    def _bus_reset(self) -> None:
        self._management.reset()
        for login in self._logins:
            login.fire(LoginEvent.BUS_RESET)
        self.hooks.notify_reset("bus-reset")

    def _drop_logins(self) -> None:
        self._management.reset()
        for login in self._logins:
            login.fire(LoginEvent.RESET)

    def _command_reset(self) -> None:
        self._drop_logins()
        for unit in self.units:
            unit.reset(Reset.COMMAND, None)
        self.hooks.notify_reset("target-reset")
