import pytest

from tests.target.bench import ENABLE, RESET

POWER_ON = "85000000 00000000 02062900 00000000 00000000 00000000"


def test_nothing_is_sent_until_enabled_and_each_write_allows_one(bench):
    host = bench.host()
    host.login()
    bench.target.disk.trip_smart()
    assert host.statuses() == []
    host.write(host.agent + ENABLE)
    assert host.statuses() == [POWER_ON]
    host.write(host.agent + ENABLE)
    assert [block[:26] for block in host.statuses()] == ["85000000 00000000 02015d00"]
    assert (host.state(), host.command()) == ("RESET", "41000000 00001000")


def test_without_the_enable_the_next_command_reports_it(bench):
    host = bench.host()
    host.login()
    assert host.command()[:26] == "4d000000 00001000 02062900"
    host.write(host.agent + RESET)
    host.write(host.agent + ENABLE)
    assert host.statuses() == []


def test_each_login_has_its_own_enable_and_queue(bench):
    a, b = bench.host(), bench.host()
    a.ready()
    b.ready()
    a.write(a.agent + ENABLE)
    bench.target.disk.trip_smart()
    assert (len(a.statuses()), b.statuses()) == (1, [])
    assert "02015d00" in b.command()


def test_agent_reset_and_bus_reset_clear_the_enable_but_keep_the_event(bench, host):
    host.write(host.agent + ENABLE)
    host.write(host.agent + RESET)
    bench.target.disk.trip_smart()
    assert host.statuses() == []
    bench.sim.add_fault("bus-reset", kind="unsolicited-status-enable")
    host.write(host.agent + ENABLE)
    bench.run()
    host.function(0x3)
    assert host.statuses() == []
    host.write(host.agent + ENABLE)
    assert len(host.statuses()) == 1


def test_a_condition_lasts_until_it_is_stored(bench):
    host = bench.host()
    host.login()
    bench.sim.add_fault("rcode", kind="unsolicited")
    host.write(host.agent + ENABLE)
    assert host.statuses() == []
    host.write(host.agent + ENABLE)
    assert host.statuses() == [POWER_ON]


def test_a_dead_agent_ignores_the_enable(bench, host):
    host.command("ee")
    host.write(host.agent + ENABLE)
    bench.target.disk.trip_smart()
    assert host.statuses() == []


@pytest.mark.parametrize("loss", ["drop", "rcode"])
@pytest.mark.parametrize(
    ("flusher", "again"), [("drive", "42830c00"), ("host", "42830c00"), (None, "02015d00")]
)
def test_a_condition_outlives_the_loss_of_a_commands_status(bench, host, loss, flusher, again):
    disk = bench.target.disk
    disk.mark_bad(3)
    if flusher:
        host.command("2a 00 00000003 00 0001 00", 0x8290_0200, buffer=0x8000)
    {"drive": disk.write_back, "host": bench.run, None: disk.trip_smart}[flusher]()
    bench.sim.add_fault(loss, kind="status")
    host.write(host.agent + RESET)
    host.orb(0x1000, "35" if flusher == "host" else "00")
    host.start(0x1000)
    assert host.statuses() == []
    assert host.command()[18:26] == again
    assert host.command() == "41000000 00001000"


def test_it_says_that_the_agent_is_dead(bench, host):
    host.write(host.agent + ENABLE)
    host.orb(0x1000, "ff")
    host.start(0x1000)
    host.statuses()
    bench.target.disk.trip_smart()
    assert [block[:8] for block in host.statuses()] == ["8d000000"]
