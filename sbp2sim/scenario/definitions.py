"""How a step is declared. The declarations drive the parser, the runner and the manual."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from sbp2sim.protocol import Resp, SbpStatus, Status
from sbp2sim.scsi import ScsiStatus
from sbp2sim.text import kebab_name
from sbp2sim.values import ValueType

REQUIRED: Any = object()
#: A path, which the parser takes as relative to the scenario.
FILE = ValueType("FILE", str)
_PYTHON_NAMES = {"in": "data_in", "out": "data_out", "as": "label"}


@dataclass(frozen=True)
class Param:
    """A value of a step. A positional one with `rest` takes all the words that are left."""

    name: str
    kind: ValueType[Any]
    default: Any = REQUIRED
    rest: bool = False

    @property
    def identifier(self) -> str:
        return _PYTHON_NAMES.get(self.name) or self.name.replace("-", "_")


_SCSI_WORDS: dict[int, str] = {status: kebab_name(status) for status in ScsiStatus} | {
    ScsiStatus.CHECK_CONDITION: "check",
    ScsiStatus.RESERVATION_CONFLICT: "conflict",
}
_SBP_WORDS: dict[int, str] = {status: kebab_name(status) for status in SbpStatus if status}
_RESP_WORDS: dict[int, str] = {resp: kebab_name(resp) for resp in Resp if resp}
STATUS_WORDS = (*_SCSI_WORDS.values(), *_SBP_WORDS.values(), *_RESP_WORDS.values())


@dataclass
class Outcome:
    """How a step went. `word` is what `expect` names; `fields` go into `run --json`."""

    word: str = "good"
    ok: bool = True
    text: str = ""
    fields: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_status(cls, status: Status, *, command: bool, **fields: Any) -> "Outcome":
        if status.resp:
            word = _RESP_WORDS[status.resp]
        elif status.status or not status.sbp_status:
            word = _SCSI_WORDS.get(status.status or 0, "fail")
        else:
            word = _SBP_WORDS.get(status.sbp_status, "fail")
        known: dict[str, Any] = {
            "resp": int(status.resp),
            "sbp_status": int(status.sbp_status),
            "dead": status.dead,
            "src": int(status.src),
            "orb": status.orb,
        }
        if command:
            sense = status.sense
            known["status"] = status.scsi_status
            known["sense"] = sense and sense.code
            known["information"] = sense and sense.information
            known["deferred"] = sense and sense.deferred
        return cls(word, status.good, str(status), known | fields)


Handler = Callable[..., Awaitable[Outcome | None]]


@dataclass(frozen=True)
class StepDefinition:
    """A kind of step. Its handler's docstring is the step's entry in the manual."""

    name: str
    handler: Handler
    positional: tuple[Param, ...]
    options: tuple[Param, ...]
    #: An initiator does it, so one must be on the bus.
    by_initiator: bool
    #: Fields that `run --json` has even when there is no status; they are then null.
    always: tuple[str, ...]

    @property
    def usage(self) -> str:
        words = [self.name]
        for param in self.positional:
            word = param.name.upper() + ("..." if param.rest else "")
            words.append(word if param.default is REQUIRED else f"[{word}]")
        for param in self.options:
            word = f"{param.name}={param.kind.metavar}"
            words.append(word if param.default is REQUIRED else f"[{word}]")
        return " ".join(words)


STEPS: dict[str, StepDefinition] = {}


def step(
    name: str,
    *positional: Param,
    options: tuple[Param, ...] = (),
    by_initiator: bool = True,
    always: tuple[str, ...] = (),
) -> Callable[[Handler], Handler]:
    """Declare a step. Its handler is given the `StepContext`, then each value by keyword."""

    def declare(handler: Handler) -> Handler:
        STEPS[name] = StepDefinition(name, handler, positional, options, by_initiator, always)
        return handler

    return declare
