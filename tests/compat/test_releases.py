"""Programs written against a release keep working. Each JSON file here is one release's surface."""

import importlib
import json
import sys
from pathlib import Path

import pytest

import sbp2sim
from tests.commandline import process
from tests.compat.surface import entries, flags
from tests.docs.reference import definition, present_names

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
#: Only the driver makes these: their constructors take objects that were never public.
MADE_BY_US = {"sbp2sim:Request", "sbp2sim:Session"}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def breaks(old, new):
    """How a call that fits the parameters `old` can fail with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    kinds = {kind for _, kind, _ in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name not in now:
            if kind != "KEYWORD_ONLY" or "VAR_KEYWORD" not in kinds:
                yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR_") and name not in [p[0] for p in old]:
            yield f"{name} is new and required"


def test_a_changed_signature_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert list(breaks([a], [a, b])) == []
    assert list(breaks([a, b], [a])) == ["b is gone"]
    assert list(breaks([a], [b, a])) == ["a has moved"]
    assert list(breaks([a, b], [a, [*b[:2], "2"]])) == ["b has another default"]
    assert list(breaks([], [a])) == ["a is new and required"]


@each_release
def test_every_import_path_works(release):
    for path, names in release["paths"].items():
        namespace = {}
        exec(f"from {path} import *", namespace)
        assert [name for name in names if name not in namespace] == [], path


@each_release
def test_every_member_and_signature_is_kept(release):
    present, wrong = {}, []
    for path, old in release["names"].items():
        module, name = path.split(":")
        if "." not in name:
            present |= entries(path, getattr(importlib.import_module(module), name))
        if path not in present:
            wrong.append(f"{path} is gone")
        elif isinstance(old, list) and present[path] is not None and path not in MADE_BY_US:
            wrong += [f"{path}: {how}" for how in breaks(old, present[path])]
        elif isinstance(old, str) and present[path] != old:
            wrong.append(f"{path} has another value")
    assert wrong == []


@each_release
def test_every_flag_is_kept(release):
    for command, old in release["flags"].items():
        assert set(old) - set(flags(command)) == set(), command


def test_each_name_of_the_package_is_the_one_that_type_checkers_see():
    for name in present_names(sbp2sim):
        assert getattr(sbp2sim, name) is getattr(
            importlib.import_module(definition("sbp2sim", name)[0]), name
        )


def test_an_old_path_gives_the_same_objects_when_it_is_imported_first():
    code = """
from sbp2sim.trace.diff import Place
from sbp2sim.scsi.unit import Host
import sbp2sim.trace.check, sbp2sim.check, sbp2sim.diff
assert Place is sbp2sim.diff.Location and Host is sbp2sim.scsi.TargetServices
assert sbp2sim.trace.check.Checker is sbp2sim.check.Checker
assert sbp2sim.saved.SavedState is sbp2sim.storage.SavedState
assert sbp2sim.Lost is sbp2sim.NoStatusReason
"""
    assert process(sys.executable, "-c", code) == (0, "", "")
