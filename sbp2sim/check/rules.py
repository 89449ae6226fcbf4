"""The rules. Their names are stable, because scripts ignore and count findings by them."""

from typing import Literal, NamedTuple

Severity = Literal["error", "warning", "note"]


class Rule(NamedTuple):
    """A rule of the checker: `what` says what happened, and `advice` what to do instead."""

    name: str
    severity: Severity
    what: str
    advice: str


#: All the checker's rules.
RULES: tuple[Rule, ...] = (
    # The fetch agent
    Rule(
        "orb-pointer-while-active",
        "error",
        "ORB_POINTER or FAST_START was written while the agent was ACTIVE, and was refused.",
        "Link the ORB to the end of the list and write DOORBELL, or wait for a status with src 1.",
    ),
    Rule(
        "orb-pointer-repeated",
        "error",
        "An ORB_POINTER write that got no ack or response was repeated, so its command ran twice.",
        "The first write may have arrived. Wait for the status, or write AGENT_RESET before you"
        " repeat it.",
    ),
    Rule(
        "doorbell-in-reset",
        "warning",
        "DOORBELL was written while the agent was in RESET, so the target ignored it.",
        "After a login, a reconnect or AGENT_RESET, start the agent by writing ORB_POINTER.",
    ),
    Rule(
        "append-without-doorbell",
        "error",
        "An ORB was linked to a list that the target had read to its end, and DOORBELL was not"
        " written.",
        "Write DOORBELL after storing next_ORB, every time.",
    ),
    Rule(
        "doorbell-without-link",
        "warning",
        "DOORBELL was written to an idle agent, and the last ORB's next_ORB was still null.",
        "Store next_ORB before you write DOORBELL, and keep the last ORB until another follows it.",
    ),
    Rule(
        "linked-to-wrong-orb",
        "error",
        "A DOORBELL write found no new link in the last ORB, and the driver timed out.",
        "Link a new ORB to the last ORB of the list, which need not be the last to have finished."
        " Then write DOORBELL.",
    ),
    Rule(
        "agent-not-reset",
        "error",
        "A command was given to an agent that the initiator knew to be dead.",
        "Write AGENT_RESET, and then ORB_POINTER, after a status with the dead bit, ABORT TASK SET,"
        " LOGICAL UNIT RESET or TARGET RESET.",
    ),
    Rule(
        "unsolicited-not-enabled-again",
        "warning",
        "The initiator got an unsolicited status, and went on without enabling the next one.",
        "Write UNSOLICITED_STATUS_ENABLE again after each unsolicited status.",
    ),
    Rule(
        "bad-register-access",
        "error",
        "A register of an agent was accessed with the wrong offset, length or kind of request.",
        "Write a pointer as one 8-byte block, and AGENT_RESET (04h) or DOORBELL (10h) as a quadlet."
        " AGENT_STATE can only be read, and FAST_START needs a whole ORB.",
    ),
    Rule(
        "foreign-agent",
        "error",
        "The initiator wrote to the agent of another initiator's login.",
        "Use the command_block_agent address from your own login response.",
    ),
    Rule(
        "busy-timeout-not-set",
        "warning",
        "One busy ack failed a command, because the target's retry_limit was still 0.",
        "Write a retry_limit of 15 to the target's BUSY_TIMEOUT register after logging in.",
    ),
    # The ORB list
    Rule(
        "next-orb-node-id",
        "error",
        "next_ORB starts with a node ID. That sets its null bit, so the list ends there.",
        "Store only the 48-bit offset in next_ORB, with the upper 16 bits zero.",
    ),
    Rule(
        "next-orb-zero",
        "error",
        "next_ORB is all zeros. That is a link to address 0, and does not end the list.",
        "End the list by setting the top bit of next_ORB: 80000000 00000000.",
    ),
    Rule(
        "orb-changed-before-fetch",
        "error",
        "An ORB was rewritten after it had been given to the target, and before it was fetched.",
        "Finish an ORB before you write ORB_POINTER or DOORBELL. Reuse it only after its status.",
    ),
    Rule(
        "orb-changed-before-status",
        "error",
        "A fetched ORB or its page table was overwritten before its status came.",
        "Until the status comes, only fill in a null next_ORB, or set rq_fmt to 3 to abort.",
    ),
    Rule(
        "orb-reused-before-status",
        "error",
        "An ORB was started again before its status came, so a status could mean either use.",
        "Start each ORB once. Use its address again only after a new status block for it, or"
        " after AGENT_RESET.",
    ),
    Rule(
        "orb-list-loop",
        "error",
        "The list leads back to one of its own ORBs, so the target runs them without end.",
        "Set the null bit of next_ORB in each new ORB before linking it.",
    ),
    Rule(
        "memory-unreachable",
        "error",
        "The target got an address error for an ORB, page table, buffer or Status_FIFO.",
        "Keep an ORB and its buffers mapped until its status comes, even if its start got no ack."
        " If you link ORBs, keep the last one until another follows it.",
    ),
    Rule(
        "status-fifo-overlaps",
        "error",
        "A Status_FIFO lies in an ORB, page table or buffer that is in use.",
        "Give the Status_FIFO 32 bytes of its own.",
    ),
    Rule(
        "late-response",
        "warning",
        "The initiator answered a request after the target's split timeout had run out.",
        "Answer the target's reads and writes at once, or raise its SPLIT_TIMEOUT.",
    ),
    # The fields of an ORB
    Rule(
        "short-orb-header",
        "error",
        "The CDB starts at byte 16 of the ORB, where it overlaps the options and data_size.",
        "The header has 20 bytes: put the CDB after data_size, at byte 20.",
    ),
    Rule(
        "byte-swapped-orb",
        "error",
        "The ORB's quadlets are little-endian.",
        "Store every quadlet of an ORB with its most significant byte first.",
    ),
    Rule(
        "reserved-request-format",
        "error",
        "rq_fmt is 1, which is reserved.",
        "Use rq_fmt 0 for a request and 3 for a dummy ORB.",
    ),
    Rule(
        "reserved-bits-set",
        "warning",
        "A reserved bit of next_ORB or of the options is set.",
        "Zero the ORB before filling it in.",
    ),
    Rule(
        "misaligned-address",
        "warning",
        "A buffer or ORB does not lie on a multiple of 4 bytes, or a page table on one of 8.",
        "Align it. For a buffer that cannot be aligned, use a page table of one element.",
    ),
    Rule(
        "bad-data-node",
        "error",
        "data_descriptor names the target itself, or a node that is not on the bus.",
        "Put the initiator's node ID in data_descriptor, and look it up again after each bus"
        " reset.",
    ),
    Rule(
        "speed-too-high",
        "error",
        "spd is reserved, or faster than the path between the target and the buffer.",
        "Use the speed of the slowest node on the path, from the self-ID packets.",
    ),
    Rule(
        "payload-too-large",
        "error",
        "max_payload is more than a packet can carry at the ORB's speed.",
        "max_payload n means 2^(n+2) bytes: use at most spd + 7.",
    ),
    Rule(
        "bad-page-table",
        "warning",
        "A page table element is empty, or does not fit the page_size that the ORB states.",
        "Leave out empty segments, and set page_size to 0 unless the segments are whole pages.",
    ),
    # The ORB against its CDB
    Rule(
        "direction-mismatch",
        "error",
        "The direction bit is the opposite of what the command needs.",
        "Set direction to 1 when the target writes the buffer, as for READ, and to 0 when it"
        " reads it.",
    ),
    Rule(
        "buffer-too-small",
        "error",
        "The buffer is smaller than the data that the command moves.",
        "data_size, or the sum of the segments, counts bytes: multiply the blocks by the size that"
        " READ CAPACITY gives.",
    ),
    Rule(
        "buffer-too-large",
        "warning",
        "The buffer is larger than the blocks that the command moves. The status does not say that"
        " the rest was unused.",
        "Make the buffer the CDB's block count times the size that READ CAPACITY gives.",
    ),
    Rule(
        "allocation-exceeds-buffer",
        "warning",
        "The CDB's allocation length is more than the buffer holds.",
        "Give the CDB the size of the buffer as its allocation length.",
    ),
    Rule(
        "cdb-exceeds-orb",
        "note",
        "The CDB is longer than the part of the ORB that the target fetches.",
        "Send only CDBs that fit in the ORB_size of the target's ROM, less the 20-byte header.",
    ),
    # Logins
    Rule(
        "command-before-reconnect",
        "error",
        "A command was started after a bus reset, before the login had reconnected.",
        "After every bus reset, hold commands back until RECONNECT has good status.",
    ),
    Rule(
        "command-after-refused-reconnect",
        "error",
        "The driver went on using a login whose RECONNECT the target had refused.",
        "RECONNECT has worked only if both resp and sbp_status are 0. Otherwise send LOGIN.",
    ),
    Rule(
        "failed-login-ignored",
        "error",
        "The driver went on as if it had a login, although its LOGIN had failed.",
        "LOGIN has worked only if both resp and sbp_status are 0. Otherwise repeat it, or give up.",
    ),
    Rule(
        "command-during-recovery",
        "warning",
        "A command was started after a bus reset, while the driver was still recovering its login.",
        "Send each command with the bus generation in which the login last connected.",
    ),
    Rule(
        "late-reconnect",
        "warning",
        "RECONNECT came after reconnect_hold had run out, so the login was lost.",
        "Reconnect at once after a bus reset, or raise the reconnect field of the LOGIN ORB.",
    ),
    Rule(
        "command-without-login",
        "warning",
        "A command was started on a login that had ended.",
        "Use the agent of your latest login response, and only until LOGOUT or RESET_START.",
    ),
    Rule(
        "logout-with-unflushed-data",
        "warning",
        "The initiator logged out while data that it wrote was only in the write cache.",
        "Send SYNCHRONIZE CACHE before LOGOUT, or write with FUA.",
    ),
    Rule(
        "duplicate-login",
        "warning",
        "A LOGIN was denied because the initiator was still logged in to that unit.",
        "Send RECONNECT for the old login, or send LOGOUT first.",
    ),
    Rule(
        "login-in-place-of-reconnect",
        "warning",
        "After a bus reset, LOGIN was sent while the target could still be holding the old login.",
        "Send RECONNECT first. Or repeat a refused LOGIN until 1 s after the hold has run out.",
    ),
    Rule(
        "login-repeated-early",
        "error",
        "LOGIN was sent again before the first had its status or had timed out.",
        "Wait as long as mgt_ORB_timeout in the ROM's Unit_Characteristics entry says.",
    ),
    Rule(
        "wrong-login-id",
        "error",
        "A management ORB names a login_ID that this initiator was never given.",
        "Use the login_ID from the first quadlet of the login response, not the LUN.",
    ),
    Rule(
        "login-response-too-small",
        "warning",
        "The LOGIN ORB leaves less than 12 bytes for the response.",
        "Set login_response_length to 16.",
    ),
    Rule(
        "eui64-unreadable",
        "error",
        "The initiator refused the reads of its EUI-64, by which the target knows who it is.",
        "Answer quadlet reads of the configuration ROM at FFFFF000040Ch and FFFFF0000410h.",
    ),
    Rule(
        "unknown-function",
        "warning",
        "A management ORB has a function code that SBP-2 does not define, and was refused.",
        "Put the function code in bits 19 to 16 of the fifth quadlet.",
    ),
    # What a fault did
    Rule(
        "late-response-by-fault",
        "note",
        "A fault delayed a response until the target's split timeout had run out.",
        "The driver is not at fault, but it has to handle the failed request.",
    ),
    Rule(
        "packet-corrupted-by-fault",
        "note",
        "A fault damaged a packet that steers the driver or the target, so checking stopped there.",
        "The driver is not at fault. Check a run without this fault as well.",
    ),
)
BY_NAME = {rule.name: rule for rule in RULES}
