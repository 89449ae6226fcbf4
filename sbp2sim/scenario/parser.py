"""From the text of a scenario to its steps. All that can be checked is checked before any runs."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from configrom.files.text import decode_text
from sbp2sim.errors import InputError
from sbp2sim.scenario import cdbs, expect, words
from sbp2sim.scenario.data import Data, file_path
from sbp2sim.scenario.definitions import FILE, STEPS, Param
from sbp2sim.scenario.responder import POSTED
from sbp2sim.scenario.steps import GROUPS
from sbp2sim.scenario.steps.common import NAME, SPEED
from sbp2sim.target import TargetSettings
from sbp2sim.target.settings import MAX_LUNS, flatten
from sbp2sim.trace.streams import TRACE_START, is_cut, open_binary, source_name
from sbp2sim.values import FLAG, choice, hex_number, integer, quoted, suggestion

assert GROUPS  # importing them has filled STEPS

DEFAULT_INITIATOR = "host"
MAX_SIZE = 64 << 20
MAX_STEPS = 1_000_000
MAX_NESTING = 32
SHOWN_TEXT = 160
#: The lines around a scenario that was copied from a web page.
_FENCE = re.compile(r"\s*+((```|~~~)\w*+|</?pre>)\s*+")
_ROM_IN_HEX = re.compile(r"([0-9a-f]{8}){5,}")

#: Lines that shape a scenario rather than act in it: usage, positional values, options.
STRUCTURE: dict[str, tuple[str, tuple[Param, ...], tuple[Param, ...]]] = {
    "initiator": (
        "initiator NAME [eui64=HEX] [speed=SPEED] [OPTION=VALUE...]",
        (Param("name", NAME),),
        (
            Param("eui64", hex_number(64), None),
            Param("speed", SPEED, "s400"),
            Param("max-rec", integer(512, 4096, "BYTES"), None),
            Param("posted", choice(*POSTED), None),
            Param("retry-limit", integer(0, 15), None),
            Param("trace-stores", FLAG, True),
        ),
    ),
    "expect": ("expect [OUTCOME [SENSE]] [FIELD=VALUE...]", expect.POSITIONAL, expect.OPTIONS),
    "repeat": ("repeat COUNT", (Param("count", integer(0, 2**32)),), ()),
    "together": ("together", (), ()),
    "end": ("end", (), ()),
}


@dataclass
class Step:
    """A parsed line. `repeat` and `together` have a `body`; any other may have `expects`."""

    line: int
    text: str
    verb: str
    initiator: str
    values: dict[str, Any]
    expects: list["Step"] = field(default_factory=list)
    body: list["Step"] = field(default_factory=list)


@dataclass
class Scenario:
    """A parsed scenario. `files` are the other files that it names."""

    name: str
    declarations: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    #: Each initiator, with the line that first needs it.
    initiators: dict[str, int] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read and parse a file, or standard input for "-". Raises InputError."""
    name = source_name(path)
    scenario = parse_scenario(read_scenario(path), name, Path(path).parent)
    if not (scenario.steps or scenario.declarations):  # it would pass, having tested nothing
        raise InputError(f"{name}: the scenario has no steps")
    return scenario


def read_scenario(path: str | os.PathLike[str]) -> str:
    """The text of a scenario file, however it was saved. Raises InputError."""
    name = source_name(path)
    try:
        with open_binary(path) as stream:
            data = stream.read(MAX_SIZE + 1)
            if is_cut(stream):
                raise InputError(f"{name}: the compressed file is cut short")
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    if data.startswith(TRACE_START.encode()):
        raise InputError(f"{name}: this is a trace; 'sbp2sim convert' makes a scenario of it")
    if len(data) > MAX_SIZE:
        raise InputError(f"{name}: a scenario has at most {MAX_SIZE >> 20} MiB; put data in @FILEs")
    return decode_text(data)


def parse_scenario(
    text: str, name: str = "scenario", folder: str | os.PathLike[str] = "."
) -> Scenario:
    """Parse text. Files that it names are looked for in `folder`. Raises InputError."""
    parser = _Parser(Scenario(name), Path(folder))
    try:
        for parser.line, line in numbered_lines(text):
            if found := words.split_step(line):
                parser.take(found)
        if parser.open:
            parser.line = parser.open[-1].line
            raise InputError(f"this '{parser.open[-1].verb}' has no 'end'")
    except InputError as error:
        raise InputError(f"{name}:{parser.line}: {error}") from None
    parser.scenario.files = list(dict.fromkeys(parser.scenario.files))
    return parser.scenario


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    if text.count("\n") > MAX_STEPS:
        raise InputError(f"a scenario has at most {MAX_STEPS} lines; use repeat")
    for number, line in enumerate(text.split("\n"), 1):
        # A byte-order mark turns up inside files that were joined; Ctrl-Z ends some DOS files.
        line = line.strip("\ufeff\x1a")
        if not _FENCE.fullmatch(line):
            yield number, line


class _Parser:
    """The state of parsing one scenario, line by line."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self.scenario, self._folder = scenario, folder
        self.line = 1
        self.open: list[Step] = []
        self._previous: Step | None = None
        self._loaded: dict[str | None, Data] = {}

    def take(self, found: list[words.Word]) -> None:
        text = " ".join(word.source for word in found)
        if "\0" in text:
            raise InputError("this is not a text file")
        if len(text) > SHOWN_TEXT:
            text = text[: SHOWN_TEXT - 6] + " [...]"
        who, found = initiator_prefix(found)
        verb = found[0].source.lower().replace("_", "-")
        if verb == "lun":
            self._lun(found[1:])
            return
        inherited = self.open[-1].initiator if self.open else DEFAULT_INITIATOR
        step = Step(self.line, text, verb, who or inherited, self._values(verb, found[1:]))
        previous, self._previous = self._previous, None
        if who or (verb in STEPS and STEPS[verb].by_initiator):
            self.scenario.initiators.setdefault(step.initiator, self.line)
        if verb in ("target", "initiator"):
            self._declare(step)
        elif verb == "expect":
            self._expect(step, previous, who)
        elif verb == "end":
            if not self.open:
                raise InputError("there is no 'repeat' or 'together' for this 'end'")
            self.open.pop()
        else:
            (self.open[-1].body if self.open else self.scenario.steps).append(step)
            if verb in STEPS:
                self._previous = step
            elif len(self.open) == MAX_NESTING:
                raise InputError(f"blocks nest at most {MAX_NESTING} deep")
            else:
                self.open.append(step)

    def _values(self, verb: str, found: list[words.Word]) -> dict[str, Any]:
        if verb == "target":
            return self._target_values(found)
        if verb in STRUCTURE:
            usage, positional, options = STRUCTURE[verb]
        elif known := STEPS.get(verb):
            usage, positional, options = known.usage, known.positional, known.options
        else:
            hint = suggestion(verb, ["target", "lun", *STRUCTURE, *STEPS])
            raise InputError(f"unknown step {quoted(verb)}{hint}")
        if positional and positional[-1].kind is cdbs.CDB:
            found = cdbs.expand(found, [option.name for option in options])
        values = words.bind(found, positional, options, usage)
        for param in (*positional, *options):
            value = values[param.identifier]
            if isinstance(value, Data) and value.file is not None and param.kind is not FILE:
                values[param.identifier] = self._load(value)
            elif param.kind is FILE and value is not None:
                values[param.identifier] = path = str(file_path(self._folder, value))
                self.scenario.files.append(path)
        if values.get("data_in") and values["data_out"].content:
            raise InputError("an ORB has one buffer: give in= or out=, not both")
        return values

    def _settings(self, found: list[words.Word]) -> dict[str, Any]:
        """The NAME=VALUE words of a line. Those of `rom` and `image` are paths."""
        for word in found:
            if not word.name:
                raise InputError(f"unexpected {quoted(word.value)}; write settings as NAME=VALUE")
        settings = {name.replace("-", "_"): value for name, value in words.named(found).items()}
        for file in sorted(settings.keys() & {"rom", "image"}):
            if file == "rom" and _ROM_IN_HEX.fullmatch(settings[file]):
                continue
            if file == "rom" and settings[file].startswith("@") and settings[file].endswith("]"):
                settings[file] = self._load(Data(file=settings[file][1:])).content.hex()
                continue
            settings[file] = str(file_path(self._folder, settings[file].removeprefix("@")))
            self.scenario.files.append(settings[file])
        return settings

    def _target_values(self, found: list[words.Word]) -> dict[str, Any]:
        settings = self._settings(found)
        if "image" in settings:
            settings["lun0.image"] = settings.pop("image")
        name = NAME.convert(settings.pop("name")) if "name" in settings else None
        TargetSettings.from_mapping(settings)
        return {"name": name, "settings": settings}

    def _lun(self, found: list[words.Word]) -> None:
        """Add the settings of a `lun` line to those of the `target` line above it."""
        if not (self.scenario.declarations or self._has_steps()):
            self._declare(Step(self.line, "target", "target", "", self._target_values([])))
        last = self.scenario.declarations[-1] if self.scenario.declarations else None
        if last is None or last.verb != "target" or self._has_steps():
            raise InputError("a 'lun' line belongs right after its 'target' line")
        if len(found) < 2 or found[0].name:
            raise InputError("write: lun NUMBER [image=FILE] [SETTING=VALUE...]")
        number = integer(0, MAX_LUNS - 1).convert(found[0].value)
        last.values["settings"] |= flatten({f"lun{number}": self._settings(found[1:])})
        TargetSettings.from_mapping(last.values["settings"])

    def _has_steps(self) -> bool:
        return any(step.verb != "say" for step in self.scenario.steps)

    def _load(self, data: Data) -> Data:
        if data.file not in self._loaded:
            self._loaded[data.file] = loaded = data.loaded(self._folder)
            self.scenario.files.append(str(loaded.file))
        return self._loaded[data.file]

    def _declare(self, step: Step) -> None:
        if self._has_steps():
            raise InputError(f"'{step.verb}' lines come before all other steps")
        name = step.values["name"]
        if name and any(name == other.values["name"] for other in self.scenario.declarations):
            raise InputError(f"{quoted(name)} is declared twice")
        self.scenario.declarations.append(step)
        if step.verb == "initiator":
            self.scenario.initiators.setdefault(step.values["name"], self.line)

    def _expect(self, step: Step, previous: Step | None, who: str | None) -> None:
        if previous is None:
            raise InputError("'expect' belongs right after the step that it judges")
        if who not in (None, previous.initiator):
            raise InputError(f"the step before this 'expect' is by {previous.initiator}, not {who}")
        values = step.values
        if all(value is None for value in values.values()):
            raise InputError("say what to expect, such as 'good', 'check 05/21/00' or 'any'")
        if values["at"] is not None and not (values["data"] and values["data"].content):
            raise InputError("at= says where data= starts, so it needs data=")
        step.initiator = previous.initiator
        previous.expects.append(step)
        self._previous = previous


def initiator_prefix(found: list[words.Word]) -> tuple[str | None, list[words.Word]]:
    """Take a leading "NAME:", with or without spaces around the colon."""
    first, *rest = found
    if rest and rest[0].source == ":":
        first, rest = words.Word(first.source + ":", None, ""), rest[1:]
    name, colon, tail = first.source.partition(":")
    if not colon:
        return None, found
    rest = [words.Word(tail, None, tail), *rest] if tail else rest
    if not rest:
        raise InputError(f"a step should follow {quoted(name + ':')}")
    return NAME.convert(name), rest
