"""The cells or facets that the edge of a predicate splits, and quadrature that follows it."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import warn
from ..._mesh.quadrature import Points
from ..._mesh.sides import outward_normals, side_corners, side_vertices
from ..fields import Field
from ..predicates import ROUNDING, as_function, holds_nearly
from .estimate import probe_points
from .simplices import shrunk, vertices
from .survey import ResolutionScan

# So many probes look for a patch that lies between the vertices, at no cost worth measuring.
PROBES = 2**14
# A predicate such as x > 0.999 names one side, with a margin. What it takes of the facets round
# the corner counts only if it reaches them when they are shrunk by this share.
MARGIN = 0.25
# These are cosines of the angle between two facets. Those in between belong to a curve.
COPLANAR = 1 - 1e-6
CORNER = 0.45


class Indicator(Field):
    """1 where any of some predicates holds, and 0 elsewhere."""

    name = "where"

    def __init__(self, predicates: Sequence[Any], mesh: Any, on_facets: bool) -> None:
        self.predicates = predicates
        self._tests = [as_function(predicate, mesh.dim()) for predicate in predicates]
        self._on_facets = on_facets
        self._largest = float(np.abs(mesh.p).max())
        size = np.linalg.norm(mesh.p[:, mesh.t[0]] - mesh.p[:, mesh.t[1]], axis=0).min()
        # The default tolerance of np.isclose is no part of a place. It ends at a limit, and
        # probes keep away from the vertices by a share of their cell that lies beyond it.
        tolerance = 1e-8 + 1e-5 * self._largest
        self._limit = 1e-3 * size if tolerance > 1e-3 * size else None
        self.rim = 10 * min(tolerance / size, 1e-3)

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.asarray(self.holds(points).any(axis=0), float)

    def holds(self, points: Points) -> Array:
        """The answers (variants, n, q) at the points, as rounding may have moved them."""
        x = points.x
        variants = [x]
        if self._on_facets:
            # A coordinate that a whole facet shares is restored, and the others move both ways.
            rounding = ROUNDING * self._largest
            shift = rounding / 2 * np.array([1, 0.61, 0.23])[: len(x), None, None]
            for nodes in points.mesh.t[:, points.cells]:
                vertex = points.mesh.p[:, nodes, None]
                near = np.abs(x - vertex) <= rounding
                x = np.where(near, vertex, x)
                shift = np.where(near, 0, shift)
            variants = [x + shift, x - shift]
        flat = np.stack(variants, axis=1).reshape(len(x), -1)
        return self.holds_at(flat, exact=not self._on_facets).reshape(-1, *points.shape)

    def holds_at(self, x: Array, *, exact: bool) -> Array:
        """The answers at points (dim, n)."""
        held = [holds_nearly(f, x, self._largest, self._limit, exact=exact) for f in self._tests]
        return np.logical_or.reduce(held)


class Masked(Field):
    """A steady field times an indicator."""

    def __init__(self, field: Field, indicator: Indicator) -> None:
        self._field = field
        self._indicator = indicator
        self.name = field.name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._field.at(points) * self._indicator.at(points)


def projected(field: Field, points: Points, degree: int) -> Array:
    """Values with which the rule of the points integrates field · polynomial of a `degree`."""
    scan = ResolutionScan(field, len(points.cells), degree)
    values = np.array(scan.values(points))
    rule = scan.composite_rule()
    if rule:
        rule.warn_if_doubtful(field.name)
        for group, better in rule.values():
            values[group.rows] = better
    return values


def split_cells(indicator: Indicator, mesh: Any, chosen: Array) -> Array:
    """Which cells hold a part of the edge, where `chosen` marks those whose centres are inside."""
    cells = np.arange(mesh.nelements)
    at_corners, anywhere = _dissent(indicator, mesh, cells, None, chosen, indicator.rim)
    if at_corners.any() or mesh.dim() == 1 or not anywhere.any():
        return anywhere
    return anywhere & ~_touching(mesh.t, chosen)  # The mesh is fitted to a curved edge.


def split_facets(
    indicator: Indicator, mesh: Any, facets: Array, chosen: Array, interior: bool
) -> Array:
    """Which facets hold a part of the edge, where `chosen` marks those whose vertices do."""
    if mesh.dim() == 1:
        return np.zeros(len(facets), bool)
    nodes = side_vertices(mesh, facets)
    tried = _touching(nodes, chosen) if interior else np.ones(len(facets), bool)
    at_corners, split = _facet_dissent(indicator, mesh, facets, chosen, tried, indicator.rim)
    if not split.any():
        return split

    one, other, cosines = neighbours(mesh, facets, split)

    def has(neighbour: Array) -> Array:
        return np.bincount(one, neighbour & (one != other), len(facets)) > 0

    # A chord leaves the curve that a predicate describes, so only a flat part can have a hole.
    flat = has(cosines > COPLANAR) & ~has((cosines > CORNER) & (cosines <= COPLANAR))
    chords = split & chosen & ~flat
    if chords.any():
        _warn_if_curve_goes_on(indicator, mesh, facets, chosen, chords)
    split &= ~chosen | (flat & ~at_corners)
    if interior:
        return split & has(chosen[other] & (cosines > COPLANAR))
    beyond = split & has(chosen[other]) & ~has(chosen[other] & (cosines > CORNER))
    if not _facet_dissent(indicator, mesh, facets, chosen, beyond, MARGIN)[1].any():
        split &= ~beyond
    if mesh.dim() == 3 and not (split & at_corners).any():
        split &= ~_touching(nodes, chosen)  # The mesh is fitted to a curved edge.
    return split


def _warn_if_curve_goes_on(
    indicator: Indicator, mesh: Any, facets: Array, chosen: Array, chords: Array
) -> None:
    """Warn if a thin place along a curve ends beside a chord, on which it cannot be followed."""
    beside = _touching(side_vertices(mesh, facets), chords) & ~chosen
    one, other, cosines = neighbours(mesh, facets, beside)
    bent = (cosines > CORNER) & (cosines <= COPLANAR)
    bends_further = np.isin(one, one[bent & ~chosen[other]])
    pairs = np.flatnonzero(bent & chords[other] & bends_further)
    if not len(pairs):
        return
    few = pairs[:: len(pairs) // 16 + 1]
    x = side_corners(mesh, facets[one[few]])
    back = side_corners(mesh, facets[other[few]]).mean(axis=1) - x.mean(axis=1)
    starts = x.mean(axis=1) + 0.35 * back
    # The curve bulges away from the side that the facets turn to.
    normals = outward_normals(mesh, facets[one[few]])
    bulges = -0.15 * np.ptp(x, axis=1).max(axis=0) * normals * np.sign((normals * back).sum(axis=0))
    starts -= normals * ((starts - x[:, 0]) * normals).sum(axis=0)
    # The steps are fine enough to meet a curve that is given by np.isclose.
    lines = starts[..., None] + bulges[..., None] * np.linspace(0, 1, 6001)
    goes_on = indicator.holds_at(lines.reshape(len(x), -1), exact=True).reshape(len(few), -1)
    # A facet that is lost to the rounding of its vertices has a warning of its own.
    nudged = (x + 1e-9 * bulges[:, None]).reshape(len(x), -1)
    rounded = indicator.holds_at(nudged, exact=True).reshape(-1, len(few)).all(axis=0)
    if goes_on[~rounded].any():
        warn(
            f"where={reprlib.repr(indicator.predicates[0])} ends between the vertices of a curve, "
            f"and is too thin to hold on the facets there. It takes {chosen.sum():,} facets, and "
            f"loses parts of up to {len(np.unique(one[pairs])):,}. Describe a band around the "
            "curve, such as r > 0.9, or put vertices on its edge."
        )


def neighbours(mesh: Any, facets: Array, some: Array) -> tuple[Array, Array, Array]:
    """Pairs of one of `some` facets and any that shares a vertex with it, and their cosines."""
    nodes = side_vertices(mesh, facets)
    columns = np.broadcast_to(np.arange(len(facets)), nodes.shape)
    incidence = sparse.csc_matrix((np.ones(nodes.size), (nodes.ravel(), columns.ravel())))
    one, other = (sparse.diags(1.0 * some) @ incidence.T @ incidence).nonzero()
    normals = outward_normals(mesh, facets)
    return one, other, np.abs((normals[:, one] * normals[:, other]).sum(axis=0))


def _touching(nodes: Array, chosen: Array) -> Array:
    """Which cells or facets, with the vertices `nodes`, are chosen or touch one that is."""
    return np.asarray(np.isin(nodes, nodes[:, chosen]).any(axis=0))


def _facet_dissent(
    indicator: Indicator, mesh: Any, facets: Array, chosen: Array, tried: Array, rim: float
) -> Array:
    """`_dissent` on those of the facets that are `tried`."""
    sides, cells = np.divmod(facets, mesh.nelements)
    found = np.zeros((2, len(facets)), bool)
    for side in np.unique(sides[tried]).tolist():
        some = tried & (sides == side)
        found[:, some] = _dissent(indicator, mesh, cells[some], side, chosen[some], rim)
    return found


def _dissent(
    indicator: Indicator, mesh: Any, cells: Array, side: int | None, chosen: Array, rim: float
) -> tuple[Array, Array]:
    """Whether a predicate contradicts `chosen` near a corner of each cell or side, and anywhere."""
    reference = vertices(mesh.refdom, side)
    count = min(PROBES // len(cells), 8 ** (mesh.dim() + (side is None)))
    X = probe_points(mesh.refdom, side, count or None)
    held = indicator.holds(Points.at(mesh, cells, shrunk(X, reference.mean(axis=0), rim).T))
    differs = (held != chosen[:, None]).all(axis=0)
    return differs[:, : len(reference)].any(axis=1), differs.any(axis=1)
