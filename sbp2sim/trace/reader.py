"""Reading whatever a user holds, as events. The content tells the format, never the name."""

import io
import os
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from busmodel import Event
from configrom.files.archives import list_files
from configrom.files.text import decode_text, strip_markup
from sbp2sim.errors import InputError
from sbp2sim.trace.captures import nosy, pcapng
from sbp2sim.trace.format.file import parse_trace
from sbp2sim.trace.streams import HEAD, contents, open_raw, source_name, unpacked

Warn = Callable[[str], object]

EVENTS_PER_REPORT = 10_000
_JSON_START = re.compile(r"\s*\{")


def read_events(
    path: str | os.PathLike[str], warn: Warn, progress: Callable[[float], object] | None = None
) -> Iterator[Event]:
    """The events of a trace or capture; "-" is standard input. Raises InputError.

    `warn` is called with a message about each part that cannot be read. In a long file,
    `progress` is called now and then with the fraction that has been read.
    """
    with open_raw(path) as raw:
        events = events_in(raw, source_name(path), warn)
        size = os.path.getsize(path) if progress and path != "-" and raw.seekable() else 0
        if not (progress and size):
            yield from events
            return
        for event in events:
            yield event
            yield from islice(events, EVENTS_PER_REPORT)
            if raw.tell() < size:
                progress(raw.tell() / size)


def events_in(raw: Any, name: str, warn: Warn, head: bytes = b"") -> Iterator[Event]:
    """The events in `head` followed by `raw`. Of an archive or mail, the one capture is read."""
    content = contents(raw, name, head)
    if not isinstance(content, dict):
        return parse_events(content, name, warn)
    usable = {
        member: data
        for member, data in content.items()
        if _has_events(data, f"{name} ({member})", warn)
    }
    if not usable:
        raise InputError(
            f"{name}: none of its files ({list_files(content)}) is a trace or capture;"
            " 'sbp2sim explain' reads kernel logs too"
        )
    if len(usable) > 1:
        raise InputError(
            f"{name}: it holds {len(usable)} traces or captures ({list_files(usable)});"
            " unpack it and give one"
        )
    (member,) = usable
    data = content.pop(member)
    warn(f"{name}: only {member} is read; no trace or capture was found in {list_files(content)}")
    return parse_events(unpacked(io.BytesIO(data)), f"{name} ({member})", warn)


def _has_events(data: bytes, name: str, warn: Warn) -> bool:
    try:
        stream = unpacked(io.BytesIO(data))
    except InputError as error:
        warn(f"{name} is left out: {error}")
        return False
    try:
        return any(parse_events(stream, "", lambda message: None))
    except InputError:
        return False


def is_text_log(head: bytes) -> bool:
    """Whether a file that starts with these bytes is neither a trace nor a binary capture."""
    return not (pcapng.is_pcap(head) or nosy.byte_order(head) or _starts_trace(head))


def _starts_trace(head: bytes) -> bool:
    return bool(_JSON_START.match(strip_markup(decode_text(head[: 4 * HEAD]))))


def parse_events(stream: io.BufferedReader, name: str, warn: Warn) -> Iterator[Event]:
    """The events of a stream from `streams.unpacked`."""
    head = stream.peek(HEAD)
    if pcapng.is_pcap(head):
        return pcapng.read_pcapng(stream, name, warn)
    if order := nosy.byte_order(head):
        return nosy.read_log(stream, order, name, warn)
    if _starts_trace(head):
        return parse_trace(stream, name, warn)
    from sbp2sim.trace.captures.text import read_text  # its patterns are slow to compile

    return read_text(stream, name, warn)
