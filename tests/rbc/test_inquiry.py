import pytest

from tests.rbc.rig import Rig


def test_standard_data():
    assert Rig().ok("12 00 00 00 ff 00") == (
        bytes.fromhex("0e 00 04 82 1f 00 00 00") + b"SBP2SIM RBC DISK        0001"
    )
    rig = Rig(removable=True, device_type=0, vendor="ACME", product="Zip", revision="7")
    assert rig.ok("12 00 00 00 24 00") == (
        bytes.fromhex("00 80 04 82 1f 00 00 00") + b"ACME    Zip             7   "
    )


@pytest.mark.parametrize(("allocation", "length"), [(0, 0), (5, 5), (260, 36)])
def test_data_is_cut_to_the_allocation_length(allocation, length):
    assert len(Rig().ok(f"12 00 00 {allocation:04x} 00")) == length


def test_vital_product_data():
    rig = Rig(serial="S1")
    assert rig.ok("12 01 00 00 ff 00").hex(" ") == "0e 00 00 03 00 80 83"
    assert rig.ok("12 01 80 00 ff 00") == b"\x0e\x80\x00\x02S1"
    assert rig.ok("12 01 83 00 ff 00") == (
        bytes.fromhex("0e83002a 01020008 0011223344556677 0201001a") + b"SBP2SIM RBC DISK        S1"
    )


def test_the_serial_number_is_the_master_password_and_tells_units_apart():
    rig = Rig(lun=1)
    assert rig.ok("12 01 80 00 ff 00")[4:] == rig.unit.master_password == b"00112233445566770001"
    assert rig.eui64.to_bytes(8) not in rig.ok("12 01 83 00 ff 00")


@pytest.mark.parametrize(
    ("cdb", "pointer"),
    [("12 02 00 00 ff 00", 0xC90001), ("12 00 80 00 ff 00", 0xC00002), ("1201b000ff00", 0xC00002)],
)
def test_other_pages_are_refused(cdb, pointer):
    sense = Rig().run(cdb).sense
    assert (sense.code, sense.key_specific) == ("05/24/00", pointer)
