"""What the reference driver raises."""

from enum import StrEnum

from busmodel.transactions import Failure, TransactionError
from sbp2sim.errors import Sbp2SimError
from sbp2sim.protocol.status import Status


class DriverError(Sbp2SimError):
    """A request of the reference driver did not succeed."""


class StatusError(DriverError):
    """The target answered with a status block that reports a failure. It is in `status`."""

    def __init__(self, request: str, status: Status) -> None:
        super().__init__(f"{request}: {status}")
        self.status = status


class NoStatusReason(StrEnum):
    """Why a request got no status."""

    BUS_RESET = "bus-reset"
    ABORTED = "aborted"
    TIMEOUT = "timeout"
    REFUSED = "refused"
    NO_TARGET = "no-target"


class NoStatus(DriverError):
    """A request ended without a status block; `reason` says why."""

    def __init__(self, reason: NoStatusReason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def aborted(message: str) -> NoStatus:
    return NoStatus(NoStatusReason.ABORTED, message)


def bus_was_reset() -> NoStatus:
    return NoStatus(NoStatusReason.BUS_RESET, "the bus was reset before the status came")


def refused(register: str, error: TransactionError, error_suffix: str = "") -> NoStatus:
    if error.failure is Failure.BUS_RESET:
        return bus_was_reset()
    message = f"access to {register} failed: {error.failure.value}{error_suffix}"
    return NoStatus(NoStatusReason.REFUSED, message)
