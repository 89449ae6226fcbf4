"""`make matrix`: the long runs with a guest, on the QEMUs and kernels that Debian has today.

versions   every QEMU with every kernel (the default)
repeats    ten runs of mkfs, a copy, a bus reset and fsck, five of them with every core busy
targets    examples/any-target against Linux's target; rewrites docs/other-targets.md
"""

import argparse
import sys
from pathlib import Path

from sbp2sim.attach.qemu.cache import cache_folder
from tests.matrix import runs, targets
from tests.matrix.packages import fetch_kernel, fetch_qemu

#: The installed QEMU and the kernel of the system's own suite are tried too.
QEMU_SUITES = ("trixie", "forky")
KERNEL_SUITES = ("trixie", "trixie-backports")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["versions", "repeats", "targets"])
    parser.add_argument(
        "--folder",
        type=Path,
        default=cache_folder() / "matrix",
        help="where the packages are unpacked; delete it to get newer ones",
    )
    args = parser.parse_args()
    folder = args.folder.absolute()
    kernels = [None, *(fetch_kernel(suite, folder) for suite in KERNEL_SUITES)]
    if args.part == "targets":
        return targets.write_table([kernels[0], kernels[-1]])
    qemus = [None, *(fetch_qemu(suite, folder) for suite in QEMU_SUITES)]
    if args.part == "repeats":
        return runs.repeats([qemus[0], qemus[-1]])
    return runs.versions(qemus, kernels)


if __name__ == "__main__":
    sys.exit(not main())
