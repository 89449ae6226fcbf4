"""The roots of sbp2sim's exceptions."""

__all__ = ["InputError", "Sbp2SimError"]


class Sbp2SimError(Exception):
    """Base of the errors that sbp2sim raises on purpose."""


class InputError(Sbp2SimError, ValueError):
    """A file, setting or argument is unusable. The command line exits with status 2."""
