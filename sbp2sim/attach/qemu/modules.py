"""Kernel modules: which ones a guest needs, and the index that its modprobe reads.

A package that was only unpacked has no modules.dep, so each module's own record is read.
"""

import gzip
import lzma
import os
import re
import shutil
import subprocess
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from sbp2sim.errors import InputError

_MODULE = re.compile(r"(.+)\.ko(\.xz|\.gz|\.zst)?")
_RECORD = re.compile(rb"(?<![!-~])(depends|alias)=([!-~]*)\0")


def canonical(name: str) -> str:
    return name.replace("-", "_")


def index(places: Sequence[Path]) -> dict[str, Path]:
    """The modules in these files and folders, by name. An earlier place hides a later one."""
    found: dict[str, Path] = {}
    for place in reversed(places):
        files = [(os.fspath(place.parent), place.name)]
        if place.is_dir():
            # Sorted, so that updates/ comes after kernel/ and wins, as it does for modprobe.
            files = sorted((top, name) for top, _, names in os.walk(place) for name in names)
        for folder, name in files:
            if match := _MODULE.fullmatch(name):
                found[canonical(match[1])] = Path(folder, name)
    return found


def given(places: Sequence[Path]) -> dict[str, Path]:
    """Like `index`, for places that the user has named, each of which must have a module."""
    for place in places:
        place.stat()
        if not index([place]):
            raise InputError(f"{place}: there is no kernel module (.ko) in this")
    return index(places)


def read(path: Path) -> bytes:
    """The content of a module's file, uncompressed."""
    data = path.read_bytes()
    try:
        if path.suffix == ".zst":
            if shutil.which("zstd") is None:
                raise InputError(f"{path}: unpacking it needs zstd; install that")
            return subprocess.run(
                ["zstd", "-d"], input=data, capture_output=True, check=True
            ).stdout
        if path.suffix == ".xz":
            return lzma.decompress(data)
        return gzip.decompress(data) if path.suffix == ".gz" else data
    except (lzma.LZMAError, zlib.error, EOFError, OSError, subprocess.CalledProcessError):
        raise InputError(f"{path}: the compressed module is damaged") from None


def collect(available: dict[str, Path], wanted: Iterable[str]) -> dict[str, bytes]:
    """The files of a modules folder with `wanted` and all they need.

    A module that is not available is taken to be built into the kernel.
    """
    files: dict[str, bytes] = {}
    needs: dict[str, list[str]] = {}
    aliases: list[str] = []

    def add(name: str) -> list[str]:
        if name not in available:
            return []
        if name not in needs:
            needs[name] = []
            files[f"{name}.ko"] = data = read(available[name])
            order: list[str] = []
            for key, value in _RECORD.findall(data):
                if key == b"alias":
                    aliases.append(f"alias {value.decode()} {name}\n")
                else:
                    for other in value.decode().split(","):
                        order += add(canonical(other))
            needs[name] = list(dict.fromkeys(order))
        return [*needs[name], name]

    for name in wanted:
        add(canonical(name))
    # modprobe loads a line's modules from right to left.
    lines = [f"{n}.ko:{''.join(f' {d}.ko' for d in deps[::-1])}\n" for n, deps in needs.items()]
    return files | {
        "modules.dep": "".join(lines).encode(),
        "modules.alias": "".join(aliases).encode(),
    }
