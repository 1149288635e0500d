"""Find the cells or facets whose rule does not resolve a field, and better values for them.

The better values are those of the field's L² projection on polynomials. With them the rule as it
is gives the right integrals against the basis functions, so that assembly need not change.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._mesh.quadrature import POINTS_PER_BATCH, Points
from ..fields import Field
from .estimate import QuadratureError, cell_check, cell_powers, probe_points, real_proxy
from .projection import from_means
from .simplices import decomposition
from .subdivision import PROBING_ERRORS, Subdivision

# All tuned; tests/coefficients/test_adaptive_quadrature.py holds them.
FEWEST_SAMPLES, MOST_SCATTERED = 2048, 256  # a small mesh is sampled more densely, at no cost
LARGE_MESH = 20_000  # cells, beyond which only their corners are probed
DOUBTFUL = 1e-2  # a likely error, relative to ∫ |f|, that is worth more samples, or else a warning
MORE_SAMPLES = 8
SAMPLES_PER_SIMPLEX = 64  # about what the first look at one costs
SEARCHED = {1: 2**14, 2: 2**18, 3: 2**19}  # samples, by dimension, that look for a sharp spot
NEIGHBOURS_SHARE = 1e-2  # of a rough cell's error is put down to each cell beside it


@dataclass(frozen=True)
class Effort:
    """Errors are relative to the mean of |f|."""

    trigger: float = 1e-5  # in one cell, below which its rule stands
    tolerance: float = 1e-8  # over all the others
    samples: int = 300_000
    thorough: bool = True  # whether to search for more spots where some have been seen


class UnresolvedCells(NamedTuple):
    """Some rows of one batch, with what its rule and the probes found there."""

    batch: int
    rows: Array
    points: Points
    volumes: Array
    magnitudes: Array  # ∫ |f|
    seen: QuadratureError

    def take(self, chosen: Array) -> UnresolvedCells:
        volumes, magnitudes = self.volumes[chosen], self.magnitudes[chosen]
        seen = QuadratureError(*(array[chosen] for array in self.seen))
        return UnresolvedCells(
            self.batch, self.rows[chosen], self.points.subset(chosen), volumes, magnitudes, seen
        )


class ResolutionScan:
    """Watches a steady field while it is evaluated, batch by batch, on `count` cells or facets.

    The rule is exact for products of two polynomials of the `degree`. Magnitudes are those of the
    field less the `level`.
    """

    def __init__(self, field: Field, count: int, degree: int, level: float = 0.0) -> None:
        self.field, self.degree, self._level = field, degree, level
        self.batches: list[UnresolvedCells] = []
        self._count, self._samples, self._calls, self._searched = count, 0, 0, False

    def values(self, points: Points) -> Array:
        """The field at the points of a rule."""
        values, batch = self.field.at(points), self._calls
        self._calls += 1
        on_vertex = points.side is not None and len(points.X) == 1
        if not (self.field.polynomial or on_vertex) and len(points.cells):
            self._watch(batch, points, np.broadcast_to(values, points.shape))
        return values

    def _watch(self, batch: int, points: Points, values: Array) -> None:
        wanted = 0 if self.field.bounded else FEWEST_SAMPLES // self._count
        scattered = min(1 << wanted.bit_length() >> 1, MOST_SCATTERED) * (wanted > points.shape[1])
        X, null = cell_check(
            points.mesh.refdom,
            points.side,
            np.asarray(points.X, float).tobytes(),
            -1 if self._count > LARGE_MESH else scattered,
            2 * self.degree,
        )
        probes = Points.at(points.mesh, points.cells, X)
        try:
            with np.errstate(all="ignore"):
                probed = np.broadcast_to(self.field.at(probes), probes.shape)
                seen = null(np.hstack([values, probed]), self.field.excursion(probes))
        except PROBING_ERRORS:
            return
        self._samples += values.size + probed.size
        dx = np.broadcast_to(points.dx, points.shape)
        volumes, magnitudes = (
            dx.sum(axis=1),
            np.einsum("nq,nq->n", dx, np.abs(values - self._level)),
        )
        rows = np.arange(len(volumes))
        # Without what it has cached, which a large mesh could not keep.
        self.batches.append(
            UnresolvedCells(batch, rows, replace(points), volumes, magnitudes, seen)
        )

    def correction(self, effort: Effort | None = None) -> CompositeRule | None:
        """None where the rule resolves the field."""
        effort = effort or Effort()
        self.search(effort.thorough)
        magnitude = sum(batch.magnitudes.sum() for batch in self.batches)
        volume = sum(batch.volumes.sum() for batch in self.batches)
        if not volume or all(
            b.seen.error.max() <= effort.trigger * magnitude / volume for b in self.batches
        ):
            return None
        budget = max(effort.samples, self._samples // 2)
        groups = self._suspects(effort.trigger * magnitude / volume, budget)
        outside = max(magnitude - sum(group.magnitudes.sum() for group in groups), 0)
        try:
            with np.errstate(all="ignore"):
                subdivision = subdivision_of(self.field, groups, 2 * self.degree)
                subdivision.level = self._level
        except PROBING_ERRORS:
            return None
        correction = CompositeRule(subdivision, groups, self.degree, outside)
        correction.converged = subdivision.refine(effort.tolerance, budget, outside)
        if subdivision.surround():
            more = subdivision.cost + budget
            correction.converged = subdivision.refine(effort.tolerance, more, outside)
        if not correction.converged and correction.doubt() > DOUBTFUL / 10:
            subdivision.refine(effort.tolerance, MORE_SAMPLES * budget, outside)
        return correction

    def search(self, thorough: bool = True) -> None:
        """A spot with a sharp edge has no tail to give it away, so sample flat data densely."""
        if self.batches and not (self.field.bounded or self._searched):
            self._searched = True
            with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
                self._search(thorough)

    def _search(self, thorough: bool) -> None:
        _, low, high, rough = map(np.concatenate, zip(*(b.seen for b in self.batches), strict=True))
        first = self.batches[0].points
        count = SEARCHED[len(first.X) - (first.side is not None)] // self._count
        spotted = thorough and rough.any() and np.mean(low == high) > 1 / 2
        if count * self._count < self._samples or not (spotted or low.min() == high.max()):
            return
        for batch in self.batches:
            points, seen = batch.points, batch.seen
            X = probe_points(points.mesh.refdom, points.side, count).T
            flat = np.flatnonzero(seen.low == seen.high)
            for rows in np.array_split(flat, len(flat) * count // POINTS_PER_BATCH + 1):
                if len(rows):
                    values = real_proxy(
                        self.field.at(Points.at(points.mesh, points.cells[rows], X))
                    )
                    seen.low[rows], seen.high[rows] = values.min(axis=1), values.max(axis=1)
            # What the bounds of a formula have shown stays, though no sample meets it.
            seen.error[flat] = np.maximum(seen.error, seen.high - seen.low)[flat]
            seen.rough[flat] |= (seen.high > seen.low)[flat]

    def _suspects(self, threshold: float, budget: int) -> list[UnresolvedCells]:
        """The rows that are not resolved, and those beside rough ones; the worst if too many."""
        mesh = self.batches[0].points.mesh
        beside = np.zeros(mesh.nvertices)
        for batch in self.batches if not self.field.bounded else ():
            rough = batch.seen.rough & (batch.seen.error > threshold)
            # A thin layer may pass between all samples of a cell, and hardly of its neighbours'.
            beside[mesh.t[:, batch.points.cells[rough]]] = batch.seen.error[rough]
        widened = []
        for batch in self.batches:
            error, low, high, rough = batch.seen
            near = NEIGHBOURS_SHARE * beside[mesh.t[:, batch.points.cells]].max(axis=0)
            seen = QuadratureError(np.maximum(error, near), low, high, rough | (near > error))
            widened.append(batch._replace(seen=seen).take(seen.error > threshold))
        errors = np.concatenate([group.seen.error * group.volumes for group in widened])
        first = widened[0].points
        most = budget // (SAMPLES_PER_SIMPLEX * len(decomposition(mesh.refdom, first.side)))
        least = np.partition(errors, -most)[-most] if len(errors) > most else 0
        groups = [group.take(group.seen.error * group.volumes >= least) for group in widened]
        return [group for group in groups if len(group.rows)]


def subdivision_of(
    field: Field, groups: list[UnresolvedCells], order: int, margin: float = 0
) -> Subdivision:
    """The first simplices of all rows of the groups, which are its roots in that order."""
    mesh, start, parts = groups[0].points.mesh, 0, []
    centre = mesh.refdom.p.mean(axis=1)
    for group in groups:
        simplices, count = decomposition(mesh.refdom, group.points.side), len(group.rows)
        roots = np.arange(start, start + count).repeat(len(simplices))
        corners = np.tile(simplices + margin * (centre - simplices), (count, 1, 1))
        parts.append((roots, corners, np.full(len(roots), 1 / len(simplices))))
        start += count
    roots, corners, shares = map(np.concatenate, zip(*parts, strict=True))
    cells = np.concatenate([group.points.cells for group in groups])
    volumes = np.concatenate([group.volumes for group in groups])
    seen = QuadratureError(
        *map(np.concatenate, zip(*(group.seen for group in groups), strict=True))
    )
    return Subdivision(field, mesh, cells, volumes, (roots, corners, shares), seen, order)


class CompositeRule:
    """Better values at the points of a rule, in the rows of its batches that need them."""

    converged = False

    def __init__(
        self, subdivision: Subdivision, groups: list[UnresolvedCells], degree: int, outside: float
    ) -> None:
        self.subdivision, self.groups, self._outside = subdivision, groups, outside
        self.powers = cell_powers(groups[0].points.mesh.refdom, degree)
        self._degree = degree
        self._kept: tuple[Points, list[Any]] | None = None

    def values(
        self, field: Field | None = None, t: float | None = None
    ) -> Iterator[tuple[UnresolvedCells, Array]]:
        """Each group with its values (n, q): of the field that it was made for, or of another."""
        subdivision = self.subdivision
        if field is None:
            moments = subdivision.moments(subdivision.values, subdivision.kernels(self.powers))
        else:
            self._kept = self._kept or (subdivision.rule(), list(subdivision.kernels(self.powers)))
            fine, kernels = self._kept
            moments = subdivision.moments(np.broadcast_to(field.at(fine, t), fine.shape), kernels)
        start = 0
        for group in self.groups:
            own, start = moments[start : start + len(group.rows)], start + len(group.rows)
            points = group.points
            yield group, own @ from_means(points.mesh.refdom, points.side, self._degree, points.X)

    @property
    def magnitude(self) -> float:
        """∫ |f| over the whole place."""
        return self._outside + self.subdivision.magnitude

    def doubt(self) -> float:
        """The likely error, relative to ∫ |f|. Those of many simplices largely cancel."""
        subdivision = self.subdivision
        errors = subdivision.likely_errors() / (self.magnitude + 1e-300)
        errors = np.minimum(errors, 1)
        return float(max(np.linalg.norm(errors), errors[subdivision.leaves.lost].sum()))

    def warn_if_doubtful(self, name: str) -> None:
        if not self.converged and self.doubt() > DOUBTFUL:
            warn_unresolved(name, self.subdivision)


def warn_unresolved(name: str, subdivision: Subdivision) -> None:
    points, errors = subdivision.rule(), subdivision.likely_errors()
    warn(
        f"{name} has features so much narrower than the cells that they cannot be resolved, near "
        f"{points.describe((errors == errors.max())[:, None])}, so the result may be wrong. Refine "
        "the mesh there, or give them a group of their own; for a point, use a PointSource."
    )
