import pytest

from sbp2sim.scsi import Nexus, Sense


@pytest.mark.parametrize(
    ("sense", "text"),
    [
        (Sense(5, 0x21), "ILLEGAL REQUEST, LOGICAL BLOCK ADDRESS OUT OF RANGE"),
        (Sense(5, 0x80, 1), "ILLEGAL REQUEST"),
        (Sense(3, 0x0C, deferred=True), "MEDIUM ERROR, WRITE ERROR (deferred)"),
        (Sense(1, 0x5D, 0x5B), "RECOVERED ERROR, SPINDLE IMPENDING FAILURE SPIN-UP RETRY COUNT"),
        (Sense(1, 0x5D, 0x7E), "RECOVERED ERROR, FAILURE PREDICTION THRESHOLD EXCEEDED"),
    ],
)
def test_sense_in_words(sense, text):
    assert str(sense) == f"{sense.code} {text}"


@pytest.mark.parametrize("asc", [0x38, 0x7F])
@pytest.mark.parametrize(
    ("ascq", "information", "text"),
    [
        (2, None, "POWER MANAGEMENT CLASS EVENT"),
        (2, 0x01030000, "POWER MANAGEMENT CLASS EVENT: changed, standby"),
        (2, 0x09000000, "POWER MANAGEMENT CLASS EVENT: reserved (9h), reserved (0h)"),
        (4, 0x01020000, "MEDIA CLASS EVENT: eject request, medium present"),
        (4, 0x03010000, "MEDIA CLASS EVENT: medium removed, door open"),
        (6, 0x01010019, "DEVICE BUSY CLASS EVENT: timeout, waking up, 2.5 s left"),
    ],
)
def test_the_information_of_an_event_is_decoded(asc, ascq, information, text):
    assert str(Sense(6, asc, ascq, information)).endswith(f"UNIT ATTENTION, {text}")


def test_fixed_format_sense():
    data = bytes.fromhex("f1 00 e3 01020304 0a 05060708 11 02 09 80abcd")
    sense = Sense(3, 0x11, 2, 0x01020304, True, 0x80ABCD, 0x05060708, 9, True, True, True)
    assert (sense.pack(), Sense.unpack(data)) == (data, sense)


def test_a_full_queue_drops_events_before_lost_data():
    nexus, lost = Nexus(1), Sense(3, 0x0C, deferred=True)
    for sense in [lost, lost, *(Sense(6, 0x38, 4, number) for number in range(100))]:
        nexus.post(sense)
    assert [sense.information for sense in iter(nexus.take, None)] == [None, *range(37, 100)]
