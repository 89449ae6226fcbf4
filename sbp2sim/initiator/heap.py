"""The driver's allocator for its own memory."""

from collections import defaultdict, deque

from busmodel.memory import PAGE, Memory
from sbp2sim.initiator.errors import DriverError

# Addresses below SMALL are left to the user. All stay under 4 GiB, as on a Linux host.
SMALL, LARGE, END = 0x4000_0000, 0x5000_0000, 0x1_0000_0000
SMALLEST = 64
MIN_FREE_SMALLEST = 32
MAX_DEFERRED, MAX_DEFERRED_BYTES = 256, 32 << 20


class Heap:
    """An allocator of zeroed blocks. Sizes are powers of two; freed blocks are reused in order."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._next = {False: SMALL, True: LARGE}
        self._free: defaultdict[int, deque[int]] = defaultdict(deque)
        self._deferred: deque[int] = deque()
        self._deferred_size = 0
        self._sizes: dict[int, int] = {}

    def allocate(self, length: int, align: int = 1, content: bytes = b"") -> int:
        size = 1 << (max(length, align, SMALLEST) - 1).bit_length()
        # Do not reuse an ORB at once, so that neighbours in a trace have different addresses.
        if len(self._free[size]) > (MIN_FREE_SMALLEST if size == SMALLEST else 0):
            address = self._free[size].popleft()
        else:
            large = size >= PAGE
            address = self._next[large] + -self._next[large] % size
            if address + size > (END if large else LARGE):
                raise DriverError("the initiator's memory is full: too much is outstanding")
            self._next[large] = address + size
        self._sizes[address] = size
        if size >= PAGE:
            self.memory.discard(address, size)
            self.memory.write(address, content)
        else:
            self.memory.write(address, content.ljust(size, b"\0"))
        return address

    def store(self, data: bytes) -> int:
        return self.allocate(len(data), 1, data)

    def free_deferred(self, *addresses: int) -> None:
        """Free blocks that a late packet may still land in, but not at once."""
        self._deferred.extend(addresses)
        self._deferred_size += sum(self._sizes[address] for address in addresses)
        while len(self._deferred) > MAX_DEFERRED or (
            self._deferred_size > MAX_DEFERRED_BYTES and len(self._deferred) > len(addresses)
        ):
            self._deferred_size -= self._sizes[self._deferred[0]]
            self.free(self._deferred.popleft())

    def free(self, *addresses: int) -> None:
        for address in addresses:
            self._free[self._sizes.pop(address)].append(address)
