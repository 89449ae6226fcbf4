"""The microvm board has no IDE controller."""

import pytest

from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.proxy import ProxyAdapter
from sbp2sim.errors import InputError


@pytest.mark.parametrize("drive", ["-cdrom a.iso", "--hda a.img", "-drive file=a.iso,media=cdrom"])
def test_a_drive_that_would_be_attached_to_nothing_is_refused(drive):
    arguments = ["-drive", "file=b.img,id=b", *drive.split()]
    Qemu("qemu", (7, 2, 0), ProxyAdapter).check_devices(arguments)
    with pytest.raises(InputError, match=f"^{drive} would attach nothing"):
        Qemu("qemu", (10, 0, 2), ProxyAdapter).check_devices(arguments)
