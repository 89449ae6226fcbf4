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
from typing import IO, Any

from configrom.mail import is_mail, mail_parts
from configrom.streams import PrefixedStream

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

    An archive or mail that holds several files gives them by name instead. Both this function and
    reading its result raise `error` for data that is damaged or too large.
    """
    source = PrefixedStream(raw, head, HEAD)
    stream: io.BufferedReader = io.BufferedReader(source, _BUFFER)

    def check_size(kind: str, size: int) -> None:
        if size > FREE_UNPACKED + MAX_RATIO * source.taken:
            raise error(
                f"the {kind} data unpacks to over {MAX_RATIO} times its size;"
                " if that is right, unpack it first"
            )

    for _ in range(MAX_LAYERS + 1):
        start = stream.peek(HEAD)
        found = _KINDS.match(start)
        kind = found.lastgroup if found else "mail" if is_mail(start) else None
        content: Any
        if kind is None:
            return stream
        if kind in ("gzip", "xz", "bzip2"):
            content = _Decompressed(kind, stream, error, check_size)
        elif kind in ("zip", "tar", "mail"):
            data = stream.read(MAX_ARCHIVE + 1)
            if len(data) > MAX_ARCHIVE:
                raise error(f"the {kind} file has over {MAX_ARCHIVE >> 20} MiB; unpack it first")
            if is_cut(stream):
                raise error(f"the compressed {kind} file is cut short")
            files = _files(kind, data, error, check_size)
            if files is None:  # a mail that needs no decoding
                return io.BufferedReader(PrefixedStream(io.BytesIO(data)), _BUFFER)
            if len(files) > 1:
                return files
            content = io.BytesIO(*files.values())
        else:
            raise error(f"this is {kind.replace('sevenzip', '7z')} data; unpack it first")
        stream = io.BufferedReader(PrefixedStream(content, least=HEAD), _BUFFER)
    raise error(f"the file is packed more than {MAX_LAYERS} times over")


def is_cut(stream: io.BufferedReader) -> bool:
    """Whether a stream that has ended was compressed data without its end."""
    return bool(getattr(getattr(stream.raw, "inner", None), "cut", False))


def list_files(files: dict[str, bytes]) -> str:
    """The first few names of an archive's files, for a message."""
    return ", ".join([name[-60:] for name in files][:5] + ["..."] * (len(files) > 5))


class _Decompressed:
    """Decompressed data. It ends where its input is cut, so that all before the cut is read."""

    def __init__(
        self,
        kind: str,
        stream: io.BufferedReader,
        error: ErrorType,
        check_size: Callable[[str, int], None],
    ) -> None:
        self._kind, self._error, self._check_size = kind, error, check_size
        self._damage: tuple[type[Exception], ...] = (zlib.error, OSError)
        self._file: io.BufferedIOBase
        if kind == "gzip":
            import gzip

            self._file = gzip.GzipFile(fileobj=stream)
        elif kind == "bzip2":
            import bz2

            self._file = bz2.BZ2File(stream)
        else:
            import lzma

            self._file = lzma.LZMAFile(stream)  # noqa: SIM115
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
        self._check_size(self._kind, self._size)
        return data


def _files(
    kind: str, data: bytes, error: ErrorType, check_size: Callable[[str, int], None]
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
            check_size(kind, size := size + len(piece))
            if size > MAX_ARCHIVE:
                raise error(f"the {kind} file holds over {MAX_ARCHIVE >> 20} MiB; unpack it first")
            if len(entries) > MAX_FILES:
                break
    if len(entries) > MAX_FILES:
        raise error(f"the {kind} file holds more than {MAX_FILES} files; unpack it and give one")
    if not entries:
        raise error(f"the {kind} file is empty")
    files: dict[str, bytes] = {}
    for name, content in entries:
        while name in files:
            name += " (again)"
        files[name] = bytes(content)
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
            return
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for info in archive.infolist():
                # zipfile cannot limit how much its other methods unpack at a time.
                if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("it is not packed with deflate")
                if info.flag_bits & 1:
                    raise ValueError("it is encrypted")
                yield info.filename, None if info.filename.endswith("/") else archive.open(info)

    damage = (tarfile.TarError, zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError)
    try:
        for name, file in members():
            if file and not _METADATA.search(name):
                yield name, b""
                while piece := file.read(1 << 20):
                    yield None, piece
    except (*damage, ValueError, RuntimeError, OverflowError, IndexError) as cause:
        raise error(f"the {kind} file cannot be unpacked ({cause or 'it is cut short'})") from None
