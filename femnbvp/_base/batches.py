"""Long loops over arrays, taken a batch at a time so that their temporary arrays stay small."""

from collections.abc import Iterator


def batches(count: int, width: int) -> Iterator[slice]:
    """Consecutive slices that cover `range(count)`, each of `width` items but for the last.

    A width below 1 counts as 1, so callers can pass a budget divided by the size of an item.
    """
    width = max(width, 1)
    for start in range(0, count, width):
        yield slice(start, min(start + width, count))
