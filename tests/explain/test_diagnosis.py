"""Where the work stopped, in traces of the reference driver and in captures."""

import pytest

from sbp2sim.events import FaultAdded, FaultHit
from sbp2sim.explain.diagnosis import Diagnosis
from sbp2sim.explain.result import Explanation
from sbp2sim.trace import read_trace
from tests.commandline import EXAMPLES, cli
from tests.explain.test_kernel_logs import check_simulate, explained, faults
from tests.trace.captures.texts import FIREBUG, TEXTS

READY = "login\nready\n"
STUCK = "queue 28 00 00000000 00 0008 00 in=4096\nsubmit\nwait 3s\n"


def diagnosed(events):
    """The diagnosis of a trace from which the record of its faults has been removed."""
    diagnosis, result = Diagnosis(), Explanation("trace")
    for event in events:
        if not isinstance(event, FaultAdded | FaultHit):
            diagnosis.feed(event)
    diagnosis.finish(result)
    return result


@pytest.fixture
def run(tmp_path):
    def run(scenario):
        (tmp_path / "s.sbp2").write_text(scenario + "wait 0s\n")
        ran = cli("run", "-q", tmp_path / "s.sbp2", "--trace", tmp_path / "t")
        assert ran.status < 2, ran.err
        return diagnosed(read_trace(tmp_path / "t"))

    return run


@pytest.mark.parametrize(
    ("fault", "then", "turn", "shows"),
    [
        ("hang", "agent-reset\n", "device", "fetched READ(10) lba 0, 8 blocks and moved 0"),
        ("hang", "", "device", "the file ends with no status"),
        ("hang", "bus-reset\n", "device", "a bus reset ended it"),
        ("drop kind=status", "", "bus", "write of status for READ(10)"),
        ("drop kind=orb response=yes", "", "bus", "the response got no ack"),
        ("bad-crc kind=data", "", "bus", "ack_data_error"),
        ("bus-reset kind=data", "", "bus", "moved 2048 of its 4096 bytes"),
        ("power-cut kind=data", "", "device", "lost power"),
        ("busy kind=status times=16", "", "host", "was never accepted"),
        ("busy kind=status times=16", "wait 1s\nagent-reset\n", "host", "was never accepted"),
        ("busy kind=data times=16", "", "host", "ended the request with TRANSPORT"),
        ("delay kind=orb response=yes time=3s", "wait 1s\n", "host", "came after 3 s"),
        ("check sense=03/11/00", "", "device", "MEDIUM ERROR"),
    ],
)
def test_a_fault_during_a_read(run, fault, then, turn, shows):
    result = run(f"{READY}fault {fault}\n{STUCK}{then}")
    first = result.problems[0]
    assert (first.turn, shows in first.shows) == (turn, True), first.shows
    assert first.recorded_cause or any(
        cause.simulate.startswith(f"fault {fault}") for cause in first.causes if cause.simulate
    )
    for suggestion in faults(result):
        check_simulate(suggestion)


def test_a_management_orb_that_is_never_fetched(run):
    first = run("fault hang scope=management\nlogin\n").problems[0]
    assert (first.turn, "had not fetched it" in first.shows) == ("device", True)


def test_a_capture_without_sbp2_gets_no_turn_at_its_end(samples):
    data = (samples / "captures" / "response-before-request.ohci-debug.txt").read_bytes()
    assert explained(data).notes == ["The packets show no SBP-2 login or command."]


def test_what_went_well_after_all_is_no_problem(run):
    result = run(f"{READY}fault busy kind=status times=3\nread 0\nlogout\n")
    assert result.problems == []
    assert "a busy ack and a successful retry." in " ".join(result.notes)
    assert result.notes[-1].endswith("no unfinished request.")


def test_a_healthy_linux_has_no_problem():
    assert diagnosed(read_trace(EXAMPLES / "linux" / "login.jsonl.gz")).problems == []


@pytest.mark.parametrize("name", ["nosy", "firebug", "tracepoints", "ohci"])
def test_a_command_that_completes_in_a_capture(name):
    problems = explained(TEXTS[name].rpartition("[   52.000400]")[0] or TEXTS[name]).problems
    assert problems == []


def test_a_capture_that_stops_before_the_status():
    cut = FIREBUG[: FIREBUG.index("000:0004:0000")]
    (problem,) = explained(cut + "005:0000:0000  BUS RESET ---\n").problems
    assert (problem.turn, "moved 6 of its 6 bytes" in problem.shows) == ("device", True)
    assert explained(cut + "[3 packets not shown]\n005:0000:0000  BUS RESET ---\n").problems == []


def test_a_broken_rule_is_the_hosts_and_its_refusal_is_not_the_devices(samples):
    result = diagnosed(read_trace(samples / "drivers" / "ps2sdk.jsonl.gz"))
    assert "orb-reused-before-status" in result.problems[0].shows
    assert "device" not in [problem.turn for problem in result.problems]
