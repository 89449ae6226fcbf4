"""The little that can be said of macOS's messages without the source of its drivers."""

from sbp2sim.explain import symptoms
from sbp2sim.explain.messages import common
from sbp2sim.explain.messages.common import Message

MACOS = (
    Message(r"now active, guid \w+", common.STARTING),
    Message(
        r"\bar(?:x|eq|sp)? .{0,40}?error",
        "The host's controller had an error in receiving a packet. AR is OHCI's name for that.",
        symptoms.Symptom("The host's FireWire controller reported a receive error.", ()),
    ),
    Message(
        r"\b(disk[0-9]+)\w*: i/o error",
        "A read or write of {1} failed. The line does not say whether that disk is on FireWire.",
        symptoms.Symptom("The system reported an I/O error on a disk.", ()),
    ),
)
