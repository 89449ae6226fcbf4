"""A user's file or pipe as a stream of bytes, unpacked if it is gzipped."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from configrom.streams import PrefixedStream
from sbp2sim.errors import InputError

#: `peek` gives at least this much of a stream's start, however slowly a pipe delivers it.
HEAD = 256
#: Lines in a row that hold no event.
MAX_IDLE_LINES = 1_000_000
#: Gzip data may unpack to this many bytes, plus MAX_RATIO times its own size. A trace of
#: nothing but zero-filled packets packs about 200 to 1; deflate's own limit is 1030 to 1.
FREE_UNPACKED = 64 << 20
MAX_RATIO = 500
_BUFFER = 1 << 16


def source_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def open_binary(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """The file, or standard input for "-". Reading raises InputError if its gzip data is bad."""
    with ExitStack() as files:
        raw = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
        try:
            stream = unpacked(raw)
        except InputError as error:
            raise InputError(f"{source_name(path)}: {error}") from None
        yield stream


def unpacked(raw: Any, head: bytes = b"") -> io.BufferedReader:
    """The stream of `head` and then `raw`, unpacked if need be, and ready for `peek`."""
    source = PrefixedStream(raw, head, HEAD)
    stream: io.BufferedReader = io.BufferedReader(source, _BUFFER)
    if stream.peek(HEAD)[:2] == b"\x1f\x8b":
        stream = io.BufferedReader(PrefixedStream(_Unpacked(stream, source), least=HEAD), _BUFFER)
        stream.peek(HEAD)
    return stream


def is_cut(stream: io.BufferedReader) -> bool:
    """Whether a stream that has ended was gzip data without its end."""
    return bool(getattr(getattr(stream.raw, "inner", None), "cut", False))


class _Unpacked:
    """A gzip stream that ends where it is cut, so that all before the cut is read."""

    def __init__(self, stream: io.BufferedReader, source: PrefixedStream) -> None:
        self._packed, self._source = gzip.GzipFile(fileobj=stream), source
        self._size = 0
        self.cut = False

    def read1(self, size: int) -> bytes:
        try:
            data = b"" if self.cut else self._packed.read1(size)
        except EOFError:
            data, self.cut = b"", True
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"the gzip data is damaged ({error})") from None
        self._size += len(data)
        if self._size > FREE_UNPACKED + MAX_RATIO * self._source.taken:
            raise InputError(
                f"the gzip data unpacks to over {MAX_RATIO} times its size;"
                " if that is right, unpack it first"
            )
        return data
