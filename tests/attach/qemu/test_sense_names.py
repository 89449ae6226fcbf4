"""`explain` takes each of Linux's sense names to its own code, or to none."""

import re
import struct

import pytest

from sbp2sim.attach.qemu import modules
from sbp2sim.explain.kernel_log import KernelLog
from sbp2sim.explain.result import Explanation
from sbp2sim.trace.captures.pasted import LogLine
from tests.attach.qemu.linux import need_vm

pytestmark = pytest.mark.vm


def names_in_the_guests_kernel():
    """The module has the names end to end, and a table with each one's code and size."""
    module = modules.read(modules.index([need_vm().modules])["scsi_mod"])
    text = module.index(b"No additional sense information\0Filemark detected\0")
    table = module.index(struct.pack("<4H", 0x0000, 32, 0x0001, 18))
    previous = -1
    for code, size in struct.iter_unpack("<HH", module[table : table + 8000]):
        name, text = module[text : text + size], text + size
        if code <= previous or not re.fullmatch(rb"[ -~]+\0", name):
            return
        previous = code
        yield name[:-1].decode(), code


def code_stated(*texts):
    log, result = KernelLog(), Explanation("log")
    log.read(LogLine(number, text) for number, text in enumerate(texts))
    log.finish(result)
    found = re.search(r"ASC (..)h with ASCQ (..)h", result.lines[0].meaning)
    return found and int(found[1] + found[2], 16)


def test_each_name_gives_its_own_code_or_none_wherever_its_line_is_broken():
    names, known = list(names_in_the_guests_kernel()), 0
    assert len(names) > 700
    for name, code in names:
        line = f"sd 6:0:0:0: [sdb] Add. Sense: {name}"
        known += (stated := code_stated(line)) is not None
        assert stated in (code, None), name
        # Only a name that begins with a known one could be misread.
        for space in re.finditer(" ", name):
            start, rest = line[: -len(name)] + name[: space.start()], name[space.end() :]
            if code_stated(start) is not None:
                assert code_stated(start, rest) in (code, None), name
    assert known > 180
