"""The maximum over a region of Σ cⱼ wⱼ, for many sets of coefficients c.

Neighbouring patches form groups. Boxes around the vectors' coefficients in each group bound the
sum there, so only the groups near a peak are ever looked at.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array
from ..._coefficients.regions import Region
from ..._time.chebyshev.search import ends_and_bulge, gap_weights
from .bernstein import Bernstein
from .patches import patches_of

GROUP_ROWS = 512  # tuned, held by benchmarks/histories.py
NUMBERS_AT_ONCE = 1 << 21  # bounds the temporary arrays
TIE = 16 * EPS  # of the size of the sum: a patch must promise more than this to be searched


@dataclass(frozen=True, eq=False)
class _Group:
    basis: Bernstein
    matrix: Any  # from dofs to Bernstein coefficients


class Envelope:
    """`vectors` is (count, dofs). Bounds are tight if the sum's terms fall off quickly."""

    def __init__(self, region: Region, component: int, vectors: Array) -> None:
        self._columns = np.ascontiguousarray(vectors.T)
        self._groups: list[_Group] = []
        several = len(vectors) > 1
        for patches in patches_of(region, component, clustered=several):
            size, rows = patches.basis.size, patches.matrix.shape[0]
            step = -(-(GROUP_ROWS if several else NUMBERS_AT_ONCE) // size) * size
            self._groups += [
                _Group(patches.basis, patches.matrix[i : i + step]) for i in range(0, rows, step)
            ]
        boxes = []
        for group in self._groups:
            table = self._table(group)
            corner = table[len(table) // 2, group.basis.corners[0]]
            boxes.append([table.min(axis=(0, 1)), table.max(axis=(0, 1)), corner])
        low, high, self._corners = np.swapaxes(boxes, 0, 1)
        self._middles, self._radii = (high + low) / 2, (high - low) / 2
        #: A bound on each vector's magnitude in the region.
        self.magnitudes: Array = np.maximum(high, -low).max(axis=0)

    def _table(self, group: _Group) -> Array:
        """The Bernstein coefficients of the vectors: (patches, basis, count)."""
        table = group.matrix @ self._columns
        return np.asarray(table.reshape(-1, group.basis.size, table.shape[1]))

    def _bounds(self, factors: Array) -> Array:
        return np.asarray(factors @ self._middles.T + np.abs(factors) @ self._radii.T)

    def _batches(self, count: int, orders: int = 1) -> Iterator[slice]:
        step = max(NUMBERS_AT_ONCE // max(len(self._groups), GROUP_ROWS * orders), 1)
        return (slice(i, i + step) for i in range(0, max(count, 1), step))

    def lower_bounds(self, factors: Array) -> Array:
        """A value that each sum takes."""
        parts = [(factors[s] @ self._corners.T).max(axis=1) for s in self._batches(len(factors))]
        return np.concatenate(parts)

    def peaks(self, factors: Array, floors: Array | float = -np.inf) -> tuple[Array, Array]:
        """For factors (n, count), the maxima (n,), and the vectors (n, count) where they lie.

        A maximum below its floor is not searched for: a lower value of the sum stands for it.
        """
        floors = np.broadcast_to(floors, len(factors))
        parts = [self._peaks(factors[s], floors[s]) for s in self._batches(len(factors))]
        places = np.concatenate(parts)
        return np.einsum("nj,nj->n", factors, places), places

    def _peaks(self, factors: Array, floors: Array) -> Array:
        bounds, known = self._bounds(factors), factors @ self._corners.T
        ties = TIE * np.abs(factors) @ self.magnitudes
        places, levels = self._corners[known.argmax(axis=1)], np.maximum(known.max(axis=1), floors)
        waiting: dict[Bernstein, list[tuple[Array, Array, Array]]] = {}

        def improve(rows: Array, vectors: Array) -> None:
            values = np.einsum("nj,nj->n", factors[rows], vectors)
            better = np.argsort(values)
            better = better[values[better] > levels[rows[better]]]  # the last of a row wins
            places[rows[better]], levels[rows[better]] = vectors[better], values[better]

        def search_inside() -> None:
            while waiting:
                basis, parts = waiting.popitem()
                rows, polynomials, tables = map(np.concatenate, zip(*parts, strict=True))
                if (left := polynomials.max(axis=1) > (levels + ties)[rows]).any():
                    weights = basis.peaks(polynomials[left])
                    improve(rows[left], (weights[:, None] @ tables[left])[:, 0])

        held = 0
        for number in _most_promising(bounds, levels + ties):
            rows = np.flatnonzero(bounds[:, number] > levels + ties)
            if not len(rows):
                continue
            basis, table = self._groups[number].basis, self._table(self._groups[number])
            # As (basis, patches, rows), in which NumPy reduces fastest.
            polynomials = np.tensordot(table.swapaxes(0, 1), factors[rows].T, 1)
            best = polynomials[basis.corners].reshape(-1, len(rows)).argmax(axis=0)
            corner, patch = np.divmod(best, len(table))
            improve(rows, table[patch, basis.corners[corner]])
            if basis.size == len(basis.corners):
                continue
            patch, row = np.nonzero(polynomials.max(axis=0) > (levels + ties)[rows])
            found = rows[row], polynomials[:, patch, row].T, table[patch]
            waiting.setdefault(basis, []).append(found)
            if (held := held + found[2].size) > NUMBERS_AT_ONCE:
                search_inside()
                held = 0
        search_inside()
        return np.asarray(places)

    def bulges(self, series: Array, level: float) -> Array:
        """For Chebyshev series (n, orders, count) of the factors, the two `gap_weights` bounds
        (2, n) of each sum, on the patches where it may exceed `level`. They are −∞ if none may.
        """
        (ends, spreads), weights = ends_and_bulge(series), gap_weights(series.shape[1])
        # The last orders matter so little that one bound serves all patches.
        sizes = np.abs(series) @ self.magnitudes
        tails = 2 * sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
        kept = max(int((tails > TIE * sizes[:, :1]).any(axis=0).sum()), 2)
        rest = weights[:, kept:] @ sizes[:, kept:].T
        series = np.concatenate([ends.swapaxes(0, 1), series[:, 2:kept]], axis=1)
        found = np.full((2, len(series)), -np.inf)
        for some in self._batches(len(series), kept):
            bounds = np.maximum(*(self._bounds(end[some]) for end in ends))
            bounds += spreads[some] @ (np.abs(self._middles) + self._radii).T
            for number in _most_promising(bounds, np.full(len(bounds), level)):
                rows = some.start + np.flatnonzero(bounds[:, number] > level)
                # As (orders, rows, basis, patches), in which NumPy reduces fastest.
                table = self._table(self._groups[number]).T
                own = np.tensordot(series[rows].swapaxes(0, 1), table, 1)
                gaps = np.tensordot(weights[:, :kept], np.abs(own), 1) + rest[:, rows, None, None]
                reaching = (own[:2].max(axis=0) + gaps[0] > level).any(axis=1)
                largest = np.where(reaching, gaps.max(axis=2), -np.inf).max(axis=2)
                found[:, rows] = np.maximum(found[:, rows], largest)
        return found


def _most_promising(bounds: Array, levels: Array) -> Array:
    """The groups that may exceed some level, those with the widest margin first."""
    margins = (bounds - levels[:, None]).max(axis=0, initial=0.0)
    return np.argsort(-margins)[: np.count_nonzero(margins)]
