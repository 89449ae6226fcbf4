"""Finding a kernel and busybox: installed, or else from the distribution's packages."""

import lzma
import os
import platform
import re
import shutil
import subprocess
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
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
PVH_NOTE = b"\x12\0\0\0Xen\0"


@dataclass(frozen=True)
class Kernel:
    """An image for QEMU, and the folder of its modules if that is known."""

    image: Path
    modules: Path | None


def find_kernel(progress: Progress) -> Kernel:
    for root in (ROOT, *entries("kernel")):
        if kernel := _usable_kernel(root):
            return kernel
    packages = kernel_packages(partial(_apt, _NO_KERNEL, "apt-cache", "depends"))
    if packages and (kernel := _usable_kernel(_download("kernel", packages, _NO_KERNEL, progress))):
        return kernel
    raise InputError(_NO_KERNEL)


def kernel_packages(depends: Callable[[str], str]) -> list[str]:
    """The packages of Debian's kernel, given `apt-cache depends`. Newer ones are split in three."""
    packages = [KERNEL_PACKAGE]
    for package in packages:  # the list grows as it is read
        found = re.findall(r"Depends: (linux-(?:image|binary|modules)-\d\S+)", depends(package))
        packages += [name for name in found if name not in packages]
    return packages[1:]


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
    # A kernel that was unpacked from a package has its modules in the same tree.
    roots = (*image.absolute().parents[:5], ROOT, *entries("kernel")) if release else ()
    found = (release and _modules_of(root, release[0].decode()) for root in roots)
    return Kernel(image, next(filter(None, found), None))


def _modules_of(root: Path, release: str) -> Path | None:
    folders = (root / lib / "modules" / release for lib in ("lib", "usr/lib"))
    return next(filter(Path.is_dir, folders), None)


def _usable_kernel(root: Path) -> Kernel | None:
    """The newest kernel under `root` that can be read and has the SBP-2 driver."""
    images = {path.name.removeprefix("vmlinuz-"): path for path in root.glob("boot/vmlinuz-*")}
    images |= {path.parent.name: path for path in root.glob("usr/lib/modules/*/vmlinuz")}
    for release in sorted(images, key=lambda name: [*map(int, re.findall(r"\d+", name))])[::-1]:
        image, modules = images[release], _modules_of(root, release)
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
        payload = data[512 * (data[0x1F1] + 1) + int.from_bytes(data[0x248:0x24C], "little") :]
        if (decompress := _decompressor(payload)) is None:
            return
        progress(f"unpacking {image.name}")
        try:
            elf = decompress(payload)
        except (lzma.LZMAError, zlib.error):
            return
        if PVH_NOTE in elf:
            (folder / "vmlinux").write_bytes(elf)

    key = fingerprint([image]) + ("-zstd" if shutil.which("zstd") else "")
    unpacked = cached("vmlinux", key, unpack) / "vmlinux"
    return unpacked if unpacked.exists() else image


def _decompressor(payload: bytes) -> Callable[[bytes], bytes] | None:
    """What unpacks a kernel's payload and ignores the bytes after it, if we have that."""
    if payload.startswith(b"\x1f\x8b"):
        return zlib.decompressobj(31).decompress
    if payload.startswith((b"\xfd7zXZ", b"\x5d\0\0")):
        return lzma.LZMADecompressor().decompress
    if payload.startswith(b"\x28\xb5\x2f\xfd") and shutil.which("zstd"):
        return _unzstd
    return None


def _unzstd(payload: bytes) -> bytes:
    # The program fails on the bytes after the frame, once it has written all that was in it.
    done = subprocess.run(["zstd", "-d", "--long=31"], input=payload, capture_output=True)
    return done.stdout if done.returncode == 0 or b"unsupported format" in done.stderr else b""


def find_busybox(progress: Progress) -> Path:
    def under(roots: Sequence[Path]) -> Path | None:
        paths = (root / name for root in roots for name in ("bin/busybox", "usr/bin/busybox"))
        return next((path for path in paths if path.is_file() and _is_static(path)), None)

    found = under([ROOT, *entries("busybox")])
    found = found or under([_download("busybox", ["busybox-static"], _NO_BUSYBOX, progress)])
    if found is None:
        raise InputError(_NO_BUSYBOX)
    return found


def _is_static(program: Path) -> bool:
    with open(program, "rb") as file:
        start = file.read(4096)
    return start[:4] == b"\x7fELF" and start[18:20] == b"\x3e\0" and b"/ld-" not in start


def _download(kind: str, packages: Sequence[str], advice: str, progress: Progress) -> Path:
    """Unpack packages into the cache. This needs no root and installs nothing."""
    package = packages[0]

    def fetch(folder: Path) -> None:
        progress(f"downloading {package}")
        _apt(advice, "apt-get", "download", *packages, folder=folder)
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
