"""Scenarios against targets that we do not simulate: Linux's, and a program on the socket."""

import re
import sys
from pathlib import Path

import pytest

from tests.cli.test_vm import vm
from tests.commandline import COMMAND, EXAMPLES, cli, process

REFUSING = sys.executable, Path(__file__).with_name("refusing_target.py")


def test_a_scenario_finds_a_target_on_the_socket_by_name_or_by_itself(tmp_path):
    (scenario := tmp_path / "login.sbp2").write_text(
        "login target=client1\nexpect logical-unit-not-supported\n"
        "read-quadlet fffff000040c node=client1\nexpect good data=01234567\nlogin\n"
    )
    ran = process(*COMMAND, "serve", "--no-disk", "--events", scenario, "--", *REFUSING)
    assert ran.status == 1
    assert re.search(r"login.sbp2:5: login\n.*actual logical-unit-not-supported", ran.err)


def test_a_name_that_never_appears_is_an_error(tmp_path):
    (scenario := tmp_path / "login.sbp2").write_text("login target=dsik\n")
    ran = cli("run", "-q", scenario)
    assert (ran.status, "did you mean 'disk'" in ran.err) == (2, True)


@pytest.mark.vm
def test_linuxs_target_keeps_data_and_its_oops_on_a_doorbell_is_shown(tmp_path):
    (scenario := tmp_path / "named.sbp2").write_text(
        "login target=guest doorbell=no\nwrite 3 out=5a...\nread 3\nexpect good data=5a...\n"
    )
    done = vm("--virtual-time", "--linux-target", "--events", scenario)
    assert done.returncode == 0, done.stderr
    done = vm("--virtual-time", "--linux-target", "--events", EXAMPLES / "any-target/doorbell.sbp2")
    assert done.returncode == 1
    assert b"the kernel reported BUG: kernel NULL pointer dereference" in done.stderr
    assert b"tgt_agent_fetch_work" in done.stderr
