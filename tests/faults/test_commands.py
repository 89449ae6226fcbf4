"""Faults that act on a command, and the ways to select a packet by what it serves."""

import pytest

from sbp2sim import Fault, InputError, Simulation
from sbp2sim.replay import replay_trace
from sbp2sim.scenario import Runner, parse_scenario

FIFO = 0x1_0000_0040  # that of the first login


@pytest.fixture
def run(tmp_path):
    """Run a scenario after a login, check that it replays, and give its events."""

    def run(text, target=""):
        scenario = parse_scenario(f"target {target}\nlogin\nready\nsay go\n{text}", "test")
        events = []
        with Simulation(tmp_path / "trace.jsonl") as sim:
            sim.subscribe(events.append)
            sim.complete(Runner(sim, scenario).run())
        result = replay_trace(tmp_path / "trace.jsonl")
        assert result.equal, str(result.difference)
        return events[[event.kind for event in events].index("note") :]

    return run


def statuses(events):
    """Each status block of a command in hex, without the ORB's address."""
    blocks = [e.data for e in events if e.kind == "packet" and e.offset == FIFO and e.is_request]
    return [(block[:2] + block[8:]).hex() for block in blocks]


def hits(events):
    return [event.text for event in events if event.kind == "fault"]


@pytest.mark.parametrize(
    ("options", "block"),
    [
        ("sbp-status=09", "4909"),
        ("sbp-status=function-rejected dead=no", "4109"),
        ("resp=3", "7900"),
        ("run=yes dead=yes", "4900"),
        ("status=busy", "4a0008000000"),
        ("status=good run=yes", "420000000000"),
        ("sfmt=3", "4200c0000000"),
        ("sense=03/0c/00 sfmt=1", "4d0042030c00" + "00" * 12),
        (
            "sense=06/2a/01 sense-bits=eom,filemark information=ff",
            "4d0002e62a01000000ff" + "00" * 8,
        ),
        ("sense=00/00/00 sense-bits=ili run=half", "4d000290000000000400" + "00" * 8),
    ],
)
def test_answer_gives_these_bytes(run, options, block):
    assert statuses(run(f"fault answer {options}\nread 0 blocks=4\nexpect any")) == [block]


def test_answer_runs_as_much_as_it_says(run):
    for how, first, second in ("no", "00", "00"), ("half", "77", "00"), ("yes", "77", "77"):
        run(
            f"fault answer command=write run={how} sense=0b/00/00\n"
            "write 0 blocks=2 out=77...\nexpect sense=0b/00/00\n"
            f"read 0\nexpect data={first}...\nread 1\nexpect data={second}..."
        )


def test_answer_waits_for_a_command_that_does_not_fail_by_itself(run):
    text = (
        "fault answer run=yes sense=01/18/00\nread 999\nexpect sense=05/21/00\nread 0\nexpect any"
    )
    assert len(hits(run(text, "blocks=8"))) == 1


def test_answer_can_lose_the_cache(run):
    events = run(
        "write 0 out=77...\nfault answer command=flush sense=03/0c/00 sfmt=1 lose-cache=yes\n"
        "cdb 35 00 00000000 00 0000 00\nexpect any\nread 0\nexpect data=00..."
    )
    assert [e.value for e in events if e.kind == "unit" and e.topic == "lost"] == ["1 cached block"]


@pytest.mark.parametrize(
    ("options", "first", "shift"), [("shift=4", 0x41, 4), ("shift=0 unsolicited=yes", 0x81, 0)]
)
def test_a_stray_status_comes_before_the_commands_own(run, options, first, shift):
    events = run(f"fault stray-status {options} time=5ms\nread 0")
    stray, own = [e for e in events if e.kind == "packet" and e.offset == FIFO]
    assert stray.data[0] == first
    assert int.from_bytes(stray.data[2:]) == int.from_bytes(own.data[2:]) + shift
    assert own.time - stray.time > 5_000_000


@pytest.mark.parametrize(("immed", "early"), [("00", False), ("02", True)])
def test_a_slow_flush_returns_before_its_work_only_with_immed(run, immed, early):
    flush = f"cdb 35 {immed} 00000000 00 0000 00"
    events = run(
        f"write 0 out=77...\nfault slow time=2s\n{flush}\nsay done\nwait 3s", "profile=sbc"
    )
    done = [event.time for event in events if event.kind == "note"][-1]
    (flushed,) = [e.time for e in events if e.kind == "unit" and (e.topic, e.value) == ("cache", 0)]
    assert (flushed > 2e9, done < flushed) == (True, early)


def test_a_window_can_begin_at_the_first_match(run):
    for fault in "spin-up time=1s", "check sense=02/04/01 duration=1s start=first-match":
        refused = "read 0\nexpect sense=02/04/01"
        run(f"fault {fault}\nwait 9s\n{refused}\nwait 990ms\n{refused}\nwait 20ms\nready\nread 0")


def test_a_packet_is_selected_by_its_command_or_function(run):
    events = run(
        "fault busy kind=status command=write\n"
        "fault busy kind=management-status function=logout\n"
        "fault busy kind=management-orb function=query-logins response=yes\n"
        "read 0\nsay w\nwrite 0 out=00...\nlogical-unit-reset\nsay q\nquery-logins\nsay l\nlogout"
    )
    assert [
        e.text[0] if e.kind == "note" else "!" for e in events if e.kind in ("note", "fault")
    ] == list("gw!q!l!")


def test_a_fault_can_wait_for_another(run):
    events = run(
        "fault drop kind=data after=bus-reset\nfault bus-reset kind=status command=write\n"
        "read 0\nwrite 0 out=00...\nexpect any\nreconnect\nread 0\nexpect transport-failure"
    )
    assert [event.action for event in events if event.kind == "fault"] == ["bus-reset", "drop"]


@pytest.mark.parametrize(
    ("action", "options", "message"),
    [
        ("drop", {"kind": "orb", "command": "read"}, "command= selects only kind=page-table"),
        ("drop", {"kind": "management-agent", "function": "login"}, "function= selects only"),
        ("drop", {"kind": "management-orb", "function": "login"}, "add response=yes"),
        ("drop", {"start": "first-match"}, "start= needs duration="),
        ("answer", {"sfmt": 1}, "need sense="),
        ("answer", {"status": "40"}, "does not fit in 6 bits"),
        ("stray-status", {"shift": 0}, "the command's own"),
    ],
)
def test_what_cannot_work_is_refused(action, options, message):
    with pytest.raises(InputError, match=message):
        Fault(action, options)
