"""A target's settings: those of its logical units, and those of SBP-2 and the node."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import Field, dataclass
from enum import IntEnum
from functools import cache
from operator import attrgetter
from typing import Any, Self

from busmodel.codes import CONFIG_ROM_SIZE, MAX_PAYLOAD, Speed
from configrom import parse_rom, read_rom
from sbp2sim.errors import InputError
from sbp2sim.protocol.orb import MIN_ORB_SIZE, PASSWORD_SIZE, Function
from sbp2sim.protocol.status import SbpStatus
from sbp2sim.settings import Settings, setting
from sbp2sim.text import kebab_name
from sbp2sim.units import UnitSettings
from sbp2sim.values import (
    DURATION,
    FLAG,
    ValueType,
    ascii_text,
    choice,
    hex_number,
    integer,
    several,
)

_SPEED_NAME = choice(*(speed.name.lower() for speed in Speed))
SPEED = ValueType(
    "s100...s3200",
    lambda value: _SPEED_NAME.convert(value.name if isinstance(value, Speed) else value),
)
EUI64 = ValueType("HEX", lambda value: f"{hex_number(64).convert(value):016x}")

MAX_LUNS = 32
MAX_ORB_SIZE = MAX_PAYLOAD[0]
MAX_RECONNECT = 32768
MAX_ROM_FILE = 1 << 20
LATE_RECONNECT = {
    "login-id-not-recognized": SbpStatus.LOGIN_ID_NOT_RECOGNIZED,
    "function-rejected": SbpStatus.FUNCTION_REJECTED,
    "access-denied": SbpStatus.ACCESS_DENIED,
}
#: The management functions that a driver can log in and work without.
OPTIONAL_FUNCTIONS = {
    kebab_name(function): function
    for function in Function
    if function not in (Function.LOGIN, Function.RECONNECT, Function.LOGOUT)
}


def _rom(value: object) -> str:
    """A file's name or content, as the hex of the image. Traces hold that hex."""
    try:
        if isinstance(value, str) and re.fullmatch(r"([0-9a-f]{8}){5,}", value):
            image = bytes.fromhex(value)
        elif isinstance(value, str | os.PathLike):
            with open(value, "rb") as stream:
                image = read_rom(stream.read(MAX_ROM_FILE + 1))
        elif isinstance(value, bytes):
            image = read_rom(value)
        else:
            raise InputError("a ROM is given as a file's name or as bytes")
        parse_rom(image)
    except OSError as error:
        raise InputError(f"cannot read {value}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    if len(image) > CONFIG_ROM_SIZE:
        raise InputError(f"a ROM has at most {CONFIG_ROM_SIZE} bytes, not {len(image)}")
    return (image + bytes(-len(image) % 4)).hex()


def named_code(codes: type[IntEnum], width: int) -> ValueType[int]:
    """A code of so many bits, given by its name or in hex."""

    def convert(value: object) -> int:
        if isinstance(value, str) and not re.fullmatch(r"(0x)?[0-9a-f]+h?", value.lower()):
            name = choice(*map(kebab_name, codes)).convert(value)
            return codes[name.upper().replace("-", "_")].value
        return int(hex_number(width).convert(value))

    return ValueType("CODE", convert)


SBP_STATUS = named_code(SbpStatus, 8)


def _late_reconnect(value: object) -> str:
    names = {int(status): name for name, status in LATE_RECONNECT.items()}
    with suppress(InputError, KeyError):
        value = names[SBP_STATUS.convert(value)]
    return choice(*LATE_RECONNECT).convert(value)


ROM = ValueType("FILE", _rom)


@dataclass(frozen=True, kw_only=True)
class TransportSettings(Settings):
    """The settings of a target's node and of its SBP-2 agents. Times are in seconds."""

    luns: int = setting(1, integer(1, MAX_LUNS), "The number of logical units")
    speed: str = setting("s400", SPEED, "The node's top speed")
    eui64: str | None = setting(
        None, EUI64, "The node's EUI-64. By default each target gets one of its own"
    )
    model_id: int = setting(1, hex_number(24), "Model_ID in the ROM")
    firmware_revision: int = setting(
        0x010000,
        hex_number(24),
        "Firmware_Revision in the ROM, by which drivers choose workarounds",
    )
    max_logins: int = setting(4, integer(1, 62), "How many logins each logical unit allows")
    max_reconnect: int = setting(
        32,
        integer(1, MAX_RECONNECT),
        "The most seconds for which the target keeps a login after a bus reset",
    )
    management_timeout: float = setting(
        5.0, DURATION, "mgt_ORB_timeout in the ROM. With 0 the ROM states none"
    )
    lun_directories: bool = setting(
        False, FLAG, "Give each LUN a logical unit directory of its own in the ROM"
    )
    rom: str | None = setting(
        None, ROM, "Serve this ROM image or dump unchanged, and behave as it says"
    )
    quirks: tuple[str, ...] = setting(
        (),
        several(ValueType("NAME", lambda name: str(name).strip().lower())),
        "Imitate the faults of these real devices. 'sbp2sim quirks' lists them",
    )
    password: str = setting(
        "", ascii_text(PASSWORD_SIZE), "The login password, until SET PASSWORD saves another"
    )
    queue_depth: int = setting(
        8, integer(1, 1024), "How many unfinished ORBs a fetch agent reads ahead"
    )
    command_time: float = setting(
        100e-6, DURATION, "The time that the target spends on each command before it moves data"
    )
    ordered: bool = setting(
        True,
        FLAG,
        "Run commands in the order of the list. With 'no', the target runs them in a random order",
    )
    seed: int = setting(0, integer(0, 2**32 - 1), "The seed for the random order of ordered=no")
    dead_on_check: bool = setting(
        True,
        FLAG,
        "Make the fetch agent DEAD after any SCSI status but GOOD. With 'no', it goes on to the"
        " next ORB",
    )
    retry_limit: int = setting(
        0, integer(0, 15), "How often the target retries after ack_busy, until BUSY_TIMEOUT is set"
    )
    split_timeout: float = setting(
        0.1, DURATION, "How long the target waits for a response, until SPLIT_TIMEOUT is set"
    )
    obey_rom: bool = setting(
        True,
        FLAG,
        "With 'no', the target takes only its EUI-64, its first management agent and ORB_size from"
        " a served ROM",
        omit_default=True,
    )
    link_speed: str | None = setting(
        None,
        SPEED,
        "The top speed of the node's link, if that is slower than its self-ID packet says",
        omit_default=True,
    )
    fast_start: bool = setting(
        False, FLAG, "Offer SBP-3's FAST_START register, as the iPod does", omit_default=True
    )
    agent_offset: int | None = setting(
        None,
        integer(8, 0xFFFC, "BYTES"),
        "The distance from MANAGEMENT_AGENT to the first fetch agent. By default that agent"
        " starts at the next multiple of 20h",
        omit_default=True,
    )
    orb_size: int | None = setting(
        None,
        integer(MIN_ORB_SIZE, MAX_ORB_SIZE, "BYTES"),
        "How much the target fetches of each command ORB. By default, enough for its longest CDB",
        omit_default=True,
    )
    late_reconnect: str = setting(
        "login-id-not-recognized",
        ValueType("|".join(LATE_RECONNECT), _late_reconnect),
        "The answer to a RECONNECT for a login that has ended. You can also give its sbp_status:"
        " 0Ah, 09h or 04h",
        omit_default=True,
    )
    reconnect_grace: float = setting(
        0.0,
        DURATION,
        "How much longer than it has said the target keeps a login after a bus reset",
        omit_default=True,
    )
    second_login: str = setting(
        "deny",
        choice("deny", "replace"),
        "Whether a second LOGIN from an initiator is denied, or replaces its first login",
        omit_default=True,
    )
    unsupported_functions: tuple[str, ...] = setting(
        (),
        several(ValueType("FUNCTION", choice(*OPTIONAL_FUNCTIONS).convert)),
        f"Management functions to refuse with sbp_status 01h: {', '.join(OPTIONAL_FUNCTIONS)}",
        omit_default=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.1 <= self.split_timeout < 8:
            raise InputError("split-timeout: the register holds from 100ms to under 8s")
        if (self.agent_offset or 0) % 4:
            raise InputError("agent-offset: registers start at a multiple of 4")
        if (self.orb_size or 0) % 4:
            raise InputError("orb-size: an ORB has whole quadlets")
        if self.management_timeout > 127.5:
            raise InputError("management-timeout: the ROM entry holds at most 127.5s")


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
        needed = max(own, default=0) + 1
        transport.setdefault("luns", needed)
        super().__init__(**transport)
        if self.luns < needed:
            raise InputError(f"luns: {self.luns} is too few, since LUN {needed - 1} has settings")

    @classmethod
    @cache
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
