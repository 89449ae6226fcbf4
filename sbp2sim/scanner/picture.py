"""A scanner's window, and the test picture that is seen through it.

The picture has 300 dots to the inch. The dot in column x and row y has red x, green y and blue
x XOR y, each modulo 256. Its grey is the same as its blue.
"""

from dataclasses import replace
from enum import IntEnum

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.sense import CheckCondition

UNITS_PER_INCH = 1200
PICTURE_DPI, MAX_DPI = 300, 4800
BED_WIDTH, BED_LENGTH = 10200, 13200  # 8.5 by 11 inches


class Composition(IntEnum):
    """The image compositions that the scanner has."""

    GREY = 2
    RGB = 5


#: The bytes in a sample, by composition and bits per pixel. Drivers count RGB's bits both ways.
_SAMPLE_SIZE: dict[tuple[int, int], int] = {
    (Composition.GREY, 8): 1,
    (Composition.GREY, 16): 2,
    (Composition.RGB, 8): 1,
    (Composition.RGB, 16): 2,
    (Composition.RGB, 24): 1,
    (Composition.RGB, 48): 2,
}


@wire(size=40)
class Window(Wire):
    """A window descriptor, without the vendor's bytes that may follow it."""

    window: int = bits(8, "Window identifier")
    x_resolution: int = bits(16, "Pixels to the inch", at=byte(2))
    y_resolution: int = bits(16, "Lines to the inch")
    left: int = bits(32, "From the left of the bed, in 1/1200 inch")
    top: int = bits(32, "From the top of the bed, in 1/1200 inch")
    width: int = bits(32, "In 1/1200 inch")
    length: int = bits(32, "In 1/1200 inch")
    composition: int = bits(8, "Grey or colour", at=byte(25), default=2, codes=Composition)
    bits_per_pixel: int = bits(8, "Bits in a sample, or in a whole pixel")
    compression: int = bits(8, "0 is none", at=byte(32))

    def completed(self) -> "Window":
        """The window with a default for each zero. Raises CheckCondition if it is impossible."""
        full = replace(
            self,
            x_resolution=self.x_resolution or PICTURE_DPI,
            y_resolution=self.y_resolution or PICTURE_DPI,
            width=self.width or max(BED_WIDTH - self.left, 0),
            length=self.length or max(BED_LENGTH - self.top, 0),
            bits_per_pixel=self.bits_per_pixel or 8,
        )
        if (
            max(full.x_resolution, full.y_resolution) > MAX_DPI
            or full.left + full.width > BED_WIDTH
            or full.top + full.length > BED_LENGTH
            or not (full.pixels and full.lines)
            or (full.composition, full.bits_per_pixel) not in _SAMPLE_SIZE
            or full.compression
        ):
            raise CheckCondition(codes.INVALID_PARAMETER)
        return full

    @property
    def pixels(self) -> int:
        """How many pixels a line has."""
        return self.width * self.x_resolution // UNITS_PER_INCH

    @property
    def lines(self) -> int:
        return self.length * self.y_resolution // UNITS_PER_INCH


class Scan:
    """The image of one window, line by line from the top. `position` is the next byte to read."""

    def __init__(self, window: Window, gamma: bytes) -> None:
        self._window, self._gamma = window, gamma
        self._sample = _SAMPLE_SIZE[window.composition, window.bits_per_pixel]
        self._pixel = self._sample * (3 if window.composition == Composition.RGB else 1)
        self._red = bytes(_dot(window.left, n, window.x_resolution) for n in range(window.pixels))
        self._line_size = window.pixels * self._pixel
        self.size = self._line_size * window.lines
        self.position = 0

    def read(self, start: int, end: int) -> bytes:
        first, skip = divmod(start, self._line_size)
        last = (end - 1) // self._line_size
        return b"".join(map(self._line, range(first, last + 1)))[skip : skip + end - start]

    def _line(self, number: int) -> bytearray:
        y = _dot(self._window.top, number, self._window.y_resolution)
        channels = [self._red.translate(bytes(x ^ y for x in range(256)))]
        if self._window.composition == Composition.RGB:
            channels[:0] = self._red, bytes([y]) * len(self._red)
        line = bytearray(self._line_size)  # the low byte of a 16-bit sample stays zero
        for index, channel in enumerate(channels):
            line[index * self._sample :: self._pixel] = channel.translate(self._gamma)
        return line


def _dot(offset: int, pixel: int, resolution: int) -> int:
    """The column or row of the picture, modulo 256, in which a pixel starts."""
    inches = offset * resolution + pixel * UNITS_PER_INCH, resolution * UNITS_PER_INCH
    return inches[0] * PICTURE_DPI // inches[1] % 256
