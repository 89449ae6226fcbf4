"""The rules. Their names are stable: scripts ignore and count findings by them."""

from typing import Literal, NamedTuple

Severity = Literal["error", "warning", "note"]


class Rule(NamedTuple):
    name: str
    severity: Severity
    what: str
    advice: str


RULES: tuple[Rule, ...] = (
    Rule(
        "next-orb-node-id",
        "error",
        "next_ORB holds a node ID, whose top bit is the null bit, so the list ends there.",
        "Store only the 48-bit offset in next_ORB, with the upper 16 bits zero.",
    ),
    Rule(
        "payload-too-large",
        "error",
        "max_payload is more than a packet can carry at the ORB's speed.",
        "max_payload n means 2^(n+2) bytes: use at most spd + 7, and never more than 10.",
    ),
)
BY_NAME = {rule.name: rule for rule in RULES}
