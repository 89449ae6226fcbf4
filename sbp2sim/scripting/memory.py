"""What an initiator's memory must hold, and from when, as the target's reads show it."""

from busmodel import Memory
from busmodel.codes import CSR_BASE, WRITES
from busmodel.transfer import Segment
from sbp2sim.protocol.orb import MIN_ORB_SIZE
from sbp2sim.protocol.roles import Role
from sbp2sim.scripting.facts import FetchedCommand, Served, Store
from sbp2sim.scripting.recording import RecordedFacts

#: Accesses up to this size are followed by the quadlet, and longer ones by pieces of this size.
PIECE = 256


def gather(command: FetchedCommand, segments: list[Segment]) -> tuple[bytes, int]:
    """A command's buffer, with zeros for what did not move, and how many bytes did."""
    memory = Memory()
    for address, data in command.data:
        memory.write(address, data)
    moved = sum(len(data) for data in dict(command.data).values())
    return b"".join(memory.read(address, length) for address, length in segments), moved


def buffer_of(command: FetchedCommand) -> list[Segment] | None:
    """The segments of a command's buffer. None if the target never read its page table."""
    orb, tracked = command.fetched.orb, command.fetched.command
    if orb.page_table_present and orb.data_size:
        return command.segments
    return [(tracked.base if tracked else orb.data_offset, orb.data_size)]


class _History:
    """When each part of one node's memory was last used, and what it held."""

    def __init__(self) -> None:
        self._quadlets: dict[int, tuple[int, bytes, Store | None]] = {}
        self._pieces: dict[int, int] = {}

    def used(self, address: int, data: bytes, time: int, store: Store | None) -> None:
        if len(data) > PIECE or address % 4:
            self._pieces |= dict.fromkeys(_pieces(address, data), time)
            return
        for at in range(0, len(data), 4):
            self._quadlets[address + at] = time, data[at : at + 4], store

    def compare(self, address: int, data: bytes) -> tuple[int, list[Store]]:
        """When other bytes were last needed here, and the stores that put these very bytes here."""
        since = max((self._pieces.get(piece, 0) for piece in _pieces(address, data)), default=0)
        if len(data) > PIECE or address % 4:
            return since, []
        stores, whole = [], True
        for at in range(0, len(data), 4):
            time, held, store = self._quadlets.get(address + at, (0, b"", None))
            if held != data[at : at + 4] or store is None or time < since:
                since, whole = max(since, time), False
            elif store not in stores:
                stores.append(store)
        return since, stores if whole else []


def _pieces(address: int, data: bytes) -> range:
    return range(address // PIECE, (address + len(data) - 1) // PIECE + 1)


def needed_stores(recording: RecordedFacts) -> list[Store]:
    """A store for all that a target read. Its `start` is the earliest time that is safe."""
    histories = {name: _History() for name in recording.nodes.initiators}
    stores: list[Store] = []
    growing: dict[object, tuple[Store, list[bytes], int]] = {}
    parts: list[tuple[Store, list[bytes]]] = []
    uses = [x for x in recording.served if x.arrived and x.packet.offset < CSR_BASE]
    for served in sorted(uses, key=lambda x: x.answered_at or x.packet.time):
        history, request = histories[served.who], served.packet
        if request.tcode in WRITES:
            history.used(request.offset, request.data, request.time, None)
            continue
        if not served.data or served.answered_at is None or (served.response or request).rcode:
            continue
        key = served.transaction.command, served.kind
        store, data, end = growing.get(key) or (None, [], 0)
        own = -end % PIECE if end == request.offset else 0  # which its own last packet has used
        since, repeats = history.compare(request.offset + own, served.data[own:])
        repeats = [] if own else repeats
        if store is None or end != request.offset or since >= store.deadline:
            store, data = _store(recording, served, since, repeats), []
            stores.append(store)
            parts.append((store, data))
        else:
            store.start, store.end, store.repeats = *[max(store.start, since)] * 2, []
        data.append(served.data)
        if served.kind in (Role.DATA, Role.PAGE_TABLE):
            growing[key] = store, data, request.offset + len(served.data)
        history.used(request.offset, served.data, served.answered_at, store)
    for store, data in parts:
        store.data = b"".join(data)
    return stores


def _store(recording: RecordedFacts, served: Served, since: int, repeats: list[Store]) -> Store:
    deadline = served.answered_at or 0
    since = min(since, deadline - 1)
    store = Store(start=since, end=since, who=served.who, address=served.packet.offset, data=b"")
    store.kind, store.cause, store.deadline = served.kind, served.cause, deadline
    store.repeats = repeats
    store.command = served.link_of
    return store


def reported_stores(recording: RecordedFacts, every: bool) -> list[tuple[Store, bytes]]:
    """The stores that a driver reported, each with the bytes that it replaced.

    Unless `every` is set, they are only those that the checker found fault with, and the rest of
    the same change.
    """
    blamed = recording.blamed_pokes
    memories = {name: Memory() for name in recording.nodes.initiators}
    found = []
    for poke in recording.pokes if every or blamed else ():
        who = recording.nodes.name(poke.node)
        if who not in memories or poke.address + len(poke.data) > CSR_BASE:
            continue
        near = (
            x.time == poke.time and abs(x.address - poke.address) < MIN_ORB_SIZE for x in blamed
        )
        if every or any(near):
            store = Store(
                start=poke.time, end=poke.time, who=who, address=poke.address, data=poke.data
            )
            store.busy, store.poke = True, poke
            found.append((store, memories[who].read(poke.address, len(poke.data))))
        memories[who].write(poke.address, poke.data)
    return found


def overlaid(data: bytes, address: int, other: bytes, at: int) -> bytes:
    """`data`, which lies at `address`, after `other` is stored at `at`."""
    first, end = max(at - address, 0), min(at + len(other) - address, len(data))
    if first >= end:
        return data
    return data[:first] + other[first + address - at : end + address - at] + data[end:]
