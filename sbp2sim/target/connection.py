"""The path from a target to the initiator of one login."""

from collections.abc import Awaitable
from dataclasses import dataclass

from busmodel.codes import BROADCAST, RCode
from busmodel.node import Node
from busmodel.packet import Packet
from busmodel.space import RCodeError
from busmodel.transactions import Transaction
from busmodel.transfer import Transfer
from sbp2sim.protocol.roles import Role
from sbp2sim.target.hooks import RequestTag

_OF_A_COMMAND = (Role.PAGE_TABLE, Role.DATA, Role.STATUS)


@dataclass(slots=True)
class Connection:
    """The target's node, a login's identity, and where its initiator is now.

    While the login awaits a reconnect, `node_id` is BROADCAST, which no packet comes from.
    """

    node: Node
    login_id: int
    lun: int
    node_id: int = BROADCAST
    speed: int = 0
    #: The login's status got no ack, and nothing has shown since that the initiator has it.
    in_doubt: bool = False
    #: The opcode of the command that is running, or that gets its status.
    opcode: int | None = None

    def tag(self, role: Role) -> RequestTag:
        """The tag of this login's requests that have this role."""
        return RequestTag(role, self.lun, None, self.opcode if role in _OF_A_COMMAND else None)

    def read(self, offset: int, length: int, role: Role) -> Awaitable[bytes]:
        node, tag = self.node, self.tag(role)
        if node.bus.unobserved:  # so a transfer can skip the packets
            return Transfer(node, self.node_id, self.speed, length, 0, tag).read([(offset, length)])
        return node.read(self.node_id, offset, length, self.speed).tagged(tag)

    def write(self, offset: int, data: bytes, role: Role) -> Transaction:
        request = self.node.write(self.node_id, offset, data, self.speed)
        return request.tagged(self.tag(role))

    def check_source(self, request: Packet) -> None:
        """Refuse a request from any node but the initiator."""
        if request.source != self.node_id:
            raise RCodeError(RCode.TYPE_ERROR)
        self.in_doubt = False
