"""Rules about the ORB list: what is fetched, what is answered, and what is changed meanwhile."""

from collections import deque

from busmodel import Event, Failure
from sbp2sim.check import orbs, status_fifo
from sbp2sim.check.context import CheckContext
from sbp2sim.check.findings import StreamPosition
from sbp2sim.check.logins import LoginRecord, LoginRecords, OrbRecord
from sbp2sim.events import Poke
from sbp2sim.protocol import CommandOrb, NextOrb, RequestFormat, Src, pack_page_table
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import SenseKey
from sbp2sim.trace.decoding.decoded import (
    CommandFetched,
    Failed,
    LateResponse,
    LinkRead,
    PageTableFetched,
    StatusStored,
)
from sbp2sim.trace.decoding.tracked import TrackedTransaction
from sbp2sim.trace.decoding.wording import duration

#: The parts of an ORB by their first byte.
_PARTS = ((20, "CDB"), (18, "data_size"), (16, "options"), (8, "data_descriptor"), (0, "next_ORB"))
#: What a target reads and writes in an initiator's memory.
MEMORY = {
    Role.MANAGEMENT_ORB: "the management ORB",
    Role.PASSWORD: "the password",
    Role.RESPONSE: "the response buffer",
    Role.ORB: "the ORB",
    Role.NEXT_ORB: "next_ORB of the last ORB",
    Role.PAGE_TABLE: "the page table",
    Role.DATA: "the buffer",
    Role.STATUS: "the Status_FIFO",
}
OF_A_TASK = (Role.ORB, Role.NEXT_ORB, Role.PAGE_TABLE, Role.DATA)
#: How many of the latest stores to memory are kept, and the longest that is.
MAX_STORES, LONGEST_STORE = 256, 4096


class ListRules:
    """The rules that follow a login's list of ORBs."""

    def __init__(self, context: CheckContext, logins: LoginRecords) -> None:
        self._context, self._logins = context, logins
        self._stores: deque[Poke] = deque(maxlen=MAX_STORES)

    def fetched(self, event: CommandFetched) -> None:
        context, address, login = self._context, event.address, self._logins.of(event)
        if login and login.unconfirmed_start:
            self._check_repeat(login, login.unconfirmed_start, event)
        if login is None or address not in (login.written, login.next):
            # Memory that the initiator has taken back may hold anything.
            if not (event.late or context.reordered(event.peer)):
                orbs.check_command(context, event)
            return
        if login.handed_over and login.handed_over[0] == address:
            login.handed_over = None
            if event.orb.rq_fmt == RequestFormat.DUMMY:  # which is how a task is aborted
                login.withdraw("orb-changed-before-fetch")
            login.confirm("orb-changed-before-fetch")
        if not (linked := login.written != address):
            login.written, login.list_corrupt = None, False
        elif address == 0 and not event.orb.notify:
            self._went_to_zero(login)
        task = OrbRecord(event, event.raw, event.raw[: NextOrb.SIZE])
        earlier = login.open.pop(address, None)
        login.list_corrupt = login.list_corrupt or not orbs.check_command(context, event)
        if not login.list_corrupt:
            login.open.put(address, task)
            status_fifo.check_command(login, event)
            if earlier or not event.orb.null:
                self._check_reuse(login, task, earlier, linked)
        if not login.wrote and event.info.name.startswith("WRITE"):
            login.wrote = hasattr(event.info.fields, "lba")
        self._follow(login, task, event)

    def _check_repeat(
        self, login: LoginRecord, start: TrackedTransaction, event: CommandFetched
    ) -> None:
        first, again = start.command, event.command
        if not (first and again and login.repeated_at) or again is first:
            return
        if (first.address, first.orb, first.info) == (again.address, again.orb, again.info):
            lost = "no ack" if start.failure is Failure.MISSING_ACK else "no response"
            what = f"the write of {first.address:08x} to {start.register} in packet {start.number}"
            message = f"{what} got {lost}, yet had arrived; the repeat ran {first.title} again"
            login.report("orb-pointer-repeated", login.repeated_at, message)
            login.open.pop(first.address, None)  # which would be the same mistake again
        login.unconfirmed_start = login.repeated_at = None

    def _went_to_zero(self, login: LoginRecord) -> None:
        """An ORB could lie at address 0, so a zero link is blamed only if none does."""
        login.list_corrupt |= "next-orb-zero" in login.pending_findings
        login.confirm("next-orb-zero")

    def _check_reuse(
        self, login: LoginRecord, task: OrbRecord, earlier: OrbRecord | None, linked: bool
    ) -> None:
        context, event = self._context, task.fetched
        orb, name = event.orb, f"ORB {event.address:08x}"
        if not orb.null and orb.next_orb & POINTER_MASK == event.address:
            context.report("orb-list-loop", event.peer, event, f"{name} links to itself")
        elif earlier is None or not earlier.fetched.orb.notify or login.in_doubt:
            return
        elif not orb.null and earlier.fetched.orb == orb and linked:
            message = f"the list leads back to {name}, which has no status yet"
            context.report("orb-list-loop", event.peer, event, message)
        elif context.capture:
            # Its status may be missing from the capture.
            task.again = context.here(event), _reused(earlier.fetched, event)
        else:
            message = _reused(earlier.fetched, event)
            context.report("orb-reused-before-status", event.peer, event, message)

    def _follow(
        self, login: LoginRecord, task: OrbRecord | None, event: CommandFetched | LinkRead
    ) -> None:
        link = event.link if isinstance(event, LinkRead) else event.orb
        if login.pending_findings:
            login.withdraw("next-orb-zero")
        if not (link.null or link.next_orb or login.list_corrupt):
            what = f"next_ORB of ORB {event.address:08x} is zero but not null"
            message = f"{what}, so the target goes on to address 0, where there is no ORB"
            login.suspect("next-orb-zero", self._context.here(event), message)
        login.tail = task if link.null else None
        login.next = None if link.null else link.next_orb & POINTER_MASK
        login.last_activity, login.fresh_doorbell = self._context.now, None
        if not link.null or isinstance(event, CommandFetched):
            login.empty_doorbell = None
        if login.reset_by or login.death or login.pending_findings:
            login.shows_life()

    def link_read(self, event: LinkRead) -> None:
        context, raw = self._context, event.transaction.carrier.data
        login = self._logins.of(event)
        task = login.tail if login and login.tail_address == event.address else None
        # Without the task, the read may be from before a reset; only a node ID is telling then.
        fresh = not raw.startswith(task.link) if task else orbs.hides_an_orb(raw)
        if fresh:
            orbs.check_link(context, event, raw)
        # A capture may begin in the middle of a list.
        if login is None or not (task or (context.capture and login.id is None)):
            return
        if task is not None:
            if login.fresh_doorbell and event.link.null and not orbs.hides_an_orb(raw):
                (at, idle), read = login.fresh_doorbell, context.here(event).packet
                link = f"next_ORB of the last ORB, {event.address:08x},"
                message = f"{link} was still null in packet {read}"
                login.empty_doorbell = login.empty_doorbell or (at, message)
                if idle:
                    login.report("doorbell-without-link", at, message)
            task.link, rest = raw[: NextOrb.SIZE], raw[NextOrb.SIZE :]
            task.raw = task.link + task.raw[NextOrb.SIZE :]
            if rest:  # some targets read the whole ORB again
                self._change(login, task, event, event.address + NextOrb.SIZE, rest)
        if not event.link.null:
            login.withdraw("append-without-doorbell")
        self._follow(login, task, event)

    def table_fetched(self, event: PageTableFetched) -> None:
        if (login := self._logins.of(event)) and (task := login.open.get(event.orb)):
            login.table = task, event
            orbs.check_table(self._context, event, task.fetched)
            status_fifo.check_table(login, event)

    def status(self, event: StatusStored) -> None:
        status, login = event.status, self._logins.of(event)
        if login is None:
            return
        if self._context.capture:
            login.shows_life()
        task, login.answered_at = login.open.pop(status.orb, None), event.time
        while login.open:
            oldest = next(iter(login.open.values())).fetched
            if not (oldest.command and oldest.command.ended_silently):
                break
            del login.open[oldest.address]
        expected = task is not None or status.orb in (login.written, login.next)
        if task is None:
            self._answered_unfetched(login, status.orb)
        elif task.again:
            login.answered_once = task
        attention = status.sense and status.sense.key == SenseKey.UNIT_ATTENTION
        if attention and login.command_since_unsolicited:
            login.confirm("unsolicited-not-enabled-again")
        if status.dead and expected:
            at_end = status.src == Src.NEXT_ORB_NULL and not login.open
            block = f"the status of ORB {status.orb:08x} in packet {event.transaction.number}"
            login.learns_of_death(f"{block} had the dead bit", at_end=at_end)
        elif status.dead:
            login.forget_list()  # from before a reset, or a sign that something was missed

    def _answered_unfetched(self, login: LoginRecord, address: int) -> None:
        twice = login.answered_once
        if twice and twice.again and twice.fetched.address == address:
            login.report("orb-reused-before-status", *twice.again)
            login.answered_once = None
        elif address in (login.written, login.next):  # a log that shows no fetches
            login.written = login.next = login.handed_over = None

    def failed(self, event: Failed) -> None:
        """A request of the target went wrong."""
        context, orb, login = self._context, event.transaction.orb, self._logins.of(event)
        node = login.initiator if login else event.peer
        unmapped = event.transaction.failure is Failure.ADDRESS_ERROR and not context.reordered(
            node
        )
        if unmapped and login and event.role is Role.ORB and orb == 0:
            self._went_to_zero(login)
        if unmapped and not (login and login.list_corrupt):
            wanted = event.role not in OF_A_TASK
            if login and event.role in (Role.ORB, Role.NEXT_ORB):
                wanted = orb in (login.working_on, login.tail_address)
            elif login:
                wanted |= orb in login.open
            if wanted:  # and not by a task that the initiator has already had dropped
                what = f"{event.operation} {MEMORY[event.role]} at {event.address:08x}"
                message = f"the target cannot {what}: {event.peer} answers with an address error"
                context.report_refusal("memory-unreachable", node, event, message)
        if event.role is Role.STATUS and login is not None:
            # The initiator may or may not have got the block.
            login.death = login.answered_at = None
            if orb is not None and not event.error.startswith("ack busy"):
                login.open.pop(orb, None)

    def late_response(self, event: LateResponse) -> None:
        """Only of a simulated target is it known how long it waits."""
        context = self._context
        if event.peer in context.simulated:
            what = f"{event.operation} of {MEMORY.get(event.role, 'memory')} at {event.address:08x}"
            late = f"the response to the {what} came after {duration(event.waited)}"
            message = f"{late}, but the target's split timeout is {duration(event.timeout)}"
            if context.delays.holds(event.actor, context.now):
                context.report("late-response-by-fault", "bus", event, message)
            else:
                context.report("late-response", event.actor, event, message)

    def poked(self, event: Poke) -> None:
        for login in self._logins.values():
            if login.table:  # which may be in a third node
                self._change_table(login, *login.table, event)
            if login.initiator != event.node:
                continue
            if login.death and login.death.tail is not None:
                login.death.linked |= 0 <= event.address - login.death.tail < NextOrb.SIZE
            if (start := login.unconfirmed_start) and (sent := start.command) and sent.status:
                cdb = sent.address + CommandOrb.SIZE
                login.stored_after_status |= 0 <= cdb - event.address < len(event.data)
            if login.handed_over and not login.in_doubt:
                self._change_unfetched(login, *login.handed_over, event)
            tasks = list(login.open.values())
            if login.tail and login.tail_address not in login.open:
                tasks.append(login.tail)
            for task in tasks:
                self._change(login, task, event, event.address, event.data)
        if len(event.data) <= LONGEST_STORE:
            self._stores.append(event)

    def _change_unfetched(self, login: LoginRecord, address: int, time: int, event: Poke) -> None:
        start, body = _beyond_link(event, address)
        if event.time <= time or not body:
            return
        # A driver may report a whole ORB when it has changed only the link.
        old = bytes(value ^ 0xFF for value in body)
        for store in self._stores:
            if store.node == event.node:
                old = _overlay(old, start, store.data, store.address)
        if old != body:
            what = f"ORB {address:08x} was rewritten after it was given to the target"
            message = f"{what}, and before the target had fetched it"
            login.suspect("orb-changed-before-fetch", self._context.between_packets(event), message)

    def _change(
        self, login: LoginRecord, task: OrbRecord, event: Event, address: int, data: bytes
    ) -> None:
        """Memory at `address` now holds `data`, which may touch the task's ORB."""
        start, old = task.fetched.address, task.raw
        task.raw = new = _overlay(old, start, data, address)
        poke, context = isinstance(event, Poke), self._context
        if isinstance(event, Poke) and not login.awaits_status(task):
            task.rewritten |= bool(_beyond_link(event, start)[1])
        if new == old:
            return
        at = context.between_packets(event) if poke else context.here(event)
        changed = [i for i, (was, now) in enumerate(zip(old, new, strict=True)) if was != now]
        if NextOrb.unpack(task.link).null:
            changed = [i for i in changed if i >= NextOrb.SIZE]
        if poke and task is login.tail:
            self._check_append(login, task, at)
        if new[orbs.OPTIONS] >> 5 & 3 == RequestFormat.DUMMY:  # how a task is aborted
            changed = [i for i in changed if i != orbs.OPTIONS]
        if changed and self._awaits_status(login, task) and (poke or not context.capture):
            parts = dict.fromkeys(next(n for first, n in _PARTS if i >= first) for i in changed)
            what = f"ORB {start:08x} ({task.fetched.info.name}) has no status yet"
            message = f"{what}, but these were overwritten: {', '.join(parts)}"
            login.report("orb-changed-before-status", at, message)

    def _check_append(self, login: LoginRecord, tail: OrbRecord, at: StreamPosition) -> None:
        """The last ORB has changed. That is an append, unless its memory has found another use."""
        login.withdraw("append-without-doorbell")
        link, first = NextOrb.unpack(tail.raw), tail.fetched
        if link.null or not link.next_orb:
            return
        login.empty_doorbell = None  # the link is in the right ORB, but came after the doorbell
        if tail.rewritten:
            if tail.raw[NextOrb.SIZE :] != first.raw[NextOrb.SIZE :]:
                return
            self._logins.tail_rewritten.add(login)
        what = f"ORB {link.next_orb:08x} was linked to {first.address:08x} after the target had"
        end = "found the list to end there, and no DOORBELL write followed"
        login.suspect("append-without-doorbell", at, f"{what} {end}")

    def _change_table(
        self, login: LoginRecord, task: OrbRecord, table: PageTableFetched, event: Poke
    ) -> None:
        if table.peer == event.node and self._awaits_status(login, task):
            old = pack_page_table(table.segments)
            if _overlay(old, table.address, event.data, event.address) != old:
                what = f"ORB {table.orb:08x} ({task.fetched.info.name}) has no status yet"
                message = f"{what}, but its page table at {table.address:08x} was overwritten"
                at = self._context.between_packets(event)
                login.report("orb-changed-before-status", at, message)

    def _awaits_status(self, login: LoginRecord, task: OrbRecord) -> bool:
        return login.awaits_status(task) and not (login.is_dead or login.in_doubt)


def _beyond_link(store: Poke, orb: int) -> tuple[int, bytes]:
    """The address and the bytes of the part of a store that lies in an ORB, after its link."""
    start = max(store.address, orb + NextOrb.SIZE)
    return start, store.data[start - store.address : max(orb + MIN_ORB_SIZE - store.address, 0)]


def _reused(first: CommandFetched, again: CommandFetched) -> str:
    fetch = f"the {first.info.name} that was fetched there"
    if first.command:
        fetch += f" in packet {first.command.number}"
    same = ", unchanged," if first.raw == again.raw else ""
    return f"ORB {again.address:08x} was started again{same} before {fetch} had its status"


def _overlay(old: bytes, start: int, data: bytes, address: int) -> bytes:
    """`old`, which lies at `start`, after `data` is stored at `address`."""
    first, end = max(address - start, 0), min(address + len(data) - start, len(old))
    if first >= end:
        return old
    return old[:first] + data[first + start - address : end + start - address] + old[end:]
