"""Writing scenarios: the initiator's side of a trace or capture as steps. See docs/traces.md.

`recording` reads the facts, `plan` chooses the steps' places, `writer` and `driver` spell them, and
`conversion` runs the result and compares it with the recording.
"""
