import sys

import pytest

from sbp2sim import pytest_plugin
from tests.commandline import cli, process, user_environment

TESTS = """
import pytest

@pytest.mark.trio
@pytest.mark.sbp2_target(blocks=8)
@pytest.mark.parametrize("name", ["a/b", "a_b"])
async def test_golden(sbp2_session, sbp2_golden, name):
    await sbp2_session.write(0, bytes([VALUE]) * 512)

@pytest.mark.trio
async def test_maybe(sbp2_session):
    await sbp2_session.read(LBA)
"""


def write(folder, value, lba):
    (folder / "test_disk.py").write_text(TESTS.replace("VALUE", value).replace("LBA", lba))
    (folder / "story.sbp2").write_text(f"login\nready\nwrite 0 out={value}...\nread {lba}\n")


def pytest_in(folder, *arguments):
    command = sys.executable, "-B", "-m", "pytest", "-q", *arguments
    return process(*command, cwd=folder, env=user_environment())


def test_fixtures_scenarios_and_golden_traces_under_xdist(tmp_path):
    write(tmp_path, "11", "0")
    (tmp_path / "story.golden.jsonl").touch()
    ran = pytest_in(tmp_path)
    assert "3 failed, 1 passed" in ran.out
    assert "--sbp2-update records it" in ran.out

    ran = pytest_in(tmp_path, "--sbp2-update", "-n2")
    assert "4 passed" in ran.out
    assert ran.out.count("is new") == ran.out.count("WRITE(10): GOOD") == 3
    assert len(list((tmp_path / "golden/test_disk").iterdir())) == 2
    assert "4 passed" in pytest_in(tmp_path).out

    write(tmp_path, "12", "999999")
    ran = pytest_in(tmp_path, "-n2")
    assert "4 failed" in ran.out
    assert ran.out.count("- sbp2sim trace -") == 4
    assert "the trace differs from" in ran.out
    assert "story.sbp2:4: read 999999" in ran.out
    assert "fetches ORB" in ran.out


def test_a_change_is_shown_when_it_fails_and_when_it_is_accepted(tmp_path):
    story, golden = tmp_path / "story.sbp2", tmp_path / "story.golden.jsonl.gz"
    story.write_text("login\nready\nread 1\nread 3\n")
    assert cli("run", "-q", story, "--trace", golden).status == 0

    story.write_text("login\nready\nread 1 page-table=unrestricted\nread 3\n")
    assert "only addresses differ; --sbp2-ignore-addresses" in pytest_in(tmp_path).out
    assert "1 passed" in pytest_in(tmp_path, "--sbp2-ignore-addresses").out

    story.write_text("login\nready\nread 1\nread 2\nread 3\n")
    failed, updated = pytest_in(tmp_path), pytest_in(tmp_path, "--sbp2-update")
    added = [line for line in cli("show", golden).out.splitlines() if "lba 2, 1 block" in line]
    for ran in failed, updated:
        assert f"\n+{added[0]}\n" in ran.out
        assert "\n1 difference\n" in ran.out
    assert (failed.status, updated.status) == (1, 0)


UNRELATED = """
import sys

def test_nothing_is_imported():
    ours = {name for name in sys.modules if name.startswith(("sbp2sim.", "busmodel", "rich"))}
    assert ours <= {"sbp2sim.version", *PLUGIN}
    assert ("trio" in sys.modules) == ("pytest_trio" in sys.modules)

def test_a_fixture(sbp2_session):
    assert sbp2_session
"""


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "need an async test"), (["-p", "no:trio"], "need pytest-trio")],
    ids=["with-pytest-trio", "without"],
)
def test_an_unrelated_suite_does_not_import_the_simulator(tmp_path, flags, message):
    plugin = ["sbp2sim.pytest_plugin", "sbp2sim.pytest_plugin.fixtures"]
    (tmp_path / "test_other.py").write_text(UNRELATED.replace("PLUGIN", repr(plugin)))
    ran = pytest_in(tmp_path, *flags)
    assert "1 passed, 1 error" in ran.out
    assert message in ran.out


def test_the_hooks_use_no_option_that_pluggy_1_0_lacks():
    hooks = [hook for name, hook in vars(pytest_plugin).items() if name.startswith("pytest_")]
    options = [getattr(hook, "pytest_impl", {}) for hook in hooks]
    used = {name for given in options for name, value in given.items() if value}
    assert used == {"hookwrapper", "trylast"}
