"""INQUIRY: the standard data and the pages of vital product data."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import command, control_field, opcode_field
from sbp2sim.scsi.parameters import reply
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.unit import StorageUnit

_BINARY, _ASCII = 1, 2
_VENDOR_ID, _EUI64 = 1, 2


@wire(size=36)
class StandardData(Wire):
    """The standard INQUIRY data."""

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
    """The header of a page of vital product data."""

    device_type: int = bits(5, "Peripheral device type", at=byte(0, 4), hex=True)
    page: int = bits(8, "Page code", hex=True)
    length: int = bits(8, "Bytes that follow", at=byte(3))


@wire(size=4)
class DesignatorHeader(Wire):
    """The header of one identifier in page 83h."""

    code_set: int = bits(4, "1 binary, 2 ASCII", at=byte(0, 3))
    type: int = bits(4, "1 vendor ID, 2 EUI-64", at=byte(1, 3))
    length: int = bits(8, "Bytes that follow", at=byte(3))


@wire(size=6)
class Inquiry(Wire):
    """The CDB of INQUIRY."""

    opcode: int = opcode_field(0x12)
    cmddt: bool = bits(1, "Command support data", at=byte(1, 1))
    evpd: bool = bits(1, "Vital product data")
    page: int = bits(8, "Page of vital product data", hex=True)
    allocation: int = bits(16, "Most bytes to return")
    control: int = control_field(5)


def _describe(cdb: Inquiry) -> list[str]:
    return [f"page {cdb.page:02X}h" if cdb.evpd else "standard data"]


@command("INQUIRY", 0x12, Inquiry, "in", "allocation", describe=_describe, always_answered=True)
async def inquiry(unit: StorageUnit, task: Task, cdb: Inquiry) -> None:
    if cdb.cmddt:
        raise codes.invalid(cdb, "cmddt")
    vendor = unit.settings.vendor.ljust(8).encode()
    product, serial = unit.settings.product.ljust(16).encode(), unit.master_password
    pages = {0x80: serial, 0x83: _designators(unit, vendor + product + serial)}
    pages |= unit.profile.vpd_pages
    pages[0x00] = bytes([0x00, *pages])
    if cdb.page not in (pages if cdb.evpd else [0]):
        raise codes.invalid(cdb, "page")
    header: Wire
    if cdb.evpd:
        rest = pages[cdb.page]
        header = VpdHeader(unit.device_type, cdb.page, len(rest))
    else:
        rest = b"".join(code.to_bytes(2) for code in unit.profile.version_descriptors)
        rest = rest and (bytes(22) + rest).ljust(38, b"\0")  # they are in bytes 58 to 73
        header = StandardData(
            unit.device_type,
            unit.settings.removable,
            unit.profile.version,
            aerc=not unit.profile.polled_events,
            length=StandardData.SIZE + len(rest) - 5,
            vendor=vendor,
            product=product,
            revision=unit.microcode.revision.ljust(4).encode(),
        )
    await reply(task, header.pack() + rest, cdb.allocation)


def _designators(unit: StorageUnit, vendor_id: bytes) -> bytes:
    data = DesignatorHeader(_ASCII, _VENDOR_ID, len(vendor_id)).pack() + vendor_id
    if unit.host.lun:  # drivers take units with the same EUI-64 for paths to one disk
        return data
    return DesignatorHeader(_BINARY, _EUI64, 8).pack() + unit.host.eui64.to_bytes(8) + data
