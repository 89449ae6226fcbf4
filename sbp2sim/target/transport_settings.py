"""The settings of a target's node, of its ROM and of its SBP-2 agents."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

from busmodel.codes import CONFIG_ROM, CONFIG_ROM_SIZE, CSR_BASE, MAX_PAYLOAD, Speed
from configrom import parse_rom, read_rom
from sbp2sim.errors import InputError
from sbp2sim.protocol.orb import MIN_ORB_SIZE, PASSWORD_SIZE, Function
from sbp2sim.protocol.registers import AGENT_SIZE
from sbp2sim.protocol.status import MAX_STATUS_SIZE, MIN_STATUS_SIZE, SbpStatus
from sbp2sim.settings import Settings, setting
from sbp2sim.text import kebab_name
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
#: The entries that a ROM can do without.
OPTIONAL_ENTRIES = (
    "node-capabilities",
    "model",
    "text",
    "command-set-revision",
    "firmware-revision",
    "reconnect-timeout",
)
ROM_STYLES = {
    "reversed": "lists each directory's entries in the opposite order",
    "extra-entries": "adds entries that a driver need not know",
    "padded": "puts a large leaf before the unit directory",
    "other-unit-first": "begins with a unit directory of another protocol",
    "unit-per-lun": "gives each LUN a unit directory and a management agent",
    "unordered-bit": "clears the ordered bit, though commands keep their order",
    "1394-1995": "leaves max_ROM, generation and link_spd zero",
    "whole-crc": "has the first CRC cover the whole ROM",
    "wrong-crc": "makes the first CRC and that of the root directory wrong",
}
#: The first address after the core registers and the ROM, and the last that a ROM can name.
UNIT_REGISTERS = range(CONFIG_ROM + CONFIG_ROM_SIZE, CSR_BASE + (4 << 24), 4)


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


def lun_indexes(numbers: Sequence[int]) -> list[int | None]:
    """The index of each LUN that a ROM lists, or None if no index is left for it.

    That is its number, but a LUN that is above 31 or was listed before gets the lowest free index.
    """
    own = {numbers.index(number): number for number in set(numbers) if number < MAX_LUNS}
    free = (index for index in range(MAX_LUNS) if index not in own.values())
    return [own[at] if at in own else next(free, None) for at in range(len(numbers))]


ROM = ValueType("FILE", _rom)
LUN_NUMBERS = several(integer(0, 0xFFFF))


@dataclass(frozen=True, kw_only=True)
class TransportSettings(Settings):
    """The settings that belong to a whole target. Times are in seconds."""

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
    first_login_id: int = setting(
        0, integer(0, 0xFFFF), "The login_ID of the first login", omit_default=True
    )
    agent_address: int | None = setting(
        None,
        hex_number(48, "ADDRESS"),
        "The address of the first fetch agent, in place of agent-offset",
        omit_default=True,
    )
    fresh_logins: bool = setting(
        False,
        FLAG,
        "Give each login another fetch agent and login_ID, even after a power cycle",
        omit_default=True,
    )
    login_response: tuple[str, ...] = setting(
        (),
        several(choice("short", "no-node-id")),
        "Store only 12 bytes of login response, or leave its node_ID zero",
        omit_default=True,
    )
    status_size: int | None = setting(
        None,
        integer(MIN_STATUS_SIZE + 4, MAX_STATUS_SIZE, "BYTES"),
        "Pad or cut each status block that holds a SCSI status to this size",
        omit_default=True,
    )
    management_agent: int = setting(
        0xFFFF_F001_0000,
        hex_number(48),
        "The address of MANAGEMENT_AGENT",
        omit_default=True,
    )
    lun_numbers: tuple[int, ...] = setting(
        (), LUN_NUMBERS, "The LUNs that the ROM lists. By default it lists all", omit_default=True
    )
    vendor_id: int | None = setting(
        None, hex_number(24), "The vendor in the ROM, if not that of the EUI-64", omit_default=True
    )
    max_rec: int | None = setting(
        None,
        integer(8, MAX_PAYLOAD[-1], "BYTES"),
        "The largest request that the node takes. By default, all that its speed allows",
        omit_default=True,
    )
    max_rom: int = setting(
        2,
        integer(0, 2),
        "How the ROM can be read: 0 in quadlets, 1 also in blocks of 64 bytes, 2 in any block",
        omit_default=True,
    )
    rom_omit: tuple[str, ...] = setting(
        (),
        several(ValueType("ENTRY", choice(*OPTIONAL_ENTRIES).convert)),
        f"Entries to leave out of the ROM: {', '.join(OPTIONAL_ENTRIES)}",
        omit_default=True,
    )
    rom_style: tuple[str, ...] = setting(
        (),
        several(ValueType("STYLE", choice(*ROM_STYLES).convert)),
        "; ".join(f"'{name}' {meaning}" for name, meaning in ROM_STYLES.items()),
        omit_default=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.1 <= self.split_timeout < 8:
            raise InputError("split-timeout: the register holds from 100ms to under 8s")
        if (self.agent_offset or 0) % 4:
            raise InputError("agent-offset: registers start at a multiple of 4")
        for name, size in ("orb-size", self.orb_size), ("status-size", self.status_size):
            if (size or 0) % 4:
                raise InputError(f"{name}: give whole quadlets, so a multiple of 4")
        if self.max_rec and self.max_rec.bit_count() != 1:
            raise InputError("max-rec: the ROM can state only a power of two")
        if self.management_agent not in UNIT_REGISTERS:
            limits = f"{UNIT_REGISTERS[0]:012x} to {UNIT_REGISTERS[-1]:012x}"
            raise InputError(f"management-agent: give a multiple of 4 from {limits}")
        if (agent := self.agent_address) is not None:
            # Below lies the memory in which units publish data, and agents need room to follow.
            private = range(1 << 47, CSR_BASE - (1 << 24), 4)
            if agent not in private and agent not in UNIT_REGISTERS:
                limits = " or ".join(
                    f"{r[0]:012x} to {r[-1]:012x}" for r in (private, UNIT_REGISTERS)
                )
                raise InputError(f"agent-address: give a multiple of 4 from {limits}")
            if -AGENT_SIZE < agent - self.management_agent < 8:
                raise InputError("agent-address: the fetch agent would cover MANAGEMENT_AGENT")
        if len(set(self.lun_numbers)) < len(self.lun_numbers) or len(self.lun_numbers) > MAX_LUNS:
            raise InputError(f"lun-numbers: give at most {MAX_LUNS} different numbers")
        if self.management_timeout > 127.5:
            raise InputError("management-timeout: the ROM entry holds at most 127.5s")
