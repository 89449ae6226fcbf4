"""The state machines of SBP-2, as tables. They drive the target and draw its diagrams.

A pair that a table leaves out cannot occur.
"""

from enum import Enum, IntEnum, StrEnum


class AgentState(IntEnum):
    """The value of AGENT_STATE."""

    RESET = 0
    ACTIVE = 1
    SUSPENDED = 2
    DEAD = 3


class AgentEvent(StrEnum):
    """What can happen to a fetch agent. Traces store the values."""

    BUS_RESET = "bus reset"
    AGENT_RESET = "AGENT_RESET write"
    ORB_POINTER = "ORB_POINTER write"
    DOORBELL = "DOORBELL write"
    FAST_START = "FAST_START write"
    NEXT_ORB = "next_ORB is set"
    END_OF_LIST = "next_ORB is null"
    ERROR = "a task failed"
    ABORT = "task set aborted"


class AgentAction(Enum):
    """What a fetch agent does about an event."""

    NOTHING = "nothing"
    REFUSE = "answer with a conflict error"
    START = "store the pointer and fetch from there"
    SET_DOORBELL = "note the doorbell; next_ORB is read again at the end of the list"
    DROP = "drop all tasks"
    CLEAR = "drop all tasks and clear the registers"


def _fetch_agent() -> dict[tuple[AgentState, AgentEvent], tuple[AgentAction, AgentState]]:
    reset, active, suspended, dead = AgentState
    on, do = AgentEvent, AgentAction
    table = {
        (reset, on.ORB_POINTER): (do.START, active),
        (reset, on.DOORBELL): (do.NOTHING, reset),
        (active, on.ORB_POINTER): (do.REFUSE, active),
        (active, on.DOORBELL): (do.SET_DOORBELL, active),
        (active, on.NEXT_ORB): (do.NOTHING, active),
        (active, on.END_OF_LIST): (do.NOTHING, suspended),
        (active, on.ERROR): (do.DROP, dead),
        (suspended, on.ORB_POINTER): (do.START, active),
        (suspended, on.DOORBELL): (do.SET_DOORBELL, suspended),
        (suspended, on.NEXT_ORB): (do.NOTHING, active),
        (suspended, on.END_OF_LIST): (do.NOTHING, suspended),
        (suspended, on.ERROR): (do.DROP, dead),
        (dead, on.ORB_POINTER): (do.NOTHING, dead),
        (dead, on.DOORBELL): (do.NOTHING, dead),
    }
    for state in AgentState:
        table[state, on.BUS_RESET] = table[state, on.AGENT_RESET] = (do.CLEAR, reset)
        table[state, on.FAST_START] = table[state, on.ORB_POINTER]
        table[state, on.ABORT] = (do.DROP, dead)
    return table


FETCH_AGENT = _fetch_agent()


class LoginState(StrEnum):
    """The state of a login. Traces store the values."""

    NONE = "NONE"
    CONNECTED = "CONNECTED"
    AWAITING_RECONNECT = "HELD"


class LoginEvent(StrEnum):
    """What can happen to a login. Traces store the values."""

    LOGIN = "LOGIN"
    BUS_RESET = "bus reset"
    RECONNECT = "RECONNECT"
    EXPIRY = "reconnect_hold ran out"
    LOGOUT = "LOGOUT"
    RESET = "RESET_START or power loss"
    STATUS_UNDELIVERED = "its status never arrived"
    REPLACED = "a new LOGIN replaced it"


def _login() -> dict[tuple[LoginState, LoginEvent], LoginState]:
    none, connected, awaiting_reconnect = LoginState
    on = LoginEvent
    table = {(none, on.LOGIN): connected}
    for state in connected, awaiting_reconnect:
        table[state, on.BUS_RESET] = awaiting_reconnect
        table[state, on.RECONNECT] = connected
        if state is awaiting_reconnect:
            table[state, on.EXPIRY] = none
        for event in on.LOGOUT, on.RESET, on.STATUS_UNDELIVERED, on.REPLACED:
            table[state, event] = none
    return table


LOGIN = _login()
