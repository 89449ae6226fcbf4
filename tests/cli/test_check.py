"""The check command, and --check on a live run."""

import json

import pytest

from sbp2sim.check import RULES
from sbp2sim.cli import main
from sbp2sim.cli.check import LiveCheck
from sbp2sim.errors import InputError
from sbp2sim.simulation import Simulation

CLEAN = "login\nready\nread 0\n"
ERROR = "login\nready\nread 0 max-payload=4096\n"
WARNING = "login\nready\nwrite 0 out=a5...\nlogout\n"


@pytest.fixture
def record(tmp_path):
    def record(text):
        scenario, trace = tmp_path / "run.sbp2", tmp_path / "run.jsonl"
        scenario.write_text(text)
        assert main(["run", "-q", str(scenario), "--trace", str(trace)]) == 0
        return str(trace)

    return record


@pytest.mark.parametrize(
    ("text", "status", "summary"),
    [(CLEAN, 0, "no findings"), (WARNING, 0, "1 warning"), (ERROR, 1, "1 error")],
)
def test_only_an_error_fails(record, capsys, text, status, summary):
    assert main(["check", record(text)]) == status
    assert capsys.readouterr().out.splitlines()[-1].startswith(f"{summary} in ")


def test_a_trace_without_packets_is_no_success(record, capsys):
    assert main(["check", record("wait 1ms")]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert "holds no packets, so nothing was checked" in err


def test_a_finding_comes_with_its_event_step_and_advice(record, capsys):
    main(["check", record(ERROR)])
    title, *rest = capsys.readouterr().out.splitlines()
    assert title.startswith("error: payload-too-large by host at ")
    text = " ".join(" ".join(rest).split())
    assert "event disk -> host fetches ORB" in text
    assert "step line 3: read 0 max-payload=4096 advice max_payload n means" in text


def test_a_flood_is_summed_up_and_advised_on_once(record, capsys):
    main(["check", record(ERROR + "repeat 99\nread 0 max-payload=4096\nend")])
    out = capsys.readouterr().out
    assert (out.count("error:"), out.count("advice")) == (4, 1)
    assert "by host, 97 more times; the last at" in out
    assert "100 errors in" in out


def test_json_has_a_line_for_each_finding(record, capsys):
    assert main(["check", "--json", record(ERROR + "write 0 out=a5...\nlogout")]) == 1
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert first.keys() == {
        *("rule", "severity", "time", "packet", "node", "message", "advice"),
        *("count", "line", "event"),
    }
    assert (first["rule"], first["line"]) == ("payload-too-large", 3)
    assert (first["event"]["kind"], first["event"]["max_payload"]) == ("command_orb", 10)
    assert (second["rule"], second["severity"]) == ("logout-with-unflushed-data", "warning")


def test_ignored_rules_neither_show_nor_fail(record, capsys):
    assert main(["check", record(ERROR), "--ignore", "late-reconnect, payload-too-large"]) == 0
    assert capsys.readouterr().out.startswith("no findings")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["x", "--ignore", "late-reconect"], "late-reconnect"),
        ([], "give either a TRACE or --rules"),
        (["no-such-trace.jsonl"], "no-such-trace.jsonl"),
    ],
)
def test_unusable_arguments(capsys, arguments, cause):
    assert main(["check", *arguments]) == 2
    assert cause in capsys.readouterr().err


def test_the_rules_can_be_listed(capsys):
    assert main(["check", "--rules"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[:2] for line in lines] == [[rule.name, rule.severity] for rule in RULES]


def test_text_from_a_trace_stays_text(record, capsys):
    trace = record(ERROR)
    with open(trace) as file:
        text = file.read().replace('"host"', r'"\u001b[2Jhost"').replace("read 0", r"\u0007read 0")
    with open(trace, "w") as file:
        file.write(text)
    assert main(["check", trace]) == 1
    out = capsys.readouterr().out
    assert r"\x1b[2Jhost" in out
    assert out.replace("\n", "").isprintable()


@pytest.mark.parametrize(("payload", "passes"), [(2048, True), (4096, False)])
def test_a_live_check_speaks_at_once_on_standard_error(capsys, payload, passes):
    with Simulation() as simulation:
        live = LiveCheck(simulation)
        simulation.add_target()
        session = simulation.complete(simulation.add_initiator().login())
        inquiry = session.command(bytes.fromhex("120000002400"), 36, max_payload=payload)
        simulation.complete(inquiry)
        out, err = capsys.readouterr()
        assert (out, "payload-too-large" not in err) == ("", passes)
        assert live.finish() is passes
        assert live.finish() is passes


def test_a_live_check_can_insist_on_packets():
    with Simulation() as simulation:
        live = LiveCheck(simulation)
        simulation.add_target()
        with pytest.raises(InputError, match="sends packets"):
            live.require_packets()
        simulation.complete(simulation.add_initiator().login())
        live.require_packets()
