"""The path that `sbp2sim.check` had in release 0.1.0."""

from sbp2sim.check import RULES, Checker, Finding, Rule

__all__ = ["RULES", "Checker", "Finding", "Rule"]
