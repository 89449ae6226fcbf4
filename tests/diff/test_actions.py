"""What `--ignore-addresses` passes over and still notices, and what `--all` lists."""

from contextlib import contextmanager
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.diff import all_differences, diff_traces
from sbp2sim.diff.align import align
from tests.commandline import COMMAND, EXAMPLES, cli, process
from tests.diff.recordings import READ_AND_WRITE, TO_HOST, Lines, record, record_anyhow
from tests.sampling import sample

TEST_UNIT_READY = "queue 00 00 00 00 00 00"
READS = [f"queue 28 00 0000000{lba} 00 0001 00 in=512" for lba in range(4)]
#: Steps with a buffer. OPTIONS stands for the way in which the ORB describes it.
STEPS = [
    "write 8 blocks=24 out=0123456789abcd... OPTIONS",
    "read 0 blocks=40 OPTIONS",
    "read 2048 OPTIONS\nexpect any",
    "cdb 12 00 00 00 24 00 in=36 OPTIONS",
    "\n".join([*(f"{read} OPTIONS" for read in READS), "submit", *["collect"] * 4]),
    "\n".join([*(f"{read} OPTIONS\nsubmit" for read in READS), *["collect"] * 4]),
    f"{READS[0]} notify=no OPTIONS\nqueue dummy=yes\n{TEST_UNIT_READY}\nsubmit\nwait 1ms",
    "fault rcode kind=data\nread 0 blocks=9 OPTIONS\nexpect any",
    "bus-reset\nreconnect",
    "query-logins",
    "set-password 'more than eight bytes'",
    "agent-state\nagent-reset",
]
#: A new command does change what AGENT_STATE says, and when a failure's AGENT_RESET is written.
INDEPENDENT_STEPS = [step for step in STEPS if "expect" not in step and "agent-state" not in step]


@contextmanager
def moved_memory():
    """The reference driver's memory lies elsewhere, and it uses each ORB again at once."""
    with mock.patch.multiple(
        "sbp2sim.initiator.heap", SMALL=0x6123_4000, LARGE=0x7000_0000, MIN_FREE_SMALLEST=0
    ):
        yield


def scenario(*steps, login="login", target=""):
    return "\n".join([f"target blocks=2048 {target}", login, "ready", *steps, ""])


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(STEPS), min_size=1, max_size=6),
    st.sampled_from(["login", "login doorbell=yes", "login fast-start=yes"]),
    st.sampled_from(["", "page-table=unrestricted"]),
)
def test_a_driver_whose_memory_moved_did_the_same(tmp_path_factory, steps, login, options):
    folder, text = tmp_path_factory.mktemp("moved"), scenario(*steps, login=login)
    a = record(folder, text.replace("OPTIONS", ""), "a", fast_start=True)
    with moved_memory():
        b = record(folder, text.replace("OPTIONS", options), "b", fast_start=True)
    assert diff_traces(a, b, ignore_addresses=True) is None
    assert diff_traces(a, b).note.startswith("only addresses differ; --ignore-addresses")
    assert len(all_differences(a, b)) == 1


@pytest.fixture
def moved(tmp_path):
    with moved_memory():
        return Lines(record(tmp_path, name="moved"))


def test_any_other_change_to_a_packet_is_still_noticed(trace, moved):
    """Each packet is changed in a byte that is no address, if it has one."""
    places = {32: 19, 512: 100, 2048: 2047, 4: 0, 8: 1, 16: 3, 24: 1}
    changed = [n for n in moved.find(kind="packet") if moved.records[n]["data"]]
    missed = []
    for line in sample(changed, 3):
        other = moved.flipped(line, places[moved.records[line]["length"]], 0x10)
        difference = diff_traces(trace, other, ignore_addresses=True)
        if difference is None:
            missed.append(moved.records[line])
    # What is written to DOORBELL, and a link's reserved bits, mean nothing.
    assert {(r.get("offset"), r["length"]) for r in missed} <= {("fffff0010030", 4), (None, 8)}


def test_plain_diff_says_if_more_than_addresses_differ(trace, moved):
    other = moved.flipped(moved.starting("01234567", **TO_HOST)[1], 9, 0xFF)
    assert "--ignore-addresses shows what else differs" in str(diff_traces(trace, other))
    difference = diff_traces(trace, other, ignore_addresses=True)
    assert (difference.command, difference.field) == ("READ(10) lba 8, 8 blocks", "data byte 2057")
    assert difference.b.line == moved.starting("01234567", **TO_HOST)[1]
    assert [each.field for each in all_differences(trace, other)] == ["address", "data byte 2057"]
    assert diff_traces(moved.path, other).note is None


def hand_made_list(first, second, third, links):
    """Three ORBs of TEST UNIT READY, INQUIRY without data, and TEST UNIT READY."""
    cdbs = "000000000000", "120000000000", "000000000000"
    pokes = [
        f"poke {at:x} {link:016x} 0000000000000000 82900000 {cdb} 000000000000"
        for at, link, cdb in zip((first, second, third), links, cdbs, strict=True)
    ]
    return scenario(*pokes, "agent-reset", f"write-block ORB_POINTER {first:016x}", "wait 2ms")


def test_a_wrong_link_is_noticed(tmp_path):
    null = 1 << 63
    a = record(tmp_path, hand_made_list(0x1000, 0x1020, 0x1040, (0x1020, 0x1040, null)), "a")

    def differences(*links):
        b = record(tmp_path, hand_made_list(0x8000, 0x7000, 0x9000, links), "b")
        return [(d.field, d.expected) for d in all_differences(a, b, ignore_addresses=True)]

    assert differences(0x7000, 0x9000, null | 0x1234) == []
    assert differences(0x9000, 0x9000, null) == [
        ("removed", "INQUIRY standard data, up to 0 bytes")
    ]
    assert differences(0x7000, null, null) == [("removed", "TEST UNIT READY")]
    assert differences(0x7000, 0x7000_0000_0000, null) != []


def test_a_link_that_the_target_does_not_follow_is_noticed(trace, moved):
    last = moved.starting("80000000", length=32, source="ffc1")[-1]
    (difference,) = all_differences(trace, moved.flipped(last, 0, 0x80), ignore_addresses=True)
    assert difference.actual == "a link that the target does not follow"


@pytest.mark.parametrize("wrong", ["the next", "an earlier", "swapped"])
def test_a_status_for_the_wrong_orb_is_noticed(tmp_path, wrong):
    text = scenario(*[TEST_UNIT_READY] * 3, "submit", *["collect"] * 3)
    a = record(tmp_path, text, "a")
    b = Lines(record(tmp_path, text, "b"))
    earlier, first, second, _ = b.find(length=8, **TO_HOST)[-4:]
    blocks = {line: b.records[line]["data"] for line in (earlier, first, second)}
    if wrong == "swapped":
        b.records[second]["data"] = blocks[first]
    other = b.changed(first, data=blocks[earlier if wrong == "an earlier" else second])
    difference = diff_traces(a, other, ignore_addresses=True)
    assert difference.subject.startswith("the status block of TEST UNIT READY")
    assert difference.a.line == first
    assert "only addresses" not in str(diff_traces(a, other))


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ("in=1024", "size of the buffer"),
        ("in=1024 page-table=unrestricted", "size of the buffer"),
        ("in=512 max-payload=256", "max_payload"),
        ("in=512 speed=s200 max-payload=1024", "spd"),
    ],
)
def test_what_an_orb_says_of_its_buffer_is_compared(tmp_path, options, field):
    a, b = (
        record(tmp_path, scenario(f"cdb 28 00 00000000 00 0001 00 {given}"), name)
        for name, given in (("a", "in=512"), ("b", options))
    )
    assert diff_traces(a, b, ignore_addresses=True).field == field


def test_data_in_the_wrong_part_of_its_buffer_is_noticed(trace, moved):
    first, second = moved.starting("01234567", **TO_HOST)[:2]
    other = moved.changed(second, offset=moved.records[first]["offset"])
    difference = diff_traces(trace, other, ignore_addresses=True)
    assert (difference.expected, difference.actual) == ("0 to 4095", "0 to 2047")


def test_a_spare_doorbell_write_is_one_difference(tmp_path):
    a = record(tmp_path, scenario("read 0", "read 1"), "a")
    b = record(tmp_path, scenario("read 0", "write-quadlet DOORBELL", "read 1"), "b")
    (difference,) = all_differences(a, b, ignore_addresses=True)
    assert (difference.field, difference.actual) == ("added", "DOORBELL")
    assert diff_traces(b, a, ignore_addresses=True).field == "removed"


@pytest.mark.parametrize("ignore_addresses", [False, True])
@pytest.mark.parametrize("login", ["login", "login doorbell=yes"])
@pytest.mark.parametrize("new", ["read 0", "read 7 blocks=20", "write 100 out=00..."])
def test_one_inserted_command_is_one_difference(tmp_path, login, new, ignore_addresses):
    steps = ["read 0"] * 5
    a = record(tmp_path, scenario(*steps, *steps, "logout", login=login), "a")
    b = record(tmp_path, scenario(*steps, new, *steps, "logout", login=login), "b")
    (added,) = all_differences(a, b, ignore_addresses=ignore_addresses)
    (removed,) = all_differences(b, a, ignore_addresses=ignore_addresses)
    assert (added.field, removed.field) == ("added", "removed")
    assert added.actual == removed.expected == added.command
    shown = cli("show", b).out.splitlines()
    assert [line[0] for line in added.change].count("+") >= 3
    assert all(line[1:] in shown for line in added.change if line[0] == "+")


@settings(max_examples=15)
@given(st.data(), st.lists(st.sampled_from(INDEPENDENT_STEPS), max_size=5), st.booleans())
def test_that_holds_wherever_it_is_inserted(tmp_path_factory, data, steps, doorbell):
    new = data.draw(st.sampled_from(["read 0", "cdb 00 00 00 00 00 00", "write 500 out=11..."]))
    at, folder = data.draw(st.integers(0, len(steps))), tmp_path_factory.mktemp("inserted")
    steps, login = [step.replace("OPTIONS", "") for step in steps], f"login doorbell={doorbell}"
    a = record(folder, scenario(*steps, "read 1", login=login), "a")
    b = record(folder, scenario(*steps[:at], new, *steps[at:], "read 1", login=login), "b")
    assert [each.field for each in all_differences(a, b)] == ["added"]
    assert [each.field for each in all_differences(b, a)] == ["removed"]


def test_all_lists_each_change_in_order(tmp_path, trace):
    text = READ_AND_WRITE.replace("read 2048", "read 2049").replace("read 5\nlogout", "logout")
    other = record(tmp_path, text.replace("ready", "ready\nquery-logins"), "other")
    ran = cli("diff", "--all", trace, other)
    headings = [line for line in ran.out.splitlines() if line[:1].isdigit()]
    assert ran.status == 1
    assert headings[0] == "1. added: QUERY LOGINS"
    assert headings[1].endswith(": CDB byte 5: expected 00, actual 01")
    assert headings[2:] == ["3. removed: READ(10) lba 5, 1 block", "3 differences"]
    (result,) = cli("diff", "--all", "--json", trace, other).records
    assert [each["field"] for each in result["differences"]] == ["added", "CDB byte 5", "removed"]
    piped = process(*COMMAND, "diff", "--all", trace, "-", input=other.read_text())
    assert piped.out == ran.out.replace(str(other), "standard input")


@pytest.mark.parametrize("flag", ["time", "labels", "events"])
def test_the_stricter_flags_go_with_both(tmp_path, trace, moved, flag):
    assert all_differences(trace, moved.path, ignore_addresses=True, **{flag: True}) == []
    other = record(tmp_path, READ_AND_WRITE.replace("ready", "agent-state\nready"), "other")
    assert len(all_differences(trace, other, **{flag: True})) > (flag != "events")


def test_all_misses_nothing_that_plain_diff_finds(trace, lines):
    line = lines.starting("c0ffee", **TO_HOST)[0] + 1  # its status, where src says: end of list
    line = next(n for n in lines.find(length=8, **TO_HOST) if n >= line)
    assert [d.field for d in all_differences(trace, lines.flipped(line, 0, 0x40))] == ["src"]


def test_a_capture_is_compared_as_far_as_it_shows(tmp_path, trace, moved):
    cli("convert", moved.path, capture := tmp_path / "run.nosy")
    assert all_differences(trace, capture, ignore_addresses=True) == []


@pytest.mark.parametrize("folder", ["basics", "faults"])
def test_the_examples_do_the_same_in_other_memory(tmp_path, folder):
    for path in sorted((EXAMPLES / folder).glob("*.sbp2")):
        record_anyhow(path, a := tmp_path / "a.jsonl")
        with moved_memory():
            record_anyhow(path, b := tmp_path / "b.jsonl")
        assert all_differences(a, b, ignore_addresses=True) == [], path


def edit_distance(a, b):
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b):
            row.append(min(above[j] + (x != y), above[j + 1] + 1, row[j] + 1))
    return row[-1]


@given(st.text("abc", max_size=12), st.text("abc", max_size=12), st.sampled_from([1, 2, 1000]))
def test_an_alignment_keeps_all_items_and_has_the_fewest_edits(a, b, limit):
    with mock.patch("sbp2sim.diff.align.MAX_EDITS", limit):
        pieces = list(align(a, b, [str]))
    assert ["".join("".join(piece[side]) for piece in pieces) for side in (0, 1)] == [a, b]
    assert all(x == y for x, y, paired in pieces if paired)
    edits = sum(max(len(x), len(y)) for x, y, paired in pieces if not paired)
    assert edits == edit_distance(a, b) or limit < 1000


def test_a_long_insertion_among_other_changes_is_one_piece():
    a = [*range(2000)]
    b = [-1, *a[1:500], *range(5000, 7000), *a[500:1999], -2]
    pieces = [(len(x), len(y)) for x, y, paired in align(a, b, [int]) if not paired]
    assert pieces == [(1, 1), (0, 2000), (1, 1)]
