"""The SBC disk, against literal bytes."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbp2sim.errors import InputError
from sbp2sim.storage import MemoryMedium, SavedState
from tests.rbc.rig import (
    ALLOW,
    EJECT,
    GOOD,
    LOAD,
    PREVENT,
    STOP,
    TEST_UNIT_READY,
    B,
    Rig,
    block,
    condition,
)

THREE_TB = 5860533168
CACHING = "8812 04" + "00" * 17
READS = {6: 0x08, 10: 0x28, 12: 0xA8, 16: 0x88}


def disk(medium=None, **options):
    return Rig(medium, profile="sbc", **options)


def cdb(size, operation, lba, count, bits=0):
    """`operation` is added to READ's opcode: 2 writes, 6 writes and verifies, 7 verifies."""
    rest = {
        6: f"{lba:06x} {count % 256:02x} 00",
        10: f"{bits:02x} {lba:08x} 00 {count:04x} 00",
        12: f"{bits:02x} {lba:08x} {count:08x} 00 00",
        16: f"{bits:02x} {lba:016x} {count:08x} 00 00",
    }
    return f"{READS[size] + operation:02x} {rest[size]}"


def test_it_has_exactly_its_commands():
    rig = disk()
    taken = bytes(
        op
        for op in range(256)
        if rig.code(bytes([op]) + bytes(15)) != "05/20/00" or rig.clear_conditions()
    )
    assert taken.hex(" ") == (
        "00 03 04 08 0a 12 15 1a 1b 1d 1e 25 28 2a 2e 2f 35 55 5a 88 8a 8e 8f 91 9e a0 a8 aa ae af"
    )
    assert (rig.unit.device_type, rig.unit.cdb_length) == (0, 16)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            *[st.sampled_from(list(READS))] * 2,
            st.integers(0, 40),
            st.integers(1, 256),
            st.sampled_from([0, 0x08, 0x10]),
        ),
        max_size=8,
    )
)
def test_every_size_of_read_and_write_reaches_the_same_blocks(steps):
    rig, model = disk(), bytearray(block(0, 300))
    for fill, (write, read, lba, count, bits) in enumerate(steps, 1):
        rig.ok(cdb(write, 2, lba, count, bits), block(fill, count))
        model[512 * lba : 512 * (lba + count)] = block(fill, count)
        assert rig.ok(cdb(read, 0, 1, 256, bits)) == model[512 : 512 * 257]


def test_beyond_2_tib():
    rig, last = disk(blocks=THREE_TB), THREE_TB - 1
    assert rig.ok("25 00 00000000 00 00 00 00").hex() == "ffffffff00000200"
    capacity = rig.ok("9e 10 0000000000000000 00000020 00 00")
    assert capacity.hex() == "000000015d50a3af00000200" + "00" * 20
    assert rig.ok("1a 00 08 00 0c 00").hex() == "1f001008ffffffff00000200"
    rig.ok(cdb(16, 2, last, 1, 0x08), block(7))
    assert (rig.on_medium(last), rig.on_medium(last % 2**32)) == (block(7), block(0))
    assert rig.code(cdb(16, 0, last, 2)) == rig.code(cdb(16, 0, 2**64 - 1, 1)) == "05/21/00"
    rig.unit.mark_bad(last)
    sense = rig.run(cdb(16, 0, last, 1)).sense
    assert sense.pack().hex() == "700003000000000a00000000110000000000"  # no room for the LBA


def test_only_sbc_takes_so_many_blocks():
    with pytest.raises(InputError, match="profile=sbc reaches more"):
        Rig(blocks=THREE_TB)
    with pytest.raises(InputError, match="profile=sbc reaches more"):
        Rig(MemoryMedium(THREE_TB * 512))
    assert disk(MemoryMedium(THREE_TB * 512)).unit.blocks == THREE_TB


@pytest.mark.parametrize("size", [10, 12, 16])
def test_fua_goes_to_the_medium_and_dpo_does_not(size):
    rig = disk()
    for lba, bits in enumerate([0x08, 0x10, 0x00]):
        rig.ok(cdb(size, 2, lba, 1, bits), block(1))
    rig.ok(cdb(size, 0, 2, 1, 0x08))
    rig.ok(cdb(size, 6, 3, 1, 0x02), block(1))
    rig.power_cycle()
    assert rig.on_medium(0, 4) == block(1) + block(0) + block(1, 2)


@pytest.mark.parametrize("size", [10, 12, 16])
def test_verify_compares_with_bytchk(size):
    rig, data = disk(), bytearray(block(3, 4))
    rig.ok(cdb(size, 2, 8, 4), data)
    rig.ok(cdb(size, 7, 8, 4, 0x02), data)
    data[1300] = 9
    sense = rig.run(cdb(size, 7, 8, 4, 0x02), data).sense
    assert (sense.code, sense.information) == ("0e/1d/00", 1300)
    assert rig.code(cdb(size, 7, 8, 4), data) == GOOD
    assert rig.code(cdb(size, 7, 8, 4, 0x06), data) == "05/24/00"


@pytest.mark.parametrize("operation", [0, 2, 6, 7])
def test_protection_information_and_too_long_a_transfer_are_refused(operation):
    rig = disk(blocks=1 << 20)
    assert rig.run(cdb(16, operation, 0, 1, 0x20)).sense.key_specific == 0xCD0001
    assert rig.run(cdb(16, operation, 0, 0x10000)).sense.key_specific == 0xC0000A


def test_synchronize_cache_flushes_only_its_range():
    rig = disk()
    for lba in 1, 3, 5:
        rig.ok(cdb(10, 2, lba, 1), block(1))
    rig.ok("35 00 00000001 00 0001 00")
    rig.ok("91 00 0000000000000004 00000000 00 00")
    assert [rig.on_medium(lba)[0] for lba in (1, 3, 5)] == [1, 0, 1]
    assert rig.code("35 00 00000800 00 0000 00") == "05/21/00"
    rig.unit.mark_bad(3)
    rig.ok("35 02 00000000 00 0000 00")
    assert rig.take_conditions() == ["03/0c/00 00000003 deferred"]


def test_both_sizes_of_mode_sense():
    rig = disk(write_protect=True)
    descriptor, page = "00000800 00000200", bytes.fromhex(CACHING)
    assert rig.ok("1a 00 08 00 ff 00") == bytes.fromhex("1f 00 90 08" + descriptor) + page
    assert (
        rig.ok("5a 00 08 00 000000 00ff 00")
        == bytes.fromhex("0022 00 90 0000 0008" + descriptor) + page
    )
    assert rig.ok("1a 08 0a 00 ff 00").hex() == "0f0090000a0a02" + "00" * 9
    every = rig.ok("1a 08 3f ff ff 00")
    assert (len(every), every[4], every[24], every[36]) == (48, 0x88, 0x0A, 0x9A)
    assert rig.code("1a 08 08 01 ff 00") == rig.code("1a 08 06 00 ff 00") == "05/24/00"


def test_clearing_wce_flushes_and_can_be_saved():
    rig = disk(saved=(saved := SavedState()))
    rig.ok(cdb(10, 2, 0, 1), block(1))
    rig.ok("55 11 0000000000 0024 00", "0000000000000008 00000800 00000200 0812" + "00" * 18)
    assert (rig.on_medium(0), rig.take_conditions(B)) == (block(1), ["06/2a/01"])
    assert disk(saved=saved).ok("1a 08 08 00 ff 00")[6] == 0
    assert rig.ok("1a 08 88 00 ff 00")[6] == rig.ok("1a 08 48 00 ff 00")[6] == 0x04


@pytest.mark.parametrize(
    ("data", "code"),
    [
        ("00000000" + CACHING, GOOD),
        ("00000000 0812 05" + "00" * 17, "05/26/00"),  # RCD
        ("00000000 0a0a 06" + "00" * 9, "05/26/00"),  # D_SENSE
        ("00000008 00000000 00000200", GOOD),
        ("00000008 00000000 00001000", "05/26/00"),
        ("00000008 00000400 00000200", "05/26/00"),
        ("00000008 00000000", "05/1a/00"),
    ],
)
def test_mode_select_refuses_to_change_what_is_fixed(data, code):
    assert disk().code(f"15 10 00 00 {len(bytes.fromhex(data)):02x} 00", data) == code


def test_report_luns_passes_a_unit_attention():
    rig = disk(fresh=True)
    assert rig.ok("a0 00 00 000000 00000100 00 00").hex(" ", 8) == (
        "0000001800000000 0000000000000000 0001000000000000 412c000000000000"
    )
    assert rig.ok("a0 00 01 000000 00000100 00 00") == bytes(8)
    assert rig.code(TEST_UNIT_READY) == "06/29/00"


def test_it_reports_a_new_medium_but_none_of_rbcs_events():
    rig = disk(removable=True, fresh=True)
    for command in (condition(3), condition(7), STOP, EJECT, LOAD):
        rig.take_conditions()
        rig.ok(command)
    assert rig.take_conditions(B) == ["06/29/00", "06/28/00"]


def test_format_unit_with_immed_in_its_header():
    rig = disk()
    rig.ok(cdb(10, 2, 0, 1, 0x08), block(1))
    rig.ok("04 10 00 0000 00", "00 02 0000")
    rig.wait(2.5)
    assert rig.ok("03 00 00 00 12 00").hex() == "700002000000000a00000000040400804000"
    rig.wait(7.5)
    assert (rig.take_conditions(), rig.on_medium(0)) == (["06/28/00"], block(0))


def test_the_changeable_values_are_only_those_that_can_be_changed():
    assert disk().ok("1a 00 7f 00 ff 00") == bytes.fromhex(
        "37001008 0000000000000000"
        + CACHING
        + "0a0a 0000 00000000 00000000"
        + "9a0a 0003 ffffffff ffffffff"
    )


@pytest.mark.parametrize(
    ("command", "pointer"),
    [
        ("03 01 00 00 12 00", 0xC80001),  # sense data in descriptor format
        ("1e 00 00 00 02 00", 0xC90004),
        ("9e 12 0000000000000000 00000018 00 00", 0xCC0001),  # GET LBA STATUS
    ],
)
def test_what_it_lacks_is_refused_and_not_answered_otherwise(command, pointer):
    sense = disk(removable=True).run(command).sense
    assert (sense.code, sense.key_specific) == ("05/24/00", pointer)


def test_whoever_loads_an_unchanged_medium_gets_no_unit_attention():
    rig = disk(removable=True, spin_up=1)
    rig.ok(EJECT)
    assert rig.code("9e 12 0000000000000000 00000018 00 00") == "02/3a/00"
    rig.ok(PREVENT)  # which bars only removal
    rig.ok(LOAD)
    assert (rig.take_conditions(), rig.take_conditions(B)) == ([], ["06/28/00"])
    rig.ok(ALLOW)
    rig.unit.press_eject()
    rig.unit.insert(blocks=8)
    rig.ok(EJECT)  # before the new medium was ready, and so before it was announced
    rig.ok(LOAD)
    assert rig.take_conditions() == ["06/28/00"]


def test_a_setting_that_is_meant_for_rbc_does_not_hide_a_new_medium():
    rig = disk(removable=True, new_medium="event")
    rig.unit.press_eject()
    rig.unit.insert(blocks=8)
    assert rig.code(cdb(10, 0, 0, 1)) == "06/28/00"


@pytest.mark.parametrize(
    ("cdb", "code"),
    [
        ("1d 04 00 0000 00", "good"),  # as sg_senddiag -t sends it
        ("1d 10 00 0000 00", "good"),
        ("1d 20 00 0000 00", "05/24/00"),
        ("1d 10 00 0004 00", "05/24/00"),
    ],
)
def test_only_the_default_self_test_is_there(cdb, code):
    assert Rig(profile="sbc").code(cdb) == code
