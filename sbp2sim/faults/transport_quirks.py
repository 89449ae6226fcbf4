"""The quirks that change status blocks and logins. `quirks.QUIRKS` names and describes them."""

import dataclasses
from collections.abc import Callable
from weakref import WeakSet

from busmodel import Link, Packet
from sbp2sim.faults.quirk_context import (
    QuirkContext,
)
from sbp2sim.faults.selection import RequestInfo
from sbp2sim.protocol import SbpStatus, Status
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.states import LoginEvent
from sbp2sim.protocol.status import MIN_STATUS_SIZE, StatusHeader
from sbp2sim.scsi import Reset, ScsiStatus
from sbp2sim.target.failure import RequestFailed
from sbp2sim.target.login import LoginDescriptor


def _change_sbp_status(
    device: QuirkContext, applies: Callable[[Status], bool], code: SbpStatus, text: str
) -> None:
    """Put another sbp_status in those of the target's status blocks to which it `applies`."""

    def rewrite(sender: Link, packet: Packet, request: RequestInfo) -> None:
        # A block that is too short is a response, or the retry of one that a fault has cut.
        whole = len(packet.data) >= MIN_STATUS_SIZE
        ours = sender is device.target.node and request.role is Role.STATUS
        if ours and whole and applies(Status.unpack(packet.data)):
            device.report(text)
            header = dataclasses.replace(StatusHeader.unpack(packet.data), sbp_status=code)
            packet.data = header.pack() + packet.data[StatusHeader.SIZE :]

    device.injector.packets.rewrites.append(rewrite)
    device.injector.packets.update()


def rejected_with_sense(device: QuirkContext) -> None:
    _change_sbp_status(
        device,
        lambda status: status.status == ScsiStatus.CHECK_CONDITION and not status.sbp_status,
        SbpStatus.FUNCTION_REJECTED,
        "sbp_status 09h goes out with valid sense",
    )


def no_dummy_orbs(device: QuirkContext) -> None:
    _change_sbp_status(
        device,
        lambda status: not status.resp and status.sbp_status == SbpStatus.DUMMY_ORB_COMPLETED,
        SbpStatus.REQUEST_TYPE_NOT_SUPPORTED,
        "rq_fmt 3 is not supported",
    )


def logout_resets(device: QuirkContext) -> None:
    hooks, allowed = device.target.hooks, device.target.hooks.allow_login_event

    def allow(login: LoginDescriptor, event: LoginEvent) -> bool:
        if not allowed(login, event):
            return False
        if event is LoginEvent.LOGOUT:
            login.unit.reset(Reset.TARGET, login.nexus)
            hooks.notify_reset("target-reset", login.lun)
        return True

    hooks.allow_login_event = allow


def lingering_login(device: QuirkContext) -> None:
    expired: WeakSet[LoginDescriptor] = WeakSet()
    allowed = device.target.hooks.allow_login_event

    def allow(login: LoginDescriptor, event: LoginEvent) -> bool:
        if event is LoginEvent.EXPIRY:
            expired.add(login)
            device.report(f"login {login.id} has expired but is kept until its LOGOUT")
        elif event is LoginEvent.RECONNECT and login in expired:
            raise RequestFailed(SbpStatus.FUNCTION_REJECTED)
        return event is not LoginEvent.EXPIRY and allowed(login, event)

    device.target.hooks.allow_login_event = allow
