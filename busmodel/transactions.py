"""The requester's half of the transaction layer: labels, busy retry and the split timeout.

A response is matched by its label alone, and may come after its request has been given up. So
the label of a request that timed out, or got no ack, is held back until the response has come
or the bus resets. Otherwise that response would be taken for the answer to a newer request.
"""

import dataclasses
from collections import deque
from enum import Enum
from functools import partial
from itertools import chain

from busmodel.codes import (
    ADDRESS_LIMIT,
    BROADCAST,
    MAX_PAYLOAD,
    READS,
    RESPONSE_TO,
    RETRY_ACKS,
    WRITES,
    Ack,
    RCode,
)
from busmodel.csr import DREQ, CoreRegisters
from busmodel.link import Link
from busmodel.packet import Packet
from busmodel.timeline import Future, Timer

LABELS = 64
#: Most labels that are held back for one node; the oldest then goes back into use.
MAX_HELD_LABELS = 48


class Failure(Enum):
    """Why a transaction failed."""

    MISSING_ACK = "no acknowledge"
    TIMEOUT = "no response within the split timeout"
    BUSY_X = "ack_busy_X until the retries ran out"
    BUSY_A = "ack_busy_A until the retries ran out"
    BUSY_B = "ack_busy_B until the retries ran out"
    TARDY = "ack_tardy until the retries ran out"
    CONFLICT_ERROR = "conflict error"
    DATA_ERROR = "data error"
    TYPE_ERROR = "type error"
    ADDRESS_ERROR = "address error"
    BUS_RESET = "lost to a bus reset"


_BY_ACK = {int(ack): Failure[ack.name] for ack in Ack if ack.name in Failure.__members__}
_BY_RCODE = {int(rcode): Failure[rcode.name] for rcode in RCode if rcode}


class TransactionError(Exception):
    """A request did not complete. `failure` says why."""

    def __init__(self, failure: Failure, request: Packet) -> None:
        what = request.tcode.name.removesuffix("_REQUEST").replace("_", " ").lower()
        where = f"{request.offset:012x} in node {request.destination:04x}"
        super().__init__(f"{what} at {where}: {failure.value}")
        self.failure = failure
        self.request = request

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.failure, self.request), self.__dict__


class Transaction(Future[bytes]):
    """A request that is under way. Await it for the response's data, or a TransactionError."""

    __slots__ = ("deadline", "request", "tag")
    request: Packet
    deadline: int | None
    tag: object

    def tagged(self, tag: object) -> "Transaction":
        """Attach a value of the caller's own, such as what the request is for. It is not sent."""
        self.tag = tag
        return self

    @property
    def delivered(self) -> bool:
        """The other node took the request and has not refused it, though it may be silent."""
        unanswered = (Failure.TIMEOUT, Failure.BUS_RESET)
        if isinstance(self.error, TransactionError) and self.error.failure not in unanswered:
            return False
        return self.request.ack in (Ack.COMPLETE, Ack.PENDING)


class Requester:
    """One node's transaction layer: it sends requests and matches the responses to them."""

    def __init__(self, link: Link, csr: CoreRegisters) -> None:
        self._link = link
        self._csr = csr
        self._timeline = link.timeline
        self._next_label = 0
        # Labels are per destination, so that a node that never answers holds up no other.
        self._labels: dict[tuple[int, int], Transaction] = {}
        # Which of them are held back, oldest first.
        self._held: dict[tuple[int, int], None] = {}
        self._backlogs: dict[int, deque[Transaction]] = {}
        # One timer serves all labels: nearly every response comes long before it.
        self._timer: Timer | None = None
        self._timer_due = 0
        csr.on_requests_enabled = self._resume

    def start(self, request: Packet, generation: int | None = None) -> Transaction:
        """Send a request as soon as there is a label for it."""
        node_id, offset, length = request.destination, request.offset, request.length
        if not (0 <= offset < ADDRESS_LIMIT and 0 <= node_id <= BROADCAST):
            raise ValueError(f"node {node_id:x}, offset {offset:x} is not a bus address")
        if not (0 <= length <= 0xFFFF and 0 <= request.speed < len(MAX_PAYLOAD)):
            raise ValueError(f"no packet has length {length} and speed code {request.speed}")
        transaction = Transaction(self._timeline)
        transaction.request, transaction.deadline, transaction.tag = request, None, None
        link = self._link
        if link.node_id == BROADCAST or generation not in (None, link.bus.generation):
            transaction.fail(TransactionError(Failure.BUS_RESET, request))
        elif not self._launch(transaction):
            backlog = self._backlogs.setdefault(node_id, deque())
            if not len(backlog) % LABELS:
                backlog = deque(waiting for waiting in backlog if not waiting.abandoned)
                self._backlogs[node_id] = backlog
            backlog.append(transaction)
        return transaction

    @property
    def idle(self) -> bool:
        """No request is under way, and a new one would be sent at once."""
        return len(self._labels) == len(self._held) and not self._csr.state & DREQ

    def transaction_for(self, response: Packet) -> Transaction | None:
        """The transaction that has the label of `response`, even if it has been given up."""
        return self._labels.get((response.source, response.tlabel))

    def transaction_of(self, request: Packet) -> Transaction | None:
        """The transaction that has the label of `request`."""
        return self._labels.get((request.destination, request.tlabel))

    def free_labels(self, destination: int) -> list[int]:
        """The labels that are not held back, in the order in which requests will use them."""
        labels = [*range(self._next_label, LABELS), *range(self._next_label)]
        return [label for label in labels if (destination, label) not in self._held]

    def skip_labels(self, destination: int, count: int) -> None:
        """Use up the labels that `count` requests would, sent one after another."""
        if count and self._held:
            free = self.free_labels(destination)
            self._next_label = (free[(count - 1) % len(free)] + 1) % LABELS
        else:
            self._next_label = (self._next_label + count) % LABELS

    def _launch(self, transaction: Transaction) -> bool:
        """Send a request, unless every label is in use or requests are disabled."""
        if self._csr.state & DREQ:
            return False
        label, destination = self._next_label, transaction.request.destination
        while (destination, label) in self._labels:
            label = (label + 1) % LABELS
            if label == self._next_label:
                return False
        self._next_label = (label + 1) % LABELS
        self._labels[destination, label] = transaction
        transaction.request.tlabel = label
        self._link.send(transaction.request, self.acked)
        return True

    def acked(self, packet: Packet, ack: int | None, tries: int = 0) -> None:
        """Act on the ack of a request or response. A busy one is retried as BUSY_TIMEOUT allows."""
        if ack in RETRY_ACKS and tries < self._csr.retry_limit:
            self._link.send(dataclasses.replace(packet), partial(self.acked, tries=tries + 1))
            return
        if ack is None or packet.tcode not in RESPONSE_TO:
            return  # `abandon` deals with what a reset cuts off
        if (transaction := self._labels.get((packet.destination, packet.tlabel))) is None:
            return  # the packet itself caused a reset
        transaction.request = packet  # a retry is a copy
        if ack == Ack.PENDING:
            transaction.deadline = deadline = self._timeline.now + self._csr.split_timeout
            self._arm(deadline)
        elif packet.tcode in WRITES and (ack == Ack.COMPLETE or packet.destination == BROADCAST):
            self._end(transaction, b"")
        elif ack == Ack.COMPLETE:
            self._end(transaction, Failure.DATA_ERROR)  # a read cannot end without data
        else:
            self._end(transaction, _BY_ACK.get(ack, Failure.MISSING_ACK))

    def take_response(self, response: Packet) -> None:
        """Finish the transaction that `response` belongs to; a late or stray one is dropped."""
        transaction = self._labels.get((response.source, response.tlabel))
        if transaction is None or response.tcode != RESPONSE_TO[transaction.request.tcode]:
            return
        request = transaction.request
        if transaction.deadline is None:
            if (response.source, response.tlabel) in self._held:
                self._free_held((response.source, response.tlabel))
        elif response.rcode:
            self._end(transaction, _BY_RCODE.get(response.rcode, Failure.DATA_ERROR))
        elif request.tcode in READS and response.length != request.length:
            self._end(transaction, Failure.DATA_ERROR)
        else:
            self._end(transaction, response.data)

    def abandon(self) -> None:
        """Fail every transaction, as a bus reset does."""
        for transaction in chain(self._labels.values(), *self._backlogs.values()):
            transaction.fail(TransactionError(Failure.BUS_RESET, transaction.request))
        self._labels.clear()
        self._held.clear()
        self._backlogs.clear()

    def _end(self, transaction: Transaction, outcome: bytes | Failure) -> None:
        request = transaction.request
        if isinstance(outcome, Failure):
            transaction.fail(TransactionError(outcome, request))
            if outcome in (Failure.TIMEOUT, Failure.MISSING_ACK):
                self._hold(transaction)
                return
        else:
            transaction.resolve(outcome)
        del self._labels[request.destination, request.tlabel]
        if self._backlogs:
            self._resume()

    def _hold(self, transaction: Transaction) -> None:
        transaction.deadline = None
        request = transaction.request
        self._held[request.destination, request.tlabel] = None
        held = [key for key in self._held if key[0] == request.destination]
        if len(held) > MAX_HELD_LABELS:
            self._free_held(held[0])

    def _free_held(self, key: tuple[int, int]) -> None:
        del self._held[key], self._labels[key]
        self._resume()

    def _resume(self) -> None:
        """Send the requests that had to wait, as far as there are labels."""
        for destination, backlog in list(self._backlogs.items()):
            while backlog and (backlog[0].abandoned or self._launch(backlog[0])):
                backlog.popleft()
            if not backlog:
                del self._backlogs[destination]

    def _arm(self, deadline: int) -> None:
        if self._timer is None or deadline < self._timer_due:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._timeline.call_after(deadline - self._timeline.now, self._expire)
            self._timer_due = deadline

    def _expire(self) -> None:
        self._timer = None
        for transaction in list(self._labels.values()):
            if transaction.deadline is None:
                continue
            if transaction.deadline <= self._timeline.now:
                self._end(transaction, Failure.TIMEOUT)
            else:
                self._arm(transaction.deadline)
