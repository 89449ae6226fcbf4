"""Wording that the checker's findings and the lines of `show` have in common."""

from busmodel.timeline import MILLISECOND, SECOND


def duration(nanoseconds: int) -> str:
    """A length of time in seconds or milliseconds, such as "1.5 ms"."""
    scale, unit = (SECOND, "s") if nanoseconds >= SECOND else (MILLISECOND, "ms")
    return f"{nanoseconds / scale:.3f}".rstrip("0").rstrip(".") + f" {unit}"
