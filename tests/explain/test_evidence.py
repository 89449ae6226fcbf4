"""Self-IDs, other packets and recorded faults rule guesses in and out."""

import pytest

from tests.commandline import cli
from tests.explain.test_kernel_logs import explained

LINK_ON, LINK_OFF, SLOW = "807f8080", "803f8080", "807f4080"


def capture(first_self_id, *packets):
    lines = ["BUS RESET ---", f"Self-ID  {first_self_id}", "Self-ID  817f88c2", *packets]
    stamped = (f"001:{n:04}:0000  {line}\n" for n, line in enumerate(lines))
    return "Apple FireBug 2.3 05.04.01\n" + "".join(stamped)


def read(ack="no ack", node="ffc0", label=1, speed="s400"):
    return f"Qread from ffc1 to {node}.ffff.f000.0400, tLabel {label} [{ack}] {speed}"


def answer(label=1, speed="s400"):
    return f"QRresp from ffc0 to ffc1, tLabel {label}, value 04040000 [ack 1] {speed}"


def guesses(text):
    return " ".join(cause.text for cause in explained(text).problems[0].causes)


@pytest.mark.parametrize(
    ("text", "shows", "turn"),
    [
        (capture(LINK_OFF, read()), "its link is off, so no ack was due", "device"),
        (capture(LINK_ON, read(node="ffc2")), "list no node ffc2", "host"),
        (capture(SLOW, read()), "allows only S200", "host"),
    ],
)
def test_a_self_id_that_explains_a_missing_ack(text, shows, turn):
    (problem,) = explained(text).problems
    assert (shows in problem.shows, problem.turn) == (True, turn)
    assert "bad cable" not in guesses(text)


def test_a_link_that_has_come_on_since_its_self_id():
    text = capture(LINK_OFF, read("ack 2"), answer(), read(label=2))
    assert guesses(text).startswith("A bad cable")
    assert "speed" not in guesses(text)


def test_a_speed_that_never_worked_comes_first_if_a_lower_one_did():
    text = capture(LINK_ON, read("ack 2", speed="s100"), answer(speed="s100"), read(label=2))
    assert guesses(text).startswith("The cable cannot carry this speed")


def test_later_packets_rule_guesses_out():
    assert "switched off" in guesses(capture(LINK_ON, read()))
    assert "switched off" not in guesses(capture(LINK_ON, read(), read("ack 2"), answer()))
    assert "bad cable" in guesses(capture(LINK_ON, read(), read("ack 2"), answer()))
    only = guesses(capture(LINK_ON, read(), answer()))
    assert only == "The packet arrived, and its ack was lost."


def problems_of(scenario, folder):
    (folder / "s.sbp2").write_text(scenario)
    assert cli("run", "-q", folder / "s.sbp2", "--trace", folder / "t").status < 2
    return explained((folder / "t").read_bytes()).problems


READ = "queue 28 00 00000000 00 0008 00 in=4096\nsubmit\nwait 4s\nwait 0s\n"


@pytest.mark.parametrize(
    "fault",
    [
        "hang",
        "hang kind=doorbell",
        "drop kind=status",
        "lose-ack kind=doorbell",
        "bad-crc kind=data",
        "bad-crc kind=orb",
        "rcode kind=orb",
        "tardy kind=data time=3s",
        "bus-reset kind=data",
        "bus-reset kind=orb",
        "power-cut kind=data",
        "busy kind=status times=16",
        "delay kind=orb response=yes time=3s",
        "check sense=03/11/00",
    ],
)
def test_a_trace_that_records_its_fault_needs_no_guess(fault, tmp_path):
    first = problems_of(f"login\nready\nfault {fault}\n{READ}", tmp_path)[0]
    assert first.causes == ()
    assert first.recorded_cause.startswith(f"the fault {fault.split()[0]}")


def test_a_quirk_is_recorded_too(tmp_path):
    (problem,) = problems_of("target quirks=max-128k\nlogin\nready\nread 0 blocks=512\n", tmp_path)
    assert problem.recorded_cause.startswith("the quirk max-128k")


def test_an_earlier_fault_is_not_given_as_the_cause(tmp_path):
    scenario = "target blocks=64\nlogin\nfault check sense=06/29/00\nready\nread 0\nread 99\n"
    (problem,) = problems_of(scenario, tmp_path)
    assert (problem.recorded_cause, bool(problem.causes)) == (None, True)


def test_a_dead_agent_is_not_guessed_to_have_hung(samples):
    trace = samples / "graded" / "sol-no-agent-reset-passes.jsonl.gz"
    problems = explained(trace.read_bytes()).problems
    assert {(problem.turn, problem.causes) for problem in problems} == {("host", ())}
