"""The fields that a finding marks, for each mistake of the checker's own tests."""

import pytest

from sbp2sim.check import RULES
from sbp2sim.view.page.faulty_fields import FIELDS, RESERVED
from tests.check.rig import orb, run
from tests.check.test_rules import CASES, CHOICE
from tests.view.pages import Shown


def marked(scenario, rule):
    shown = Shown(scenario)
    row = shown.find(f" {rule}: ")
    part, places = shown.data["faulty"][row]
    layout = shown.part(row, part)[0]
    names = [field["name"] for field in layout["fields"]] + [layout["rest"]]
    return [(place, "reserved" if place == RESERVED else names[place]) for place in places]


def test_the_table_names_only_rules():
    assert FIELDS.keys() <= {rule.name for rule in RULES}


@pytest.mark.parametrize(("rule", "text"), {r: t for r, t in CASES if r in FIELDS}.items())
def test_a_finding_about_bytes_marks_some(rule, text):
    assert marked(CHOICE.sub(r"\1", text), rule)


def test_only_the_wrong_element_of_a_page_table_is_marked():
    table = "poke 4000 0200 000000005000 0000 000000006000\n"
    read = "poke 1000 80000000 00000000 ffc10000 00004000 8a980002 28000000 00000000 01000000\n"
    found = marked(run(table + read), "bad-page-table")
    assert found == [(2, "segment_length"), (3, "segment_base")]


def test_a_misaligned_link_is_not_blamed_on_the_buffer():
    stored = orb(0x1000, "00000000 00001041") + orb(0x1040)
    assert marked(run(stored), "misaligned-address") == [(1, "next_ORB")]
