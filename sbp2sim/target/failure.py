"""A request that SBP-2 itself cannot carry out, on its way to becoming a status block."""

from typing import Self

from busmodel.transactions import Failure
from sbp2sim.protocol.status import FailedObject, Resp, SbpStatus, SerialBusError, Status


class CommandEnded(Exception):
    """Raised by a hook to end a command with this status. Its `orb` and `src` are filled in."""

    def __init__(self, status: Status) -> None:
        self.status = status


class RequestFailed(Exception):
    """A failure in SBP-2 itself, with the sbp_status and resp that are to report it.

    `dead` is the dead bit for a management ORB. For a command that bit is always set.
    """

    def __init__(
        self, sbp_status: int, resp: Resp = Resp.REQUEST_COMPLETE, *, dead: bool = False
    ) -> None:
        self.sbp_status, self.resp, self.dead = sbp_status, resp, dead

    @classmethod
    def illegal(cls) -> Self:
        return cls(SbpStatus.UNSPECIFIED_ERROR, Resp.ILLEGAL_REQUEST)

    @classmethod
    def transport(cls, what: FailedObject, failure: Failure) -> Self:
        # A bus reset has no code: it ends the request before any status is due.
        return cls(what << 6 | SerialBusError[failure.name], Resp.TRANSPORT_FAILURE)
