"""Trace files: JSON Lines, written and read as a stream. docs/traces.md has the format."""

import gzip
import io
import json
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO, Self, cast

from busmodel import BusReset, Event, Packet, Plug
from configrom.files.text import decode_text, strip_markup
from sbp2sim.errors import InputError
from sbp2sim.events import FaultHit, LoginChange, Note, Step, TargetAdded, UnitChange
from sbp2sim.locks import take_lock
from sbp2sim.trace.captures.events import PartialPacket
from sbp2sim.trace.format.jsonl import (
    MAX_DEPTH,
    from_record,
    packet_line,
    parse_packet_line,
    parse_repeated_line,
    partial_line,
    to_record,
)
from sbp2sim.trace.format.lines import MAX_LINE, LineBlocks
from sbp2sim.trace.streams import HEAD, MAX_IDLE_LINES, is_cut, source_name
from sbp2sim.trace.streams import open_binary as open_binary

FORMAT = "sbp2sim-trace"
VERSION = 1
#: The last line. Without it a trace was cut short, though perhaps between two lines.
END = b'{"kind":"end"}\n'
#: The header waits this many events at most for the targets to be plugged in.
MAX_EVENTS_BEFORE_HEADER = 10_000

#: Endings that promise something other than a trace, plain or gzipped.
_OTHER_ENDINGS = (".pcapng", ".pcap", ".nosy", ".xz", ".bz2", ".zst", ".zip", ".tar", ".tgz")
_SETTING_UP = (TargetAdded, Plug, UnitChange)
#: The file is brought up to date at these, so that a killed run leaves the steps that it did.
_FLUSH_AT = (Step, Note, BusReset, LoginChange, FaultHit)
_encode = json.JSONEncoder(separators=(",", ":")).encode
_decode = json.JSONDecoder().raw_decode


class TraceWarning(UserWarning):
    """The warning for a trace or capture that is cut short or otherwise incomplete."""


class TraceWriter:
    """A writer of trace files. A name that ends in .gz is gzipped, and "-" is standard output.

    The file is opened at the first packet, so that a run which fails to start replaces nothing.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)
        folder = os.path.dirname(self._path) or "."
        if os.path.isdir(self._path) or not os.path.isdir(folder):
            cause = "it is a folder" if os.path.isdir(self._path) else "its folder does not exist"
            raise InputError(f"{self._path}: cannot write a trace there: {cause}")
        if self._path != "-" and os.path.isfile(self._path) and not holds_trace(self._path):
            raise InputError(f"{self._path}: this file is not a trace, so it is not replaced")
        self._files = ExitStack()
        self._early: list[Event] = []
        self._write: Callable[[bytes], object] | None = None
        self._flush: Callable[[], object] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, event: Event) -> None:
        if self._write is None:
            self._early.append(event)
            if isinstance(event, Packet) or len(self._early) == MAX_EVENTS_BEFORE_HEADER:
                self._begin()
            return
        flush = False
        if type(event) is Packet:
            line = packet_line(event)
        elif isinstance(event, PartialPacket):
            line = partial_line(event)
        else:
            line, flush = _encode(to_record(event)) + "\n", isinstance(event, _FLUSH_AT)
        try:
            self._write(line.encode())
            if flush:
                self._flush()
        except OSError as error:
            raise self._failed(error) from None

    def begin(self) -> None:
        """Open the file now, if no packet has yet."""
        if self._write is None:
            self._begin()

    def close(self) -> None:
        try:
            with self._files:
                if not all(isinstance(event, _SETTING_UP) for event in self._early):
                    self._begin()
                if (write := self._write) is not None:
                    self._write, self._flush = _discard, lambda: None
                    write(END)
        except OSError as error:
            raise self._failed(error) from None

    def _failed(self, error: OSError) -> Exception:
        if isinstance(error, BrokenPipeError):
            return error
        return InputError(f"{self._path}: cannot write the trace: {error.strerror}")

    def _begin(self) -> None:
        try:
            self._open()
        except OSError as error:
            raise self._failed(error) from None

    def _open(self) -> None:
        if self._path.lower().removesuffix(".gz").endswith(_OTHER_ENDINGS):
            warn_in_python(
                f"{os.path.basename(self._path)} is written as JSON Lines, whatever its name says;"
                " a name that ends in .gz is compressed, and 'sbp2sim convert' makes pcapng and"
                " nosy-dump files"
            )
        early, self._early = self._early, []
        stream: BinaryIO | io.BufferedIOBase
        if self._path == "-":
            stream = sys.stdout.buffer
        else:
            stream = self._files.enter_context(open(self._path, "ab", buffering=1 << 16))  # noqa: SIM115
            _claim(stream, self._path)
        if self._path.lower().endswith(".gz"):
            # No name or date in the gzip header: equal runs give equal files.
            packed = _FlushedGzip("", "wb", compresslevel=1, fileobj=stream, mtime=0)
            stream = self._files.enter_context(io.BufferedWriter(cast(Any, packed), 1 << 16))
        self._write, self._flush = stream.write, stream.flush
        targets = [to_record(event) for event in early if type(event) is TargetAdded]
        header = {"format": FORMAT, "version": VERSION, "targets": targets}
        self._write(_encode(header).encode() + b"\n")
        # At once, so that even the file of a killed process is known for a trace.
        stream.flush()
        for event in early:
            if type(event) is not TargetAdded:
                self.write(event)


class _FlushedGzip(gzip.GzipFile):
    """A gzip file that keeps nothing back, so that all that was written to it survives a kill."""

    def write(self, data: Any) -> int:
        size = super().write(data)
        self.flush()
        return size


def _discard(data: bytes) -> None:
    """Ignore an event that is written after the trace was closed."""


def _claim(stream: BinaryIO | io.BufferedIOBase, path: str) -> None:
    """Empty the file, unless another run is still writing it."""
    if not os.path.isfile(path):
        return
    if not take_lock(stream.fileno()):
        raise InputError(f"{path}: another run is writing this trace")
    stream.truncate(0)


def start_of(path: str) -> bytes:
    """The first bytes of a file that is about to be replaced, unpacked only if it is gzipped.

    An archive or mail may hold more than it seems to, and so must never pass for its content.
    """
    with open(path, "rb") as file:
        start = file.read(HEAD)
        file.seek(0)
        with suppress(EOFError, zlib.error, gzip.BadGzipFile):
            return gzip.GzipFile(fileobj=file).read1(HEAD)
    return start


def holds_trace(path: str) -> bool:
    """Whether a file is a trace or is empty, and so may be replaced by a new trace."""
    start = decode_text(start_of(path))
    return not start or (FORMAT in start and start.lstrip().startswith("{"))


def warn_in_python(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=3)


def read_trace(
    path: str | os.PathLike[str], warn: Callable[[str], object] = warn_in_python
) -> Iterator[Event]:
    """The events of a trace file, its targets first. Raises InputError naming file and line.

    A trace that is cut short is read up to its last whole event, and `warn` is called.
    """
    with open_binary(path) as stream:
        yield from parse_trace(stream, source_name(path), warn)


def parse_trace(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    """The events of a trace in a stream.

    They are parsed a block of lines at a time. If parsing took turns with the caller's own work
    at each line, the two together would take a fifth longer.
    """
    parser, events = _Parser(LineBlocks(stream)), list[Event]()
    try:
        for lines in parser.blocks:
            parser.parse(lines, events)
            yield from events
            events.clear()
    except InputError as error:
        yield from events
        raise InputError(f"{name}:{parser.done + 1}: {error}") from None
    if not parser.started:
        raise InputError(f"{name}: the file is empty")
    if parser.cut or not parser.ended or is_cut(stream):
        warn(f"{name}:{parser.done}: the trace is cut short here; read up to its last whole event")


class _Parser:
    """A parser of a trace's lines, which remembers how far it has come."""

    def __init__(self, blocks: LineBlocks) -> None:
        self.blocks = blocks
        #: The number of lines that have been parsed.
        self.done = 0
        #: Whether the header has been read, whether the end has, and whether the last line is cut.
        self.started = self.ended = self.cut = False
        #: The first and the last of the latest run of blank lines.
        self._blank = 0, -1

    def parse(self, lines: list[str], events: list[Event]) -> None:
        """Add the events of these lines to `events`."""
        for line in lines:
            if self.started and (event := parse_packet_line(line) or parse_repeated_line(line)):
                events.append(event)
            else:
                events += self._any_line(line)
            self.done += 1

    def _any_line(self, line: str) -> list[Event]:
        if not line:
            self._count_blank()
            return []
        try:
            record, end = _decode(line)
            if end < len(line):
                raise ValueError
        except (ValueError, RecursionError):
            if not (line.strip() and (line := _without_markup(line)).strip()):
                self._count_blank()
                return []
            try:
                record = _parse(line)
            except InputError:
                if not self.started:
                    raise InputError(_why_no_header(line)) from None
                if not self.blocks.unfinished:
                    raise
                self.cut = True
                return []
        if not self.started:
            self.started, self.blocks.limit = True, MAX_LINE
            return list(_header_events(record))
        if isinstance(record, dict) and record.get("kind") == "end":
            self.ended = True
            return []
        return [from_record(record)]

    def _count_blank(self) -> None:
        first, last = self._blank
        self._blank = first if last == self.done - 1 else self.done, self.done
        if self.done - self._blank[0] >= MAX_IDLE_LINES:
            raise InputError(f"more than {MAX_IDLE_LINES} blank lines")


def _without_markup(line: str) -> str:
    """A line that is not JSON as it stands, without the markup of a page that it was pasted in."""
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return strip_markup(line)
    return line


def _parse(line: str) -> Any:
    try:
        return json.loads(line)
    except RecursionError:
        raise InputError(f"the line nests more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        cause = getattr(error, "msg", "a number has too many digits")
        raise InputError(f"this is not JSON: {cause}") from None


def _why_no_header(line: str) -> str:
    if FORMAT in line[:100]:
        return "the trace's header is cut short or damaged"
    return "this is not an sbp2sim trace"


def _header_events(header: Any) -> Iterator[Event]:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError("this is not an sbp2sim trace")
    if header.get("version") != VERSION:
        raise InputError(
            f"the trace has format version {header.get('version')!r}, and this sbp2sim reads"
            f" version {VERSION}; a newer release may read it"
        )
    if not isinstance(header.get("targets"), list):
        raise InputError("the header has no list of targets")
    for record in header["targets"]:
        if not isinstance(event := from_record(record), TargetAdded):
            raise InputError(f"the header lists a {event.kind} event among its targets")
        event.time = 0
        yield event
