import pytest

from sbp2sim.scsi import Reset
from tests.rbc.rig import A, B, Rig


def swapped_while_a_is_away(**settings):
    rig = Rig(removable=True, **settings)
    rig.logout(A)
    rig.unit.press_eject()
    rig.unit.insert(blocks=8)
    return rig


@pytest.mark.parametrize(
    ("profile", "sense"), [("rbc", "06/38/04 02020000"), ("rbc-1997", "06/28/00")]
)
def test_a_medium_that_came_between_two_logins_is_announced(profile, sense):
    rig = swapped_while_a_is_away(profile=profile)
    rig.login(A)
    assert rig.take_conditions(A) == [sense]
    for who in (A, B):
        rig.logout(who)
        rig.login(who)
        assert rig.take_conditions(who) == []


def test_after_a_reset_the_initial_response_announces_it_once():
    rig = swapped_while_a_is_away()
    rig.unit.reset(Reset.TARGET, rig.logins[B])
    rig.login(A)
    assert rig.take_conditions(A) == ["06/29/00", "06/38/04 02020000", "06/38/02 01010000"]


def test_a_unit_attention_ends_with_its_login():
    rig = Rig(fresh=True)
    rig.logout(A)
    rig.login(A)
    assert (rig.take_conditions(A), rig.take_conditions(B)) == ([], ["06/29/00"])
