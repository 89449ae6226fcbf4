"""A request that SBP-2 itself cannot carry out, on its way to becoming a status block."""

from typing import Self

from busmodel.transactions import Failure
from sbp2sim.protocol.status import FailedObject, Resp, SbpStatus, SerialBusError


class RequestFailed(Exception):
    """A failure in SBP-2 itself, with the sbp_status and resp that are to report it."""

    def __init__(self, sbp_status: int, resp: Resp = Resp.REQUEST_COMPLETE) -> None:
        self.sbp_status, self.resp = sbp_status, resp

    @classmethod
    def illegal(cls) -> Self:
        return cls(SbpStatus.UNSPECIFIED_ERROR, Resp.ILLEGAL_REQUEST)

    @classmethod
    def transport(cls, what: FailedObject, failure: Failure) -> Self:
        # A bus reset has no code: it ends the request before any status is due.
        return cls(what << 6 | SerialBusError[failure.name], Resp.TRANSPORT_FAILURE)
