import re
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim.cli import main
from sbp2sim.events import Note
from sbp2sim.protocol.states import FETCH_AGENT, LOGIN, AgentState
from sbp2sim.storage import loader
from sbp2sim.text import printable
from sbp2sim.trace import decode
from sbp2sim.view.diagrams import sequence_mermaid, sequence_svg, state_mermaid
from sbp2sim.view.diagrams.mermaid import plain
from tests.view.pages import MARKUP, PRODUCT, REMARK, VENDOR, events_of

SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("trace") / "demo.jsonl")
    assert main(["demo", "--trace", path]) == 0
    return path


def show(capsys, *arguments):
    capsys.readouterr()
    assert main(["show", *arguments]) == 0
    return capsys.readouterr().out


def unescaped(text):
    return re.sub(r"#(\d+);", lambda code: chr(int(code[1])), text)


def test_part_of_a_trace_as_mermaid(trace, capsys):
    assert show(capsys, trace, "--mermaid", "--from", "1.223ms", "--to", "1.232ms").split("\n") == [
        "sequenceDiagram",
        "    participant n0 as host",
        "    participant n1 as disk",
        "    n0->>n1: writes DOORBELL",
        "    n1->>n0: reads next_ORB of 40000480 again: 400004c0",
        "    Note over n1: fetch agent 0: SUSPENDED -#62; ACTIVE (next_ORB is set)",
        "",
    ]


def test_verbose_adds_packets_with_dashed_responses(trace, capsys):
    assert "n1-->>n0: #35;2 read_quadlet_response" in show(capsys, trace, "--mermaid", "-v")


def test_svg_arrows_point_from_the_asker_and_text_stays_inside(trace, capsys):
    root = ElementTree.fromstring(show(capsys, trace, "--svg"))
    shapes = list(root)
    lanes = {
        text.text: text.get("x") for text in root.iter(f"{SVG}text") if text.get("text-anchor")
    }
    label = next(n for n, shape in enumerate(shapes) if shape.text == "writes DOORBELL")
    assert re.fullmatch(rf"M{lanes['host']} \d+H{lanes['disk']}", shapes[label - 3].get("d"))
    for text in root.iter(f"{SVG}text"):
        assert 0 <= int(text.get("x")) <= int(root.get("width")) - 7.3 * len(text.text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "1ms"], "add --mermaid or --svg"),
        (["--svg", "--to", "soon"], "--to: "),
        (["--svg", "--from", "9s"], "no event to draw"),
        (["--svg", "--json"], "not allowed with"),
    ],
)
def test_bad_flags(trace, capsys, flags, message):
    assert main(["show", trace, *flags]) == 2
    assert message in capsys.readouterr().err


def test_markup_stays_text_in_svg_and_mermaid():
    events = list(decode(events_of(MARKUP)))
    root = ElementTree.fromstring(sequence_svg(events))
    assert {shape.tag.removeprefix(SVG) for shape in root.iter()} == {"svg", "rect", "path", "text"}
    mermaid = sequence_mermaid(events).replace("<br>", " ")
    assert "<" not in mermaid
    for text in " ".join(shape.text for shape in root.iter(f"{SVG}text")), unescaped(mermaid):
        assert REMARK in text
        assert f"{VENDOR} {PRODUCT}" in text


@given(st.text(st.characters(), max_size=40))
def test_any_text_makes_well_formed_diagrams(text):
    assert unescaped(plain(text)) == printable(text)
    assert not re.search(r"[<>;#%$`*&\"\n]", re.sub(r"#\d+;", "", plain(text)))
    assert ElementTree.fromstring(sequence_svg([Note(text)])).tag == f"{SVG}svg"


def test_the_fetch_agent_without_its_loops():
    assert state_mermaid(FETCH_AGENT, start=AgentState.RESET, loops=False).split("\n    ") == [
        "stateDiagram-v2",
        'state "any state" as any',
        "[*] --> RESET",
        "RESET --> ACTIVE: ORB_POINTER write<br>FAST_START write",
        "ACTIVE --> SUSPENDED: next_ORB is null",
        "ACTIVE --> DEAD: a task failed",
        "SUSPENDED --> ACTIVE: ORB_POINTER write<br>next_ORB is set<br>FAST_START write",
        "SUSPENDED --> DEAD: a task failed",
        "any --> RESET: bus reset<br>AGENT_RESET write",
        "any --> DEAD: task set aborted\n",
    ]


def test_the_other_forms_of_table():
    assert "AWAITING_RECONNECT --> AWAITING_RECONNECT: bus reset\n" in state_mermaid(LOGIN)
    medium = state_mermaid(loader.TRANSITIONS)
    assert "LOADED --> LOCKED: PREVENT\n" in medium
    assert "LOCKED --> LOCKED: EJECT<br>BUTTON\n" in medium  # refusals
