"""A profile: all that sets one kind of unit apart from the others, as data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from configrom.wire import Wire
from sbp2sim.scsi.additional_sense import EVENT
from sbp2sim.scsi.commands import CommandDefinition


class ModePage(NamedTuple):
    """A mode page. A field that is named as one of `ModeValues` holds that value."""

    format: type[Wire]
    #: The fields that MODE SELECT changes.
    changeable: tuple[str, ...] = ()
    #: Is given the unit and its `ModeValues`, and returns the page's other fields.
    fill: Callable[[Any, Any], Mapping[str, int]] = lambda unit, values: {}
    #: Is given the unit and the changeable fields of a MODE SELECT, and returns mode values.
    select: Callable[[Any, dict[str, int]], dict[str, int]] = lambda unit, fields: fields


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The commands, pages and rules of a kind of unit."""

    #: The peripheral device type, unless the setting `device-type` gives another.
    device_type: int
    #: Of two commands with the same opcode, the later one counts.
    commands: tuple[CommandDefinition, ...]
    #: The VERSION in the INQUIRY data; 04h is SPC-2.
    version: int = 0x04
    #: The standards that the INQUIRY data claims.
    version_descriptors: tuple[int, ...] = ()
    #: The pages of vital product data besides 00h, 80h and 83h, without their headers.
    vpd_pages: Mapping[int, bytes] = field(default_factory=dict)
    mode_pages: tuple[ModePage, ...]
    #: Which of WP (80h) and DPOFUA (10h) the mode parameter header has.
    mode_header_bits: int = 0x80
    #: Is given the unit, and returns its block descriptor if it has one.
    block_descriptor: Callable[[Any], bytes] = lambda unit: b""
    #: As SPC-3 requires, an unknown subpage or a change to a fixed mode parameter is refused.
    strict_modes: bool = False
    #: The POWER CONDITION codes that START STOP UNIT takes, besides 0.
    power_conditions: tuple[int, ...] = ()
    #: START STOP UNIT has NOFLUSH and the POWER CONDITION MODIFIER.
    power_modifiers: bool = False
    #: The default of the setting `wake-on-access`.
    wake_on_access: bool = False
    #: Access also starts a unit that was stopped.
    start_on_access: bool = False
    #: The modes that WRITE BUFFER takes.
    buffer_modes: tuple[int, ...] = ()
    #: The unit takes up persistent reservations that were saved. It must be able to release them.
    saved_reservations: bool = False
    #: Events wait for GET EVENT STATUS NOTIFICATION, and are never reported as sense.
    polled_events: bool = False
    #: The additional sense code of events.
    event_asc: int = EVENT
    #: The default of the setting `new-medium`.
    new_medium: str = "28h"
    #: A login that loads the medium from the tray, where nobody changed it, gets no unit attention.
    quiet_load: bool = False
    #: A removable unit gives a first login a media and a power event (RBC 7.4.6).
    initial_events: bool = False
    #: When a stopped removable unit is started, the other logins hear of a new medium (RBC 4.1).
    announces_start: bool = False
    #: The medium lies in a tray, which can also be closed while it is empty.
    tray: bool = False
    #: The unit offers 02/04/01 while it starts and 06/28/00 once it is ready (draft Table 18).
    readiness_advisories: bool = False
    #: The target has the power directories and registers of the draft's Annexes B and C.
    power_registers: bool = False

    @cached_property
    def by_opcode(self) -> Mapping[int, CommandDefinition]:
        """The command table."""
        return {command.opcode: command for command in self.commands}
