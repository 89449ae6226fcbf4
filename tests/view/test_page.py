"""The data behind the page. test_browser.py tests what is drawn from it."""

import copy
import dataclasses
import json
import random
import re
from pathlib import Path
from typing import ClassVar

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from busmodel import Event, Packet
from sbp2sim.protocol.states import FETCH_AGENT, AgentEvent, LoginEvent
from sbp2sim.trace.reader import read_events
from sbp2sim.view.page import layouts
from sbp2sim.view.page.agent_picture import agent_picture
from tests.view.pages import DEMO, MARKUP, Shown, events_of, page_of

READY = "login\nready\n"
RAW = READY + "agent-reset\n"
TEST_UNIT_READY = "00000000 00000000 82900000 00000000 00000000 00000000"


@pytest.fixture(scope="module")
def demo():
    return Shown(DEMO)


@pytest.fixture(scope="module")
def demo_events():
    return events_of(DEMO)


def assert_sound(shown, events):
    """What the scripts rely on, for any input."""
    rows = shown.rows
    packets = sum(isinstance(event, Packet) for event in events)
    assert [number for number in rows["packet"] if number] == list(range(1, packets + 1))
    assert all(0 <= up <= row for row, up in enumerate(rows["above"]))
    for agent in shown.data["agents"]:
        fetches = [orb[4] for orb in agent["orbs"]]
        assert fetches == sorted(fetches)
        assert all(orb[8][0][0] <= orb[4] for orb in agent["orbs"])  # a stage from its fetch on
    assert json.dumps(shown.data)


def test_a_command_holds_its_steps_and_a_step_its_packets(demo):
    assert demo.children(demo.find("WRITE(10) lba 8, 16 blocks → GOOD")) == [
        "fetches ORB 40000480: WRITE(10) lba 8, 16 blocks; end of list",
        "fetch agent 0: ACTIVE -> SUSPENDED (next_ORB is null)",
        "fetches a page table of 2 segments: 4096 at 50001000, 4096 at 50000000",
        "takes 8192 bytes in 4 packets: 01234567 89abcdef 01234567 89abcdef ...",
        "LUN 0 cache: 17 blocks not yet on the medium",
        "status for 40000480 WRITE(10): GOOD",
    ]
    kinds = [text.split()[1] for text in demo.children(demo.find("takes 8192 bytes"))]
    assert kinds == ["read_block_request,", "read_block_response,"] * 4


def test_the_doorbell_belongs_to_the_command_that_it_announces(demo):
    steps = demo.children(demo.find("READ(10) lba 0, 1 block → GOOD"))
    assert steps[0] == "writes DOORBELL"
    assert "reads next_ORB of 40000480 again: 400004c0" in steps


def test_the_demo_is_in_order_and_all_explained(demo, demo_events):
    assert_sound(demo, demo_events)
    assert demo.rows["time"] == sorted(demo.rows["time"])
    rows = zip(demo.texts, demo.whys, demo.shapes, strict=True)
    assert [text for text, why, shape in rows if not why and shape != "note"] == []
    assert demo.find("resets, generation 2") < demo.find("awaits RECONNECT")


def test_state_follows_the_cursor(demo):
    link = demo.find("reads next_ORB of 40000480 again")
    assert demo.agent("steps", link) == ["SUSPENDED", "SUSPENDED", "DOORBELL write"]
    assert (demo.agent("pointer", link), demo.agent("awaited", link)) == ("40000480", None)
    assert demo.agent("awaited", link + demo.rows["arrives"][link]) == "400004c0"
    assert demo.target_status(link) == {
        "Logins": "0: host, LUN 0, connected",
        "Attention": "none waiting",
        "Power": "ACTIVE",
        "Cache": "17 blocks not on the medium",
    }
    assert demo.target_status(demo.find("writes ORB_POINTER"))["Attention"].startswith("06/29/00")
    assert demo.agent("pointer", demo.find("DEAD -> RESET")) is None


def test_a_write_is_explained_by_the_state_that_it_meets():
    shown = Shown(
        f"""{RAW}write-quadlet doorbell
        poke 1000 80000000 00000000 {TEST_UNIT_READY}
        write-block orb_pointer 00000000 00001000
        status
        write-block orb_pointer 00000000 00001000
        status
        abort-task-set
        write-block orb_pointer 00000000 00002000
        bus-reset
        write-quadlet agent_reset
        expect type-error"""
    )
    assert "ignores the doorbell" in shown.why("writes DOORBELL")
    first = shown.find("writes ORB_POINTER = 00001000")
    assert "sends only the address of the first" in shown.whys[first]
    assert "may start a new list" in shown.why("writes ORB_POINTER = 00001000", first)
    ignored = shown.find("writes ORB_POINTER = 00002000")
    assert "DEAD and ignores this" in shown.whys[ignored]
    assert shown.agent("pointer", ignored) == "00001000"
    assert "refused" in shown.why("writes AGENT_RESET", ignored)
    assert "RECONNECT has to come first" in shown.why("fails to write AGENT_RESET")


def test_each_way_that_a_command_can_end():
    shown = Shown(
        f"""target blocks=16
        {READY}queue 00 00 00 00 00 00 notify=no
        queue 28 00 00000010 00 0001 00 in=512
        queue 35 00 00000000 00 0000 00
        submit
        wait 1ms
        agent-reset
        queue 25 00 00000000 00 0000 00 in=8
        submit
        wait 50us
        bus-reset
        reconnect
        queue 00 00 00 00 00 00
        submit
        wait 50us"""
    )
    assert shown.commands()[3:] == [
        "TEST UNIT READY → no status asked for",
        "READ(10) lba 16, 1 block → CHECK CONDITION 05/21/00",
        "SYNCHRONIZE CACHE → dropped (dead agent)",
        "READ CAPACITY → dropped (bus reset)",
        "RECONNECT → done",
        "TEST UNIT READY → no status in this trace",
    ]


def test_two_initiators_with_the_same_addresses_are_kept_apart():
    shown = Shown(
        """login exclusive=no
        b: login exclusive=no
        ready
        b: ready
        together
        write 1 out=aa...
        b: write 2 out=bb...
        end"""
    )
    for command, data in ("lba 1", "aaaaaaaa"), ("lba 2", "bbbbbbbb"):
        steps = shown.children(shown.find(f"WRITE(10) {command}, 1 block → GOOD"))
        assert [data in step for step in steps if step.startswith("takes")] == [True]


def test_bytes_are_those_sent_reserved_bits_included():
    orb = f"ffffffff ffffffff {TEST_UNIT_READY}"
    shown = Shown(f"{RAW}poke 1000 {orb}\nwrite-block orb_pointer 00000000 00001000\nstatus")
    layout, digits, _ = shown.part(shown.find("fetches ORB 00001000"))
    assert digits == orb.replace(" ", "")
    places = {field["name"]: (field["at"], field["width"]) for field in layout["fields"]}
    assert (layout["bits"], places["next_ORB"], places["spd"]) == (32, (16, 48), (133, 3))


def test_a_rom_entry_is_named_and_explained(demo):
    layout, digits, _ = demo.part(demo.find("54004000"))
    [entry] = [field for field in layout["fields"] if field["name"] == "Management_Agent"]
    assert (digits, entry["at"], entry["meaning"]) == (
        "54004000",
        8 * 0x75,
        "register at fffff0010000",
    )


def test_payloads_past_the_budget_are_cut_and_say_so(monkeypatch):
    monkeypatch.setattr(layouts, "PAYLOAD_BUDGET", 2048)
    shown = Shown(f"{READY}write 0 blocks=8 out=ab... page-table=none")
    first = shown.find("read_block_response", shown.find("takes 4096 bytes"))
    assert shown.part(first)[1].count("ab") == 2048
    _, digits, note = shown.part(shown.find("read_block_response", first))
    assert (digits.count("ab"), "1984 more bytes" in note) == (64, True)


def test_packets_alone_give_no_state_that_they_do_not_show(demo_events):
    shown = Shown([event for event in demo_events if event.kind in ("packet", "reset")])
    assert shown.agent("steps", shown.find("reads AGENT_STATE = SUSPENDED"))[1] == "SUSPENDED"
    assert shown.agent("steps", shown.find("agent dead"))[1] == "DEAD"
    for text in "writes DOORBELL", "fetches ORB 40000400", "writes AGENT_RESET":
        assert shown.agent("steps", shown.find(text))[1] is None
    assert shown.target_status(shown.find("writes DOORBELL")) == {"Logins": "0: host, granted"}


def test_a_finding_stands_right_after_its_packet():
    shown = Shown(f"{RAW}write-quadlet doorbell\nready")
    row = shown.shapes.index("finding")
    assert "doorbell-in-reset" in shown.texts[row]
    assert shown.texts[row - 2] == "writes DOORBELL"
    assert "ORB_POINTER" in shown.whys[row]


def test_an_unknown_kind_of_event_still_gets_a_row():
    class Novelty(Event):
        kind: ClassVar[str] = "novelty"

    assert Shown([Novelty()]).texts == ["novelty"]


def test_the_picture_has_every_step_of_the_table():
    drawn = {
        (old, cause, new)
        for old, new, inside in re.findall(
            r'data-old="(\w+)" data-new="(\w+)" data-causes="(.*?)"', agent_picture()
        )
        for cause in inside.split(", ")
    }
    for (old, cause), (_, new) in FETCH_AGENT.items():
        assert drawn & {(old.name, cause, new.name), ("any", cause, new.name)}


@pytest.mark.parametrize("cause", [*AgentEvent, *LoginEvent])
def test_every_cause_in_the_tables_is_explained(demo_events, cause):
    kind = "agent" if isinstance(cause, AgentEvent) else "login"
    event = next(event for event in demo_events if event.kind == kind)
    assert Shown([dataclasses.replace(event, cause=cause.value)]).whys[0].endswith(".")


def test_foreign_text_cannot_end_the_data_block():
    text = page_of(events_of(MARKUP), "</title>").html()
    assert (text.count("</script>"), text.count("</title>\n<link")) == (2, 1)
    assert "<img" not in text
    assert "<!--" not in text


@settings(max_examples=25)
@given(st.integers())
def test_a_damaged_trace_still_makes_a_sound_page(seed):
    chance = random.Random(seed)
    events = events_of(DEMO)[chance.choice((0, 120)) :]
    for _ in range(12):
        here, event = chance.randrange(len(events)), chance.choice(events)
        if isinstance(old := events[here], Packet) and old.data and chance.random() < 0.7:
            content = bytearray(old.data)
            content[chance.randrange(min(len(content), 32))] = chance.randrange(256)
            event = dataclasses.replace(old, data=bytes(content))
        events[here] = copy.copy(event)
    assert_sound(Shown(events), events)


def test_the_trace_of_linux_which_reuses_one_orb():
    path = Path(__file__).parents[2] / "examples" / "linux" / "login.jsonl.gz"
    events = list(read_events(path, pytest.fail))
    shown = Shown(events)
    assert_sound(shown, events)
    inquiry = "INQUIRY standard data, up to 36 bytes → GOOD"
    assert shown.commands()[:2] == ["LOGIN → done", inquiry]
    steps = [text.split()[0] for text in shown.children(shown.find(inquiry))]
    assert steps == ["writes", "fetch", "fetches", "fetch", "sends", "status"]
    assert not [command for command in shown.commands() if "no status" in command]


def test_real_captures(samples):
    captures = sorted((samples / "captures").glob("*.txt"))
    assert captures
    for path in captures:
        events = list(read_events(path, lambda _: None))
        assert_sound(Shown(events), events)
    shown = Shown(read_events(samples / "captures" / "idle-poll.nosy.txt", pytest.fail))
    assert shown.commands() == ["REQUEST SENSE up to 84 bytes → GOOD"]


def test_a_fast_start_command_holds_its_write_and_the_orb_that_it_brought():
    shown = Shown(f"target fast-start=yes\n{READY}read 3")
    command = shown.find("READ(10) lba 3, 1 block → GOOD")
    steps = [text.split()[0] for text in shown.children(command)]
    assert steps == ["writes", "takes", "fetch", "fetch", "sends", "status"]
    taken = shown.find("from FAST_START", command)
    assert (shown.shapes[taken], shown.part(taken)[0]["title"]) == ("mark", "ORB")
    assert len(shown.part(taken)[1]) == 2 * 32


def test_silence_and_a_late_response_are_explained():
    delay = "fault delay kind=data response=yes time=150ms\n"
    events = events_of(f"{READY}{delay}write 0 out=aa...\nexpect any\nwait 1s")
    shown = Shown(events)
    assert_sound(shown, events)
    assert "split timeout" in shown.why("gets no response")
    assert "ignores the response" in shown.why("sends a late response")


def test_no_text_of_a_trace_can_reorder_the_page():
    def reversing(event):
        texts = {f.name: getattr(event, f.name) for f in dataclasses.fields(event)}
        marked = {name: f"{text}\u202e" for name, text in texts.items() if type(text) is str}
        lists = {
            name: [f"{text}\u202e" for text in texts[name]]
            for name in texts.keys() & {"nodes", "pending"}
        }
        return dataclasses.replace(event, **marked, **lists)

    events = events_of(READY + "trip-smart\nwrite 0 out=00...\nexpect any\npower-cycle")
    data = json.dumps(page_of(map(reversing, events), "\u202e").data(), ensure_ascii=False)
    assert "\u202e" not in data
    assert r"disk\\u202e" in data


def test_a_later_status_ends_a_command_without_notify():
    page = Shown(READY + "queue 00 00 00 00 00 00 notify=no\nsubmit\nwait 1ms\nread 0")
    assert page.commands()[-2] == "TEST UNIT READY → no status asked for"
