"""The maximum over a region of Σ cⱼ wⱼ, for many sets of coefficients c.

Neighbouring patches form groups. Boxes around the vectors' coefficients in each group bound the
sum there, so only the groups near a peak are ever looked at.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._coefficients.regions import Region
from ..._time.chebyshev.search import ends_and_bulge, gap_weights
from ..._time.chebyshev.series import NUMBERS_AT_ONCE
from .patches import Bernstein, patches_of

# A group has about so many coefficients. Smaller groups are bounded more tightly, but each costs a
# turn of a Python loop. The size affects the speed alone.
GROUP_ROWS = 512
# A patch is searched only if it promises more than this part of the size of the sum: its rounding.
TIE = 16 * EPS


@dataclass(frozen=True, eq=False)
class _Group:
    basis: Bernstein
    matrix: Any  # from dofs to Bernstein coefficients


class Peaks(NamedTuple):
    """The maxima of n sums, and the values that all vectors have where each maximum lies."""

    values: Array  # (n,)
    vectors: Array  # (n, count)


class Envelope:
    """`vectors` is (count, dofs). Bounds are tight if the sum's terms fall off quickly."""

    def __init__(self, region: Region, component: int, vectors: Array) -> None:
        self._columns = np.ascontiguousarray(vectors.T)
        self._groups: list[_Group] = []
        # A single function is searched once, so small groups would not repay their making.
        several = len(vectors) > 1
        group_rows = GROUP_ROWS if several else NUMBERS_AT_ONCE
        for patches in patches_of(region, component, clustered=several):
            whole_patches = math.ceil(group_rows / patches.basis.size) * patches.basis.size
            for rows in batches(patches.matrix.shape[0], whole_patches):
                self._groups.append(_Group(patches.basis, patches.matrix[rows]))
        boxes = []
        for group in self._groups:
            table = self._table(group)
            at_one_corner = table[len(table) // 2, group.basis.corners[0]]
            boxes.append([table.min(axis=(0, 1)), table.max(axis=(0, 1)), at_one_corner])
        # Each of these arrays is (groups, count).
        low, high, self._at_corners = np.swapaxes(boxes, 0, 1)
        self._middles = (high + low) / 2
        self._radii = (high - low) / 2
        #: A bound on each vector's magnitude in the region.
        self.magnitudes: Array = np.maximum(high, -low).max(axis=0)

    def _table(self, group: _Group) -> Array:
        """The Bernstein coefficients of the vectors: (patches, basis, count)."""
        table = group.matrix @ self._columns
        return table.reshape(-1, group.basis.size, table.shape[1])

    def _upper_bounds(self, factors: Array) -> Array:
        """A bound on each sum in each group: (sums, groups)."""
        return factors @ self._middles.T + np.abs(factors) @ self._radii.T

    def _batches(self, count: int, orders: int = 1) -> Iterator[slice]:
        """Slices of `count` sums. There is one even for no sums, so that results have a shape."""
        width = NUMBERS_AT_ONCE // max(len(self._groups), GROUP_ROWS * orders)
        return batches(max(count, 1), width)

    def lower_bounds(self, factors: Array) -> Array:
        """A value that each sum takes."""
        values = (factors[some] @ self._at_corners.T for some in self._batches(len(factors)))
        return np.concatenate([some.max(axis=1) for some in values])

    def peaks(self, factors: Array, floors: Array | float = -np.inf) -> Peaks:
        """The maxima of the sums with the `factors` (n, count).

        A maximum below its floor is not searched for: a lower value of the sum stands for it.
        """
        floors = np.broadcast_to(floors, len(factors))
        parts = [self._at_peaks(factors[s], floors[s]) for s in self._batches(len(factors))]
        vectors = np.concatenate(parts)
        return Peaks(np.einsum("nj,nj->n", factors, vectors), vectors)

    def _at_peaks(self, factors: Array, floors: Array) -> Array:
        known = factors @ self._at_corners.T
        search = _PeakSearch(
            factors,
            vectors=self._at_corners[known.argmax(axis=1)],
            levels=np.maximum(known.max(axis=1), floors),
            ties=TIE * np.abs(factors) @ self.magnitudes,
        )
        bounds = self._upper_bounds(factors)
        for number in _most_promising(bounds, search.to_beat):
            sums = np.flatnonzero(bounds[:, number] > search.to_beat)
            if len(sums):
                group = self._groups[number]
                search.visit(group.basis, self._table(group), sums)
        search.look_inside()
        return search.vectors

    def bulges(self, series: Array, level: float) -> Array:
        """Bounds on how far sums stray from their chords in time, where they may exceed `level`.

        `series` (n, orders, count) holds the Chebyshev coefficients of the factors. The result
        (2, n) has both bounds of `gap_weights`, and is −∞ for a sum that stays below the level.
        """
        ends, gaps_of_factors = ends_and_bulge(series)
        weights = gap_weights(series.shape[1])
        # The last orders matter so little that one bound serves all patches.
        sizes = np.abs(series) @ self.magnitudes
        tails = 2 * sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
        kept = max(int((tails > TIE * sizes[:, :1]).any(axis=0).sum()), 2)
        of_tails = weights[:, kept:] @ sizes[:, kept:].T
        # Orders 0 and 1 have the weight 0, so the values at the two ends can take their places.
        series = np.concatenate([ends.swapaxes(0, 1), series[:, 2:kept]], axis=1)
        found = np.full((2, len(series)), -np.inf)
        for some in self._batches(len(series), kept):
            bounds = np.maximum(*(self._upper_bounds(end[some]) for end in ends))
            bounds += gaps_of_factors[some] @ (np.abs(self._middles) + self._radii).T
            for number in _most_promising(bounds, np.full(len(bounds), level)):
                sums = some.start + np.flatnonzero(bounds[:, number] > level)
                # The axes are (orders, sums, basis, patches), over which NumPy reduces fastest.
                table = self._table(self._groups[number]).T
                on_patches = np.tensordot(series[sums].swapaxes(0, 1), table, 1)
                gaps = np.tensordot(weights[:, :kept], np.abs(on_patches), 1)
                gaps += of_tails[:, sums, None, None]
                may_exceed = (on_patches[:2].max(axis=0) + gaps[0] > level).any(axis=1)
                largest = np.where(may_exceed, gaps.max(axis=2), -np.inf).max(axis=2)
                found[:, sums] = np.maximum(found[:, sums], largest)
        return found


class _PeakSearch:
    """The highest point so far of each of many sums.

    The corners of patches are looked at at once. Their insides need Newton's method, and wait,
    since a higher corner elsewhere often rules them out.
    """

    def __init__(self, factors: Array, *, vectors: Array, levels: Array, ties: Array) -> None:
        self._factors = factors
        self.vectors = vectors  # the values of all vectors at each sum's highest point
        self._levels = levels
        self._ties = ties
        self._waiting: dict[Bernstein, list[tuple[Array, Array, Array]]] = {}
        self._waiting_numbers = 0

    @property
    def to_beat(self) -> Array:
        return self._levels + self._ties

    def visit(self, basis: Bernstein, table: Array, sums: Array) -> None:
        """Look at one group, whose coefficients are `table`, for the sums with those numbers."""
        # The axes are (basis, patches, sums), over which NumPy reduces fastest.
        polynomials = np.tensordot(table.swapaxes(0, 1), self._factors[sums].T, 1)
        highest = polynomials[basis.corners].reshape(-1, len(sums)).argmax(axis=0)
        corner, patch = np.divmod(highest, len(table))
        self._improve(sums, table[patch, basis.corners[corner]])
        if basis.size == len(basis.corners):
            return
        patch, which = np.nonzero(polynomials.max(axis=0) > self.to_beat[sums])
        tables = table[patch]
        candidates = (sums[which], polynomials[:, patch, which].T, tables)
        self._waiting.setdefault(basis, []).append(candidates)
        self._waiting_numbers += tables.size
        if self._waiting_numbers > NUMBERS_AT_ONCE:
            self.look_inside()

    def look_inside(self) -> None:
        """Search the waiting patches that may still hold a higher point."""
        while self._waiting:
            basis, parts = self._waiting.popitem()
            sums, polynomials, tables = map(np.concatenate, zip(*parts, strict=True))
            promising = polynomials.max(axis=1) > self.to_beat[sums]
            if promising.any():
                weights = basis.peaks(polynomials[promising])
                self._improve(sums[promising], (weights[:, None] @ tables[promising])[:, 0])
        self._waiting_numbers = 0

    def _improve(self, sums: Array, vectors: Array) -> None:
        values = np.einsum("nj,nj->n", self._factors[sums], vectors)
        # A sum may occur several times. In ascending order, its highest value is assigned last.
        ascending = np.argsort(values)
        better = ascending[values[ascending] > self._levels[sums[ascending]]]
        self.vectors[sums[better]] = vectors[better]
        self._levels[sums[better]] = values[better]


def _most_promising(bounds: Array, levels: Array) -> Array:
    """The groups that may exceed some level, those with the widest margin first."""
    margins = (bounds - levels[:, None]).max(axis=0, initial=0.0)
    return np.argsort(-margins)[: np.count_nonzero(margins)]
