"""Shrinking a failure."""

import pytest

from sbp2sim.shrink.shrinker import Shrinker
from tests.commandline import cli

NOISE = "read 3 blocks=4\ncdb inquiry allocation=36 in=36\nwait 13ms\nwrite 40 blocks=3 out=07...\n"


def shrunk(tmp_path, text, *flags):
    (source := tmp_path / "in.sbp2").write_text(text)
    (tmp_path / "out").mkdir(exist_ok=True)
    ran = cli("shrink", source, "-o", out := tmp_path / "out/small.sbp2", *flags)
    assert ran.status == 0, ran.err
    return [line for line in out.read_text().splitlines() if line and line[0] != "#"], out


def test_steps_settings_and_numbers_go_while_the_expectation_stays_unmet(tmp_path):
    lines, out = shrunk(
        tmp_path,
        f"target luns=2 blocks=100 vendor=X\nsay hello\nlogin reconnect=3\nready\n"
        f"repeat 9\n{NOISE}end\nfault delay kind=doorbell time=1ms\n{NOISE}"
        f"read 99 blocks=77 speed=s200\nexpect good\n{NOISE}",
    )
    assert lines == ["target blocks=1", "login", "ready", "read 1", "expect good"]
    assert "actual check (CHECK CONDITION 05/21/00" in cli("run", out).err


def test_lost_data_keeps_the_write_and_the_power_cut(tmp_path):
    lines, _ = shrunk(
        tmp_path,
        f"login\nready\n{NOISE}write 9 out=a5...\n{NOISE}power-cycle\nlogin\nready\n{NOISE}"
        "read 9\nexpect good data=a5...",
    )
    assert "write 9 out=a5..." in lines
    assert "power-cycle" in lines
    assert len(lines) <= 10


def test_a_finding_is_kept_and_the_failing_steps_say_how_they_end(tmp_path):
    text = f"login\nready\n{NOISE}fault bus-reset kind=data skip=1\n"
    text += "read 0 blocks=64\nexpect any\nread 0\nexpect any"
    lines, out = shrunk(tmp_path, text)
    assert lines == ["login", "bus-reset", "ready", "expect refused"]
    assert cli("run", out).status == 0
    assert "command-before-reconnect" in cli("run", "--check", out).err


def test_rule_keeps_a_warning(tmp_path):
    text = f"login\nready\n{NOISE}agent-reset\nwrite-register DOORBELL\nwait 1s\nlogout"
    (tmp_path / "in.sbp2").write_text(text)
    ran = cli("shrink", tmp_path / "in.sbp2")
    assert ran.status == 2
    assert "no failure to keep" in ran.err
    assert "logout-with-unflushed" in ran.err
    assert "does not draw" in cli("shrink", tmp_path / "in.sbp2", "--rule", "orb-list-loop").err
    lines, _ = shrunk(tmp_path, text, "--rule", "logout-with-unflushed-data")
    assert lines == ["login", "ready", "write 0 out=07...", "logout"]


def test_an_image_is_only_read_and_is_found_from_the_new_folder(tmp_path):
    (image := tmp_path / "disk.img").write_bytes(content := b"\x11" * 512 * 64)
    lines, out = shrunk(
        tmp_path, f"target image=disk.img\nlogin\nready\n{NOISE}read 9\nexpect data=00..."
    )
    assert lines[0] == "target image=../disk.img"
    assert image.read_bytes() == content
    assert "actual 1111" in cli("run", out).err


def test_an_interruption_keeps_the_best_so_far(tmp_path, monkeypatch):
    take = Shrinker._take

    def interrupted(self, rows):
        if self.steps < self.first_steps:
            raise KeyboardInterrupt
        return take(self, rows)

    monkeypatch.setattr(Shrinker, "_take", interrupted)
    (source := tmp_path / "in.sbp2").write_text(
        f"login\nready\n{NOISE * 8}read 999999\nexpect good"
    )
    ran = cli("shrink", source, "-o", out := tmp_path / "out.sbp2")
    assert ran.status == 130
    assert "steps after 3 runs" in ran.err
    assert 8 < len(out.read_text().splitlines()) < 35
    assert "05/21/00" in cli("run", out).err


@pytest.mark.parametrize("name", ["in.sbp2", "out.jsonl"])
def test_a_wrong_output_is_refused(tmp_path, name):
    (source := tmp_path / "in.sbp2").write_text("read 0")
    assert cli("shrink", source, "-o", tmp_path / name).status == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["read 0"]


def test_a_real_drivers_failure(samples, tmp_path):
    trace = samples / "drivers/opensolaris-power-cut.jsonl.gz"
    out = tmp_path / "out.sbp2"
    assert cli("shrink", trace, "-o", out).status == 0
    assert len([line for line in out.read_text().splitlines() if line and line[0] != "#"]) <= 8
    assert "command-after-refused-reconnect" in cli("run", "--check", out).err
