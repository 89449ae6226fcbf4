"""Work that the device owed the host and did not finish, though no transaction had failed."""

from busmodel.timeline import SECOND
from sbp2sim.explain import symptoms
from sbp2sim.explain.evidence import Evidence
from sbp2sim.explain.result import Cause, Party, Problem
from sbp2sim.protocol import Function
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.trace.decoding.tracked import TrackedCommand, TrackedLogin, TrackedManagement

#: What the device can owe the host. A login stands for an ORB that its agent has yet to fetch.
Work = TrackedCommand | TrackedManagement | TrackedLogin

#: After this long without a packet, work counts as stalled rather than as interrupted.
STALL = SECOND // 2
END = "the file ends"
ANOTHER_REQUEST = "the host sent another request"
BUS_RESET = "bus reset"
NODE_RESET = LoginEvent.RESET.value


def target_of(work: Work) -> str:
    return work.login.target if isinstance(work, TrackedCommand) else work.target


def ending(until: str, after: str) -> str:
    """A sentence on how some work ended. `after` is the wait in words, such as "2 s later, "."""
    what = {
        END: f"{END} with no status for it",
        ANOTHER_REQUEST: f"with no status for it, {ANOTHER_REQUEST}",
        BUS_RESET: "a bus reset ended it without status",
        NODE_RESET: "the device lost power or was reset, which ended it without status",
    }.get(until, f"it was ended by {until}")
    sentence = f"{after}{what}."
    return sentence[0].upper() + sentence[1:]


def _state(work: Work, sees_memory: bool) -> tuple[str, str]:
    """How far the work had come, and the kind of packet at which a fault would stop it there."""
    target = target_of(work)
    if isinstance(work, TrackedCommand):
        moved = f" and moved {work.moved} of its {work.size} bytes" if work.size else ""
        return f"{target} had fetched {work.title}{moved}.", "data" if work.moved else "orb"
    if isinstance(work, TrackedManagement) and work.orb:
        return f"{target} had fetched a {work.name} request.", "management-orb"
    management = isinstance(work, TrackedManagement)
    given = f"{target} had been given a {'management' if management else 'command'} ORB"
    given += ", and had not fetched it." if sees_memory else "."
    return given, "management-agent" if management else "orb-pointer"


def stalled(
    work: Work, until: str, waited: int | None, sees_memory: bool, evidence: Evidence
) -> Problem:
    """The problem of unfinished work. `waited` is None if the capture cannot tell for how long.

    `sees_memory` says that the device's reads of the host's memory are in the stream.
    """
    problem = _guessed(work, until, waited, sees_memory, evidence)
    if isinstance(work, TrackedLogin):
        since = work.last_start.number if work.last_start else evidence.last_status
    else:
        since = work.number
    return evidence.settle(problem, since, stalled=True)


def given_to_dead_agent(work: Work, dead_by: str) -> Problem:
    """The problem of an ORB that was not fetched, since `dead_by` had left the agent dead."""
    shows = f"{target_of(work)} was given an ORB after {dead_by}, with no AGENT_RESET between."
    return Problem(f"{shows} {dead_by} leaves the fetch agent dead.", (), Party.HOST)


def _guessed(
    work: Work, until: str, waited: int | None, sees_memory: bool, evidence: Evidence
) -> Problem:
    shows, kind = _state(work, sees_memory)
    interrupted = waited is not None and waited < STALL
    causes: tuple[Cause, ...]
    if until == NODE_RESET and interrupted:
        cause = symptoms.POWER_CUT._replace(simulate=f"fault power-cut kind={kind}")
        return Problem(shows, (cause,), Party.DEVICE)
    if until == BUS_RESET and (interrupted or waited is None):
        causes = (
            evidence.reset_cause(f"kind={kind}"),
            symptoms.POWER_CUT._replace(simulate=f"fault power-cut kind={kind}"),
        )
        return Problem(shows, causes, Party.BUS)
    if isinstance(work, TrackedManagement):
        slow, hung = symptoms.MANAGEMENT_TIMEOUT.causes[:2]
        login = work.orb is not None and work.orb.function == Function.LOGIN
        causes = (
            (slow, hung)
            if login
            else (hung,)
            if sees_memory
            else symptoms.MANAGEMENT_TIMEOUT.causes
        )
    else:
        causes = symptoms.COMMAND_TIMEOUT.causes
        if sees_memory:  # a status that was lost or refused would show, and so would each command
            ruled_out = [cause for cause in causes if "kind=status" in (cause.simulate or "")]
            if not (isinstance(work, TrackedCommand) and work.name.startswith(("READ(", "WRITE("))):
                ruled_out.append(symptoms.LAST_BLOCK)
            if not evidence.stopped_motor:
                ruled_out.append(symptoms.MOTOR_STOPPED)
            causes = tuple(cause for cause in causes if cause not in ruled_out)
    if interrupted:
        hasty = "The recording stopped" if until == END else "The host gave up"
        too_soon = Cause(f"{hasty} before the device could finish.")
        return Problem(shows, (too_soon,), Party.DEVICE if until == END else Party.HOST)
    if until == END and waited is None:
        causes = (Cause("The recording stopped before the device could finish."), *causes)
    return Problem(shows, causes, Party.DEVICE)
