"""Splitting a line into words as a shell would, and matching them to a step's values."""

import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from sbp2sim.errors import InputError
from sbp2sim.scenario.definitions import REQUIRED, Param
from sbp2sim.values import quoted, suggestion

#: Typographic quotes, as a word processor or a web page leaves them. They count as quotes only at
#: the start of a value, so that an apostrophe in a name stays what it is.
_DOUBLE, _SINGLE = "\u201c\u201d\u201e", "\u2018\u2019\u201a"
_CURLY = _DOUBLE + _SINGLE
_PIECE = re.compile(
    rf"""[^\s'"\\{_CURLY}]++ | '[^']*+' | "(?>[^"\\]++|\\.)*+" | \\.
    | (?<=[^\s=@])[{_CURLY}] | [{_DOUBLE}][^{_DOUBLE}]*+[{_DOUBLE}]
    | [{_SINGLE}].*?[{_SINGLE}](?!\w)""",
    re.VERBOSE,
)
_WORD = re.compile(rf"\s*+((?>{_PIECE.pattern})++)", re.VERBOSE)
#: Nobody needs to escape these, so a backslash before one is part of a Windows path.
_PATH_SEPARATOR = re.compile(r"\\[\w.]")
_OPTION = re.compile(r"([A-Za-z][\w-]*+)=")
_PROSE = re.compile(r"""(\s*+(?:[\w.-]++\s*+:\s*+)?say)\s++([^'"#].*)""", re.IGNORECASE)
_END = re.compile(r"\s*+(#|$)")


class Word(NamedTuple):
    """A word of a line. `name` is set for NAME=VALUE, unless quotes hide the equals sign."""

    source: str
    name: str | None
    value: str


def split(line: str) -> list[Word]:
    words, at = [], 0
    while not _END.match(line, at):
        match = _WORD.match(line, at)
        if match is None or line[match.end() : match.end() + 1].strip():
            raise InputError("a quote is not closed, or the line ends in a backslash")
        source, at = match[1], match.end()
        option = _OPTION.match(source)
        rest = source[option.end() :] if option else source
        value = "".join(map(_unquoted, _PIECE.findall(rest)))
        words.append(Word(source, option and option[1].lower().replace("_", "-"), value))
    return words


def split_step(line: str) -> list[Word]:
    """Like `split`, but prose after `say` needs no quotes."""
    if prose := _PROSE.match(line):
        text = re.split(r"\s#", prose[2], maxsplit=1)[0].strip()
        return [*split(prose[1]), Word(text, None, text)]
    return split(line)


def _unquoted(piece: str) -> str:
    if piece[0] in _CURLY:
        return piece[1:-1] if len(piece) > 1 else piece
    if piece[0] not in "'\"\\" or _PATH_SEPARATOR.match(piece):
        return piece
    return shlex.split(piece)[0] if "\\" in piece else piece[1:-1]


def named(words: Sequence[Word]) -> dict[str, str]:
    options: dict[str, str] = {}
    for word in words:
        if word.name in options:
            raise InputError(f"{word.name}= is given twice")
        if word.name:
            options[word.name] = word.value
    return options


def bind(
    words: Sequence[Word], positional: Sequence[Param], options: Sequence[Param], usage: str
) -> dict[str, Any]:
    """Every value of a step, converted, with defaults filled in."""
    given = named(words)
    known = {param.name: param for param in options}
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f"; write: {usage}"
            raise InputError(f"unknown option {quoted(name)}{hint}")
    texts = [word.value for word in words if not word.name]
    if positional and positional[-1].rest and len(texts) > len(positional):
        texts[len(positional) - 1 :] = [" ".join(texts[len(positional) - 1 :])]
    if len(texts) > len(positional):
        raise InputError(f"unexpected {quoted(texts[len(positional)])}; write: {usage}")
    typed = [*zip(positional, texts, strict=False), *((known[n], t) for n, t in given.items())]
    values = {param.identifier: param.default for param in (*positional, *options)}
    for param, text in typed:
        try:
            values[param.identifier] = param.kind.convert(text)
        except InputError as error:
            raise InputError(f"{param.name}: {error}") from None
    for param in (*positional, *options):
        if values[param.identifier] is REQUIRED:
            raise InputError(f"{param.name} is missing; write: {usage}")
    return values
