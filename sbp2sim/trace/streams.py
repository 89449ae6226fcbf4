"""The one way to open a user's file or pipe: as a stream of bytes, unpacked if need be."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from configrom.files.archives import HEAD as HEAD
from configrom.files.archives import is_cut as is_cut
from configrom.files.archives import list_files, unpack
from sbp2sim.errors import InputError

#: Lines in a row that hold no event.
MAX_IDLE_LINES = 1_000_000
#: How a trace starts, and the error for a file that has this further on.
TRACE_START = '{"format":"sbp2sim-trace"'
TRACE_AFTER_TEXT = (
    "this holds a trace, but other text comes before its header; remove that text, and any quoting"
)


def source_name(path: str | os.PathLike[str]) -> str:
    """How messages name an input."""
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def open_raw(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """The file as it is stored, or standard input for "-"."""
    if path != "-":
        with open(path, "rb") as file:
            yield file
    elif sys.stdin is None:
        raise InputError("standard input is closed")
    else:
        yield sys.stdin.buffer


@contextmanager
def open_binary(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """The unpacked content of a file. Opening and reading raise InputError for damaged packing."""
    with open_raw(path) as raw:
        try:
            stream = unpacked(raw)
        except InputError as error:
            raise InputError(f"{source_name(path)}: {error}") from None
        yield stream


def unpacked(raw: Any, head: bytes = b"") -> io.BufferedReader:
    """The unpacked content of `head` followed by `raw`. An archive must hold just one file."""
    content = unpack(raw, InputError, head)
    if isinstance(content, dict):
        names = list_files(content)
        raise InputError(f"it holds {len(content)} files ({names}); unpack it and give one")
    return content


def contents(raw: Any, name: str, head: bytes = b"") -> io.BufferedReader | dict[str, bytes]:
    """Like `unpacked`, but an archive or mail with several files gives them by name."""
    try:
        return unpack(raw, InputError, head)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
