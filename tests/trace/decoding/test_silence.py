"""Requests that get no response or a late one, and the times of what is known only later."""

import pytest

from busmodel import CONFIG_ROM, Ack, BusReset
from busmodel.timeline import MILLISECOND, SECOND
from sbp2sim.events import KernelMessage, PendingSenseChanged
from sbp2sim.trace import decode
from sbp2sim.trace.captures import Gap
from sbp2sim.view.describe import describe
from tests.check.rig import READY, events_of
from tests.trace.wire import DISK, HOST, lines_of, read, reset, write


def timed(*pairs):
    for event, time in pairs:
        event.time = time
    return [event for event, _ in pairs]


def lines(events):
    return [(event.time // MILLISECOND, describe(event).text) for event in decode(events)]


def test_a_request_times_out_at_its_own_time_and_its_response_is_late():
    request, response = read(HOST, DISK, 0x1000, "01020304")
    assert lines(timed((request, SECOND), (response, 3 * SECOND))) == [
        (1100, "gets no response to its read of 000000001000: unanswered after 100 ms"),
        (
            3000,
            "sends a late response to the read of 000000001000:"
            " after 2 s, past a split timeout of 100 ms",
        ),
        (3000, "reads 000000001000 = 01020304"),
    ]


@pytest.mark.parametrize(
    ("then", "until"),
    [
        ([reset()], ["bus reset"]),
        (read(HOST, DISK, 0x2000, "00000000"), ["label reuse"]),
        ([], ["end"]),
        ([Gap(1, "lost")], []),
    ],
)
def test_what_ends_the_wait(then, until):
    events = decode([read(HOST, DISK, 0x1000, "00000000")[0], *then])
    assert [event.until for event in events if event.kind == "unanswered"] == until


def test_a_write_that_was_acked_as_complete_awaits_nothing():
    assert len(lines_of([write(HOST, DISK, 0x1000, "00000000")])) == 1
    assert len(lines_of([write(HOST, DISK, 0x1000, "00000000", Ack.PENDING)])) == 2


def test_data_that_a_simulated_target_has_given_up_is_not_counted():
    delay = "fault delay kind=data response=yes time=150ms\n"
    events = events_of(READY + delay + "write 0 out=ee...\nexpect any\nwait 1s")
    kinds = [event.kind for event in decode(events)]
    assert [k for k in kinds if k in ("unanswered", "late_response", "data")] == [
        "unanswered",
        "late_response",
    ]


@pytest.mark.parametrize("fault", ["kind=orb-pointer", "kind=orb response=yes", "kind=status"])
def test_a_packet_whose_ack_was_lost_has_still_arrived(fault):
    text = f"login doorbell=no\nready\nfault lose-ack {fault}\nread 7\nexpect any\nwait 1s"
    found = lines_of(events_of(text))
    assert any(line.endswith("READ(10): GOOD") for line in found)
    assert not [line for line in found if "no response" in line]


@pytest.mark.parametrize("pause", [50 * MILLISECOND, 5 * SECOND])
def test_a_partial_rom_read_has_the_time_of_its_last_response(pause):
    request, response = read(HOST, DISK, CONFIG_ROM, "04040000")
    other = PendingSenseChanged("disk", 0, [])
    events = timed((request, 5), (response, 7), (other, pause), (reset(), pause))
    assert [event.time for event in decode(events) if event.kind == "rom_read"] == [7]


def test_a_reset_shows_speeds_and_gap_counts():
    def tail(*self_ids):
        return describe(BusReset(1, self_ids, ("a", "b"))).text.partition("(root); ")[2]

    assert tail(0x807F8080, 0x817F88D4) == "S400; gap count 63"
    assert tail(0x807F4080, 0x814888D4) == "speeds S200, S400; the gap counts differ: 63, 8"


def test_a_kernel_message_is_coloured_by_its_level():
    found = [describe(KernelMessage("guest", level, "failed to reconnect")) for level in (3, 4, 6)]
    assert {str(line) for line in found} == {"guest kernel: failed to reconnect"}
    assert [line.style for line in found] == ["bad", "bus", "plain"]
