"""Decoded events as `show --json` prints them."""

from typing import Any

from busmodel import Event
from sbp2sim.trace.decoding.decoded import Decoded
from sbp2sim.trace.format.jsonl import to_record


def to_json(event: Event) -> dict[str, Any]:
    """An event that came out of the decoder, as an object for `json.dumps`."""
    if isinstance(event, Decoded):
        head = {"kind": event.kind, "time": event.time, "actor": event.actor, "peer": event.peer}
        return head | {"inferred": event.inferred} | event.details()
    return to_record(event)
