"""Values as people type them. One parser serves scenarios, flags and Python arguments."""

import difflib
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from sbp2sim.errors import InputError

T = TypeVar("T", covariant=True)


@dataclass(frozen=True)
class ValueType(Generic[T]):
    """A sort of value. `convert` takes text or a Python value, and raises InputError."""

    metavar: str
    convert: Callable[[object], T]


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest choice, or all of them."""
    choices = list(choices)
    if near := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"; did you mean '{near[0]}'?"
    return f"; choose from {', '.join(choices)}" if choices else ""


def quoted(value: object) -> str:
    """A value for a message: no control characters, and not pages long."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...'"


_NUMBER = re.compile(r"0x([0-9a-f_]{1,40})|([0-9a-f_]{1,40})h|([0-9_]{1,40})(?:([kmgt])(?:ib)?)?")


def integer(low: int, high: int, metavar: str = "N") -> ValueType[int]:
    """Decimal, with an optional k, M, G or T (powers of 1024); or hex as 0x2A or 2Ah."""

    def convert(value: object) -> int:
        if isinstance(value, int) and not isinstance(value, bool):
            number = value
        elif (
            isinstance(value, str)
            and (match := _NUMBER.fullmatch(value.strip().lower()))
            and (digits := (match[1] or match[2] or match[3]).replace("_", ""))
        ):
            number = int(digits, 10 if match[3] else 16)
            number <<= 10 * " kmgt".index(match[4] or " ")
        else:
            raise InputError(f"{quoted(value)} is not a whole number (write 42, 0x2A, 2Ah or 64k)")
        if not low <= number <= high:
            raise InputError(f"{quoted(value)} is not between {low} and {high}")
        return number

    return ValueType(metavar, convert)


def _hex_digits(word: str) -> str | None:
    match = re.fullmatch(r"0x([0-9a-f]+)|([0-9a-f]+)h?", word.lower().replace("_", ""))
    return match and (match[1] or match[2])


def hex_number(width: int, metavar: str = "HEX") -> ValueType[int]:
    """A number that is hex even when bare, such as an address or an EUI-64."""

    def convert(value: object) -> int:
        if isinstance(value, str) and (digits := _hex_digits(value.strip())):
            number = int(digits, 16)
        elif isinstance(value, int) and not isinstance(value, bool):
            number = value
        else:
            raise InputError(f"{quoted(value)} is not a hex number")
        if not 0 <= number < 1 << width:
            raise InputError(f"{quoted(value)} does not fit in {width} bits")
        return number

    return ValueType(metavar, convert)


def _hex_bytes(value: object) -> bytes:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        raise InputError(f"{quoted(value)} is not bytes or hex")
    parts = []
    for word in re.findall(r"[^\s,:]+", value):
        digits = _hex_digits(word)
        if digits is None:
            raise InputError(f"{quoted(word)} is not hex")
        if len(digits) % 2 and len(digits) > 1:
            raise InputError(f"{quoted(word)} has an odd number of hex digits")
        parts.append(bytes.fromhex(digits.zfill(2)))
    return b"".join(parts)


FLAG_WORDS = dict.fromkeys(("yes", "on", "true", "1"), True)
FLAG_WORDS |= dict.fromkeys(("no", "off", "false", "0"), False)


def _flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in FLAG_WORDS:
        raise InputError(f"{quoted(value)} is not yes or no")
    return FLAG_WORDS[word]


_SECONDS = {"ns": 1e-9, "us": 1e-6, "\u00b5s": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "s": 1, "min": 60}
_LONGEST = 1_000_000


def _duration(value: object) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        seconds = float(value)
    elif str(value).strip() == "0":
        seconds = 0.0
    else:
        match = re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) ?(\D+)", str(value).strip().lower())
        if not match or match[2] not in _SECONDS:
            raise InputError(f"{quoted(value)} is not a time with a unit (write 500ms, 2s or 10us)")
        seconds = round(float(match[1]) * _SECONDS[match[2]], 9)
    if not (math.isfinite(seconds) and 0 <= seconds <= _LONGEST):
        raise InputError(f"{quoted(value)} is not between 0 and {_LONGEST} seconds")
    return seconds


def choice(*words: str) -> ValueType[str]:
    def convert(value: object) -> str:
        word = str(value).strip().lower()
        if word not in words and (word := word.replace("_", "-")) not in words:
            raise InputError(f"{quoted(value)} is unknown{suggestion(word, words)}")
        return word

    return ValueType("|".join(words), convert)


def several(kind: ValueType[T]) -> ValueType[tuple[T, ...]]:
    """A list, typed with commas."""

    def convert(value: object) -> tuple[T, ...]:
        if isinstance(value, str):
            value = [word for word in value.split(",") if word.strip()]
        if isinstance(value, set | frozenset):
            value = sorted(value)
        if not isinstance(value, list | tuple):
            raise InputError(f"{quoted(value)} is not a list")
        return tuple(kind.convert(item) for item in value)

    return ValueType(f"{kind.metavar},...", convert)


def ascii_text(longest: int) -> ValueType[str]:
    def convert(value: object) -> str:
        if not (isinstance(value, str) and value.isascii() and value.isprintable()):
            raise InputError(f"{quoted(value)} is not printable ASCII text")
        if len(value) > longest:
            raise InputError(f"{quoted(value)} is longer than {longest} characters")
        return value

    return ValueType("TEXT", convert)


FLAG = ValueType("yes|no", _flag)
DURATION = ValueType("TIME", _duration)  # seconds in Python, as in trio
HEX_BYTES = ValueType("HEX", _hex_bytes)
TEXT = ValueType("TEXT", str)
