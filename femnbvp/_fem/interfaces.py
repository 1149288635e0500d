"""Quadrature on pairs of sides, for integrals that see two cells at each point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base.checks import Array
from .._mesh.overlap import Pieces, paired_points
from .._mesh.quadrature import Points, ScatteredPoints
from .basis import mass_order
from .facets import Surface, other_sides
from .space import Space


class ScatteredSurface(Surface):
    """Given `weights` at any points X (dim, n) on `sides`, with one of those for each point."""

    def __init__(self, space: Space, sides: Array, X: Array, weights: Array) -> None:
        self.space = space
        self.facets = np.unique(sides)
        self.X = X
        self._points = ScatteredPoints.on(space.mesh, sides, X)
        self.batches = [self._points]
        self.facet_of_point = sides
        self.weights = weights

    @property
    def heights(self) -> Array:
        """The thickness of each point's cell across the surface."""
        return self._points.heights

    def inside(self, share: float) -> ScatteredSurface:
        """With each point moved by a `share` of the way to the centre of its cell."""
        centre = self.space.mesh.refdom.p.mean(axis=1, keepdims=True)
        X = self.X + share * (centre - self.X)
        return ScatteredSurface(self.space, self.facet_of_point, X, self.weights)


class Interface(Surface):
    """Inner facets. The points, weights and normals of the surface are those of the first side.

    All that is known of the second side goes through `opposite`, which may pair the points in any
    way. Nothing else assumes that the two cells share a facet.
    """

    def opposite(self, points: Points) -> Iterator[tuple[Array, Points]]:
        """Groups of rows of some `points`, and those places as their second cells see them."""
        mesh = points.mesh
        refdom = mesh.refdom
        assert points.side is not None
        own = list(dict.fromkeys(refdom.facets[points.side]))
        # Each point is an affine combination of the facet's corners, the same from both sides.
        corners = np.vstack([refdom.p[:, own], np.ones(len(own))])
        shares = np.linalg.pinv(corners) @ np.vstack([points.X, np.ones(points.shape[1])])
        beyond = other_sides(mesh, points.side * mesh.nelements + points.cells)
        sides, cells = np.divmod(beyond, mesh.nelements)
        vertices = mesh.t[own][:, points.cells]
        matches = (vertices[:, None] == mesh.t[:, cells]).argmax(axis=1)
        kinds, kind_of_row = np.unique(np.vstack([sides, matches]), axis=1, return_inverse=True)
        for number, (side, *matched) in enumerate(kinds.T.tolist()):
            rows = np.flatnonzero(kind_of_row == number)
            X = refdom.p[:, matched] @ shares
            yield rows, replace(points, cells=cells[rows], X=X, side=side)

    def across(self, points: Points, evaluate: Callable[[Points], Array]) -> Array:
        """Values (..., n, q) at some `points`, as `evaluate` gives them in the second cells."""
        rows = []
        parts = []
        for some, opposite in self.opposite(points):
            values = evaluate(opposite)
            rows.append(some)
            parts.append(np.broadcast_to(values, values.shape[:-2] + opposite.shape))
        return np.concatenate(parts, axis=-2)[..., np.argsort(np.concatenate(rows)), :]

    @cached_property
    def first(self) -> ScatteredSurface:
        """Its points, one by one."""
        X = self.by_axis([_reference_places(points) for points in self.batches])
        return ScatteredSurface(self.space, self.facet_of_point, X, self.weights)

    @cached_property
    def second(self) -> ScatteredSurface:
        """The points that lie opposite, in the same order."""
        X = self.by_axis([self.across(points, _reference_places) for points in self.batches])
        sides = other_sides(self.space.mesh, self.facet_of_point)
        return ScatteredSurface(self.space, sides, X, self.weights)


class Overlap(Interface):
    """Two faces of the boundary where they lie against each other. Their nodes need not match."""

    def __init__(self, space: Space, pieces: Pieces) -> None:
        self.space = space
        mesh = space.mesh
        # On a facet of a tensor cell, the degrees along its two axes add up.
        order = mass_order(space) + (1 if mesh.affine else 2 * mesh.dim() - 2)
        own, beyond, weights = paired_points(mesh, pieces, order)
        self.weights = weights * (2 * np.pi * own.x[0, :, 0] if space.axisymmetric else 1)
        self.first, self.second = (
            ScatteredSurface(space, p.sides * mesh.nelements + p.cells, p.X[..., 0], self.weights)
            for p in (own, beyond)
        )
        self.facets = self.first.facets
        self.facet_of_point = self.first.facet_of_point
        self.batches = self.first.batches

    def opposite(self, points: Points) -> Iterator[tuple[Array, Points]]:
        assert points is self.batches[0]
        yield np.arange(len(points.cells)), self.second.batches[0]

    def covered(self) -> tuple[Array, Array]:
        """The sides of both faces, and the share of each that lies against the other face."""
        points = np.append(self.first.facet_of_point, self.second.facet_of_point)
        sides, side_of_point = np.unique(points, return_inverse=True)
        areas = Surface(self.space, sides).facet_integrals(1.0)
        return sides, np.bincount(side_of_point, np.tile(self.weights, 2)) / areas


def _reference_places(points: Points) -> Array:
    return points.X[:, None]
