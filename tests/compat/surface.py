"""The public interface as data. `python -m tests.compat.surface` prints it, for a new release."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil

#: The program, and the modules that only keep a path of an earlier release working.
NOT_LISTED = {
    "configrom.text",
    "sbp2sim.__main__",
    "sbp2sim.rbc.cdb",
    "sbp2sim.saved",
    "sbp2sim.trace.check",
    "sbp2sim.trace.diff",
    "sbp2sim.trace.replay",
}
PLAIN = (type(None), bool, int, float, str, bytes)


def is_ours(thing):
    return thing.__module__.split(".")[0] in ("busmodel", "configrom", "sbp2sim")


def parameters(function):
    """Each parameter as its name, its kind and its default. Only a plain default is spelled."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else repr(p.default) if type(p.default) in PLAIN else "?",
        ]
        for p in found
    ]


def entries(path, thing):
    """Yield each public path under `thing`, with its parameters or its value."""
    if isinstance(thing, enum.EnumType):
        yield path, None
        for name, member in thing.__members__.items():
            yield f"{path}.{name}", repr(member.value)
    elif inspect.isclass(thing):
        yield path, parameters(thing)
        names = [name for base in thing.__mro__ if is_ours(base) for name in vars(base)]
        for name in sorted(name for name in set(names) if not name.startswith("_")):
            member = getattr(thing, name)
            yield f"{path}.{name}", parameters(member) if inspect.isroutine(member) else None
        if dataclasses.is_dataclass(thing):
            yield from ((f"{path}.{field.name}", None) for field in dataclasses.fields(thing))
    elif inspect.isfunction(thing):
        yield path, parameters(thing)
    else:
        yield path, None


def public_modules():
    for top in "busmodel", "configrom", "sbp2sim":
        package = importlib.import_module(top)
        below = [module.name for module in pkgutil.walk_packages(package.__path__, f"{top}.")]
        for name in top, *below:
            if name not in NOT_LISTED and hasattr(importlib.import_module(name), "__all__"):
                yield importlib.import_module(name)


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"sbp2sim.cli.{command}").configure(parser)
    return sorted(flag for action in parser._actions for flag in action.option_strings)


def surface():
    from sbp2sim.cli import COMMANDS

    paths, names, seen = {}, {}, set()
    for module in public_modules():
        paths[module.__name__] = sorted(module.__all__)
        for name in module.__all__:
            if id(thing := getattr(module, name)) not in seen:
                seen.add(id(thing))
                names |= entries(f"{module.__name__}:{name}", thing)
    return {"paths": paths, "flags": {name: flags(name) for name in COMMANDS}, "names": names}


if __name__ == "__main__":
    parts = (
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in surface().items()
    )
    print("{" + ",\n".join(parts) + "}")
