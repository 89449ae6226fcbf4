"""The decoded events of a run, printed as they happen."""

import sys
import textwrap
from typing import TextIO

from busmodel import BusReset, Event
from sbp2sim.events import Note, Step, TargetAdded
from sbp2sim.text import printable
from sbp2sim.trace import Decoder
from sbp2sim.view.console import styled, text_width, wants_colour
from sbp2sim.view.describe import LineStyle, describe

STYLES = {
    LineStyle.QUIET: "dim",
    LineStyle.REQUEST: "cyan",
    LineStyle.GOOD: "green",
    LineStyle.BAD: "bold red",
    LineStyle.STATE: "magenta",
    LineStyle.BUS: "yellow",
}
NOTE_WIDTH = 96


class Terminal:
    """A printer of a line for each decoded event. Give `show` each event of a run or trace.

    `verbose` adds the packets and minor changes, and `steps` the lines of the scenario.
    """

    def __init__(
        self, stream: TextIO | None = None, *, verbose: bool = False, steps: bool = True
    ) -> None:
        self._stream = stream = stream or sys.stdout
        self._verbose, self._steps = verbose, steps
        self._decoder = Decoder(packets=verbose)
        self._colour = wants_colour(stream)
        self._width = text_width(stream, NOTE_WIDTH)
        self._name_width = 4
        self._blank = True

    def show(self, event: Event) -> None:
        for item in self._decoder.feed(event):
            self._print(item)

    def finish(self) -> None:
        for item in self._decoder.finish():
            self._print(item)

    def _print(self, event: Event) -> None:
        if isinstance(event, Step) and not self._steps:
            return
        if isinstance(event, BusReset | TargetAdded):
            names = event.nodes if isinstance(event, BusReset) else [event.node]
            self._name_width = max([self._name_width, *(min(len(name), 16) for name in names)])
        line = describe(event)
        if line.minor and not self._verbose:
            return
        text = printable(line.text)
        if isinstance(event, Note):
            paragraph = styled(self._colour, textwrap.fill(text, self._width), "bold")
            self._stream.write(f"{'' if self._blank else chr(10)}{paragraph}\n\n")
        elif isinstance(event, Step):
            self._stream.write(styled(self._colour, text, "bold") + "\n")
        else:
            width = self._name_width
            peer = f"-> {line.peer}" if line.peer else ""
            who = printable(f"{line.actor:>{width}} {peer:<{width + 3}}")
            prefix = styled(self._colour, f"{event.time / 1e6:10.3f} ms", "dim")
            self._stream.write(
                f"{prefix}  {who}  {styled(self._colour, text, STYLES.get(line.style))}\n"
            )
        self._blank = isinstance(event, Note)
