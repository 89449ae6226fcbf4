"""The lines of a trace file, read a block at a time and within limits."""

import codecs
import io
from collections.abc import Iterator
from typing import cast

from configrom.files.text import open_text
from sbp2sim.errors import InputError

#: In characters. The header can hold saved microcode and objects for every logical unit.
MAX_HEADER = 256 << 20
MAX_LINE = 64 << 20
#: Values in one line. Each takes far more memory than its few characters.
MAX_VALUES = 1_000_000
BLOCK = 1 << 16


class LineBlocks:
    """The lines of a stream without their line ends, in a list for each read that completes some.

    A read takes only what has arrived, so a line from a pipe never waits for later ones.
    """

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream = stream
        #: The most characters that a line may have.
        self.limit = MAX_HEADER
        #: The latest list holds a last line that had no line end.
        self.unfinished = False

    def __iter__(self) -> Iterator[list[str]]:
        parts: list[str] = []
        size = values = 0
        for text in self._texts():
            lines = text.split("\n")
            parts.append(first := lines[0])
            size += len(first)
            values += sum(map(first.count, ",[{"))
            if size > self.limit:
                raise InputError(f"the line is longer than {self.limit >> 20} MiB")
            if values > MAX_VALUES:
                raise InputError(f"the line has more than {MAX_VALUES} values")
            if len(lines) > 1:
                lines[0], parts = "".join(parts), [last := lines.pop()]
                size, values = len(last), sum(map(last.count, ",[{"))
                yield lines
        if size:
            self.unfinished = True
            yield ["".join(parts)]

    def _texts(self) -> Iterator[str]:
        text = open_text(self._stream)
        decoder = codecs.getincrementaldecoder(text.encoding)(text.errors or "strict")
        decode = io.IncrementalNewlineDecoder(decoder, translate=True).decode
        while data := cast(io.BufferedReader, text.buffer).read1(BLOCK):
            yield decode(data)
        yield decode(b"", True)
