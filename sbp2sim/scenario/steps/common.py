"""Values that several steps take."""

import re

from busmodel import Speed
from sbp2sim.errors import InputError
from sbp2sim.scenario.definitions import Param
from sbp2sim.target import settings
from sbp2sim.values import DURATION, ValueType, hex_number, integer, quoted


def _name(value: object) -> str:
    name = str(value).lower()
    if not re.fullmatch(r"\w[\w.-]{0,31}", name):
        raise InputError(f"{quoted(value)} is not a name: use up to 32 letters, digits, _ . or -")
    return name


NAME = ValueType("NAME", _name)
ADDRESS = hex_number(48, "ADDRESS")
SPEED = ValueType(
    settings.SPEED.metavar, lambda value: Speed[settings.SPEED.convert(value).upper()]
)

MEMORY = Param("address", ADDRESS)
TARGET = Param("target", NAME, None)
LUN = Param("lun", integer(0, 0xFFFF), 0)
TIMEOUT = Param("timeout", DURATION, 30.0)
