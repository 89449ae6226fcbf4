"""`make bench`: each figure as a ratio to a baseline of the same run. Arguments pick groups."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import (
    clients,
    commands,
    course,
    drivers,
    release,
    scale,
    scenarios,
    tools,
    vm,
)

DEFAULT = (
    commands.bulk,
    commands.small,
    commands.run,
    commands.growth,
    tools.tools,
    scenarios.converting,
    scenarios.shrinking,
    drivers.driver,
    clients.polling,
    drivers.sweep,
    vm.guest,
    scale.scale,
)
ON_REQUEST = (
    clients.inline,
    tools.tools_bulk,
    drivers.catalogue,
    vm.guest_reads,
    release.release,
    course.course,
)
GROUPS = {group.__name__: group for group in (*DEFAULT, *ON_REQUEST)}


def main(names):
    if unknown := set(names) - GROUPS.keys():
        sys.exit(f"no group named {unknown.pop()}; choose from {' '.join(GROUPS)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for group in [GROUPS[name] for name in names] or DEFAULT:
        with tempfile.TemporaryDirectory() as folder:
            group(Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
