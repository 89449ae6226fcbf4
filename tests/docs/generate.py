"""`make docs`: fills each part of the manual that stands between "generated" comments."""

import dataclasses
import inspect
import re

from sbp2sim import TargetSettings
from sbp2sim.cli.quirks import describe
from sbp2sim.faults.fault import ACTIONS, KINDS, FaultOptions
from sbp2sim.faults.quirks import QUIRKS
from sbp2sim.protocol.states import FETCH_AGENT, LOGIN, AgentState, LoginState
from sbp2sim.scenario.definitions import STEPS
from sbp2sim.scenario.steps import GROUPS
from sbp2sim.scenario.steps.commands import ORB_OPTIONS
from sbp2sim.scenario.steps.faults import OPTIONS as FAULT_OPTIONS
from sbp2sim.view.diagrams import state_mermaid
from tests.check.manual import rules_table
from tests.commandline import ROOT
from tests.docs.reference import api, command_line, table

GENERATED = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end generated -->)", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def typed(value, metavar):
    """A default as one would type it."""
    if value is None or value in ("", ()):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return ",".join(typed(item, metavar) for item in value)
    if metavar.startswith("HEX"):
        return f"{value:x}"
    if metavar == "TIME":
        return f"{value * 1e6:g}us" if 0 < value < 0.001 else f"{value:g}s"
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings_table(settings, head):
    rows = []
    for field in settings.declared():
        metavar = field.metadata["kind"].metavar
        name = f"`{field.name.replace('_', '-')}={metavar}`"
        rows.append([name, typed(field.default, metavar), field.metadata["meaning"]])
    return table([head, "Default", "Meaning"], rows)


def usage(verb):
    for group, name in (ORB_OPTIONS, "ORB OPTIONS"), (FAULT_OPTIONS, "OPTIONS"):
        if set(group) <= set(verb.options):
            rest = tuple(option for option in verb.options if option not in group)
            return f"{dataclasses.replace(verb, options=rest).usage} [{name}]"
    return verb.usage


def steps():
    parts = []
    for title, module in GROUPS.items():
        rows = [
            [f"`{usage(verb)}`", " ".join(inspect.getdoc(verb.handler).split()).removesuffix(".")]
            for verb in STEPS.values()
            if verb.handler.__module__ == module.__name__
        ]
        parts.append(f"### {title}\n\n{table(['Step', 'What it does'], rows)}")
    options = ", ".join(f"`{option.name}={option.kind.metavar}`" for option in ORB_OPTIONS)
    return "\n".join([f"ORB OPTIONS: {options}.\n", *parts])


def mermaid(states, start):
    return f"```mermaid\n{state_mermaid(states, start=start, loops=False)}```\n"


PARTS = {
    "api": lambda: api("sbp2sim") + "\n" + api("busmodel", "configrom"),
    "command-line": command_line,
    "settings": lambda: settings_table(TargetSettings, "Setting"),
    "steps": steps,
    "fault-actions": lambda: table(
        ["Action", "Effect"], [[f"`{name}`", action.meaning] for name, action in ACTIONS.items()]
    ),
    "fault-options": lambda: settings_table(FaultOptions, "Option"),
    "fault-kinds": lambda: table(
        ["KIND", "Meaning"], [[f"`{k}`", text] for k, text in KINDS.items()]
    ),
    "quirks": lambda: table(
        ["Quirk", "Meaning", "What it includes"],
        [[f"`{n}`", q.meaning, describe(q)] for n, q in QUIRKS.items()],
    ),
    "rules": rules_table,
    "fetch-agent": lambda: mermaid(FETCH_AGENT, AgentState.RESET),
    "login": lambda: mermaid(LOGIN, LoginState.NONE),
}


def refreshed(text):
    return GENERATED.sub(lambda m: f"{m[1]}{PARTS[m[2]]().rstrip()}\n{m[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        text = page.read_text("utf-8")
        if refreshed(text) != text:
            page.write_text(refreshed(text), "utf-8")
