"""Declare a big-endian wire format once; get packing, parsing and display from it.

This lives in the lowest package because every layer has formats, starting with the ROM.

    @wire(size=8)
    class PageTableElement(Wire):
        segment_length: int = bits(16, "Bytes in the segment")
        segment_base: int = bits(48, "Where it starts", hex=True)

A field follows the one before it unless `at=` places it; the gaps are reserved bits, sent as
zero and never checked. Coded fields hold plain integers, because a peer may send any value.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from inspect import Parameter, Signature
from itertools import islice
from operator import attrgetter, rshift
from typing import Any, ClassVar, NoReturn, Self, TypeVar, dataclass_transform

try:
    import bitstruct.c as bitstruct
except ImportError:
    import bitstruct

__all__ = ["Field", "Wire", "WireError", "bits", "byte", "code_name", "quadlet", "wire"]


class WireError(ValueError):
    """The error for too few bytes for a format, or a value that does not fit its field."""


def byte(index: int, bit: int = 7) -> int:
    """The position of a bit as SCSI tables give it: bit 7 is a byte's first."""
    return 8 * index + 7 - bit


def quadlet(index: int, bit: int = 31) -> int:
    """The position of a bit as Serial Bus tables give it: bit 31 is a quadlet's first."""
    return 32 * index + 31 - bit


def code_name(codes: type[IntEnum], value: int) -> str:
    """The name of a code, or a phrase that says it is reserved."""
    try:
        return codes(value).name
    except ValueError:
        return f"reserved ({value:X}h)"


@dataclass(frozen=True, slots=True)
class Field:
    """One field of a format. `position` counts bits from the first one sent."""

    name: str
    position: int
    width: int
    meaning: str
    codes: type[IntEnum] | None = None
    hex: bool = False

    def show(self, value: int | bytes) -> str:
        if isinstance(value, bytes):
            return value.hex()
        if self.codes:
            return code_name(self.codes, value)
        return f"{value:0{-(-self.width // 4)}x}" if self.hex else str(int(value))


def bits(
    width: int,
    meaning: str,
    *,
    at: int | None = None,
    default: int | bytes = 0,
    codes: type[IntEnum] | None = None,
    hex: bool = False,
) -> Any:
    """Declare a field. Annotate it `int`, `bool`, or `bytes` (which is zero-padded)."""
    details = {"width": width, "meaning": meaning, "codes": codes, "hex": hex}
    return dataclasses.field(default=default, metadata={"at": at, "details": details})


class Wire:
    """Base of every declared format."""

    SIZE: ClassVar[int]
    FIELDS: ClassVar[tuple[Field, ...]]
    _pack: ClassVar[Any]
    _unpack: ClassVar[Any]
    _values: ClassVar[Any]
    _defaults: ClassVar[dict[str, int | bytes]]
    _widths: ClassVar[tuple[int, ...]]  # empty if a field holds bytes
    _validates: ClassVar[bool]  # it has a __post_init__
    __signature__: ClassVar[Signature]

    # Written once here: generating these six methods for each format would slow every start-up.
    def __init__(self, /, *values: Any, **named: Any) -> None:
        """Take the fields by position or by name. The others have their defaults."""
        fields, defaults = self.__dict__, self._defaults
        fields.update(defaults, **named)
        if values or len(fields) > len(defaults):
            twice = named and not named.keys().isdisjoint(islice(defaults, len(values)))
            if twice or len(fields) > len(defaults) or len(values) > len(defaults):
                self.__signature__.bind(*values, **named)  # raises TypeError
            fields.update(zip(defaults, values, strict=False))
        if self._validates:
            self.__post_init__()  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return bool(self._values(self) == self._values(other))

    def __hash__(self) -> int:
        return hash(self._values(self))

    def __repr__(self) -> str:
        fields = ", ".join(f"{field.name}={value!r}" for field, value in self.describe())
        return f"{type(self).__qualname__}({fields})"

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Parse the first `SIZE` bytes."""
        if len(data) < cls.SIZE:
            raise WireError(f"{cls.__name__} needs {cls.SIZE} bytes, not {len(data)}")
        values = cls._unpack(bytes(data[: cls.SIZE]))
        if cls._validates:
            return cls(**values)
        parsed = object.__new__(cls)
        object.__setattr__(parsed, "__dict__", values)
        return parsed

    def pack(self) -> bytes:
        return self.pack_values(self._values(self))

    @classmethod
    def pack_values(cls, values: tuple[Any, ...]) -> bytes:
        """The bytes for the values of all the fields, in their order."""
        # The C codec cuts some oversized values without a word, so check here.
        if not cls._widths or any(map(rshift, values, cls._widths)):
            values = tuple(map(cls._fit, cls.FIELDS, values))
        packed: bytes = cls._pack(*values)
        return packed

    @classmethod
    def _fit(cls, field: Field, value: int | bytes) -> int | bytes:
        if isinstance(value, int):
            if 0 <= value < 1 << field.width:
                return value
        elif 8 * len(value) <= field.width:
            return bytes(value).ljust(field.width // 8, b"\0")
        name = f"{cls.__name__}.{field.name}"
        raise WireError(f"{name} has {field.width} bits and cannot hold {value!r}")

    def describe(self) -> list[tuple[Field, int | bytes]]:
        """Each field with its value, in wire order, for tables and bit diagrams."""
        return [(field, getattr(self, field.name)) for field in self.FIELDS]


W = TypeVar("W", bound=Wire)


@dataclass_transform(frozen_default=True)
def wire(size: int) -> Callable[[type[W]], type[W]]:
    """Make a `Wire` subclass a frozen dataclass that occupies `size` bytes."""

    def declare(cls: type[W]) -> type[W]:
        cls = dataclass(init=False, eq=False, repr=False)(cls)
        fields, parameters, layout, end = [], [], "", 0
        for declared in dataclasses.fields(cls):  # type: ignore[arg-type]
            at = declared.metadata["at"]
            field = Field(declared.name, end if at is None else at, **declared.metadata["details"])
            if field.position < end or field.position + field.width > 8 * size:
                raise TypeError(f"{cls.__name__}.{field.name} overlaps a field or the end")
            letter = "r" if declared.type is bytes else "b" if declared.type is bool else "u"
            layout += _reserved(field.position - end) + f"{letter}{field.width}"
            end = field.position + field.width
            fields.append(field)
            usage = {"default": declared.default, "annotation": declared.type}
            parameters.append(Parameter(field.name, Parameter.POSITIONAL_OR_KEYWORD, **usage))
        layout += _reserved(8 * size - end)
        cls.SIZE, cls.FIELDS = size, tuple(fields)
        cls.__signature__ = Signature(parameters, return_annotation=None)
        cls._defaults = {parameter.name: parameter.default for parameter in parameters}
        cls._widths = () if "r" in layout else tuple(field.width for field in fields)
        cls._validates = hasattr(cls, "__post_init__")
        cls._pack = staticmethod(bitstruct.compile(layout).pack)
        cls._unpack = staticmethod(bitstruct.compile(layout, list(cls._defaults)).unpack)
        values = attrgetter(*(field.name for field in fields))
        cls._values = staticmethod(values if len(fields) > 1 else lambda self: (values(self),))
        return cls

    return declare


def _reserved(width: int) -> str:
    return f"p{width}" if width else ""
