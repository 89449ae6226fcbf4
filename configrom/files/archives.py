"""Unpacking a user's file: gzip, xz and bzip2 data, zip and tar archives, and mails.

The content tells the kind, never the name. Compressed data is unpacked as a stream, so it may
have any size. An archive or mail is read into memory. The modules that unpack are imported only
when they are needed, to keep start-up short.
"""

import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

from configrom.files.mail import is_mail, mail_parts
from configrom.files.streams import PrefixedStream

#: `peek` gives at least this much of a stream's start, however slowly a pipe delivers it.
HEAD = 512
#: Data may unpack to this many bytes, plus MAX_RATIO times its own size. With gzip, a trace of
#: nothing but zero-filled packets packs about 200 to 1.
FREE_UNPACKED = 64 << 20
MAX_RATIO = 500
#: In bytes, for an archive or mail, and again for all the files in it.
MAX_ARCHIVE = 256 << 20
MAX_FILES = 100
MAX_LAYERS = 5

#: Makes the caller's exception from a message.
ErrorType = Callable[[str], Exception]

_BUFFER = 1 << 16
#: What may follow a compressed stream and mean nothing.
_PADDING = b"\0\r\n"
_KINDS = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\0)|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))"
    rb"|(?P<zip>PK(?:\x03\x04|\x05\x06))|(?P<tar>.{257}ustar(?:\0|  \0))"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd)|(?P<sevenzip>7z\xbc\xaf\x27\x1c)|(?P<rar>Rar!\x1a\x07)",
    re.DOTALL,
)
#: Files that archivers on macOS and Windows add by themselves.
_METADATA = re.compile(r"(?:^|/)(?:__MACOSX/|\._|\.DS_Store$|Thumbs\.db$)")


def unpack(raw: Any, error: ErrorType, head: bytes = b"") -> io.BufferedReader | dict[str, bytes]:
    """The content of `head` followed by the stream `raw`, ready for `peek`.

    An archive or mail that holds several files gives them by name instead. Those may still be
    packed, and are known to be within the limits. Both this function and reading its result raise
    `error` for data that is damaged or too large.
    """
    source = PrefixedStream(raw, head, HEAD)
    return _unpack(io.BufferedReader(source, _BUFFER), error, _Limits(source, error), 0)


class _Limits:
    """The limits on what one file unpacks to. All the files inside it share them."""

    def __init__(self, source: PrefixedStream, error: ErrorType) -> None:
        self._source, self._error = source, error
        self._sizes = [0] * MAX_LAYERS

    def counter(self, kind: str, layer: int) -> Callable[[int], None]:
        """A function to call with the size of each piece that is unpacked in that layer."""
        if layer >= MAX_LAYERS:
            raise self._error(f"the file is packed more than {MAX_LAYERS} times over")

        def count(size: int) -> None:
            self._sizes[layer] += size
            if self._sizes[layer] > FREE_UNPACKED + MAX_RATIO * self._source.taken:
                raise self._error(
                    f"the {kind} data unpacks to over {MAX_RATIO} times its size;"
                    " if that is right, unpack it first"
                )

        return count


class _UnreadableMember(Exception):
    """An error in one file of several. Whoever reads that file meets it again, and reports it."""


def _unpack(
    stream: io.BufferedReader, error: ErrorType, limits: _Limits, layer: int
) -> io.BufferedReader | dict[str, bytes]:
    start = stream.peek(HEAD)
    found = _KINDS.match(start)
    kind = found.lastgroup if found else "mail" if is_mail(start) else None
    content: Any
    if kind is None:
        return stream
    if kind in ("gzip", "xz", "bzip2"):
        content = _Decompressed(kind, stream, error, limits.counter(kind, layer))
    elif kind in ("zip", "tar", "mail"):
        count, data = limits.counter(kind, layer), stream.read(MAX_ARCHIVE + 1)
        if len(data) > MAX_ARCHIVE:
            raise error(f"the {kind} file has over {MAX_ARCHIVE >> 20} MiB; unpack it first")
        if is_cut(stream):
            raise error(f"the compressed {kind} file is cut short")
        files = _files(kind, data, error, count)
        if files is None:  # a mail that needs no decoding
            return _reader(io.BytesIO(data))
        if len(files) > 1:
            return _with_inner_files(files, limits, layer + 1)
        content = io.BytesIO(*files.values())
    else:
        raise error(f"this is {kind.replace('sevenzip', '7z')} data; unpack it first")
    return _unpack(_reader(content), error, limits, layer + 1)


def _reader(content: Any) -> io.BufferedReader:
    return io.BufferedReader(PrefixedStream(content, least=HEAD), _BUFFER)


def _with_inner_files(files: dict[str, bytes], limits: _Limits, layer: int) -> dict[str, bytes]:
    """Measure what each file unpacks to, and replace an archive among them by its files."""
    result = dict(files)
    for name, data in files.items():
        with suppress(_UnreadableMember):
            content = _unpack(_reader(io.BytesIO(data)), _UnreadableMember, limits, layer)
            if not isinstance(content, dict):
                while content.read(1 << 20):
                    pass
                continue
            opened = {other: kept for other, kept in result.items() if other != name}
            for inner, inner_data in content.items():
                _add_file(opened, f"{name}/{inner}", inner_data)
            if len(opened) <= MAX_FILES and sum(map(len, opened.values())) <= MAX_ARCHIVE:
                result = opened
    return result


def _add_file(files: dict[str, bytes], name: str, data: bytes) -> None:
    while name in files:
        name += " (again)"
    files[name] = data


def is_cut(stream: io.BufferedReader) -> bool:
    """Whether a stream that has ended was compressed data without its end."""
    return bool(getattr(getattr(stream.raw, "inner", None), "cut", False))


def list_files(files: dict[str, bytes]) -> str:
    """The first few names of an archive's files, for a message."""
    return ", ".join([name[-60:] for name in files][:5] + ["..."] * (len(files) > 5))


class _Concatenated:
    """The content of xz or bzip2 streams that follow one another, as parallel packers write them.

    LZMAFile and BZ2File would stop without a word at padding, or at a damaged later stream.
    """

    def __init__(self, stream: io.BufferedReader, new_decompressor: Callable[[], Any]) -> None:
        self._stream, self._new = stream, new_decompressor
        self._decompressor = new_decompressor()

    def read1(self, size: int) -> bytes:
        while True:
            packed = b""
            if self._decompressor.eof:
                packed = self._decompressor.unused_data
                while not (packed := packed.lstrip(_PADDING)):
                    if not (packed := self._stream.read1(_BUFFER)):
                        return b""
                self._decompressor = self._new()
            elif self._decompressor.needs_input and not (packed := self._stream.read1(_BUFFER)):
                raise EOFError
            data: bytes = self._decompressor.decompress(packed, size)
            if data:
                return data


class _Decompressed:
    """Decompressed data. It ends where its input is cut, so that all before the cut is read."""

    def __init__(
        self, kind: str, stream: io.BufferedReader, error: ErrorType, count: Callable[[int], None]
    ) -> None:
        self._kind, self._error, self._count = kind, error, count
        self._damage: tuple[type[Exception], ...] = (zlib.error, OSError)
        self._file: io.BufferedIOBase | _Concatenated
        if kind == "gzip":
            import gzip

            self._file = gzip.GzipFile(fileobj=stream)
        elif kind == "bzip2":
            import bz2

            self._file = _Concatenated(stream, bz2.BZ2Decompressor)
        else:
            import lzma

            self._file = _Concatenated(stream, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
            self._damage = (lzma.LZMAError, MemoryError)
        self._size = 0
        self.cut = False

    def read1(self, size: int) -> bytes:
        try:
            data = b"" if self.cut else self._file.read1(size)
        except EOFError:
            data, self.cut = b"", True
        except self._damage as cause:
            if getattr(cause, "errno", None):
                raise
            raise self._error(f"the {self._kind} data is damaged ({cause})") from None
        if self.cut and not self._size:
            raise self._error(f"the {self._kind} data is cut short, and none of it can be unpacked")
        self._size += len(data)
        self._count(len(data))
        return data


def _files(
    kind: str, data: bytes, error: ErrorType, count: Callable[[int], None]
) -> dict[str, bytes] | None:
    """The files of an archive or mail by name, or None for a mail that is plain text."""
    if kind == "mail":
        try:
            entries = mail_parts(data)
        except RecursionError:
            raise error("the mail's parts are nested too deeply") from None
        if entries is None:
            return None
    else:
        entries = []
        size = 0
        for name, piece in _archive_pieces(kind, data, error):
            if name is not None:
                entries.append((name, bytearray()))
            entries[-1][1].extend(piece)
            count(len(piece))
            if (size := size + len(piece)) > MAX_ARCHIVE:
                raise error(f"the {kind} file holds over {MAX_ARCHIVE >> 20} MiB; unpack it first")
            if len(entries) > MAX_FILES:
                break
    if len(entries) > MAX_FILES:
        raise error(f"the {kind} file holds more than {MAX_FILES} files; unpack it and give one")
    if not entries:
        raise error(f"the {kind} file is empty")
    files: dict[str, bytes] = {}
    for name, content in entries:
        _add_file(files, name, bytes(content))
    return files


def _archive_pieces(kind: str, data: bytes, error: ErrorType) -> Iterator[tuple[str | None, bytes]]:
    """The files of an archive in pieces of bounded size. The first piece of each has its name."""
    import tarfile
    import zipfile

    def members() -> Iterator[tuple[str, IO[bytes] | None]]:
        if kind == "tar":
            with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
                end = 0
                for member in tar:
                    if member.offset < end or member.size < 0:
                        raise ValueError("a file has a negative size")
                    end = member.offset + 1
                    yield member.name, tar.extractfile(member) if member.isreg() else None
                # tarfile takes a header that it cannot read for the end of the archive.
                if any(data[tar.offset : tar.offset + tarfile.BLOCKSIZE]):
                    raise ValueError("a file's header is damaged or cut short")
            return
        if not zipfile.is_zipfile(io.BytesIO(data)):
            raise ValueError("it is cut short, or its end is damaged")
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for info in archive.infolist():
                if info.flag_bits & 1:
                    raise ValueError("it is encrypted")
                # zipfile cannot limit how much its other methods unpack at a time.
                if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("it is not packed with deflate")
                yield info.filename, None if info.filename.endswith("/") else archive.open(info)

    damage = (tarfile.TarError, zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError)
    try:
        for name, file in members():
            if file and not _METADATA.search(name):
                yield name, b""
                while piece := file.read(1 << 20):
                    yield None, piece
    except (*damage, ValueError, RuntimeError, OverflowError, IndexError) as cause:
        reason = str(cause) or "it is cut short"
        raise error(f"the {kind} file cannot be unpacked ({reason})") from None
