"""The terminal: colour only where it is wanted, and no markup."""

import os
import shutil
import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.console import Console


def wants_colour(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def text_width(stream: TextIO, widest: int) -> int:
    """The columns to wrap text to."""
    columns = shutil.get_terminal_size().columns - 1 if stream.isatty() else widest
    return min(widest, max(columns, 40))


def styled(colour: bool, text: str, style: str | None) -> str:
    if not (colour and style):
        return text
    from rich.style import Style  # only for a terminal, to keep start-up short

    return Style.parse(style).render(text)


def open_console(stream: TextIO | None = None) -> "Console":
    """A console that reads no markup and wraps no line. Style with `rich.text.Text`."""
    from rich.console import Console  # slow to import, and most commands do without it

    stream = stream or sys.stdout
    return Console(
        file=stream,
        color_system="standard" if wants_colour(stream) else None,
        markup=False,
        emoji=False,
        highlight=False,
        soft_wrap=True,
    )
