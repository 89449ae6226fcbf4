"""Finding the kernel's reports in a console. The lines have the kernel's formats."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbp2sim import InputError
from sbp2sim.attach.qemu import KernelError
from sbp2sim.attach.qemu.console import KernelConsole
from sbp2sim.attach.qemu.ports import Reply


def console(*texts, at=5.0, priority=4):
    return "".join(f"<{priority}>[{at:12.6f}] {text}\r\n" for text in texts).encode()


WARN = console(
    "------------[ cut here ]------------",
    "orb list is not empty",
    "WARNING: CPU: 0 PID: 9 at sbp2.c:12 probe+0x5/0x10 [own]",
    "Call Trace:",
    "---[ end trace 0000000000000000 ]---",
)


@pytest.mark.parametrize(
    "headline",
    [
        "WARNING: lib/refcount.c:25 at refcount_warn_saturate+0x45/0x80, CPU#0: kworker/0:1/11",
        "WARNING: possible circular locking dependency detected",
        "BUG: kernel NULL pointer dereference, address: 0000000000000110",
        "BUG: KASAN: slab-use-after-free in free_orb+0x1c/0x40",
        "BUG: sleeping function called from invalid context at mm/slab.h:1",
        "kernel BUG at mm/slub.c:419!",
        "Oops: general protection fault, probably for non-canonical address 0xdead: 0000 [#1]",
        "watchdog: BUG: soft lockup - CPU#0 stuck for 22s! [dd:80]",
        "INFO: task dd:80 blocked for more than 120 seconds.",
        "stack segment: 0000 [#1] PREEMPT SMP NOPTI",
        "UBSAN: shift-out-of-bounds in sbp2.c:3:4",
    ],
)
def test_each_kind_of_report_is_raised_once_with_what_follows_it(headline):
    log = KernelConsole()
    log.feed(console("before") + console(headline, "Call Trace:") + console("later", at=9))
    with pytest.raises(KernelError) as caught:
        log.check()
    assert caught.value.headline == headline
    assert caught.value.reports == [f"[    5.000000] {headline}\n[    5.000000] Call Trace:\n"]
    log.check()


def test_other_lines_are_no_reports():
    log = KernelConsole()
    log.feed(console("RETBleed: WARNING: Spectre v2 mitigation leaves CPU vulnerable"))
    log.feed(console("firewire_sbp2 fw1.0: failed to reconnect", priority=3))
    log.feed(console("BUG: written by a program", priority=12) + b"WARNING: from QEMU\n")
    assert not log.has_report


@given(st.integers(0, len(WARN)))
def test_a_report_may_arrive_in_pieces(cut):
    log, messages = KernelConsole(echo := io.BytesIO()), []
    log.on_message = lambda *message: messages.append(message)
    for piece in WARN[:cut], WARN[cut:], console("not part of it"):
        log.feed(piece)
    with pytest.raises(KernelError, match=r"(?s)reported WARNING: CPU: 0.*not empty.*\]---$"):
        log.check()
    assert messages[1] == (5.0, 4, "orb list is not empty")
    assert echo.getvalue().decode() == log.text
    assert log.text.startswith("[    5.000000] ------------[ cut here")


def test_ignored_reports_do_not_hide_a_later_one():
    log = KernelConsole(ignore=[r"list is not \w+", "circular"])
    log.feed(WARN * 100 + console("WARNING: possible circular locking dependency detected"))
    assert not log.has_report
    log.feed(console("BUG: spinlock bad magic"))
    with pytest.raises(KernelError, match="reported BUG: spinlock"):
        log.check()
    with pytest.raises(InputError, match="not a regular expression"):
        KernelConsole(ignore=["("])


@given(st.binary(max_size=20), st.integers(0, 30))
def test_output_is_passed_on_up_to_the_mark_wherever_it_is_cut(output, cut):
    reply, data = Reply("token", file := io.BytesIO()), output + b"\0token042"
    for piece in filter(None, [data[:cut], data[cut:]]):
        reply.feed(piece)
    assert (file.getvalue(), reply.status) == (output, 42)
