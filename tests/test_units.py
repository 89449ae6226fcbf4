"""The table of profiles, and units of a user's own."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim import InputError, LogicalUnit, Simulation
from sbp2sim.replay import replay_trace
from sbp2sim.scsi import Cdb6, command
from sbp2sim.scsi.settings import PROFILES
from sbp2sim.units import (
    UNITS,
    CdromUnit,
    RbcUnit,
    UnitSettings,
    describe_cdb,
    operator_action,
    rebuild_unit,
)
from tests.rbc.rig import Rig


class Greeter(RbcUnit):
    @command("GREET", 0xD0, Cdb6, "in", 5)
    async def greet(self, task, cdb):
        await task.send(b"hello")


class Parrot(LogicalUnit):
    def __init__(self, word):
        self.word = word

    async def execute(self, task):
        await task.send(self.word.encode())

    def trace_description(self):
        return {"word": self.word}

    @classmethod
    def from_trace_description(cls, description, **parts):
        return cls(description["word"])


def test_every_profile_has_its_class():
    assert list(UNITS) == list(PROFILES)
    assert (CdromUnit().block_size, CdromUnit().settings.product) == (2048, "CD-ROM")
    with pytest.raises(InputError, match="RbcUnit cannot have the profile sbc"):
        RbcUnit(UnitSettings(profile="sbc"))
    with pytest.raises(InputError, match="objects belong to RBC"):
        UnitSettings(profile="sbc", enable="objects")


def test_a_subclass_adds_a_command_to_itself_alone():
    assert Rig(kind=Greeter).ok("d0 00 00 00 00 00") == b"hello"
    assert Rig().code("d0 00 00 00 00 00") == "05/20/00"


@pytest.mark.parametrize("make", [Greeter, lambda: Parrot("hello")])
def test_a_unit_of_ones_own_is_built_again_for_a_replay(tmp_path, make):
    async def use(initiator):
        session = await initiator.login()
        for _ in range(2):  # the first may meet a unit attention
            result = await session.command(bytes.fromhex("d00000000000"), data_in=5)
        assert result.data == b"hello"

    with Simulation(tmp_path / "trace") as simulation:
        simulation.add_target(units=[make()])
        simulation.complete(use(simulation.add_initiator()))
    assert replay_trace(tmp_path / "trace").difference is None


@pytest.mark.parametrize("name", ["Gone", "StorageUnit"])
def test_a_class_that_cannot_be_made(name):
    unit = RbcUnit()
    parts = unit.settings, unit.medium, unit.saved
    assert type(rebuild_unit({"class": name} | unit.trace_description(), *parts)) is RbcUnit
    with pytest.raises(InputError, match="only your program can make"):
        rebuild_unit({"class": name}, *parts)


@pytest.mark.parametrize("name", ["close", "execute", "_release", "medium", "nothing"])
def test_a_trace_may_call_only_operator_actions(name):
    unit = Greeter()
    assert operator_action(unit, "press_eject") == unit.press_eject
    with pytest.raises(InputError, match="no action"):
        operator_action(unit, name)


@pytest.mark.parametrize(
    ("cdb", "device_type", "words"),
    [
        ("28 00 00000010 00 0002 00", 5, ("READ(10)", "lba 16, 2 blocks", "in", 4096)),
        ("08 01 0000 00 00", 0, ("READ(6)", "lba 65536, 256 blocks", "in", 131072)),
        (
            "8a 18 0000000100000000 00000001 00 00",
            0,
            ("WRITE(16)", "lba 4294967296, 1 block, DPO, FUA", "out", 512),
        ),
        ("2f 02 00000000 00 0001 00", 0, ("VERIFY(10)", "lba 0, 1 block, BYTCHK", "out", 512)),
        ("2f 00 00000000 00 0001 00", 0, ("VERIFY(10)", "lba 0, 1 block", "none", 0)),
        ("2f 02 00000000 00 0001 00", 0x0E, ("VERIFY(10)", "lba 0, 1 block", "none", 0)),
        (
            "43 00 00 000000 00 000c 40",
            5,
            ("READ TOC/PMA/ATIP", "format 1, up to 12 bytes", "in", 12),
        ),
    ],
)
def test_a_cdb_is_described_by_device_type(cdb, device_type, words):
    info = describe_cdb(bytes.fromhex(cdb), device_type=device_type)
    assert (info.name, info.summary, info.direction, info.transfer) == words


_BYTES = st.lists(
    st.sampled_from([0, 0, 0, 0, 1, 2, 8, 0x10, 0x3F, 0xFF]), min_size=24, max_size=24
)


@pytest.mark.parametrize("profile", ["sbc", "cdrom", "scanner"])
@settings(max_examples=30, derandomize=True, deadline=None)
@given(_BYTES, _BYTES)
def test_any_cdb_gets_a_status_and_a_description(profile, body, data):
    rig = Rig(profile=profile, removable=True, seek_time=0.01)
    for opcode, known in rig.unit.profile.by_opcode.items():
        cdb = bytes([opcode, *body[: known.format.SIZE - 2], 0])
        rig.clear_conditions()
        outcome = rig.run(cdb, bytes(data) * 200 if known.direction == "out" else None)
        info = describe_cdb(cdb, rig.unit.settings)
        assert len(outcome.data) <= (info.transfer or 0)
        assert outcome.sense is None or len(outcome.sense.pack()) == 18
