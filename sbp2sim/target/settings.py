"""A target's settings: those of its logical units, and those of SBP-2 and the node."""

import re
from collections.abc import Mapping
from dataclasses import Field, dataclass
from operator import attrgetter
from typing import Any, Self

from sbp2sim.errors import InputError
from sbp2sim.target.transport_settings import (
    EUI64,
    LATE_RECONNECT,
    MAX_LUNS,
    OPTIONAL_FUNCTIONS,
    SBP_STATUS,
    SPEED,
    TransportSettings,
    lun_indexes,
)
from sbp2sim.units import UnitSettings

__all__ = [
    "EUI64",
    "LATE_RECONNECT",
    "MAX_LUNS",
    "OPTIONAL_FUNCTIONS",
    "SBP_STATUS",
    "SPEED",
    "TargetSettings",
    "TransportSettings",
    "flatten",
    "lun_setting",
]


def flatten(settings: Mapping[str, object]) -> dict[str, object]:
    """Spell each name with underscores, and turn `lun1={"blocks": 8}` into `lun1.blocks=8`."""
    flat: dict[str, object] = {}
    for name, value in settings.items():
        if re.fullmatch(r"lun\d+", name):
            if not isinstance(value, Mapping):
                forms = 'lun1={"blocks": 8} in Python, or the line "lun 1 blocks=8" in a scenario'
                raise InputError(f"{name}: name one of its settings, as in {forms}")
            flat |= flatten({f"{name}.{inner}": each for inner, each in value.items()})
        else:
            flat[name.replace("-", "_")] = value
    return flat


def lun_setting(name: str) -> tuple[int, str] | None:
    """Split a name such as `lun1.profile`. Returns None for a setting of the whole target."""
    if not (match := re.fullmatch(r"lun(\d{1,5})\.(.*)", name)):
        return None
    if int(match[1]) >= MAX_LUNS:
        raise InputError(f"lun {match[1]}: a target has the LUNs 0 to {MAX_LUNS - 1}")
    return int(match[1]), match[2]


def _difference(own: UnitSettings, shared: UnitSettings) -> dict[str, object]:
    names = (field.name for field in own.declared())
    return {n: getattr(own, n) for n in names if getattr(own, n) != getattr(shared, n)}


@dataclass(frozen=True, kw_only=True, init=False)
class TargetSettings(TransportSettings):
    """All the settings of a target: those of SBP-2, and those of its logical units.

    It takes each setting of docs/settings.md as a keyword, and has it as an attribute. A unit's
    setting applies to every LUN, unless a keyword such as `lun1={"profile": "cdrom"}` overrides
    it. A LUN's `image` is accepted there, but it is no setting and is not kept.
    """

    #: The settings of each logical unit that has none of its own.
    unit: UnitSettings
    #: The index and settings of each logical unit that has some of its own.
    own_units: tuple[tuple[int, UnitSettings], ...]

    def __init__(
        self,
        *,
        unit: UnitSettings | None = None,
        own_units: tuple[tuple[int, UnitSettings], ...] = (),
        **settings: Any,
    ) -> None:
        base = unit or _DEFAULT_UNIT
        shared: dict[str, Any] = _difference(unit, _DEFAULT_UNIT) if unit else {}
        own = {index: _difference(each, base) for index, each in own_units}
        transport: dict[str, Any] = {}
        for name, value in flatten(settings).items():
            if split := lun_setting(name):
                own.setdefault(split[0], {})[split[1]] = value
            else:
                (shared if name in _UNIT_NAMES else transport)[name] = value
        object.__setattr__(self, "unit", UnitSettings(**shared) if shared else _DEFAULT_UNIT)
        chosen = [(index, _lun(index, shared, own[index])) for index in sorted(own)]
        different = tuple(entry for entry in chosen if entry[1] != self.unit)
        object.__setattr__(self, "own_units", different)
        numbers = transport.get("lun_numbers")
        listed = lun_indexes(TransportSettings(lun_numbers=numbers).lun_numbers) if numbers else []
        needed = max([0, *own, *filter(None, listed)]) + 1
        transport.setdefault("luns", needed)
        super().__init__(**transport)
        if self.luns < needed:
            raise InputError(
                f"luns: {self.luns} is too few, since LUN {needed - 1} has settings or is listed"
            )

    @classmethod
    def declared(cls) -> tuple[Field[Any], ...]:
        """The declaration of each setting: first those of a unit, then those of SBP-2."""
        return UnitSettings.declared() + TransportSettings.declared()

    @classmethod
    def from_mapping(cls, values: Mapping[str, object]) -> Self:
        """Build from names with hyphens or underscores. An unknown name raises InputError."""
        flat: dict[str, Any] = flatten(values)
        cls.check_names(name for name in values if not re.match(r"lun\d{1,5}(\.|$)", name))
        return cls(**flat)

    def to_mapping(self) -> dict[str, Any]:
        """The settings as a trace holds them. `from_mapping` reads them back."""
        # Release 0.1.0 did not obey a served ROM. This tells replay that the trace is a later one.
        served = {"obey_rom": self.obey_rom} if self.rom else {}
        return (
            super().to_mapping()
            | served
            | {
                f"lun{index}.{name}": value
                for index, own in self.own_units
                for name, value in _difference(own, self.unit).items()
            }
        )

    def for_lun(self, lun: int) -> UnitSettings:
        """The settings of one logical unit, by its index in `Target.units`."""
        return next((own for index, own in self.own_units if index == lun), self.unit)


def _lun(index: int, shared: Mapping[str, object], own: Mapping[str, object]) -> UnitSettings:
    for name in own.keys() & {field.name for field in TransportSettings.declared()}:
        raise InputError(f"lun {index}: {name.replace('_', '-')} belongs to the whole target")
    try:
        return UnitSettings.from_mapping(
            {n: v for n, v in {**shared, **own}.items() if n != "image"}
        )
    except InputError as error:
        raise InputError(f"lun {index}: {error}") from None


_DEFAULT_UNIT = UnitSettings()
_UNIT_NAMES = frozenset(field.name for field in UnitSettings.declared())
for _name in _UNIT_NAMES:
    setattr(TargetSettings, _name, property(attrgetter(f"unit.{_name}")))
