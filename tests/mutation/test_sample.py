"""A sample of `make mutation`, and its lists."""

import pytest

from tests.mutation.changes import changes
from tests.mutation.mutants import Builder, all_changes, first_failure, harmless, noticed

CHANGES = {change.name: change for change in all_changes()}
SAMPLE = [entry for entry in noticed().items() if entry[1] != "plain"][::12]


def test_each_kind_of_change_is_made():
    source = (
        "int f(int a)\n{\n    int b = a & 0xff; /* 1 */\n    if (a < 2 || !b)\n        g(a);\n}\n"
    )
    lines = {
        " ".join(
            next(iter({*change.applied(source).splitlines()} - {*source.splitlines()})).split()
        )
        for change in changes("f.c", source)
    }
    assert lines == {
        "int b = a & 0x7f; /* 1 */",
        "int b = a ; /* 1 */",
        "if (0)",
        "if (a <= 2 || !b)",
        "if (a < 3 || !b)",
        "if (a < 2 )",
        "if ( !b)",
        "if (a < 2 || b)",
        ";",
    }


def test_the_lists_name_changes_that_exist_and_none_twice():
    assert (harmless().keys() | noticed().keys()) - CHANGES.keys() == set(), "run make mutation"
    assert harmless().keys() & noticed().keys() == set()


@pytest.fixture(scope="module")
def builder(tmp_path_factory):
    return Builder(tmp_path_factory.mktemp("mutation"))


@pytest.mark.parametrize(("name", "case"), SAMPLE, ids=[case for _, case in SAMPLE])
def test_a_change_fails_the_case_that_noticed_it(builder, name, case):
    program = builder.build(CHANGES[name], "changed")
    assert first_failure(program, [case], only=True)[0] == case
