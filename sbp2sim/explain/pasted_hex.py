"""The bytes that a piece of pasted hex spells: a list, a C or Python literal, or a dump's rows."""

import codecs
import re

from configrom.files.text import strip_markup
from sbp2sim.errors import InputError
from sbp2sim.values import HEX_BYTES

_PYTHON_BYTES = re.compile(r"""\s*b(['"])((?:[ -\[\]-~]|\\x[0-9a-f]{2}|\\[\\'"nrt])*)\1\s*""")
#: Mail quoting, dmesg's time, and a name such as "orb:" or "u8 cdb[10] =". No name is all hex.
_MARGIN = re.compile(
    r"[> \t]*+(?:\[ *[0-9]+\.[0-9]{6}\] *)?"
    r"(?:(?:cdb|(?![0-9a-f]+h?\b)[a-z_]\w{0,40}):\s+|[a-z_][\w \t*\[\].]{0,80}=(?!\S+:)\s*)?"
)
_COMMENT = re.compile(r"/\*.{0,200}?\*/|(?://|#).*")
#: The offset of a row of xxd or a debugger.
_OFFSET_AND_COLON = re.compile(r"(?:0x)?[0-9a-f]{4,16}(?: <[\w+.]+>)?:\s+")
#: The offset of a row of hexdump, od or Wireshark, and the first word, which is shorter.
_BARE_OFFSET = re.compile(
    r"([0-9a-f]{7}(?= )|[0-9a-f]{4,8}(?=  ))\s+(?=([0-9a-f]{2}|[0-9a-f]{4,8})\b)"
)
_HEX_WORDS = re.compile(r"(?>(?:0x)?[0-9a-f]++\s*+)*+")
_PUNCTUATION = re.compile(r"""[\s,;:.{}()\[\]<>'"-]+|(?=\\x)""")
_C_SUFFIX = re.compile(r"(?<=[0-9a-f])u?l{0,2}$")


def parse_hex(text: str) -> bytes:
    """The bytes that pasted hex spells. Raises InputError."""
    if literal := _PYTHON_BYTES.fullmatch(text):
        return codecs.decode(literal[2], "unicode_escape").encode("latin-1")
    lines = (_MARGIN.sub("", line, count=1) for line in strip_markup(text).lower().split("\n"))
    rows = _without_offsets([line.strip() for line in lines if line.strip()])
    words = [
        _C_SUFFIX.sub("", word.replace("\\x", "0x"))
        for row in rows
        for word in _PUNCTUATION.split(_COMMENT.sub(" ", row))
        if word
    ]
    # A list of numbers, as in C or a tracepoint, leaves out leading zeros.
    numbers = all(re.fullmatch("0x[0-9a-f]{1,8}|0", word) for word in words)
    if numbers and any(len(word) > len("0x123456") for word in words):
        words = [word.removeprefix("0x").zfill(8) for word in words]
    return HEX_BYTES.convert(" ".join(words))


def _without_offsets(lines: list[str]) -> list[str]:
    """The lines, without the offsets and the column of characters if they are a dump's rows."""
    if "*" in lines:
        raise InputError("'*' stands for rows that are left out; give hexdump or od the option -v")
    first = _BARE_OFFSET.match(lines[0]) if lines else None
    if first and len(first[1]) == 7 and len(first[2]) > 2:
        raise InputError(
            "hexdump and od print such words in the host's byte order;"
            " use 'hexdump -C' or 'od -t x1'"
        )
    if not (first and len(first[2]) < len(first[1]) and first[1].endswith("0")):
        return [
            _without_characters(line[offset.end() :])
            if (offset := _OFFSET_AND_COLON.match(line))
            else line
            for line in lines
        ]
    # The last line of hexdump and od has only an offset, which is the size.
    offset_column = re.compile(rf"^[0-9a-f]{{{len(first[1])}}}(?:\s+|$)")
    return [_without_characters(offset_column.sub("", line)) for line in lines]


def _without_characters(row: str) -> str:
    """A dump's row without its last column, which shows the bytes as characters."""
    for gap in re.finditer(r"\s\s+", row[:200]):
        words, rest = row[: gap.start()], "".join(row[gap.end() :].split())
        if not _HEX_WORDS.fullmatch(words):
            break
        data = HEX_BYTES.convert(words)
        shown = "".join(chr(code) if 32 <= code < 127 else "." for code in data if code != 32)
        # Stripping markup may have changed the characters, but a dot or bar is never data.
        if rest == shown.lower() or re.search("[.|]", row[gap.end() :].split()[0]):
            return words
    return row
