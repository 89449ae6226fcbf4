"""Settings that are declared once and serve scenarios, flags, Python, traces and the manual."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from sbp2sim.errors import InputError
from sbp2sim.values import ValueType, quoted, suggestion


def setting(
    default: object, kind: ValueType[Any], meaning: str, *, omit_default: bool = False
) -> Any:
    """Declare a setting. With a default of None it may be left unset.

    Give every new setting `omit_default`. Traces then hold it only when it differs from its
    default, so those that users have stored still compare equal.
    """
    metadata = {"kind": kind, "meaning": meaning, "omit_default": omit_default}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base class of a group of settings. Each takes a Python value or a scenario's text."""

    @classmethod
    def declared(cls) -> tuple[dataclasses.Field[Any], ...]:
        """The declaration of each setting that the class takes, for flags and the manual."""
        return dataclasses.fields(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is field.default or not field.metadata:
                continue
            try:
                object.__setattr__(self, field.name, field.metadata["kind"].convert(value))
            except InputError as error:
                raise InputError(f"{field.name.replace('_', '-')}: {error}") from None

    @classmethod
    def check_names(cls, names: Iterable[str]) -> None:
        """Raise InputError, with a suggestion, for a name that is no setting."""
        known = [field.name for field in cls.declared()]
        for name in names:
            if name.replace("-", "_") not in known:
                hint = suggestion(name.replace("_", "-"), (n.replace("_", "-") for n in known))
                raise InputError(f"unknown setting {quoted(name)}{hint}")

    @classmethod
    def from_mapping(cls, values: Mapping[str, object]) -> Self:
        """Build from names with hyphens or underscores. An unknown name raises InputError."""
        cls.check_names(values)
        return cls(**{name.replace("-", "_"): value for name, value in values.items()})

    def to_mapping(self) -> dict[str, Any]:
        """The settings as a trace holds them; `from_mapping` reads them back."""
        return {
            field.name: getattr(self, field.name)
            for field in self.declared()
            if not (field.metadata["omit_default"] and getattr(self, field.name) == field.default)
        }
