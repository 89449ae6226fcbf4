"""RESERVE and RELEASE, persistent reservations, and the commands that they bar."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.rbc import codes
from sbp2sim.rbc.cdb import (
    Cdb6,
    InAction,
    OutAction,
    PersistentReserveIn,
    PersistentReserveOut,
    ReservationType,
)
from sbp2sim.rbc.commands import Access
from sbp2sim.rbc.drive import UnitContext, parameter_list, reply
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Nexus, Task
from sbp2sim.storage.saved_state import number

MAX_REGISTRATIONS = 64


class ReservationRelation(IntEnum):
    """How an initiator stands to another's reservation: the columns of ISO Table 1."""

    RESERVED = 0
    WRITE_EXCLUSIVE = 1
    EXCLUSIVE_ACCESS = 2
    REGISTERED = 3  # under either registrants-only type
    UNREGISTERED_WRITE_EXCLUSIVE = 4
    UNREGISTERED_EXCLUSIVE_ACCESS = 5


#: ISO Table 1: whether each kind of command is allowed, by `ReservationRelation`.
ALLOWED = {
    Access.FREE: (True, True, True, True, True, True),
    Access.READ: (False, True, False, True, True, False),
    Access.WRITE: (False, False, False, True, False, False),
    Access.POLL: (False, True, True, True, True, True),
}
_STANDING_OF_STRANGER: dict[int, ReservationRelation] = {
    ReservationType.WRITE_EXCLUSIVE: ReservationRelation.WRITE_EXCLUSIVE,
    ReservationType.EXCLUSIVE_ACCESS: ReservationRelation.EXCLUSIVE_ACCESS,
    ReservationType.WRITE_EXCLUSIVE_REGISTRANTS_ONLY: (
        ReservationRelation.UNREGISTERED_WRITE_EXCLUSIVE
    ),
    ReservationType.EXCLUSIVE_ACCESS_REGISTRANTS_ONLY: (
        ReservationRelation.UNREGISTERED_EXCLUSIVE_ACCESS
    ),
}
_REGISTERING = (OutAction.REGISTER, OutAction.REGISTER_AND_IGNORE_EXISTING_KEY)


@wire(size=24)
class OutParameters(Wire):
    key: int = bits(64, "The initiator's reservation key", hex=True)
    action_key: int = bits(64, "The key to register or preempt", hex=True)
    aptpl: bool = bits(1, "Keep it all through a loss of power", at=byte(20, 0))


@wire(size=8)
class InHeader(Wire):
    generation: int = bits(32, "Counts changes of the registrations")
    length: int = bits(32, "Bytes that follow")


@wire(size=16)
class ReservationDescriptor(Wire):
    key: int = bits(64, "The holder's key", hex=True)
    type: int = bits(4, "Kind of reservation", at=byte(13, 3), codes=ReservationType)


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


class _Change:
    """One PERSISTENT RESERVE OUT, worked out on a copy so that a failure changes nothing."""

    def __init__(
        self, old: Persistent, asker: int, cdb: PersistentReserveOut, given: OutParameters
    ) -> None:
        self.state = replace(old, keys=dict(old.keys))
        self.notices: dict[int, Sense] = {}
        self.preempted: list[int] = []
        self._asker, self._cdb, self._given = asker, cdb, given

    def register(self) -> None:
        state = self.state
        if not self._given.action_key and self._asker not in state.keys:
            return  # nothing to unregister, so the others' APTPL stands
        state.aptpl = self._given.aptpl
        if self._given.action_key:
            state.keys[self._asker] = self._given.action_key
            if len(state.keys) > MAX_REGISTRATIONS:
                raise CheckCondition(codes.NO_ROOM_TO_REGISTER)
            return
        if state.holder == self._asker:
            self._end_reservation()
        del state.keys[self._asker]

    def reserve(self) -> None:
        state, wanted = self.state, self._type()
        if state.holder is not None and (state.holder, state.type) != (self._asker, wanted):
            raise codes.conflict()
        state.holder, state.type = self._asker, wanted

    def release(self) -> None:
        if self.state.holder == self._asker:
            if self._cdb.scope or self._cdb.type != self.state.type:
                raise CheckCondition(codes.INVALID_RELEASE)
            self._end_reservation()

    def clear(self) -> None:
        self._notify_others(codes.RESERVATIONS_PREEMPTED)
        self.state = Persistent(aptpl=self.state.aptpl)

    def preempt(self) -> None:
        state = self.state
        victims = [who for who, key in state.keys.items() if key == self._given.action_key]
        if not victims:
            raise codes.conflict()
        if state.holder in victims:
            if (wanted := self._type()) != state.type:
                self._notify_others(codes.RESERVATIONS_RELEASED)
            state.holder, state.type = self._asker, wanted
        self.preempted = [who for who in victims if who != self._asker]
        for who in self.preempted:
            del state.keys[who]
            self.notices[who] = codes.REGISTRATIONS_PREEMPTED

    def _type(self) -> int:
        if self._cdb.scope:
            raise codes.invalid(self._cdb, "scope")
        if self._cdb.type not in _STANDING_OF_STRANGER:
            raise codes.invalid(self._cdb, "type")
        return self._cdb.type

    def _end_reservation(self) -> None:
        if self.state.registrants_only:
            self._notify_others(codes.RESERVATIONS_RELEASED)
        self.state.holder, self.state.type = None, 0

    def _notify_others(self, sense: Sense) -> None:
        self.notices = {who: sense for who in self.state.keys if who != self._asker}


_ACTIONS = {
    OutAction.REGISTER: _Change.register,
    OutAction.RESERVE: _Change.reserve,
    OutAction.RELEASE: _Change.release,
    OutAction.CLEAR: _Change.clear,
    OutAction.PREEMPT: _Change.preempt,
    OutAction.PREEMPT_AND_ABORT: _Change.preempt,
    OutAction.REGISTER_AND_IGNORE_EXISTING_KEY: _Change.register,
}


class Reservations:
    def __init__(self, drive: UnitContext) -> None:
        self._drive = drive
        self._reserver: Nexus | None = None
        self._generation = 0
        self._state = self._restored()

    def power_on(self) -> None:
        self._reserver, self._generation, self._state = None, 0, self._restored()
        self._report()

    def drop(self, nexus: Nexus | None = None) -> None:
        """End a RESERVE(6): that login's, or anyone's."""
        if nexus is None or nexus is self._reserver:
            self._reserver = None
            self._report()

    def check(self, nexus: Nexus, access: Access) -> None:
        state = self._state
        if self._reserver is not None and self._reserver is not nexus:
            standing = ReservationRelation.RESERVED
        elif state.holder is None or state.holder == nexus.initiator:
            return
        elif state.registrants_only and nexus.initiator in state.keys:
            standing = ReservationRelation.REGISTERED
        else:
            standing = _STANDING_OF_STRANGER[state.type]
        if not ALLOWED[access][standing]:
            raise codes.conflict()

    async def reserve(self, task: Task, cdb: Cdb6) -> None:
        if self._state.keys or self._reserver not in (None, task.nexus):
            raise codes.conflict()
        self._reserver = task.nexus
        self._report()

    async def release(self, task: Task, cdb: Cdb6) -> None:
        if self._state.keys:
            raise codes.conflict()
        self.drop(task.nexus)

    async def reserve_in(self, task: Task, cdb: PersistentReserveIn) -> None:
        self._check_method()
        state, body = self._state, b""
        if cdb.action == InAction.READ_KEYS:
            body = b"".join(key.to_bytes(8) for key in state.keys.values())
        elif cdb.action != InAction.READ_RESERVATION:
            raise codes.invalid(cdb, "action")
        elif state.holder is not None:
            body = ReservationDescriptor(state.keys[state.holder], state.type).pack()
        await reply(task, InHeader(self._generation, len(body)).pack() + body, cdb.allocation)

    async def reserve_out(self, task: Task, cdb: PersistentReserveOut) -> None:
        self._check_method()
        if cdb.action not in _ACTIONS:
            raise codes.invalid(cdb, "action")
        if cdb.length != OutParameters.SIZE:
            raise CheckCondition(codes.LIST_LENGTH_ERROR)
        given = OutParameters.unpack(await parameter_list(task, cdb.length))
        self._check_method()
        action, asker = OutAction(cdb.action), task.nexus.initiator
        own_key = self._state.keys.get(asker, 0 if action in _REGISTERING else None)
        if given.key != own_key and action != OutAction.REGISTER_AND_IGNORE_EXISTING_KEY:
            raise codes.conflict()
        change = _Change(self._state, asker, cdb, given)
        _ACTIONS[action](change)
        self._drive.save("reservations", change.state.to_json())
        self._state = change.state
        if action not in (OutAction.RESERVE, OutAction.RELEASE):
            self._generation = (self._generation + 1) & 0xFFFFFFFF
        self._report()
        logins = self._drive.logins
        if action == OutAction.PREEMPT_AND_ABORT:
            for nexus in [nexus for who in change.preempted for nexus in logins.of(who)]:
                self._drive.host.abort_tasks(nexus)
        for who, sense in change.notices.items():
            logins.tell(who, sense)

    def _check_method(self) -> None:
        if self._reserver is not None:  # the two methods exclude each other
            raise codes.conflict()

    def _restored(self) -> Persistent:
        saved = self._drive.saved.parse("reservations", Persistent.from_json)
        # The draft has no command that could release one.
        return saved if saved and not self._drive.draft else Persistent()

    def _report(self) -> None:
        text = "none"
        if self._reserver is not None:
            text = f"RESERVED by {self._reserver.initiator:016x}"
        elif self._state.holder is not None:
            text = f"{ReservationType(self._state.type).name} by {self._state.holder:016x}"
        self._drive.report("reservation", text)
