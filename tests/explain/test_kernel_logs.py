"""Kernel messages, in the forms that the drivers' sources give them."""

import io
import re
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.explain import systems
from sbp2sim.explain.files import explain
from sbp2sim.explain.messages import freebsd, old_linux, scsi
from sbp2sim.scenario import parse_scenario
from tests.explain.linux_faults import CASES, LOGS, names_the_fault
from tests.explain.samples import BSD, CORE, NEW, OLD, SAMPLES, SD
from tests.trace.captures.pastes import PACKINGS, PASTES, wrapped
from tests.trace.captures.texts import TEXTS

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
    tables = [system.messages for system in systems.SYSTEMS] + [
        scsi.SCSI,
        freebsd.CAM,
        freebsd.UNIT_STATUS,
    ]
    text = " ".join(ALL.split())
    for message in sum(tables, old_linux.ABORTED_COMMAND):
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


@pytest.mark.parametrize("part", [slice(0, 34), slice(34, 86), slice(86, 126), slice(126, None)])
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
    assert [(line.line, line.text) for line in result.unknown] == [(3, f"{NEW}something new")]
    assert result.notes == ["Left out: 2 lines about disks not on FireWire."]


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
