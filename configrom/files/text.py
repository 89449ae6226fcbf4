"""Turn a user's text file into `str`, however it was saved.

A byte-order mark decides the encoding. Without one, UTF-16 and UTF-32 show by where their zero
bytes fall. All else is UTF-8, in which a byte that is not valid is read as Windows-1252. That
rule needs no look ahead, so a stream of any size decodes just as the whole file would.
"""

import codecs
import io
import re
from typing import BinaryIO, TextIO

from configrom.files.streams import PrefixedStream

__all__ = ["decode_text", "open_text"]

_SAMPLE = 256
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY = "configrom.windows-1252"
_FROM_SURROGATES = {
    0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)
}

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
    | dict.fromkeys([0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF], "")
    | dict.fromkeys([*range(0x2010, 0x2015), 0x2212], "-")
    | {0xD7: "x", 0x2192: "->"}
)
_MARKUP = re.compile(
    r"(<br\s?/?>(?!\n|$)|</(?:div|p|li)>(?!\n|$))"
    r"|</?(?:pre|code|tt|samp|br|p|div|span|font|a|b|i|em|strong|li|blockquote|html|body|nowiki)"
    r"(?:\s[^<>\n]{0,300})?/?>|\{(?:code|noformat)\}"
    r"|\[/?(?:code|quote|font|size|color|b|i|u)(?:=[^\]\n]{0,80})?\]"
    r"|^(?:```|~~~|\{\{\{|\}\}\})[a-z]{0,20}$|`|\x1b\[[0-9;]{0,20}m",
    re.IGNORECASE | re.MULTILINE,
)
_MAY_HAVE_MARKUP = re.compile(r"[<`~&\x1b]|\[/?[bcfiqsuBCFIQSU]|\{[{cn]|\}\}").search
_ENTITY = re.compile(r"&(?:lt|gt|amp|quot|nbsp|#[0-9]{1,6}|#x[0-9a-fA-F]{1,5});")


def _read_as_legacy(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    # Decode the rest of the buffer at once: a call per byte would be slow on a large file.
    rest = error.object[error.start :]
    text, used = codecs.utf_8_decode(rest, "surrogateescape", error.end == len(error.object))
    if not used:
        text, used = codecs.utf_8_decode(rest[: error.end - error.start], "surrogateescape", True)
    return text.translate(_FROM_SURROGATES), error.start + used


codecs.register_error(_LEGACY, _read_as_legacy)


def decode_8bit(data: bytes) -> str:
    """UTF-8, with Windows-1252 for the bytes that are not."""
    return data.decode("utf-8", _LEGACY)


def decode_text(data: bytes) -> str:
    """The text of a file, with no byte-order mark and every line end as LF. Never fails."""
    return open_text(io.BytesIO(data)).read()


def strip_markup(text: str) -> str:
    """Pasted text without what a web page, a forum or a mailer has added to it.

    That is HTML and forum tags, entities, code fences, colour codes, and special spaces and dashes.
    """
    if _MAY_HAVE_MARKUP(text):
        text = _MARKUP.sub(lambda found: "\n" if found[1] else "", text)
        if "&" in text:
            import html

            text = _ENTITY.sub(lambda found: html.unescape(found[0]), text)
    # The first replacement is for a no-break space that was read in the wrong encoding.
    return text if text.isascii() else text.replace("\xc2\xa0", " ").translate(_TYPOGRAPHY)


def open_text(stream: BinaryIO | io.BufferedIOBase) -> TextIO:
    """`decode_text` for a stream, read as needed. Closing the result leaves `stream` open."""
    head = b""
    while len(head) < _SAMPLE and (more := stream.read(_SAMPLE - len(head))):
        head += more
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS[mark] if mark else _guess(head)
    errors = _LEGACY if encoding == "utf-8" else "replace"
    rest = io.BufferedReader(PrefixedStream(stream, head[len(mark) :]), 1 << 16)
    return io.TextIOWrapper(rest, encoding, errors, newline=None)


def _guess(head: bytes) -> str:
    """The encoding of text without a byte-order mark.

    UTF-16 and UTF-32 text always has some ASCII characters, such as line ends, and never a NUL.
    """
    best, most = "utf-8", 0
    if b"\0" in head:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            try:
                text = codecs.getincrementaldecoder(encoding)().decode(head)
            except UnicodeDecodeError:
                continue
            count = sum(char.isascii() for char in text)
            # One stray NUL in 8-bit text must not turn all of it into ideographs.
            if "\0" not in text and count > most and 8 * count >= len(text):
                best, most = encoding, count
    return best
