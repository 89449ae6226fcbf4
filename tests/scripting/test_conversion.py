"""A recording as a scenario."""

import math

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from sbp2sim.check import Checker
from sbp2sim.errors import InputError
from sbp2sim.scenario import Runner, load_scenario, parse_scenario
from sbp2sim.scripting.conversion import convert
from sbp2sim.scripting.text import ScriptLine, folded
from sbp2sim.simulation import Simulation
from sbp2sim.trace import decode, read_events
from tests.commandline import cli
from tests.scripting import generated


def record(scenario, limit=math.inf, **options):
    events = []
    with Simulation() as simulation:
        simulation.subscribe(events.append)
        simulation.subscribe(lambda event: len(events) <= limit or reject())
        simulation.complete(Runner(simulation, scenario, **options).run())
    return events


def record_text(text, limit=math.inf):
    return record(parse_scenario(text), limit, on_unmet=lambda failure: None)


def results(events):
    """The status blocks without their ORBs' addresses, and the errors."""
    statuses = [e for e in decode(events) if e.kind == "status"]
    checker = Checker()
    findings = [found for event in events for found in checker.feed(event)] + checker.finish()
    errors = sorted(x.rule for x in findings for _ in range(x.count) if x.severity == "error")
    return [(e.request, e.block[:2], e.block[8:]) for e in statuses], errors


def steps_of(events):
    """The lines of the scenario, once it is seen to run as recorded."""
    converted = convert(events, "t", None)
    assert converted.difference is None
    assert results(record(parse_scenario(converted.text))) == results(events)
    return [line for line in converted.text.splitlines() if line and not line.startswith("#")]


def test_the_reference_driver_gives_the_steps_that_drove_it():
    text = """\
target blocks=64
discover
login reconnect=2 doorbell=no
expect good
cdb test-unit-ready
expect check 06/29/00
agent-reset
write 3 blocks=9 out=c0ffee... fua=yes
expect good
repeat 5
  read 3 max-payload=512
  expect good data=c0ffee...
end
read 20 blocks=2
expect good data=00...
repeat 4
  read next blocks=2
  expect good data=00...
end
wait 2s
mark-bad 40
read 40
expect check 03/11/00
bus-reset
reconnect
expect good
logout
expect good
"""
    assert steps_of(record(parse_scenario(text))) == text.splitlines()


def test_a_fault_at_a_packets_number_is_set_by_kind_before_its_step():
    text = "login\nready\nread 0 blocks=16\nwrite 1 blocks=16 out=a5...\n"
    packets = [e for e in decode(record_text(text), packets=True) if e.kind == "packet"]
    number = [e.number for e in packets if e.role == "data" and e.packet.is_request][6]
    assert steps_of(record_text(f"fault bus-reset packet={number}\n{text}"))[-3:] == [
        "fault bus-reset kind=data skip=2",
        "write 1 blocks=16 out=a5...",
        "expect bus-reset",
    ]


def test_a_race_stays_a_race_and_the_rest_is_ordinary():
    lines = steps_of(
        record_text(
            "login doorbell=no\nready\n"
            "poke 1000 80000000 00000000 ffc10000 00008000 8a900200 28000000 00050000 01000000\n"
            "answer orb after=300us\nwrite-register ORB_POINTER 1000\nwait 20us\n"
            "write-register ORB_POINTER 1000\nstatus\nread 7"
        )
    )
    assert [line.partition("  #")[0] for line in lines[-10:]] == [
        "orb 00001000 read-10 lba=5 blocks=1 data-offset=00008000 direction=in data-size=512",
        "answer orb after=300us",
        "write-register ORB_POINTER 00001000",
        "wait 20us",
        "write-register ORB_POINTER 00001000",
        "expect conflict-error",
        "status",
        "expect good data=00...",
        "read 7",
        "expect good data=00...",
    ]


@pytest.mark.parametrize(
    "target",
    [
        "target quirks=ipod max-reconnect=5",
        "target luns=3 spin-up=1.5s vendor='A B' firmware-revision=0x10\nlun 1 profile=cdrom",
        "target name=one\ntarget name=two profile=sbc write-cache=no",
    ],
)
def test_only_the_settings_that_were_given_come_back(target):
    lines = steps_of(record_text(f"{target}\nlogin"))
    assert sorted(" ".join(lines[: lines.index("discover")]).split()) == sorted(target.split())


def test_an_image_is_not_needed_again_and_long_data_is_kept_once(tmp_path):
    (image := tmp_path / "disk.img").write_bytes(data := bytes(range(251)) * 512)
    (tmp_path / "source").write_bytes(data)
    (tmp_path / "a.sbp2").write_text(
        "login\nready\nread 0 blocks=251\nwrite 0 out=@source[512:1536]\nread 0 blocks=2"
    )
    assert cli("run", tmp_path / "a.sbp2", "--image", image, "--trace", tmp_path / "t").status == 0
    image.unlink()
    out = tmp_path / "my out.sbp2"
    assert cli("convert", tmp_path / "t", out).status == 0
    assert (tmp_path / "my out.data").stat().st_size == len(data) + 512
    assert "target blocks=251" in out.read_text()
    assert cli("run", out).status == 0


def test_repeats_nest():
    lines = [ScriptLine(step) for step in ["x", *(["a"] * 4 + ["b", "c"]) * 3, "y", "y"]]
    assert list(folded(lines)) == [
        *("x", "repeat 3", "  repeat 4", "    a", "  end", "  b", "  c", "end", "y", "y"),
    ]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_generated_run_with_faults_converts(seed):
    try:
        events = record_text(generated.scenario(seed), 5000)  # an ORB list may loop
    except InputError:
        reject()
    assert steps_of(events)


def test_every_recorded_driver_converts(samples, tmp_path):
    paths = [*samples.glob("drivers/*.jsonl.gz"), *samples.glob("graded/*.jsonl.gz")]
    converted = 0
    for path in sorted(paths):
        events = list(read_events(path, print))
        if any(event.kind == "target" for event in events):
            out = tmp_path / "out.sbp2"
            assert cli("convert", path, out).status == 0, path
            assert results(record(load_scenario(out))) == results(events), path
            assert len(out.read_text().splitlines()) < 300, path
            converted += 1
    assert converted


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("idle-poll", "cdb request-sense allocation=84 in=84"),
        ("direct-buffer", "cdb read-10 lba=0 blocks=92 in=92"),
    ],
)
def test_a_capture_without_a_login_gets_one(samples, tmp_path, name, step):
    out = tmp_path / "c.sbp2"
    assert cli("convert", samples / f"captures/{name}.nosy.txt", out).status == 0
    assert "is assumed" in out.read_text()
    assert f"\nlogin\nready\n{step}" in out.read_text()
    assert cli("run", out).status == 0


def test_a_whole_capture_keeps_its_login_and_what_was_on_the_medium(tmp_path):
    (tmp_path / "a.sbp2").write_text(
        "target vendor=OTHER\nfill 4 77...\nlogin\nready\ncdb inquiry allocation=36 in=36\n"
        "bus-reset\nreconnect\nread 4"
    )
    assert cli("run", tmp_path / "a.sbp2", "--trace", tmp_path / "t").status == 0
    assert cli("convert", tmp_path / "t", tmp_path / "t.nosy").status == 0
    out = tmp_path / "c.sbp2"
    assert cli("convert", tmp_path / "t.nosy", out).status == 0
    text = out.read_text()
    assert "assumed" not in text
    assert "fill 4 77..." in text
    assert "# the device sent 0e" in text
    assert "reconnect\nexpect good\nread 4\nexpect good data=77..." in text
    assert cli("run", out).status == 0
