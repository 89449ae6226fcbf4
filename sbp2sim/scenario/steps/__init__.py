"""The steps of the language. Importing a module declares its steps."""

from sbp2sim.scenario.steps import commands, faults, logins, operator, orbs, raw, waiting

#: In the order of the manual.
GROUPS = {
    "Logins": logins,
    "Commands": commands,
    "ORBs by hand": orbs,
    "Raw": raw,
    "Time, cables, power and the medium": operator,
    "Faults": faults,
    "Waiting for a driver": waiting,
}
