"""Kernel messages, in the forms that the drivers' sources give them."""

import io
import re
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.explain import messages
from sbp2sim.explain.files import explain
from sbp2sim.scenario import parse_scenario
from tests.explain.linux_faults import CASES, LOGS, names_the_fault
from tests.trace.captures.pastes import PACKINGS, PASTES, wrapped
from tests.trace.captures.texts import TEXTS

NEW, OLD, SD = "firewire_sbp2 fw1.0: ", "ieee1394: sbp2: ", "sd 6:0:0:0: [sdb] "
CORE, OHCI, BSD = "firewire_core 0000:02:00.0: ", "firewire_ohci: ", "sbp0: sbp_recv1:sbp0:0:0 "
#: A line of each kind, words of its meaning, and a fault that it should suggest.
SAMPLES = [
    ("firewire_sbp2: orb reply timed out, rcode=0x11", "11h is cancelled", "fault slow-login"),
    (NEW + "ORB reply timed out, rcode 0x00", "did not time out", "fault bus-reset"),
    (NEW + "management write failed, rcode 0x12", "12h is busy", "fault busy"),
    (NEW + "management write failed, rcode 0x14", "14h is no ack", "fault drop"),
    (NEW + "management write failed, rcode 0x04", "04h is conflict", "rcode=conflict-error"),
    (NEW + "error status: 0:9", "0:9 is function rejected", "late-reconnect=function-rejected"),
    (NEW + "error status: 0:4", "0:4 is access denied", "lingering-login"),
    (NEW + "error status: 0:10", "login id not recognized", "fault power-cut"),
    (NEW + "error status: 1:66", "data buffer: timeout", "fault drop kind=data"),
    (NEW + "sbp2_scsi_abort", "no status in time", "fault hang"),
    (NEW + "logged in to LUN 0000 (0 retries)", "logged in", ""),
    ("firewire_sbp2: reconnected to fw1.0 LUN 0000 (1 retries)", "kept its login", "bus-reset"),
    (NEW + "failed to reconnect", "logs in anew", "max-reconnect"),
    (NEW + "failed to login to LUN 0000", "six attempts", "password="),
    (NEW + "status write for unknown ORB", "not waiting", "fault slow-login"),
    (NEW + "non-ORB related status write, not handled", "unasked", ""),
    (NEW + "workarounds 0x9 (firmware_revision 0x0a2700, model_id 0x000000)", "128 KiB", ""),
    (OLD + "Workarounds for node 0-00:1023: 0x2 (firmware_revision 0x000241)", "36 bytes", ""),
    (NEW + "127s mgt_ORB_timeout limited to 40s", "more time", ""),
    (NEW + "released target 6:0:0", "unplugged", "unplug"),
    (CORE + "created device fw1: GUID 0a1b2c0000000001, S400", "0a1b2c0000000001", ""),
    (CORE + "rediscovered device fw1", "came back", ""),
    (CORE + "giving up on node ffc0: reading config rom failed: no ack", "14h", "kind=rom"),
    ("firewire_core: giving up on config rom for node id ffc0", "gave up", "kind=rom"),
    (CORE + "skipped unsupported ROM entry 80ffffff at fffff0000418", "outside", ""),
    (CORE + "phy config: new root=ffc1, gap_count=5", "gap count to 5", ""),
    (CORE + "BM lock failed (timeout), making local node (ffc0) root", "took over", ""),
    (CORE + "unsolicited response (source ffc0, tlabel 33)", "no open request", "fault delay"),
    ("firewire_core: skipped bus generations, destroying all nodes", "faster", "bus-reset"),
    (CORE + "parent port inconsistency for node 0: parent_count=0", "damaged", "bus-reset"),
    (OHCI + "node ID not valid, new bus reset in progress", "Another bus reset", ""),
    (OHCI + "isochronous cycle inconsistent", "clock", ""),
    (OHCI + "PCI posted write error", "controller", ""),
    (OHCI + "added OHCI v1.10 device as card 0", "found", ""),
    (OLD + "aborting sbp2 command\n0x28 00 02 3c 93 a5 00 00 01 00", "lba 37524389,", "fault hang"),
    (
        OLD + "aborting sbp2 command\nWrite (10) 00 00 00 00 07 00 00 f8 00",
        "7, 248 b",
        "fault hang",
    ),
    (OLD + "Logged into SBP-2 device", "logged in", ""),
    (OLD + "Logged out of SBP-2 device", "logged out", ""),
    (OLD + "Reconnected to SBP-2 device", "kept its login", "bus-reset"),
    (OLD + "Error logging into SBP-2 device - login timed-out", "no status", "slow-login"),
    (OLD + "Error logging into SBP-2 device - failed", "refused", "lingering-login"),
    (OLD + "Error reconnecting to SBP-2 device - timed out", "anew", "max-reconnect"),
    (OLD + "resp 0x1, sbp_status 0x44", "data buffer: busy x", "fault busy kind=data"),
    (OLD + "sbp2util_node_write_no_wait failed", "labels", "fault delay"),
    (OLD + "Bus reset in progress - rejecting command", "tried again", ""),
    (OLD + "reset requested", "did not help", ""),
    (OLD + "Node 0-00:1023: Max speed [S400] - Max payload [2048]", "2048 bytes", ""),
    ("ieee1394: Node added: ID:BUS[0-00:1023]  GUID[0a1b2c0000000001]", "0a1b2c00", ""),
    ("ieee1394: Node suspended: ID:BUS[0-00:1023]  GUID[0a1b2c0000000001]", "missing", "unplug"),
    ("ieee1394: Node changed: 0-01:1023 -> 0-00:1023", "normal", ""),
    ("ieee1394: Error parsing configrom for node 0-00:1023", "could not read", "kind=rom"),
    ("ieee1394: unsolicited response packet received - no tlabel match", "no open", "delay"),
    ("ieee1394: The root node is not cycle master capable; selecting a new root", "normal", ""),
    ("ieee1394: Error in SelfID stage, resetting", "damaged", "bus-reset"),
    (OLD + "aborting sbp2 command\nInquiry 00 00 00 ff 00", "up to 255 bytes", "fault hang"),
    (OLD + "aborting sbp2 command\n command Inquiry 12 00 00 00 24 00", "to 36 b", "fault hang"),
    (OLD + "sbp2util_allocate_write_request_packet failed", "runs out", "fault delay"),
    ("sbp2: probe of 0a1b2c0000000001-0 failed with error -16", "no disk", ""),
    (OLD + "Node 0-00:1023: Using 36byte inquiry workaround", "inquiry-36", ""),
    ("ohci1394: fw-host0: AT dma reset ctx=0, aborting transmission", "dropped", ""),
    (OLD + "Driver forced to serialize I/O (serialize_io=1)", "normal", ""),
    ("ieee1394: Device added: Node[00:1023]  GUID[0a1b2c0000000001]", "0a1b2c00", ""),
    ("ieee1394: Node 0-00:1023 has non-standard ROM format (0 quads)", "could not", "kind=rom"),
    ("sbp0:0:0 XPT_SCSI_IO: cmd: 12 00 00 00 24 00 00 00 00 00, flags: 0x40", "36 bytes", ""),
    ("sbp0: Warning, hw.firewire.phydma_enable must be 1", "no login", ""),
    ("firewire0: New S400 device ID:0a1b2c0000000001", "0a1b2c0000000001", ""),
    ("firewire0: 2 nodes, maxhop <= 1, cable IRM = 1", "normal", ""),
    (BSD + "request timeout(cmd orb:0x0154a634) ... agent reset", "no status", "fault hang"),
    (BSD + "request timeout(mgm orb:0x0154a14c)", "5 s", "fault slow-login"),
    (BSD + "ORB status src:1 resp:0 dead:1 len:1 stat:a orb:00154a14c", "is dead", "power-cut"),
    (BSD + "SCSI status 2 sfmt 0 valid 0 key 3 code 11 qlfr 0 len 7", "03/11/00", "03/11/00"),
    (BSD + "login: len 16, ID 0, cmd 0000fffff0100000, recon_hold 0", "logged in", ""),
    (BSD + "reconnect: len 16, ID 0, cmd 0000fffff0100000", "kept its login", "bus-reset"),
    (BSD + "login failed", "refused", "password="),
    (BSD + "reconnect failed", "anew", "max-reconnect"),
    (BSD + "No ocb(154a634) on the queue", "not waiting", "slow-login"),
    (BSD + "unsolicit status received", "unasked", ""),
    ("sbp0: sbp_probe_target: lost target", "missing", "unplug"),
    ("firewire0: split transaction timeout: tl=0x1 flag=0x04", "did not respond", "delay"),
    ("fwohci0: txd err=14 ack busy_X", "BUSY X", "fault busy"),
    ("fwohci0: txd err= 3 miss Ack err", "no ack", "fault drop"),
    ("fwohci0: fwohci_intr_core: BUS reset", "was reset", ""),
    (SD + "Result: hostbyte=DID_BUS_BUSY driverbyte=DRIVER_OK", "transport", "kind=data"),
    (SD + "Result: hostbyte=0x03 driverbyte=0x00", "TIME_OUT", "fault hang"),
    ("sd 6:0:0:0: SCSI error: return code = 0x00010000", "NO_CONNECT", "unplug"),
    (SD + "Sense Key : Medium Error [current]", "sense key 3h", "sense=03/00/00"),
    (f"{SD}Sense Key : 0x4 [current]\n{SD}ASC=0x44 ASCQ=0x0", "INTERNAL TARGET", "max-128k"),
    (f"{SD}Sense Key : Not Ready\n{SD}Add. Sense: Medium not present", "3Ah", "sense=02/3a/00"),
    ("(da0:sbp0:0:0:0): SCSI sense: MEDIUM ERROR asc:11,0 (Unrec", "03/11/00", "03/11/00"),
    (SD + "CDB: Read(10) 28 00 00 00 00 08 00 00 10 00", "READ(10) lba 8, 16 blocks", ""),
    (SD + "CDB: Write(10): 2a 00 00 00 00 08 00 00 10 00", "WRITE(10) lba 8,", ""),
    (SD + "CDB: cdb[0]=0x28: 28 00 00 00 00 08 00 00 10 00", "READ(10) lba 8,", ""),
    (SD + "CDB: opcode=0x28 28 00 00 00 00 08 00 00 10 00", "READ(10) lba 8,", ""),
    ("(da0:sbp0:0:0:0): READ(10). CDB: 28 0 0 0 0 8 0 0 10 0", "READ(10) lba 8,", ""),
    ("scsi0: ERROR on channel 0, CDB: Read (10) 00 00 00 00 08 00 00 10 00", "lba 8, 16", ""),
    ("scsi0: ERROR on channel 0, CDB: 0x28 00 00 00 00 08 00 00 10 00", "lba 8, 16", ""),
    ("scsi0: ERROR on channel 0, CDB: Mode Select 10 00 00 0c 00", "was MODE SELECT.", ""),
    ("        command: Write (10): 2a 00 00 00 00 08 00 00 10 00", "WRITE(10) lba 8,", ""),
    ("Current sd08:01: sns = 70  b\nASC=47 ASCQ= 0", "PARITY", "sense=0b/47/00"),
    (
        "Current sd08:01: sense key Not Ready\nAdditional sense indicates Medium not present",
        "3Ah",
        "sense=02/3a/00",
    ),
    (" I/O error: dev 08:01, sector 63", "file system", ""),
    (SD + "Result: hostbyte=0x10 driverbyte=0x08", "TARGET_FAILURE", ""),
    (SD + "Cache data unavailable", "working disks", ""),
    (SD + "timing out command, waited 180s", "used up", ""),
    ("sd 6:0:0:0: Device offlined - not ready after error recovery", "recover", "power-cycle"),
    ("sd 6:0:0:0: rejecting I/O to offline device", "follows", ""),
    ("end_request: I/O error, dev sdb, sector 63", "file system", ""),
    ("sd 6:0:0:0: Power-on or device reset occurred", "normal once", ""),
    (SD + "Asking for cache data failed", "MODE SENSE", "headerless-mode-page"),
    ("scsi scan: 96 byte inquiry failed.  Consider BLIST_INQUIRY_36", "INQUIRY", "inquiry-36"),
    ("sd 6:0:0:0: reservation conflict", "reservation", ""),
    (SD + "Spinning up disk...", "not ready", ""),
    (SD + "READ CAPACITY failed", "size", ""),
    (SD + "Attached SCSI disk", "ready", ""),
    ("(da0:sbp0:0:0:0): CAM status: Command timeout", "no status", "fault hang"),
]
ALL = "".join(textwrap.indent(line, "Mar  9 01:41:21 box kernel: ") + "\n" for line, *_ in SAMPLES)


def explained(data):
    data = data.encode() if isinstance(data, str) else data
    (result,) = explain(io.BytesIO(data), "file", pytest.fail)
    return result


def faults(result):
    return [c.simulate for problem in result.problems for c in problem.causes if c.simulate]


def content(result):
    """An explanation without its line numbers."""
    lines = [(line.meaning, line.count) for line in result.lines]
    return lines, [(p.shows, p.count) for p in result.problems], result.form


def check_simulate(text):
    """Raises InputError unless the text is a scenario step or a target's settings."""
    parse_scenario(f"target {text}" if "=" in text.split()[0] else text, "suggested")


@pytest.mark.parametrize(("line", "meaning", "fault"), SAMPLES, ids=range(len(SAMPLES)))
def test_each_message(line, meaning, fault):
    for prefix in "", "[   52.000100] ":
        result = explained(textwrap.indent(line, prefix))
        assert meaning in result.lines[-1].meaning
        assert fault in " ".join(faults(result))
        assert bool(fault) == bool(faults(result))
    for suggestion in faults(result):
        check_simulate(suggestion)


def test_every_known_message_has_a_sample():
    tables = messages.LINUX, messages.OLD_LINUX, messages.FREEBSD, messages.SCSI
    text = " ".join(ALL.split())
    for message in sum(tables, messages.ABORTED_COMMAND):
        assert re.search(message.pattern, text, re.IGNORECASE), message.pattern


@pytest.mark.parametrize("name", CASES)
def test_the_fault_set_against_linux_is_among_the_causes(name):
    assert names_the_fault(explained((LOGS / f"{name}.txt").read_bytes()), CASES[name])


def test_a_sequence_of_messages_narrows_the_causes():
    first = explained((LOGS / "slow-login.txt").read_bytes()).problems[0]
    assert [cause.simulate for cause in first.causes] == ["fault slow-login time=6s"]


def test_only_a_log_that_cannot_decide_asks_for_a_better_one():
    assert explained((LOGS / "medium-error.txt").read_bytes()).record == []
    assert "trace-cmd record" in explained((LOGS / "status-lost.txt").read_bytes()).record[1]
    assert "sysctl" in explained(BSD + "login failed").record[1]


@pytest.mark.parametrize("part", [slice(0, 34), slice(34, 86), slice(86, None)])
def test_however_it_arrived(part):
    text = "".join(ALL.splitlines(keepends=True)[part])
    clean = content(explained(text))
    changed = [paste(text) for paste in PASTES.values()] + [PACKINGS["zip"](text.encode())]
    changed += [wrapped(text, 50), re.sub("(.{80})(?=.)", "\\1\n", text), text.encode("utf-16")]
    for number, data in enumerate(changed):
        assert content(explained(data)) == clean, number


def test_repeats_are_counted_and_nothing_is_dropped_without_a_word():
    result = explained(
        f"scsi host0: ahci\n{NEW}sbp2_scsi_abort\n{NEW}something new\n{NEW}sbp2_scsi_abort\n"
        "sd 0:0:0:0: [sda] Sense Key : Medium Error\nend_request: I/O error, dev sda, sector 1\n"
        "[    9.000000] CIFS: VFS: failed to reconnect\n"
    )
    assert [(line.line, line.count) for line in result.lines] == [(2, 2)]
    assert [(problem.line, problem.count) for problem in result.problems] == [(2, 2)]
    assert result.notes == [
        "Not known to sbp2sim: 1 line from a FireWire driver (3).",
        "Left out: 2 lines about disks that are not on FireWire.",
    ]


def test_syslogs_count_of_repeats():
    again = "Mar  9 01:41:22 box last message repeated 7 times\n"
    result = explained(f"{NEW}sbp2_scsi_abort\n{again}Mar  9 01:41:23 box cron: hello\n{again}")
    assert [item.count for item in result.lines + result.problems] == [8, 8]


@pytest.mark.parametrize(
    ("line", "shows"),
    [
        (SD + "Sense Key : Medium Error", "with the sense key MEDIUM ERROR."),
        (CORE + "skipped bus generations, destroying all nodes", "Bus resets followed"),
        (OLD + "hpsb_node_write failed.", "could not send"),
    ],
)
def test_no_more_is_stated_than_the_log_shows(line, shows):
    (problem,) = explained(line).problems
    assert shows in problem.shows


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_a_capture_is_not_taken_for_a_plain_log(text):
    assert explained(text).form.startswith("a capture")


def test_a_message_without_its_drivers_name():
    assert [line.line for line in explained("I get\nerror status: 0:9\n").lines] == [2]


@pytest.mark.parametrize(
    ("text", "why"), [("", "is empty"), ("Hello\n", "no known kernel message")]
)
def test_nothing_to_explain(text, why):
    with pytest.raises(InputError, match=why):
        explained(text)


@given(st.sampled_from(SAMPLES), st.integers(0, 90), st.text("0179afx:{} -\n", max_size=4))
def test_a_garbled_message_is_explained_or_passed_over(sample, at, new):
    result = explained(f"{NEW}sbp2_scsi_abort\n{sample[0][:at]}{new}{sample[0][at + 1 :]}")
    assert result.lines[0].line == 1
