"""Downloaded microcode. Nothing runs it; it shows as the INQUIRY revision.

Any bytes are an image. Its revision is the first four hex digits of their CRC-32, and an empty
download changes nothing. The unit cannot tell where such an image ends, so it saves what it has
after every piece. An image that starts with a `MicrocodeHeader` takes effect only when complete.

A wrong checksum gives 05/26/00, and too few bytes in mode 05h give 05/1A/00. The pieces must come
from one login, in order of offset. A gap gives 05/2C/00, as does a download in Sleep or a format.
As far as is known of SPC-4, deferred code waits for START STOP UNIT, FORMAT UNIT, mode 0Fh, a reset
or power-on.
"""

import zlib
from typing import Any, NamedTuple

from configrom.wire import Wire, bits, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.sense import CheckCondition
from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.context import UnitContext
from sbp2sim.storage.saved_state import number

MAGIC = b"RBCM"
MAX_SIZE = 1 << 24


@wire(size=16)
class MicrocodeHeader(Wire):
    """An optional header of our own, by which a unit checks an image and knows its end."""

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
    """The running and the saved microcode, and a download that is under way."""

    def __init__(self, context: UnitContext) -> None:
        self._context = context
        self._saved = context.saved.parse("microcode", _restore)
        self.deferred = False  # the saved image is not the running one yet
        self._download = bytearray()
        self._downloader: Nexus | None = None
        self.revision = self._saved.revision if self._saved else context.settings.revision

    def download(self, nexus: Nexus, offset: int, piece: bytes, whole: bool) -> bool:
        """Take an image or a piece of one, and say whether a new image has been saved."""
        if offset and (self._downloader is not nexus or offset > len(self._download)):
            raise CheckCondition(codes.SEQUENCE_ERROR)
        self._downloader = nexus
        self._download[offset:] = piece
        try:
            image = self._examine(self._download, whole)
        except CheckCondition:
            self.abandon(nexus)
            raise
        if whole:
            self.abandon(nexus)
        if image is not None:
            self._context.save("microcode", image._asdict())
            self._saved, self.deferred = image, True
        return image is not None

    def activate_deferred(self, cause: Nexus | None) -> None:
        if self.deferred and self._saved:
            self.deferred, self.revision = False, self._saved.revision
            self._context.attentions.post_all(codes.MICROCODE_CHANGED, but=cause)
        self._context.report("microcode", self.revision)

    def abandon(self, nexus: Nexus | None = None) -> None:
        """Drop an unfinished download: that login's, or anyone's."""
        if nexus is None or nexus is self._downloader:
            self._download, self._downloader = bytearray(), None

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
