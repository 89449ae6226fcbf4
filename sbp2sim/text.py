"""Helpers for the text that users read."""

from enum import Enum, IntEnum

from configrom.wire import code_name

#: These reorder or break the text around them, so a line could show other than what it says.
_LAYOUT = (0x061C, 0x200E, 0x200F, *range(0x2028, 0x202F), *range(0x2066, 0x206A))
_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))} | {
    code: f"\\u{code:04x}" for code in _LAYOUT
}


def printable(text: str) -> str:
    """Text from a file or device, with control and direction-changing characters spelled out."""
    return text if text.isprintable() else text.translate(_ESCAPES)


def count(number: int, one: str, many: str = "") -> str:
    """A number with its noun, as in "1 block" or "2 blocks"."""
    return f"{number} {one if number == 1 else many or one + 's'}"


def kebab_name(code: Enum) -> str:
    """A code's name as scenarios and flags spell it."""
    return code.name.lower().replace("_", "-")


def display_name(codes: type[IntEnum], value: int) -> str:
    """A code's name as the standards print it."""
    return code_name(codes, value).replace("_", " ")
