"""A node's 48-bit address space: regions that answer requests."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable

from busmodel.codes import READS, WRITES, Lock, RCode
from busmodel.packet import Packet


class RCodeError(Exception):
    """Raised by a region to answer a request with an error rcode."""

    def __init__(self, rcode: RCode) -> None:
        super().__init__(rcode)
        self.rcode = rcode


class Region(ABC):
    """A range of addresses that answers requests."""

    #: Whether a good write ends with ack_complete, rather than with a response.
    posted = False

    @abstractmethod
    def handle(self, request: Packet) -> bytes:
        """Carry out a request and return the response's data, or raise RCodeError."""


class Unmapped(Region):
    """Addresses at which there is nothing."""

    def handle(self, request: Packet) -> bytes:
        raise RCodeError(RCode.ADDRESS_ERROR)


class Register(Region):
    """A register that is read or written whole. Any other access is a type error."""

    def __init__(
        self,
        address: int,
        size: int = 4,
        *,
        read: Callable[[Packet], int] | None = None,
        write: Callable[[Packet, int], object] | None = None,
    ) -> None:
        self.address, self.size = address, size
        self._read, self._write = read, write

    def handle(self, request: Packet) -> bytes:
        if request.offset == self.address and request.length == self.size:
            if self._write and request.tcode in WRITES:
                self._write(request, int.from_bytes(request.data))
                return b""
            if self._read and request.tcode in READS:
                return self._read(request).to_bytes(self.size)
        raise RCodeError(RCode.TYPE_ERROR)


class ReadOnly(Region):
    """Fixed bytes, such as a ROM."""

    def __init__(self, address: int, content: bytes) -> None:
        self.address, self.content = address, content

    def handle(self, request: Packet) -> bytes:
        if request.tcode not in READS:
            raise RCodeError(RCode.TYPE_ERROR)
        start = request.offset - self.address
        if start % 4 or start + request.length > len(self.content):
            raise RCodeError(RCode.ADDRESS_ERROR)
        return self.content[start : start + request.length]


def lock_size(request: Packet) -> int:
    """The operand size of a lock request; refuses one that is malformed."""
    if not Lock.MASK_SWAP <= request.extended_tcode <= Lock.WRAP_ADD:
        raise RCodeError(RCode.TYPE_ERROR)
    operands = 1 if request.extended_tcode in (Lock.FETCH_ADD, Lock.LITTLE_ADD) else 2
    if request.length not in (4 * operands, 8 * operands):
        raise RCodeError(RCode.TYPE_ERROR)
    return request.length // operands


def apply_lock(function: int, old_value: bytes, operands: bytes) -> bytes:
    """The value that a lock transaction leaves behind."""
    size = len(old_value)
    if function == Lock.LITTLE_ADD:
        return apply_lock(Lock.FETCH_ADD, old_value[::-1], operands[::-1])[::-1]
    old, arg, data = map(int.from_bytes, (old_value, operands[:size], operands[-size:]))
    new = {
        Lock.MASK_SWAP: data | old & ~arg,
        Lock.COMPARE_SWAP: data if old == arg else old,
        Lock.FETCH_ADD: old + data,
        Lock.BOUNDED_ADD: old + data if old != arg else old,
        Lock.WRAP_ADD: old + data if old != arg else data,
    }[Lock(function)]
    return (new % (1 << 8 * size)).to_bytes(size)


class AddressSpace:
    """Maps addresses to regions. A later mapping covers an earlier one."""

    def __init__(self) -> None:
        self._starts = [0]
        self._regions: list[Region] = [UNMAPPED]

    def map(self, address: int, size: int, region: Region) -> None:
        first = bisect_right(self._starts, address - 1)
        last = bisect_right(self._starts, address + size)
        pieces = [(address, region), (address + size, self._regions[last - 1])]
        # Join neighbours that are the same region, so that maps and unmaps leave nothing behind.
        if pieces[1][1] is region:
            del pieces[1]
        if first and self._regions[first - 1] is region:
            del pieces[0]
        self._starts[first:last] = [start for start, _ in pieces]
        self._regions[first:last] = [region for _, region in pieces]

    def unmap(self, address: int, size: int) -> None:
        self.map(address, size, UNMAPPED)

    def add(self, *registers: Register) -> None:
        for register in registers:
            self.map(register.address, register.size, register)

    def find(self, address: int, length: int) -> Region:
        """The region for an access. Memory never serves one that runs over its end."""
        index = bisect_right(self._starts, address)
        region = self._regions[index - 1]
        if region.posted and index < len(self._starts) and address + length > self._starts[index]:
            return UNMAPPED
        return region


UNMAPPED = Unmapped()
