"""Which fields of a bit diagram a finding is about."""

import re
from collections.abc import Sequence
from typing import Any

from sbp2sim.check import Finding
from sbp2sim.protocol import PageTableElement

#: Stands for the reserved bits that are set, which are no field.
RESERVED = -1
_OPTIONS = "notify rq_fmt direction spd max_payload page_table_present page_size data_size"
_LINK = "null next_ORB"

#: By rule. A rule that is not here is about when something was sent, and not about its bytes.
#: `data` is that of a store in the initiator's memory.
FIELDS = {
    "append-without-doorbell": "data",
    "bad-register-access": "tcode data_length",
    "foreign-agent": "destination_offset",
    "next-orb-node-id": f"{_LINK} reserved",
    "next-orb-zero": _LINK,
    "orb-changed-before-fetch": "data",
    "orb-changed-before-status": "data",
    "orb-list-loop": _LINK,
    "memory-unreachable": "destination_offset rcode",
    "short-orb-header": _OPTIONS,
    "byte-swapped-orb": f"{_OPTIONS} exclusive reconnect function ID",
    "reserved-request-format": "rq_fmt",
    "reserved-bits-set": "reserved",
    "misaligned-address": "data_offset",
    "bad-data-node": "data_node_ID",
    "speed-too-high": "spd",
    "payload-too-large": "max_payload",
    "bad-page-table": "segment_length segment_base",
    "direction-mismatch": "direction",
    "buffer-too-small": "data_size segment_length",
    "buffer-too-large": "data_size segment_length",
    "allocation-exceeds-buffer": "data_size segment_length",
    "cdb-exceeds-orb": "command_block",
    "wrong-login-id": "ID",
    "login-response-too-small": "response_length",
    "status-fifo-overlaps": "status_FIFO",
    "unknown-function": "function",
}


def faulty_fields(
    finding: Finding, layouts: Sequence[dict[str, Any]]
) -> tuple[int, list[int]] | None:
    """The first of a finding's diagrams that has a field at fault, and those fields' places."""
    names = FIELDS.get(finding.rule, "").split()
    if finding.rule == "misaligned-address" and finding.message.startswith("next_ORB"):
        names = ["next_ORB"]
    element = re.search(r"\belement (\d+)", finding.message)
    for number, layout in enumerate(layouts):
        # The page lists the bytes after the declared fields as one more field.
        fields = [*layout["fields"], {"name": layout["rest"], "at": 8 * layout["size"]}]
        places = [
            place
            for place, field in enumerate(fields)
            if field["name"] in names
            and not (element and field["at"] // (8 * PageTableElement.SIZE) != int(element[1]))
        ]
        if places or "reserved" in names:
            return number, places + [RESERVED] * ("reserved" in names)
    return None
