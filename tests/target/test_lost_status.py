"""A status block that is lost, refused, or stored without an acknowledge."""

import pytest

from tests.target.bench import ENABLE
from tests.target.test_management import ABORT_TASK_SET, DENIED, GOOD, RECONNECT

NO_NOTIFY = 0x0290_0000
FIRST, SECOND = "01000000 00001000", "41000000 00001020"


def run_two(host, **first):
    host.orb(0x1000, next_orb=0x1020, **first)
    host.orb(0x1020)
    host.start(0x1000)
    return host.statuses(), host.state()


@pytest.mark.parametrize("fault", ["lose-ack", "drop", "rcode", "busy", "bad-crc"])
def test_the_agent_carries_on(bench, host, fault):
    bench.sim.add_fault(fault, kind="status")
    stored = [FIRST, SECOND] if fault == "lose-ack" else [SECOND]
    assert run_two(host) == (stored, "SUSPENDED")


def test_a_lost_failure_without_notify_is_not_followed_by_a_good_status(make_bench):
    bench = make_bench(dead_on_check=False)
    host = bench.host().ready()
    bench.sim.add_fault("drop", kind="status")
    assert run_two(host, cdb="ff", q4=NO_NOTIFY) == ([], "DEAD")


@pytest.mark.parametrize("fault", ["lose-ack", "drop"])
def test_unsolicited_status_leaves_the_agent_alive_and_its_condition_pending(bench, fault):
    host = bench.host()
    host.login()
    bench.sim.add_fault(fault, kind="unsolicited")
    host.write(host.agent + ENABLE)
    assert (len(host.statuses()), host.state()) == (fault == "lose-ack", "RESET")
    assert "02062900" in host.command()


@pytest.mark.parametrize("use", [lambda h: h.state(), lambda h: h.function(RECONNECT)])
def test_a_login_whose_status_lost_its_ack_works(bench, use):
    host = bench.host()
    bench.sim.add_fault("lose-ack", kind="login-status")
    assert host.login() == GOOD
    assert use(host) in ("RESET", GOOD)
    assert host.login() == DENIED


@pytest.mark.parametrize("fault", ["drop", "rcode", "busy"])
@pytest.mark.parametrize("reset", [False, True])
def test_a_login_whose_status_never_came_does_not_lock_its_initiator_out(make_bench, fault, reset):
    bench = make_bench(max_logins=1)
    host = bench.host()
    bench.sim.add_fault(fault, kind="login-status")
    assert host.login(0x9000_0000) is None
    if reset:
        bench.reset()
    assert (host.login(0x9000_0000), host.login_id) == (GOOD, 1)


def test_a_lost_error_that_a_retry_would_show_again_is_not_kept(bench, host):
    bench.sim.add_fault("drop", kind="status")
    host.orb(0x1000, "ff")
    host.start(0x1000)
    assert (host.statuses(), host.command()) == ([], "41000000 00001000")


def test_a_login_whose_status_is_refused_does_not_keep_others_out(bench):
    exclusive = 0x9000_0000
    first, second = bench.host(), bench.host()
    bench.sim.add_fault("rcode", kind="login-status")
    assert (first.login(exclusive), second.login(exclusive)) == (None, GOOD)


def test_a_login_in_doubt_is_certain_once_a_management_orb_has_named_it(bench):
    host = bench.host()
    bench.sim.add_fault("lose-ack", kind="login-status")
    assert (host.login(), host.function(ABORT_TASK_SET), host.login()) == (GOOD, GOOD, DENIED)
