"""A crash that would exit with 1 is not taken for giving up."""

import sys

import pytest

from sbp2sim.testing import Catalogue
from tests.attach.c_programs import SANITIZERS, build


def test_a_sanitizers_report_is_a_crash_in_the_foreground_too(tmp_path, capfd):
    source = tmp_path / "freed.c"
    source.write_text(
        "#include <stdlib.h>\n"
        "int main(void) { char *volatile p = malloc(1); free(p); return *p; }\n"
    )
    catalogue = Catalogue(build(tmp_path, source, *SANITIZERS))
    (result,) = catalogue.run("plain")
    assert result.cause.startswith("crash: was ended by AddressSanitizer: heap-use-after-free")
    assert result.output.splitlines()[-1].startswith("SUMMARY")
    assert "SIGABRT" in catalogue.repeat("plain").message
    assert "heap-use-after-free" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("[][0]", "crash: <module> (<string>:1)"),
        ("assert 0", "crash: <module> (<string>:1)"),
        ("raise TimeoutError('giving up')", "sent-nothing"),
        ("raise SystemExit('KeyError: no such sense')", "sent-nothing"),
    ],
)
def test_only_the_traceback_of_a_mistake_is_a_crash(code, cause):
    (result,) = Catalogue([sys.executable, "-S", "-c", code]).run("plain")
    assert result.cause == cause
