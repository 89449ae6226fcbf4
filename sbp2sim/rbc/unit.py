"""The RBC logical unit, and how its settings choose its profile."""

from dataclasses import replace
from typing import ClassVar

from sbp2sim.errors import InputError
from sbp2sim.rbc import objects
from sbp2sim.rbc.draft import RBC_1997
from sbp2sim.rbc.standard import RBC
from sbp2sim.sbc.start_stop import prevent_allow
from sbp2sim.scsi.settings import BLOCK_COUNT, CHECKS, UnitSettings
from sbp2sim.spc.mode import POWER_PAGE
from sbp2sim.spc.unit_status import get_event_status
from sbp2sim.storage.objects import ANY_ID
from sbp2sim.storage.profile import Profile
from sbp2sim.storage.unit import StorageUnit, argument, operator_action
from sbp2sim.values import HEX_BYTES, integer

#: By the settings `removable` and `event-polling`, each of which adds a command.
_RBC = {
    (removable, polling): replace(
        RBC, commands=RBC.commands + (prevent_allow,) * removable + (get_event_status,) * polling
    )
    for removable in (False, True)
    for polling in (False, True)
}


class RbcUnit(StorageUnit):
    """A disk that speaks RBC or its 1997 draft. It owns `medium` and `saved`, and closes them."""

    PROFILES: ClassVar = {"rbc": RBC, "rbc-1997": RBC_1997}

    @classmethod
    def profile_for(cls, settings: UnitSettings) -> Profile:
        profile = RBC_1997
        if settings.profile == "rbc":
            profile = _RBC[settings.removable, settings.event_polling]
        if "sbc3-power" in settings.enable:
            profile = _with_sbc3_power(profile)
        if "objects" in settings.enable:
            profile = _with_objects(profile, settings.object_opcodes)
        return profile

    @operator_action
    def register_foreign_object(self, object_id: int, blocks: int, data: bytes | str = b"") -> None:
        """Make or replace an object of another protocol. `data` fills its first bytes."""
        object_id = argument("object-id", integer(0, ANY_ID - 1), object_id)
        blocks, data = argument("blocks", BLOCK_COUNT, blocks), argument("data", HEX_BYTES, data)
        objects.check_foreign(self, object_id, blocks, data)
        self._record("register_foreign_object", object_id=object_id, blocks=blocks, data=data.hex())
        objects.register_foreign(self, object_id, blocks, data)


def _with_sbc3_power(profile: Profile) -> Profile:
    return replace(
        profile,
        mode_pages=(*profile.mode_pages, POWER_PAGE),
        power_conditions=(*RBC.power_conditions, 0xA, 0xB),
        power_modifiers=True,
        wake_on_access=True,
        buffer_modes=(*profile.buffer_modes, 0x0E, 0x0F),
    )


def _with_objects(profile: Profile, opcodes: tuple[int, ...]) -> Profile:
    for opcode in opcodes:
        if taken := profile.by_opcode.get(opcode):
            raise InputError(f"object-opcodes: {opcode:02X}h is {taken.name}")
    pairs = zip(opcodes, objects.COMMANDS, strict=True)
    added = tuple(replace(command, opcode=opcode) for opcode, command in pairs)
    return replace(profile, commands=profile.commands + added)


def _check_objects(settings: UnitSettings) -> None:
    if "objects" in settings.enable:
        if settings.profile not in RbcUnit.PROFILES:
            raise InputError(
                f"enable: objects belong to RBC, not to the profile {settings.profile}"
            )
        RbcUnit.profile_for(settings)  # which refuses opcodes that are taken


CHECKS.append(_check_objects)
