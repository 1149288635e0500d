"""A few vectors that span a family, by empirical interpolation.

Barrault, Maday, Nguyen and Patera, C. R. Math. 339 (2004) 667–672. Each member is looked at once,
so the family need never be held whole.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array


class RankTooHigh(Exception):
    pass


class Skeleton(NamedTuple):
    """Every member is member[places] @ vectors. Those with the numbers `members` span the rest."""

    vectors: Array
    places: list[int]
    members: list[int]


def skeleton(
    family: Iterable[Array], tolerance: float, *, size: float = 0.0, most: int | None = None
) -> Skeleton:
    """The `tolerance` is relative to each member's largest entry, or to `size` if that is more."""
    places: list[int] = []
    members: list[int] = []
    for number, member in enumerate(family):
        if not number:
            vectors = np.zeros((0, len(member)))
        rest = member - member[places] @ vectors
        place = int(np.abs(rest).argmax())
        if abs(rest[place]) > tolerance * max(np.abs(member).max(), size):
            if len(places) == most:
                raise RankTooHigh
            rest = rest / rest[place]
            vectors = np.vstack([vectors - vectors[:, [place]] * rest, rest])
            places.append(place)
            members.append(number)
    if not places:
        return Skeleton(np.zeros((1, len(member))), [0], [0])
    return Skeleton(vectors, places, members)
