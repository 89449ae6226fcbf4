"""Finding a kernel and busybox: installed, or else from the distribution's packages."""

import lzma
import os
import platform
import re
import shutil
import subprocess
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sbp2sim.attach.qemu.cache import Progress, cached, entries, fingerprint
from sbp2sim.errors import InputError

ROOT = Path("/")
KERNEL_PACKAGE = "linux-image-amd64"
#: Two thirds of a kernel package, of no use to a guest with no network, screen or sound.
_UNUSED = ("net", "sound", "drivers/net", "drivers/gpu", "drivers/media", "drivers/infiniband")
_NO_KERNEL = (
    "found no x86-64 Linux kernel with FireWire drivers; install one "
    f"(Debian: apt-get install {KERNEL_PACKAGE}; Ubuntu: linux-image-generic), or give --kernel"
)
_NO_BUSYBOX = "found no static x86-64 busybox; install it (apt-get install busybox-static)"
_PVH_NOTE = b"\x12\0\0\0Xen\0"


@dataclass(frozen=True)
class Kernel:
    """An image for QEMU, and the folder of its modules if that is known."""

    image: Path
    modules: Path | None


def find_kernel(progress: Progress) -> Kernel:
    for root in (ROOT, *entries("kernel")):
        if kernel := _usable_kernel(root):
            return kernel
    depends = _apt(_NO_KERNEL, "apt-cache", "depends", KERNEL_PACKAGE)
    package = re.search(r"Depends: (linux-image-[\w.+~-]+)", depends)
    if package is None:
        raise InputError(_NO_KERNEL)
    if kernel := _usable_kernel(_download("kernel", package[1], _NO_KERNEL, progress)):
        return kernel
    raise InputError(_NO_KERNEL)


def given_kernel(image: Path) -> Kernel:
    """The user's own kernel, with the installed or cached modules of the same release."""
    with open(image, "rb") as file:
        setup = file.read(1 << 16)
    if setup.startswith(b"\x7fELF"):
        return Kernel(image, None)
    if setup[0x202:0x206] != b"HdrS":
        raise InputError(f"{image}: not an x86 Linux kernel (bzImage or vmlinux)")
    banner = setup[0x200 + int.from_bytes(setup[0x20E:0x210], "little") :]
    release = re.match(rb"\w[\w.+~-]*", banner)
    roots = (ROOT, *entries("kernel")) if release else ()
    found = (release and _modules_of(root, release[0].decode()) for root in roots)
    return Kernel(image, next(filter(None, found), None))


def _modules_of(root: Path, release: str) -> Path | None:
    folders = (root / lib / "modules" / release for lib in ("lib", "usr/lib"))
    return next(filter(Path.is_dir, folders), None)


def _usable_kernel(root: Path) -> Kernel | None:
    """The newest kernel under `root` that can be read and has the SBP-2 driver."""
    images = root.glob("boot/vmlinuz-*")
    for image in sorted(images, key=lambda p: [*map(int, re.findall(r"\d+", p.name))])[::-1]:
        modules = _modules_of(root, image.name.removeprefix("vmlinuz-"))
        if modules and any(modules.glob("kernel/drivers/firewire/firewire-sbp2.ko*")):
            try:
                given_kernel(image)
            except (OSError, InputError):
                continue  # Ubuntu lets only root read its kernels
            return Kernel(image, modules)
    return None


def quick_to_boot(image: Path, progress: Progress) -> Path:
    """The same kernel uncompressed, if QEMU can enter it so: that saves the guest 5 seconds."""

    def unpack(folder: Path) -> None:
        data = image.read_bytes()
        if data[0x202:0x206] != b"HdrS":
            return
        progress(f"unpacking {image.name}")
        payload = data[512 * (data[0x1F1] + 1) + int.from_bytes(data[0x248:0x24C], "little") :]
        try:
            is_gzip = payload.startswith(b"\x1f\x8b")
            elf = (zlib.decompressobj(31) if is_gzip else lzma.LZMADecompressor()).decompress(
                payload
            )
        except (lzma.LZMAError, zlib.error):
            return
        if _PVH_NOTE in elf:
            (folder / "vmlinux").write_bytes(elf)

    unpacked = cached("vmlinux", fingerprint([image]), unpack) / "vmlinux"
    return unpacked if unpacked.exists() else image


def find_busybox(progress: Progress) -> Path:
    def under(roots: Sequence[Path]) -> Path | None:
        paths = (root / name for root in roots for name in ("bin/busybox", "usr/bin/busybox"))
        return next((path for path in paths if path.is_file() and _is_static(path)), None)

    found = under([ROOT, *entries("busybox")])
    found = found or under([_download("busybox", "busybox-static", _NO_BUSYBOX, progress)])
    if found is None:
        raise InputError(_NO_BUSYBOX)
    return found


def _is_static(program: Path) -> bool:
    with open(program, "rb") as file:
        start = file.read(4096)
    return start[:4] == b"\x7fELF" and start[18:20] == b"\x3e\0" and b"/ld-" not in start


def _download(kind: str, package: str, advice: str, progress: Progress) -> Path:
    """Unpack a package into the cache. This needs no root and installs nothing."""

    def fetch(folder: Path) -> None:
        progress(f"downloading {package}")
        _apt(advice, "apt-get", "download", package, folder=folder)
        progress(f"unpacking {package}")
        for deb in list(folder.glob("*.deb")):
            _apt(advice, "dpkg-deb", "-x", deb.name, ".", folder=folder)
            deb.unlink()
        for part in _UNUSED:
            for unused in list(folder.glob(f"**/modules/*/kernel/{part}")):
                shutil.rmtree(unused)

    return cached(kind, package, fetch)


def _apt(advice: str, *command: str, folder: Path | None = None) -> str:
    if platform.machine() != "x86_64" or not (program := shutil.which(command[0])):
        raise InputError(advice)
    done = subprocess.run(
        [program, *command[1:]],
        cwd=folder,
        env={**os.environ, "LC_ALL": "C"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise InputError(
            f"{advice}\n`{' '.join(command)}` failed, perhaps for want of apt-get update: {cause}"
        )
    return done.stdout
