"""Find the cells or facets whose rule does not resolve a field, and better values for them.

The better values are those of the field's L² projection on polynomials. With them the rule as it
is gives the right integrals against the basis functions, so that assembly need not change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._mesh.quadrature import POINTS_PER_BATCH, Points
from ..fields import Field
from .estimate import (
    QuadratureError,
    cell_check,
    cell_powers,
    from_means,
    power_of_two_below,
    probe_points,
    real_proxy,
)
from .simplices import ChildSimplices, decomposition, shrunk
from .subdivision import PROBING_ERRORS, Subdivision, probing

# A likely error above this, relative to ∫ |f|, gets a warning.
_DOUBTFUL = 1e-2


@dataclass(frozen=True)
class QuadratureEffort:
    """How hard a composite rule is sought. Errors are relative to the mean of |f|."""

    trigger: float = 1e-5  # A cell with a smaller error keeps its plain rule.
    tolerance: float = 1e-8  # This is the error aimed at over all other cells.
    samples: int = 300_000
    thorough: bool = True  # Whether to search for more spots where some have been seen.


class UnresolvedCells(NamedTuple):
    """Some rows of one batch of points, with what its rule and the probes found there."""

    batch: int
    rows: Array
    points: Points
    volumes: Array
    magnitudes: Array  # ∫ |f|
    seen: QuadratureError

    def take(self, chosen: Array) -> UnresolvedCells:
        return UnresolvedCells(
            self.batch,
            self.rows[chosen],
            self.points.subset(chosen),
            self.volumes[chosen],
            self.magnitudes[chosen],
            QuadratureError(*(array[chosen] for array in self.seen)),
        )


class ResolutionScan:
    """Watches a steady field while it is evaluated, batch by batch, on `count` cells or facets.

    The rule is exact for products of two polynomials of the `degree`. Magnitudes are those of the
    field less the `level`.
    """

    def __init__(self, field: Field, count: int, degree: int, level: float = 0.0) -> None:
        self.field = field
        self.degree = degree
        self.batches: list[UnresolvedCells] = []
        self._level = level
        self._count = count
        self._samples = 0
        self._calls = 0
        self._searched = False

    def values(self, points: Points) -> Array:
        """The field at the next batch of points of a rule."""
        values = self.field.at(points)
        on_vertex = points.side is not None and len(points.X) == 1
        if not (self.field.polynomial or on_vertex) and len(points.cells):
            self._probe(self._calls, points, np.broadcast_to(values, points.shape))
        self._calls += 1
        return values

    def _probe(self, batch: int, points: Points, values: Array) -> None:
        """Sample the field at some more points, and note the error of the rule in each row."""
        X, null_rules = cell_check(
            points.mesh.refdom,
            points.side,
            np.asarray(points.X, float).tobytes(),
            self._scattered_probes(points.shape[1]),
            2 * self.degree,
        )
        probes = Points.at(points.mesh, points.cells, X)
        try:
            with np.errstate(all="ignore"):
                probed = np.broadcast_to(self.field.at(probes), probes.shape)
                seen = null_rules(np.hstack([values, probed]), self.field.excursion(probes))
        except PROBING_ERRORS:
            return
        self._samples += values.size + probed.size
        dx = np.broadcast_to(points.dx, points.shape)
        volumes = dx.sum(axis=1)
        magnitudes = np.einsum("nq,nq->n", dx, np.abs(values - self._level))
        # A copy of the points lacks their cached geometry, which a large mesh could not keep.
        bare = replace(points)
        rows = np.arange(len(volumes))
        self.batches.append(UnresolvedCells(batch, rows, bare, volumes, magnitudes, seen))

    def _scattered_probes(self, rule_size: int) -> int | None:
        """How many probes lie all over a cell. On a large mesh, None leaves only its corners."""
        if self._count > 20_000:
            return None
        # A small mesh is sampled more densely, since two thousand samples cost next to nothing.
        wanted = 0 if self.field.bounded else 2048 // self._count
        return min(power_of_two_below(wanted), 256) if wanted > rule_size else 0

    def composite_rule(self, effort: QuadratureEffort | None = None) -> CompositeRule | None:
        """A rule for the rows that need a better one, or None if there are none."""
        effort = effort or QuadratureEffort()
        self.search(effort.thorough)
        magnitude = sum(batch.magnitudes.sum() for batch in self.batches)
        volume = sum(batch.volumes.sum() for batch in self.batches)
        if not volume:
            return None
        threshold = effort.trigger * magnitude / volume
        if all(batch.seen.error.max() <= threshold for batch in self.batches):
            return None
        budget = max(effort.samples, self._samples // 2)
        groups = self._unresolved(threshold, budget)
        outside = max(magnitude - sum(group.magnitudes.sum() for group in groups), 0)
        try:
            with np.errstate(all="ignore"):
                subdivision = subdivision_of(self.field, groups, 2 * self.degree)
        except PROBING_ERRORS:
            return None
        subdivision.level = self._level
        rule = CompositeRule(subdivision, groups, self.degree, outside)
        rule.refine(effort.tolerance, budget)
        return rule

    def search(self, thorough: bool = True) -> None:
        """Sample flat data densely, since a spot with a sharp edge has no tail to give it away."""
        if self.batches and not (self.field.bounded or self._searched):
            self._searched = True
            with probing():
                self._search(thorough)

    def _search(self, thorough: bool) -> None:
        _, low, high, rough = QuadratureError.joined(batch.seen for batch in self.batches)
        first = self.batches[0].points
        dim = len(first.X) - (first.side is not None)
        per_cell = {1: 2**14, 2: 2**18, 3: 2**19}[dim] // self._count
        all_flat = low.min() == high.max()
        spotted = thorough and rough.any() and np.mean(low == high) > 1 / 2
        if per_cell * self._count < self._samples or not (all_flat or spotted):
            return
        for batch in self.batches:
            points = batch.points
            seen = batch.seen
            X = probe_points(points.mesh.refdom, points.side, per_cell).T
            flat = np.flatnonzero(seen.low == seen.high)
            for rows in np.array_split(flat, len(flat) * per_cell // POINTS_PER_BATCH + 1):
                if len(rows):
                    probes = Points.at(points.mesh, points.cells[rows], X)
                    values = real_proxy(self.field.at(probes))
                    seen.low[rows] = values.min(axis=1)
                    seen.high[rows] = values.max(axis=1)
            # An error that the bounds of a formula have shown stays, though no sample meets it.
            seen.error[flat] = np.maximum(seen.error, seen.high - seen.low)[flat]
            seen.rough[flat] |= (seen.high > seen.low)[flat]

    def _unresolved(self, threshold: float, budget: int) -> list[UnresolvedCells]:
        """The rows with an error above the threshold, or the worst that the budget can serve."""
        groups = [group.take(group.seen.error > threshold) for group in self._widened(threshold)]
        errors = np.concatenate([group.seen.error * group.volumes for group in groups])
        first = groups[0].points
        # The first look at a simplex takes about 64 samples.
        most = budget // (64 * len(decomposition(first.mesh.refdom, first.side)))
        least = np.partition(errors, -most)[-most] if len(errors) > most else 0
        groups = [group.take(group.seen.error * group.volumes >= least) for group in groups]
        return [group for group in groups if len(group.rows)]

    def _widened(self, threshold: float) -> Iterator[UnresolvedCells]:
        """The batches, in which each cell beside a rough one has at least 1% of its error.

        A thin layer may pass between all samples of a cell, but hardly of its neighbours too.
        """
        mesh = self.batches[0].points.mesh
        at_vertices = np.zeros(mesh.nvertices)
        if not self.field.bounded:
            for batch in self.batches:
                rough = batch.seen.rough & (batch.seen.error > threshold)
                at_vertices[mesh.t[:, batch.points.cells[rough]]] = batch.seen.error[rough]
        for batch in self.batches:
            error, low, high, rough = batch.seen
            shared = 1e-2 * at_vertices[mesh.t[:, batch.points.cells]].max(axis=0)
            seen = QuadratureError(np.maximum(error, shared), low, high, rough | (shared > error))
            yield batch._replace(seen=seen)


def subdivision_of(
    field: Field, groups: list[UnresolvedCells], order: int, margin: float = 0
) -> Subdivision:
    """A subdivision whose roots are the rows of the groups, in order, shrunk by a `margin`."""
    mesh = groups[0].points.mesh
    centre = mesh.refdom.p.mean(axis=1)
    start = 0
    parts = []
    for group in groups:
        simplices = decomposition(mesh.refdom, group.points.side)
        count = len(group.rows)
        roots = np.arange(start, start + count).repeat(len(simplices))
        corners = np.tile(shrunk(simplices, centre, margin), (count, 1, 1))
        parts.append(ChildSimplices(roots, corners, np.full(len(roots), 1 / len(simplices))))
        start += count
    first = ChildSimplices(*map(np.concatenate, zip(*parts, strict=True)))
    cells = np.concatenate([group.points.cells for group in groups])
    volumes = np.concatenate([group.volumes for group in groups])
    seen = QuadratureError.joined(group.seen for group in groups)
    return Subdivision(field, mesh, cells, volumes, first, seen, order)


class CompositeRule:
    """Better values at the points of a rule, in the `groups` of rows that need them.

    `outside` is ∫ |f| over all other rows.
    """

    def __init__(
        self, subdivision: Subdivision, groups: list[UnresolvedCells], degree: int, outside: float
    ) -> None:
        self.subdivision = subdivision
        self.groups = groups
        self._degree = degree
        self._outside = outside
        self._powers = cell_powers(groups[0].points.mesh.refdom, degree)
        self._converged = False
        self._points_and_kernels: tuple[Points, list[Any]] | None = None

    def refine(self, tolerance: float, budget: int) -> None:
        """Subdivide within a budget of samples, which grows if a warning is near."""
        subdivision = self.subdivision
        self._converged = subdivision.refine(tolerance, budget, self._outside)
        if subdivision.search_beside_spots():
            renewed = subdivision.cost + budget
            self._converged = subdivision.refine(tolerance, renewed, self._outside)
        if not self._converged and self.likely_error() > _DOUBTFUL / 10:
            subdivision.refine(tolerance, 8 * budget, self._outside)

    def values(
        self, field: Field | None = None, t: float | None = None
    ) -> Iterator[tuple[UnresolvedCells, Array]]:
        """Each group with its values (n, q): of the field that it was made for, or of another."""
        moments = self._moments(field, t)
        start = 0
        for group in self.groups:
            end = start + len(group.rows)
            points = group.points
            to_values = from_means(points.mesh.refdom, points.side, self._degree, points.X)
            yield group, moments[start:end] @ to_values
            start = end

    def _moments(self, field: Field | None, t: float | None) -> Array:
        subdivision = self.subdivision
        if field is None:
            return subdivision.moments(subdivision.values, subdivision.kernels(self._powers))
        if self._points_and_kernels is None:
            self._points_and_kernels = subdivision.rule(), list(subdivision.kernels(self._powers))
        points, kernels = self._points_and_kernels
        return subdivision.moments(np.broadcast_to(field.at(points, t), points.shape), kernels)

    @property
    def magnitude(self) -> float:
        """∫ |f| over the whole place."""
        return self._outside + self.subdivision.magnitude

    def likely_error(self) -> float:
        """The error relative to ∫ |f|. The leaves' errors largely cancel, but not lost features."""
        subdivision = self.subdivision
        errors = np.minimum(subdivision.likely_errors() / (self.magnitude + 1e-300), 1)
        return float(max(np.linalg.norm(errors), errors[subdivision.leaves.lost].sum()))

    def warn_if_doubtful(self, name: str) -> None:
        if not self._converged and self.likely_error() > _DOUBTFUL:
            self.warn_unresolved(name)

    def warn_unresolved(self, name: str) -> None:
        errors = self.subdivision.likely_errors()
        place = self.subdivision.rule().describe((errors == errors.max())[:, None])
        warn(
            f"{name} has features so much narrower than the cells that they cannot be resolved, "
            f"near {place}, so the result may be wrong. Refine the mesh there, or give them a "
            "group of their own; for a point, use a PointSource."
        )
