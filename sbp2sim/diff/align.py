"""Aligning two lists, so that one item that was added, removed or changed is one edit.

difflib does not do for this. It takes the longest match first, which in a run of equal commands
makes two differences of one, and there it also takes quadratic time.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, TypeVar

T = TypeVar("T")

#: The search takes time by the square of the number of edits, so after this many it settles for
#: the way that has come furthest, and starts again from there.
MAX_EDITS = 300
#: So many items in a row that the other list lacks are set aside first, and cost no edits.
LONG_RUN = 30


class _Way(NamedTuple):
    """A series of edits that ends with `run` equal items, before item `i` of the first list."""

    i: int
    run: int
    before: "_Way | None"
    diagonal: int  # the place in the second list, less `i`


def align(
    a: Sequence[T], b: Sequence[T], keys: Sequence[Callable[[T], Hashable]]
) -> Iterator[tuple[Sequence[T], Sequence[T], bool]]:
    """Both lists in pieces: two items that are paired (True), or the items between such pairs.

    Items are paired by the first key, those that are left between the pairs by the next, and so on.
    """
    if not (a and b and keys):
        if a or b:
            yield a, b, False
        return
    numbers: dict[Hashable, int] = {}
    x, y = ([numbers.setdefault(keys[0](item), len(numbers)) for item in side] for side in (a, b))
    in_a, in_b = _searched(x, set(y)), _searched(y, set(x))
    i = j = 0
    for m, n in _matches([x[at] for at in in_a], [y[at] for at in in_b]):
        at_a, at_b = in_a[m], in_b[n]
        yield from align(a[i:at_a], b[j:at_b], keys[1:])
        yield [a[at_a]], [b[at_b]], True
        i, j = at_a + 1, at_b + 1
    yield from align(a[i:], b[j:], keys[1:])


def _searched(items: list[int], others: set[int]) -> list[int]:
    """The places of the items, without the long runs that can match nothing."""
    places: list[int] = []
    for may_match, group in groupby(range(len(items)), lambda at: items[at] in others):
        run = list(group)
        places += run if may_match or len(run) < LONG_RUN else ()
    return places


def _matches(x: list[int], y: list[int]) -> Iterator[tuple[int, int]]:
    """The places of the items that stay, when the fewest edits turn `x` into `y`."""
    tail = 0
    while tail < min(len(x), len(y)) and x[-1 - tail] == y[-1 - tail]:
        tail += 1
    i, j, x_end, y_end = 0, 0, len(x) - tail, len(y) - tail
    while not set(x[i:x_end]).isdisjoint(y[j:y_end]):
        way: _Way | None
        way = last = _fewest_edits(x[i:x_end], y[j:y_end])
        found: list[tuple[int, int]] = []
        while way:
            ends = range(way.i - 1, way.i - 1 - way.run, -1)
            found += [(i + at, j + at + way.diagonal) for at in ends]
            way = way.before
        yield from reversed(found)
        i, j = i + last.i, j + last.i + last.diagonal
    yield from zip(range(x_end, len(x)), range(y_end, len(y)), strict=True)


def _fewest_edits(x: list[int], y: list[int]) -> _Way:
    """Ukkonen's search: for each number of edits, the way that goes furthest on each diagonal."""

    def extend(i: int, diagonal: int, before: _Way | None) -> _Way:
        start, end = i, min(len(x), len(y) - diagonal)
        while i < end and x[i] == y[i + diagonal]:
            i += 1
        return _Way(i, i - start, before, diagonal)

    ways, goal = {0: extend(0, 0, None)}, len(y) - len(x)
    for _ in range(MAX_EDITS):
        if goal in ways and ways[goal].i == len(x):
            return ways[goal]
        best: dict[int, tuple[int, _Way]] = {}
        for k, way in ways.items():
            # An item is changed, removed or added.
            for diagonal, i in (k, way.i + 1), (k - 1, way.i + 1), (k + 1, way.i):
                within = i <= len(x) and i + diagonal <= len(y)
                if within and (diagonal not in best or i > best[diagonal][0]):
                    best[diagonal] = i, way
        ways = {diagonal: extend(i, diagonal, way) for diagonal, (i, way) in best.items()}
    return max(ways.values(), key=lambda way: 2 * way.i + way.diagonal)
