"""Neighbouring sensors taken together as one, so that many cost no more solves than a few."""

from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array


def pooling_matrix(points: Array, count: int) -> Any:
    """The matrix from readings to the sums of `count` pools of neighbours, each over √size.

    Its rows are orthonormal, so that the pools have the same independent noise as the readings.
    """
    pools = _bisected(points, np.arange(points.shape[1]), count)
    sizes = np.array([len(pool) for pool in pools])
    weights = np.repeat(sizes**-0.5, sizes)
    return sparse.csr_matrix((weights, np.concatenate(pools), np.append(0, sizes.cumsum())))


def _bisected(points: Array, members: Array, count: int) -> list[Array]:
    """Split the members into `count` pools of about one size, each time across the longest side."""
    if count == 1:
        return [members]
    places = points[:, members]
    members = members[np.argsort(places[np.ptp(places, axis=1).argmax()], kind="stable")]
    half = count // 2
    middle = len(members) * half // count
    lower = _bisected(points, members[:middle], half)
    return lower + _bisected(points, members[middle:], count - half)
