"""Building C programs on the library, with every warning an error."""

from pathlib import Path

from tests.commandline import EXAMPLES, ROOT, process
from tests.tools import need

INCLUDE = ROOT / "sbp2sim/attach"
WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Wcast-qual", "-Werror"]
SANITIZERS = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
#: With this flag, the bug's number in examples/c/bugs.h comes from $BUG when the driver runs.
ANY_BUG = '-DBUG=atoi(getenv("BUG"))'


def build(folder, source, *flags):
    """Compile `source`, a path or a name in examples/c, into `folder`, and return the program."""
    source = EXAMPLES / "c" / source
    program = Path(folder, source.stem)
    flags = ["-std=c99", *WARNINGS, f"-I{INCLUDE}", *flags]
    built = process(need("cc", "gcc"), *flags, "-o", program, source)
    assert built.status == 0, built.err
    return program
