"""A fault as the user states it: what happens, and to which packets or commands."""

import dataclasses
import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from busmodel import RCode, TCode
from busmodel.timeline import FOREVER, nanoseconds
from sbp2sim.errors import InputError
from sbp2sim.faults.actions import (
    ACTIONS,
    COMMANDS,
    DELAY_FAULTS,
    EARLY_FAULTS,
    KINDS,
    MANAGEMENT_STATUSES,
    RESET_FAULTS,
    STATUS_FAULTS,
    Action,
)
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import ScsiStatus
from sbp2sim.settings import Settings, setting
from sbp2sim.target.hooks import RESETS
from sbp2sim.target.transport_settings import SBP_STATUS, SPEED, named_code
from sbp2sim.text import kebab_name
from sbp2sim.values import (
    DURATION,
    FLAG,
    HEX_BYTES,
    ValueType,
    choice,
    hex_number,
    integer,
    quoted,
    several,
)

__all__ = [
    "ACTIONS",
    "BY_COMMAND",
    "BY_PACKET",
    "COMMANDS",
    "COMMAND_FAULTS",
    "DELAY_FAULTS",
    "EARLY_FAULTS",
    "KINDS",
    "MANAGEMENT_STATUSES",
    "RESET_FAULTS",
    "STATUS_FAULTS",
    "Fault",
    "FaultOptions",
]

BY_PACKET = ("packet", "kind", "address", "length", "sender", "response", "faster_than")
BY_COMMAND = ("opcode", "command", "lba")
#: These act on a command, and so does a hang that selects no packet.
COMMAND_FAULTS = ("check", "answer", "stray-status", "slow", "spin-up")
_SELECTING = ("target", "lun", "function", "at", *BY_PACKET, *BY_COMMAND)
_ALWAYS = ("target", "lun", "after", "chance", "seed", "skip", "times", "time", "duration", "start")
#: The packets that show which command, or which management function, they serve.
_OF_COMMANDS = (Role.PAGE_TABLE, Role.DATA, Role.STATUS)
_OF_FUNCTIONS = (Role.MANAGEMENT_ORB, Role.ROM, Role.RESPONSE, *MANAGEMENT_STATUSES)


def _chance(value: object) -> float:
    text = str(value).strip()
    try:
        chance = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        chance = -1
    if not 0 < chance <= 1:
        raise InputError(f"{quoted(value)} is not a chance above 0 and up to 1, or 100%")
    return chance


def _sense(value: object) -> str:
    parts = str(value).split("/")
    if len(parts) != 3:
        raise InputError(f"{quoted(value)} is not a sense code such as 02/04/01")
    return "/".join(
        f"{hex_number(bits).convert(part):02x}" for bits, part in zip((4, 8, 8), parts, strict=True)
    )


_RCODES = choice(*(kebab_name(rcode) for rcode in RCode if rcode))
_COUNT = integer(0, 2**48)
_NAME = ValueType("NAME", lambda node: str(getattr(node, "name", node)))


@dataclass(frozen=True, kw_only=True)
class FaultOptions(Settings):
    """The options of a fault.

    All that is given must match. `skip`, `chance` and `times` then choose among the matches.
    """

    packet: int | None = setting(
        None, integer(1, 2**48), "The packet's number, as `show -v` gives it"
    )
    kind: str | None = setting(
        None,
        ValueType("KIND", choice(*map(str, KINDS), *map(kebab_name, TCode)).convert),
        "What the packet is for, or its tcode",
    )
    address: int | None = setting(
        None, hex_number(48, "ADDRESS"), "An address that the request touches"
    )
    length: int = setting(1, integer(1, 2**48), "The size of the range that starts at `address`")
    response: bool = setting(False, FLAG, "Select the response to the request instead")
    sender: str | None = setting(None, _NAME, "The node that sends the packet")
    faster_than: str | None = setting(None, SPEED, "Only packets that are sent above this speed")
    opcode: int | None = setting(None, hex_number(8), "The command's opcode")
    command: str | None = setting(
        None, ValueType("COMMAND", choice(*COMMANDS).convert), f"Any {', '.join(COMMANDS)} command"
    )
    lba: int | None = setting(None, integer(0, 2**64 - 1), "A block that the command touches")
    function: str | None = setting(
        None,
        ValueType("FUNCTION", choice(*map(kebab_name, Function)).convert),
        "The management function, such as login or logical-unit-reset",
    )
    target: str | None = setting(
        None,
        _NAME,
        "Only this target. Without it, a fault that acts on a target takes the first",
    )
    lun: int | None = setting(None, integer(0, 0xFFFF), "Only this logical unit")
    after: str | None = setting(
        None,
        ValueType("ACTION", choice(*ACTIONS).convert),
        "Only once another fault with this action has triggered",
    )
    skip: int = setting(0, _COUNT, "How many matches pass unharmed first")
    chance: float | None = setting(
        None, ValueType("P", _chance), "How likely a match is to trigger the fault, such as 5%"
    )
    seed: int = setting(0, integer(0, 2**32 - 1), "The seed of the random numbers for `chance`")
    times: int | None = setting(None, _COUNT, "How often the fault triggers; 0 is without limit")
    duration: float | None = setting(None, DURATION, "How long the fault stays set")
    start: str = setting("now", choice("now", "first-match"), "When `duration` begins")
    time: float | None = setting(
        None,
        DURATION,
        "The time in the action's description. If that has none, it means `duration`",
    )
    rcode: str = setting("address-error", _RCODES, "For `rcode`: the response code")
    size: int | None = setting(None, integer(0, 32), "For `short-status`: the bytes that are left")
    at: int = setting(0, integer(0, 4095), "For `corrupt`: the offset in the packet's data")
    data: str | None = setting(
        None,
        ValueType("HEX", lambda value: HEX_BYTES.convert(value).hex()),
        "For `corrupt`: any bytes. For `set-status`: up to six quadlets",
    )
    sense: str | None = setting(None, ValueType("KEY/ASC/ASCQ", _sense), "The sense code")
    sbp_status: int = setting(
        0x09,
        SBP_STATUS,
        "The sbp_status, in hex or by name. For any action but `reject` the default is 0",
    )
    resp: int = setting(0, integer(0, 3), "The status block's resp")
    status: int | None = setting(
        None, named_code(ScsiStatus, 6), "The SCSI status, in hex or by name"
    )
    sfmt: int = setting(0, integer(0, 3), "The format of the sense: 1 is deferred, 3 a vendor's")
    information: int | None = setting(None, hex_number(32), "The sense's information field")
    sense_bits: tuple[str, ...] = setting(
        (), several(choice("filemark", "eom", "ili")), "The bits to set beside the sense key"
    )
    dead: bool | None = setting(None, FLAG, "The dead bit, if it is not to follow from the status")
    run: str = setting(
        "no", choice("no", "half", "yes"), "For `answer`: how much of the command is run first"
    )
    lose_cache: bool = setting(False, FLAG, "For `answer`: the data in the write cache is lost")
    shift: int | None = setting(
        None,
        hex_number(48),
        "For `stray-status`: it names the ORB's address plus this, and otherwise the address 0",
    )
    unsolicited: bool = setting(False, FLAG, "For `stray-status`: its src is 2")
    cure: str = setting("bus-reset", choice(*RESETS), "For `hang`: the mildest reset that ends it")
    scope: str = setting(
        "commands",
        choice("commands", "lun", "management", "all"),
        "For `hang`: what is stuck. It is all commands, one logical unit's commands, the"
        " management agent, or both commands and management agent",
    )


class Fault:
    """A fault that has been set. `hits` counts how often it has triggered."""

    def __init__(self, action: str, options: Mapping[str, object]) -> None:
        self.action = action = choice(*ACTIONS).convert(action)
        defaults = ACTIONS[action].defaults
        named = {name.replace("-", "_"): value for name, value in options.items()}
        self.options = chosen = FaultOptions.from_mapping({**defaults, **named})
        #: False while it waits for the fault that its option `after` names.
        self.armed = chosen.after is None
        self.hits = 0
        #: `clear_faults` leaves it in place. A sweep sets this on its own fault.
        self.pinned = False
        #: The bus time at which it ends, in nanoseconds.
        self.expires = FOREVER
        #: Only what differs from the defaults, as a trace holds it.
        self.given: dict[str, Any] = {
            field.name: getattr(chosen, field.name)
            for field in dataclasses.fields(chosen)
            if getattr(chosen, field.name) != defaults.get(field.name, field.default)
        }
        by_packet = any(name in self.given for name in (*BY_PACKET, "function"))
        #: It selects commands, and not packets.
        self.on_commands = action in COMMAND_FAULTS or (action == "hang" and not by_packet)
        self._check(ACTIONS[action])
        #: Seconds after which it ends, or None.
        self.duration = chosen.duration
        if chosen.time is not None and "time" not in ACTIONS[action].own:
            if chosen.duration is not None:
                raise InputError(f"for a '{action}' fault, time= and duration= mean the same")
            self.duration = chosen.time
        if self.duration is None and "start" in self.given:
            raise InputError("start= needs duration=")
        timed = self.duration is not None and action != "hang"
        endless = timed or "chance" in self.given or "faster_than" in self.given
        self._limit = chosen.times if chosen.times is not None else 0 if endless else 1
        #: How many packets or commands it has counted as matches.
        self.matches = 0
        self._random = random.Random(chosen.seed)

    def _check(self, action: Action) -> None:
        selecting = BY_COMMAND if self.on_commands else (*BY_PACKET, *BY_COMMAND[:2], "function")
        allowed = (*_ALWAYS, *action.own, *(["function"] if self.action == "reject" else selecting))
        for name in self.given:
            if name not in allowed:
                typed = name.replace("_", "-")
                raise InputError(f"{typed}= has no meaning for this '{self.action}' fault")
        for name in action.needs:
            if name not in self.given:
                raise InputError(f"a '{self.action}' fault needs {name}=")
        kind, kinds = self.options.kind, dict.fromkeys(action.kinds + action.named_kinds)
        if kinds and kind not in (None, *kinds):
            raise InputError(f"'{self.action}' acts only on kind={' or '.join(kinds)}")
        if not self.on_commands:
            self._check_request_is_known()
        details = self.given.keys() & {"information", "sense_bits"} or self.options.sfmt == 1
        if details and not self.options.sense:
            raise InputError("information=, sense-bits= and sfmt=1 need sense=")
        if self.options.shift == 0 and not self.options.unsolicited:
            raise InputError("with shift=0 the status block would be the command's own")
        size = len(self.options.data or "") // 2
        if self.action == "set-status" and (size % 4 or size > 24):
            raise InputError("data: give up to 24 bytes, in whole quadlets")
        if self.action == "set-status" and kind in MANAGEMENT_STATUSES and not size:
            raise InputError("for a management status, data= begins with the first quadlet")

    def _check_request_is_known(self) -> None:
        """Refuse to select a packet by its command or function before the target knows that."""
        options = self.options
        for name, kinds in (
            ("opcode", _OF_COMMANDS),
            ("command", _OF_COMMANDS),
            ("function", _OF_FUNCTIONS),
        ):
            if name in self.given and options.kind in KINDS and options.kind not in kinds:
                raise InputError(f"{name}= selects only kind={' or '.join(kinds)}")
        in_response = options.response or self.action == "corrupt"
        if options.function and options.kind == Role.MANAGEMENT_ORB and not in_response:
            raise InputError("the function shows only in the fetched ORB, so add response=yes")

    def open_window(self, now: int) -> None:
        """Let `duration` begin, unless it has begun."""
        if self.duration is not None and self.expires == FOREVER:
            self.expires = now + nanoseconds(self.duration)

    def __repr__(self) -> str:
        options = (
            f"{name.replace('_', '-')}={','.join(value) if isinstance(value, tuple) else value}"
            for name, value in self.given.items()
        )
        return " ".join([self.action, *options])

    @property
    def exhausted(self) -> bool:
        """It has triggered as often as `times` allows."""
        return 0 < self._limit <= self.hits

    @property
    def selection(self) -> tuple[object, ...]:
        """A value that is equal for faults that match the same packets or commands."""
        return self.action, *map(self.given.get, _SELECTING)

    @property
    def fails_request(self) -> bool:
        """It keeps an ORB from running, so faults that were set later do not see that ORB."""
        return self.action in ("check", "answer", "reject")

    def triggers(self) -> bool:
        """Count a match, and say whether it triggers the fault."""
        self.matches += 1
        if self.exhausted or self.matches <= self.options.skip:
            return False
        if self._random.random() >= (self.options.chance or 1):
            return False
        self.hits += 1
        return True

    # The names in release 0.1.0.
    spent = exhausted
    strikes = triggers
