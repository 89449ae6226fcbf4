"""Who holds a unit's reservation, and which commands that bars for the others."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access
from sbp2sim.scsi.unit import Nexus
from sbp2sim.storage.context import UnitContext
from sbp2sim.storage.saved_state import number

MAX_REGISTRATIONS = 64


class ReservationType(IntEnum):
    """The type of a persistent reservation."""

    WRITE_EXCLUSIVE = 1
    EXCLUSIVE_ACCESS = 3
    WRITE_EXCLUSIVE_REGISTRANTS_ONLY = 5
    EXCLUSIVE_ACCESS_REGISTRANTS_ONLY = 6


#: RBC Table 1: what the others may still do under RESERVE(6), and under each persistent type.
_UNDER_RESERVE = {Access.FREE}
_UNDER_TYPE: dict[int, set[Access]] = {
    ReservationType.WRITE_EXCLUSIVE: {Access.FREE, Access.POLL, Access.READ},
    ReservationType.EXCLUSIVE_ACCESS: {Access.FREE, Access.POLL},
    ReservationType.WRITE_EXCLUSIVE_REGISTRANTS_ONLY: {Access.FREE, Access.POLL, Access.READ},
    ReservationType.EXCLUSIVE_ACCESS_REGISTRANTS_ONLY: {Access.FREE, Access.POLL},
}


@dataclass
class Persistent:
    """The persistent reservation and the registrations. Initiators are EUI-64s."""

    keys: dict[int, int] = field(default_factory=dict)
    holder: int | None = None
    type: int = 0
    aptpl: bool = False

    @property
    def registrants_only(self) -> bool:
        return self.holder is not None and self.type > ReservationType.EXCLUSIVE_ACCESS

    def to_json(self) -> dict[str, Any] | None:
        if not (self.aptpl and self.keys):
            return None
        return {"keys": list(self.keys.items()), "holder": self.holder, "type": self.type}

    @classmethod
    def from_json(cls, value: Any) -> "Persistent":
        top = (1 << 64) - 1
        keys = {number(who, 0, top): number(key, 1, top) for who, key in value["keys"]}
        if len(keys) > MAX_REGISTRATIONS:
            raise ValueError
        if (holder := value["holder"]) is None:
            return cls(keys, aptpl=True)
        if holder not in keys:
            raise ValueError
        return cls(keys, number(holder, 0, top), ReservationType(value["type"]), True)


class Reservations:
    """A unit's RESERVE(6) and its persistent reservation."""

    def __init__(self, context: UnitContext) -> None:
        self._context = context
        self.reserver: Nexus | None = None
        self.generation = 0
        self.state = self._restored()

    def power_on(self) -> None:
        self.reserver, self.generation, self.state = None, 0, self._restored()
        self._report()

    def drop(self, nexus: Nexus | None = None) -> None:
        """End a RESERVE(6): that login's, or anyone's."""
        if nexus is None or nexus is self.reserver:
            self.reserver = None
            self._report()

    def check(self, nexus: Nexus, access: Access) -> None:
        """Raise RESERVATION CONFLICT if another's reservation bars this kind of command."""
        state, who = self.state, nexus.initiator
        if self.reserver is not None and self.reserver is not nexus:
            allowed = _UNDER_RESERVE
        elif state.holder in (None, who) or (state.registrants_only and who in state.keys):
            return
        else:
            allowed = _UNDER_TYPE[state.type]
        if access not in allowed:
            raise codes.conflict()

    def reserve(self, nexus: Nexus) -> None:
        self.reserver = nexus
        self._report()

    def change(self, state: Persistent) -> None:
        """Save a new persistent state, and make it the current one."""
        self._context.save("reservations", state.to_json())
        self.state = state
        self._report()

    def _restored(self) -> Persistent:
        saved = self._context.saved.parse("reservations", Persistent.from_json)
        return saved if saved and self._context.profile.saved_reservations else Persistent()

    def _report(self) -> None:
        text = "none"
        if self.reserver is not None:
            text = f"RESERVED by {self.reserver.initiator:016x}"
        elif self.state.holder is not None:
            text = f"{ReservationType(self.state.type).name} by {self.state.holder:016x}"
        self._context.report("reservation", text)
