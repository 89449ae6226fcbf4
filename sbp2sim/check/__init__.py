"""Finding an initiator's mistakes in a run, trace or capture. See docs/check.md."""

from sbp2sim.check.checker import Checker
from sbp2sim.check.findings import Finding
from sbp2sim.check.rules import RULES, Rule

__all__ = ["RULES", "Checker", "Finding", "Rule"]
