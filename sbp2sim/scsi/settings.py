"""What can be chosen about a logical unit."""

from collections.abc import Callable
from dataclasses import dataclass

from sbp2sim.errors import InputError
from sbp2sim.settings import Settings, setting
from sbp2sim.values import DURATION, FLAG, ascii_text, choice, hex_number, integer, several

MAX_BLOCKS = 1 << 32  # what READ(10) can address
DEFAULT_BLOCKS = 131072
BLOCK_COUNT = integer(1, MAX_BLOCKS)
#: A command set adds a function here that raises InputError for settings that it cannot take.
CHECKS: list[Callable[["UnitSettings"], object]] = []


@dataclass(frozen=True, kw_only=True)
class UnitSettings(Settings):
    """The settings of one logical unit. Times are in seconds."""

    profile: str = setting(
        "rbc", choice("rbc", "rbc-1997"), "ISO/IEC 14776-326, or the draft T10/97-260r0"
    )
    enable: tuple[str, ...] = setting(
        (), several(choice("objects", "sbc3-power")), "Proposals to add to the profile"
    )
    blocks: int | None = setting(
        None, BLOCK_COUNT, f"Capacity in blocks; unset, the image's size or {DEFAULT_BLOCKS}"
    )
    block_size: int = setting(512, integer(1, 0xFFFF, "BYTES"), "Bytes in a block")
    removable: bool = setting(False, FLAG, "The medium can be ejected")
    write_protect: bool = setting(False, FLAG, "The medium starts write-protected")
    write_cache: bool = setting(True, FLAG, "The write cache is on until an initiator sets WCD")
    cache_size: int = setting(8 << 20, integer(0, 1 << 30, "BYTES"), "Size of the write cache")
    write_back: float | None = setting(
        None, DURATION, "How long the cache holds data; unset, until it is full or flushed"
    )
    spin_up: float = setting(0.0, DURATION, "How long the medium takes to reach speed")
    format_time: float = setting(10.0, DURATION, "How long FORMAT UNIT takes")
    vendor: str = setting("SBP2SIM", ascii_text(8), "Vendor in the INQUIRY data")
    product: str = setting("RBC DISK", ascii_text(16), "Product in the INQUIRY data")
    revision: str = setting("0001", ascii_text(4), "Revision, until microcode is downloaded")
    serial: str | None = setting(
        None, ascii_text(28), "Serial number and master password; unset, the EUI-64 and LUN"
    )
    device_type: int | None = setting(
        None, integer(0, 0x1F), "Peripheral device type; unset, 0Eh (00h in rbc-1997)"
    )
    object_opcodes: tuple[int, ...] = setting(
        (0xC0, 0xC1, 0xC2, 0xC3, 0xC4),
        several(hex_number(8)),
        "Opcodes of the object commands: read, write, list, create, change size",
    )
    new_medium: str | None = setting(
        None,
        choice("event", "28h"),
        "Announce a new medium by media event or 06/28/00; unset, event (28h in rbc-1997)",
    )
    stop_conflicts: bool = setting(
        False, FLAG, "Another's reservation bars a stop and allows a start, reversing Table 1"
    )
    event_polling: bool = setting(True, FLAG, "Profile rbc takes GET EVENT STATUS NOTIFICATION")
    wake_on_access: bool | None = setting(
        None,
        FLAG,
        "A read or write wakes the unit from a commanded Idle or Standby; unset, with sbc3-power",
        omit_default=True,
    )
    force_image: bool = setting(
        False, FLAG, "Use an image even if it seems to be another kind of file", omit_default=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.object_opcodes) != 5 or len(set(self.object_opcodes)) != 5:
            raise InputError("object-opcodes: give five different opcodes")
        if self.serial == "":
            raise InputError("serial: it cannot be empty, since it is the master password")
        for check in CHECKS:
            check(self)
