"""What explain says of a log is in that log: its system, its failures and what it leaves open."""

import io
import textwrap

import pytest

from sbp2sim.cli.explain import as_text
from sbp2sim.errors import InputError
from sbp2sim.explain.files import explain
from tests.explain.linux_faults import LOGS
from tests.explain.samples import CAM, CORE, NEW, SD
from tests.explain.test_kernel_logs import content, explained, faults

LOGIN = f"{NEW}logged in to LUN 0000 (0 retries)\n"
ROM = CORE + "giving up on node ffc0: reading config rom failed: "


def said(text):
    return " ".join(as_text(explained(text)).split())


def test_a_log_whose_every_line_is_understood_shows_no_failure():
    healthy = (LOGS / "medium-error.txt").read_text().partition("[    4.781533]")[0]
    assert "It shows no failure." in said(healthy)


@pytest.mark.parametrize(
    "line",
    [
        NEW + "the bridge is on fire",
        SD + "the platter is on fire",
        "scsi host6: the queue is on fire",
        "FAT-fs (sdb1): Directory bread(block 30) failed",
        "ch0: dt 0x2: READ ELEMENT STATUS failed",
        "sbp0:0:0 the bridge is on fire",
        CAM + "the platter is on fire",
    ],
)
def test_a_line_that_is_not_understood_is_shown(line):
    for text in LOGIN + line, textwrap.indent(LOGIN + line, "Mar  9 01:41:21 box kernel: "):
        assert "It shows no failure" not in said(text)
        assert f"line 2: {line}" in said(text)


@pytest.mark.parametrize(
    "line",
    [
        "Buffer I/O error on dev sdb, logical block 0, async page read",
        SD + "Read Capacity(10) failed",
        SD + "timing out command, waited 180s",
        SD + "tag#0 FAILED Result: hostbyte=DID_OK driverbyte=DRIVER_OK",
        SD + "Sense Key : Medium Error\n" + SD + "Add. Sense: Something that is new",
    ],
)
def test_a_failure_whose_cause_the_log_lacks_is_still_a_failure(line):
    assert len(explained(LOGIN + line).problems) == 1


@pytest.mark.parametrize(
    ("text", "system"),
    [
        (LOGIN + "net firewire0: IP over IEEE 1394 on card 0000:01:00.0", "Linux"),
        (LOGIN + "IPv6: ADDRCONF(NETDEV_UP): firewire0: link is not ready", "Linux"),
        ("firewire0: 2 nodes, maxhop <= 1, cable IRM = 1", "FreeBSD"),
        ("fwohci0 at pci1 dev 4 function 0: TI\nfwohci0: BUS reset", "NetBSD"),
        ("kernel[0]: IOFireWireSBP2Login: something", "macOS"),
        ("Source: sbp2port\nEvent ID: 9", "Windows"),
    ],
)
def test_the_system_is_named_and_one_that_we_cannot_read_is_not_called_sound(text, system):
    assert explained(text).form == f"a kernel log from {system}"
    assert ("It shows no failure" in said(text)) == (system in ("Linux", "FreeBSD"))


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (ROM + "busy", "fault busy kind=rom"),
        (ROM + "bus reset", "fault bus-reset kind=rom"),
        (ROM + "no ack", "fault drop kind=rom times"),
        (ROM + "timeout", "fault drop kind=rom response=yes"),
        (ROM + "type error", "fault rcode kind=rom rcode=type-error"),
        (
            "fwohci0: txd err=14 ack busy_X\nfirewire0: bus_explore node=0 addr=0x40c resp=16",
            "fault busy kind=rom",
        ),
        ("fwohci0: txd err= 3 miss Ack err", "fault drop times=0"),
    ],
)
def test_the_result_of_a_request_leaves_one_guess(text, fault):
    (only,) = faults(explained(text))
    assert only.startswith(fault)
    assert "30 s" not in said(text)


@pytest.mark.parametrize(("time", "first"), [("10.5", "fault bus-reset"), ("40.5", "fault drop")])
def test_the_time_since_a_reset_orders_the_guesses(time, first):
    text = "[   10.000000] firewire_core: phy config: card 0, new root=ffc1, gap_count=5\n"
    text += f"[   {time}00000] firewire_core: giving up on config rom for node id ffc0\n"
    assert faults(explained(text))[0].startswith(first)


@pytest.mark.parametrize("then", ["failed to reconnect", "released target 0:0:0"])
def test_a_request_that_was_no_login_is_not_guessed_to_be_a_slow_one(then):
    result = explained(f"{NEW}ORB reply timed out, rcode 0x11\n{NEW}{then}\n")
    assert result.problems[0].line == 1
    assert not any("slow-login" in fault for fault in faults(result))


def test_foreign_lines_change_nothing_but_the_line_numbers():
    foreign = "[    9.000000] usb 1-1: new high-speed USB device number 2 using xhci_hcd\n"
    lines = (LOGS / "medium-error.txt").read_text().splitlines(keepends=True)
    result = explained("".join(foreign * 1000 + line for line in lines))
    assert content(result) == content(explained("".join(lines)))
    assert result.problems[0].line == 19 * 1001


class Endless(io.RawIOBase):
    def __init__(self, data):
        self.data, self.given = data, 0

    def readable(self):
        return True

    def readinto(self, buffer):
        buffer[:] = (self.data * (len(buffer) // len(self.data) + 1))[: len(buffer)]
        self.given += len(buffer)
        return len(buffer)


@pytest.mark.parametrize("data", [b"\0", bytes(range(255, -1, -1))])
def test_what_is_no_log_is_refused_from_its_start(data):
    with pytest.raises(InputError, match="not a log"):
        explain(io.BufferedReader(endless := Endless(data)), "file", pytest.fail)
    assert endless.given < 4 << 20
