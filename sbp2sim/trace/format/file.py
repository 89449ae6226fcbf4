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
from configrom.text import decode_text, open_text, strip_markup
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
from sbp2sim.trace.streams import HEAD, MAX_IDLE_LINES, is_cut, source_name
from sbp2sim.trace.streams import open_binary as open_binary

FORMAT = "sbp2sim-trace"
VERSION = 1
#: The last line. Without it a trace was cut short, though perhaps between two lines.
END = b'{"kind":"end"}\n'
#: In characters. The header can hold saved microcode and objects for every logical unit.
MAX_HEADER = 256 << 20
MAX_LINE = 64 << 20
#: Values in one line. Each takes far more memory than its few characters.
MAX_VALUES = 1_000_000
#: The header waits this many events at most for the targets to be plugged in.
MAX_EVENTS_BEFORE_HEADER = 10_000

_SETTING_UP = (TargetAdded, Plug, UnitChange)
#: The file is brought up to date at these, so that a killed run leaves the steps that it did.
_FLUSH_AT = (Step, Note, BusReset, LoginChange, FaultHit)
_encode = json.JSONEncoder(separators=(",", ":")).encode
_decode = json.JSONDecoder().raw_decode


class TraceWarning(UserWarning):
    """The warning for a trace or capture that is cut short or otherwise incomplete."""


class TraceWriter:
    """A writer of trace files. A name in .gz is gzipped, and "-" is standard output.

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


def _warn(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=3)


def read_trace(
    path: str | os.PathLike[str], warn: Callable[[str], object] = _warn
) -> Iterator[Event]:
    """The events of a trace file, its targets first. Raises InputError naming file and line.

    A trace that is cut short is read up to its last whole event, and `warn` is called.
    """
    with open_binary(path) as stream:
        yield from parse_trace(stream, source_name(path), warn)


def parse_trace(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    number, blank, started, cut, ended = 0, 0, False, False, False
    try:
        readline, limit = open_text(stream).readline, MAX_HEADER
        while line := readline(MAX_VALUES):
            number += 1
            if len(line) == MAX_VALUES:
                line = _long_line(line, readline, limit)
            if line.isspace():
                if (blank := blank + 1) > MAX_IDLE_LINES:
                    raise InputError(f"more than {MAX_IDLE_LINES} blank lines")
                continue
            if started and (event := parse_packet_line(line) or parse_repeated_line(line)):
                blank = 0
                yield event
                continue
            try:
                record, end = _decode(line)
                if len(line) - end > 1 or line[-1] not in "}\n":
                    raise ValueError
            except (ValueError, RecursionError):
                try:
                    if (line := _without_markup(line)).isspace():
                        continue
                    record = _parse(line)
                except InputError:
                    if not started:
                        raise InputError(_why_no_header(line)) from None
                    if cut := not line.endswith("\n"):
                        break
                    raise
            blank = 0
            if started and isinstance(record, dict) and record.get("kind") == "end":
                ended = True
            elif started:
                yield from_record(record)
            else:
                yield from _header_events(record)
                started, limit = True, MAX_LINE
    except InputError as error:
        raise InputError(f"{name}:{max(number, 1)}: {error}") from None
    if not started:
        raise InputError(f"{name}: the file is empty")
    if cut or not ended or is_cut(stream):
        warn(f"{name}:{number}: the trace is cut short here; read up to its last whole event")


def _long_line(part: str, readline: Callable[[int], str], limit: int) -> str:
    """The line that starts with `part`, unless it passes a limit."""
    parts, size, values = [], 0, 0
    while part:
        parts.append(part)
        size += len(part)
        values += sum(map(part.count, ",[{"))
        if size > limit:
            raise InputError(f"the line is longer than {limit >> 20} MiB")
        if values > MAX_VALUES:
            raise InputError(f"the line has more than {MAX_VALUES} values")
        part = "" if part.endswith("\n") else readline(MAX_VALUES)
    return "".join(parts)


def _without_markup(line: str) -> str:
    """A line that is not JSON as it stands, without the markup of a page that it was pasted in."""
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return strip_markup(line) or "\n"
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
