"""The scenario language. See docs/scenarios.md."""

from sbp2sim.scenario.parser import Scenario, load_scenario, parse_scenario
from sbp2sim.scenario.runner import ExpectationFailed, Runner

__all__ = ["ExpectationFailed", "Runner", "Scenario", "load_scenario", "parse_scenario"]
