"""Finding an initiator's mistakes in a run, trace or capture. See docs/check.md."""

from sbp2sim.trace.check.checker import Checker
from sbp2sim.trace.check.findings import Finding
from sbp2sim.trace.check.rules import RULES, Rule

__all__ = ["RULES", "Checker", "Finding", "Rule"]
