"""Windows, as far as it can be tried by hiding Unix. `make matrix ARGS=windows` tries the rest."""

import sys

from tests.commandline import ROOT, process


def test_without_unix_all_works_or_names_wsl(tmp_path):
    done = process(sys.executable, ROOT / "tests/other_systems.py", "--hide-unix", cwd=tmp_path)
    assert done.status == 0, done.err
    assert done.out.split()[::2] == ["demo.jsonl", "copy.jsonl"]
