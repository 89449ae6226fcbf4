"""The guest's shell on the user's terminal."""

import math
import os
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from sbp2sim.attach.qemu.wall_clock import WallClockPorts, background

ESCAPE = b"\x1d"  # Ctrl-]
STDIN = 0


def _set_raw() -> None:
    import termios  # which Windows lacks
    import tty

    tty.setraw(STDIN, termios.TCSADRAIN)


@contextmanager
def restoring_terminal() -> Iterator[None]:
    """Leave the terminal's modes as they were, whatever is done to them meanwhile."""
    import termios  # which Windows lacks

    modes = termios.tcgetattr(STDIN) if os.isatty(STDIN) else None
    try:
        yield
    finally:
        if modes:
            with suppress(termios.error):  # it has hung up
                termios.tcsetattr(STDIN, termios.TCSADRAIN, modes)


async def run_shell(ports: WallClockPorts) -> int:
    """Relay keys and output until the shell exits. The escape key raises KeyboardInterrupt."""

    async def type_in() -> None:
        await ports.answered.wait()  # what is typed earlier would meet a terminal not yet set up
        while True:
            await trio.lowlevel.wait_readable(STDIN)
            keys = os.read(STDIN, 1024)
            if not keys or ESCAPE in keys:
                raise KeyboardInterrupt
            await ports.type(keys)

    async def follow_size() -> None:
        with trio.open_signal_receiver(signal.SIGWINCH) as changes:
            while True:
                columns, rows = os.get_terminal_size(STDIN)
                ports.send("size", rows, columns)
                await anext(changes)

    ports.answered = trio.Event()
    script = f"TERM={shlex.quote(os.environ.get('TERM', 'vt100'))} PS1='guest:\\w# ' exec sh"
    with restoring_terminal():
        _set_raw()
        async with background() as nursery:
            nursery.start_soon(follow_size)
            nursery.start_soon(type_in)
            status = await ports.request("terminal", script, [sys.stdout.buffer] * 2, math.inf)
    return status
