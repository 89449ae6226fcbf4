"""The messages of Linux's SCSI and block layers, and sense data and CDBs in any system's form."""

from sbp2sim.explain import codes, symptoms
from sbp2sim.explain.messages import common
from sbp2sim.explain.messages.common import Message

_KEYS = "|".join(codes.SENSE_KEYS)

SCSI = (
    Message(r"hostbyte=(did_\w{1,30}|0x[0-9a-f]{1,2}\b)", codes.command_result),
    Message(r"return code = (?:0x)?([0-9a-f]{1,8})\b", codes.return_code),
    Message(rf"sense key ?[:=]? ?(0x[0-9a-f]\b|{_KEYS})", codes.sense_key),
    Message(r"sns = [7f][01] ([0-9a-f]{1,2})\b", codes.sense_key),
    Message(
        rf"asc=(?:0x| )?{common.BYTE} (?:<<vendor>> ?)?ascq=(?:0x| )?{common.BYTE}",
        codes.sense_code,
    ),
    Message(r"(?:add\.|additional) sense(?::| indicates) (\w.{0,150})", codes.sense_name),
    Message(
        rf"({_KEYS}) (?:(?:info|csi)\??:\S+ ){{0,2}}asc:{common.BYTE},{common.BYTE}",
        codes.whole_sense,
    ),
    Message(
        rf"(?:cdb|command): (?:0x|\S{{1,9}}=0x\w\w:? |(?P<name>[^:=]{{3,40}}?):? )??{common.CDB}",
        codes.cdb,
    ),
    Message(
        r"timing out command, waited [0-9]+s",
        "The SCSI layer retried a command until all its time was used up.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"device offlined - not ready after error recovery|offlining disk",
        "The device did not recover, so the SCSI layer stopped using it.",
        symptoms.OFFLINE,
    ),
    Message(
        r"rejecting i/o to (?:(?:offline|dead) device|device being removed)|killing request"
        r"|device offline or changed",
        "This follows from the device's having been taken offline or removed.",
        symptoms.IO_ERROR,
    ),
    Message(
        r"(?:buffer i/o|i/o|critical [\w ]{1,16}|timeout|device offline|recoverable transport"
        r"|protection|\w+ resource|operation not supported) error[,:]? (?:on )?dev(?:ice)?"
        r" [\w:]+, (?:sector|logical block) [0-9]+|lost (?:a?sync )?page write due to i/o error"
        r"|unable to read partition table|-fs (?:error|warning) \(device \w+\)",
        "The failure of a command reached the file system or program. The lines before give the"
        " cause.",
        symptoms.IO_ERROR,
    ),
    Message(
        r"power-on or device reset occurred",
        "The device says that it was switched on or reset. This is normal once after a login.",
        symptoms.POWER_ON,
    ),
    Message(
        r"asking for cache data failed|no caching mode page (?:found|present)"
        r"|missing header in mode_sense response|incomplete mode parameter data|got wrong page",
        "MODE SENSE did not give a usable page about the write cache.",
        symptoms.BAD_MODE_PAGE,
    ),
    Message(
        r"cache data unavailable",
        "The device has no mode page about its write cache, so Linux will not flush it. Many"
        " working disks get this line.",
    ),
    Message(
        r"[0-9]+ byte inquiry failed",
        "The device failed an INQUIRY of this length.",
        symptoms.BAD_INQUIRY,
    ),
    Message(
        r"reservation conflict",
        "The device refused a command because of a reservation.",
        symptoms.RESERVED,
    ),
    Message(
        r"not responding\.\.\.|unit not ready",
        "The disk did not become ready.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"spinning up disk", "The disk said that it was not ready, and Linux told it to start."
    ),
    Message(
        r"read capacity(?:\([0-9]+\))? failed|unsupported sector size",
        "Linux could not learn the disk's size or use its blocks in this way.",
        symptoms.NO_CAPACITY,
    ),
    Message(r"attached scsi (?:removable )?(?:disk|cd-rom)", "The disk is ready for use."),
    Message(
        r"inquiry result too short \(([0-9]+)\)",
        "The device's INQUIRY data says that it has {1} bytes, and there must be at least 36.",
        symptoms.SHORT_INQUIRY,
    ),
    Message(
        r"unexpected response from lun [0-9]+ while scanning|failed to configure device"
        r"|peripheral device type of 31, no device added|unknown device type [0-9]+",
        "The SCSI layer found no usable unit in the device's answer to INQUIRY.",
        symptoms.INQUIRY_FAILED,
    ),
    Message(
        r"(?:synchronize cache(?:\(10\))?|start/stop unit|start_stop) failed"
        r"|unhandled (?:error|sense) code|sense not available|unrecognized sense data"
        r"|(?<=: )device not ready|(?<=\] )device not ready",
        "A command failed. The lines around this one say how.",
        symptoms.COMMAND_FAILED,
    ),
    Message(
        r"access beyond end of device",
        "A program or a partition table names a block that the disk does not have.",
        symptoms.IO_ERROR,
    ),
    Message(
        r"test wp failed|assuming (?:drive cache: write \w+|write enabled)"
        r"|sector size 0 reported|adjusting the sector count|very big device",
        "Linux works with an assumption, or asks again in another way. Many working disks get"
        " such a line.",
    ),
    Message(
        r"(?<=: )sbp-2 ieee-1394|ieee-1394 sbp-2 (?:devices|protocol driver)"
        r"|pq: [0-9] ansi: [0-9]+|attached scsi generic|[0-9]+-byte (?:\w+ blocks|\w+ sectors)"
        r"|write protect is o\w+|mode sense: \w\w |write cache: (?:en|dis)abled|drive cache: write"
        r"|synchronizing scsi cache|(?:stopping|starting) disk|scsi3-mmc drive|scsi-1 drive"
        r"|(?<=: )(?:sd[a-z]+[0-9]+ ?)+|unknown partition table|(?:optimal transfer|i/o) size"
        r"|detected capacity change|media removed, stopped polling",
        "The SCSI layer describes, starts or stops the disk. This is normal.",
    ),
)
