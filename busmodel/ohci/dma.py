"""The host's memory, as a bus master sees it."""

from mmap import mmap


class DmaError(Exception):
    """A failed access: it reaches outside the host's memory, or bus mastering is off."""


class HostMemory:
    """The host's RAM: writable buffers, each at a physical address."""

    def __init__(self) -> None:
        #: Follows the bus master bit of the PCI command register.
        self.enabled = False
        self._ranges: list[tuple[int, int, memoryview]] = []

    def map(self, address: int, buffer: bytearray | memoryview | mmap) -> None:
        view = memoryview(buffer)
        self.unmap(address, len(view))
        self._ranges.append((address, address + len(view), view))
        self._ranges.sort(key=lambda entry: -len(entry[2]))

    def unmap(self, address: int = 0, size: int = 1 << 64) -> None:
        """Forget every buffer that overlaps this range; by default, all."""
        self._ranges = [r for r in self._ranges if r[1] <= address or r[0] >= address + size]

    def covers(self, address: int, length: int) -> bool:
        """Whether an access to this range would succeed, and lies within one buffer."""
        ranges = self._ranges if self.enabled else ()
        return any(start <= address <= end - length for start, end, _ in ranges)

    def read(self, address: int, length: int) -> bytes:
        return b"".join(self._views(address, length))

    def write(self, address: int, data: bytes) -> None:
        """Store all of `data` or none of it."""
        if self.enabled and self._ranges:  # nearly every access lies within the largest
            start, end, view = self._ranges[0]
            if start <= address <= end - len(data):
                view[address - start : address - start + len(data)] = data
                return
        done = 0
        for view in self._views(address, len(data)):
            view[:] = data[done : done + len(view)]
            done += len(view)

    def _views(self, address: int, length: int) -> list[memoryview]:
        views = []
        while length:
            for start, end, view in self._ranges if self.enabled else ():
                if start <= address < end:
                    size = min(length, end - address)
                    views.append(view[address - start : address - start + size])
                    address, length = address + size, length - size
                    break
            else:
                raise DmaError(f"no memory at {address:x}")
        return views
