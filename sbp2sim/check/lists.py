"""Rules about the ORB list: what is fetched, what is answered, and what is changed meanwhile."""

from busmodel import Event
from sbp2sim.check import orbs
from sbp2sim.check.context import CheckContext
from sbp2sim.check.logins import DeadNotice, Login, Logins, Task
from sbp2sim.events import Poke
from sbp2sim.protocol import NextOrb, RequestFormat, Src, pack_page_table
from sbp2sim.protocol.registers import POINTER_MASK
from sbp2sim.scsi import SenseKey
from sbp2sim.trace.decoding.decoded import (
    CommandFetched,
    DataMoved,
    Failed,
    LinkRead,
    PacketSeen,
    PageTableFetched,
    Role,
    StatusStored,
)

#: The parts of an ORB by their first byte.
_PARTS = ((20, "CDB"), (18, "data_size"), (16, "options"), (8, "data_descriptor"), (0, "next_ORB"))
#: What a target reaches for in an initiator's memory.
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
_CAPACITY_SIZE = 8


class ListRules:
    def __init__(self, scene: CheckContext, logins: Logins) -> None:
        self._scene, self._logins = scene, logins

    def fetched(self, event: CommandFetched) -> None:
        scene, address = self._scene, event.address
        raw = scene.packet.data
        login = self._owner(event.actor, event.peer, address)
        expected = login is not None and address in (login.written, login.next)
        block_size = self._block_size(event.actor, login)
        if login is None or not expected:
            # Memory that the initiator has taken back may hold anything.
            if not (event.late or scene.reordered):
                orbs.check_command(scene, event, raw, block_size)
            return
        if not (linked := login.written != address):
            login.written, login.astray = None, False
        elif address == 0 and not event.orb.notify:
            self._went_to_zero(login)
        task, earlier = Task(event, raw, raw[: NextOrb.SIZE]), login.open.pop(address, None)
        login.astray = login.astray or not orbs.check_command(scene, event, raw, block_size)
        if not login.astray:
            login.add(task)
            if earlier or not event.orb.null:
                self._check_reuse(login, task, earlier, linked)
        login.wrote |= event.info.direction == "out" and hasattr(event.info.fields, "lba")
        self._follow(login, task, event)

    def _went_to_zero(self, login: Login) -> None:
        """An ORB could lie at address 0, so a zero link is blamed only if none does."""
        login.astray |= "next-orb-zero" in login.suspicions
        login.confirm("next-orb-zero", self._scene.log)

    def _check_reuse(self, login: Login, task: Task, earlier: Task | None, linked: bool) -> None:
        scene, event = self._scene, task.fetched
        orb, name = event.orb, f"ORB {event.address:08x}"
        if not orb.null and orb.next_orb & POINTER_MASK == event.address:
            scene.report("orb-list-loop", event.peer, event, f"{name} links to itself")
        elif earlier is None or not earlier.fetched.orb.notify or login.in_doubt(scene):
            return
        elif not orb.null and earlier.fetched.orb == orb and linked:
            message = f"the list leads back to {name}, which has no status yet"
            scene.report("orb-list-loop", event.peer, event, message)
        elif scene.capture:
            task.again = scene.here(event)  # its status may be missing from the capture
        else:
            scene.report("orb-reused-before-status", event.peer, event, _reused(event.address))

    def _follow(self, login: Login, task: Task | None, event: CommandFetched | LinkRead) -> None:
        link = event.link if isinstance(event, LinkRead) else event.orb
        login.excuse("next-orb-zero")
        if not (link.null or link.next_orb or login.astray):
            what = f"next_ORB of ORB {event.address:08x} is zero but not null"
            message = f"{what}, so the target goes on to address 0, where there is no ORB"
            login.suspect("next-orb-zero", self._scene.here(event), message)
        login.tail = task if link.null else None
        login.next = None if link.null else link.next_orb & POINTER_MASK
        login.stirred, login.idle_ring = self._scene.now, None
        login.at_work()

    def unexplained(self, event: PacketSeen) -> None:
        """A capture has lost what led up to this packet, so our picture of the list is wrong."""
        ends = (event.actor, event.peer) if event.packet.is_request else (event.peer, event.actor)
        for login in self._logins.between(*ends):
            login.at_work()

    def link_read(self, event: LinkRead) -> None:
        scene, raw = self._scene, self._scene.packet.data
        logins = self._logins.between(event.actor, event.peer)
        login = task = None
        for each in logins:
            if each.tail and each.tail.fetched.address == event.address:
                login, task = each, each.tail
        # Without the task, the read may be from before a reset; only a node ID is telling then.
        fresh = not raw.startswith(task.link) if task else orbs.hides_an_orb(raw)
        if fresh:
            orbs.check_link(scene, event, raw)
        if login is None and scene.capture and len(logins) == 1 and logins[0].id is None:
            login = logins[0]  # the stream began in the middle of its list
        if login is None:
            return
        if task is not None:
            if login.idle_ring and event.link.null and not orbs.hides_an_orb(raw):
                message = f"next_ORB of the last ORB, {event.address:08x}, was still null"
                scene.log.add("doorbell-without-link", event.peer, login.idle_ring, message)
            task.link, rest = raw[: NextOrb.SIZE], raw[NextOrb.SIZE :]
            task.raw = task.link + task.raw[NextOrb.SIZE :]
            if rest:  # some targets read the whole ORB again
                self._change(login, task, event, event.address + NextOrb.SIZE, rest)
        if not event.link.null:
            login.excuse("append-without-doorbell")
        self._follow(login, task, event)

    def table_fetched(self, event: PageTableFetched) -> None:
        login, task = self._task(event.actor, event.peer, event.orb)
        if login and task:
            login.table = task, event
            orbs.check_table(self._scene, event, task.fetched, self._block_size(event.actor, login))

    def data_moved(self, event: DataMoved) -> None:
        """A real disk's block size is known only from READ CAPACITY."""
        if event.length == len(event.head) == _CAPACITY_SIZE:
            login, task = self._task(event.actor, event.peer, event.orb)
            if login and task and task.fetched.info.name == "READ CAPACITY":
                size = int.from_bytes(event.head[4:])
                # Some CD drives report the raw size of a sector, yet READ gives 2048 bytes.
                login.block_size = size if size.bit_count() == 1 else None

    def status(self, event: StatusStored) -> None:
        scene, status = self._scene, event.status
        if status.src == Src.UNSOLICITED:
            return
        login = self._owner(event.actor, event.peer, status.orb)
        if login is None:
            return
        if scene.capture:
            login.at_work()
        task = login.open.pop(status.orb, None)
        expected = task is not None or status.orb in (login.written, login.next)
        if task is None:
            self._answered_unfetched(login, status.orb)
        elif task.again:
            login.answered_once = task
        if status.sense and status.sense.key == SenseKey.UNIT_ATTENTION:
            login.block_size = None
            if login.went_on:
                login.confirm("unsolicited-not-enabled-again", scene.log)
        if not status.dead:
            return
        if not expected:
            login.forget_list()  # from before a reset, or a sign that something was missed
            return
        tail = login.tail_address
        at_end = status.src == Src.NEXT_ORB_NULL and not login.open
        login.forget_list()
        how = f"the status of ORB {status.orb:08x} had the dead bit"
        login.death = login.death or DeadNotice(scene.now, how, tail, at_end)

    def _answered_unfetched(self, login: Login, address: int) -> None:
        twice = login.answered_once
        if twice and twice.again and twice.fetched.address == address:
            self._scene.log.add(
                "orb-reused-before-status", login.initiator, twice.again, _reused(address)
            )
            login.answered_once = None
        elif address in (login.written, login.next):  # a log that shows no fetches
            login.written = login.next = None

    def failed(self, event: Failed) -> None:
        """A request of the target went wrong."""
        scene, orb = self._scene, self._scene.seen.orb
        login = None if orb is None else self._owner(event.actor, event.peer, orb)
        unmapped = event.error.endswith("address error") and not scene.reordered
        if unmapped and login and event.role is Role.ORB and orb == 0:
            self._went_to_zero(login)
        if unmapped and not (login and login.astray):
            node = event.peer
            wanted = event.role not in OF_A_TASK
            if event.role in (Role.ORB, Role.NEXT_ORB):
                wanted = login is not None and orb in (login.working_on, login.tail_address)
            elif not wanted and (owner := self._task(event.actor, event.peer, orb)[0]):
                wanted, node = True, owner.initiator
            if wanted:  # and not by a task that the initiator has already had dropped
                what = f"{event.operation} {MEMORY[event.role]} at {event.address:08x}"
                message = f"the target cannot {what}: {event.peer} answers with an address error"
                scene.report_refusal("memory-unreachable", node, event, message)
        if event.role is Role.STATUS and login is not None:
            login.shaken, login.death = True, None  # whether the block arrived is open
            if orb is not None and not event.error.startswith("ack busy"):
                login.open.pop(orb, None)

    def poked(self, event: Poke) -> None:
        for login in self._logins:
            if login.table:  # which may be in a third node
                self._change_table(login, *login.table, event)
            if login.initiator != event.node:
                continue
            if login.death and login.death.tail is not None:
                login.death.linked |= 0 <= event.address - login.death.tail < NextOrb.SIZE
            tasks = list(login.open.values())
            if login.tail and login.tail_address not in login.open:
                tasks.append(login.tail)
            for task in tasks:
                self._change(login, task, event, event.address, event.data)

    def _change(self, login: Login, task: Task, event: Event, address: int, data: bytes) -> None:
        """Memory at `address` now holds `data`, which may touch the task's ORB."""
        start, old = task.fetched.address, task.raw
        task.raw = new = _overlay(old, start, data, address)
        if new == old:
            return
        poke, scene = isinstance(event, Poke), self._scene
        at = scene.between_packets(event) if poke else scene.here(event)
        changed = [i for i, (was, now) in enumerate(zip(old, new, strict=True)) if was != now]
        if task is login.tail:
            changed = [i for i in changed if i >= NextOrb.SIZE]
            link = NextOrb.unpack(new)
            if poke:
                login.excuse("append-without-doorbell")
            if poke and not (link.null or changed):
                message = f"ORB {link.next_orb:08x} was linked to {start:08x} after the target had"
                end = "found the list to end there, and no DOORBELL write followed"
                login.suspect("append-without-doorbell", at, f"{message} {end}")
        if new[orbs.OPTIONS] >> 5 & 3 == RequestFormat.DUMMY:  # how a task is aborted
            changed = [i for i in changed if i != orbs.OPTIONS]
        if changed and self._awaits_status(login, task) and (poke or not scene.capture):
            parts = dict.fromkeys(next(n for first, n in _PARTS if i >= first) for i in changed)
            what = f"ORB {start:08x} ({task.fetched.info.name}) has no status yet"
            message = f"{what}, but these were overwritten: {', '.join(parts)}"
            scene.log.add("orb-changed-before-status", login.initiator, at, message)

    def _change_table(self, login: Login, task: Task, table: PageTableFetched, event: Poke) -> None:
        if table.peer == event.node and self._awaits_status(login, task):
            old = pack_page_table(table.segments)
            if _overlay(old, table.address, event.data, event.address) != old:
                what = f"ORB {table.orb:08x} ({task.fetched.info.name}) has no status yet"
                message = f"{what}, but its page table at {table.address:08x} was overwritten"
                at = self._scene.between_packets(event)
                self._scene.log.add("orb-changed-before-status", login.initiator, at, message)

    def _awaits_status(self, login: Login, task: Task) -> bool:
        waits = task.fetched.orb.notify and login.open.get(task.fetched.address) is task
        return waits and not (login.is_dead or login.in_doubt(self._scene))

    def _owner(self, target: str, initiator: str, orb: int) -> Login | None:
        logins = self._logins.between(target, initiator)
        if len(logins) == 1:
            return logins[0]
        for login in logins:
            if orb in (login.written, login.next):
                return login
        return next((x for x in logins if orb in x.open or orb == x.tail_address), None)

    def _task(self, target: str, holder: str, orb: int | None) -> tuple[Login | None, Task | None]:
        """The open task at `orb`, whose buffer may be in a third node."""
        for find in (self._logins.between, lambda name, _: self._logins.to(name)):
            found = [x for x in find(target, holder) if orb in x.open]
            if orb is not None and len(found) == 1:
                return found[0], found[0].open[orb]
        return None, None

    def _block_size(self, target: str, login: Login | None) -> int | None:
        simulated = self._scene.simulated.get(target)
        return (simulated.block_size if simulated else None) or (
            login.block_size if login else None
        )


def _reused(address: int) -> str:
    return f"ORB {address:08x} was handed to the target again before its first use had status"


def _overlay(old: bytes, start: int, data: bytes, address: int) -> bytes:
    """`old`, which lies at `start`, after `data` is stored at `address`."""
    first, end = max(address - start, 0), min(address + len(data) - start, len(old))
    if first >= end:
        return old
    return old[:first] + data[first + start - address : end + start - address] + old[end:]
