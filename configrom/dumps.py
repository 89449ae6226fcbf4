"""From a file that a user holds to a ROM image in bus order.

Text dumps are not told apart by tool. Each spells the bus name "1394" in its second quadlet,
so the reader finds that, takes the word size from it, and tries the few layouts there are.
The right one puts the bus name at bytes 4 to 7. Text before and after the dump is ignored.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from string import hexdigits

from configrom.files.archives import is_cut, list_files, unpack
from configrom.files.text import decode_text, strip_markup
from configrom.formats import ROM_SIZE, RomError
from configrom.parse import require_rom
from configrom.tool_output import as_plain_dump, gscanbus_summary

MAX_FILE_SIZE = 16 << 20
_MAX_BUS_NAMES = 32
_MAX_LINES = 2000  # of one dump, with the headings and replies inside it
_MAX_LINE_LENGTH = 16384

_BETWEEN_BYTES = r"h?[^\w\n]{0,4}(?:0?x)?"
_BUS_NAME = re.compile(
    "|".join(
        # Each byte order that `_in_bus_order` knows; then od's octal.
        [
            _BETWEEN_BYTES.join(name.encode().hex(" ").split())
            for name in ("1394", "4931", "3149", "9413")
        ]
        + ["3934[ \t]+3133", "031461[ \t]+032071", "034464[ \t]+030463"]
    ),
    re.IGNORECASE,
)
_OCTAL_WIDTH = 6
_OD_ADDRESS = re.compile(r"[0-7]{7}\b")
_MARGIN = re.compile(r"(?:[\s>|+]|\[ *[0-9]+\.[0-9]+\])*")  # mail quoting, a diff, dmesg's time
_LABEL = re.compile(r"""(?:.*[=({\["']|.*?:(?=\s))""")
_COMMENT = re.compile(r"#.*|//.*|/\*.*?(?:\*/|$)")
_CLOSERS = " ,;])}\"'\\"
_WORD = re.compile(r"([\s,;:-]*)([0\\]x)?([0-9a-f]+)(h)?(?!\w)", re.IGNORECASE)
_IOREG = re.compile(r"<([0-9a-f\s]+)>|<([0-9a-f ]+)", re.IGNORECASE)


def read_rom(data: bytes) -> bytes:
    """The image in a binary file of any byte order, or in a text dump. Raises RomError.

    The file may be compressed, or be an archive or mail that holds one ROM.
    """
    content = unpack(io.BytesIO(_within_limit(bytes(data))), RomError)
    if not isinstance(content, dict):
        return _read_unpacked(content)
    images = {}
    for name, member in content.items():
        with suppress(RomError):
            if not isinstance(stream := unpack(io.BytesIO(member), RomError), dict):
                images[name] = _read_unpacked(stream)
    if not images:
        raise RomError(f"none of its files ({list_files(content)}) holds a readable ROM")
    if len(set(images.values())) > 1:
        raise RomError(f"it holds several ROMs ({list_files(images)}); unpack it and give one")
    return images.popitem()[1]


def _within_limit(data: bytes) -> bytes:
    if len(data) > MAX_FILE_SIZE:
        raise RomError(f"larger than {MAX_FILE_SIZE >> 20} MiB, the limit for a ROM image or dump")
    return data


def _read_unpacked(stream: io.BufferedReader) -> bytes:
    data = _within_limit(stream.read(MAX_FILE_SIZE + 1))
    if is_cut(stream):
        raise RomError("the compressed data is cut short")
    image = _in_bus_order(data)
    # A text file may well start "IEEE1394", but not with a control character.
    if image is None or not (image[0] == 4 or b"\0" in data[:ROM_SIZE]):
        text = as_plain_dump(strip_markup(decode_text(data)))
        image = _read_text(text) if text.strip() else b""
    if image is None:
        if "\0" not in text and text[:1] >= "\t":
            raise RomError(_why_not(text))
        image = _swapped(data) if data[2:4] == b"\4\4" != data[:2] else data
    require_rom(image)
    return image


def _swapped(data: bytes, mask: int = 3) -> bytes:
    """The data with each byte's offset XORed with `mask`. A partial last quadlet is dropped."""
    return bytes(data[at ^ mask] for at in range(min(len(data), ROM_SIZE + 4) & ~3))


def _in_bus_order(data: bytes) -> bytes | None:
    # Little-endian quadlets, little-endian 16-bit words, and quadlets with their halves exchanged.
    if mask := {b"4931": 3, b"3149": 1, b"9413": 2}.get(data[4:8]):
        return _swapped(data, mask)
    return data[: ROM_SIZE + 4] if data[4:8] == b"1394" else None


def _why_not(text: str) -> str:
    if (at := text.find("first quad:")) >= 0:
        line = text.count("\n", 0, at) + 1
        return f"line {line}: 'fwcontrol -c' leaves out part of the ROM; use 'fwcontrol -d'"
    if summary := gscanbus_summary(text):
        return (
            f"this is {summary}; it does not have the ROM's quadlets, which Linux keeps in"
            " /sys/bus/firewire/devices/fw*/config_rom"
        )
    if match := _BUS_NAME.search(text):
        line = text.count("\n", 0, match.start()) + 1
        return f'line {line}: the bus name "1394" is here, but no ROM header in hex comes before it'
    return 'no configuration ROM: no line holds its second quadlet, 31333934 ("1394")'


@dataclass(frozen=True)
class _Line:
    """A line of a dump, with its number in the file."""

    number: int
    text: str  # without its margin


@dataclass(frozen=True)
class _Reading:
    """The words that a dump gives under one assumed layout, up to the first flaw if it has one."""

    words: list[bytes]
    flaw: str | None = None
    addressed: bool = False  # so it cannot have run on into another dump

    def image(self) -> bytes | None:
        written = b"".join(self.words)
        little_endian = b"".join(word[::-1] for word in self.words)
        return _in_bus_order(little_endian if little_endian[4:8] == b"1394" else written)


def _read_text(text: str) -> bytes | None:
    names = list(islice(_BUS_NAME.finditer(text), _MAX_BUS_NAMES + 1))
    best, best_line, addressed = None, 0, False
    for count, name in enumerate(names):
        number = text.count("\n", 0, name.start()) + 1
        if count == _MAX_BUS_NAMES:
            raise RomError(f'line {number}: the bus name "1394" comes more than {count} times')
        reading = _read_dump(text, name.start(), number)
        image = reading.image()
        # "1394" also turns up in a ROM's own text, and then starts no second ROM.
        if image is None or (
            best and (image[0] != 4 or (addressed and _starts_within(image, best)))
        ):
            continue
        if reading.flaw:
            raise RomError(reading.flaw)
        if best is None or best[0] != 4 or image.startswith(best):
            best, best_line, addressed = image, number, reading.addressed
        elif not best.startswith(image):
            raise RomError(
                f"line {number}: a second ROM, unlike that at line {best_line}; give one at a time"
            )
    return best


def _starts_within(image: bytes, other: bytes) -> bool:
    swapped = image[3::-1] + image[7:3:-1]
    return image[:8] in other[4:] or swapped in other[4:]


def _read_dump(text: str, at: int, number: int) -> _Reading:
    """The dump whose bus name is at this index and line number."""
    start = text.rfind("\n", 0, at) + 1
    if (bracket := text.rfind("<", max(start, at - 10), at)) >= 0:
        return _read_ioreg(_lines(text[bracket : bracket + _MAX_LINE_LENGTH], number))
    lines = _lines(text[start : start + (1 << 20)], number)
    earlier = text[max(0, start - 1000) : start]
    previous = _lines(earlier, number - earlier.count("\n"))[-1:]
    before, after = text[max(start, at - 16) : at], text[at : at + 16]
    width = len(before + after) - len(before.rstrip(hexdigits) + after.lstrip(hexdigits))
    for reading in _readings(previous, lines, width):
        if reading.image():
            return reading
    if at - start > _MAX_LINE_LENGTH:
        raise RomError(f"line {number}: longer than {_MAX_LINE_LENGTH} characters")
    return _Reading([])


def _lines(text: str, first_number: int) -> list[_Line]:
    lines = []
    for number, line in enumerate(text.split("\n", _MAX_LINES)[:_MAX_LINES], first_number):
        if line := _MARGIN.sub("", line[:_MAX_LINE_LENGTH], count=1).rstrip():
            lines.append(_Line(number, line))
    return lines


def _readings(previous: list[_Line], lines: list[_Line], width: int) -> Iterator[_Reading]:
    """The header is on the bus name's line or the one before, with or without an address."""
    for dump in (previous + lines, lines) if lines else ():
        radices = [10, 16] if dump[0].text.startswith("1024") else [16, 10]
        radices += [8] * bool(_OD_ADDRESS.match(dump[0].text))
        by_radix = [_read_addressed(dump, width, radix) for radix in radices]
        longest = max(by_radix, key=lambda reading: (len(reading.words), not reading.flaw))
        for radix in radices:
            if len(rows := _unwrapped(dump, width, radix)) < len(dump):
                joined = _read_addressed(rows, width, radix)
                if len(joined.words) > len(longest.words) and joined.image():
                    longest = joined
        yield replace(longest, addressed=True)
    for dump in (lines, previous + lines) if lines else ():
        yield _read_plain(dump, width)
        unlabelled = _LABEL.sub("", dump[0].text[:200], count=1) + dump[0].text[200:]
        yield _read_plain([_Line(dump[0].number, unlabelled), *dump[1:]], width)


def _word(match: re.Match[str], width: int) -> bytes | None:
    digits = match[3]
    if width > 8:  # unbroken hex, wrapped anywhere
        return None if len(digits) % 2 else bytes.fromhex(digits)
    if len(digits) != width and not (match[2] or match[4]):
        return None
    try:
        if width == _OCTAL_WIDTH:
            return int(digits, 8).to_bytes(2)
        return int(digits, 16).to_bytes(width // 2)
    except (ValueError, OverflowError):
        return None


def _words(text: str, width: int, at: int = 0) -> tuple[list[bytes], str]:
    """The data words from this index on, and what follows them."""
    words: list[bytes] = []
    while len(words) <= ROM_SIZE and (match := _WORD.match(text, at)):
        word = _word(match, width)
        if not word or (match[1] != " " and _is_character_column(text[at:], words)):
            break
        words.append(word)
        at = match.end()
    return words, text[at:].strip(" \t,;")


def _is_character_column(text: str, words: list[bytes]) -> bool:
    """Whether this is xxd's view of the words as characters, which can look like hex."""
    if not (text.startswith(("  ", "\t")) and len(words) <= 32):
        return False
    shown = "".join(chr(code) if 32 <= code < 127 else "." for code in b"".join(words))
    return sorted("".join(text.lower().split())) == sorted(shown.lower().replace(" ", ""))


def _unwrapped(lines: list[_Line], width: int, radix: int) -> list[_Line]:
    """The lines of a dump with addresses, with the words of each wrapped row on one line again."""
    first = _WORD.match(lines[0].text)
    if not first or (origin := _address(first, radix)) is None:
        return lines
    rows = lines[:1]
    row, start, full_size = 0, first, ROM_SIZE  # the last row, its address, and the first's size
    offset, count = 0, 1
    for line in lines[1:]:
        words, rest = _words(rows[row].text, width, start.end())
        size, match = sum(map(len, words)), _WORD.match(line.text)
        address = _address(match, radix) if match and len(match[3]) >= len(first[3]) else None
        if match and address is not None and offset + size <= address - origin <= ROM_SIZE:
            full_size = size if count == 1 else full_size
            row, start, offset, count = len(rows), match, address - origin, count + 1
        elif match and row == len(rows) - 1 and len(rest) < width and size < full_size:
            # A terminal breaks a line inside a word, whose start is then left over.
            text = rows[row].text + ("" if rest else " ") + line.text
            words, rest = _words(text, width, start.end())
            is_prose = len(rest) >= width and not text.endswith((f"  {rest}", f"\t{rest}"))
            if size < sum(map(len, words)) <= full_size and (not is_prose or rest[0] in ".|"):
                rows[row] = _Line(rows[row].number, text)
                continue
        rows.append(line)
    return rows if count > 1 else lines


def _address(match: re.Match[str], radix: int) -> int | None:
    try:
        return int(match[3][:17], radix)
    except ValueError:
        return None


def _read_addressed(lines: list[_Line], width: int, radix: int) -> _Reading:
    """Lines of an address and words. Other lines are headings, comments or replies."""
    rows: dict[int, tuple[_Line, list[bytes]]] = {}
    origin, digits, end, total = None, 0, 0, 0
    words: list[bytes] = []
    repeat = False
    for line in lines:
        match = _WORD.match(line.text)
        if not match or match[1]:
            if origin is None:
                break
            repeat |= line.text == "*"  # od and hexdump: the last row again, up to the next
            continue
        if (address := _address(match, radix)) is None:
            # Skipping the rows of a hex dump that are not octal would leave it without a gap.
            if origin is None or (
                len(match[3]) == digits and _words(line.text, width, match.end())[0]
            ):
                return _Reading([])
            continue
        if origin is None:
            origin, digits = address, len(match[3])
        offset = address - origin
        if not 0 <= offset <= ROM_SIZE or len(match[3]) < digits:
            continue
        while repeat and words and end < offset:
            rows[end] = line, words
            end += sum(map(len, words))
        words, _ = _words(line.text, width, match.end())
        size = sum(map(len, words))
        repeat, end, total = False, offset + size, total + size
        if (offset == 0 and rows and words) or total > 4 * ROM_SIZE:
            break  # the next dump
        if words:
            rows.setdefault(offset, (line, words))

    words, end = [], 0
    while end in rows:
        _, row = rows.pop(end)
        words += row
        end += sum(map(len, row))
    if not rows or origin is None:
        return _Reading(words)
    missing = format(origin + end, {16: "x", 10: "d", 8: "o"}[radix])
    return _Reading(
        words,
        f"line {rows[min(rows)][0].number}: the data at address {missing}, before this line,"
        " is missing or is not hex",
    )


def _read_plain(lines: list[_Line], width: int) -> _Reading:
    """Lines of words alone. The dump ends where prose begins."""
    words: list[bytes] = []
    annotated, size = False, 0
    ended: tuple[_Line, str] | None = None
    for line in lines:
        text = " ".join(_COMMENT.sub(" ", line.text).split()).rstrip(_CLOSERS)
        row, rest = _words(text, width)
        if line is lines[-1] and len(rest) < width <= 8 and not rest.strip(hexdigits):
            rest = ""  # the file was cut inside a word
        if line is lines[0]:
            annotated = bool(rest) and sum(map(len, row)) == 4
        if not (row or rest):
            continue
        is_data = bool(row) and (annotated or not rest)
        if ended:
            # Data again, so the line before was not the start of the prose.
            return _Reading(words, _not_hex(*ended, width) if is_data else None)
        if not is_data:
            if not words or _is_mostly_hex(text, width):
                return _Reading(words + row, _not_hex(line, rest, width))
            ended = line, rest
            continue
        words += row
        size += sum(map(len, row))
        if size >= ROM_SIZE:
            break
    return _Reading(words)


def _is_mostly_hex(text: str, width: int) -> bool:
    if width > 8:
        return bool(re.match("[0-9a-fA-F]{8}", text))
    tokens = text.split()
    return 2 * sum(bool(_words(token, width)[0]) for token in tokens) > len(tokens)


def _not_hex(line: _Line, rest: str, width: int) -> str:
    if rest == "*":
        return f"line {line.number}: without addresses, '*' hides how many lines repeat; use od -v"
    wanted = "an even number of" if width > 8 else width
    return f"line {line.number}: {(rest.split() or [rest])[0][:40]!r} is not {wanted} hex digits"


def _read_ioreg(lines: list[_Line]) -> _Reading:
    """Hex in angle brackets. Without -w0, ioreg cuts the line anywhere."""
    match = _IOREG.match("\n".join(line.text for line in lines))
    digits = "".join((match[1] or match[2]).split()) if match else ""
    return _Reading([bytes.fromhex(digits[: len(digits) & ~1])])
