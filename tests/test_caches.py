"""Results that the simulator and the decoder remember for speed. None may change an outcome."""

import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.commandline import cli
from tests.target.test_fast_path import lists, transfers

targets = st.builds(
    "target blocks=100 {} {}".format,
    st.sampled_from(["profile=rbc", "profile=sbc", "profile=rbc-1997", "luns=2", "device-type=5"]),
    st.sampled_from(["", "ordered=no", "fast-start=yes", "product=Other", "max-reconnect=2"]),
)
commands = st.sampled_from(
    [
        "a: read 100\nexpect any",
        "a: write 1 out=77... notify=no\nexpect any",
        "a: read 1 buffer=b:1000\nexpect any",
        "a: cdb 12 00 00 00 24 00 in=36\nexpect any",
        "b: bus-reset",
    ]
)


def caches():
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("busmodel", "configrom", "sbp2sim"):
            yield from ((module, n, f) for n, f in vars(module).items() if hasattr(f, "cache_info"))


@settings(max_examples=15)
@given(targets, st.lists(st.one_of(transfers, lists, commands), max_size=8))
def test_a_run_and_its_decoding_are_the_same_without_any_cache(tmp_path_factory, target, steps):
    folder = tmp_path_factory.mktemp("caches")
    logins = [f"{host}: login exclusive=no recover=yes\n{host}: ready" for host in "ab"]
    (scenario := folder / "run.sbp2").write_text("\n".join([target, *logins, *steps]))

    def outcome():
        ran = cli("run", "--json", scenario, "--trace", trace := folder / "trace")
        assert ran.status == 0, ran.err
        return ran, trace.read_bytes(), cli("show", "-v", trace), cli("check", trace)

    remembered = outcome()
    with pytest.MonkeyPatch.context() as patch:
        for module, name, cached in (found := list(caches())):
            patch.setattr(module, name, cached.__wrapped__)
        assert len(found) > 20
        assert outcome() == remembered
