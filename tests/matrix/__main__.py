"""`make matrix`: the long runs on other systems, and on Debian's other QEMUs and kernels.

versions   every QEMU with every kernel
windows    Windows' own Python under Wine; this and `versions` are the default
repeats    ten runs of mkfs, a copy, a bus reset and fsck, five of them with every core busy
targets    examples/any-target against Linux's target
"""

import argparse
import sys
from pathlib import Path

from sbp2sim.attach.qemu.cache import cache_folder
from tests.matrix import runs, targets, windows
from tests.matrix.packages import fetch_kernel, fetch_qemu

#: The installed QEMU and the kernel of the system's own suite are tried too.
QEMU_SUITES = ("trixie", "forky")
KERNEL_SUITES = ("trixie", "trixie-backports")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["versions", "windows", "repeats", "targets"])
    parser.add_argument(
        "--folder",
        type=Path,
        default=cache_folder() / "matrix",
        help="where the packages are unpacked; delete it to get newer ones",
    )
    args = parser.parse_args()
    folder = args.folder.absolute()
    if args.part == "windows":
        return windows.try_windows(folder)
    kernels = [None, *(fetch_kernel(suite, folder) for suite in KERNEL_SUITES)]
    if args.part == "targets":
        return targets.print_table([kernels[0], kernels[-1]])
    qemus = [None, *(fetch_qemu(suite, folder) for suite in QEMU_SUITES)]
    if args.part == "repeats":
        return runs.repeats([qemus[0], qemus[-1]])
    versions_work = runs.versions(qemus, kernels)
    return (bool(args.part) or windows.try_windows(folder)) and versions_work


if __name__ == "__main__":
    sys.exit(not main())
