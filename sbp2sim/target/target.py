"""An SBP-2 target: a node, its agents and its logical units, put together."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from busmodel import Bus, Node, Speed
from busmodel.codes import MAX_PAYLOAD
from busmodel.timeline import nanoseconds
from configrom import parse_rom
from sbp2sim.errors import InputError
from sbp2sim.events import OperatorAction, TargetAdded
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.protocol.unit_directory import units_in
from sbp2sim.scsi import LogicalUnit, Reset
from sbp2sim.storage import SavedState
from sbp2sim.target import power, rom, served_rom
from sbp2sim.target.hooks import RequestTag
from sbp2sim.target.layout import UnitDirectory, directories_for, listed_indexes
from sbp2sim.target.login import LoginTable
from sbp2sim.target.management_agent import ManagementAgent
from sbp2sim.target.passwords import Passwords
from sbp2sim.target.port import TargetPort
from sbp2sim.target.registers import TargetRegister
from sbp2sim.target.settings import TargetSettings
from sbp2sim.units import StorageUnit, describe_unit


class Target:
    """An SBP-2 target on the bus, with its logical units. `Simulation.add_target` makes one.

    The methods for its power and cable are recorded in the trace.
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
        self.name, self.settings = name, settings
        #: The logical units. A unit's index is its LUN, unless a served ROM numbers it otherwise.
        self.units = tuple(units)
        self.eui64 = int(settings.eui64, 16)
        #: Messages about image or state files that could not be read or written.
        self.host_errors: list[str] = []
        #: A function that is called with each of those messages as it arises.
        self.on_host_error: Callable[[str], object] = lambda message: None
        image = rom.target_rom(settings, self.eui64, units)
        self.node = node = Node(bus, name, image, Speed[settings.speed.upper()])
        self._saved = saved
        node.link_speed = rom.top_link_speed(settings)
        node.max_rec = MAX_PAYLOAD[node.link_speed]
        if rom.has_power_registers(settings):
            node.space.add(*power.registers(self.units))
        directories = self._directories()
        self._logins = LoginTable(node, settings, self.units, directories)
        #: The places where faults and quirks attach.
        self.hooks = self._logins.hooks
        self._first = min(listed_indexes(directories), default=0)
        passwords = Passwords(settings.password, saved[self._first], self._host_error)
        self._management = [ManagementAgent(self._logins, each, passwords) for each in directories]
        node.on_reset_start = self._bus_reset
        node.csr.on_command_reset = self._command_reset
        for lun, unit in enumerate(units):
            unit.attach(TargetPort(self._logins, self.eui64, lun, self._host_error))
        if bus.listeners:
            described = [describe_unit(unit, settings.unit) for unit in units]
            bus.emit(TargetAdded(name, settings.to_mapping(), described, image))
        self._start()
        bus.plug(node)

    @property
    def disk(self) -> StorageUnit:
        """The first logical unit, for its eject button and the like."""
        unit = self.units[self._first]
        if not isinstance(unit, StorageUnit):
            raise InputError(f"LUN {self._first} of {self.name!r} is not a disk or a drive")
        return unit

    def unit_at(self, lun: int, management_agent: int | None = None) -> LogicalUnit | None:
        """The logical unit that a driver reaches by this number, if there is one.

        `management_agent` chooses among the unit directories of a served ROM.
        """
        for directory in self._logins.directories:
            if lun in directory.luns and management_agent in (None, directory.management_agent):
                return self.units[directory.luns[lun]]
        return None

    @property
    def management_agent(self) -> int:
        """The address of the MANAGEMENT_AGENT register of the first unit directory."""
        return self._logins.directories[0].management_agent

    @property
    def powered(self) -> bool:
        """Whether the target has power."""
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
        """Restore the power. The target starts afresh and resets the bus."""
        if not self.powered:
            self._record("power_on")
            self._start()
            self._reset_bus()

    def power_cycle(self) -> None:
        """Cut the power and restore it at once."""
        self.power_off()
        self.power_on()

    def unplug(self) -> None:
        """Pull the cable. The target keeps its power, and treats this as a bus reset."""
        self.node.bus.unplug(self.node)

    def plug(self) -> None:
        """Plug the cable in again."""
        self.node.bus.plug(self.node)

    def close(self) -> None:
        """Flush and release every unit, even if one fails. `Simulation.close` calls this."""
        with ExitStack() as stack:
            for saved, unit in zip(self._saved, self.units, strict=True):
                stack.callback(saved.close)
                stack.callback(unit.close)

    def _directories(self) -> list[UnitDirectory]:
        """The unit directories to serve. An unusual ROM also sets the node's limits."""
        settings, count = self.settings, len(self.units)
        luns = {lun: lun for lun in range(count)}
        own = UnitDirectory(settings.management_agent, rom.orb_size(settings, self.units), luns)
        if settings.rom is None and not rom.is_unusual(settings):
            own.fast_start = rom.FAST_START if settings.fast_start else None
            return [own]
        served = parse_rom(self.node.rom)
        if settings.rom is None:
            served_rom.apply_limits(self.node, served.bus_info)
            return directories_for(units_in(served))
        directories = directories_for(units_in(served)) or [own]
        if not settings.obey_rom:
            return [UnitDirectory(directories[0].management_agent, directories[0].orb_size, luns)]
        served_rom.apply_limits(self.node, served.bus_info)
        for text in served_rom.contradictions(served, settings, self.units):
            warnings.warn(f"{self.name} does not follow its ROM: {text}", stacklevel=4)
        for index in range(max(listed_indexes(directories), default=-1) + 1, count):
            directories[0].luns.setdefault(index, index)  # more units than the ROM lists
        for directory in directories:
            directory.luns = {lun: index for lun, index in directory.luns.items() if index < count}
        return directories

    def _start(self) -> None:
        settings = self.settings
        self.node.link_active = True
        self.node.csr.power_reset(settings.retry_limit, nanoseconds(settings.split_timeout))
        self._logins.power_on()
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
        for agent in self._management:
            agent.reset()
        for login in self._logins:
            login.fire(LoginEvent.BUS_RESET)
        self.hooks.notify_reset("bus-reset")

    def _drop_logins(self) -> None:
        for agent in self._management:
            agent.reset()
        for login in self._logins:
            login.fire(LoginEvent.RESET)

    def _command_reset(self) -> None:
        self._drop_logins()
        for unit in self.units:
            unit.reset(Reset.COMMAND, None)
        self.hooks.notify_reset("target-reset")
