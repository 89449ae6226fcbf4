"""tests/clauses.md names only tests that exist."""

import re

from tests.commandline import ROOT


def test_every_test_in_the_table_of_clauses_exists():
    page = (ROOT / "tests" / "clauses.md").read_text(encoding="utf-8")
    named = re.findall(r"(tests/[\w/]+\.py)::(\w+)", page)
    assert len(named) == page.count("::") > 100
    missing = [
        f"{path}::{name}"
        for path, name in named
        if not (ROOT / path).exists() or f"def {name}(" not in (ROOT / path).read_text("utf-8")
    ]
    assert missing == []
