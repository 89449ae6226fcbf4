"""A CDB written as a command's name and fields, as in `read-10 lba=5 blocks=8`.

The names and fields are those that the logical units declare.
"""

import re
from collections.abc import Collection
from functools import cache

from configrom.wire import Field, Wire
from sbp2sim.errors import InputError
from sbp2sim.scenario.words import Word, named
from sbp2sim.units import UNITS, CdbInfo, UnitSettings, describe_cdb
from sbp2sim.values import FLAG_WORDS, HEX_BYTES, ValueType, integer, quoted, suggestion

_HEX = re.compile(r"[0-9a-fxh ,:-]*")
_LONGEST = 16
_SERVICE_ACTIONS = range(32)


def _cdb(value: object) -> bytes:
    try:
        return HEX_BYTES.convert(value)
    except InputError as error:
        if not re.fullmatch(r"[A-Za-z][\w-]{3,}", str(value)):
            raise
        hint = suggestion(str(value), commands())
        raise InputError(f"{error} or the name of a command{hint}") from None


CDB = ValueType("CDB", _cdb)


@cache
def commands() -> dict[str, type[Wire]]:
    """The format of each command. A later profile's counts only if it adds fields."""
    starts = [bytes([opcode]) for opcode in range(256)]
    starts += [bytes([0x9E, action]) for action in _SERVICE_ACTIONS]
    found: dict[str, type[Wire]] = {}
    for settings in [UnitSettings(profile=name) for name in UNITS]:
        for start in starts:
            info = describe_cdb(start.ljust(_LONGEST, b"\0"), settings)
            if info.fields is not None and type(info.fields)().pack().startswith(start):
                name, kind = _spelling(info.name), type(info.fields)
                if name not in found or fields_of(found[name]).keys() < fields_of(kind).keys():
                    found[name] = kind
    return found


def fields_of(command: type[Wire]) -> dict[str, Field]:
    """The fields that a step can give, by their spelling there."""
    return {f.name.replace("_", "-"): f for f in command.FIELDS if f.name != "opcode"}


def expand(words: list[Word], options: Collection[str]) -> list[Word]:
    """The words of a step, with a command's name and fields turned into hex.

    A word that names one of the step's own `options` is left to the step.
    """
    for index, word in enumerate(words):
        name = word.value.lower().replace("_", "-")
        if not word.name and not _HEX.fullmatch(name) and (command := commands().get(name)):
            given = named([each for each in words if each.name not in options])
            cdb = _pack(name, command, given, options).hex()
            words = [*words[:index], Word(cdb, None, cdb), *words[index + 1 :]]
            return [each for each in words if each.name not in given]
    return words


def _pack(name: str, command: type[Wire], given: dict[str, str], options: Collection[str]) -> bytes:
    fields, values = fields_of(command), {}
    for option, text in given.items():
        if option not in fields:
            hint = suggestion(option, [*fields, *options])
            raise InputError(f"{quoted(option)} is no field of {name} and no option{hint}")
        try:
            values[fields[option].name] = _value(command, fields[option], text)
        except InputError as error:
            raise InputError(f"{option}: {error}") from None
    return command(**values).pack()


def _value(command: type[Wire], field: Field, text: str) -> int | bytes:
    if isinstance(getattr(command, field.name), bytes):
        if len(data := HEX_BYTES.convert(text)) * 8 > field.width:
            raise InputError(f"{quoted(text)} is longer than {field.width // 8} bytes")
        return data
    if field.width == 1 and text.lower() in FLAG_WORDS:
        return FLAG_WORDS[text.lower()]
    return integer(0, 2**field.width - 1).convert(text)


def _spelling(name: str) -> str:
    return "-".join(re.findall(r"\w+", name.lower()))


def spell(cdb: bytes, info: CdbInfo, options: Collection[str]) -> str | None:
    """A CDB, which may be padded with zeros, by name. None if no name and fields give its bytes."""
    command = commands().get(name := _spelling(info.name))
    if command is None or info.fields is None or len(cdb) < command.SIZE:
        return None
    parsed, blank, words = command.unpack(cdb), command(), [name]
    alike = fields_of(type(info.fields)).keys() <= fields_of(command).keys()
    if not alike or parsed.pack().ljust(len(cdb), b"\0") != cdb or cdb[:1] != blank.pack()[:1]:
        return None
    for option, field in fields_of(command).items():
        value = getattr(parsed, field.name)
        if value != getattr(blank, field.name) or option == "lba":
            if option in options:
                return None
            words.append(f"{option}={_text(field, value)}")
    return " ".join(words)


def _text(field: Field, value: int | bytes) -> str:
    if isinstance(value, bytes):
        return value.hex()
    if field.width == 1:
        return "yes" if value else "no"
    return f"0x{value:02x}" if field.hex else str(value)
