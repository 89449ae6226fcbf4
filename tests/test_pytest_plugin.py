import sys

from tests.commandline import process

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
    return process(sys.executable, "-B", "-m", "pytest", "-q", *arguments, cwd=folder)


def test_fixtures_scenarios_and_golden_traces_under_xdist(tmp_path):
    write(tmp_path, "11", "0")
    (tmp_path / "story.golden.jsonl").touch()
    ran = pytest_in(tmp_path)
    assert "3 failed, 1 passed" in ran.out
    assert "--sbp2-update records it" in ran.out

    assert "4 passed" in pytest_in(tmp_path, "--sbp2-update", "-n2").out
    assert len(list((tmp_path / "golden/test_disk").iterdir())) == 2
    assert "4 passed" in pytest_in(tmp_path).out

    write(tmp_path, "12", "999999")
    ran = pytest_in(tmp_path, "-n2")
    assert "4 failed" in ran.out
    assert ran.out.count("- sbp2sim trace -") == 4
    assert "the trace differs from" in ran.out
    assert "story.sbp2:4: read 999999" in ran.out
    assert "fetches ORB" in ran.out
