"""RESERVE(6), RELEASE(6), and PERSISTENT RESERVE IN and OUT."""

from dataclasses import replace
from enum import IntEnum

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Cdb6, command, control_field, opcode_field
from sbp2sim.scsi.describe import code_words
from sbp2sim.scsi.parameters import parameter_list, reply
from sbp2sim.scsi.sense import CheckCondition, Sense
from sbp2sim.scsi.unit import Task
from sbp2sim.storage.reservations import MAX_REGISTRATIONS, Persistent, ReservationType
from sbp2sim.storage.unit import StorageUnit


@command("RESERVE(6)", 0x16, Cdb6)
async def reserve(unit: StorageUnit, task: Task, cdb: Cdb6) -> None:
    if unit.reservations.state.keys or unit.reservations.reserver not in (None, task.nexus):
        raise codes.conflict()
    unit.reservations.reserve(task.nexus)


@command("RELEASE(6)", 0x17, Cdb6)
async def release(unit: StorageUnit, task: Task, cdb: Cdb6) -> None:
    if unit.reservations.state.keys:
        raise codes.conflict()
    unit.reservations.drop(task.nexus)


class InAction(IntEnum):
    """The service action of PERSISTENT RESERVE IN."""

    READ_KEYS = 0
    READ_RESERVATION = 1


@wire(size=10)
class PersistentReserveIn(Wire):
    """The CDB of PERSISTENT RESERVE IN."""

    opcode: int = opcode_field(0x5E)
    action: int = bits(5, "Service action", at=byte(1, 4), codes=InAction)
    allocation: int = bits(16, "Most bytes to return", at=byte(7))
    control: int = control_field(9)


@wire(size=8)
class InHeader(Wire):
    """The header of the data of PERSISTENT RESERVE IN."""

    generation: int = bits(32, "Counts changes of the registrations")
    length: int = bits(32, "Bytes that follow")


@wire(size=16)
class ReservationDescriptor(Wire):
    """The reservation, in the data of READ RESERVATION."""

    key: int = bits(64, "The holder's key", hex=True)
    type: int = bits(4, "Kind of reservation", at=byte(13, 3), codes=ReservationType)


def _describe_in(cdb: PersistentReserveIn) -> list[str]:
    return [code_words(InAction, cdb.action)]


@command(
    "PERSISTENT RESERVE IN", 0x5E, PersistentReserveIn, "in", "allocation", describe=_describe_in
)
async def reserve_in(unit: StorageUnit, task: Task, cdb: PersistentReserveIn) -> None:
    _check_method(unit)
    state, body = unit.reservations.state, b""
    if cdb.action == InAction.READ_KEYS:
        body = b"".join(key.to_bytes(8) for key in state.keys.values())
    elif cdb.action != InAction.READ_RESERVATION:
        raise codes.invalid(cdb, "action")
    elif state.holder is not None:
        body = ReservationDescriptor(state.keys[state.holder], state.type).pack()
    header = InHeader(unit.reservations.generation, len(body))
    await reply(task, header.pack() + body, cdb.allocation)


class OutAction(IntEnum):
    """The service action of PERSISTENT RESERVE OUT."""

    REGISTER = 0
    RESERVE = 1
    RELEASE = 2
    CLEAR = 3
    PREEMPT = 4
    PREEMPT_AND_ABORT = 5
    REGISTER_AND_IGNORE_EXISTING_KEY = 6


@wire(size=10)
class PersistentReserveOut(Wire):
    """The CDB of PERSISTENT RESERVE OUT."""

    opcode: int = opcode_field(0x5F)
    action: int = bits(5, "Service action", at=byte(1, 4), codes=OutAction)
    scope: int = bits(4, "0 is the logical unit")
    type: int = bits(4, "Kind of reservation", codes=ReservationType)
    length: int = bits(16, "Bytes in the parameter list", at=byte(7))
    control: int = control_field(9)


_REGISTERING = (OutAction.REGISTER, OutAction.REGISTER_AND_IGNORE_EXISTING_KEY)


@wire(size=24)
class OutParameters(Wire):
    """The parameter list of PERSISTENT RESERVE OUT."""

    key: int = bits(64, "The initiator's reservation key", hex=True)
    action_key: int = bits(64, "The key to register or preempt", hex=True)
    aptpl: bool = bits(1, "Keep it all through a loss of power", at=byte(20, 0))


class _Change:
    """One PERSISTENT RESERVE OUT, worked out on a copy so that a failure changes nothing."""

    def __init__(
        self, old: Persistent, requester: int, cdb: PersistentReserveOut, given: OutParameters
    ) -> None:
        self.state = replace(old, keys=dict(old.keys))
        self.notices: dict[int, Sense] = {}
        self.preempted: list[int] = []
        self._requester, self._cdb, self._given = requester, cdb, given

    def register(self) -> None:
        state = self.state
        if not self._given.action_key and self._requester not in state.keys:
            return  # nothing to unregister, so the others' APTPL stands
        state.aptpl = self._given.aptpl
        if self._given.action_key:
            state.keys[self._requester] = self._given.action_key
            if len(state.keys) > MAX_REGISTRATIONS:
                raise CheckCondition(codes.NO_ROOM_TO_REGISTER)
            return
        if state.holder == self._requester:
            self._end_reservation()
        del state.keys[self._requester]

    def reserve(self) -> None:
        state, wanted = self.state, self._type()
        if state.holder is not None and (state.holder, state.type) != (self._requester, wanted):
            raise codes.conflict()
        state.holder, state.type = self._requester, wanted

    def release(self) -> None:
        if self.state.holder == self._requester:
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
            state.holder, state.type = self._requester, wanted
        self.preempted = [who for who in victims if who != self._requester]
        for who in self.preempted:
            del state.keys[who]
            self.notices[who] = codes.REGISTRATIONS_PREEMPTED

    def _type(self) -> int:
        if self._cdb.scope:
            raise codes.invalid(self._cdb, "scope")
        if self._cdb.type not in list(ReservationType):
            raise codes.invalid(self._cdb, "type")
        return self._cdb.type

    def _end_reservation(self) -> None:
        if self.state.registrants_only:
            self._notify_others(codes.RESERVATIONS_RELEASED)
        self.state.holder, self.state.type = None, 0

    def _notify_others(self, sense: Sense) -> None:
        self.notices = {who: sense for who in self.state.keys if who != self._requester}


_ACTIONS = {
    OutAction.REGISTER: _Change.register,
    OutAction.RESERVE: _Change.reserve,
    OutAction.RELEASE: _Change.release,
    OutAction.CLEAR: _Change.clear,
    OutAction.PREEMPT: _Change.preempt,
    OutAction.PREEMPT_AND_ABORT: _Change.preempt,
    OutAction.REGISTER_AND_IGNORE_EXISTING_KEY: _Change.register,
}


def _describe(cdb: PersistentReserveOut) -> list[str]:
    kind = code_words(ReservationType, cdb.type) if cdb.type else ""
    return [code_words(OutAction, cdb.action), kind]


@command("PERSISTENT RESERVE OUT", 0x5F, PersistentReserveOut, "out", "length", describe=_describe)
async def reserve_out(unit: StorageUnit, task: Task, cdb: PersistentReserveOut) -> None:
    reservations, attentions = unit.reservations, unit.context.attentions
    _check_method(unit)
    if cdb.action not in _ACTIONS:
        raise codes.invalid(cdb, "action")
    if cdb.length != OutParameters.SIZE:
        raise CheckCondition(codes.LIST_LENGTH_ERROR)
    given = OutParameters.unpack(await parameter_list(task, cdb.length))
    _check_method(unit)
    action, requester = OutAction(cdb.action), task.nexus.initiator
    own_key = reservations.state.keys.get(requester, 0 if action in _REGISTERING else None)
    if given.key != own_key and action != OutAction.REGISTER_AND_IGNORE_EXISTING_KEY:
        raise codes.conflict()
    change = _Change(reservations.state, requester, cdb, given)
    _ACTIONS[action](change)
    reservations.change(change.state)
    if action not in (OutAction.RESERVE, OutAction.RELEASE):
        reservations.generation = (reservations.generation + 1) & 0xFFFFFFFF
    if action == OutAction.PREEMPT_AND_ABORT:
        for nexus in [nexus for who in change.preempted for nexus in attentions.of(who)]:
            unit.host.abort_tasks(nexus)
    for who, sense in change.notices.items():
        attentions.post_to_initiator(who, sense)


def _check_method(unit: StorageUnit) -> None:
    if unit.reservations.reserver is not None:  # the two methods exclude each other
        raise codes.conflict()


COMMANDS = (reserve, release, reserve_in, reserve_out)
