"""What can be chosen about a logical unit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sbp2sim.errors import InputError
from sbp2sim.settings import Settings, setting
from sbp2sim.values import DURATION, FLAG, ascii_text, choice, hex_number, integer, several

MAX_BLOCKS = 1 << 48
DEFAULT_BLOCKS = 131072
BLOCK_COUNT = integer(1, MAX_BLOCKS)


class ProfileSettings(NamedTuple):
    """What a profile means for the other settings and for the image."""

    #: These replace the defaults of `UnitSettings`.
    defaults: Mapping[str, object] = {}
    #: These hold whatever is given, since a setting for a whole target reaches each of its LUNs.
    fixed: Mapping[str, object] = {}
    #: The most blocks that its commands can address.
    max_blocks: int = 1 << 32
    #: Its image is never written, locked or created.
    read_only: bool = False
    #: It keeps its medium in an image, if it is given one.
    takes_image: bool = True


#: The values of the setting `profile`. `sbp2sim.units` has the class for each.
PROFILES = {
    "rbc": ProfileSettings(),
    "rbc-1997": ProfileSettings(),
    "sbc": ProfileSettings({"product": "SBC DISK"}, max_blocks=MAX_BLOCKS),
    "cdrom": ProfileSettings(
        {"product": "CD-ROM"},
        {"block_size": 2048, "removable": True},
        (1 << 31) - 1,
        read_only=True,
    ),
    "scanner": ProfileSettings(
        {"product": "SCANNER"}, {"block_size": 1, "blocks": None}, read_only=True, takes_image=False
    ),
}
#: A command set adds a function here that raises InputError for settings that it cannot take.
CHECKS: list[Callable[["UnitSettings"], object]] = []


@dataclass(frozen=True, kw_only=True)
class UnitSettings(Settings):
    """The settings of one logical unit. Times are in seconds."""

    profile: str = setting(
        "rbc",
        choice(*PROFILES),
        "An RBC disk, its 1997 draft, an SBC disk, a CD drive or a scanner",
    )
    enable: tuple[str, ...] = setting(
        (), several(choice("objects", "sbc3-power")), "Proposed extensions to add to an RBC profile"
    )
    blocks: int | None = setting(
        None,
        BLOCK_COUNT,
        f"Capacity in blocks. By default the image's size, or {DEFAULT_BLOCKS} without an image",
    )
    block_size: int = setting(
        512,
        integer(1, 0xFFFF, "BYTES"),
        "The size of a block. A CD's blocks always have 2048 bytes",
    )
    removable: bool = setting(False, FLAG, "The medium can be ejected. A CD always can")
    write_protect: bool = setting(False, FLAG, "The medium starts write-protected")
    write_cache: bool = setting(True, FLAG, "The write cache is on until an initiator turns it off")
    cache_size: int = setting(8 << 20, integer(0, 1 << 30, "BYTES"), "Size of the write cache")
    write_back: float | None = setting(
        None,
        DURATION,
        "How long data stays in the write cache. By default, until it is full or flushed",
    )
    spin_up: float = setting(0.0, DURATION, "How long the medium takes to reach speed")
    format_time: float = setting(10.0, DURATION, "How long FORMAT UNIT takes")
    vendor: str = setting("SBP2SIM", ascii_text(8), "Vendor in the INQUIRY data")
    product: str = setting(
        "RBC DISK",
        ascii_text(16),
        "Product in the INQUIRY data. The default depends on the profile",
    )
    revision: str = setting(
        "0001", ascii_text(4), "Revision in the INQUIRY data, until microcode is downloaded"
    )
    serial: str | None = setting(
        None,
        ascii_text(28),
        "The serial number, which is also the master password. By default the EUI-64 and LUN",
    )
    device_type: int | None = setting(
        None,
        integer(0, 0x1F),
        "The SCSI device type to report, if not the profile's. The unit's commands stay the same",
    )
    object_opcodes: tuple[int, ...] = setting(
        (0xC0, 0xC1, 0xC2, 0xC3, 0xC4),
        several(hex_number(8)),
        "Opcodes of the object commands: read, write, list, create, change size",
    )
    new_medium: str | None = setting(
        None,
        choice("event", "28h"),
        "Whether RBC announces a new medium with a media event, as rbc does by default, or with"
        " 06/28/00, as rbc-1997 does",
    )
    stop_conflicts: bool = setting(
        False,
        FLAG,
        "Let an initiator without the reservation start the unit but not stop it. With 'no', it may"
        " stop the unit but not start it",
    )
    event_polling: bool = setting(
        True, FLAG, "The profile rbc accepts GET EVENT STATUS NOTIFICATION"
    )
    wake_on_access: bool | None = setting(
        None,
        FLAG,
        "A read or write wakes a unit that START STOP UNIT has put in Idle or Standby. The default"
        " is 'yes', except in an RBC profile without sbc3-power",
        omit_default=True,
    )
    seek_time: float = setting(
        0.0,
        DURATION,
        "Time for each access to the medium that is not sequential",
        omit_default=True,
    )
    transfer_rate: int | None = setting(
        None,
        integer(1, 1 << 40, "BYTES"),
        "The medium's speed in bytes a second. By default the medium takes no time",
        omit_default=True,
    )
    force_image: bool = setting(
        False, FLAG, "Use an image even if it seems to be another kind of file", omit_default=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        profile = PROFILES[self.profile]
        for name, value in {**profile.defaults, **profile.fixed}.items():
            if name in profile.fixed or getattr(self, name) == getattr(UnitSettings, name):
                object.__setattr__(self, name, value)
        check_blocks(self.blocks, self, "blocks:")
        if len(self.object_opcodes) != 5 or len(set(self.object_opcodes)) != 5:
            raise InputError("object-opcodes: give five different opcodes")
        if self.serial == "":
            raise InputError("serial: it cannot be empty, since it is the master password")
        for check in CHECKS:
            check(self)


def check_blocks(blocks: int | None, settings: UnitSettings, before: str, after: str = "") -> None:
    """Refuse more blocks than the profile can address, in a message between these words."""
    if (blocks or 0) > (limit := PROFILES[settings.profile].max_blocks):
        advice = "; profile=sbc reaches more" * (limit < MAX_BLOCKS) + after
        raise InputError(
            f"{before} the profile {settings.profile} reaches only {limit} blocks{advice}"
        )
