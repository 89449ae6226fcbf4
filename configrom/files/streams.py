"""Byte streams whose start can be examined before they are read."""

import io
from typing import Any


class PrefixedStream(io.RawIOBase):
    """A stream that gives `head` and then the bytes of `inner`. `taken` counts what it gave.

    The first read gives at least `least` bytes, however slowly a pipe delivers them.
    """

    def __init__(self, inner: Any, head: bytes = b"", least: int = 0) -> None:
        self.inner, self.taken = inner, 0
        # read1 returns what a pipe has now, without waiting for a full buffer.
        self._read = getattr(inner, "read1", None) or inner.read
        while len(head) < least and (more := self._read(1 << 16)):
            head += more
        self._head = memoryview(head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
        data = data or self._read(len(buffer))
        buffer[: len(data)] = data
        self.taken += len(data)
        return len(data)
