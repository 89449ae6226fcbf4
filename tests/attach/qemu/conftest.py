"""What is missing is found out in fixtures, since a skip inside a trio test loses its reason."""

import pytest

from tests.attach.qemu.linux import need_vm
from tests.tools import need


@pytest.fixture(autouse=True)
def _can_boot(request):
    if request.node.get_closest_marker("vm"):
        need_vm()


def package(name, *programs):
    """A fixture with the paths of a package's programs, by name."""
    return pytest.fixture(lambda: {program: need(program, name) for program in programs})


SG = ("inq", "readcap", "modes", "start", "turs", "verify", "persist")
sg3_utils = package("sg3-utils", *(f"sg_{tool}" for tool in SG))
libiscsi = package("libiscsi-bin", "iscsi-test-cu")
e2fsprogs = package("e2fsprogs", "mke2fs", "e2fsck", "debugfs")
gdb = package("gdb", "gdb")
dosfstools = package("dosfstools", "mkfs.fat", "fsck.fat")
