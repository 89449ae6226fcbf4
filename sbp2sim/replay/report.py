"""Turns the replayer's deviations into reports.

The replayer decodes nothing, for speed. Only if it has found something is the recording read
again, up to there, to learn what the packets were for.
"""

import copy
import dataclasses
import re
from collections.abc import Collection, Iterable

from busmodel import Event, Packet
from busmodel.csr import DREQ
from sbp2sim.diff import Difference, Location
from sbp2sim.diff.difference import doing, other_event, place_of, report
from sbp2sim.diff.entries import Entry, EntryReader
from sbp2sim.diff.fields import Mismatch, packet_mismatch
from sbp2sim.diff.source import Source
from sbp2sim.replay.replayer import Deviation
from sbp2sim.target import Target

NAME = "the replay"
#: What a release answered otherwise, by a pattern for the differences that this causes.
_CORRECTED = {
    "0.1.0": {
        r"(FORMAT|START STOP) UNIT.*IMMED": "with IMMED, the status comes once the CDB is valid",
        r"START STOP UNIT.*NOFLUSH": "an eject with NOFLUSH does not flush the cache",
        r"REQUEST SENSE.*data byte 15": "a format without PROGRESS reports no progress",
        r"MODE SENSE.*06h.*data byte 15": "READD and WRITED are set while the unit is stopped",
    },
    "0.2.0 or earlier": {
        r"START STOP UNIT load.*actual GOOD": "a CD drive can close its empty tray",
        r"SEND DIAGNOSTIC": "the SBC disk passes the default self-test",
        r"READ TOC.*format 2|MECHANISM STATUS": "a CD drive has the full TOC and MECHANISM STATUS",
        r"06/38/04": "a start gives the other logins of a removable RBC disk 06/38/04",
    },
}


def corrections(difference: Difference, targets: Collection[Target]) -> list[str]:
    """A note for each correction of the target that may explain a difference."""
    summary = f"{difference.summary} {difference.b.event}"
    found = [
        (release, text)
        for release, patterns in _CORRECTED.items()
        for pattern, text in patterns.items()
        if re.search(pattern, summary)
    ]
    sbc3 = any("sbc3-power" in target.settings.unit.enable for target in targets)
    if sbc3 and re.search(r"(READ|WRITE|VERIFY)\(.*: (status|what comes next)", summary):
        wakes = "an access ends Idle or Standby, and LU_CONTROL does not start the unit"
        found.append(("0.1.0", wakes))
    if any(target.node.csr.state & DREQ for target in targets):
        found.append(("0.1.0", "a node sends no request while dreq is set"))
    return [
        f"if release {release} recorded this, the target has been corrected since: {text}"
        for release, text in found
    ]


def explain(
    deviations: list[Deviation], recording: Iterable[Event], source: Source
) -> list[Difference]:
    """A difference for each deviation, in the same order."""
    differences: dict[int, Difference] = {}
    reader, last = EntryReader(), max(deviation.index for deviation in deviations)
    places = {deviation.index for deviation in deviations}
    for index, event in enumerate(recording):
        if index not in places:
            reader.feed(event)
            continue
        here = {n: deviation for n, deviation in enumerate(deviations) if deviation.index == index}
        extras = {
            n: copy.deepcopy(reader).feed(deviation.actual)
            for n, deviation in here.items()
            if deviation.expected is None and deviation.actual
        }
        entry = reader.feed(event)
        for n, deviation in here.items():
            differences[n] = _explain(deviation, entry, extras.get(n), reader, source)
        if index == last:
            break
    return [differences[n] for n in sorted(differences)]


def _explain(
    deviation: Deviation, a: Entry, b: Entry | None, reader: EntryReader, source: Source
) -> Difference:
    expected, actual = deviation.expected, deviation.actual
    about, mismatch = a, None
    if expected and actual:
        b = _with(a, actual)
        mismatch = packet_mismatch(_with(a, expected), b, exact=True)
    elif b and actual:
        recorded = a.event
        if isinstance(recorded, Packet) and recorded.source == actual.source:
            one_lost = any(entry.seen and entry.seen.role == "other" for entry in (a, b))
            if one_lost and recorded.tcode is actual.tcode:
                mismatch = packet_mismatch(a, b, exact=True)
        if b.seen and b.seen.role != "other":
            about = b
    place = Location(NAME)
    if b is not None:
        if b.seen is not None:
            b.seen = dataclasses.replace(b.seen, number=deviation.number)
        place = place_of(NAME, b)
    mismatch = mismatch or other_event(a, b)
    if b is None:
        mismatch = Mismatch("packet", doing(a), "none")
    return report(mismatch, about, (source.place(a), place), reader.before(a))


def _with(entry: Entry, packet: Packet) -> Entry:
    seen = entry.seen and dataclasses.replace(entry.seen, packet=packet)
    return dataclasses.replace(entry, event=packet, seen=seen)
