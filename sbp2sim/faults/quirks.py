"""Real devices' faults. Each attaches to the hooks of a target that has no code for any.

The identities are those that Linux's firewire-sbp2 matches. Reports seldom say exactly how a
device fails, so each text states what is simulated.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sbp2sim.errors import InputError
from sbp2sim.faults import command_quirks, linux_target, transport_quirks
from sbp2sim.faults.injector import Injector
from sbp2sim.faults.quirk_context import (
    Installer,
    QuirkContext,
)
from sbp2sim.target import Target
from sbp2sim.target.settings import OPTIONAL_FUNCTIONS
from sbp2sim.values import quoted, suggestion


@dataclass(frozen=True)
class Quirk:
    """One misbehaviour, or a device that `includes` some. `settings` are the target's defaults."""

    meaning: str
    install: Installer | None = None
    includes: tuple[str, ...] = ()
    settings: Mapping[str, object] = field(default_factory=dict)


def _device(meaning: str, firmware: int, *includes: str, **settings: object) -> Quirk:
    implied = {"firmware_revision": firmware, **settings, "late_reconnect": "function-rejected"}
    return Quirk(meaning, None, includes, implied)


QUIRKS = {
    "ipod": _device(
        "Apple iPod, 4th generation",
        0x0A2700,
        "capacity-plus-one",
        model_id=0x21,
        max_reconnect=4,
        ordered=False,
        fast_start=True,
    ),
    "ipod-2g": _device("Apple iPod, 2nd generation", 0x0A2700, "max-128k", model_id=0),
    "symbios": _device("Symbios SYM13FW500 bridge", 0xA0B800, "max-128k", max_reconnect=256),
    "initio": _device(
        "Initio bridge", 0x000200, "inquiry-36", "headerless-mode-page", max_reconnect=1
    ),
    "prolific": _device(
        "Prolific PL-3507 bridge",
        0x012800,
        "ignores-stop",
        max_reconnect=1,
        retry_limit=0,
        wake_on_access=True,
    ),
    "prolific-2004": _device(
        "Prolific PL-3507 bridge with firmware of 2004",
        0x012804,
        "ignores-stop",
        "always-page-6",
        "shifted-after-inquiry",
        max_reconnect=1,
        wake_on_access=True,
    ),
    "ti": _device(
        "TI TSB42AA9 bridge in the DViCO Momobay CX-1",
        0x002800,
        "inquiry-36",
        "page-8-hangs",
        "stop-hangs",
        model_id=0x001010,
        max_reconnect=2,
    ),
    "oxford": _device(
        "Oxford OXFW911 bridge; Linux has no workaround for it",
        0x000025,
        "rejected-with-sense",
        max_reconnect=32768,
    ),
    "coolscan": Quirk(
        "The SBP-2 layer of Nikon's LS-9000 film scanner. Add profile=scanner for its commands",
        includes=("no-dummy-orbs", "logout-resets"),
        settings={
            "vendor": "Nikon",
            "product": "LS-9000 ED",
            "vendor_id": 0x0090B5,
            "model_id": 0x004002,
            "management_agent": 0xFFFF_F003_0000,
            "max_rec": 64,
            "max_rom": 0,
            "rom_omit": ("reconnect-timeout", "firmware-revision", "command-set-revision"),
            "rom_style": ("unordered-bit",),
            "max_reconnect": 1,
            "max_logins": 1,
            "unsupported_functions": ("set-password", "abort-task", "logical-unit-reset"),
            "status_size": 32,
        },
    ),
    "linux-target": Quirk(
        "Linux's own target, the module sbp_target",
        includes=(
            "no-reset-attention",
            "no-additional-sense",
            "short-read-buffer",
            "short-login-response",
            "linux-registers",
        ),
        settings={
            "profile": "sbc",
            "dead_on_check": False,
            "second_login": "replace",
            "late_reconnect": "access-denied",
            "unsupported_functions": tuple(OPTIONAL_FUNCTIONS),
            "max_logins": 1,
            "max_reconnect": 5,
            "management_timeout": 15.0,
            "agent_offset": 8,
        },
    ),
    "capacity-plus-one": Quirk(
        "READ CAPACITY counts one block too many, and using that block hangs the target",
        command_quirks.capacity_plus_one,
    ),
    "max-128k": Quirk("A transfer over 128 KiB fails with 04/44/00", command_quirks.max_128k),
    "no-page-tables": Quirk(
        "An ORB with a page table is an illegal request", command_quirks.no_page_tables
    ),
    "inquiry-36": Quirk(
        "INQUIRY for any length but 36 bytes fails with 04/44/00", command_quirks.inquiry_36
    ),
    "headerless-mode-page": Quirk(
        "MODE SENSE(6) of any page returns page 06h, with no header",
        command_quirks.headerless_mode_page,
    ),
    "always-page-6": Quirk(
        "MODE SENSE of any page returns page 06h, with a header", command_quirks.always_page_6
    ),
    "shifted-after-inquiry": Quirk(
        "After INQUIRY, each READ brings 36 zero bytes first, until READ CAPACITY or MODE SENSE",
        command_quirks.shifted_after_inquiry,
    ),
    "page-8-hangs": Quirk(
        "Claims device type 00h, but MODE SENSE(6) of page 08h hangs until AGENT_RESET",
        command_quirks.page_8_hangs,
        # A host that takes it for type 00h finds no cache page, so it would never flush.
        settings={"device_type": 0, "write_cache": False},
    ),
    "ignores-stop": Quirk(
        "A stop without a power condition gets GOOD and does nothing", command_quirks.ignore_stop
    ),
    "stop-hangs": Quirk(
        "After a stop without a power condition no command ends until a power cycle",
        command_quirks.stop_hangs,
    ),
    "rejected-with-sense": Quirk(
        "CHECK CONDITION comes with sbp_status 09h beside its valid sense",
        transport_quirks.rejected_with_sense,
    ),
    "lingering-login": Quirk(
        "An expired login cannot reconnect, and a new LOGIN is denied until it is logged out",
        transport_quirks.lingering_login,
    ),
    "no-dummy-orbs": Quirk(
        "An ORB with rq_fmt 3 gets sbp_status 01h", transport_quirks.no_dummy_orbs
    ),
    "logout-resets": Quirk(
        "LOGOUT resets the unit, as TARGET RESET does", transport_quirks.logout_resets
    ),
    "no-reset-attention": Quirk(
        "No command reports the unit attention 06/29 of a power-on or reset",
        linux_target.no_reset_attention,
    ),
    "no-additional-sense": Quirk(
        "CHECK CONDITION has a sense key, but its ASC and ASCQ are 0",
        linux_target.no_additional_sense,
    ),
    "short-read-buffer": Quirk(
        "A read into a buffer that is too short fills it and gets GOOD",
        linux_target.short_read_buffer,
    ),
    "short-login-response": Quirk(
        "A LOGIN with room for less than 12 bytes of response gets 12",
        linux_target.short_login_response,
    ),
    "linux-registers": Quirk(
        "A wrong length is an address error, DOORBELL can be read and AGENT_STATE written, and a"
        " doorbell is a conflict error unless the agent is SUSPENDED",
        linux_target.registers,
    ),
}


def _expanded(names: Iterable[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        if name not in QUIRKS:
            raise InputError(f"quirks: {quoted(name)} is unknown{suggestion(name, QUIRKS)}")
        found |= dict.fromkeys((*QUIRKS[name].includes, name))
    return list(found)


def settings_for(names: Iterable[str]) -> dict[str, object]:
    """The settings that the quirks imply. Where two give the same setting, the later wins."""
    return {key: value for name in _expanded(names) for key, value in QUIRKS[name].settings.items()}


def install(target: Target, injector: Injector) -> None:
    for name in _expanded(target.settings.quirks):
        if installer := QUIRKS[name].install:
            installer(QuirkContext(name, target, injector))
