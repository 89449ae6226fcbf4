"""The bytes that a piece of pasted hex spells: a list, a C or Python literal, or a dump's rows."""

import codecs
import re
from contextlib import suppress
from itertools import pairwise, product

from configrom.files.text import strip_markup
from sbp2sim.errors import InputError
from sbp2sim.explain.codes import CDB_LENGTHS, OPCODES
from sbp2sim.values import HEX_BYTES, quoted

_PYTHON_BYTES = re.compile(r"""\s*b(['"])((?:[ -\[\]-~]|\\x[0-9a-f]{2}|\\[\\'"nrt])*)\1\s*""")
#: Mail quoting, dmesg's time, and names such as "orb:" or "u8 cdb[10] =". No name is all hex.
_MARGIN = re.compile(
    r"[> \t]*+(?:\[ *[0-9]+\.[0-9]{6}\] *)?"
    r"(?:(?:(?:cdb|(?![0-9a-f]+h?\b)[a-z_]\w{0,40}(?: [a-z][\w.]{0,20}){0,4}):\s+){1,4}"
    r"|cdb\s+|[a-z_][\w \t*\[\].]{0,80}=(?!\S+:)\s*)?"
)
#: A CDB as a kernel or a tool prints it: after a label, and perhaps without leading zeros.
_BYTE = r"(?:0x)?[0-9a-f]{1,2}"
_LABELLED_CDB = re.compile(
    rf"(?P<label>.{{1,200}}?)[ \[]+(?P<bytes>(?:{_BYTE} ){{4,}}{_BYTE})\]?(?:, flags: .*)?"
)
_CDB_LABEL = re.compile(
    rf"\b(?:cdb|cmd|command)\b|[a-z] ?\([0-9]+\)|{'|'.join(map(re.escape, OPCODES))}"
)
_LABEL_END = re.compile(r"(?:[:=]|\bcdb|=0x\w\w|(?P<name>[a-z][a-z /]{2,}(?: ?\([0-9]+\))?)\.?)$")
_MAX_LINE = 1000
_COMMENT = re.compile(r"/\*.{0,200}?\*/|(?://|#).*")
#: What may be a row's offset or address, the mark after it if there is one, and the gap.
_ROW = re.compile(
    r"[\[+]?(?:0x)?(?P<offset>[0-9a-f]{1,16})h?(?: <[\w+.]+>)?"
    r"(?P<mark>:(?!\s+[0-9a-f]{2}:)|(?<=\w{3})(?:\]| +[-|](?= )))?(?P<gap>\s+|$)(?P<rest>.*)"
)
_COLUMN_NUMBERS = re.compile(r"(?:\S+\s+)?0?0\s+0?1\s+0?2\s+0?3\s.*\s0?f(?:\s.*)?")
_AMBIGUOUS = "may be an offset or data; put a colon after an offset of 0, or give only the data"
_HEX_WORDS = re.compile(r"(?>(?:0x)?[0-9a-f]++[\s-]*+)*+")
_PUNCTUATION = re.compile(r"""[\s,;:.{}()\[\]<>'"-]+|(?=\\x)""")
_C_SUFFIX = re.compile(r"(?<=[0-9a-f])u?l{0,2}$")


def parse_hex(text: str) -> bytes:
    """The bytes that pasted hex spells. Raises InputError."""
    if literal := _PYTHON_BYTES.fullmatch(text):
        return codecs.decode(literal[2], "unicode_escape").encode("latin-1")
    text = strip_markup(text).lower()
    if cdb := _labelled_cdb(text):
        return cdb
    lines = (_MARGIN.sub("", line, count=1) for line in text.split("\n"))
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


def _labelled_cdb(text: str) -> bytes | None:
    """The CDB of a line such as "sd 6:0:0:0: CDB: Read(10) 28 00 ...", if it is such a line."""
    found = len(text) < _MAX_LINE and _LABELLED_CDB.fullmatch(" ".join(text.split()))
    if not (found and _CDB_LABEL.search(label := found["label"])):
        return None
    if re.search(rf"(?: {_BYTE}){{3}}\b", label) or not (end := _LABEL_END.search(label)):
        return None  # the rows of a dump, or a mistyped byte
    data = bytes(int(word, 16) for word in found["bytes"].split())
    if end["name"] and not end["name"].endswith("cdb") and len(data) not in CDB_LENGTHS:
        # Old kernels print the name in place of the first byte.
        if end["name"] not in OPCODES or len(data) + 1 not in CDB_LENGTHS:
            raise InputError(f"no CDB has the {len(data)} bytes after {quoted(end['name'])}")
        return bytes([OPCODES[end["name"]]]) + data
    return data


def _without_offsets(lines: list[str]) -> list[str]:
    """The lines, without the offsets and the column of characters if they are a dump's rows."""
    if "*" in lines:
        raise InputError("'*' stands for rows that are left out; give hexdump or od the option -v")
    if len(lines) > 1 and _COLUMN_NUMBERS.fullmatch(lines[0]) and _has_offsets(lines[1:]):
        lines = lines[1:]
    if not _has_offsets(lines):
        return lines
    rows = [_ROW.fullmatch(line) for line in lines]
    if not (all(rows) and _follow_on(found := [row for row in rows if row])):
        raise InputError("the offsets of these rows do not follow on from one another")
    return [_without_characters(row["rest"]) for row in found]


def _has_offsets(lines: list[str]) -> bool:
    """Whether the lines start with offsets. Raises InputError if that cannot be told."""
    first = _ROW.fullmatch(lines[0]) if lines else None
    if not (first and first["rest"]):
        return False
    offset, words = first["offset"], _without_characters(first["rest"]).replace("-", " ").split()
    rows = [row for line in lines if (row := _ROW.fullmatch(line))]
    in_step = len(rows) == len(lines) > 1 and _follow_on(rows)
    is_zero, widths = not int(offset, 16), {len(word) for word in words}
    if first["mark"]:
        if in_step or is_zero or len(offset) > 2:
            return True
    elif words[0].startswith("0x") or not all(map(_HEX_WORDS.fullmatch, words[:2])):
        return False
    elif len(offset) in (6, 7) and min(widths) > 2 and (in_step or is_zero):
        raise InputError(
            "hexdump and od print such words in the host's byte order;"
            " use 'hexdump -C' or 'od -t x1'"
        )
    else:
        longer = len(widths) == 1 and len(offset) > max(widths)
        gaps = re.findall(r"\s+", first["rest"])
        apart = len(first["gap"].expandtabs()) > len(gaps[0].expandtabs()) if gaps else False
        has_characters = _without_characters(first["rest"]) != first["rest"]
        if (longer and (in_step or is_zero or apart or has_characters)) or (
            apart and (in_step or offset == "00")
        ):
            return True
        if not (apart or in_step or (longer and widths == {2} and len(words) > 3)):
            return False
    raise InputError(f"{quoted(offset)} {_AMBIGUOUS}")


def _follow_on(rows: list[re.Match[str]]) -> bool:
    """Whether the offsets count the rows' bytes or quadlets, in hex, decimal or octal."""
    try:
        sizes = [len(_row_bytes(_without_characters(row["rest"]))) for row in rows[:-1]]
    except InputError:
        return False
    for base, unit in product((16, 10, 8), (1, 4)):
        with suppress(ValueError):
            offsets = [int(row["offset"], base) * unit for row in rows]
            if all(sizes) and [b - a for a, b in pairwise(offsets)] == sizes:
                return True
    return False


def _row_bytes(words: str) -> bytes:
    return HEX_BYTES.convert(words.replace("-", " "))


def _without_characters(row: str) -> str:
    """A dump's row without its last column, which shows the bytes as characters."""
    splits = []
    for gap in re.finditer(r"\s+", row[:200]):
        if not _HEX_WORDS.fullmatch(words := row[: gap.start()]):
            break
        with suppress(InputError):
            splits.append((words, _row_bytes(words), len(gap[0]), row[gap.end() :]))
    for words, data, _, rest in splits:
        shown = "".join(chr(code) if 32 <= code < 127 else "." for code in data if code != 32)
        if "".join(rest.split()) in (form.format(shown.lower()) for form in ("{}", "|{}|", ">{}<")):
            return words
    # Stripping markup may have changed the characters, but a dot or bar is never data.
    for words, data, gap_size, rest in splits:
        fits = gap_size > 1 and len(rest) <= len(data) + 2 and re.search(r"[^\w\s-]", rest)
        if fits or re.search("[.|]", rest.split()[0]):
            return words
    return row
