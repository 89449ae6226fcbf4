"""A Linux guest in QEMU, with its stock drivers on the simulated bus. See docs/vm.md."""

from sbp2sim.attach.qemu.console import GuestError, KernelError
from sbp2sim.attach.qemu.guest import Guest, open_guest

__all__ = ["Guest", "GuestError", "KernelError", "open_guest"]
