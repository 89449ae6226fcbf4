"""A Linux guest in QEMU, with its stock drivers on the simulated bus. See docs/vm.md."""

from sbp2sim.attach.qemu.guest import Guest, GuestError, open_guest

__all__ = ["Guest", "GuestError", "open_guest"]
