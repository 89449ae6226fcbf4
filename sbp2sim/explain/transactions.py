"""One transaction that went wrong: what the packets show, where it stopped, and why it may be."""

from busmodel import Ack, Failure, Packet
from busmodel.codes import READS, RETRY_ACKS, WRITES
from busmodel.timeline import SECOND
from sbp2sim.explain.evidence import Evidence
from sbp2sim.explain.result import Cause, Party, Problem
from sbp2sim.explain.symptoms import BAD_CABLE, POWER_CUT
from sbp2sim.protocol import Function
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.text import display_name
from sbp2sim.trace.decoding.tracked import TrackedTransaction

#: The host sends these requests. The device sends the others, but for ROM reads, which both do.
_FROM_HOST = (Role.REGISTER, Role.ROM, Role.OTHER)
_OBJECTS = {
    Role.ROM: "the configuration ROM",
    Role.MANAGEMENT_ORB: "a management ORB",
    Role.PASSWORD: "the password",
    Role.RESPONSE: "the response",
    Role.ORB: "a command ORB",
    Role.NEXT_ORB: "next_ORB",
    Role.PAGE_TABLE: "the page table",
    Role.DATA: "data",
    Role.STATUS: "status",
}


def _parties(t: TrackedTransaction) -> tuple[Party, Party]:
    """The requester and the responder."""
    from_host = t.role in _FROM_HOST and not (t.role is Role.ROM and t.management)
    return (Party.HOST, Party.DEVICE) if from_host else (Party.DEVICE, Party.HOST)


def kind_of(t: TrackedTransaction) -> str:
    """The options of a fault that pick a request like this one."""
    if t.role is Role.STATUS and t.management:
        login = t.management.orb and t.management.orb.function == Function.LOGIN
        return f"kind={Role.LOGIN_STATUS if login else Role.MANAGEMENT_STATUS}"
    if isinstance(t.register, RegisterName):
        return f"kind={t.register.role}"
    if t.role in _OBJECTS or t.request is None:
        return f"kind={t.role}"
    return f"address={t.request.offset:012x}"


def request_text(t: TrackedTransaction, request: Packet) -> str:
    """A request in words, as the start of a sentence."""
    verb = (
        "write of"
        if request.tcode in WRITES
        else "read of"
        if request.tcode in READS
        else "lock of"
    )
    what = t.register or _OBJECTS.get(t.role) or f"address {request.offset:012x}"
    if t.role is Role.ROM:
        what += f" at {request.offset & 0xFFF:x}"
    if work := (t.command and t.command.title) or (t.management and t.management.name):
        what += f" for {work}"
    return f"The {verb} {what}, from {t.requester} to {t.responder},"


def refused_packet(
    t: TrackedTransaction, request: Packet, packet: Packet, evidence: Evidence
) -> Problem:
    """The problem of a request, or of its response, that got no ack or a bad one."""
    is_response = packet is not request
    receiver, kind = _parties(t)[not is_response], kind_of(t) + " response=yes" * is_response
    start = request_text(t, request) + " was answered, but the response" * is_response
    if packet.ack == Ack.MISSING:
        return evidence.missing_ack(packet, f"{start} got no ack.", kind, receiver)
    ack = f"ack_{display_name(Ack, packet.ack).lower().replace(' ', '_')}"
    if packet.ack == Ack.DATA_ERROR:
        cause = Cause(f"{BAD_CABLE} damaged the packet.", f"fault bad-crc {kind}")
        return Problem(f"{start} got {ack}.", (cause,), Party.BUS)
    if packet.ack == Ack.TARDY:
        cause = Cause(f"The {receiver} was waking from standby.", f"fault tardy {kind}")
        return Problem(f"{start} got {ack} and was never accepted.", (cause,), receiver)
    if packet.ack in RETRY_ACKS:
        cause = Cause(
            f"The {receiver} stayed busy for longer than the sender would retry.",
            f"fault busy {kind} times=16",
        )
        return Problem(f"{start} got {ack} and was never accepted.", (cause,), receiver)
    return Problem(f"{start} got {ack}.", _refusal_causes(t, receiver), receiver)


def refused_request(t: TrackedTransaction, request: Packet) -> Problem:
    """The problem of a request whose response has an error code."""
    responder, error = _parties(t)[1], t.failure.value if t.failure else "an error"
    shows = f"{request_text(t, request)} was refused with {error}."
    return Problem(shows, _refusal_causes(t, responder), responder)


def _refusal_causes(t: TrackedTransaction, responder: Party) -> tuple[Cause, ...]:
    reasons = {
        Failure.CONFLICT_ERROR: f"The {responder} was still at work on an earlier request.",
        Failure.DATA_ERROR: f"The {responder} could not store or fetch the data.",
        Failure.TYPE_ERROR: f"The {responder} does not allow this access from this node.",
        Failure.ADDRESS_ERROR: f"The {responder} has nothing at that address, or no longer has.",
    }
    if t.failure not in reasons:
        return ()
    rcode = t.failure.name.lower().replace("_", "-")
    return (Cause(reasons[t.failure], f"fault rcode {kind_of(t)} rcode={rcode}"),)


def unanswered(
    t: TrackedTransaction, request: Packet, waited: int, until: str, evidence: Evidence
) -> Problem:
    """The problem of a request that was acked as pending and got no response."""
    responder, kind = _parties(t)[1], kind_of(t)
    start = f"{request_text(t, request)} was acked as pending"
    if until == "bus reset" and waited < SECOND // 10:
        shows = f"{start}, and a bus reset came before its response."
        power_cut = POWER_CUT._replace(simulate=f"fault power-cut {kind}")
        return Problem(shows, (evidence.reset_cause(kind), power_cut), Party.BUS)
    causes = (
        Cause(f"The {responder} never sent its response.", f"fault drop {kind} response=yes"),
        Cause(f"The {responder} was too slow.", f"fault delay {kind} response=yes time=3s"),
    )
    if until == "end":
        return Problem(f"{start}, and the file ends before its response.", causes, responder)
    return Problem(f"{start}, and no response came in time.", causes, responder)
