"""The kinds of logical unit: the one table from a profile's name to its class, and all its uses."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from sbp2sim.errors import InputError
from sbp2sim.mmc import CdromUnit
from sbp2sim.rbc import RbcUnit
from sbp2sim.sbc import SbcUnit
from sbp2sim.scanner import ScannerUnit
from sbp2sim.scsi import CommandDefinition, DeviceType, LogicalUnit
from sbp2sim.scsi.describe import CdbInfo, describe_command
from sbp2sim.scsi.device_types import BLOCK_DEVICES, PRIMARY_OPCODES
from sbp2sim.scsi.settings import UnitSettings
from sbp2sim.storage import Medium, SavedState, StorageUnit, open_medium
from sbp2sim.storage.image import PathLike
from sbp2sim.storage.profile import Profile
from sbp2sim.values import quoted

__all__ = [
    "CdbInfo",
    "CdromUnit",
    "RbcUnit",
    "SbcUnit",
    "ScannerUnit",
    "StorageUnit",
    "UnitSettings",
    "describe_cdb",
    "open_unit",
]

#: The class for each value of the setting `profile`.
UNITS: dict[str, type[StorageUnit]] = {
    name: kind for kind in (RbcUnit, SbcUnit, CdromUnit, ScannerUnit) for name in kind.PROFILES
}

#: The profile that speaks the commands of each device type.
PROFILE_OF_TYPE: dict[int, str] = {
    DeviceType.DISK: "sbc",
    DeviceType.CDROM: "cdrom",
    DeviceType.SCANNER: "scanner",
    DeviceType.RBC: "rbc",
}


def profile_for(settings: UnitSettings) -> Profile:
    """The commands, pages and rules of a unit with these settings."""
    return UNITS[settings.profile].profile_for(settings)


def device_type_of(settings: UnitSettings) -> int:
    """The device type that a unit with these settings reports."""
    chosen = settings.device_type
    return profile_for(settings).device_type if chosen is None else chosen


def _commands(*names: str) -> dict[int, CommandDefinition]:
    """The commands of these profiles. Where several have an opcode, the first one counts."""
    profiles = [profile_for(UnitSettings(profile=name, removable=True)) for name in names]
    return {opcode: it for each in reversed(profiles) for opcode, it in each.by_opcode.items()}


# Drivers try one block device's commands on another, so all of them are named on each.
_BLOCK_COMMANDS = _commands("rbc", "rbc-1997", "sbc", "cdrom")
_PRIMARY_COMMANDS = {opcode: _BLOCK_COMMANDS[opcode] for opcode in PRIMARY_OPCODES}
_COMMANDS_OF_TYPE: dict[int | None, dict[int, CommandDefinition]] = {
    None: _BLOCK_COMMANDS,
    **dict.fromkeys(BLOCK_DEVICES, _BLOCK_COMMANDS | _commands("sbc")),
    DeviceType.RBC: _BLOCK_COMMANDS,
    DeviceType.CDROM: _BLOCK_COMMANDS | _commands("cdrom", "sbc"),
    DeviceType.SCANNER: _PRIMARY_COMMANDS | _commands("scanner"),
}


def describe_cdb(
    cdb: bytes, settings: UnitSettings | None = None, device_type: int | None = None
) -> CdbInfo:
    """Decode any bytes as a CDB for a unit of this device type, or with these `settings`.

    With neither, the unit is taken for a disk or a CD drive.
    """
    opcode = cdb[0] if cdb else -1
    if settings and device_type is None:
        device_type = device_type_of(settings)
    command = _COMMANDS_OF_TYPE.get(device_type, _PRIMARY_COMMANDS).get(opcode)
    if settings and {device_type, (profile := profile_for(settings)).device_type} <= BLOCK_DEVICES:
        command, block_size = profile.by_opcode.get(opcode, command), settings.block_size
    else:
        block_size = 2048 if device_type == DeviceType.CDROM else UnitSettings.block_size
    return describe_command(cdb, command, block_size, device_type)


def open_unit(settings: UnitSettings, image: PathLike | None = None) -> StorageUnit:
    """A unit of the settings' profile, on an image and its saved state or else in memory."""
    with ExitStack() as undo:
        medium = open_medium(image, settings)  # first, because it takes the lock
        undo.callback(medium.close)
        saved = SavedState() if image is None else SavedState.beside(image)
        undo.callback(saved.close)
        unit = UNITS[settings.profile](settings, medium, saved)
        undo.pop_all()
    return unit


def describe_unit(unit: LogicalUnit, shared: UnitSettings) -> dict[str, Any]:
    """A unit's entry in a trace. It holds the unit's settings only if they are not `shared`."""
    description = {"class": type(unit).__name__} | unit.trace_description()
    if isinstance(unit, StorageUnit) and unit.settings != shared:
        # A unit may have been given the settings of a whole target.
        own = {n: value for n, value in unit.settings.to_mapping().items() if hasattr(shared, n)}
        if own != shared.to_mapping():
            description["settings"] = own
    return description


def has_profile(description: dict[str, Any]) -> bool:
    """Whether a unit's entry in a trace is that of a `StorageUnit`, to which settings apply."""
    return "read_only" in description


def rebuild_unit(
    description: dict[str, Any], settings: UnitSettings, medium: Medium, saved: SavedState
) -> LogicalUnit:
    """Build a unit again from its entry in a trace.

    A trace never makes us import anything: a class is found only if the program has loaded it.
    For a subclass of `StorageUnit` that it has not, the class of the profile stands in.
    """
    name, kind = description.get("class"), UNITS[settings.profile]
    named = (found for found in _subclasses(LogicalUnit) if found.__name__ == name)
    loaded = [found for found in named if not (found is StorageUnit or inspect.isabstract(found))]
    unit: LogicalUnit | None = None
    if loaded and loaded[-1] not in UNITS.values():
        parts = {"settings": settings, "medium": medium, "saved": saved}
        unit = loaded[-1].from_trace_description(description, **parts)
    elif loaded or name is None or has_profile(description):
        unit = kind(settings, medium, saved)
    if unit is None:
        raise InputError(
            f"the trace has a logical unit of the class {quoted(name)}, which only your program"
            " can make; call sbp2sim.replay.replay_trace with units="
        )
    return unit


def _subclasses(kind: Any) -> Iterator[type[LogicalUnit]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def operator_action(unit: LogicalUnit, name: str) -> Callable[..., object]:
    """The method that a trace may call: an operator action, or one that a user's class adds."""
    method: Callable[..., object] | None = getattr(unit, name, None)
    ours = getattr(RbcUnit, name, None)
    if (
        name[:1] == "_"
        or not callable(method)
        or (ours and not hasattr(ours, "is_operator_action"))
    ):
        raise InputError(f"the unit has no action {quoted(name)}")
    return method
