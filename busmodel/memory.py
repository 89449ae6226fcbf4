"""Sparse memory: only pages that were written take room, and the rest read as zero."""

from busmodel.codes import READS, WRITES
from busmodel.packet import Packet
from busmodel.space import Region, apply_lock, lock_size

PAGE = 4096
_ZEROS = bytes(PAGE)


class Memory(Region):
    """System memory. `read` and `write` are the owner's own accesses, not bus transactions."""

    posted = True

    def __init__(self) -> None:
        # A page that was written whole is kept as bytes, which can be handed on without a copy.
        self._pages: dict[int, bytes | bytearray] = {}

    def read(self, address: int, length: int) -> bytes:
        number, start = divmod(address, PAGE)
        if start + length <= PAGE:
            return bytes(self._pages.get(number, _ZEROS)[start : start + length])
        pages = range(number, (address + length - 1) // PAGE + 1)
        return b"".join([self._pages.get(page, _ZEROS) for page in pages])[start : start + length]

    def write(self, address: int, data: bytes) -> None:
        number, start = divmod(address, PAGE)
        page = self._pages.get(number)
        if type(page) is bytearray and start + len(data) <= PAGE:
            page[start : start + len(data)] = data
            return
        done = 0
        while done < len(data):
            piece = data[done : done + PAGE - start]
            if len(piece) == PAGE:
                self._pages[number] = bytes(piece)
            else:
                page = self._pages.get(number, _ZEROS)
                if not isinstance(page, bytearray):
                    page = self._pages[number] = bytearray(page)
                page[start : start + len(piece)] = piece
            done += PAGE - start
            number, start = number + 1, 0

    def discard(self, address: int, length: int) -> None:
        """Zero the whole pages of a range and give their room back."""
        for number in range(-(-address // PAGE), (address + length) // PAGE):
            self._pages.pop(number, None)

    def handle(self, request: Packet) -> bytes:
        if request.tcode in WRITES:
            self.write(request.offset, request.data)
            return b""
        if request.tcode in READS:
            return self.read(request.offset, request.length)
        old = self.read(request.offset, lock_size(request))
        self.write(request.offset, apply_lock(request.extended_tcode, old, request.data))
        return old
