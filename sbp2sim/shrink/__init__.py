"""Cutting a scenario down to the fewest and simplest steps that fail in the same way."""
