"""What a fault can do, and the kinds of packet and command that it can select."""

from collections.abc import Mapping
from typing import NamedTuple

from sbp2sim.protocol.roles import Role

#: The roles by which a fault can select a request. A kind may also be a tcode's name.
KINDS = {
    Role.ROM: "a read of a configuration ROM",
    Role.MANAGEMENT_AGENT: "an access to MANAGEMENT_AGENT",
    Role.MANAGEMENT_ORB: "the fetch of a management ORB",
    Role.RESPONSE: "the write of a login or query response",
    Role.LOGIN_STATUS: "the status block of a LOGIN",
    Role.MANAGEMENT_STATUS: "the status block of any other management ORB",
    Role.AGENT_STATE: "a read of AGENT_STATE",
    Role.AGENT_RESET: "a write to AGENT_RESET",
    Role.ORB_POINTER: "an access to ORB_POINTER",
    Role.DOORBELL: "a write to DOORBELL",
    Role.FAST_START: "a write to FAST_START",
    Role.UNSOLICITED_STATUS_ENABLE: "a write to UNSOLICITED_STATUS_ENABLE",
    Role.ORB: "the fetch of a command ORB",
    Role.NEXT_ORB: "the second read of next_ORB, after a doorbell",
    Role.PAGE_TABLE: "a read of a page table",
    Role.DATA: "a data packet to or from the buffer",
    Role.STATUS: "a command's status block",
    Role.UNSOLICITED: "an unsolicited status block",
}
#: The opcodes of each kind of command, so that a fault need not know which form a driver uses.
COMMANDS = {
    "read": (0x08, 0x28, 0xA8, 0x88),
    "write": (0x0A, 0x2A, 0xAA, 0x8A, 0x2E, 0xAE, 0x8E),
    "flush": (0x35, 0x91),
    "read-capacity": (0x25, 0x9E),
    "mode-sense": (0x1A, 0x5A),
}


class Action(NamedTuple):
    """What a fault can do."""

    meaning: str
    own: tuple[str, ...] = ()  # the options that only it takes
    needs: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()  # the packets that it acts on; any, if empty
    named_kinds: tuple[str, ...] = ()  # further ones, if `kind` names them
    defaults: Mapping[str, object] = {}  # where they differ from those of FaultOptions


_STATUSES = (Role.STATUS, Role.UNSOLICITED)
MANAGEMENT_STATUSES = (Role.LOGIN_STATUS, Role.MANAGEMENT_STATUS)
_STATUS_FIELDS = ("resp", "sbp_status", "status", "sense", "sfmt", "information", "sense_bits")
ACTIONS = {
    "drop": Action("The packet is lost, so it has no effect and gets no ack"),
    "lose-ack": Action("The packet has its effect, but its sender gets no ack"),
    "delay": Action(
        "The packet is sent `time` late, and other packets pass it", ("time",), ("time",)
    ),
    "busy": Action("The receiver answers ack_busy_X. Each retry counts towards `times`"),
    "tardy": Action(
        "The receiver answers ack_tardy to this and every other packet for `time`, or for 50 ms",
        ("time",),
    ),
    "rcode": Action("A request is refused with `rcode`, or a response carries it", ("rcode",)),
    "bad-crc": Action(
        "The packet gets ack_data_error for a wrong data CRC, or no ack if it has only a header"
    ),
    "corrupt": Action(
        "The byte `at` of a data packet is inverted, or `data` is put there, and nothing fails",
        ("at", "data"),
        kinds=(Role.DATA,),
        named_kinds=tuple(KINDS),
    ),
    "bus-reset": Action("The bus resets right after the packet"),
    "power-cut": Action(
        "The target loses power right after the packet, for `time` or for a moment", ("time",)
    ),
    "status-first": Action(
        "The response to the write that starts an ORB is sent only after that ORB's status",
        kinds=(Role.ORB_POINTER, Role.DOORBELL, Role.FAST_START, Role.MANAGEMENT_AGENT),
    ),
    "slow-login": Action(
        "A login's status is sent `time` late", ("time",), ("time",), (Role.LOGIN_STATUS,)
    ),
    "short-status": Action(
        "A status block is cut to `size` bytes, or else after its last non-zero quadlet",
        ("size",),
        kinds=_STATUSES,
        named_kinds=MANAGEMENT_STATUSES,
    ),
    "set-status": Action(
        "`data` replaces what follows the first 8 bytes of a command's status block, or the first"
        " quadlet of a management ORB's",
        ("data",),
        ("data",),
        _STATUSES,
        MANAGEMENT_STATUSES,
    ),
    "check": Action("A command is not run, and fails with `sense`", ("sense",), ("sense",)),
    "answer": Action(
        "A command is not run, and gets the status that the options describe",
        (*_STATUS_FIELDS, "dead", "run", "lose_cache"),
        defaults={"sbp_status": 0},
    ),
    "stray-status": Action(
        "A status block that is not for it comes `time` before a command is run",
        (*_STATUS_FIELDS, "shift", "unsolicited", "time"),
        defaults={"sbp_status": 0},
    ),
    "slow": Action(
        "A command takes `time` longer. With IMMED set, its status comes before its work",
        ("time",),
        ("time",),
    ),
    "spin-up": Action(
        "At a command, the medium begins to spin up for `time`", ("time",), ("time",)
    ),
    "reject": Action(
        "A management ORB is not carried out, and gets `sbp-status` and `resp`",
        ("sbp_status", "resp", "dead"),
    ),
    "hang": Action(
        "The target is stuck until the reset `cure`, a more thorough one, or the end of `time`",
        ("cure", "scope", "time"),
    ),
}
RESET_FAULTS = ("bus-reset", "power-cut")
DELAY_FAULTS = ("delay", "slow-login", "status-first")
STATUS_FAULTS = ("short-status", "set-status")
#: These act before a packet is sent, and the other faults on packets when it is delivered.
EARLY_FAULTS = DELAY_FAULTS + STATUS_FAULTS
