"""The fetch agent's state diagram as SVG. The arrows are the table's; only places are set here."""

from html import escape

from sbp2sim.protocol.states import FETCH_AGENT, AgentAction, AgentEvent, AgentState
from sbp2sim.view.diagrams.states import ANY, arrows

RESET, ACTIVE, SUSPENDED, DEAD = (state.name for state in AgentState)
_WIDTH, _HEIGHT, _LINE = 96, 22, 14
_CENTRES = {RESET: (49, 25), ACTIVE: (250, 25), DEAD: (49, 141), SUSPENDED: (250, 141)}

#: For each arrow, its path and where its label is anchored. A loop has no room for a label.
_ROUTES: dict[tuple[str, str], tuple[str, int, int, str]] = {
    (RESET, ACTIVE): ("M97 29H200", 149, 10, "middle"),
    (ACTIVE, SUSPENDED): ("M232 36V128", 227, 121, "end"),
    (SUSPENDED, ACTIVE): ("M243 130V38", 248, 73, "start"),
    (ACTIVE, DEAD): ("M214 36L97 133", 153, 99, "start"),
    (SUSPENDED, DEAD): ("M202 144H99", 150, 159, "middle"),
    (ANY, RESET): ("M13 78V38", 19, 54, "start"),
    (ANY, DEAD): ("M13 93V128", 19, 108, "start"),
    (RESET, RESET): ("M38 14C33 -3 65 -3 60 13", 0, 0, ""),
    (ACTIVE, ACTIVE): ("M239 14C234 -3 266 -3 261 13", 0, 0, ""),
    (SUSPENDED, SUSPENDED): ("M239 152C234 169 266 169 261 153", 0, 0, ""),
    (DEAD, DEAD): ("M38 152C33 169 65 169 60 153", 0, 0, ""),
}


def agent_picture() -> str:
    """Each arrow has its ends and causes as data, for the page to light it and its label by."""
    parts = ['<text class="any" x="2" y="89">any state</text>']
    for (old, new), causes in arrows(FETCH_AGENT).items():
        path, x, y, anchor = _ROUTES[old, new]
        labels = "".join(
            f'<text data-cause="{escape(cause)}" x="{x}" y="{y + _LINE * line}"'
            f' text-anchor="{anchor}">{escape(cause.removesuffix(" write"))}</text>'
            for line, cause in enumerate(causes if anchor else ())
        )
        listed = escape(", ".join(causes))
        parts.append(
            f'<g class="arrow" data-old="{old}" data-new="{new}" data-causes="{listed}">'
            f'<title>{listed}</title><path d="{path}"/>{labels}</g>'
        )
    for state, (x, y) in _CENTRES.items():
        parts.append(
            f'<g class="state" data-state="{state}"><rect x="{x - _WIDTH // 2}"'
            f' y="{y - _HEIGHT // 2}" width="{_WIDTH}" height="{_HEIGHT}" rx="{_HEIGHT // 2}"/>'
            f'<text x="{x}" y="{y + 4}" text-anchor="middle">{state}</text></g>'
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
