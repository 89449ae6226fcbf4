"""The trace file format: events as JSON Lines."""
