"""The checker has nothing to say of stock Linux with several logical units and targets."""

import pytest

from sbp2sim.trace import decode, read_events
from tests.attach.qemu.linux import booted, shell
from tests.check.rig import check

pytestmark = pytest.mark.vm

EACH_DISK = """
for disk in /dev/disk[0-9]; do
    dd if=$disk of=$disk bs=16k count=3 seek=8 iflag=direct conv=fsync &
done
wait
"""


async def test_linux_with_three_luns_and_a_second_target(tmp_path):
    trace = tmp_path / "linux.jsonl"
    async with booted({"luns": 3}, {"block_size": 2048}, trace=trace) as (simulation, guest):
        await shell(guest, EACH_DISK)
        simulation.bus.reset()
        await simulation.sleep(2)
        await shell(guest, EACH_DISK)
    events = list(read_events(trace, pytest.fail))
    users = {}
    for event in decode(events):
        if event.kind == "command_orb":
            users.setdefault(event.address, set()).add((event.actor, event.login.lun))
    assert len(set().union(*users.values())) == 4
    assert max(map(len, users.values())) > 1, "no two logins used the same ORB address"
    assert check(events) == []
