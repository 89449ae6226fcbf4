"""What a Linux guest is made of, and the files and arguments with which QEMU boots it."""

import os
import struct
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from sbp2sim.attach.qemu import initramfs, modules
from sbp2sim.attach.qemu.cache import Progress
from sbp2sim.attach.qemu.distribution import PVH_NOTE
from sbp2sim.attach.qemu.machine import memory_file
from sbp2sim.simulation import PathLike
from sbp2sim.values import integer

MEMORY = integer(128, 1 << 20, "MIB")
DEFAULT_MEMORY = 256

# A guest on a busy computer cannot measure its timers; mitigations only slow an emulated CPU.
_KERNEL_ARGUMENTS = (
    "console=ttyS0 console_msg_format=syslog printk.time=1 panic=-1 no_timer_check tsc=reliable "
    "mitigations=off nokaslr cryptomgr.notests"
)
_ELF_HEADER_SIZE, _PT_LOAD, _PT_NOTE = 64, 1, 4
# Type, flags, file offset, virtual and physical address, size in the file and in RAM, alignment.
_SEGMENT = struct.Struct("<IIQQQQQQ")


@dataclass(frozen=True)
class GuestOptions:
    """The arguments of `open_guest` that decide what the guest is."""

    kernel: PathLike | None = None
    modules: Sequence[PathLike] = ()
    load: Sequence[str] = ()
    add: Sequence[PathLike] = ()
    append: str = ""
    memory: int = DEFAULT_MEMORY
    qemu: PathLike | None = None
    adapter: str | None = None
    qemu_args: Sequence[str] = ()
    linux_target: bool = False

    def write_initramfs(self, fd: int, progress: Progress) -> Path:
        """Fill an open file with the guest's file system, and return the kernel for it."""
        with open(fd, "wb", closefd=False) as file:
            return initramfs.build(
                file,
                kernel=self.kernel,
                own_modules=self.modules,
                load=[*self.load, "sbp_target"] if self.linux_target else self.load,
                add=self.add,
                limit=self.memory - 96 << 20 >> 1,  # it is in memory twice as it is unpacked
                progress=progress,
            )

    def module_files(self, names: Iterable[str]) -> dict[str, bytes]:
        """The files of these modules, uncompressed, as the guest has them."""
        places = [*map(Path, self.modules)]
        _, available = initramfs.kernel_and_modules(self.kernel, places, lambda step: None)
        return modules.collect(available, names)

    def linux_arguments(self, kernel: int, initrd: int | None, append: str) -> list[str]:
        """QEMU's arguments to boot these open files."""
        arguments = ["-nodefaults", "-display", "none", "-no-reboot"]
        arguments += ["-kernel", f"/proc/self/fd/{kernel}"]
        arguments += [] if initrd is None else ["-initrd", f"/proc/self/fd/{initrd}"]
        return [*arguments, "-append", f"{_KERNEL_ARGUMENTS} {append} {self.append}"]

    def new_ram(self, cleanup: ExitStack) -> int:
        os.ftruncate(ram := memory_file("ram", cleanup), self.memory << 20)
        return ram


def load_kernel(image: Path, ram: int) -> bytes:
    """Put an ELF kernel straight into the guest's RAM; return what QEMU should take as the kernel.

    That is an ELF file with nothing but the entry point. Given the whole kernel, QEMU would load
    it again at each reset of the board, and so overwrite a guest that wakes from suspend.
    """
    with open(image, "rb") as file:
        header = bytearray(file.read(_ELF_HEADER_SIZE))
        if header.startswith(b"\x7fELF\x02") and len(header) == _ELF_HEADER_SIZE:
            table, count = struct.unpack_from("<32xQ16xH", header)
            entries = os.pread(file.fileno(), count * _SEGMENT.size, min(table, 1 << 62))
            notes = b""
            for segment in _SEGMENT.iter_unpack(
                entries if len(entries) % _SEGMENT.size == 0 else b""
            ):
                kind, _, offset, _, address, size, _, _ = segment
                if kind == _PT_NOTE:
                    notes += os.pread(file.fileno(), size, offset)
                elif kind == _PT_LOAD:
                    os.pwrite(ram, os.pread(file.fileno(), size, offset), address)
            if PVH_NOTE in notes:
                struct.pack_into("<QQ", header, 32, _ELF_HEADER_SIZE, 0)  # where the tables are
                struct.pack_into("<HHHH", header, 56, 1, 0, 0, 0)  # one segment and no sections
                start = _ELF_HEADER_SIZE + _SEGMENT.size
                note = _SEGMENT.pack(_PT_NOTE, 0, start, 0, 0, len(notes), len(notes), 4)
                return bytes(header + note + notes).ljust(8192, b"\0")
    return image.read_bytes()
