"""The form of a known message, and the patterns and meanings that several systems share."""

from collections.abc import Callable
from typing import NamedTuple

from sbp2sim.explain.codes import Context, Found, Meaning
from sbp2sim.explain.symptoms import Symptom


class Message(NamedTuple):
    """One kind of kernel message.

    Its meaning is a sentence, in which {1} stands for the pattern's first group, or a function.
    """

    pattern: str
    meaning: str | Callable[[Found, Context], Meaning]
    symptom: Symptom | None = None

    def explain(self, found: Found, context: Context) -> Meaning:
        if callable(self.meaning):
            return self.meaning(found, context)
        return Meaning(self.meaning.format("", *found.groups()), self.symptom)


BYTE = r"([0-9a-f]{1,2})\b"
CDB = r"(?P<bytes>(?:[0-9a-f]{1,2} ){4,15}[0-9a-f]{1,2})\b"
STARTING = "The driver describes itself or the controller as it starts. This is normal."
LOGGED_IN = "The host logged in to the device."
RECONNECTED = "After a bus reset, the host reconnected and kept its login."
ABORT = "A command got no status in time, so the driver gave it up and reset the fetch agent."
UNSOLICITED = "The device sent status unasked. The driver ignores such status."
STRAY_RESPONSE = "A response came for which the host had no open request."
BAD_SELF_IDS = "The self-IDs that describe the bus after a reset were damaged or incomplete."
UNKNOWN_ORB = "The device sent status for an ORB that the driver is not waiting for."
LOST_LOGIN = "After a bus reset the host could not reconnect, so it logs in anew."
CONTROLLER_FAULT = "The controller did not do what its driver told it to."
NO_CONTROLLER = "The driver could not set up the host's FireWire controller."
NO_MEMORY = "The driver could not get memory or another resource from the kernel."
BAD_PACKET = "The host's controller delivered a packet that is damaged or makes no sense."
BAD_STATUS = "The device wrote a status block that the driver cannot use."
ISOCHRONOUS = "This is about isochronous streams, such as video or sound. Disks do not use them."
ROM_UNREADABLE = "The host could not read or understand this node's configuration ROM."
NO_DISK = "The driver gave the device up, so there is no disk. Any lines before give the cause."
