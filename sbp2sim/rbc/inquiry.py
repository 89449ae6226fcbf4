"""INQUIRY: the standard data and the pages of vital product data."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import Inquiry
from sbp2sim.rbc.drive import UnitContext, reply
from sbp2sim.rbc.microcode import Microcode
from sbp2sim.scsi.unit import Task

RBC_DEVICE = 0x0E
DIRECT_ACCESS_DEVICE = 0x00
_BINARY, _ASCII = 1, 2
_VENDOR_ID, _EUI64 = 1, 2


@wire(size=36)
class StandardData(Wire):
    device_type: int = bits(5, "Peripheral device type", at=byte(0, 4), hex=True)
    rmb: bool = bits(1, "The medium is removable")
    version: int = bits(8, "04h is SPC-2", at=byte(2), default=0x04, hex=True)
    aerc: bool = bits(1, "Reports events by itself", default=True)
    response_format: int = bits(4, "Always 2", at=byte(3, 3), default=2)
    length: int = bits(8, "Bytes that follow", default=31)
    vendor: bytes = bits(64, "Vendor", at=byte(8), default=b"")
    product: bytes = bits(128, "Product", default=b"")
    revision: bytes = bits(32, "Revision of the microcode", default=b"")


@wire(size=4)
class VpdHeader(Wire):
    device_type: int = bits(5, "Peripheral device type", at=byte(0, 4), hex=True)
    page: int = bits(8, "Page code", hex=True)
    length: int = bits(8, "Bytes that follow", at=byte(3))


@wire(size=4)
class DesignatorHeader(Wire):
    code_set: int = bits(4, "1 binary, 2 ASCII", at=byte(0, 3))
    type: int = bits(4, "1 vendor ID, 2 EUI-64", at=byte(1, 3))
    length: int = bits(8, "Bytes that follow", at=byte(3))


class InquiryCommand:
    def __init__(self, drive: UnitContext, microcode: Microcode) -> None:
        self._drive = drive
        self._microcode = microcode
        self._vendor = drive.settings.vendor.ljust(8).encode()
        self._product = drive.settings.product.ljust(16).encode()
        chosen = drive.settings.device_type
        usual = DIRECT_ACCESS_DEVICE if drive.draft else RBC_DEVICE
        self.device_type = usual if chosen is None else chosen

    @property
    def serial(self) -> bytes:
        drive = self._drive
        return (drive.settings.serial or f"{drive.host.eui64:016X}{drive.host.lun:04X}").encode()

    async def inquiry(self, task: Task, cdb: Inquiry) -> None:
        if cdb.cmddt:
            raise codes.invalid(cdb, "cmddt")
        pages = {0x80: self.serial, 0x83: self._designators()}
        pages[0x00] = bytes([0x00, *pages])
        if cdb.page not in (pages if cdb.evpd else [0]):
            raise codes.invalid(cdb, "page")
        if cdb.evpd:
            body = pages[cdb.page]
            data = VpdHeader(self.device_type, cdb.page, len(body)).pack() + body
        else:
            data = StandardData(
                self.device_type,
                self._drive.settings.removable,
                vendor=self._vendor,
                product=self._product,
                revision=self._microcode.revision.ljust(4).encode(),
            ).pack()
        await reply(task, data, cdb.allocation)

    def _designators(self) -> bytes:
        host = self._drive.host
        names = [(_ASCII, _VENDOR_ID, self._vendor + self._product + self.serial)]
        if host.lun == 0:  # hosts take units with the same EUI-64 for paths to one disk
            names.insert(0, (_BINARY, _EUI64, host.eui64.to_bytes(8)))
        return b"".join(
            DesignatorHeader(code_set, kind, len(name)).pack() + name
            for code_set, kind, name in names
        )
