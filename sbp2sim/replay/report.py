"""Turns the player's findings into reports.

The player decodes nothing, for speed. Only if it has found something is the recording read
again, up to there, to learn what the packets were for.
"""

import copy
import dataclasses
from collections.abc import Iterable

from busmodel import Event, Packet
from sbp2sim.diff import Difference, Location
from sbp2sim.diff.difference import doing, other_event, place_of, report
from sbp2sim.diff.entries import Annotator, Entry
from sbp2sim.diff.fields import Mismatch, packet_mismatch
from sbp2sim.diff.source import Source
from sbp2sim.replay.replayer import Finding

NAME = "the replay"


def explain(
    findings: list[Finding], recording: Iterable[Event], source: Source
) -> list[Difference]:
    """A difference for each finding, in the same order."""
    differences: dict[int, Difference] = {}
    annotator, last = Annotator(), max(finding.index for finding in findings)
    places = {finding.index for finding in findings}
    for index, event in enumerate(recording):
        if index not in places:
            annotator.feed(event)
            continue
        here = {n: finding for n, finding in enumerate(findings) if finding.index == index}
        extras = {
            n: copy.deepcopy(annotator).feed(finding.actual)
            for n, finding in here.items()
            if finding.expected is None and finding.actual
        }
        entry = annotator.feed(event)
        for n, finding in here.items():
            differences[n] = _explain(finding, entry, extras.get(n), annotator, source)
        if index == last:
            break
    return [differences[n] for n in sorted(differences)]


def _explain(
    finding: Finding, a: Entry, b: Entry | None, annotator: Annotator, source: Source
) -> Difference:
    expected, actual = finding.expected, finding.actual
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
            b.seen = dataclasses.replace(b.seen, number=finding.number)
        place = place_of(NAME, b)
    mismatch = mismatch or other_event(a, b)
    if b is None:
        mismatch = Mismatch("packet", doing(a), "none")
    return report(mismatch, about, (source.place(a), place), annotator.before(a))


def _with(entry: Entry, packet: Packet) -> Entry:
    seen = entry.seen and dataclasses.replace(entry.seen, packet=packet)
    return dataclasses.replace(entry, event=packet, seen=seen)
