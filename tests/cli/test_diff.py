"""The diff command."""

from tests.commandline import COMMAND, cli, process
from tests.diff.recordings import Lines, record


def test_equal(tmp_path, trace):
    slower = record(tmp_path, name="slower", command_time=0.01)
    assert cli("diff", trace, slower) == (0, "no difference\n", "")
    assert cli("diff", trace, slower, "--json").records == [{"equal": True, "difference": None}]
    assert cli("diff", trace, slower, "--time").status == 1
    assert cli("diff", trace, slower, "--events").status == 1
    assert cli("diff", trace, slower, "--labels").status == 0


def test_a_difference(trace):
    lines = Lines(trace)
    line = lines.starting("c0ffee", source="ffc0")[0]
    changed = lines.flipped(line, 1, 0x0F)
    ran = process(*COMMAND, "diff", trace, "-", input=changed.read_text())
    assert ran.status == 1
    report = ran.out.splitlines()
    assert report[0].startswith("first difference, in the data of READ(10) lba 5, 1 block, ORB ")
    assert report[1:3] == ["  expected  ff", "  actual    f0"]
    assert report[4].startswith(f"+ standard input:{line}, at ")
    (result,) = cli("diff", trace, changed, "--json").records
    assert not result["equal"]
    assert (result["difference"]["offset"], result["difference"]["b"]["line"]) == (1, line)


def test_unusable_input(tmp_path, trace):
    for arguments in (trace, tmp_path / "missing"), (trace, tmp_path / "run.sbp2"), ("-", "-"):
        status, out, err = cli("diff", *arguments)
        assert (status, out, err.count("\n")) == (2, "", 1)


def test_progress_is_shown_for_a_long_file_only(trace, monkeypatch):
    shown = []

    def with_progress(items, total, title):
        for item in items:
            shown.append(item)
            yield item

    monkeypatch.setattr("sbp2sim.view.progress.with_progress", with_progress)
    cli("diff", trace, trace)
    assert not shown
    long = record(trace.parent, "login\nready\nread 0 blocks=4096", "long")
    monkeypatch.setattr("sbp2sim.trace.reader.EVENTS_PER_REPORT", 50)
    for command in ("diff", long, long), ("replay", long):
        shown.clear()
        assert cli(*command).status == 0
        assert shown == list(range(len(shown)))
        assert len(shown) > 80
