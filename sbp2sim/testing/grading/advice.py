"""What to do about each cause. The advice holds for every run that has the cause."""

from sbp2sim.check.rules import BY_NAME

_ADVICE = {
    "sent-nothing": (
        "Connect to the socket that SBP2SIM_SOCKET names, and begin by reading the other nodes'"
        " configuration ROMs."
    ),
    "no-login": (
        "Keep trying until there is a login. After a bus reset, or a read or request that fails,"
        " find the disk again. Then send RECONNECT if you had a login, and LOGIN if you had none"
        " or RECONNECT is refused."
    ),
    "command-not-repeated": (
        "A command that fails or gets no status may well succeed the next time. Send it again:"
        " after RECONNECT if the bus was reset, after AGENT_RESET if the agent is dead or the"
        " status is overdue, and after a pause if the unit is busy or not ready."
    ),
    "retries-failed": (
        "The same request kept failing in the same way, so the tries need more between them: a"
        " longer pause, AGENT_RESET and then stronger resets if no status comes, or whatever the"
        " status asks for."
    ),
    "wrong-address": (
        "Take MANAGEMENT_AGENT's address from the ROM, and the fetch agent's from the latest login"
        " response, and add each register's offset to that."
    ),
    "request-refused": (
        "The disk objects to the request itself, so it does not help to repeat it. Check its"
        " fields against what the disk has said of itself, or do without it."
    ),
    "stopped-at-failed-write": (
        "Once a status has come, the disk has done the request, whatever became of the write that"
        " started it. Go by the status, and go on."
    ),
    "stopped-after-success": (
        "The last request had succeeded. See what it returned, and why no next step was taken."
    ),
    "stopped-after-recovery": (
        "The driver got over the setback, but then did not go on. A guess: the setback has left"
        " something stale, such as a generation, a node ID or a busy flag."
    ),
    "disk-not-found": (
        "No transaction failed, so see why the driver did not take the ROM for that of a disk."
        " 'sbp2sim rom' with the case's settings decodes it."
    ),
    "management-timeout-too-short": (
        "Wait for a management request's status as long as mgt_ORB_timeout in the ROM's"
        " Unit_Characteristics entry says."
    ),
    "failed-write-ignored": "When a write to AGENT_RESET fails, write it again.",
    "login-inside-reconnect-hold": (
        "The disk keeps a login for a while after a bus reset, so send RECONNECT and not LOGIN."
        " Without a login_ID, keep trying LOGIN for two seconds longer than the reconnect hold."
    ),
    "waits-for-ever": (
        "Give every wait for a status an end, the last of several tries too. If nothing helps,"
        " give up."
    ),
    "endless-retries": "Give up after a limited number of tries.",
    "endless-loop": "Find out why the driver goes on although its requests succeed.",
    "failed-command-ignored": (
        "A command has worked only if a status block has come for its ORB, and resp, sbp_status"
        " and the SCSI status in it are all zero. Otherwise repeat it, or give up."
    ),
    "status-not-awaited": (
        "Start a command once, and wait for a new, solicited status block with all 48 bits of its"
        " ORB's address. Never take a stale one for it, so clear the status before each try."
    ),
    "status-missed": (
        "Be ready for a status from the moment at which you start the command, and accept"
        " it in any length from 8 to 32 bytes."
    ),
    "wrong-data": "Check the address, the length and the buffer of that WRITE and of its READ.",
    "not-copied": "Write every block of the destination, and repeat all of a WRITE that fails.",
    "lost-cache-ignored": (
        "The unit attention 06/29, or a write error that comes later, means that the writes since"
        " the last flush may be lost. Write them again, or give up. A second flush succeeds only"
        " because the cache is empty by then."
    ),
    "not-flushed": (
        "Send SYNCHRONIZE CACHE for the whole disk after the last WRITE has its status, or write"
        " with FUA. If your driver leaves that to others, give --waive flush."
    ),
    "no-logout": (
        "Send LOGOUT at the end, and wait for its status. If your driver never logs out by"
        " design, give --waive logout."
    ),
    "doorbell-without-link": (
        "Link a new ORB to the last ORB of the list, which need not be the last to have finished,"
        " and store the link before you write DOORBELL."
    ),
    "duplicate-login": (
        "A LOGIN may succeed although its write or its status fails. Use that login if its status"
        " came. Otherwise reset the bus, and log in when the reconnect hold has run out."
    ),
    "wrong-answer": "Pass on what the status block says, and report an error if none has come.",
    "transport-stuck": (
        "The transport has to start and to answer each command of the job. Find out why it did not."
    ),
    "packet-refused": (
        "Accept what the disk may send for an ORB: a status block of 8 to 32 bytes, and reads and"
        " writes of any part of its buffers."
    ),
    "wrong-node": "Node IDs can change at every bus reset. Find the disk again by its EUI-64.",
    "command-timeout-too-short": (
        "The disk was slow, and still at work on the command. Wait longer: Linux allows 30 s."
    ),
    "wrong-disk": "After a bus reset, know your disk by all 64 bits of its EUI-64, and by its LUN.",
    "false-success": "When you give up, say so: exit with 1.",
    "notify-not-set": "That ORB has notify 0, and so gets a status only if it fails. Set notify.",
    "needless-repeats": (
        "The disk ran that command each time. Check that the driver gives it the ORB that it means"
        " to, and what it makes of the status and the data."
    ),
    "wrong-unit": "Look at the device type of each unit, and pass over those that are no disks.",
    "transport-keeps-failing": (
        "The job repeated its command, and the transport failed each time. It has to bring the"
        " disk back to work first, with a stronger reset or a new login."
    ),
    "polls-too-fast": (
        "Wait for the next frame instead of polling, or pause for some milliseconds each time."
    ),
    "logout-not-repeated": (
        "Send LOGOUT again when it fails. Take 'login ID not recognized' for success."
    ),
    "reported-lost-cache": (
        "Keep written data until it is flushed, and write it again after a power cut."
    ),
}


def advice_for(cause: str) -> str:
    rule = BY_NAME.get(cause)
    return _ADVICE.get(cause, rule.advice if rule else "")
