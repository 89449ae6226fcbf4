"""The reference pages for the command line and the Python API, made from the code."""

import argparse
import ast
import enum
import functools
import importlib
import inspect
import re
from pathlib import Path

from configrom.wire import Wire
from sbp2sim.cli import COMMANDS
from sbp2sim.text import count
from tests.compat.surface import is_ours, public_modules


def present_names(module):
    """What a module exports, less the names that it keeps only for earlier releases."""
    earlier = {"Alarm", "Host", "Lost", "Place", "Refusal"}
    earlier.add(
        {"sbp2sim.rbc": "describe_cdb", "sbp2sim.attach.program": "Ending"}.get(module.__name__)
    )
    return [name for name in module.__all__ if name not in earlier]


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "".join(
        f"| {' | '.join(c.replace('|', chr(92) + '|') for c in row)} |\n" for row in lines
    )


def flat(text):
    return " ".join((text or "").split())


def command(name):
    module = importlib.import_module(f"sbp2sim.cli.{name}")
    module.configure(parser := argparse.ArgumentParser(add_help=False))
    usage, rows, takes_settings = ["sbp2sim", name], [], False
    for action in parser._actions:
        if action.dest.startswith("target."):
            takes_settings = True
            continue
        if action.help == argparse.SUPPRESS:
            continue
        value = action.metavar or "|".join(map(str, action.choices or [action.dest.upper()]))
        value = {0: "", "?": f"[{value}]", "*": f"[{value}...]", "+": f"{value}..."}.get(
            action.nargs, value
        )
        usage += [] if action.option_strings else [value]
        meaning = (action.help or "") % vars(action)
        rows.append([f"`{flat(', '.join(action.option_strings) + ' ' + value)}`", meaning])
    usage += ["[OPTIONS]"] * any(action.option_strings for action in parser._actions)
    usage += ["[-- PROGRAM...]"] * (parser.get_default("program") is not None)
    if parser.usage:
        forms = (parser.usage % {"prog": f"sbp2sim {name}"}).splitlines()
        usage = ["` or `".join(map(flat, forms))]
    parts = [f"## {name}\n", f"`{' '.join(usage)}`\n", flat(module.__doc__.split("\n\n")[0]) + "\n"]
    parts += [table(["Argument", "Meaning"], rows)] * bool(rows)
    parts += ["It also takes each [target setting](settings.md) as a flag.\n"] * takes_settings
    return "\n".join(parts)


def command_line():
    rows = [[f"[`{name}`](#{name})", summary] for name, summary in COMMANDS.items()]
    return "\n".join([table(["Command", "What it does"], rows), *map(command, COMMANDS)])


@functools.cache
def source(module):
    text = Path(importlib.import_module(module).__file__).read_text("utf-8")
    return ast.parse(text), text.splitlines()


def comment_above(module, node):
    """The `#:` comment that documents an attribute or a constant."""
    lines, first = source(module)[1], node.lineno - 1
    while lines[first - 1].lstrip().startswith("#:"):
        first -= 1
    return flat(" ".join(line.lstrip()[2:] for line in lines[first : node.lineno - 1]))


def assigned(node):
    """The name that a statement assigns, with its type if that is given."""
    if isinstance(node, ast.AnnAssign):
        return ast.unparse(node.target), f": {ast.unparse(node.annotation)}".replace("'", "")
    return (ast.unparse(node.targets[0]), "") if isinstance(node, ast.Assign) else ("", "")


def definition(module, name):
    """The module that defines `name`, and the statement there."""
    for node in ast.walk(source(module)[0]):
        if isinstance(node, ast.ImportFrom) and name in [alias.name for alias in node.names]:
            return definition(node.module, name)
        if getattr(node, "col_offset", None) == 0 and name in (
            getattr(node, "name", None),
            assigned(node)[0],
        ):
            return module, node
    raise LookupError(f"{module} does not define {name}")


def arguments(node):
    text = re.sub(r"^(self|cls)(, )?(/, )?", "", ast.unparse(node.args))
    return re.sub(r"(?<=[\w\]'])=", " = ", re.sub(r"(?<=: )'([^']*)'", r"\1", text))


def signature(node):
    returns = ast.unparse(node.returns).replace("'", "")
    if any(ast.unparse(each).endswith("property") for each in node.decorator_list):
        return f"{node.name}: {returns}"
    prefix = "async " * isinstance(node, ast.AsyncFunctionDef)
    return f"{prefix}{node.name}({arguments(node)}) -> {returns}"


def members(module, node):
    """Yield the name, declaration and meaning of each attribute and method in a class statement."""
    for item in node.body:
        name, kind = assigned(item)
        if name and kind:
            default = f" = {item.value.value!r}" if isinstance(item.value, ast.Constant) else ""
            yield name, name + kind + default, comment_above(module, item)
        elif isinstance(item, ast.FunctionDef) and item.name == "__init__":
            yield "()", f"{node.name}({arguments(item)})", flat(ast.get_docstring(item))
            for statement in item.body:
                name, kind = assigned(statement)
                if re.fullmatch(r"self\.\w+", name):
                    yield name[5:], name[5:] + kind, comment_above(module, statement)
        elif isinstance(item, ast.FunctionDef | ast.AsyncFunctionDef):
            yield item.name, signature(item), flat(ast.get_docstring(item))


def class_lines(thing, public):
    if isinstance(thing, enum.EnumType):
        return ["Values: " + ", ".join(f"`{name}`" for name in thing.__members__) + "."]
    if issubclass(thing, Wire) and thing is not Wire:
        fields = (
            f"- `{field.name}` ({count(field.width, 'bit')}) {field.meaning}"
            for field in thing.FIELDS
        )
        node = definition(thing.__module__, thing.__name__)
        names = [field.name for field in thing.FIELDS]
        own = (
            f"- `{how}` {what}".rstrip()
            for name, how, what in members(*node)
            if name not in names and not name.startswith("_")
        )
        return [f"It is a `Wire` format of {thing.SIZE} bytes.", "", *fields, *own]
    bases = [base for base in thing.__mro__[1:] if base in public or issubclass(base, Exception)]
    lines, seen = [f"It is a subclass of `{bases[0].__name__}`.", ""] if bases else [], set()
    for base in thing.__mro__:
        if base in bases[:1] or not is_ours(base):
            break
        for name, declaration, meaning in members(*definition(base.__module__, base.__name__)):
            if not name.startswith("_") and name not in seen:
                seen.add(name)
                lines.append(f"- `{declaration}` {meaning}".rstrip())
    return lines


def entry(module, name, public):
    home, node = definition(module.__name__, name)
    if isinstance(node, ast.ClassDef):
        lines = class_lines(getattr(module, name), public)
        return "\n".join([f"### {name}\n", f"{ast.get_docstring(node) or ''}\n", *lines, ""])
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        return f"### {name}\n\n`{signature(node)}`\n\n{ast.get_docstring(node) or ''}\n"
    return f"### {name}\n\n`{name}{assigned(node)[1]}` {comment_above(home, node)}".rstrip() + "\n"


def api(*packages):
    """Each public name of these packages, under the shortest path that exports it."""
    modules = [module for module in public_modules() if module.__name__.startswith(packages)]
    modules.sort(key=lambda m: (m.__name__.count("."), m.__name__ != packages[0], m.__name__))
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    public, seen, parts = set(filter(inspect.isclass, exported)), set(), []
    for module in modules:
        names = present_names(module)
        new = [name for name in names if definition(module.__name__, name) not in seen]
        seen |= {definition(module.__name__, name) for name in new}
        if new:
            summary = flat(module.__doc__.split("\n\n")[0])
            summary = re.sub(r" (See )?docs/\S+\.md[^.]*\.", "", summary)
            parts.append(f"## {module.__name__}\n\n{summary}\n")
            if again := [f"`{name}`" for name in names if name not in new]:
                parts.append(f"It also exports {', '.join(again)}, described above.\n")
            parts += [entry(module, name, public) for name in new]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(parts))
