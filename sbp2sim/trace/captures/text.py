"""Captures that are text. The first line that a format recognises decides for the whole file."""

import io
import re
from collections.abc import Callable, Iterator
from itertools import pairwise

from busmodel import Event, Packet
from configrom.files.text import open_text
from sbp2sim.errors import InputError
from sbp2sim.trace.captures.events import Capture, unknown
from sbp2sim.trace.captures.firebug import FireBug
from sbp2sim.trace.captures.nosytext import NosyText
from sbp2sim.trace.captures.ohci_log import OhciLog
from sbp2sim.trace.captures.old_stack import OldStackLog
from sbp2sim.trace.captures.pasted import LogLine, LongLine, WholeTest, pasted_lines, unwrap
from sbp2sim.trace.captures.reader import DamagedRecord, LineReader
from sbp2sim.trace.captures.tracepoints import Tracepoints
from sbp2sim.trace.streams import MAX_IDLE_LINES, TRACE_AFTER_TEXT, TRACE_START, is_cut

READERS: tuple[type[LineReader], ...] = (NosyText, FireBug, Tracepoints, OhciLog, OldStackLog)
#: Every capture has one of these, once it is in lower case and without spaces or line breaks.
CAPTURE_WORDS = re.compile(
    "dest=|busreset|bus_reset|firebug|tlab|isoch|async_re|atspd|arspd|selfid|ieee1394:"
)
_MAX_BEFORE_A_PACKET = 100

NOT_A_CAPTURE = (
    "this is not an sbp2sim trace, nor a capture from nosy-dump, FireBug, Linux tracepoints,"
    " firewire-ohci or Linux's old ieee1394 stack"
)
#: What else a file without packets may be, and what to do with it.
_OTHER_TEXTS = {
    re.escape(TRACE_START): TRACE_AFTER_TEXT,
    r"\b(?:firewire[_-]?(?:core|ohci|sbp2|[0-9])|(?:ieee|ohci)1394[:_]|sbp2:|fw_sbp2|sbp[0-9]+:"
    r"|fwohci[0-9]|sd [0-9]+:[0-9]+:[0-9]+:[0-9]+:)": "this is a kernel log without packets;"
    " 'sbp2sim explain' says what its messages mean",
    r"31 ?33 ?39 ?34|34 ?39 ?33 ?31|csr rom info": f"{NOT_A_CAPTURE}; if it is a configuration ROM,"
    " 'sbp2sim rom' decodes it",
}
_OTHER_TEXT = re.compile("|".join(f"({pattern})" for pattern in _OTHER_TEXTS))


class NoCapture(InputError):
    """The error for a text file in which no capture format was found."""


class _TextCapture:
    """The reading of one text file: finds its format, and feeds that format's reader."""

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        self.name, self.warn = name, warn
        self.reader: LineReader | None = None
        self.number = 0
        self.is_capture = False  # known before `reader` is, since a message may go on
        self.why_not = "the file is empty"
        self._other_text = len(_OTHER_TEXTS)
        self._other_formats: set[type[LineReader]] = set()

    def lines(self, stream: io.BufferedReader) -> Iterator[LogLine]:
        for line in pasted_lines(open_text(stream)):
            self.number = line.number
            yield LogLine(line.number, line.text.lower(), line.stamped)

    def find(self, text: str) -> WholeTest | None:
        if self.reader and self.reader.starts_record(text):
            return self.reader.is_whole
        test = next((cls.is_whole for cls in READERS if cls.SIGNATURE.search(text)), None)
        self.is_capture |= test is not None
        return test

    def feed(self, line: LogLine) -> bool:
        """Read a line, and say whether it was part of the capture."""
        if not line.text.strip():
            return False
        if self.reader and self._read(self.reader, line):
            return True
        cls = next((cls for cls in READERS if cls.SIGNATURE.search(line.text)), None)
        if self.reader is None and cls:
            self.reader = cls(self.name, self.warn)
            return self._read(self.reader, line)
        if self.reader is None:
            if found := _OTHER_TEXT.search(line.text):
                self._other_text = min(self._other_text, (found.lastindex or 1) - 1)
            self.why_not = [*_OTHER_TEXTS.values(), NOT_A_CAPTURE][self._other_text]
        elif cls and cls is not type(self.reader) and cls not in self._other_formats:
            self._other_formats.add(cls)
            self.warn(
                f"{self.name}:{line.number}: only the {self.reader.FORMAT} is read;"
                f" to read the {cls.FORMAT}, give its lines alone"
            )
        return False

    def _read(self, reader: LineReader, line: LogLine) -> bool:
        reader.number, text, used = line.number, line.text, False
        # A web page can run the lines of a log together.
        later = [found.start() for found in reader.SIGNATURE.finditer(text)][1:]
        for start, end in pairwise([0, *later, len(text)]):
            try:
                used |= reader.line(text[start:end])
            except DamagedRecord as error:
                reader.damaged(f"line {line.number}", error)
                used = True
        return used


def read_text(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    """The events of a text capture. Raises NoCapture if the file holds none."""
    capture, idle, opened = _TextCapture(name, warn), 0, False
    try:
        for line in unwrap(capture.lines(stream), capture.find):
            idle = 0 if capture.feed(line) else idle + 1
            if idle > MAX_IDLE_LINES:
                raise InputError(f"{MAX_IDLE_LINES} lines in a row hold nothing of a capture")
            if (reader := capture.reader) and reader.out:
                if not opened:
                    if not any(isinstance(event, Packet) for event in reader.out) and (
                        len(reader.out) < _MAX_BEFORE_A_PACKET
                    ):
                        continue
                    opened = True
                    yield _capture_event(reader)
                yield from reader.out
                reader.out.clear()
    except LongLine as error:
        if not capture.is_capture:
            raise NoCapture(f"{name}: {NOT_A_CAPTURE}") from None
        raise InputError(f"{name}:{capture.number + 1}: {error}") from None
    except InputError as error:
        raise InputError(f"{name}:{max(capture.number, 1)}: {error}") from None
    if (reader := capture.reader) is None:
        raise NoCapture(f"{name}: {capture.why_not}")
    reader.end()
    if not opened:
        yield _capture_event(reader)
    yield from reader.out
    if is_cut(stream):
        warn(f"{name}:{capture.number}: the capture is cut short here")


def _capture_event(reader: LineReader) -> Capture:
    first = next((event for event in reader.out if isinstance(event, Packet)), None)
    timeless = first is not None and "time" in unknown(first)
    return Capture(reader.FORMAT, (*reader.HIDDEN, *(["time"] if timeless else [])))
