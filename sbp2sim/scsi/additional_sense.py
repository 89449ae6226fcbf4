"""Names of additional sense codes, and what the INFORMATION field of an event means."""

from enum import IntEnum

from configrom.wire import Wire, bits, code_name, wire

__all__ = ["additional_sense_name"]

EVENT = 0x38
DRAFT_EVENT = 0x7F
FAILURE_PREDICTION = 0x5D


class EventClass(IntEnum):
    """The class of an event, which is its ASCQ (draft A.5.1.1)."""

    POWER_MANAGEMENT = 2
    MEDIA = 4
    DEVICE_BUSY = 6


class PowerEvent(IntEnum):
    """The event of the power management class (draft Table 19)."""

    NO_CHANGE = 0
    CHANGED = 1
    CHANGE_FAILED = 2


class PowerStatus(IntEnum):
    """The status in a power management event (draft Table 20)."""

    ACTIVE = 1
    IDLE = 2
    STANDBY = 3


class MediaEvent(IntEnum):
    """The event of the media class (draft Table 21)."""

    NO_CHANGE = 0
    EJECT_REQUEST = 1
    NEW_MEDIUM = 2
    MEDIUM_REMOVED = 3


class MediaStatus(IntEnum):
    """The status in a media event (draft Table 22)."""

    NO_MEDIUM = 0
    DOOR_OPEN = 1
    MEDIUM_PRESENT = 2
    MEDIUM_PRESENT_AND_DOOR_OPEN = 3


class BusyEvent(IntEnum):
    """The event of the device busy class (draft Table 23)."""

    NO_EVENT = 0
    TIMEOUT = 1


class BusyStatus(IntEnum):
    """The status in a device busy event (draft Table 24)."""

    READY = 0
    WAKING_UP = 1
    COMPLETING_AN_EARLIER_COMMAND = 2
    COMPLETING_A_DEFERRED_OPERATION = 3


@wire(size=4)
class EventInformation(Wire):
    """The INFORMATION field of an event (T10/97-260r0 A.5.1.1)."""

    event: int = bits(8, "What happened")
    status: int = bits(8, "How things stand now")
    time: int = bits(16, "Busy class: time left, in 100 ms")


_EVENT_CODES: dict[int, tuple[type[IntEnum], type[IntEnum]]] = {
    EventClass.POWER_MANAGEMENT: (PowerEvent, PowerStatus),
    EventClass.MEDIA: (MediaEvent, MediaStatus),
    EventClass.DEVICE_BUSY: (BusyEvent, BusyStatus),
}

#: The names in SPC, by ASC and ASCQ.
NAMES = {
    (0x00, 0x00): "NO ADDITIONAL SENSE INFORMATION",
    (0x02, 0x00): "NO SEEK COMPLETE",
    (0x03, 0x00): "PERIPHERAL DEVICE WRITE FAULT",
    (0x03, 0x02): "EXCESSIVE WRITE ERRORS",
    (0x04, 0x00): "LOGICAL UNIT NOT READY, CAUSE NOT REPORTABLE",
    (0x04, 0x01): "LOGICAL UNIT IS IN PROCESS OF BECOMING READY",
    (0x04, 0x02): "LOGICAL UNIT NOT READY, INITIALIZING COMMAND REQUIRED",
    (0x04, 0x03): "LOGICAL UNIT NOT READY, MANUAL INTERVENTION REQUIRED",
    (0x04, 0x04): "LOGICAL UNIT NOT READY, FORMAT IN PROGRESS",
    (0x04, 0x07): "LOGICAL UNIT NOT READY, OPERATION IN PROGRESS",
    (0x04, 0x08): "LOGICAL UNIT NOT READY, LONG WRITE IN PROGRESS",
    (0x04, 0x09): "LOGICAL UNIT NOT READY, SELF-TEST IN PROGRESS",
    (0x05, 0x00): "LOGICAL UNIT DOES NOT RESPOND TO SELECTION",
    (0x06, 0x00): "NO REFERENCE POSITION FOUND",
    (0x08, 0x00): "LOGICAL UNIT COMMUNICATION FAILURE",
    (0x08, 0x01): "LOGICAL UNIT COMMUNICATION TIME-OUT",
    (0x08, 0x02): "LOGICAL UNIT COMMUNICATION PARITY ERROR",
    (0x08, 0x03): "LOGICAL UNIT COMMUNICATION CRC ERROR (ULTRA-DMA/32)",
    (0x09, 0x00): "TRACK FOLLOWING ERROR",
    (0x09, 0x01): "TRACKING SERVO FAILURE",
    (0x09, 0x02): "FOCUS SERVO FAILURE",
    (0x0C, 0x00): "WRITE ERROR",
    (0x0C, 0x01): "WRITE ERROR - RECOVERED WITH AUTO REALLOCATION",
    (0x0C, 0x02): "WRITE ERROR - AUTO REALLOCATION FAILED",
    (0x0C, 0x03): "WRITE ERROR - RECOMMEND REASSIGNMENT",
    (0x10, 0x00): "ID CRC OR ECC ERROR",
    (0x11, 0x00): "UNRECOVERED READ ERROR",
    (0x11, 0x01): "READ RETRIES EXHAUSTED",
    (0x11, 0x04): "UNRECOVERED READ ERROR - AUTO REALLOCATE FAILED",
    (0x11, 0x05): "L-EC UNCORRECTABLE ERROR",
    (0x11, 0x06): "CIRC UNRECOVERED ERROR",
    (0x11, 0x0B): "UNRECOVERED READ ERROR - RECOMMEND REASSIGNMENT",
    (0x12, 0x00): "ADDRESS MARK NOT FOUND FOR ID FIELD",
    (0x13, 0x00): "ADDRESS MARK NOT FOUND FOR DATA FIELD",
    (0x14, 0x00): "RECORDED ENTITY NOT FOUND",
    (0x14, 0x01): "RECORD NOT FOUND",
    (0x15, 0x00): "RANDOM POSITIONING ERROR",
    (0x15, 0x01): "MECHANICAL POSITIONING ERROR",
    (0x17, 0x01): "RECOVERED DATA WITH RETRIES",
    (0x18, 0x00): "RECOVERED DATA WITH ERROR CORRECTION APPLIED",
    (0x1A, 0x00): "PARAMETER LIST LENGTH ERROR",
    (0x1D, 0x00): "MISCOMPARE DURING VERIFY OPERATION",
    (0x20, 0x00): "INVALID COMMAND OPERATION CODE",
    (0x21, 0x00): "LOGICAL BLOCK ADDRESS OUT OF RANGE",
    (0x24, 0x00): "INVALID FIELD IN CDB",
    (0x25, 0x00): "LOGICAL UNIT NOT SUPPORTED",
    (0x26, 0x00): "INVALID FIELD IN PARAMETER LIST",
    (0x26, 0x01): "PARAMETER NOT SUPPORTED",
    (0x26, 0x02): "PARAMETER VALUE INVALID",
    (0x26, 0x04): "INVALID RELEASE OF PERSISTENT RESERVATION",
    (0x27, 0x00): "WRITE PROTECTED",
    (0x28, 0x00): "NOT READY TO READY CHANGE, MEDIUM MAY HAVE CHANGED",
    (0x29, 0x00): "POWER ON, RESET, OR BUS DEVICE RESET OCCURRED",
    (0x29, 0x01): "POWER ON OCCURRED",
    (0x29, 0x02): "SCSI BUS RESET OCCURRED",
    (0x29, 0x03): "BUS DEVICE RESET FUNCTION OCCURRED",
    (0x29, 0x04): "DEVICE INTERNAL RESET",
    (0x2A, 0x00): "PARAMETERS CHANGED",
    (0x2A, 0x01): "MODE PARAMETERS CHANGED",
    (0x2A, 0x03): "RESERVATIONS PREEMPTED",
    (0x2A, 0x04): "RESERVATIONS RELEASED",
    (0x2A, 0x05): "REGISTRATIONS PREEMPTED",
    (0x2A, 0x09): "CAPACITY DATA HAS CHANGED",
    (0x2C, 0x00): "COMMAND SEQUENCE ERROR",
    (0x2C, 0x02): "INVALID COMBINATION OF WINDOWS SPECIFIED",
    (0x2C, 0x05): "ILLEGAL POWER CONDITION REQUEST",
    (0x2F, 0x00): "COMMANDS CLEARED BY ANOTHER INITIATOR",
    (0x30, 0x00): "INCOMPATIBLE MEDIUM INSTALLED",
    (0x30, 0x01): "CANNOT READ MEDIUM - UNKNOWN FORMAT",
    (0x30, 0x02): "CANNOT READ MEDIUM - INCOMPATIBLE FORMAT",
    (0x31, 0x00): "MEDIUM FORMAT CORRUPTED",
    (0x31, 0x01): "FORMAT COMMAND FAILED",
    (0x38, 0x00): "EVENT STATUS NOTIFICATION",
    (0x39, 0x00): "SAVING PARAMETERS NOT SUPPORTED",
    (0x3A, 0x00): "MEDIUM NOT PRESENT",
    (0x3A, 0x01): "MEDIUM NOT PRESENT - TRAY CLOSED",
    (0x3A, 0x02): "MEDIUM NOT PRESENT - TRAY OPEN",
    (0x3E, 0x00): "LOGICAL UNIT HAS NOT SELF-CONFIGURED YET",
    (0x3E, 0x01): "LOGICAL UNIT FAILURE",
    (0x3E, 0x02): "TIMEOUT ON LOGICAL UNIT",
    (0x3F, 0x00): "TARGET OPERATING CONDITIONS HAVE CHANGED",
    (0x3F, 0x01): "MICROCODE HAS BEEN CHANGED",
    (0x3F, 0x03): "INQUIRY DATA HAS CHANGED",
    (0x44, 0x00): "INTERNAL TARGET FAILURE",
    (0x47, 0x00): "SCSI PARITY ERROR",
    (0x4B, 0x00): "DATA PHASE ERROR",
    (0x4E, 0x00): "OVERLAPPED COMMANDS ATTEMPTED",
    (0x53, 0x00): "MEDIA LOAD OR EJECT FAILED",
    (0x53, 0x02): "MEDIUM REMOVAL PREVENTED",
    (0x55, 0x03): "INSUFFICIENT RESOURCES",
    (0x55, 0x04): "INSUFFICIENT REGISTRATION RESOURCES",
    (0x57, 0x00): "UNABLE TO RECOVER TABLE-OF-CONTENTS",
    (0x5A, 0x01): "OPERATOR MEDIUM REMOVAL REQUEST",
    (0x5D, 0x00): "FAILURE PREDICTION THRESHOLD EXCEEDED",
    (0x5D, 0x01): "MEDIA FAILURE PREDICTION THRESHOLD EXCEEDED",
    (0x5D, 0x02): "LOGICAL UNIT FAILURE PREDICTION THRESHOLD EXCEEDED",
    (0x5D, 0x03): "SPARE AREA EXHAUSTION PREDICTION THRESHOLD EXCEEDED",
    (0x5D, 0xFF): "FAILURE PREDICTION THRESHOLD EXCEEDED (FALSE)",
    (0x5E, 0x00): "LOW POWER CONDITION ON",
    (0x5E, 0x01): "IDLE CONDITION ACTIVATED BY TIMER",
    (0x5E, 0x02): "STANDBY CONDITION ACTIVATED BY TIMER",
    (0x5E, 0x03): "IDLE CONDITION ACTIVATED BY COMMAND",
    (0x5E, 0x04): "STANDBY CONDITION ACTIVATED BY COMMAND",
    (0x5E, 0x41): "POWER STATE CHANGE TO ACTIVE",
    (0x5E, 0x42): "POWER STATE CHANGE TO IDLE",
    (0x5E, 0x43): "POWER STATE CHANGE TO STANDBY",
    (0x5E, 0x45): "POWER STATE CHANGE TO SLEEP",
    (0x5E, 0x47): "POWER STATE CHANGE TO DEVICE CONTROL",
    (0x64, 0x00): "ILLEGAL MODE FOR THIS TRACK",
    (0x6F, 0x03): "READ OF SCRAMBLED SECTOR WITHOUT AUTHENTICATION",
}

# The two digits of a failure prediction's qualifier (T10/97-260r0 Table 15).
_SUBSYSTEMS = ("HARDWARE", "CONTROLLER", "DATA CHANNEL", "SERVO", "SPINDLE", "FIRMWARE")
_SYMPTOMS = (
    "GENERAL HARD DRIVE FAILURE",
    "DRIVE ERROR RATE TOO HIGH",
    "DATA ERROR RATE TOO HIGH",
    "SEEK ERROR RATE TOO HIGH",
    "TOO MANY BLOCK REASSIGNS",
    "ACCESS TIMES TOO HIGH",
    "START UNIT TIMES TOO HIGH",
    "CHANNEL PARAMETRICS",
    "CONTROLLER DETECTED",
    "THROUGHPUT PERFORMANCE",
    "SEEK TIME PERFORMANCE",
    "SPIN-UP RETRY COUNT",
    "DRIVE CALIBRATION RETRY COUNT",
)
NAMES |= {
    (FAILURE_PREDICTION, 16 * x + y): f"{subsystem} IMPENDING FAILURE {symptom}"
    for x, subsystem in enumerate(_SUBSYSTEMS, 1)
    for y, symptom in enumerate(_SYMPTOMS)
}


def additional_sense_name(asc: int, ascq: int, information: int | None = None) -> str | None:
    """The name of a code, with an event's meaning if `information` is given; None if unknown."""
    if asc in (EVENT, DRAFT_EVENT) and ascq in _EVENT_CODES:
        name = f"{EventClass(ascq).name.replace('_', ' ')} CLASS EVENT"
        return name if information is None else f"{name}: {_event_text(ascq, information)}"
    if asc == FAILURE_PREDICTION and (asc, ascq) not in NAMES:
        ascq = 0
    return NAMES.get((asc, ascq))


def _event_text(event_class: int, information: int) -> str:
    fields = EventInformation.unpack((information & 0xFFFFFFFF).to_bytes(4))
    events, statuses = _EVENT_CODES[event_class]
    text = f"{code_name(events, fields.event)}, {code_name(statuses, fields.status)}"
    if event_class == EventClass.DEVICE_BUSY and fields.time:
        text += f", {fields.time / 10} s left"
    return text.replace("_", " ").lower()
