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
}
#: A command set adds a function here that raises InputError for settings that it cannot take.
CHECKS: list[Callable[["UnitSettings"], object]] = []


@dataclass(frozen=True, kw_only=True)
class UnitSettings(Settings):
    """The settings of one logical unit. Times are in seconds."""

    profile: str = setting(
        "rbc", choice(*PROFILES), "The command set: RBC, its 1997 draft, an SBC disk or a CD drive"
    )
    enable: tuple[str, ...] = setting(
        (), several(choice("objects", "sbc3-power")), "Proposals to add to an RBC profile"
    )
    blocks: int | None = setting(
        None, BLOCK_COUNT, f"Capacity in blocks; if unset, the image's size or {DEFAULT_BLOCKS}"
    )
    block_size: int = setting(512, integer(1, 0xFFFF, "BYTES"), "Bytes in a block; a CD's are 2048")
    removable: bool = setting(False, FLAG, "The medium can be ejected; a CD always can")
    write_protect: bool = setting(False, FLAG, "The medium starts write-protected")
    write_cache: bool = setting(True, FLAG, "The write cache is on until an initiator turns it off")
    cache_size: int = setting(8 << 20, integer(0, 1 << 30, "BYTES"), "Size of the write cache")
    write_back: float | None = setting(
        None, DURATION, "How long the cache holds data; if unset, until it is full or flushed"
    )
    spin_up: float = setting(0.0, DURATION, "How long the medium takes to reach speed")
    format_time: float = setting(10.0, DURATION, "How long FORMAT UNIT takes")
    vendor: str = setting("SBP2SIM", ascii_text(8), "Vendor in the INQUIRY data")
    product: str = setting(
        "RBC DISK", ascii_text(16), "Product in the INQUIRY data; each profile has its own"
    )
    revision: str = setting("0001", ascii_text(4), "Revision, until microcode is downloaded")
    serial: str | None = setting(
        None, ascii_text(28), "Serial number and master password; if unset, the EUI-64 and LUN"
    )
    device_type: int | None = setting(
        None, integer(0, 0x1F), "Peripheral device type; if unset, the profile's"
    )
    object_opcodes: tuple[int, ...] = setting(
        (0xC0, 0xC1, 0xC2, 0xC3, 0xC4),
        several(hex_number(8)),
        "Opcodes of the object commands: read, write, list, create, change size",
    )
    new_medium: str | None = setting(
        None,
        choice("event", "28h"),
        "How RBC announces a new medium; if unset, rbc uses the event and rbc-1997 uses 06/28/00",
    )
    stop_conflicts: bool = setting(
        False, FLAG, "Under a reservation, others may start the unit but not stop it"
    )
    event_polling: bool = setting(
        True, FLAG, "The profile rbc accepts GET EVENT STATUS NOTIFICATION"
    )
    wake_on_access: bool | None = setting(
        None,
        FLAG,
        "Access wakes the unit from a commanded Idle or Standby; if unset, not in plain RBC",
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
        "Bytes a second to or from the medium; if unset, it takes no time",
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
