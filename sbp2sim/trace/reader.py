"""Reading whatever a user holds, as events. The content tells the format, never the name."""

import io
import os
from collections.abc import Callable, Iterator

from busmodel import Event
from configrom.text import decode_text
from sbp2sim.trace.captures import nosy, text
from sbp2sim.trace.format.file import parse_trace
from sbp2sim.trace.streams import HEAD, open_binary, source_name


def read_events(path: str | os.PathLike[str], warn: Callable[[str], object]) -> Iterator[Event]:
    """The events of a trace or capture; "-" is standard input. Raises InputError."""
    with open_binary(path) as stream:
        yield from parse_events(stream, source_name(path), warn)


def parse_events(
    stream: io.BufferedReader, name: str, warn: Callable[[str], object]
) -> Iterator[Event]:
    """The same for a stream from `streams.unpacked`."""
    head = stream.peek(HEAD)
    if order := nosy.byte_order(head):
        return nosy.read_log(stream, order, name, warn)
    if decode_text(head).lstrip().startswith("{"):
        return parse_trace(stream, name, warn)
    return text.read_text(stream, name, warn)
