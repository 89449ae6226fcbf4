"""A mistake is found whatever else happens, and a fault excuses only what it touched."""

import pytest

from sbp2sim.events import Step
from sbp2sim.trace.reader import read_events
from tests.check.rig import READY, check, events_of, manage, orb, reading, start

ANY = "\nexpect any\n"
LOGIN = manage("90000000").removesuffix("status\nexpect any\n")
LOGIN_AGAIN = "write-block management_agent 0000000000001000" + ANY + "wait 1ms\n"
TWO_DONE = READY + "".join(orb(at) + start(at) + "status\n" for at in (0x1000, 0x1040))
DOORBELL, AGENT_RESET = "write-quadlet doorbell\n", "write-quadlet agent_reset\n"
IN_HAND = READY + reading(0x1000) + start(0x1000)

MISTAKES = {
    "agent-not-reset": READY + orb(0x1000) + "logical-unit-reset\n" + start(0x1000) + AGENT_RESET,
    "command-after-refused-reconnect": READY
    + "power-cycle\nreconnect"
    + ANY
    + "write-quadlet fffff0010024"
    + ANY
    + manage("80070000"),
    "linked-to-wrong-orb": TWO_DONE
    + orb(0x1080)
    + "wait 1ms\npoke 1000 00000000 00001080\n"
    + DOORBELL
    + "wait 200ms\n"
    + AGENT_RESET
    + start(0x1080)
    + "status",
    "orb-reused-before-status": IN_HAND + "wait 20us\n" + start(0x1000) + "wait 1s",
    "memory-unreachable": READY
    + reading(0x1000)
    + "unmap 8000 512\n"
    + start(0x1000)
    + "status\nexpect any",
}
UNRELATED = [
    "",
    "target quirks=ipod",
    "fault slow-login time=3s",
    "fault delay kind=status time=5ms times=0",
    "fault delay kind=management-orb time=5ms times=0",
    *[f"fault lose-ack kind=status skip={skip}" for skip in range(4)],
    "fault busy kind=rom",
    "fault status-first",
]


def findings(text):
    """As from a driver of the user's, whose intentions no scenario step gives away."""
    return check(event for event in events_of(text) if not isinstance(event, Step))


def errors(text):
    return [finding.rule for finding in findings(text) if finding.severity == "error"]


@pytest.mark.parametrize("unrelated", UNRELATED)
@pytest.mark.parametrize("rule", MISTAKES)
def test_nothing_unrelated_hides_a_mistake(rule, unrelated):
    assert errors(f"{unrelated}\n{MISTAKES[rule]}") == [rule]


def test_a_target_reset_kills_the_agents_of_all_the_drivers_logins():
    both = "target luns=2\nlogin lun=0\nready\nlogin lun=1\nready\ntarget-reset\nagent-reset\n"
    assert errors(both + "write-quadlet fffff0010030") == ["agent-not-reset"]


def test_a_refused_reconnect_counts_after_another_initiator_has_taken_the_agent():
    taken = READY + "power-cycle\nother: login\nreconnect" + ANY
    assert errors(taken + "write-quadlet fffff0010030" + ANY) == ["command-after-refused-reconnect"]


@pytest.mark.parametrize(
    "address", ["fffff0010031", "fffff001002c", "fffff001003c", "fffff0010004"]
)
def test_a_write_beside_a_register_is_an_error(address):
    assert errors(f"login\nwrite-block {address} 00000000{ANY}") == ["bad-register-access"]


def test_a_driver_that_has_logged_in_again_has_not_ignored_a_refusal():
    again = "target fresh-logins=yes\nlogin\npower-cycle\nreconnect" + ANY + "login\n"
    [found] = findings(again + "write-quadlet fffff0010030" + ANY)
    assert found.rule == "command-without-login"
    assert found.message.endswith("login 0 has ended (login 1 took its place)")


def test_damaged_inquiry_data_stops_no_rule():
    inquiry = "fault corrupt kind=data\ncdb 12 00 00 00 24 00 in=36\n"
    assert errors(READY + inquiry + "read 0 max-payload=4096") == ["payload-too-large"]


@pytest.mark.parametrize(
    "then",
    [
        "wait 1ms\n" + AGENT_RESET + start(0x1000) + "status",
        "wait 30s\n" + AGENT_RESET + "logout",
        "wait 30s\n" + start(0x1000) + "status\n" + AGENT_RESET + start(0x1000) + "status",
    ],
)
def test_a_spare_doorbell_is_no_lost_link(then):
    found = findings(TWO_DONE + "wait 1ms\n" + DOORBELL + then)
    assert [finding.rule for finding in found] == ["doorbell-without-link"]


def test_a_doorbell_for_a_lost_status_is_no_lost_link():
    lost = READY + "fault drop kind=status\n" + orb(0x1000) + start(0x1000) + "wait 1s\n"
    assert errors(lost + DOORBELL + "wait 1s\n" + AGENT_RESET + start(0x1000) + "status") == []


@pytest.mark.parametrize(
    ("before", "between", "blamed"),
    [
        ("fault slow-login time=4s", "wait 2s", True),
        ("fault drop kind=login-status", "wait 4800ms", True),
        ("target management-timeout=30s\nfault slow-login time=21s", "wait 20s", True),
        ("fault drop kind=login-status", "wait 5s", False),
        ("fault slow-login time=4s", "wait 1s\nbus-reset\nwait 3s", False),
        ("fault reject function=login sbp-status=08", "wait 1ms", False),
        ("target management-timeout=0\nfault slow-login time=4s", "wait 1s", False),
        ("fault slow-login time=4s\nfault lose-ack kind=management-agent", "wait 1s", False),
        (
            "fault slow-login time=4s\nfault drop kind=management-agent response=yes",
            "wait 1s",
            False,
        ),
        (
            "fault drop kind=login-status\nfault delay kind=management-agent time=3s",
            "wait 2s",
            False,
        ),
    ],
)
def test_a_login_is_repeated_early_only_if_nothing_ended_the_first(before, between, blamed):
    text = f"{before}\n{LOGIN}{ANY}{between}\n{LOGIN_AGAIN}"
    assert errors(text) == ["login-repeated-early"] * blamed


@pytest.mark.parametrize("kind", ["management-agent", "management-orb"])
@pytest.mark.parametrize(("wait", "rules"), [("900ms", []), ("1100ms", ["late-reconnect"])])
def test_a_reconnect_is_late_only_by_the_drivers_own_time(kind, wait, rules):
    delay = f"fault delay kind={kind} time=1500ms\n"
    found = findings(f"login\nbus-reset\nwait {wait}\n{delay}reconnect{ANY}")
    assert [finding.rule for finding in found] == rules


@pytest.mark.parametrize("wait", ["999ms", "1001ms"])
def test_a_login_in_place_of_reconnect_is_named_whether_or_not_it_is_granted(wait):
    found = findings(f"login\nbus-reset\nwait {wait}\nlogin{ANY}")
    assert found[0].rule == "login-in-place-of-reconnect"


@pytest.mark.parametrize(
    ("stored", "where"),
    [
        (reading(0x1FF0), "lies in ORB 00001ff0"),
        (reading(0x1100, buffer="ffc10000 00001f00"), "lies in the buffer of ORB 00001100"),
        (
            "poke 4000 02000000 00001f00\n"
            + reading(
                0x1100,
                buffer="ffc10000 00004000",
                options="8a980001",
                cdb="12000000 24000000 00000000",
            ),
            "lies in the buffer of ORB 00001100",
        ),
    ],
)
def test_a_logins_status_fifo_may_not_lie_in_a_command(stored, where):
    pointer = f"write-block fffff0010028 {int(where[-8:], 16):016x}\nwait 1ms"
    found = findings(LOGIN.removeprefix("status-fifo 2000") + "wait 1ms\n" + stored + pointer)
    [message] = [finding.message for finding in found if finding.rule == "status-fifo-overlaps"]
    assert message == f"the Status_FIFO of login 0, at 00002000, {where}"


@pytest.mark.parametrize(
    ("trace", "rule", "packet"),
    [
        ("sol-no-agent-reset-passes", "agent-not-reset", 191),
        ("asfw.hang.logical-unit-reset", "agent-not-reset", 215),
        ("asfw.report.04-slow-login", "login-repeated-early", 91),
        ("bsd-doorbell-ipod-passes", "linked-to-wrong-orb", 251),
        ("sol-double-submit", "orb-reused-before-status", 237),
        ("sol-excused", "command-after-refused-reconnect", 1010),
        ("sol-report06-noprobe-fails", "command-after-refused-reconnect", 239),
    ],
)
def test_the_first_error_of_a_real_driver(samples, trace, rule, packet):
    found = check(read_events(samples / "graded" / f"{trace}.jsonl.gz", pytest.fail))
    first = next(finding for finding in found if finding.severity == "error")
    assert (first.rule, first.packet) == (rule, packet)
