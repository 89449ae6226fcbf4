"""The parts of a log that may be about FireWire, a disk or an oops, as whole messages.

Most of a system's log is about other things. It is passed over by a search for a few words in
large blocks, without a look at each line.
"""

import io
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

from sbp2sim.errors import InputError
from sbp2sim.trace.captures.pasted import MAX_LINE, LogLine, pasted_lines
from sbp2sim.trace.streams import MAX_IDLE_LINES

#: A pasted message may lack its driver's name, so this many lines at the start are all read.
_ALWAYS_READ = 300
#: One message may be wrapped over this many lines, so as many are read around a word.
_MAX_WRAPPED = 5
_MAX_FOREIGN_LINES = 10 * MAX_IDLE_LINES
_WORDS = (
    *("1394", "firewire", "fw_", " fw", "fwohci", "sbp", "pcilynx"),
    *("scsi", "sense", "asc=", "cdb:", "hostbyte", "sns =", "i/o error", "error, dev", "-fs "),
    *(":0:0:", "not responding..."),
    *("+0x", "bug", "oops", "panic", "warning: ", "unable to handle", "blocked for", "[#"),
    *("cut here", "end trace", "fatal trap", "call trace", "g_vfs_done"),
    *("dest=", "bus reset", "bus_reset", "tlab", "async_re"),
)
#: These are searched for one by one, since a pattern that starts with a literal is fast.
_DISKS = [
    re.compile(start) for start in (r"sd(?: [0-9]|[a-z]+[0-9]*\b)", r"sr ?[0-9]", r"da[0-9]+:")
]
#: Text has no control characters but these. A log has zero bytes where a crash cut it off.
_CONTROL = bytes(set(range(32)) - set(b"\0\a\b\t\n\v\f\r\x1b"))
#: In a log without time stamps, a driver's name starts a message. These words only look like one.
_NOT_A_DRIVER = r"sbp2|sbp_\w+|fwohci_\w+|fw[0-9.]+|cdb|status|sense|result|error|config|[a-z]+ed"
_STARTS_MESSAGE = re.compile(
    rf"\s*(?:<[0-9]>|kernel: |\([a-z]+[0-9]+:|sbp[0-9]+:[0-9]|[a-z0-9]+[0-9] at [a-z]"
    rf"|(?!(?:{_NOT_A_DRIVER}): )"
    r"[a-z][\w-]{1,20}(?: [0-9a-f:.]{7,13}| fw[0-9.]+| host[0-9]+| firewire[0-9]| \(\w+\))?: )",
    re.IGNORECASE,
)
#: A sense name runs to the end of its message, so a sentence after it must not be joined on.
_IN_SENSE_NAME = re.compile(r"(?:add\. sense:|sense indicates) +\S", re.IGNORECASE)
_STARTS_SENTENCE = re.compile(r"\s*(?:[A-Z][a-z]|I\b|\[|\S+: )")


class NotALog(InputError):
    """The error for a file that is not text, or has no end."""


def _blocks(file: TextIO) -> Iterator[str]:
    """The text in blocks of whole lines."""
    first = True
    while block := file.read(MAX_LINE):
        if first and len(block) == MAX_LINE:
            raw = block.encode(errors="replace")
            if len(raw.translate(None, _CONTROL)) < 0.98 * len(raw):
                raise NotALog("it is not text")
        first = False
        block += file.readline(MAX_LINE)
        if len(block) - block.rfind("\n", 0, -1) > MAX_LINE:
            raise NotALog(f"a line is longer than {MAX_LINE >> 10} KiB")
        yield block


def _lines_with_words(block: str) -> Iterator[int]:
    """The indexes of the lines of a block that have a word of interest, in order."""
    # Lower case can change the length of a text, but not its line ends.
    lower, places = block.lower(), set()
    for word in _WORDS:
        at = lower.find(word)
        while at >= 0:
            places.add(at)
            at = lower.find(word, at + 1)
    places |= {found.start() for disk in _DISKS for found in disk.finditer(lower)}
    index = start = 0
    for at in sorted(places):
        index, start = index + lower.count("\n", start, at), at
        yield index


def relevant_runs(file: TextIO) -> Iterator[Iterator[LogLine]]:
    """Each run of lines that may be of interest, as `pasted_lines` gives it. Raises InputError."""
    run: list[str] = []
    before = 0  # the number of lines before this block
    start, end = 0, _ALWAYS_READ  # of the present run, among all lines
    for block in _blocks(file):
        lines = block.removesuffix("\n").split("\n")
        for index in _lines_with_words(block):
            if (first := before + max(index - 2, 0)) > end:
                yield _numbered(run + lines[max(start - before, 0) : max(end - before, 0)], start)
                run, start = [], first
            end = max(end, before + index + _MAX_WRAPPED)
        run += lines[max(start - before, 0) : max(end - before, 0)]
        before += len(lines)
        if len(run) > MAX_LINE:
            yield _numbered(run, start)
            run, start = [], start + len(run)
        if before - end > _MAX_FOREIGN_LINES:
            raise NotALog(f"{_MAX_FOREIGN_LINES} lines in a row are about other things")
    yield _numbered(run, start)


def _numbered(lines: list[str], before: int) -> Iterator[LogLine]:
    for line in pasted_lines(io.StringIO("\n".join(lines))):
        yield LogLine(before + line.number, line.text, line.stamped)


def messages_of(lines: Iterable[LogLine]) -> Iterator[list[LogLine]]:
    """Each line that starts a message, with the lines after it that may continue it."""
    message: list[LogLine] = []
    for line in lines:
        if not line.text.strip():
            continue
        if message and (line.stamped or len(message) == _MAX_WRAPPED or _ends(message, line.text)):
            yield message
            message = []
        message.append(line)
    if message:
        yield message


def _ends(message: list[LogLine], next_text: str) -> bool:
    if not message[0].stamped and _STARTS_MESSAGE.match(next_text):
        return True
    if not _STARTS_SENTENCE.match(next_text):
        return False
    return bool(_IN_SENSE_NAME.search(" ".join(line.text for line in message)))
