"""The ways in which Linux's own target, sbp_target, differs from ours and no setting covers."""

import dataclasses

from busmodel import Packet, RCode, RCodeError
from busmodel.codes import READS, WRITES
from sbp2sim.faults.quirk_context import InterceptedCommand, QuirkContext, on_commands
from sbp2sim.faults.selection import describe
from sbp2sim.protocol import AgentState, Function, ManagementOrb
from sbp2sim.protocol.roles import Role
from sbp2sim.scsi import CheckCondition, Sense, SenseKey
from sbp2sim.target.hooks import RequestTag, TaskProxy
from sbp2sim.target.management_agent import SHORTEST_LOGIN_RESPONSE

_RESET_OCCURRED = (SenseKey.UNIT_ATTENTION, 0x29)
_POINTERS = (Role.MANAGEMENT_AGENT, Role.ORB_POINTER)


@on_commands
async def no_reset_attention(device: QuirkContext, command: InterceptedCommand) -> None:
    command.task.nexus.discard(lambda sense: (sense.key, sense.asc) == _RESET_OCCURRED)
    await command.run()


@on_commands
async def no_additional_sense(device: QuirkContext, command: InterceptedCommand) -> None:
    try:
        await command.run()
    except CheckCondition as error:
        sense: Sense | None = error.sense
        if sense is None or not (sense.asc or sense.ascq):
            raise
        device.report(f"sense {sense.code} goes out without its ASC and ASCQ")
        raise CheckCondition(dataclasses.replace(sense, asc=0, ascq=0)) from None


@on_commands
async def short_read_buffer(device: QuirkContext, command: InterceptedCommand) -> None:
    info = describe(command.unit, command.cdb)

    class Roomy(TaskProxy):
        """A task that claims room for all the data. What does not fit is then dropped."""

        async def data_in_size(self) -> int:
            size, wanted = await super().data_in_size(), info.transfer or 0
            return max(size, wanted) if size and info.exact else size

    await command.run(Roomy(command.task))


def short_login_response(device: QuirkContext) -> None:
    def lengthen(orb: ManagementOrb, lun: int | None) -> ManagementOrb | None:
        if orb.function != Function.LOGIN or orb.response_length >= SHORTEST_LOGIN_RESPONSE:
            return None
        device.report(f"12 bytes of login response go into a buffer of {orb.response_length}")
        return dataclasses.replace(orb, response_length=SHORTEST_LOGIN_RESPONSE)

    device.target.hooks.before_management.append(lengthen)


def registers(device: QuirkContext) -> None:
    def access(request: Packet, tag: RequestTag, state: AgentState | None) -> bytes | None:
        role, writes = tag.role, request.tcode in WRITES
        if role is not Role.FAST_START and request.length != (8 if role in _POINTERS else 4):
            raise RCodeError(RCode.ADDRESS_ERROR)
        if request.tcode in READS and role in (Role.DOORBELL, Role.UNSOLICITED_STATUS_ENABLE):
            return bytes(4)
        if writes and role is Role.AGENT_STATE:
            return b""
        ignored_doorbell = role is Role.DOORBELL and state is not AgentState.SUSPENDED
        if writes and (ignored_doorbell or (role is Role.ORB_POINTER and state is AgentState.DEAD)):
            device.report(f"the write to {role.name} is refused, since the agent is not SUSPENDED")
            raise RCodeError(RCode.CONFLICT_ERROR)
        return None

    device.target.hooks.before_register.append(access)
