"""The mistakes of real drivers get a true verdict and a true explanation.

Each is shown by our own small driver, and by the real driver's trace where the samples are there.
"""

import pytest

from sbp2sim.testing import Case, Catalogue, Ending, Outcome
from sbp2sim.testing.grading.evidence import RunEvidence
from sbp2sim.testing.grading.verdict import judge
from sbp2sim.trace import read_trace
from tests.testing.claims import Run
from tests.testing.small_driver import SmallDriver

OWN_RESET = "resets the unit after login"
DEAF = "ignore status of RECONNECT"
AFTER_REFUSAL = "command-after-refused-reconnect"


def graded(habits, name, folder, **options):
    driver = SmallDriver(*habits.split("; "))
    catalogue = Catalogue(driver, report=folder, **options)
    result = catalogue.run_case(*catalogue.cases(name))
    if result.trace:
        Run(result.trace, driver.medium, driver.ending).check(result.message)
    return result


@pytest.mark.parametrize(
    ("habits", "case", "cause", "words"),
    [
        (f"{OWN_RESET}; no AGENT_RESET after its own reset", "plain", "agent-not-reset", "its own"),
        ("links to its first ORB", "device/ipod", "linked-to-wrong-orb", "still null"),
        (f"{OWN_RESET}; {DEAF}", "report/06-reconnect-window-missed", AFTER_REFUSAL, "refused"),
        (f"{OWN_RESET}; no second RECONNECT", "second-reset/management-orb", "no-login", "reset"),
        (f"writes before RECONNECT; {DEAF}", "power-cut/write/data/last", AFTER_REFUSAL, "100"),
        ("resets the unit at a timeout", "hang/logical-unit-reset", "agent-not-reset", "its own"),
        ("refuses a long status", "status-length/sense/32", "packet-refused", "32 bytes"),
        ("drops a long status", "status-length/sense/32", "status-missed", "32 bytes"),
        ("keeps the node ID", "initiator/joins", "wrong-node", "no disk"),
        ("logs in to any disk", "bus/disk-replaced", "wrong-disk", "another disk"),
        ("drop failure report", "medium/write-protected", "false-success", "7 more times"),
        ("logs out at a timeout", "hang/agent-reset", "command-without-login", "LOGOUT"),
        ("short timeout", "slow/every-command", "command-timeout-too-short", " ms before"),
        ("gives LOGIN 2 s", "report/04-slow-login", "management-timeout-too-short", "allows 30 s"),
        ("impatient", "report/04-slow-login", "login-repeated-early", "30 s"),
        (
            "one LOGIN after the hold",
            "bus-reset/read/data/middle",
            "login-inside-reconnect-hold",
            "still held",
        ),
        ("ignore resp", "drop/read/orb/first", "failed-command-ignored", "TRANSPORT FAILURE"),
        ("ignore resp", "drop/read-capacity/orb/first", "command-not-repeated", "READ CAPACITY"),
        (
            "drop repeat after a transport failure",
            "drop/read/orb/last",
            "command-not-repeated",
            "ORB:",
        ),
        (
            "gives up at a failed write",
            "lose-ack/read/orb-pointer/first",
            "command-not-repeated",
            "no ack",
        ),
        (
            "idle after a second LOGIN",
            "bus-reset/login/orb/first",
            "stopped-after-recovery",
            "success",
        ),
        *(
            ("falls silent at a failed write", case, "stopped-at-failed-write", "response")
            for case in (
                "drop/read/orb-pointer-response/first",
                "delay/write/orb-pointer-response/last",
                "report/01-answer-after-split-timeout",
            )
        ),
        ("drop clearing the status", "plain", "status-not-awaited", "did not wait"),
        ("never gives up", "medium/absent", "endless-retries", "met NOT READY each time"),
        (
            "no second RECONNECT",
            "second-reset/management-agent",
            "no-login",
            "a bus reset ended it",
        ),
        ("no fourth timeout", "hang/power-cycle", "waits-for-ever", "tried 3 more times"),
        (
            "starts twice after RECONNECT",
            "bus-reset/read/data/first",
            "orb-reused-before-status",
            "again",
        ),
        ("drop repeat of LOGIN or RECONNECT", "drop/login/orb/first", "no-login", "got no ack"),
        (
            "drops a late login",
            "drop/login/management-agent-response/first",
            "duplicate-login",
            "success",
        ),
        (
            "asks for sense; ignore power-on",
            "power-cut/request-sense/orb/first",
            "lost-cache-ignored",
            "REQUEST SENSE",
        ),
        ("drop second flush", "power-cut/write/data/last", "not-flushed", "No flush followed"),
    ],
)
def test_a_mistake_fails_with_a_true_explanation(tmp_path, monkeypatch, habits, case, cause, words):
    monkeypatch.setattr("sbp2sim.testing.execution.SPARE_PACKETS", 0)
    monkeypatch.setattr("sbp2sim.testing.execution.PACKETS_PER_SECOND", 0)
    result = graded(habits, case, tmp_path)
    assert (result.verdict, result.cause, words in result.message) == ("fail", cause, True), result
    assert result.packets
    assert result.advice


def test_a_driver_that_needs_the_roms_unit_characteristics_is_innocent(tmp_path):
    case = "report/04-slow-login/no-timeout-in-rom"
    assert graded("needs Unit_Characteristics", case, tmp_path).verdict == "pass"


def test_the_checker_does_not_blame_a_driver_for_our_delay(tmp_path):
    result = graded(DEAF, "report/06-reconnect-window-missed", tmp_path)
    assert (result.verdict, "late-reconnect" in str(result)) == ("fail", False)


def test_an_excuse_covers_only_the_blocks_that_its_fault_touched(tmp_path):
    corrupt = Case("corrupt", "", "", setup=("fault corrupt kind=data skip=20",))
    assert Catalogue(SmallDriver()).run_case(corrupt).cause == "silent-fault"
    also = Case(
        "also", "", "", setup=(*corrupt.setup, "fault check opcode=2a skip=2 sense=06/2a/01")
    )
    assert Catalogue(SmallDriver("shift repeated command")).run_case(also).cause == "wrong-data"
    short = Case("short", "", "", setup=("fault short-status times=0", also.setup[1]))
    assert Catalogue(SmallDriver("shift repeated command")).run_case(short).cause == "wrong-data"


DONE, GAVE_UP, HANG = Ending.DONE, Ending.GAVE_UP, Ending.HANG


@pytest.mark.parametrize(
    ("name", "ending", "cause", "packets"),
    [
        ("asfw.bus-reset.login.orb.first", GAVE_UP, "stopped-after-recovery", [167, 174]),
        ("asfw.drop.read-capacity.orb.first", GAVE_UP, "command-not-repeated", [125, 126]),
        ("asfw.drop.read.orb-pointer-response.first", GAVE_UP, "stopped-at-failed-write", [131]),
        ("asfw.drop.read.orb.first", DONE, "failed-command-ignored", [134, 141]),
        ("asfw.hang.logical-unit-reset", GAVE_UP, "agent-not-reset", [213, 215]),
        ("asfw.report.04-slow-login", DONE, "login-repeated-early", [81, 91]),
        ("bsd-doorbell-ipod-passes", DONE, "linked-to-wrong-orb", [251]),
        ("bsd-login-timeout", GAVE_UP, "no-login", [93, 95]),
        ("bsd-no-timeout", HANG, "waits-for-ever", [212, 248]),
        ("bsd-second-reset", GAVE_UP, "no-login", [166]),
        ("ps2.drop.inquiry.orb.first", GAVE_UP, "command-not-repeated", [89, 90]),
        ("ps2.medium.absent", HANG, "endless-retries", [130, 22879]),
        ("ps2.plain", GAVE_UP, "orb-reused-before-status", [94]),
        ("sol-double-submit", DONE, "orb-reused-before-status", [234, 237]),
        ("sol-excused", GAVE_UP, AFTER_REFUSAL, [1009, 1010]),
        ("sol-login-denied", GAVE_UP, "duplicate-login", [171, 180, 189]),
        ("sol-lost-task", GAVE_UP, "stopped-at-failed-write", [465, 479]),
        ("sol-no-agent-reset-passes", DONE, "agent-not-reset", [190, 191]),
        ("sol-report06-noprobe-fails", GAVE_UP, AFTER_REFUSAL, [238, 239]),
        ("sol-status-not-awaited", GAVE_UP, "command-not-repeated", [210]),
        ("sol-stuck-after-login", GAVE_UP, "stopped-after-recovery", [184, 190]),
    ],
)
def test_a_real_drivers_trace_is_enough_for_its_verdict(samples, name, ending, cause, packets):
    trace = read_trace(samples / "graded" / f"{name}.jsonl.gz")
    result = judge(RunEvidence.of(trace, Outcome(ending), Case(name, "", "")))
    assert (result.verdict, result.cause) == ("fail", cause)
    assert set(packets) <= set(result.packets)


def test_a_packet_that_we_hold_back_is_no_silence_of_the_drivers():
    late = Case("late", "", "", setup=("fault delay kind=agent-reset time=2s",))
    assert Catalogue(SmallDriver()).run_case(late).verdict == "pass"


def test_the_dead_bit_is_named_among_the_fields_that_show_a_failure(tmp_path):
    result = graded("ignore resp", "resp/transport-failure/00/read", tmp_path)
    assert "only resp and the dead bit show the failure" in result.message
