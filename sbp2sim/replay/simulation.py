"""The new targets of a replay, and the resets and operator actions that are repeated on them."""

import dataclasses
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from busmodel import BusReset, Event, Link, Plug, Speed, TopologyError, Unplug
from busmodel.topology import SelfId
from sbp2sim import events
from sbp2sim.errors import InputError, Sbp2SimError
from sbp2sim.faults import quirks
from sbp2sim.faults.fault import DELAY_FAULTS, RESET_FAULTS
from sbp2sim.replay.bus import RecordedNode, ReplayBus
from sbp2sim.replay.media import ReplayMedium, ReplayState
from sbp2sim.scsi import LogicalUnit
from sbp2sim.scsi.settings import DEFAULT_BLOCKS, MAX_BLOCKS
from sbp2sim.simulation import PathLike, Simulation
from sbp2sim.target import Target, TargetSettings
from sbp2sim.target.settings import flatten, lun_setting
from sbp2sim.units import UNITS, StorageUnit, UnitSettings, operator_action, rebuild_unit
from sbp2sim.values import quoted

Units = Sequence[LogicalUnit] | Mapping[str, Sequence[LogicalUnit]]

_TARGET_ACTIONS = {"power_off": Target.power_off, "power_on": Target.power_on}
#: What a served ROM decides; the second group only where the recording did not choose it.
_FROM_ROM = ("luns", "max_reconnect", "ordered", "device_type", "fast_start", "obey_rom")
_DEFAULTS_FROM_ROM = ("speed", "profile", "enable")
_NO_STATE = {"version": 1, "values": {}}


class ReplaySimulation(Simulation):
    """A simulation whose targets are built from a recording.

    `overrides` replace recorded settings. `note` is called with what cannot be done as recorded.
    """

    bus: ReplayBus

    def __init__(
        self,
        trace: PathLike | None,
        overrides: Mapping[str, object],
        units: Units | None,
        note: Callable[[str], object],
    ) -> None:
        super().__init__(trace, bus=ReplayBus())
        # By the fields of `MediumContent`. Targets close first, for they flush to the media.
        self._media = defaultdict[tuple[str, int, int, bool], ReplayMedium](ReplayMedium)
        self.on_close(self._close_media)
        #: The targets as they were recorded.
        self.recorded: dict[str, events.TargetAdded] = {}
        self.on_unit: Callable[[StorageUnit], object] = lambda unit: None
        self.overrides = flatten(overrides)
        self._units, self._note = units, note
        self.bus.emit_packets = trace is not None
        self._recorded_nodes: dict[str, RecordedNode] = {}
        self._changes: dict[tuple[str, int], events.MediumChange] = {}
        self._numbers: Counter[tuple[str, int]] = Counter()

    def _close_media(self) -> None:
        for medium in self._media.values():
            medium.close()

    def preload(self, event: Event) -> bool:
        """Take in an event whose time does not matter; False for any other."""
        if isinstance(event, events.MediumContent):
            medium = self._media[event.node, event.lun, event.medium, event.objects]
            medium.preload(event.offset, event.data)
        elif isinstance(event, events.TargetAdded):
            self.recorded[event.node] = event
        else:
            if isinstance(event, events.UnitChange) and event.topic == "host_error":
                self._note(f"a file failed during the recording, and does not now: {event.value}")
            return False
        return True

    def apply(self, event: Event) -> None:
        """Repeat what a recorded event describes. Raises InputError if it makes no sense."""
        try:
            match event:
                case BusReset():
                    self._identify(event)
                case events.LoginChange():
                    self.bus.reset()
                case Plug():
                    self._plug(event)
                case Unplug():
                    self.bus.unplug(self._link(event.node))
                case events.OperatorAction():
                    self._operate(event)
                case events.MediumChange():
                    self._changes[event.node, event.lun] = event
                    self._numbers[event.node, event.lun] += bool(event.medium)
                case events.FaultAdded() if event.action not in RESET_FAULTS + DELAY_FAULTS:
                    # A trace leaves out this scope, which is not the default with several LUNs.
                    scope = {"scope": "commands"} if event.action == "hang" else {}
                    self.faults.add(event.action, scope | event.options)
                case events.FaultsCleared():
                    self.clear_faults()
                case _:
                    self.bus.emit(dataclasses.replace(event))
        except TopologyError as error:
            raise InputError(str(error)) from None

    def _link(self, name: str) -> Link:
        if name in self.targets:
            return self.targets[name].node
        if name not in self._recorded_nodes:
            self._recorded_nodes[name] = RecordedNode(self.bus, name, Speed.S3200)
        return self._recorded_nodes[name]

    def _plug(self, event: Plug) -> None:
        if event.node in self.recorded and event.node not in self.targets:
            self._build(self.recorded[event.node])
            return
        link = self._link(event.node)
        if isinstance(link, RecordedNode):
            if not 0 <= event.speed <= Speed.S3200:
                raise InputError(f"{event.speed} is not a speed code")
            link.speed = Speed(event.speed)
        self.bus.plug(link, self._link(event.to) if event.to else None)

    def _identify(self, reset: BusReset) -> None:
        links, self_ids = [self._link(name) for name in reset.nodes], list(reset.self_ids)
        for phy_id, (link, value) in enumerate(zip(links, reset.self_ids, strict=False)):
            self_id = SelfId.unpack(value.to_bytes(4))
            if isinstance(link, RecordedNode):
                link.link_active = self_id.link_active
            elif "speed" in self.overrides:
                changed = dataclasses.replace(self_id, sp=min(link.speed, Speed.S800))
                self_ids[phy_id] = int.from_bytes(changed.pack())
        try:
            if len(set(links)) < len(links):
                raise IndexError
            self.bus.identify(dataclasses.replace(reset, self_ids=tuple(self_ids)), links)
        except IndexError:
            raise InputError("the reset's nodes and self-IDs are not those of a bus") from None

    def _settings(self, recorded: events.TargetAdded) -> dict[str, object]:
        given, overrides = dict(recorded.settings), self.overrides
        if given.get("rom") is not None:
            given["rom"] = recorded.rom.hex()  # never the name of a file
            given.setdefault("obey_rom", False)  # only release 0.1.0 leaves it out
        if "quirks" in overrides:
            old = TargetSettings.from_mapping(given).quirks
            for name, value in quirks.settings_for(old).items():
                if given.get(name) == value:
                    del given[name]
            given |= quirks.settings_for(TargetSettings.from_mapping(overrides).quirks)
        else:
            # What the trace leaves out was at its default, whatever its quirks imply today.
            implied = quirks.settings_for(TargetSettings.from_mapping(given).quirks)
            given = {name: getattr(TargetSettings(), name) for name in implied} | given
        if "rom" in overrides:
            defaults, had_rom = TargetSettings().to_mapping(), given.get("rom") is not None
            for name, value in list(given.items()):
                unchosen = name in _DEFAULTS_FROM_ROM and value in (defaults[name], [])
                if name in _FROM_ROM or unchosen or (had_rom and lun_setting(name)):
                    del given[name]
        return given | overrides

    def _build(self, recorded: events.TargetAdded) -> None:
        name, given = recorded.node, self._settings(recorded)
        units = self._given_units(recorded)
        if units is None:
            chosen = self.resolve_settings(given, len(recorded.units))
            units = [self._unit(recorded, lun, chosen.for_lun(lun)) for lun in range(chosen.luns)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            target = self.add_target(name, image=None, units=units, **given)
        for warning in caught:
            self._note(str(warning.message))
        for lun, unit in enumerate(target.units):
            if isinstance(unit, StorageUnit):
                if not self.bus.emit_packets:
                    unit.loader.recorder = None
                self.on_unit(unit)
                unit.loader.medium_factory = partial(self._inserted, name, lun, unit)

    def _given_units(self, recorded: events.TargetAdded) -> Sequence[LogicalUnit] | None:
        if isinstance(self._units, Mapping):
            return self._units.get(recorded.node)
        ours = [kind.__name__ for kind in UNITS.values()]
        if len(self.recorded) > 1 and all(unit.get("class") in ours for unit in recorded.units):
            return None  # the sequence is for the target that has units of the program's own
        units, self._units = self._units, None
        return units

    def _unit(self, recorded: events.TargetAdded, lun: int, settings: UnitSettings) -> LogicalUnit:
        described = recorded.units[lun] if lun < len(recorded.units) else {}
        was = described.get("settings", recorded.settings)
        if not isinstance(was, dict):
            raise InputError(f"LUN {lun} of {quoted(recorded.node)} has bad settings")
        prefix = f"lun{lun}."
        if "settings" in described and not any(n.startswith(prefix) for n in recorded.settings):
            # The program made this unit, so the target's settings say nothing of it.
            names = {name.removeprefix(prefix) for name in self.overrides}
            changed = {
                f.name: getattr(settings, f.name) for f in settings.declared() if f.name in names
            }
            settings = UnitSettings.from_mapping(was | changed)
        medium, saved = self._medium(recorded.node, lun, 0, described)
        blocks = _count(described.get("blocks", DEFAULT_BLOCKS))
        if settings.blocks is None:
            medium.size = blocks * _count(was.get("block_size", settings.block_size))
        else:
            medium.size = settings.blocks * settings.block_size
        unit = rebuild_unit(described, settings, medium, saved)
        if (name := described.get("class")) not in (None, type(unit).__name__):
            self._note(
                f"the class {quoted(name)} is not loaded, so {type(unit).__name__} stands in"
            )
        return unit

    def _medium(
        self, node: str, lun: int, number: int, described: dict[str, Any]
    ) -> tuple[ReplayMedium, ReplayState]:
        medium = self._media[node, lun, number, False]
        medium.read_only = bool(described.get("read_only"))
        saved = ReplayState.from_snapshot(described.get("saved", _NO_STATE))
        saved.space = self._media[node, lun, number, True]
        return medium, saved

    def _inserted(
        self, node: str, lun: int, unit: StorageUnit, image: object, blocks: int | None
    ) -> tuple[ReplayMedium, ReplayState] | None:
        """The medium for an `insert`: the recorded one, whatever file it names."""
        if (change := self._changes.pop((node, lun), None)) is None:
            raise InputError("the trace does not describe the medium that is inserted")
        size = _count(change.blocks) * unit.block_size
        if not change.medium:
            unit.medium.size = size
            return None
        medium, saved = self._medium(node, lun, self._numbers[node, lun], change.medium)
        medium.size = size
        return medium, saved

    def _operate(self, event: events.OperatorAction) -> None:
        target, action = self.targets.get(event.node), event.action
        if target is None:
            raise InputError(f"there is no target named {quoted(event.node)}")
        try:
            if event.lun is None and action in _TARGET_ACTIONS:
                _TARGET_ACTIONS[action](target)
                return
            if event.lun is None or not 0 <= event.lun < len(target.units):
                raise InputError(f"{quoted(action)} is for a LUN that the target lacks")
            self._call(operator_action(target.units[event.lun], action), event)
        except InputError as error:
            if not self.overrides:
                raise
            self._note(f"{action.replace('_', ' ')} is left out: {error}")

    def _call(self, method: Callable[..., object], event: events.OperatorAction) -> None:
        try:
            method(**event.arguments)
        except TypeError:
            raise InputError(f"{quoted(event.action)} does not take these arguments") from None
        except InputError:
            raise
        except Sbp2SimError:
            pass  # it failed like this after it was recorded, too


def _count(value: object) -> int:
    if type(value) is not int or not 1 <= value <= MAX_BLOCKS:
        raise InputError(f"a medium cannot have {quoted(value)} as a size")
    return value
