"""The help of every command."""

import io
import re
from contextlib import redirect_stdout

import pytest

from sbp2sim.cli import COMMANDS, GROUPS, main
from sbp2sim.target import TargetSettings
from tests.commandline import EXAMPLES, ROOT, cli

SCREEN = 40


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def help_of(*command):
    with redirect_stdout(out := io.StringIO()), pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    return out.getvalue()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_help_fits_a_screen_and_names_its_page(command):
    text = help_of(command)
    assert len(text.splitlines()) <= SCREEN
    assert "--block-size" not in text or command == "decode"
    page = (ROOT / re.findall(r"docs/[\w-]+\.md", text)[-1]).read_text(encoding="utf-8")
    assert re.search(rf"sbp2sim {command}\b|`{command}\b", page)


def test_the_overview_puts_every_command_under_a_heading():
    text = help_of()
    assert len(text.splitlines()) <= SCREEN
    assert max(map(len, text.splitlines())) <= 80
    modules = {
        path.stem
        for path in (ROOT / "sbp2sim/cli").glob("*.py")
        if "def configure" in path.read_text()
    }
    assert set(re.findall(r"^  (\w+) ", text, re.MULTILINE)) == modules
    assert re.findall(r"^(\S.*):$", text, re.MULTILINE) == list(GROUPS)


def test_the_settings_are_listed_in_one_place_and_work_as_flags():
    assert "'sbp2sim settings'" in help_of("run")
    listed = re.findall(r"^--([\w-]+)", cli("settings").out, re.MULTILINE)
    assert listed == [field.name.replace("_", "-") for field in TargetSettings.declared()] + ["lun"]
    assert "--write-cache yes|no" in cli("settings", "cache").out
    assert cli("settings", "nothing-like-it").status == 2
    ran = cli("run", EXAMPLES / "basics/read-and-write.sbp2", "--write-protect")
    assert ran.status == 1
    assert "07/27/00" in ran.err
