"""A dictionary of limited size, so that no input can make a reader's memory grow without end."""

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class BoundedDict(dict[K, V]):
    """A dictionary that forgets its oldest entry when `put` takes it beyond `limit` entries."""

    def __init__(self, limit: int) -> None:
        self.limit = limit

    def put(self, key: K, value: V) -> None:
        """Store an entry as the newest."""
        self.pop(key, None)
        self[key] = value
        if len(self) > self.limit:
            del self[next(iter(self))]
