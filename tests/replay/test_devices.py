"""Targets with FAST_START, several kinds of unit, or a ROM of their own."""

import pytest

from sbp2sim import Simulation
from sbp2sim.replay import replay_trace
from sbp2sim.storage import MemoryMedium
from sbp2sim.units import SbcUnit, UnitSettings
from tests.diff.recordings import Lines, record

WORK = "login\nready\nwrite 0 blocks=8 out=c0ffee00...\nread 0 blocks=8\nread 1\n"
TWO_LUNS = """
target blocks=64
lun 1 block-size=2048 blocks=16
login lun=0
ready
write 0 out=11...
login lun=1
ready
write 15 out=22...
read 15
cdb 25 00 00000000 00 0000 00 in=8
"""


@pytest.mark.parametrize("action", ["lose-ack", "status-first", "corrupt at=30", "delay time=1ms"])
def test_a_fault_on_fast_start_replays(tmp_path, action):
    text = f"fault {action} kind=fast-start skip=2\n" + WORK.replace("...\n", "...\nexpect any\n")
    trace = record(tmp_path, text, fast_start=True)
    assert len(Lines(trace).find(kind="fault")) == 1
    assert replay_trace(trace).equal


def test_fast_start_is_followed_to_another_address(tmp_path):
    trace = record(tmp_path, WORK, fast_start=True)
    assert replay_trace(trace, agent_offset=0x400, trace=tmp_path / "new.jsonl").equal
    assert len(Lines(tmp_path / "new.jsonl").find(offset="fffff0010440")) == 5


def test_a_target_without_fast_start_differs_at_the_first_command(tmp_path):
    result = replay_trace(record(tmp_path, WORK, fast_start=True), fast_start=False)
    assert (result.difference.field, result.difference.actual) == ("rcode", "address_error")


def test_each_lun_keeps_its_own_settings_unless_they_are_overridden_for_it(tmp_path):
    trace = record(tmp_path, TWO_LUNS)
    assert replay_trace(trace).equal
    assert replay_trace(trace, blocks=32).equal
    difference = replay_trace(trace, lun1={"blocks": 32}).difference
    assert (difference.command, difference.actual) == ("READ CAPACITY", "1f")
    difference = replay_trace(trace, lun0={"write_protect": True}).difference
    assert difference.command == "WRITE(10) lba 0, 1 block"


def test_a_large_sbc_disk_beside_a_cd_drive_with_an_image(tmp_path):
    (tmp_path / "cd.iso").write_bytes(bytes(2048) + b"disc" * 1024)
    text = """
    target
    lun 0 profile=sbc blocks=5000000000
    lun 1 profile=cdrom image=cd.iso
    login lun=0
    ready
    fault check sense=03/0c/00 lba=4999999999
    cdb 8a 00 000000012a05f1ff 00000001 00 00 out=33...
    expect check
    cdb 8a 00 000000012a05f1ff 00000001 00 00 out=33...
    cdb 88 00 000000012a05f1ff 00000001 00 00 in=512
    expect data=33...
    login lun=1
    ready
    cdb 28 00 00000002 00 0001 00 in=2048
    expect data=64697363...
    press-eject lun=1
    insert lun=1 blocks=5
    ready
    cdb 25 00 00000000 00 0000 00 in=8
    expect data=0000000400000800
    """
    trace = record(tmp_path, text.replace("out=33...", "out=" + "33" * 512))
    (tmp_path / "cd.iso").unlink()
    assert replay_trace(trace).equal


def test_a_subclass_of_a_unit_is_built_again_from_its_description(tmp_path):
    class Quiet(SbcUnit):
        async def execute(self, task):
            """Every command succeeds."""

    async def work():
        assert (await (await simulation.add_initiator().login()).command(b"\xee")).good

    with Simulation(tmp_path / "trace.jsonl") as simulation:
        simulation.add_target(units=[Quiet(UnitSettings(profile="sbc"), MemoryMedium(1 << 20))])
        simulation.complete(work())
    assert replay_trace(tmp_path / "trace.jsonl").equal


def test_a_warning_of_the_recorded_run_becomes_a_note(tmp_path):
    with pytest.warns(UserWarning, match="EUI-64"):
        trace = record(tmp_path, "target name=a eui64=12\ntarget name=b eui64=12\ndiscover")
    result = replay_trace(trace)
    assert result.equal
    assert ["EUI-64" in note for note in result.notes] == [True]
