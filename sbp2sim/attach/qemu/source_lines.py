"""From the places in an oops to source lines, by the debug information of modules and binutils."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from sbp2sim.attach.qemu import modules
from sbp2sim.trace.kernel_reports import StackFrame

#: A function in the output of `objdump -t`: its address, section, size and name.
_FUNCTION = re.compile(r"^([0-9a-f]+) .{6}F (\S+)\t([0-9a-f]+) +(?:\.\w+ )?(\S+)$", re.MULTILINE)
_SOURCE_LINE = re.compile(r"^(?!\?)(.+:[1-9][0-9]*)\b", re.MULTILINE)
#: What comes before a path within a kernel tree.
_TREE = re.compile(r".*?/(?=(?:arch|block|drivers|fs|include|kernel|mm|net)/)")


def source_lines(
    frames: Iterable[StackFrame], files: Mapping[str, Path], vmlinux: Path | None = None
) -> dict[StackFrame, list[str]]:
    """Each frame's `file:line`, after those of any code that was inlined there.

    `files` has the modules by name. A frame is left out if its file has no debug information,
    or if the function's size shows that the file is another build than the one that ran.
    """
    found: dict[StackFrame, list[str]] = {}
    if not (shutil.which("objdump") and shutil.which("addr2line")):
        return found
    by_module: dict[str | None, list[StackFrame]] = {}
    for frame in frames:
        by_module.setdefault(frame.module, []).append(frame)
    with tempfile.TemporaryDirectory(prefix="sbp2sim-") as folder:
        for module, own in by_module.items():
            if module is None and vmlinux:
                found |= _lines_in(vmlinux.absolute(), own)
            elif module and module in files:
                (unpacked := Path(folder, "module.ko")).write_bytes(modules.read(files[module]))
                found |= _lines_in(unpacked, own)
    return found


def _lines_in(file: Path, frames: list[StackFrame]) -> dict[StackFrame, list[str]]:
    functions = [
        (section, int(address, 16), int(size, 16), name)
        for address, section, size, name in _FUNCTION.findall(_output("objdump", "-t", file))
    ]
    found = {}
    for frame in frames:
        for section, start, size, _ in (f for f in functions if f[3] == frame.function):
            # The kernel counts the padding up to the next function.
            later = (other[1] for other in functions if other[0] == section and other[1] > start)
            if size <= frame.size <= min(later, default=start + frame.size) - start:
                address = hex(start + frame.offset - frame.is_call)
                within = ["-j", section] if frame.module else []
                listing = _output("addr2line", "-i", *within, "-e", file, address)
                if lines := _SOURCE_LINE.findall(listing):
                    found[frame] = [_TREE.sub("", line, count=1) for line in lines]
    return found


def _output(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True).stdout.decode(errors="replace")
