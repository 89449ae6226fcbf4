"""The steps of the language. Importing a module declares its steps."""

from sbp2sim.scenario.steps import commands, faults, logins, operator, raw

#: In the order of the manual.
GROUPS = {
    "Logins": logins,
    "Commands": commands,
    "Raw": raw,
    "From outside": operator,
    "Faults": faults,
}
