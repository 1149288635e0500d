"""Sequences of numbers: the remainder of one that converges, and fixed ones to sample with."""

import numpy as np

from .._base.checks import Array


def convergence_ratio(change: float, previous_change: float) -> float:
    """The factor by which the changes of an iteration fall.

    It is capped at 0.9, so that an iteration that stalls has a large remainder, but a finite one.
    """
    return min(change / previous_change, 0.9) if previous_change else 0.0


def geometric_tail(
    change: float, ratio: float, *, safety: float = 1.0, least_share: float = 0.0
) -> float:
    """The sum of the changes after this one, if each is `ratio` times the one before.

    The sum is multiplied by `safety`, and is at least `least_share` of the last change.
    """
    return change * max(least_share, safety * ratio / (1 - ratio))


def spread_indices(count: int, most: int) -> Array:
    """Up to `most` of `count` indices, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def fixed_noise(size: int, offset: int = 0) -> Array:
    """Entries `offset` to `offset + size` of one fixed sequence that is uniform in [−1, 1].

    Such a vector has a share of every eigenvector of any matrix met in practice. Processes that
    pass the offsets of their parts get the same vector, however they divide it.
    """
    bits = np.random.PCG64(0)
    bits.advance(offset)
    return np.random.Generator(bits).uniform(-1, 1, size)
