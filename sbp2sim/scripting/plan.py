"""Which of a recording's items become steps, and what must be set up before each."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field, replace
from enum import IntEnum

from busmodel import CONFIG_ROM, Ack, Memory, RCode
from busmodel.codes import RETRY_ACKS, WRITES
from sbp2sim.events import FaultAdded, MediumChange, Note
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import MIN_STATUS_SIZE
from sbp2sim.scripting import faults
from sbp2sim.scripting.declarations import Declarations, is_status
from sbp2sim.scripting.facts import Arrival, Happening, Item, RecordedRequest, Served, Store
from sbp2sim.scripting.memory import needed_stores, overlaid, reported_stores
from sbp2sim.scripting.recording import RecordedFacts
from sbp2sim.scripting.text import duration, options
from sbp2sim.text import kebab_name
from sbp2sim.trace.decoding.state import MIN_SPLIT_TIMEOUT


class Care(IntEnum):
    """How closely the scenario follows a part of the recording. More care is harder to read."""

    TIDY = 0  #: ordinary steps where they fit, and pauses only where they are long or in a race
    TIMED = 1  #: every pause, to the nanosecond
    RAW = 2  #: only raw steps, and every slow answer
    EXACT = 3  #: every packet, with the faults as they were set. It applies to the whole or not


@dataclass(frozen=True)
class Style:
    """The care for the whole, and for spans of time that need more."""

    care: Care = Care.TIDY
    spans: tuple[tuple[int, int, Care], ...] = ()
    trace_stores: bool = True

    def at(self, time: int) -> Care:
        return max([self.care, *(care for start, end, care in self.spans if start <= time <= end)])


@dataclass
class Plan:
    """The items in order, with the stores and the `fault` and `answer` steps before each."""

    items: list[Item]
    stores: defaultdict[Item, list[Store]] = field(default_factory=lambda: defaultdict(list))
    set_up: defaultdict[Item, list[tuple[str, str]]] = field(
        default_factory=lambda: defaultdict(list)
    )


def acts(item: Item) -> bool:
    """Whether an item's step does something, and does not only wait or remark."""
    if isinstance(item, Happening):
        return not (item.automatic or isinstance(item.event, Note | MediumChange))
    return isinstance(item, RecordedRequest | Store)


class Planner:
    """A maker of plans for one recording, in any style."""

    def __init__(self, recording: RecordedFacts, declarations: Declarations) -> None:
        self._recording, self._declarations = recording, declarations
        self._stores = needed_stores(recording)
        self._blamed = {finding.packet for finding in recording.outline.errors}

    def plan(self, style: Style) -> Plan:
        recording, exact = self._recording, style.care is Care.EXACT
        moved = {id(x.event) for x in recording.faults if faults.counts_packets(x) and not exact}
        items = [
            item
            for item in recording.items
            if exact or not (self._is_discovery(item) or id(getattr(item, "event", 0)) in moved)
        ]
        plan = Plan(items)
        anchors = [x for x in items if acts(x) and not _sets_fault(x)]
        if not exact:
            for item, steps in faults.placed_faults(recording, anchors).items():
                plan.set_up[item] += [("", step) for step in steps]
        self._place_answers(plan, anchors, style)
        self._place_stores(plan, anchors, style)
        return plan

    def _is_discovery(self, item: Item) -> bool:
        if not (isinstance(item, RecordedRequest) and item.is_rom_read):
            return False
        return not (item.struck or item.number in self._blamed)

    def _place_answers(self, plan: Plan, anchors: list[Item], style: Style) -> None:
        """An answer's delay matters if the driver did something before the work was over."""
        starts = [item.start for item in anchors]
        counts: dict[tuple[str, Role | None], int] = defaultdict(int)
        last = None
        for served in self._recording.served:
            index = bisect_left(starts, served.packet.time) - 1
            if index < 0 or not served.arrived or served.kind is None:
                continue
            if index != last:
                counts, last = defaultdict(int), index
            raced = index + 1 < len(anchors) and anchors[index + 1].busy
            care = style.at(served.packet.time)
            timed = (raced or care >= Care.RAW) and self._recording.nodes.simulated
            if words := self._answer(served, timed, timed and care >= Care.TIMED):
                skip = options({"skip": str(counts[served.who, served.kind] or "") or None})
                plan.set_up[anchors[index]].append(
                    (served.who, f"answer {served.kind}{words}{skip}")
                )
            counts[served.who, served.kind] += 1

    def _answer(self, served: Served, timed: bool, in_its_turn: bool) -> str:
        """The options of an `answer` step, if the reference driver would answer otherwise."""
        request, response = served.packet, served.response
        if served.answered_at is None:
            return " after=never" if self._recording.nodes.simulated else ""
        words: dict[str, str | None] = {}
        delay = max(served.answered_at, served.answered_by * in_its_turn) - request.time
        if delay and (timed or delay >= MIN_SPLIT_TIMEOUT - 100_000):
            words["after"] = duration(delay)
        elif timed and request.tcode in WRITES and request.ack == Ack.PENDING:
            posted = self._declarations.posted[served.who][not is_status(served.kind)]
            short = is_status(served.kind) and request.length < MIN_STATUS_SIZE
            words["after"] = "0" if posted and not short else None
        if response is None or served.refused_by_fault:
            return options(words)
        by_node = response.ack in RETRY_ACKS and served.who not in self._recording.own_retries
        if served.again and not by_node:
            words["again"] = ",".join(map(duration, served.again))
        if response.rcode:
            known = response.rcode in set(RCode)
            words["rcode"] = kebab_name(RCode(response.rcode) if known else RCode.DATA_ERROR)
        elif request.tcode not in WRITES and self._has_odd_data(served):
            words["data"] = served.data.hex() or "''"
        return options(words)

    def _has_odd_data(self, served: Served) -> bool:
        if not self._recording.nodes.simulated:
            return False
        if served.kind is not Role.ROM:
            return len(served.data) != served.packet.length
        at, eui64 = served.packet.offset - CONFIG_ROM - 12, self._declarations.eui64s[served.who]
        return eui64 is not None and served.data != eui64.to_bytes(8)[at : at + 4]

    def _place_stores(self, plan: Plan, anchors: list[Item], style: Style) -> None:
        """Put each store before the write that handed it over, or as soon after as is safe."""
        reported = reported_stores(self._recording, style.care is Care.EXACT)
        times, starts = [store.start for store, _ in reported], [x.start for x in anchors]
        waits = [item for item in plan.items if isinstance(item, Arrival) or acts(item)]
        wait_starts = [item.start for item in waits]
        timed: list[Item] = [store for store, _ in reported]
        memories: defaultdict[str, Memory] = defaultdict(Memory)
        applied = 0
        for store in self._stores:
            while applied < len(reported) and times[applied] <= store.deadline:
                poke = reported[applied][0]
                memories[poke.who].write(poke.address, poke.data)
                applied += 1
            held = memories[store.who].read(store.address, len(store.data)) == store.data
            if held and style.care is Care.EXACT and reported and any(store.data):
                # The step of a management ORB also tells `status` of its FIFO and its login.
                store = store if store.kind is Role.MANAGEMENT_ORB else replace(store, data=b"")
            if not store.data:
                continue
            first: Item | None = store.cause
            if first is None and (index := bisect_left(starts, store.deadline) - 1) >= 0:
                first = anchors[index]
            if first is not None and first.start >= store.start:
                later = reported[bisect_right(times, first.start) : applied]
                plan.stores[first].append(_as_it_was(store, later))
                continue
            index = bisect_left(wait_starts, store.start)
            if index < len(waits) and waits[index].start < store.deadline:
                plan.stores[waits[index]].append(store)
            else:
                timed.append(late := replace(store, busy=True))
                late.start = late.end = store.start + 1
        if timed:
            ordered = [*timed, *plan.items]
            plan.items = sorted(ordered, key=lambda x: (x.start, not isinstance(x, Arrival)))


def _sets_fault(item: Item) -> bool:
    return isinstance(item, Happening) and isinstance(item.event, FaultAdded)


def _as_it_was(store: Store, later: list[tuple[Store, bytes]]) -> Store:
    """A store without the changes that the driver made to it after it had handed it over."""
    data = store.data
    for change, old in reversed(later):
        if change.who == store.who:
            data = overlaid(data, store.address, old, change.address)
    return store if data == store.data else replace(store, data=data, repeats=[])
