"""The reference driver, with a raw layer for hand-built ORBs."""

from sbp2sim.initiator.command import Command, Result
from sbp2sim.initiator.errors import DriverError, NoStatus, NoStatusReason, StatusError
from sbp2sim.initiator.initiator import Initiator
from sbp2sim.initiator.management import LoginList
from sbp2sim.initiator.orblist import Request
from sbp2sim.initiator.raw import Raw
from sbp2sim.initiator.session import Session
from sbp2sim.protocol.unit_directory import UnitInfo

__all__ = [
    "Command",
    "DriverError",
    "Initiator",
    "LoginList",
    "Lost",
    "NoStatus",
    "NoStatusReason",
    "Raw",
    "Request",
    "Result",
    "Session",
    "StatusError",
    "UnitInfo",
]


# The names in release 0.1.0.
Lost = NoStatusReason
