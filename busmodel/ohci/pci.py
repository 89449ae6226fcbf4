"""The controller's PCI configuration space: one memory BAR, pin INTA and one MSI vector."""

from collections.abc import Callable

BAR_SIZE = 0x1000
CONFIG_SIZE = 0x100

_COMMAND, _BAR0, _INTERRUPT_LINE = 0x04, 0x10, 0x3C
_MSI = 0x50  # not 40h, which Linux writes zero to
_BUS_MASTER, _INTX_DISABLE = 1 << 2, 1 << 10

#: Offset: width, value after a reset, writable bits.
_LAYOUT = {
    0x00: (4, 0x1394_1234, 0),  # no real vendor's IDs, which would switch on a driver's quirks
    _COMMAND: (2, 0, 0x0546),
    0x06: (2, 0x0010, 0),  # there is a capability list
    0x08: (4, 0x0C0010_01, 0),  # the class of an OHCI 1394 controller, and a revision
    0x0C: (2, 0, 0xFFFF),  # cache line size and latency timer
    _BAR0: (4, 0, 2**32 - BAR_SIZE),
    0x34: (1, _MSI, 0),
    _INTERRUPT_LINE: (2, 0x0100, 0x00FF),
    _MSI: (4, 0x05, 0x0001_0000),
    _MSI + 4: (4, 0, 0xFFFF_FFFC),
    _MSI + 8: (2, 0, 0xFFFF),
}


def _image(column: int) -> bytes:
    image = bytearray(CONFIG_SIZE)
    for offset, row in _LAYOUT.items():
        image[offset : offset + row[0]] = row[column].to_bytes(row[0], "little")
    return bytes(image)


_INITIAL, _WRITABLE = _image(1), _image(2)


class ConfigSpace:
    """The PCI configuration space. Accesses past its end read as zero and change nothing."""

    def __init__(self, changed: Callable[[], object]) -> None:
        self._changed = changed
        self._bytes = bytearray(_INITIAL)

    def reset(self) -> None:
        self._bytes[:] = _INITIAL
        self._changed()

    def read(self, offset: int, width: int) -> int:
        return int.from_bytes(self._bytes[offset : offset + width], "little")

    def write(self, offset: int, width: int, value: int) -> None:
        for at in range(offset, min(offset + width, CONFIG_SIZE)):
            new = value >> 8 * (at - offset)
            self._bytes[at] = self._bytes[at] & ~_WRITABLE[at] | new & _WRITABLE[at]
        self._changed()

    @property
    def bar(self) -> int:
        """Where the host has put the registers."""
        return self.read(_BAR0, 4)

    @property
    def bus_master(self) -> bool:
        return bool(self._bytes[_COMMAND] & _BUS_MASTER)

    @property
    def msi(self) -> tuple[int, int] | None:
        """The address and data of an interrupt message, if the host has enabled them."""
        enabled = self._bytes[_MSI + 2] & 1
        return (self.read(_MSI + 4, 4), self.read(_MSI + 8, 2)) if enabled else None

    @property
    def line(self) -> int | None:
        """The interrupt line that firmware routed the pin to, if the pin is in use."""
        unused = self.msi or self.read(_COMMAND, 2) & _INTX_DISABLE
        return None if unused else self._bytes[_INTERRUPT_LINE]
