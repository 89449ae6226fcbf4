"""The module paths and names of earlier releases, which keep working. New code uses none of them.

They are added as modules are imported, so that the present modules need not mention them.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

#: Each earlier module path, and the module that it now stands for.
MOVED = {
    "sbp2sim.rbc.cdb": "sbp2sim.sbc.read_write",
    "sbp2sim.saved": "sbp2sim.storage",
    "sbp2sim.trace.check": "sbp2sim.check",
    "sbp2sim.trace.diff": "sbp2sim.diff",
    "sbp2sim.trace.replay": "sbp2sim.replay",
}

_SCSI_UNIT = {"Alarm": "TimerHandle", "Host": "TargetServices"}
#: For each module, its earlier names and what they are called now, after "MODULE:" if they moved.
RENAMED = {
    "sbp2sim": {"Lost": "NoStatusReason"},
    "sbp2sim.diff": {"Place": "Location"},
    "sbp2sim.faults": {"Fault.spent": "exhausted", "Fault.strikes": "triggers"},
    "sbp2sim.initiator": {"Lost": "NoStatusReason"},
    "sbp2sim.rbc": {"describe_cdb": "sbp2sim.units:describe_cdb"},
    "sbp2sim.scsi": _SCSI_UNIT,
    "sbp2sim.scsi.unit": _SCSI_UNIT,
}


class _MovedLoader:
    """The loader of an earlier path: it puts the present module there."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


class _RenamingLoader:
    """A module's own loader, which then adds the module's earlier names."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        renamed = {}
        for old, new in RENAMED[module.__name__].items():
            owner, _, member = old.rpartition(".")
            if owner:
                setattr(getattr(module, owner), member, getattr(getattr(module, owner), new))
            else:
                renamed[old] = new

        def earlier_name(name: str) -> object:
            if name not in renamed:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, present = renamed[name].rpartition(":")
            return getattr(import_module(home or module.__name__), present)

        vars(module)["__getattr__"] = earlier_name
        module.__all__.extend(sorted(renamed.keys() - module.__all__))


class _Finder:
    """The import hook for the modules in MOVED and RENAMED."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _MovedLoader())  # type: ignore[arg-type]
        if name in RENAMED and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _RenamingLoader(spec.loader)  # type: ignore[assignment]
            return spec
        return None


def install() -> None:
    sys.meta_path.insert(0, _Finder())
