"""Facets, and integrals over sets of them.

Facets are numbered as sides of their first cell (see `_mesh.sides`), unless a function says that
they are seen from the second.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._mesh.quadrature import Points, side_rule
from .._mesh.sides import exterior_sides, side_corners, sides_of
from .basis import ShapeFunctions, mass_order
from .evaluation import rows_of_equal_length
from .space import ON_AXIS, Space


class Evaluable(Protocol):
    """A scalar function of x, and perhaps of t."""

    def at(self, points: Points, t: float | None = None) -> Array: ...


def exterior_facets(space: Space) -> Array:
    """The facets that only one cell has."""
    return exterior_sides(space.mesh)


def other_sides(mesh: Any, interior: Array) -> Array:
    """Interior facets as seen from their other cell."""
    if not len(interior):
        return interior
    first, second = (sides_of(mesh, mesh.t2f.ravel()[interior], k) for k in (0, 1))
    return np.where(first == interior, second, first)


def with_twins(space: Space, facets: Array) -> Array:
    """The facets, with both faces of those that are cut."""
    if not len(space.cut):
        return facets
    return np.union1d(facets, other_sides(space.mesh, np.intersect1d(facets, space.cut)))


def first_sides(mesh: Any, facets: Array) -> Array:
    """The facets as seen from their first cell, which is how a `where` gives them."""
    return sides_of(mesh, mesh.t2f.ravel()[facets])


def on_axis(space: Space, facets: Array) -> Array:
    """Which facets lie on the axis of a body of revolution, and so have no area."""
    if not space.axisymmetric:
        return np.zeros(len(facets), bool)
    radii = side_corners(space.mesh, facets)[0]
    return radii.max(axis=0) <= ON_AXIS * space.mesh.p[0].max()


def by_side(mesh: Any, facets: Array) -> Iterator[tuple[int, Array]]:
    """Each side of the reference cell, with the cells that have one of the facets there."""
    sides, cells = np.divmod(facets, mesh.nelements)
    for side in np.unique(sides).tolist():
        yield side, cells[sides == side]


class Surface:
    """A quadrature on sorted facets. Its arrays have one entry for each point."""

    def __init__(self, space: Space, facets: Array, degree: int | None = None) -> None:
        self.space = space
        self.facets = facets
        mesh = space.mesh
        order = mass_order(space) + 2 if degree is None else degree
        self.batches = [
            Points(mesh, cells, *side_rule(mesh.refdom, side, order), side, space.axisymmetric)
            for side, cells in by_side(mesh, facets)
        ]

    def joined(self, parts: list[Array]) -> Array:
        """One entry for each point, from an array for each batch that broadcasts to (n, q)."""
        pairs = zip(parts, self.batches, strict=True)
        flat = [np.broadcast_to(part, points.shape).ravel() for part, points in pairs]
        return np.concatenate([np.zeros(0), *flat])

    def by_axis(self, vectors: list[Array]) -> Array:
        """An array (dim, points), from a vector for each batch."""
        axes = range(self.space.mesh.dim())
        return np.array([self.joined([vector[axis] for vector in vectors]) for axis in axes])

    def facet_integrals(self, density: Array | float) -> Array:
        """The integral over each facet of a density at the points. The density 1 gives areas."""
        facet = np.searchsorted(self.facets, self.facet_of_point)
        return np.bincount(facet, self.weights * density)

    def values(self, field: Evaluable, t: float | None = None) -> Array:
        return self.joined([field.at(points, t) for points in self.batches])

    @cached_property
    def weights(self) -> Array:
        return self.joined([points.dx for points in self.batches])

    @cached_property
    def normals(self) -> Array:
        """The unit normals (dim, points), which point out of the cells that see the facets."""
        return self.by_axis([points.normal for points in self.batches])

    @cached_property
    def facet_of_point(self) -> Array:
        counts = [np.full(len(points.cells), len(points.weights)) for points in self.batches]
        return np.repeat(self.facets, np.concatenate([np.zeros(0, int), *counts]))

    def trace(self, component: int = 0) -> Any:
        """The sparse matrix from dofs to values."""
        tables = [ShapeFunctions(self.space, points).table(0) for points in self.batches]
        return self.matrix([table[component, 0] for table in tables])

    def matrix(self, tables: list[Array]) -> Any:
        """The sparse matrix from dofs to points, given a table (local, n, q) for each batch."""
        blocks = [sparse.csr_matrix((0, self.space.size))]
        for points, table in zip(self.batches, tables, strict=True):
            dofs = ShapeFunctions(self.space, points).dofs.repeat(len(points.weights), axis=0)
            entries = table.transpose(1, 2, 0).reshape(dofs.shape)
            blocks.append(rows_of_equal_length(entries, dofs, self.space.size))
        return sparse.vstack(blocks, format="csr")
