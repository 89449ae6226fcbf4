"""A target's settings: those of its logical units, and those of SBP-2 and the node."""

import os
import re
from dataclasses import dataclass

from busmodel.codes import CONFIG_ROM_SIZE, Speed
from configrom import parse_rom, read_rom
from sbp2sim.errors import InputError
from sbp2sim.protocol.orb import PASSWORD_SIZE, Function
from sbp2sim.protocol.status import SbpStatus
from sbp2sim.rbc import UnitSettings
from sbp2sim.settings import setting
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
MAX_ROM_FILE = 1 << 20
LATE_RECONNECT = {
    "login-id-not-recognized": SbpStatus.LOGIN_ID_NOT_RECOGNIZED,
    "function-rejected": SbpStatus.FUNCTION_REJECTED,
    "access-denied": SbpStatus.ACCESS_DENIED,
}
#: The management functions that a driver can log in and work without.
OPTIONAL_FUNCTIONS = {
    function.name.lower().replace("_", "-"): function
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


ROM = ValueType("FILE", _rom)


@dataclass(frozen=True, kw_only=True)
class TargetSettings(UnitSettings):
    """Times are in seconds. docs/settings.md lists every setting."""

    luns: int = setting(1, integer(1, MAX_LUNS), "Logical units, all with the same settings")
    speed: str = setting("s400", SPEED, "The node's top speed")
    eui64: str | None = setting(None, EUI64, "The node's EUI-64; by default one is made up")
    model_id: int = setting(1, hex_number(24), "Model_ID in the ROM")
    firmware_revision: int = setting(0x010000, hex_number(24), "Firmware_Revision in the ROM")
    max_logins: int = setting(4, integer(1, 62), "Logins that each logical unit allows")
    max_reconnect: int = setting(
        32, integer(1, 32768), "Most seconds that a login is held after a bus reset"
    )
    management_timeout: float = setting(
        5.0, DURATION, "mgt_ORB_timeout in the ROM; 0 leaves the entry out"
    )
    lun_directories: bool = setting(False, FLAG, "Give each LUN a directory of its own in the ROM")
    rom: str | None = setting(None, ROM, "Serve this ROM image or dump unchanged")
    quirks: tuple[str, ...] = setting(
        (),
        several(ValueType("NAME", lambda name: str(name).strip().lower())),
        "Real devices' faults to imitate; 'sbp2sim quirks' lists them",
    )
    password: str = setting(
        "", ascii_text(PASSWORD_SIZE), "The current password, until SET PASSWORD saves another"
    )
    queue_depth: int = setting(8, integer(1, 1024), "ORBs that a fetch agent holds at once")
    command_time: float = setting(100e-6, DURATION, "Time to take up each ORB")
    ordered: bool = setting(True, FLAG, "Run commands in list order; no shuffles them by the seed")
    seed: int = setting(0, integer(0, 2**32 - 1), "Chooses the order when ordered is no")
    dead_on_check: bool = setting(
        True, FLAG, "A SCSI status other than GOOD kills the fetch agent; no keeps it alive"
    )
    retry_limit: int = setting(0, integer(0, 15), "retry_limit of BUSY_TIMEOUT at power-on")
    split_timeout: float = setting(0.1, DURATION, "SPLIT_TIMEOUT at power-on")
    late_reconnect: str = setting(
        "login-id-not-recognized",
        choice(*LATE_RECONNECT),
        "The answer to a RECONNECT for a login that has ended: sbp_status 0Ah, 09h or 04h",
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
        if self.management_timeout > 127.5:
            raise InputError("management-timeout: the ROM entry holds at most 127.5s")

    def for_lun(self, lun: int) -> UnitSettings:
        """The settings of one logical unit, by its index in `Target.units`."""
        return self
