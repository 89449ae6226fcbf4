"""The symptoms that a kernel can report, each with its possible causes, the likeliest first.

The causes are guesses, drawn from how the drivers work and from their users' reports.
"""

from typing import NamedTuple

from sbp2sim.explain.result import Cause
from sbp2sim.protocol import Resp, SbpStatus, Status
from sbp2sim.protocol.status import FailedObject, SerialBusError
from sbp2sim.scsi import Sense, SenseKey
from sbp2sim.text import display_name


class Symptom(NamedTuple):
    """What a log shows, in one sentence, and its possible causes.

    `decided` says that a packet log would add nothing, since the device has given its reason.
    A `minor` symptom, such as the mere result of a failure, is listed only if there is no other.
    """

    shows: str
    causes: tuple[Cause, ...]
    decided: bool = False
    minor: bool = False


BAD_CABLE = "A bad cable, port or power supply"
POWER_CUT = Cause("The device lost power or restarted.", "fault power-cut kind=data")
RESET_IN_IO = Cause(
    "A node was plugged in or out, or a loose cable made it seem so.", "fault bus-reset kind=data"
)
LINK_OFF = (
    Cause("The node is still starting, or is switched off while the cable powers its PHY."),
    Cause("The node is a hub or repeater, which has no link. A driver should pass over it."),
)
LAST_BLOCK = Cause(
    "The last block that the device claims does not exist.", "quirks=capacity-plus-one"
)
MOTOR_STOPPED = Cause("The bridge stops answering after its motor is stopped.", "quirks=stop-hangs")
_LINGERING = Cause(
    "The device still holds an earlier login of this host.", "quirks=lingering-login"
)
LATE_RECONNECT = Cause(
    "The host reconnected after the device had stopped holding the login.", "max-reconnect=1"
)
_SLOW_LOGIN = Cause(
    "The device needs longer than its ROM says, as when it spins up first.",
    "fault slow-login time=6s",
)
_LATE_RESPONSE = Cause(
    "The device answered a write after the host's split timeout.",
    "fault delay kind=orb-pointer response=yes time=3s",
)
_RESET_IN_REQUEST = Cause("A bus reset cut the request off.", "fault bus-reset kind=management-orb")
_DATA_LOST = Cause(f"{BAD_CABLE} loses data packets.", "fault drop kind=data times=0")

COMMAND_TIMEOUT = Symptom(
    "A command got no status before the host's time ran out.",
    (
        Cause("The device's firmware hung on the command.", "fault hang cure=agent-reset"),
        Cause(f"{BAD_CABLE} lost the status block.", "fault drop kind=status"),
        Cause(
            "The host was busy when the status came, and the device did not try again for long"
            " enough.",
            "fault busy kind=status times=16",
        ),
        Cause(
            "The device was slow, as when a disk spins up or retries a bad block.",
            "fault hang time=40s",
        ),
        LAST_BLOCK,
        MOTOR_STOPPED,
    ),
)
MANAGEMENT_TIMEOUT = Symptom(
    "A management request, such as a login or reconnect, got no status in time.",
    (
        _SLOW_LOGIN,
        Cause(
            "The bridge has stopped fetching management ORBs, as some do after a bus reset"
            " during I/O.",
            "fault hang scope=management cure=power-cycle",
        ),
        Cause(
            "The device could not read the request, because packets are lost or the host's"
            " controller refuses physical DMA.",
            "fault drop kind=management-orb",
        ),
        Cause(
            "The request never reached the device. Recent kernels log that as a timeout too.",
            "fault drop kind=management-agent",
        ),
        Cause(
            "The device was busy, as while it starts.", "fault busy kind=management-agent times=32"
        ),
        Cause(
            "The device refused the request, being at work on another.",
            "fault rcode kind=management-agent rcode=conflict-error",
        ),
    ),
)
RESET_DURING_COMMAND = Symptom(
    "A command was still open when a management request ended, as after a bus reset during I/O.",
    (RESET_IN_IO, POWER_CUT),
)
LOGIN_FAILED = Symptom(
    "The login failed, so the host has no disk.",
    (
        Cause(
            "Another computer is logged in exclusively, or the device wants a password.",
            "password=secret",
        ),
        _LINGERING,
        _SLOW_LOGIN,
    ),
)
RECONNECTED = Symptom("The bus was reset, and the host got its login back.", (RESET_IN_IO,))
RECONNECT_FAILED = Symptom("The host lost its login at a bus reset.", (LATE_RECONNECT, POWER_CUT))
UNKNOWN_STATUS = Symptom(
    "Status came for a request that the host was not waiting for.",
    (
        Cause("The status came after the host had given the request up.", _LATE_RESPONSE.simulate),
        Cause(
            "The status overtook the response to the host's write, which early versions of"
            " firewire-sbp2 could not handle.",
            "fault status-first",
        ),
        Cause("The device sent it twice, having missed the ack."),
    ),
)
UNEXPECTED_RESPONSE = Symptom(
    "A response came that matched no open request.",
    (_LATE_RESPONSE, Cause("The device missed the ack of its response, and sent it again.")),
)
SPLIT_TIMEOUT = Symptom(
    "A node accepted a request, and no response came in time.",
    (
        _LATE_RESPONSE,
        Cause("The response was lost, or never sent.", "fault drop kind=rom response=yes"),
    ),
)
BAD_TOPOLOGY = Symptom(
    "The self-IDs after a bus reset were damaged or missing.",
    (Cause(f"{BAD_CABLE} makes the bus reset again and again.", "fault bus-reset chance=5%"),),
)
RAPID_RESETS = Symptom(
    "Bus resets followed one another faster than the host could handle them.",
    (Cause("A cable was being plugged, or a device was being switched on."), *BAD_TOPOLOGY.causes),
)
REQUEST_NOT_SENT = Symptom(
    "The driver could not send a request to the device.",
    (Cause("Earlier requests were still waiting for their responses.", _LATE_RESPONSE.simulate),),
)
DEVICE_GONE = Symptom(
    "The device left the bus, or its driver was unloaded.",
    (Cause("It was unplugged or switched off, or its cable is loose.", "unplug"), POWER_CUT),
)
TRANSPORT_FAILURE = Symptom(
    "A command kept failing on the bus, rather than in the disk.",
    (
        _DATA_LOST,
        Cause("The device cannot read the command.", "fault drop kind=orb times=0"),
        Cause(
            "The device does not take the command's address.", "fault drop kind=orb-pointer times=0"
        ),
        Cause("The bus keeps being reset.", "fault bus-reset kind=data times=0"),
    ),
)
ILLEGAL_ORB = Symptom(
    "The device refused a command ORB, or sent status that the host does not understand.",
    (Cause("The bridge cannot use page tables.", "quirks=no-page-tables"),),
)
OFFLINE = Symptom(
    "The host gave up on the device, which stayed unusable after error recovery.",
    (
        Cause("The bridge has hung until it is switched off.", "fault hang cure=power-cycle"),
        _DATA_LOST,
    ),
)
BAD_MODE_PAGE = Symptom(
    "The host could not learn whether the disk has a write cache, and so will not flush it.",
    (
        Cause("The bridge sends a malformed mode page, or none.", "quirks=headerless-mode-page"),
        Cause("The bridge sends page 06h whichever page is asked for.", "quirks=always-page-6"),
    ),
    decided=True,
)
BAD_INQUIRY = Symptom(
    "INQUIRY failed when the host asked for more than 36 bytes.",
    (Cause("The bridge takes no other length.", "quirks=inquiry-36"),),
    decided=True,
)
RESERVED = Symptom(
    "The device answered RESERVATION CONFLICT.",
    (Cause("Another computer has reserved the disk."),),
    decided=True,
)
CONTROLLER = Symptom(
    "The host's FireWire controller reported a fault of its own.",
    (Cause("The controller, its slot or the computer's memory mapping is at fault."),),
    decided=True,
)
RECONNECT_TIMEOUT = Symptom(
    "The host lost its login at a bus reset, since its RECONNECT got no status in time.",
    (MANAGEMENT_TIMEOUT.causes[1], _RESET_IN_REQUEST, *MANAGEMENT_TIMEOUT.causes[2:]),
)
LOGOUT_TIMEOUT = Symptom(
    "A management request got no status in time, just before the driver let the device go.",
    (_RESET_IN_REQUEST, *DEVICE_GONE.causes[:1], MANAGEMENT_TIMEOUT.causes[1]),
)
QUERY_FAILED = Symptom(
    "The device refused QUERY LOGINS, so the host did not log in.",
    (Cause("The firmware lacks this optional request.", "fault reject function=query-logins"),),
    decided=True,
)
INQUIRY_FAILED = Symptom(
    "The host logged in, but its SCSI layer could not add the device.",
    (
        Cause(
            "The device failed INQUIRY, as while it starts.",
            "fault check opcode=12 sense=02/04/01 times=0",
        ),
        Cause("The bridge hung on INQUIRY.", "fault hang opcode=12"),
    ),
)
SHORT_INQUIRY = Symptom(
    "The device gave INQUIRY data that is too short or garbled.",
    (
        Cause(
            "The data was damaged or shifted on its way, so that its length byte is wrong.",
            "fault corrupt at=4 data=02",
        ),
        Cause("The firmware reports too small a length."),
    ),
)
BAD_PACKET = Symptom(
    "The host received a packet that it could not use.",
    (
        Cause(f"{BAD_CABLE} damaged it."),
        Cause("The sender's firmware or the host's controller is at fault."),
    ),
)
BAD_STATUS = Symptom(
    "The device sent a status block that the driver could not use.",
    (Cause("The firmware is at fault, or sent the status of an earlier login."),),
)
NO_RESOURCES = Symptom("The driver ran out of memory or another resource.", (), decided=True)
NO_DISK = Symptom("The driver could not offer the device as a disk.", (), decided=True)
GIVEN_UP = NO_DISK._replace(decided=False, minor=True)
NO_CAPACITY = Symptom("The host could not learn the disk's size.", (), minor=True)
STREAM_FAILED = Symptom(
    "Something failed that only isochronous streams need.", (), decided=True, minor=True
)
NO_BUS_MANAGER = Symptom(
    "The host's request to become bus manager failed.", (), decided=True, minor=True
)
ROM_MALFORMED = Symptom(
    "A part of a node's configuration ROM is malformed.", (), decided=True, minor=True
)
COMMAND_FAILED = Symptom("A command failed.", (), minor=True)
IO_ERROR = Symptom("A read or write failed for the file system or program.", (), minor=True)
#: This is normal after every login, so it counts only together with another symptom.
POWER_ON = Symptom("The device said that it had been reset or switched on.", ())

#: What one symptom suggests when the other one follows it.
SEQUENCES = {
    (MANAGEMENT_TIMEOUT, UNKNOWN_STATUS): Symptom(
        "A management request timed out, and a status that nobody waited for came afterwards.",
        (_SLOW_LOGIN,),
    ),
    (RECONNECT_FAILED, POWER_ON): Symptom(
        "The host lost its login, and the device then said that it had been reset.", (POWER_CUT,)
    ),
    (TRANSPORT_FAILURE, DEVICE_GONE): Symptom(
        "Commands failed on the bus, and the host then found the device gone.", DEVICE_GONE.causes
    ),
    (RECONNECT_FAILED, LOGIN_FAILED): Symptom(
        "The host lost its login, and could not log in again.", (_LINGERING,)
    ),
}


def status_symptom(status: Status) -> Symptom:
    """The symptom of a status block whose resp or sbp_status is an error."""
    causes: tuple[Cause, ...] = ()
    if status.resp == Resp.TRANSPORT_FAILURE:
        kinds = {FailedObject.ORB: "orb", FailedObject.PAGE_TABLE: "page-table"}
        kind = next(
            (name for code, name in kinds.items() if code == status.sbp_status >> 6), "data"
        )
        error = status.sbp_status & 15
        if SerialBusError.BUSY_X <= error <= SerialBusError.BUSY_B:
            causes = (Cause("The host stayed busy.", f"fault busy kind={kind} times=16"),)
        elif error >= SerialBusError.TYPE_ERROR and status.sbp_status != 0xFF:
            causes = (
                Cause(
                    "The host gave an address that it does not serve.", f"fault rcode kind={kind}"
                ),
            )
        else:
            causes = (Cause(f"{BAD_CABLE} loses or damages packets.", f"fault drop kind={kind}"),)
    elif status.resp:
        causes = ILLEGAL_ORB.causes
    elif status.sbp_status == SbpStatus.ACCESS_DENIED:
        causes = (_LINGERING, LOGIN_FAILED.causes[0])
    elif status.sbp_status in (SbpStatus.FUNCTION_REJECTED, SbpStatus.LOGIN_ID_NOT_RECOGNIZED):
        rejected = status.sbp_status == SbpStatus.FUNCTION_REJECTED
        setting = "max-reconnect=1" + " late-reconnect=function-rejected" * rejected
        causes = (LATE_RECONNECT._replace(simulate=setting), POWER_CUT)
    elif status.sbp_status == SbpStatus.RESOURCES_UNAVAILABLE:
        causes = (Cause("All the device's logins are taken.", "max-logins=1"),)
    elif status.sbp_status == SbpStatus.LOGICAL_UNIT_NOT_SUPPORTED:
        causes = (Cause("The ROM lists a logical unit that the device does not have."),)
    if status.sbp_status and not status.resp:
        refusal = f"fault reject sbp-status={status.sbp_status:02x}"
        causes += (Cause("The firmware refuses the request for a reason of its own.", refusal),)
    return Symptom(f"The device answered a request with {status}.", causes, not status.resp)


def is_routine(sense: Sense) -> bool:
    """Whether drivers meet this sense in normal work: a notice, or a refusal of an option."""
    unsupported = sense.key == SenseKey.ILLEGAL_REQUEST and sense.asc in (0x20, 0x24)
    return unsupported or sense.key in (SenseKey.NO_SENSE, SenseKey.UNIT_ATTENTION)


def sense_symptom(sense: Sense, key_only: bool = False, detail: str = "") -> Symptom:
    """The symptom of a command that ended with this sense.

    A log may give only the key, or with it a `detail` in words whose code we do not know.
    """
    reasons: dict[int, str] = {
        SenseKey.RECOVERED_ERROR: "The disk had to retry, or may be wearing out.",
        SenseKey.NOT_READY: "The device is stopped, is starting or has no medium.",
        SenseKey.MEDIUM_ERROR: "The medium has a bad block. The FireWire link is not at fault.",
        SenseKey.HARDWARE_ERROR: "The drive, or the bridge's link to it, has failed.",
        SenseKey.ILLEGAL_REQUEST: "The device does not take this command or block address.",
        SenseKey.DATA_PROTECT: "The medium is write-protected.",
        SenseKey.ABORTED_COMMAND: "The bridge lost contact with the disk behind it.",
    }
    by_asc = {0x3A: "The drive has no medium.", 0x5D: "The disk expects to fail soon."}
    reason = by_asc.get(sense.asc) or reasons.get(sense.key, "The device failed the command.")
    causes = [Cause(reason, None if detail else f"fault check sense={sense.code}")]
    if (
        sense.key == SenseKey.HARDWARE_ERROR
        and sense.asc in (0, 0x44)
        and not (sense.ascq or detail)
    ):
        causes.append(Cause("The bridge fails on transfers over 128 KiB.", "quirks=max-128k"))
    reported = f"the sense key {display_name(SenseKey, sense.key)}" if key_only else str(sense)
    reported += f" and the detail '{detail}'" if detail else ""
    did = "completed" if sense.key == SenseKey.RECOVERED_ERROR else "failed"
    return Symptom(f"The device {did} a command with {reported}.", tuple(causes), decided=True)
