"""The roots of sbp2sim's exceptions."""

from typing import Any

__all__ = ["InputError", "Sbp2SimError"]


class Sbp2SimError(Exception):
    """Base of the errors that sbp2sim raises on purpose."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickle without `__init__`, whose arguments in a subclass are not `args`.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class InputError(Sbp2SimError, ValueError):
    """A file, setting or argument is unusable. The command line exits with status 2."""
