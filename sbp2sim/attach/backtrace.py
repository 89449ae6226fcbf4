"""The call stack of a program that has crashed, with function names and source lines.

The C library's signal handler writes the output of backtrace_symbols_fd to a file, and then the
process's memory map where there is one. With the map, each address becomes a place in a file,
which is the same in every run. addr2line names those places, if it is installed.
"""

import itertools
import os
import re
import subprocess
from contextlib import suppress
from typing import NamedTuple

#: The environment variable that names the file, and so asks the library to catch a crash.
BACKTRACE_VARIABLE = "SBP2SIM_BACKTRACE"
MAX_FILE_SIZE = 1 << 20
ADDR2LINE_TIMEOUT = 60

_GLIBC_FRAME = re.compile(r"(?m)^.*?(?:\(([^()+]*)[+-]\w+\))? ?\[(0x[0-9a-f]+)\]$")
_MACOS_FRAME = re.compile(r"(?m)^\d+ +(.+?) +0x[0-9a-f]+ (.+) \+ \d+$")
_MAPPING = re.compile(r"(?m)^([0-9a-f]+)-([0-9a-f]+) \S{4} \S+ \S+ \d+ +(/.*)$")
_SYSTEM_LIBRARY = re.compile(
    r"(lib(c|m|pthread|gcc_s|stdc\+\+|c\+\+\w*|\w*san)|ld)[-.]|libsys|dyld"
)
_NOT_THE_PROGRAM = re.compile(r"s2s_|sbp2sim_|_start$|.*\((sbp2sim\w*\.h|\w+_fortified\.h):")
#: The type in an ELF header of a file that is always loaded at the same address.
_ET_EXEC = (b"\2\0", b"\0\2")


class _Call(NamedTuple):
    module: str
    text: str


def read_backtrace(path: str) -> tuple[str, str]:
    """The place of the crash and the whole backtrace. Both are empty if nothing was written."""
    try:
        with open(path, "rb") as file:
            text = os.fsdecode(file.read(MAX_FILE_SIZE))
    except OSError:
        return "", ""
    calls = _linux_calls(text) or [_Call(*match) for match in _MACOS_FRAME.findall(text)]
    # The system's own calls differ from one machine to the next, and are not at fault.
    names = [call.text for call in calls if not _SYSTEM_LIBRARY.match(call.module)]
    lines = [name for name, _ in itertools.groupby(names) if name != "_start"]
    place = next((line for line in lines if not _NOT_THE_PROGRAM.match(line)), "")
    return place, "\n".join(lines)


def _linux_calls(text: str) -> list[_Call]:
    mappings = [(int(start, 16), int(end, 16), file) for start, end, file in _MAPPING.findall(text)]
    frames: list[tuple[str, int, str]] = []
    for depth, (symbol, digits) in enumerate(_GLIBC_FRAME.findall(text)):
        address = int(digits, 16) - bool(depth)  # a return address lies behind its call
        if file := next((name for start, end, name in mappings if start <= address < end), None):
            base = min(start for start, _, name in mappings if name == file)
            frames.append((file, address - base * _is_relocated(file), symbol))
    calls = []
    for file, group in itertools.groupby(frames, key=lambda frame: frame[0]):
        module, places = os.path.basename(file), list(group)
        if not _SYSTEM_LIBRARY.match(module):
            named = _addr2line(file, [offset for _, offset, _ in places])
            for _, offset, symbol in places:
                texts = named.get(offset) or [symbol or f"{module}+{offset:#x}"]
                calls += [_Call(module, text) for text in texts]
    return calls


def _is_relocated(file: str) -> bool:
    with suppress(OSError), open(file, "rb") as elf:
        return elf.read(18)[16:] not in _ET_EXEC
    return True


def _addr2line(file: str, offsets: list[int]) -> dict[int, list[str]]:
    """For each offset, its function and those into which that was inlined, as far as known."""
    command = ["addr2line", "-afiC", "-e", file, *map(hex, dict.fromkeys(offsets))]
    try:
        done = subprocess.run(command, capture_output=True, timeout=ADDR2LINE_TIMEOUT)
    except (OSError, subprocess.TimeoutExpired):
        return {}
    named: dict[int, list[str]] = {}
    answers = re.split(r"(?m)^(0x[0-9a-f]+)\n", done.stdout.decode(errors="replace"))
    for digits, answer in zip(answers[1::2], answers[2::2], strict=True):
        lines = answer.splitlines()
        texts = named[int(digits, 16)] = []
        for function, source in zip(lines[::2], lines[1::2], strict=False):
            line = re.search(r"[^/?]+:[1-9]\d*", source)
            if function != "??":
                texts.append(f"{function} ({line[0]})" if line else function)
    return named
