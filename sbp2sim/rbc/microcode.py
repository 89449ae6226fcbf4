"""WRITE BUFFER: downloading microcode. Nothing runs it; it shows as the INQUIRY revision."""

import zlib
from typing import Any, NamedTuple

from configrom.wire import Wire, bits, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import BufferMode, WriteBuffer
from sbp2sim.rbc.drive import UnitContext, parameter_list
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.loader import MediumLoader
from sbp2sim.storage.power import SLEEP
from sbp2sim.storage.saved_state import number

MAGIC = b"RBCM"
MAX_SIZE = 1 << 24


@wire(size=16)
class MicrocodeHeader(Wire):
    """Optional. It lets the unit check an image, and know the last piece of one."""

    magic: bytes = bits(32, "RBCM", default=MAGIC)
    revision: bytes = bits(32, "Four ASCII characters for INQUIRY", default=b"")
    length: int = bits(32, "Bytes that follow the header")
    crc32: int = bits(32, "CRC-32 of those bytes, as zlib computes it", hex=True)


class Image(NamedTuple):
    """All that is kept of a download."""

    revision: str
    length: int
    crc32: int


class Microcode:
    def __init__(self, drive: UnitContext, bay: MediumLoader) -> None:
        self._drive = drive
        self._bay = bay
        self._saved = drive.saved.parse("microcode", _restore)
        self._deferred = False  # the saved image is not the running one yet
        self._download = bytearray()
        self._downloader: Nexus | None = None
        self.revision = self._saved.revision if self._saved else drive.settings.revision
        self._modes = [BufferMode.DOWNLOAD_AND_SAVE]
        if not drive.draft:
            self._modes.append(BufferMode.DOWNLOAD_WITH_OFFSETS_AND_SAVE)
        if drive.sbc3:
            self._modes += BufferMode.DOWNLOAD_AND_DEFER, BufferMode.ACTIVATE_DEFERRED

    async def write_buffer(self, task: Task, cdb: WriteBuffer) -> None:
        mode = cdb.mode if self._drive.sbc3 else cdb.mode & 0b111
        if mode not in self._modes:
            raise codes.invalid(cdb, "mode")
        self._check_condition()
        if mode == BufferMode.ACTIVATE_DEFERRED:
            if not self._deferred:
                raise CheckCondition(codes.SEQUENCE_ERROR)
            self.activate_deferred(task.nexus)
            return
        whole = mode == BufferMode.DOWNLOAD_AND_SAVE
        offset = 0 if whole else cdb.offset
        if offset + cdb.length > MAX_SIZE:
            raise codes.invalid(cdb, "length")
        piece = await parameter_list(task, cdb.length)
        self._check_condition()
        if offset and (self._downloader is not task.nexus or offset > len(self._download)):
            raise CheckCondition(codes.SEQUENCE_ERROR)
        self._downloader = task.nexus
        self._download[offset:] = piece
        try:
            image = self._examine(self._download, whole)
        except CheckCondition:
            self.abandon(task.nexus)
            raise
        if whole:
            self.abandon(task.nexus)
        if image is not None:
            self._drive.save("microcode", image._asdict())
            self._saved, self._deferred = image, True
            if mode != BufferMode.DOWNLOAD_AND_DEFER:
                self.activate_deferred(task.nexus)

    def activate_deferred(self, cause: Nexus | None) -> None:
        if self._deferred and self._saved:
            self._deferred, self.revision = False, self._saved.revision
            self._drive.logins.post_all(codes.MICROCODE_CHANGED, but=cause)
        self._drive.report("microcode", self.revision)

    def abandon(self, nexus: Nexus | None = None) -> None:
        """Drop an unfinished download: that login's, or anyone's."""
        if nexus is None or nexus is self._downloader:
            self._download, self._downloader = bytearray(), None

    def _check_condition(self) -> None:
        if self._bay.formatting or self._bay.power.state is SLEEP:
            raise CheckCondition(codes.SEQUENCE_ERROR)

    def _examine(self, data: bytearray, whole: bool) -> Image | None:
        """The image that `data` is, or None if more is to come."""
        if not data.startswith(MAGIC):
            crc = zlib.crc32(data)
            return Image(f"{crc >> 16:04X}" if data else self.revision, len(data), crc)
        size = MicrocodeHeader.SIZE
        header = MicrocodeHeader.unpack(bytes(data[:size]).ljust(size, b"\0"))
        if size + header.length > MAX_SIZE:
            raise CheckCondition(codes.INVALID_PARAMETER)
        if len(data) < size + header.length:
            if whole:
                raise CheckCondition(codes.LIST_LENGTH_ERROR)
            return None
        crc = zlib.crc32(data[size : size + header.length])  # what follows is padding
        revision = header.revision.decode("latin-1")
        if crc != header.crc32 or not _is_revision(revision):
            raise CheckCondition(codes.INVALID_PARAMETER)
        return Image(revision, header.length, crc)


def _is_revision(text: str) -> bool:
    return len(text) <= 4 and text.isascii() and text.isprintable()


def _restore(value: Any) -> Image:
    if not _is_revision(value["revision"]):
        raise ValueError
    length, crc = number(value["length"], 0, MAX_SIZE), number(value["crc32"], 0, 0xFFFFFFFF)
    return Image(value["revision"], length, crc)
