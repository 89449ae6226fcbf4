"""The generated part of docs/check.md."""

from sbp2sim.check import RULES


def rules_table() -> str:
    rows = [f"| `{r.name}` | {r.severity} | {r.what} | {r.advice} |" for r in RULES]
    return "\n".join(["| Rule | Severity | What happened | Advice |", "|---|---|---|---|", *rows])
