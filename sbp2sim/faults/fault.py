"""A fault as the user states it: what happens, and to which packets or commands."""

import dataclasses
import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from busmodel import RCode, TCode
from busmodel.timeline import FOREVER
from sbp2sim.errors import InputError
from sbp2sim.protocol.roles import Role
from sbp2sim.settings import Settings, setting
from sbp2sim.target.hooks import RESETS
from sbp2sim.values import DURATION, FLAG, HEX_BYTES, ValueType, choice, hex_number, integer, quoted

#: The roles by which a fault can select a request. A kind may also be a tcode's name.
KINDS = {
    Role.ROM: "a read of a configuration ROM",
    Role.MANAGEMENT_AGENT: "an access to MANAGEMENT_AGENT",
    Role.MANAGEMENT_ORB: "the fetch of a management ORB",
    Role.RESPONSE: "the write of a login or query response",
    Role.LOGIN_STATUS: "the status block of a LOGIN",
    Role.MANAGEMENT_STATUS: "the status block of any other management ORB",
    Role.AGENT_STATE: "a read of AGENT_STATE",
    Role.AGENT_RESET: "a write to AGENT_RESET",
    Role.ORB_POINTER: "an access to ORB_POINTER",
    Role.DOORBELL: "a write to DOORBELL",
    Role.UNSOLICITED_STATUS_ENABLE: "a write to UNSOLICITED_STATUS_ENABLE",
    Role.ORB: "the fetch of a command ORB",
    Role.NEXT_ORB: "the second read of next_ORB, after a doorbell",
    Role.PAGE_TABLE: "a read of a page table",
    Role.DATA: "a data packet to or from the buffer",
    Role.STATUS: "a command's status block",
    Role.UNSOLICITED: "an unsolicited status block",
}


def kebab_name(code: TCode | RCode) -> str:
    return code.name.lower().replace("_", "-")


class Action(NamedTuple):
    """What a fault can do."""

    meaning: str
    own: tuple[str, ...] = ()  # the options that only it takes
    needs: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()  # the packets that it can act on; any, if empty


_STATUSES = (Role.STATUS, Role.UNSOLICITED)
ACTIONS = {
    "drop": Action("The packet is lost: it does nothing and gets no ack"),
    "lose-ack": Action("The packet has its effect, but its sender hears no ack"),
    "delay": Action("The packet is held back for `time`; others pass it", ("time",), ("time",)),
    "busy": Action("The receiver answers ack_busy_X; each retry counts towards `times`"),
    "rcode": Action("A request is refused, or a response fails, with `rcode`", ("rcode",)),
    "bad-crc": Action("The data CRC is wrong (ack_data_error), or else the header's (no ack)"),
    "bus-reset": Action("The bus resets right after the packet"),
    "power-cut": Action(
        "The target loses power right after the packet, for `time` or a moment", ("time",)
    ),
    "status-first": Action(
        "The response to a pointer or doorbell write waits until the status has gone out",
        kinds=(Role.ORB_POINTER, Role.DOORBELL, Role.MANAGEMENT_AGENT),
    ),
    "slow-login": Action(
        "A login's status comes `time` late", ("time",), ("time",), (Role.LOGIN_STATUS,)
    ),
    "short-status": Action(
        "A status block is cut to `size` bytes, or else after its last non-zero quadlet",
        ("size",),
        kinds=_STATUSES,
    ),
    "set-status": Action(
        "All after the first 8 bytes of a status block becomes `data`",
        ("data",),
        ("data",),
        _STATUSES,
    ),
    "check": Action(
        "A command fails with `sense` instead of running; with `time`, all do for so long",
        ("sense", "time"),
        ("sense",),
    ),
    "hang": Action(
        "The target stops serving until `cure`, or a more thorough reset", ("cure", "scope")
    ),
}
RESET_FAULTS = ("bus-reset", "power-cut")
DELAY_FAULTS = ("delay", "slow-login", "status-first")
STATUS_FAULTS = ("short-status", "set-status")
BY_PACKET = ("packet", "kind", "address", "length", "sender", "response")
BY_COMMAND = ("opcode", "lba")
_ALWAYS = ("target", "chance", "seed", "skip", "times")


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


def _status_data(value: object) -> str:
    data = HEX_BYTES.convert(value)
    if len(data) % 4 or len(data) > 24:
        raise InputError("a status block has up to 24 more bytes, in whole quadlets")
    return data.hex()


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
        None, hex_number(48, "ADDRESS"), "The request touches this address"
    )
    length: int = setting(1, integer(1, 2**48), "...or any of so many bytes from it")
    response: bool = setting(False, FLAG, "Strike the response to that request instead")
    sender: str | None = setting(None, _NAME, "The node that sends the packet")
    opcode: int | None = setting(None, hex_number(8), "For `check` and `hang`: the command")
    lba: int | None = setting(
        None, integer(0, 2**32), "For `check` and `hang`: a block that it touches"
    )
    target: str | None = setting(
        None, _NAME, "Only this target; `check`, `hang` and `power-cut` otherwise take the first"
    )
    skip: int = setting(0, _COUNT, "Matches to let pass first")
    chance: float | None = setting(
        None, ValueType("P", _chance), "How likely each match is struck, such as 5%"
    )
    seed: int = setting(0, integer(0, 2**32 - 1), "Decides the chances")
    times: int | None = setting(
        None,
        _COUNT,
        "How often to strike; 0 is for ever. By default once, or for ever with `chance`",
    )
    time: float | None = setting(None, DURATION, "How long; see the action")
    rcode: str = setting("address-error", _RCODES, "For `rcode`")
    size: int | None = setting(None, integer(0, 32), "For `short-status`")
    data: str | None = setting(None, ValueType("HEX", _status_data), "For `set-status`")
    sense: str | None = setting(None, ValueType("KEY/ASC/ASCQ", _sense), "For `check`")
    cure: str = setting("bus-reset", choice(*RESETS), "For `hang`: the least that ends it")
    scope: str = setting(
        "commands",
        choice("commands", "management", "all"),
        "For `hang`: commands never end, or management ORBs are never fetched, or both",
    )


class Fault:
    """A fault that has been set. `hits` counts how often it has triggered."""

    def __init__(self, action: str, options: Mapping[str, object]) -> None:
        self.action = action = choice(*ACTIONS).convert(action)
        self.options = chosen = FaultOptions.from_mapping(options)
        self.hits = 0
        #: `clear_faults` leaves it in place. A sweep sets this on its own fault.
        self.pinned = False
        #: The bus time at which it ends, in nanoseconds.
        self.expires = FOREVER
        #: Only what differs from the defaults, as a trace holds it.
        self.given: dict[str, Any] = {
            field.name: getattr(chosen, field.name)
            for field in dataclasses.fields(chosen)
            if getattr(chosen, field.name) != field.default
        }
        by_packet = any(name in self.given for name in BY_PACKET)
        self.on_commands = action == "check" or (action == "hang" and not by_packet)
        self._check(ACTIONS[action])
        endless = "chance" in self.given or (action == "check" and chosen.time is not None)
        self._limit = chosen.times if chosen.times is not None else 0 if endless else 1
        self.matches = 0
        self._random = random.Random(chosen.seed)

    def _check(self, action: Action) -> None:
        allowed = (*_ALWAYS, *action.own, *(BY_COMMAND if self.on_commands else BY_PACKET))
        for name in self.given:
            if name not in allowed:
                raise InputError(f"{name}= has no meaning for this '{self.action}' fault")
        for name in action.needs:
            if name not in self.given:
                raise InputError(f"a '{self.action}' fault needs {name}=")
        if action.kinds and self.options.kind not in (None, *action.kinds):
            raise InputError(f"'{self.action}' strikes only kind={' or '.join(action.kinds)}")

    def __repr__(self) -> str:
        return " ".join([self.action, *(f"{name}={value}" for name, value in self.given.items())])

    @property
    def exhausted(self) -> bool:
        """It has triggered as often as `times` allows."""
        return 0 < self._limit <= self.hits

    @property
    def selection(self) -> tuple[object, ...]:
        """A value that is equal for faults that match the same packets or commands."""
        return self.action, *map(self.given.get, ("target", *BY_PACKET, *BY_COMMAND))

    @property
    def fails_request(self) -> bool:
        """It takes the place of a command, which faults that were set later then do not see."""
        return self.action == "check"

    def triggers(self) -> bool:
        """Count a match, and say whether it triggers the fault."""
        self.matches += 1
        if self.exhausted or self.matches <= self.options.skip:
            return False
        if self._random.random() >= (self.options.chance or 1):
            return False
        self.hits += 1
        return True

    spent, strikes = exhausted, triggers
    _pinned = property(fset=lambda self, value: setattr(self, "pinned", value))
