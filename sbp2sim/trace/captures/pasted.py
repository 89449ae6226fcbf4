"""The lines of a log as they were before it was pasted into a mail or web page.

`pasted_lines` removes markup and quoting, mends broken time stamps, and separates messages that
were run together. `unwrap` joins the messages that were broken, at a space by a mailer or anywhere
by a terminal.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TextIO

from configrom.files.text import strip_markup
from sbp2sim.errors import InputError

#: In characters. A tracepoint with 4096 bytes of data has about 12,000.
MAX_LINE = 1 << 18
#: One message may be wrapped over this many lines, and this many characters.
MAX_WRAPPED_LINES = 300
MAX_WRAPPED = 1 << 15

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_SYSLOG = rf"{_MONTH} +[0-9]{{1,2}} [0-9]{{2}}:[0-9]{{2}}:[0-9]{{2}}"
_UPTIME = r"[0-9]{1,12}\.[0-9]{6}\]"
_FIREBUG = r"[0-9]{3}:[0-9]{4}:[0-9]{4} +[bclpqsiw][a-z]"
_STAMP = re.compile(
    rf"\s*+(?:<[0-9]>)?(?:\[? *+{_UPTIME}|(?:\[\w{{3}} )?{_SYSLOG}|{_FIREBUG}"
    r"|\[?[0-9]{4}-[0-9]{2}-[0-9]{2}[t ][0-9]{2}:|\S.{0,24}-[0-9]{1,7} +\[[0-9]{3}\] )",
    re.IGNORECASE,
)
#: A time stamp in the middle of a line begins a message, unless it is syslog's copy of dmesg's.
_LATER_STAMP = re.compile(
    rf" (?<![:\] ] )( {{0,9}})(?=\[ {{0,9}}{_UPTIME}|{_SYSLOG} \S+ kernel|{_FIREBUG})",
    re.IGNORECASE,
)
#: The whole start of a message: its time stamp and, for a snooper, the words that mark a record.
_START = re.compile(
    rf"\s*+(?:(?:<[0-9]>)?\[ *+{_UPTIME}|{_SYSLOG}"
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}[t ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?"
    r"|\S.{0,24}-[0-9]{1,7} +\[[0-9]{3}\] +(?:\S{4,5} +)?[0-9]+\.[0-9]+:"
    r"|[0-9]{3}:[0-9]{4}:[0-9]{4} +(?:bus +reset|self-id +[0-9a-f]{8}|[a-z]+)"
    r"|[0-9]{1,6}  (?:dest=[^,]{1,40}, +tl=|bus reset|self id: phy_id=..|short packet:"
    r"|data_length=|phy config:))",
    re.IGNORECASE,
)
_MAX_START = 64
_DIGITS = re.compile(r" *[0-9:]+")
_QUOTING = re.compile(r"(?:[ \t]{0,9}[>|]){1,40} ?")


class LongLine(InputError):
    """The error for a line of more than MAX_LINE characters."""


class LogLine(NamedTuple):
    """A line of a log. `stamped` says that it starts with a time, and so continues no other."""

    number: int
    text: str
    stamped: bool = False


def pasted_lines(file: TextIO) -> Iterator[LogLine]:
    """The lines of a file, without line ends, markup or quoting. Raises LongLine."""
    for number, text in _mend_starts(_unquoted_lines(file)):
        start = 0
        for stamp in _LATER_STAMP.finditer(text, 1):
            part, start = text[start : stamp.start()], stamp.end()
            yield LogLine(number, part, bool(_STAMP.match(part)))
        text = text[start:]
        yield LogLine(number, text, bool(_STAMP.match(text)))


def _unquoted_lines(file: TextIO) -> Iterator[tuple[int, str]]:
    number = 0
    while line := file.readline(MAX_LINE):
        number += 1
        if len(line) == MAX_LINE:
            raise LongLine(f"the line is longer than {MAX_LINE >> 10} KiB")
        for text in strip_markup(line.rstrip("\n")).split("\n"):
            yield number, text[quoting.end() :] if (quoting := _QUOTING.match(text)) else text


def _mend_starts(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The numbered lines, without the breaks that fell inside the start of a message."""
    if (first := next(lines, None)) is None:
        return
    number, text = first
    try:
        for next_number, next_text in lines:
            if (at := _broken_start(text, next_text)) is None:
                yield number, text
                number, text = next_number, next_text
            elif at == 0:
                text += next_text
            else:
                yield number, text[:at].removesuffix(" ")
                number, text = next_number, text[at:] + next_text
    except InputError:
        yield number, text  # so that the error is reported at its own line
        raise
    yield number, text


def _broken_start(text: str, next_text: str) -> int | None:
    """The index in `text` of a message's start that is only completed by the next line."""
    # In a log that was run together, dmesg's time stamp may be at the end of a line.
    for at in 0, text.rfind("[", -_MAX_START):
        if at >= 0 and len(piece := text[at:]) < _MAX_START and piece.strip():
            found = _START.match(piece + next_text[:_MAX_START])
            # The last digits of a snooper's time stamp look like a whole one of nosy-dump.
            alone = _START.match(next_text) and not _DIGITS.fullmatch(piece + next_text[:1])
            if found and found.end() > len(piece) and not alone:
                return at
    return None


#: Tests whether a text holds exactly one whole message.
WholeTest = Callable[[str], bool]


def unwrap(lines: Iterable[LogLine], find: Callable[[str], WholeTest | None]) -> Iterator[LogLine]:
    """The lines, with each wrapped message on one line again.

    `find` gives a test for a text in which a message starts, and None for any other.
    """
    group: list[LogLine] = []  # from the start of a message, or else the last few other lines
    test: WholeTest | None = None
    size = 0
    for line in lines:
        if not line.text.strip():
            yield line
            continue
        starts = find(line.text)
        if test and (
            starts or line.stamped or len(group) == MAX_WRAPPED_LINES or size > MAX_WRAPPED
        ):
            message, *group = _join(group, test)
            test = None
            yield message
            starts = starts or find(line.text)  # the message may have decided the format
        if test:
            group.append(line)
            size += len(line.text)
            continue
        keep = 0 if line.stamped else 3
        while len(group) > keep:
            yield group.pop(0)
        # The lines before may hold this message's time stamp, or its first word.
        while group:
            texts = [*(before.text for before in group), line.text]
            text = " ".join(texts) if starts or not find("".join(texts)) else "".join(texts)
            if (group[0].stamped or not starts) and (joined := find(text)):
                line, group, starts = group[0]._replace(text=text), [], joined
            elif starts:
                yield group.pop(0)
            else:
                break
        group.append(line)
        test, size = starts, 0
    yield from _join(group, test) if test else group


def _join(group: list[LogLine], is_whole: WholeTest) -> list[LogLine]:
    """The longest run of the first lines that makes a whole message, and then the other lines."""
    for end in range(len(group), 1, -1):
        texts = [line.text for line in group[:end]]
        for text in "".join(texts), " ".join(texts):
            if is_whole(text):
                return [group[0]._replace(text=text), *group[end:]]
    return group
