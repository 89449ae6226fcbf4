import pytest

import sbp2sim
from tests.commandline import cli

DATA = bytes(range(256)) * 32
STEPS = (
    "\nready\nwrite 0 blocks=2 out=5a...\ncdb 35 00 00000000 00 0000 00\nread 0\nexpect data=5a..."
)


async def write_flush_read(sim):
    target = sim.add_target(blocks=64)
    disk = await sim.add_initiator().login(recover=True)
    await disk.write(3, DATA)
    assert await disk.read(3, 16) == DATA
    await disk.flush()
    assert target.disk.medium.read(3 * 512, len(DATA)) == DATA
    await disk.logout()


@pytest.mark.parametrize(
    ("action", "options"),
    [
        ("bus-reset", {}),
        ("drop", {}),
        ("lose-ack", {}),
        ("busy", {}),
        ("bad-crc", {}),
        ("rcode", {"rcode": "data-error"}),
        ("delay", {"time": 0.15}),
    ],
)
def test_a_recovering_initiator_loses_no_acknowledged_data(action, options):
    result = sbp2sim.sweep(write_flush_read, action, **options)
    assert [(failure.packet, str(failure.error)) for failure in result.failures] == []
    assert result.runs == result.packets > 140


def test_a_power_cut_never_loses_what_was_flushed():
    async def test(sim):
        target, flushed = sim.add_target(blocks=64), False
        try:
            disk = await sim.add_initiator().login()
            await disk.write(0, DATA)
            await disk.flush()
            flushed = True
            await disk.read(0, 16)
        except sbp2sim.DriverError:
            outcomes.add(flushed)
        assert not flushed or target.disk.medium.read(0, len(DATA)) == DATA

    outcomes = set()
    sbp2sim.sweep(test, "power-cut").check()
    assert outcomes == {False, True}


def test_failures_are_reported_with_their_traces(tmp_path):
    async def naive(sim):
        sim.add_target()
        await (await sim.add_initiator().login()).read(0)

    result = sbp2sim.sweep(naive, "drop", kind="data", traces=tmp_path)
    assert len(result.failures) == result.runs == 2
    assert sorted(tmp_path.iterdir()) == sorted(failure.trace for failure in result.failures)
    assert "DATA BUFFER: MISSING ACK" in cli("show", result.failures[0].trace).out
    with pytest.raises(AssertionError, match="2 of 2 runs failed"):
        result.check()


def test_a_test_that_fails_by_itself_is_not_swept():
    async def broken(sim):
        raise KeyError

    with pytest.raises(KeyError):
        sbp2sim.sweep(broken)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sturdy.sbp2").write_text("login recover=yes" + STEPS)
    (tmp_path / "naive.sbp2").write_text("login" + STEPS)
    ran = cli("sweep", "sturdy.sbp2")
    assert (ran.status, ran.out.endswith(" passed, 0 failed\n")) == (0, True)
    assert not (tmp_path / "sweep-failures").exists()
    ran = cli("sweep", "naive.sbp2", "--fault", "drop kind=status", "--json")
    assert (ran.status, [record["line"] for record in ran.records]) == (1, [2, 2, 3, 4, 6])
    assert all((tmp_path / record["trace"]).exists() for record in ran.records)
    assert cli("sweep", "naive.sbp2", "--fault", "drop kind=unsolicited").status == 2
    assert cli("sweep", "naive.sbp2", "--fault", "drop packet=3").status == 2


def test_the_test_cannot_clear_the_sweeps_own_fault():
    async def test(sim):
        sim.add_target()
        disk = await sim.add_initiator().login(recover=True)
        sim.clear_faults()
        await disk.read(0)

    result = sbp2sim.sweep(test, "busy")
    assert result.runs == result.packets
