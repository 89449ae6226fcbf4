import pytest

from configrom import BusInfo
from sbp2sim import Sense, Status
from sbp2sim.protocol import CommandOrb, LoginResponse, ManagementOrb, pack_page_table
from sbp2sim.protocol.pagetable import PageTableElement, page_table_fault, unpack_page_table
from sbp2sim.protocol.unit_directory import max_rec_bytes

H = bytes.fromhex


def test_a_command_orb_from_windows():
    orb = CommandOrb.unpack(H("ffffffff ffffffff ffc30000 0cf5ed20 8a900054"))
    assert (orb.null, orb.data_node_id, orb.data_offset) == (True, 0xFFC3, 0x0CF5ED20)
    assert (orb.notify, orb.rq_fmt, orb.direction, orb.spd) == (True, 0, 1, 2)
    assert (orb.payload_bytes, orb.page_table_present, orb.page_bytes) == (2048, False, 0)
    assert orb.data_size == 0x54


def test_the_other_bits_of_a_command_orb():
    orb = CommandOrb(False, 0x1_0000_0020, rq_fmt=3, page_table_present=True, page_size=4)
    assert orb.pack() == H("00000001 00000020 00000000 00000000 600c0000")
    assert orb.page_bytes == 4096


def test_the_login_orb_of_linux():
    orb = ManagementOrb(
        response=0x2000, exclusive=True, reconnect=2, response_length=16, status_fifo=1 << 32
    )
    assert orb.pack() == H(
        "00000000 00000000 00000000 00002000 90200000 00000010 00000001 00000000"
    )


def test_login_response():
    response = LoginResponse(16, 7, 0xFFC0, 0xFFFF_F001_0020, 3)
    assert response.pack() == H("00100007 ffc0ffff f0010020 00000003")


STATUSES = {
    "41000000 04da60a8": Status(0x04DA60A8),
    "010b0001 00000020": Status(0x1_0000_0020, src=0, sbp_status=0x0B),
    "594f0000 00001000": Status(0x1000, resp=1, sbp_status=0x4F, dead=True),
    "4a000000 00001000 18000000": Status(0x1000, dead=True, status=0x18),
    "4d000000 00001000 02052100 00000000 00000000 00000000": Status(
        0x1000, dead=True, status=2, sense=Sense(5, 0x21)
    ),
    "85000000 00000000 42f30c01 00000007 00000008 09c00002": Status(
        src=2, status=2, sense=Sense(3, 0x0C, 1, 7, True, 0xC00002, 8, 9, True, True, True)
    ),
}


@pytest.mark.parametrize(("wire", "status"), STATUSES.items())
def test_status_blocks(wire, status):
    assert status.pack() == H(wire)
    assert Status.unpack(H(wire)) == status


def test_omitted_quadlets_of_a_status_block_count_as_zero():
    assert Status.unpack(H("42000000 00001000 02831100")).sense == Sense(3, 0x11, 0, 0)
    assert Status.unpack(H("41000000 00001000 02831100")).good  # len says that it ends before


def test_status_in_words():
    assert str(STATUSES["594f0000 00001000"]) == "TRANSPORT FAILURE, DATA BUFFER: ADDRESS ERROR"
    assert str(Status(sbp_status=4)) == "ACCESS DENIED"


def test_page_table_elements():
    table = H("02000000 00001001 fffc0001 00000000")
    assert unpack_page_table(table) == [(0x1001, 0x200), (1 << 32, 0xFFFC)]
    assert pack_page_table(unpack_page_table(table)) == table
    assert PageTableElement.unpack(table) == PageTableElement(0x200, 0x1001)


@pytest.mark.parametrize(
    ("segments", "page", "fault"),
    [
        ([(1, 70), (9000, 0xFFFF)], 0, None),
        ([(0x100, 0x100)], 4096, None),
        ([(0xF00, 0x100), (0x3000, 0x1000), (0x1000, 1)], 4096, None),
        ([(0, 4), (8, 0)], 0, "element 1 has segment_length 0"),
        ([(2**48 - 4, 8)], 0, "past the end"),
        ([(0xF00, 0x101)], 4096, "crosses"),
        ([(0, 0x800), (0x1000, 4)], 4096, "does not end"),
        ([(0, 0x1000), (0x1004, 4)], 4096, "does not start"),
    ],
)
def test_page_table_rules(segments, page, fault):
    found = page_table_fault(segments, page)
    assert found is None if fault is None else fault in found


@pytest.mark.parametrize(
    ("block", "text"),
    [
        ("41000000 00001000", "GOOD"),
        ("41040000 00001000", "ACCESS DENIED"),
        ("69ff0000 00001000", "ILLEGAL REQUEST"),
        ("59ff0000 00001000", "TRANSPORT FAILURE"),
        ("42000000 00001000 08000000", "BUSY"),
        ("420c0000 00001000 08000000", "REQUEST ABORTED, BUSY"),
        ("42000000 00001000 02000000", "CHECK CONDITION 00/00/00 NO SENSE"),
        ("42000000 00001000 00010000", "GOOD 01/00/00 RECOVERED ERROR"),
    ],
)
def test_a_status_block_in_words(block, text):
    assert str(Status.unpack(H(block))).removesuffix(", NO ADDITIONAL SENSE INFORMATION") == text


def test_sense_without_a_status_is_packed_as_good():
    assert Status(0x1000, sense=Sense(1, 0x5D)).pack()[8:12] == H("00015d00")


@pytest.mark.parametrize(("max_rec", "size"), [(0, 4096), (1, 4), (8, 512), (10, 2048)])
def test_the_largest_block_of_a_node(max_rec, size):
    assert max_rec_bytes(BusInfo(max_rec=max_rec)) == size
