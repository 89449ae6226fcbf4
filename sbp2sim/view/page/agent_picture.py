"""The fetch agent's state diagram as SVG. The arrows are the table's; only places are set here."""

from html import escape

from sbp2sim.protocol.states import FETCH_AGENT, AgentAction, AgentEvent, AgentState
from sbp2sim.view.diagrams.states import ANY, arrows

RESET, ACTIVE, SUSPENDED, DEAD = (state.name for state in AgentState)
_WIDTH, _HEIGHT, _LINE = 116, 30, 15
_CENTRES = {RESET: (68, 38), ACTIVE: (326, 38), DEAD: (68, 182), SUSPENDED: (326, 182)}

#: For each arrow, its path and where its label is anchored.
_ROUTES: dict[tuple[str, str], tuple[str, int, int, str]] = {
    (RESET, ACTIVE): ("M126 38H266", 197, 16, "middle"),
    (ACTIVE, SUSPENDED): ("M316 53V165", 310, 150, "end"),
    (SUSPENDED, ACTIVE): ("M332 167V55", 338, 106, "start"),
    (ACTIVE, DEAD): ("M284 53L124 171", 226, 112, "start"),
    (SUSPENDED, DEAD): ("M268 186H128", 197, 201, "middle"),
    (ANY, RESET): ("M28 104V55", 34, 74, "start"),
    (ANY, DEAD): ("M28 122V165", 34, 143, "start"),
    (RESET, RESET): ("M54 23C48 2 88 2 82 21", 92, 12, "start"),
    (ACTIVE, ACTIVE): ("M300 23C294 2 334 2 328 21", 338, 15, "start"),
    (SUSPENDED, SUSPENDED): ("M300 197C294 218 334 218 328 199", 338, 214, "start"),
    (DEAD, DEAD): ("M54 197C48 218 88 218 82 199", 92, 218, "start"),
}


def agent_picture() -> str:
    """Each label has its arrow's ends and its cause as data, for the page to light it by."""
    parts = ['<text class="any" x="12" y="117">any state</text>']
    for (old, new), causes in arrows(FETCH_AGENT).items():
        path, x, y, anchor = _ROUTES[old, new]
        loop = old == new
        labels = "".join(
            f'<text data-cause="{escape(cause)}" x="{x}" y="{y if loop else y + _LINE * line}"'
            f' text-anchor="{anchor}">{escape(cause)}</text>'
            for line, cause in enumerate(causes)
        )
        parts.append(
            f'<g class="arrow{" loop" if loop else ""}" data-old="{old}" data-new="{new}">'
            f'<title>{escape(", ".join(causes))}</title><path d="{path}"/>{labels}</g>'
        )
    for state, (x, y) in _CENTRES.items():
        parts.append(
            f'<g class="state" data-state="{state}"><rect x="{x - _WIDTH // 2}"'
            f' y="{y - _HEIGHT // 2}" width="{_WIDTH}" height="{_HEIGHT}" rx="{_HEIGHT // 2}"/>'
            f'<text x="{x}" y="{y + 5}" text-anchor="middle">{state}</text></g>'
        )
    return "\n".join(parts)


def agent_rules() -> dict[str, list[list[str]]]:
    """For each state, the cause, action and next state of each of its steps."""
    rules: dict[str, list[list[str]]] = {}
    for (old, cause), (action, new) in FETCH_AGENT.items():
        does = "do nothing more" if action is AgentAction.NOTHING else action.value
        if cause is AgentEvent.NEXT_ORB:
            does = "move ORB_POINTER there, and fetch"
        elif cause is AgentEvent.FAST_START and action is AgentAction.START:
            does = "take the ORB from the write, and go on from there"
        rules.setdefault(old.name, []).append([cause, does, new.name])
    return rules
