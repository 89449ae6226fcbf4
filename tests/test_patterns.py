"""Regular expressions must mean the same on every Python that we support."""

import re
import sys
from re import _parser


def unsafe_repeats(parsed):
    """Each possessive repeat of more than one character that is not of an atomic group."""
    if isinstance(parsed, tuple) and parsed and parsed[0] is _parser.POSSESSIVE_REPEAT:
        body = parsed[1][2]
        if body.getwidth() != (1, 1) and [code for code, _ in body] != [_parser.ATOMIC_GROUP]:
            yield body
    if isinstance(parsed, tuple | list | _parser.SubPattern):
        for part in parsed:
            yield from unsafe_repeats(part)


def is_safe(pattern):
    return not any(unsafe_repeats(_parser.parse(pattern.pattern, pattern.flags)))


def test_a_group_that_repeats_possessively_is_atomic():
    """Python 3.11.2 keeps what a failed round of `(?:...)*+` matched, so write `(?>...)*+`."""
    assert not is_safe(re.compile("x|((?:a+b)*+)"))
    patterns = [
        found
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in ("busmodel", "configrom", "sbp2sim")
        for value in vars(module).values()
        if isinstance(found := getattr(value, "__self__", value), re.Pattern)
    ]
    assert len(patterns) > 50
    assert [pattern.pattern for pattern in patterns if not is_safe(pattern)] == []
