"""Captures that are text. The first line that one format claims decides for the file."""

import io
from collections.abc import Callable, Iterator

from busmodel import Event, Packet
from configrom.text import open_text
from sbp2sim.errors import InputError
from sbp2sim.trace.captures.events import Capture, unknown
from sbp2sim.trace.captures.firebug import FireBug
from sbp2sim.trace.captures.linux import OhciLog, Tracepoints
from sbp2sim.trace.captures.nosytext import NosyText
from sbp2sim.trace.captures.reader import DamagedRecord, LineReader
from sbp2sim.trace.streams import MAX_IDLE_LINES, is_cut

READERS: tuple[type[LineReader], ...] = (NosyText, FireBug, Tracepoints, OhciLog)
#: In characters. A tracepoint with 4096 bytes of data has about 12,000.
MAX_LINE = 1 << 18
_MAX_BEFORE_A_PACKET = 100


def read_text(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    reader: LineReader | None = None
    number, idle, empty, opened = 0, 0, True, False
    try:
        readline = open_text(stream).readline
        while line := readline(MAX_LINE):
            number += 1
            if len(line) == MAX_LINE and reader:
                raise InputError(f"the line is longer than {MAX_LINE >> 10} KiB")
            if reader is None and (len(line) == MAX_LINE or not line.isspace()):
                empty = False
                if len(line) == MAX_LINE:
                    break
                lower = line.lower()
                claims = (cls(name, warn) for cls in READERS if cls.SIGNATURE.search(lower))
                reader = next(claims, None)
            idle = 0 if reader and _feed(reader, number, line) else idle + 1
            if idle > MAX_IDLE_LINES:
                raise InputError(f"{MAX_IDLE_LINES} lines in a row hold nothing of a capture")
            if reader and reader.out:
                if not opened:
                    if not any(isinstance(event, Packet) for event in reader.out) and (
                        len(reader.out) < _MAX_BEFORE_A_PACKET
                    ):
                        continue
                    opened = True
                    yield _capture_event(reader)
                yield from reader.out
                reader.out.clear()
    except InputError as error:
        raise InputError(f"{name}:{max(number, 1)}: {error}") from None
    if reader is None:
        raise InputError(
            f"{name}: the file is empty"
            if empty
            else f"{name}: this is not an sbp2sim trace, nor a capture from nosy-dump, FireBug,"
            " Linux tracepoints or firewire-ohci"
        )
    reader.end()
    if not opened:
        yield _capture_event(reader)
    yield from reader.out
    if is_cut(stream):
        warn(f"{name}:{number}: the capture is cut short here")


def _feed(reader: LineReader, number: int, line: str) -> bool:
    reader.number = number
    try:
        return reader.line(line.lower())
    except DamagedRecord as error:
        reader.damaged(f"line {number}", error)
        return True


def _capture_event(reader: LineReader) -> Capture:
    first = next((event for event in reader.out if isinstance(event, Packet)), None)
    timeless = first is not None and "time" in unknown(first)
    return Capture(reader.FORMAT, (*reader.HIDDEN, *(["time"] if timeless else [])))
