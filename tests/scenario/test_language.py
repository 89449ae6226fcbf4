import gzip
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim import InputError, Simulation
from sbp2sim.scenario import ExpectationFailed, Runner, load_scenario, parse_scenario
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.words import split


def play(scenario):
    records = []
    scenario = parse_scenario(scenario, "s") if isinstance(scenario, str) else scenario
    with Simulation() as sim:
        sim.complete(Runner(sim, scenario, report=records.append).run())
    return records


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nlogn", "s:2: unknown step 'logn'; did you mean 'login'?"),
        ("login exclusiv=no", "unknown option 'exclusiv'; did you mean 'exclusive'?"),
        ("login exclusive=maybe", "exclusive: 'maybe' is not yes or no"),
        ("login lun=1 lun=2", "lun= is given twice"),
        ("logout now", "unexpected 'now'; write: logout"),
        ("target blcks=1", "did you mean 'blocks'"),
        ("target profile=rbc-1979", "did you mean 'rbc-1997'"),
        ("target 2048", "NAME=VALUE"),
        ("login\ntarget blocks=1", "s:2: 'target' lines come before"),
        ("cdb", "cdb is missing"),
        ("cdb 2g", "'2g' is not hex"),
        ("cdb 123", "odd number"),
        ("cdb 00 in=4 out=00", "not both"),
        ("cdb 00 in=999G", "is not between"),
        ("cdb 00 out=@nowhere.bin", "cannot read nowhere.bin"),
        ("wait 5", "not a time with a unit"),
        ("say 'open", "quote is not closed"),
        ("expect good", "right after the step"),
        ("login\nexpect", "say what to expect"),
        ("login\nexpect god", "did you mean 'good'"),
        ("login\nb: expect good", "is by host, not b"),
        ("login\nexpect at=4", "needs data="),
        ("login\nexpect data=0??0", "one whole byte"),
        ("repeat 2\nlogin", "s:1: this 'repeat' has no 'end'"),
        ("end", "no 'repeat' or 'together'"),
        ("repeat 1\n" * 33, "s:33: blocks nest at most 32 deep"),
        ("initiator a\ninitiator a", "s:2: 'a' is declared twice"),
        ("b:", "a step should follow"),
        ("write-quadlet DORBELL", "did you mean 'doorbell'"),
        ("\0\1\2", "not a text file"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_scenario(text, "s")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("press-eject", "s:1: the medium is fixed"),
        ("login\nsubmit", "s:2: host has queued nothing"),
        ("login\ncollect", "no submitted command"),
        ("login target=dsk", "did you mean 'disk'"),
        ("login\nwrite 0 out=00", "whole blocks"),
        ("login\ncdb 00 00 00 00 00 00 out=00...", "TEST UNIT READY gives none"),
        ("unplug\nunplug", "s:2: 'disk' is not on the bus"),
        ("disk: login", "s:1: there is already a node named 'disk'"),
        ("fault drop size=8", "size= has no meaning"),
        ("fault drop sender=dsik", "did you mean 'disk'"),
        ("poke 0 aabbcc length=2", "length is 2, but 3 bytes"),
        ("login\nread 0 buffer=host:1002", "multiple of 4"),
        ("login\nset-password " + "x" * 70_000, "more than 65535 bytes"),
        ("target ordered=no\nlogin\nread 0 notify=no", "unordered"),
        ("fault delay", "needs time="),
        ("".join(f"h{n}: login\n" for n in range(63)), "s:63: a bus holds at most 63"),
    ],
)
def test_a_step_that_cannot_be_taken_names_its_line(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        play(text)


CAPACITY = "target blocks=2048\nlogin\nready\ncdb 25 00 00000000 00 0000 00 in=8\n"
PAST_THE_END = "target blocks=8\nlogin\nready\nread 8\n"


@pytest.mark.parametrize(
    ("text", "line", "field", "expected", "actual"),
    [
        (
            CAPACITY + "expect data=000007fe00000200",
            5,
            "data differs at byte 3",
            "000007fe00000200",
            "000007ff00000200",
        ),
        (CAPACITY + "expect data=000007ff", 5, "data", "4 bytes", "8 (add at=0"),
        (CAPACITY + "expect at=6 data=020000", 5, "data", "9 bytes", "8"),
        (CAPACITY + "expect data=00...", 5, "data differs at byte 2", "00" * 8, "000007ff"),
        (
            CAPACITY + "expect data=??????ff??????01",
            5,
            "data differs at byte 7",
            "??????ff",
            "0000",
        ),
        (CAPACITY + "expect check", 5, "outcome", "check", "good"),
        (CAPACITY + "expect fail", 5, "outcome", "fail", "good"),
        (CAPACITY + "expect good\nexpect dead=yes", 6, "dead", "yes", "no"),
        (CAPACITY + "expect sense=05", 5, "sense", "05", "none"),
        (PAST_THE_END, 4, "outcome", "success", "check (CHECK CONDITION 05/21/00"),
        (PAST_THE_END + "expect data=00...", 5, "outcome", "success", "check"),
        (PAST_THE_END + "expect check 05/24/00", 5, "sense", "05/24/00", "05/21/00 ILLEGAL"),
        ("read 0", 1, "outcome", "success", "not-logged-in"),
        ("login\nexpect data=00", 2, "data", "00", "none"),
        (
            "together\na: login\nb: wait 1ms\nb: login\nend",
            4,
            "outcome",
            "success",
            "access-denied",
        ),
    ],
)
def test_a_miss_gives_line_field_expected_and_actual(text, line, field, expected, actual):
    with pytest.raises(ExpectationFailed) as caught:
        play(text)
    miss = caught.value
    assert (miss.file, miss.line, miss.field) == ("s", line, field)
    assert miss.expected.startswith(expected)
    assert miss.actual.startswith(actual)


@pytest.mark.parametrize(
    "wanted", ["any", "fail", "check", "check 5", "check 05/21", "sense=5/21/0"]
)
def test_ways_to_accept_a_failure(wanted):
    assert play(PAST_THE_END + "expect " + wanted)[-1]["ok"]


def test_quotes_and_comments():
    scenario = parse_scenario(r"""say 'c # d' a#b "e \" f" g\ h 'x=y' # gone""")
    assert scenario.steps[0].values["text"] == 'c # d a#b e " f g h x=y'
    assert parse_scenario("say it's FUA=1 # gone").steps[0].values["text"] == "it's FUA=1"


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("\u201ca b\u201d", "a b"),
        ("\u201ea b\u201c", "a b"),
        ("\u2018a b\u2019", "a b"),
        ("\u2018\u2019", ""),
        ("\u2018it\u2019s\u2019", "it\u2019s"),
        ("@\u201cmy file\u201d", "@my file"),
        ("Bob\u2019s", "Bob\u2019s"),
        ("'\u201ca\u201d'", "\u201ca\u201d"),
        (r"@C:\data\x.bin", r"@C:\data\x.bin"),
        (r'"..\..\my data\1.bin"', r"..\..\my data\1.bin"),
        (r"..\..\_x", r"..\..\_x"),
        (r"a\ b\#\\", "a b#\\"),
    ],
)
def test_typographic_quotes_and_windows_paths(typed, value):
    assert [word.value for word in split(f"{typed} out={typed}")] == [value, value]


def test_a_path_from_windows_is_followed_or_refused(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/x.bin").write_bytes(b"abcd")
    scenario = parse_scenario(r"poke 0 @data\x.bin", folder=tmp_path)
    assert scenario.steps[0].values["data"].content == b"abcd"
    for line in r"poke 0 @C:\data\x.bin", r"insert image=C:\data\x.bin blocks=8":
        with pytest.raises(InputError, match=r"C:\\data\\x\.bin is a Windows path"):
            parse_scenario(line)
    with pytest.raises(InputError, match="quote is not closed"):
        parse_scenario("login password=\u201cabc")


def test_a_compressed_scenario_is_read_whole_or_not_at_all(tmp_path):
    (path := tmp_path / "s.sbp2.gz").write_bytes(packed := gzip.compress(b"login\nlogout\n"))
    assert [step.verb for step in load_scenario(path).steps] == ["login", "logout"]
    path.write_bytes(packed[:-10])
    with pytest.raises(InputError, match="cut short"):
        load_scenario(path)


@pytest.mark.parametrize("text", ["```sbp2\nlogin\n```\n", "<pre>\r\nlogin\r\n</pre>"])
def test_the_fences_of_a_pasted_scenario_are_skipped(text):
    assert [(step.line, step.verb) for step in parse_scenario(text).steps] == [(2, "login")]


def test_together_overlaps_the_initiators_and_repeat_repeats():
    records = play("together\na: wait 2s\nb: repeat 3\nwait 1s\nend\nend\nsay over")
    waits = [
        (record["line"], record["time"] // 10**9) for record in records if record["verb"] == "wait"
    ]
    assert (sorted(waits), records[-1]["time"]) == ([(2, 2), (4, 1), (4, 2), (4, 3)], 3 * 10**9)


PLAIN = """# Gr\u00fc\u00dfe
target blocks=42
b: login
b: ready
b: cdb 25 00 00 00 00 00 00 00 00 00 in=8
expect good data=0000002900000200
"""


@pytest.mark.parametrize(
    "saved",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\n", "\r\n").encode() + b"\x1a",
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace(" ", " \t").replace("\n", " \n\t").encode(),
        PLAIN.replace(" ", "\u00a0").encode(),
        PLAIN.upper().encode(),
        PLAIN.rstrip().encode(),
        PLAIN.replace("b: ", "b:").encode(),
        PLAIN.replace("=42", "=0x2A").replace(" 25 00", " 0x25 0x00,").encode(),
        PLAIN.replace("=42", "=2Ah").replace(" 25 00", " 25h 0h").encode(),
    ],
)
def test_however_it_was_saved_it_gives_the_same(tmp_path, saved):
    (tmp_path / "s.sbp2").write_bytes(saved)
    assert play(load_scenario(tmp_path / "s.sbp2")) == play(PLAIN)


def test_a_data_file_is_found_beside_the_scenario(tmp_path):
    (tmp_path / "my data").write_bytes(b"\1" * 1024)
    text = "login\nready\nwrite 0 out=@'my data'\nread 0 blocks=2\nexpect data='@my data'"
    (tmp_path / "s.sbp2").write_text(text)
    assert play(load_scenario(tmp_path / "s.sbp2"))[-2]["data"] == b"\1" * 1024


words = st.sampled_from(
    ["0", "1", "00", "28", "ff...", "1ms", "b", "disk", "DOORBELL", "ORB_POINTER", "1000", "drop",
     "hang", "fetch-add", "in=8", "in=70000", "out=00...", "as=b", "lun=1", "speed=s3200", "node=b",
     "login=b", "buffer=b:0", "blocks=0", "notify=no", "dummy=yes", "timeout=0", "length=4", "'"]
)  # fmt: skip
lines = st.builds(
    lambda who, verb, rest: " ".join([who, verb, *rest]) + "\nexpect any\n",
    st.sampled_from(["", "", "b:"]),
    st.sampled_from(sorted(STEPS)),
    st.lists(words, max_size=3),
)


@settings(max_examples=150)
@given(st.lists(lines, max_size=25))
def test_any_steps_end_in_an_outcome_or_a_clear_error(candidates):
    def parses(line):
        try:
            return bool(parse_scenario(line))
        except InputError:
            return False

    text = "target removable=yes\nlogin exclusive=no\n" + "".join(filter(parses, candidates))
    try:
        outcome = len(play(text))
    except InputError as error:
        outcome = str(error)
    assert outcome == text.count("\n") or re.match(r"s:\d+: ", outcome)
