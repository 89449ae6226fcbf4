"""The guest's whole file system: busybox, modules, our scripts and the user's files."""

import os
import re
import shutil
import stat
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from sbp2sim.attach.qemu import modules
from sbp2sim.attach.qemu.cache import Progress, cached, fingerprint
from sbp2sim.attach.qemu.distribution import (
    Kernel,
    find_busybox,
    find_kernel,
    given_kernel,
    quick_to_boot,
)
from sbp2sim.errors import InputError
from sbp2sim.simulation import PathLike

#: Loaded at boot, in this order.
DRIVERS = ("sd_mod", "sr_mod", "sg", "firewire_sbp2", "firewire_ohci")
#: There for the kernel to load when it first needs them.
ON_DEMAND = ("ext4", "crc32c_generic", "vfat", "nls_cp437", "nls_ascii", "nls_utf8", "isofs")

_SCRIPTS = Path(__file__).with_name("scripts")
_FILE, _PROGRAM, _FOLDER = stat.S_IFREG | 0o644, stat.S_IFREG | 0o755, stat.S_IFDIR | 0o755


class Archive:
    """A writer of the newc cpio format. The kernel unpacks several archives, one after another."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._names = {"."}

    def add(self, name: str, data: bytes = b"", mode: int = _FILE) -> None:
        path = PurePosixPath(name.lstrip("/"))
        if str(path) not in self._names:
            self.add(str(path.parent), mode=_FOLDER)
            self._names.add(str(path))
            self._record(os.fsencode(path), data, mode)

    def finish(self) -> None:
        self._record(b"TRAILER!!!", b"", 0)

    def _record(self, name: bytes, data: bytes, mode: int) -> None:
        # Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
        fields = (len(self._names), mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        header = b"070701" + b"".join(b"%08x" % field for field in fields) + name + b"\0"
        for part in header, data:
            self._file.write(part + bytes(-len(part) % 4))


def build(
    initrd: BinaryIO,
    *,
    kernel: PathLike | None,
    own_modules: Sequence[PathLike],
    load: Sequence[str],
    add: Sequence[PathLike],
    limit: int,
    progress: Progress,
) -> Path:
    """Write an initramfs of at most `limit` bytes, and return the kernel image to boot it with."""
    added = dict(_added_files(add))
    places = [Path(place) for place in own_modules]
    chosen, available = kernel_and_modules(kernel, places, progress)
    for name in load:
        if modules.canonical(name) not in available:
            raise InputError(f"the guest's kernel has no module {name!r}")
    wanted = [
        *DRIVERS,
        *ON_DEMAND,
        *load,
        *(given := modules.index([*filter(Path.is_file, places)])),
    ]
    if others := given.keys() - {*map(modules.canonical, (*DRIVERS, *load))}:
        for name in sorted(others - modules.index([*filter(None, [chosen.modules])]).keys()):
            progress(f"{name} replaces no module, so only --load {name} or modprobe will load it")
    base = _base(available, wanted, progress)
    size = sum(path.stat().st_size for path in (base, *added.values()))
    if size > limit:
        raise InputError(f"the guest's files take {size >> 20} MiB; give it more --memory")
    initrd.write(base.read_bytes())
    archive = Archive(initrd)
    at_boot = [name for name in map(modules.canonical, (*DRIVERS, *load)) if name in available]
    archive.add("etc/modules", "".join(f"{name}\n" for name in at_boot).encode())
    for name, path in added.items():
        mode = path.stat().st_mode
        archive.add(name, b"" if stat.S_ISDIR(mode) else path.read_bytes(), mode)
    archive.finish()
    initrd.flush()
    return quick_to_boot(chosen.image, progress)


def kernel_and_modules(
    kernel: PathLike | None, places: Sequence[Path], progress: Progress
) -> tuple[Kernel, dict[str, Path]]:
    """The kernel to boot, and each module that it could load. Those in `places` come first."""
    own = modules.given(places)
    chosen = find_kernel(progress) if kernel is None else given_kernel(Path(kernel))
    return chosen, modules.index([*filter(None, [chosen.modules])]) | own


def _base(available: dict[str, Path], wanted: list[str], progress: Progress) -> Path:
    busybox, scripts = find_busybox(progress), sorted(_SCRIPTS.iterdir())

    def write(folder: Path) -> None:
        progress("building the guest's file system")
        with open(folder / "initramfs", "wb") as file:
            archive = Archive(file)
            archive.add("bin/busybox", busybox.read_bytes(), _PROGRAM)
            for script in scripts:
                name = "init" if script.name == "init" else f"bin/{script.name}"
                archive.add(name, script.read_bytes(), _PROGRAM)
            for name, data in modules.collect(available, wanted).items():
                archive.add(f"lib/modules/guest/{name}", data)
            archive.finish()

    chosen = [available[name] for name in map(modules.canonical, wanted) if name in available]
    code = [Path(__file__), Path(modules.__file__)]
    key = fingerprint([busybox, *scripts, *code, *chosen, *available.values()])
    return cached("initramfs", key, write) / "initramfs"


def _added_files(add: Sequence[PathLike]) -> Iterator[tuple[str, Path]]:
    """Each file's name in the guest, and where it is here. Programs bring their libraries."""
    taken: dict[str, Path] = {}
    for given in [os.fspath(path) for path in add]:
        search = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
        on_path = None if os.path.exists(given) else shutil.which(given, path=search)
        top = Path(os.path.abspath(on_path or given))
        if not (top.is_file() or top.is_dir()):
            raise InputError(f"{given}: no such file, folder or program to add to the guest")
        if taken.setdefault(top.name, top) != top:
            raise InputError(f"{taken[top.name]} and {top} would both be /root/{top.name}")
        for path in (top, *sorted(top.rglob("*"))):
            if path.is_file() or path.is_dir():
                yield f"root/{path.relative_to(top.parent)}", path
                for library in _libraries(path):
                    yield os.path.normpath(library), Path(library)


def _libraries(path: Path) -> list[str]:
    if not (path.is_file() and os.access(path, os.X_OK) and shutil.which("ldd")):
        return []
    listing = os.fsdecode(subprocess.run(["ldd", path], capture_output=True).stdout)
    if missing := re.search(r"(\S+) => not found", listing):
        raise InputError(f"{path} needs the library {missing[1]}, which is not installed")
    return re.findall(r"(?:=> |^\t)(/.*) \(0x", listing, re.MULTILINE)
