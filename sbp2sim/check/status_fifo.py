"""The rule that a Status_FIFO lies apart from the ORBs and buffers that are in use."""

from collections.abc import Iterable, Iterator

from sbp2sim.check.context import CheckContext
from sbp2sim.check.logins import LoginRecord
from sbp2sim.protocol import Function, LoginResponse, ManagementOrb, PageTableElement
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.trace.decoding.decoded import CommandFetched, ManagementFetched, PageTableFetched

#: Memory in use: its address, its length, what it is, and the ORB that it belongs to.
_Use = tuple[int, int, str, int]


def check_management(
    context: CheckContext, event: ManagementFetched, logins: list[LoginRecord]
) -> None:
    orb, address = event.orb, event.address
    if event.inferred or not orb.notify:
        return
    uses = [(address, ManagementOrb.SIZE, "", address)]
    if orb.function in (Function.LOGIN, Function.QUERY_LOGINS):
        length = min(orb.response_length, LoginResponse.SIZE)
        uses.append((orb.response & POINTER_MASK, length, "the response buffer of ", address))
    for login in logins:
        if not (login.in_doubt or context.capture):
            uses += [use for task in login.open.values() for use in _uses(task.fetched)]
    _check(context, event, event.peer, event.name, orb.status_fifo & POINTER_MASK, uses)


def check_command(login: LoginRecord, event: CommandFetched) -> None:
    if login.fifo is not None:
        _check(login.context, event, login.initiator, login.name, login.fifo, _uses(event))


def check_table(login: LoginRecord, event: PageTableFetched) -> None:
    if login.fifo is not None and event.peer == login.initiator:
        uses = ((start, length, "the buffer of ", event.orb) for start, length in event.segments)
        _check(login.context, event, login.initiator, login.name, login.fifo, uses)


def _uses(event: CommandFetched) -> Iterator[_Use]:
    orb, command = event.orb, event.command
    yield event.address, MIN_ORB_SIZE, "", event.address
    if command and command.holder == event.peer and not orb.rq_fmt:
        if orb.page_table_present:
            length = orb.data_size * PageTableElement.SIZE
            yield command.base, length, "the page table of ", event.address
        else:
            yield command.base, orb.data_size, "the buffer of ", event.address


def _check(
    context: CheckContext,
    event: ManagementFetched | CommandFetched | PageTableFetched,
    initiator: str,
    owner: str,
    fifo: int,
    uses: Iterable[_Use],
) -> None:
    # Only the shortest block counts, since a FIFO may be a handler that takes up no memory.
    for start, length, what, orb in uses:
        if length and start - MIN_STATUS_SIZE < fifo < start + length:
            where = f"the Status_FIFO of {owner}, at {fifo:08x}, lies in {what}ORB {orb:08x}"
            context.report("status-fifo-overlaps", initiator, event, where)
            return
