"""Diagrams for slides and documents: sequences from a trace, and states from the tables."""

from sbp2sim.view.diagrams.sequence import sequence_mermaid, sequence_svg
from sbp2sim.view.diagrams.states import state_mermaid

__all__ = ["sequence_mermaid", "sequence_svg", "state_mermaid"]
