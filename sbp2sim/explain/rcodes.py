"""How a request can end, by Linux's result codes, and the guesses that each ending leaves."""

from sbp2sim.explain.result import Cause
from sbp2sim.explain.symptoms import BAD_CABLE, Symptom

#: The result of a transaction in Linux. From 10h on they are Linux's own, and never on the bus.
NAMES = {
    0x00: "complete",
    0x04: "conflict error: the node could not take the request just then",
    0x05: "data error: the packet arrived damaged",
    0x06: "type error: the node does not allow this kind of access there",
    0x07: "address error: the node has nothing at that address",
    0x10: "send error: the controller could not send the packet",
    0x11: "cancelled: Linux stopped waiting",
    0x12: "busy: the node answered every attempt with a busy ack",
    0x13: "bus reset: the request was made for an earlier generation of the bus",
    0x14: "no ack: no node acknowledged the packet",
}
#: What became of a request, by Linux's result code.
_FAILURES: dict[int | None, str] = {
    **dict.fromkeys((0x04, 0x05, 0x06, 0x07), "was refused"),
    0x10: "could not be sent",
    0x11: "got no response in time",
    0x12: "got only busy acks",
    0x13: "was cut short by a bus reset, or by the node's leaving",
    0x14: "got no ack",
}


def meaning(value: int) -> str:
    return f"rcode {value:02X}h is {NAMES.get(value, 'not a known code')}."


def named(name: str | None) -> int | None:
    name = (name or "").lower().replace("timeout", "cancelled")
    return next((code for code, text in NAMES.items() if text.startswith(f"{name}:")), None)


def request_causes(rcode: int | None, kind: str) -> tuple[Cause, ...]:
    """Why a request of this kind may have ended with one of Linux's result codes."""

    def cause(text: str, action: str, options: str = "") -> Cause:
        return Cause(
            text, " ".join(filter(None, ["fault", action, kind and f"kind={kind}", options]))
        )

    causes = {
        0x04: cause(
            "The device was still at work on another request.", "rcode", "rcode=conflict-error"
        ),
        0x05: cause(f"{BAD_CABLE} damaged the packet.", "bad-crc"),
        0x06: cause(
            "The bridge is not ready, or does not allow this access.", "rcode", "rcode=type-error"
        ),
        0x07: cause(
            "The bridge is not ready, or has nothing at that address.",
            "rcode",
            "rcode=address-error",
        ),
        0x10: Cause("The host's controller could not send the packet."),
        0x11: cause(
            "The bridge accepts requests and does not answer, or its answers are lost.",
            "drop",
            "response=yes times=0",
        ),
        0x12: cause("The bridge is still starting, or has hung.", "busy", "times=0"),
        0x13: cause(
            "The bus was reset just then, as when a node is plugged in or out or a cable is loose.",
            "bus-reset",
        ),
        0x14: cause(
            f"{BAD_CABLE} loses packets, the cable cannot carry this speed, or only the"
            " bridge's PHY has power.",
            "drop",
            "times=0",
        ),
    }
    if rcode is None:
        return causes[0x14], causes[0x11], causes[0x12], causes[0x13]
    return (causes[rcode],) if rcode in causes else ()


def _because(rcode: int | None) -> str:
    return f" The last request {_FAILURES[rcode]}." if rcode in _FAILURES else ""


def request_symptom(rcode: int | None) -> Symptom:
    """The symptom of a request of unknown kind that failed."""
    return Symptom(f"A request to the device failed.{_because(rcode)}", request_causes(rcode, ""))


def write_failure(rcode: int) -> Symptom:
    """The symptom of a write to MANAGEMENT_AGENT that failed."""
    shows = f"The write that starts a management request {_FAILURES.get(rcode, 'failed')}."
    return Symptom(shows, request_causes(rcode, "management-agent"))


def rom_symptom(rcode: int | None, after_reset: bool = False) -> Symptom:
    """The symptom of a ROM read that failed. `after_reset` says that the bus was just reset."""
    causes = request_causes(rcode, "rom")
    if rcode is None and after_reset:
        causes = (causes[-1], *causes[:-1])
    return Symptom(f"The host could not read a node's configuration ROM.{_because(rcode)}", causes)


ROM_UNREADABLE = rom_symptom(None)
