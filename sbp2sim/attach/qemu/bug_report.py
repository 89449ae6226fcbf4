"""The text about a kernel's bug that a developer can mail: its place, the versions and the oops."""

import re
from pathlib import Path
from typing import NamedTuple

from sbp2sim.attach.qemu import initramfs, modules
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.console import KernelError
from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.source_lines import source_lines
from sbp2sim.text import printable
from sbp2sim.trace.kernel_reports import frames_in, place_of
from sbp2sim.version import __version__

#: How many of the kernel's messages before the oops are given.
LINES_BEFORE = 15
_BANNER = re.compile(r"\] (Linux version .*)")
_RELEASE = re.compile(r"(?:Not tainted|Tainted: [A-Z ]+?) +(\d+\.\d+\S*.*)")
_NO_SOURCE = "No source line is known. That needs --modules with debug information, and binutils."


class BugReport(NamedTuple):
    """The `place` of a bug, the lines of its `call_trace` with any source lines, and all `text`."""

    place: str
    call_trace: list[str]
    text: str


def bug_report(error: KernelError, console: str, options: GuestOptions) -> BugReport:
    """The report on the first bug that a guest's kernel met. `console` is all that it printed."""
    own = [*map(Path, options.modules)]
    kernel, files = initramfs.kernel_and_modules(options.kernel, own, lambda step: None)
    frames = frames_in(error.reports[0])
    lines = source_lines(frames, files, kernel.image if options.kernel else None)
    place = place_of(frames, lines)
    call_trace = [
        f"{frame} at {', inlined at '.join(lines[frame])}" if frame in lines else str(frame)
        for frame in frames
    ]
    qemu = Qemu.find(options.qemu, options.adapter)
    linux = _BANNER.search(console) or _RELEASE.search(error.reports[0])
    replaced = sorted(
        name for name in modules.index(own) if re.search(rf"\b{re.escape(name)}\b", console)
    )
    versions = [
        linux[1] if linux else f"Linux from {kernel.image.name}",
        *([f"Modules from a separate build: {' '.join(replaced)}"] if replaced else []),
        f"QEMU {'.'.join(map(str, qemu.version))} with {qemu.adapter.DEVICE}",
        f"sbp2sim {__version__}, which simulates the OHCI controller, the bus and the SBP-2 disk",
    ]
    before = console.partition(error.reports[0].partition("\n")[0])[0]
    sections = {
        "Versions": versions,
        "Source lines": call_trace if lines else [_NO_SOURCE],
        "The kernel's messages before the report": before.splitlines()[-LINES_BEFORE:],
        "The kernel's report": "".join(error.reports).splitlines(),
    }
    text = f"Under sbp2sim, the kernel reported {printable(error.headline)}\n"
    text += f"It was in {place}.\n" if place else ""
    for title, body in sections.items():
        text += f"\n{title}:\n" + "".join(f"  {printable(line.expandtabs())}\n" for line in body)
    return BugReport(place, call_trace, text)
