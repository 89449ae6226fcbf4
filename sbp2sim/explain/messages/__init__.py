"""The kernel messages that we know, as patterns with their meanings: a module for each system.

Patterns are matched without regard to case, on text whose spaces are single. A pattern that is not
particular to FireWire begins with `(?<=: )`, so that it counts only after a driver's name.
"""
