"""Trace files: JSON Lines, written and read as a stream. docs/traces.md has the format."""

import dataclasses
import gzip
import io
import json
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, Self, cast

from busmodel import Event, Packet
from configrom.text import decode_text, open_text
from sbp2sim.errors import InputError
from sbp2sim.events import TargetAdded
from sbp2sim.trace.records import from_record, packet_line, to_record

FORMAT = "sbp2sim-trace"
VERSION = 1
#: Far above the longest packet; the header can hold saved microcode and objects.
MAX_LINE = 1 << 28
#: The header waits this many events at most for the targets to be plugged in.
HEADER_PATIENCE = 10_000

_encode = json.JSONEncoder(separators=(",", ":")).encode


class TraceWarning(UserWarning):
    """A trace is cut short, or is otherwise not whole."""


class TraceWriter:
    """Writes events to a file, gzipped if its name ends in .gz; "-" is standard output.

    The file is opened at the first packet, so that a run which fails to start replaces nothing.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)
        folder = os.path.dirname(self._path) or "."
        if os.path.isdir(self._path) or not os.path.isdir(folder):
            cause = "it is a folder" if os.path.isdir(self._path) else "its folder does not exist"
            raise InputError(f"{self._path}: cannot write a trace there: {cause}")
        if self._path != "-" and _holds_something_else(self._path):
            raise InputError(f"{self._path}: this file is not a trace, so it is not replaced")
        self._files = ExitStack()
        self._early: list[Event] = []
        self._write: Callable[[bytes], object] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, event: Event) -> None:
        if self._write is None:
            self._early.append(event)
            if type(event) is Packet or len(self._early) == HEADER_PATIENCE:
                self._begin()
            return
        line = packet_line(event) if type(event) is Packet else _encode(to_record(event)) + "\n"
        try:
            self._write(line.encode())
        except OSError as error:
            raise self._failed(error) from None

    def close(self) -> None:
        try:
            with self._files:
                if self._write is None and self._early:
                    self._begin()
        except OSError as error:
            raise self._failed(error) from None

    def _failed(self, error: OSError) -> Exception:
        if isinstance(error, BrokenPipeError):
            return error
        return InputError(f"{self._path}: cannot write the trace: {error.strerror}")

    def _begin(self) -> None:
        early, self._early = self._early, []
        stream: BinaryIO | io.BufferedIOBase = sys.stdout.buffer
        if self._path != "-":
            stream = self._files.enter_context(open(self._path, "wb", buffering=1 << 16))  # noqa: SIM115
        if self._path.lower().endswith(".gz"):
            # No name or date in the gzip header: equal runs give equal files.
            packed = gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0)
            stream = self._files.enter_context(io.BufferedWriter(cast(Any, packed), 1 << 16))
        self._write = stream.write
        targets = [to_record(event) for event in early if type(event) is TargetAdded]
        header = {"format": FORMAT, "version": VERSION, "targets": targets}
        self._write(_encode(header).encode() + b"\n")
        for event in early:
            if type(event) is not TargetAdded:
                self.write(event)


def _holds_something_else(path: str) -> bool:
    """Catches a disk image or scenario that is named as the trace by mistake."""
    if not os.path.isfile(path):
        return False
    try:
        with open_binary(path) as stream:
            start = decode_text(stream.read(256))
    except InputError:
        return True
    return bool(start) and FORMAT not in start


@contextmanager
def open_binary(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """A user's file, or standard input for "-", unpacked if it is gzipped."""
    with ExitStack() as files:
        raw: Any = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
        stream = raw if hasattr(raw, "peek") else io.BufferedReader(raw)
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = files.enter_context(io.BufferedReader(_Unpacked(stream), 1 << 16))
        yield stream


class _Unpacked(io.RawIOBase):
    """A gzip stream that ends where it is cut, so that all before the cut is read."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._packed = gzip.GzipFile(fileobj=stream)
        self.cut = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._packed.read1(len(buffer))
        except EOFError:
            data, self.cut = b"", True
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"the gzip data is damaged ({error})") from None
        buffer[: len(data)] = data
        return len(data)


def _warn(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=3)


def read_trace(
    path: str | os.PathLike[str], warn: Callable[[str], object] = _warn
) -> Iterator[Event]:
    """The events of a trace file, its targets first. Raises InputError naming file and line.

    A trace whose last line is cut short is read up to there, and `warn` is told.
    """
    with open_binary(path) as stream:
        yield from parse_trace(stream, "standard input" if path == "-" else os.fspath(path), warn)


def parse_trace(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    number, started, cut = 0, False, False
    try:
        text = open_text(stream)
        while line := text.readline(MAX_LINE):
            number += 1
            if len(line) == MAX_LINE:
                raise InputError(f"the line is longer than {MAX_LINE >> 20} MiB")
            try:
                record = json.loads(line)
            except (ValueError, RecursionError) as error:
                if line.isspace():
                    continue
                if not started:
                    raise InputError("this is not an sbp2sim trace") from None
                if cut := not line.endswith("\n"):
                    break
                raise InputError(
                    f"this is not JSON: {getattr(error, 'msg', 'too large')}"
                ) from None
            if started:
                yield from_record(record)
            else:
                yield from _header_events(record)
                started = True
    except InputError as error:
        raise InputError(f"{name}:{max(number, 1)}: {error}") from None
    if not started:
        raise InputError(f"{name}: the file is empty")
    if cut or getattr(stream.raw, "cut", False):
        warn(f"{name}:{number}: the trace is cut short here; read up to its last whole event")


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
        yield dataclasses.replace(from_record(record), time=0)
