"""Quadrature points in cells and on facets, with the geometry that integrals need."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import permutations
from typing import Any

import numpy as np
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefQuad, RefTet, RefTri, RefWedge

from .._base.batches import batches
from .._base.checks import Array
from .._base.errors import format_point
from . import mapping as geometry
from .reference import side_corners

# Batches of this many points keep temporary arrays in the cache. No result depends on it.
POINTS_PER_BATCH = 100_000


@cache
def rule(refdom: Any, order: int) -> tuple[Array, Array]:
    """Interior points (dim, q) and positive weights that are exact up to the degree `order`."""
    # scikit-fem's rules that are passed over here have negative weights, or points on the facets.
    # On tetrahedra, its rules above the fourth are exact to one degree less than their number.
    if refdom is RefTri and order <= 18:
        even_order = max(order + order % 2, 2)
        return get_quadrature(refdom, even_order)
    if refdom is RefTet and 2 < order <= 5:
        return _fourteen_points()
    if refdom is RefTet and order <= 6:
        return get_quadrature(refdom, 2 if order <= 2 else 7)
    return gauss_rule(refdom, order // 2 + 1)


def _fourteen_points() -> tuple[Array, Array]:
    """The symmetric rule of degree 5 on the tetrahedron, from its orbits."""
    a = 0.3108859192633006
    b = 0.09273525031089123
    c = 0.04550370412564965
    # Each orbit is the permutations of one point's barycentric coordinates, with one weight.
    orbits = [
        ((a, a, a, 1 - 3 * a), 0.11268792571801585),
        ((b, b, b, 1 - 3 * b), 0.07349304311636195),
        ((c, c, 0.5 - c, 0.5 - c), 0.04254602077708147),
    ]
    rows = [(*p[:3], w / 6) for point, w in orbits for p in sorted(set(permutations(point)))]
    table = np.array(rows).T.copy()
    return table[:3], table[3]


def gauss_rule(refdom: Any, count: int) -> tuple[Array, Array]:
    """The product rule with `count` points a direction, collapsed where the cell is a simplex."""
    dim = refdom.dim()
    collapsed = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(refdom, 1)  # the axes that span a simplex
    rules = [np.polynomial.legendre.leggauss(count)] * dim
    for axis in range(collapsed - 1):
        from scipy.special import roots_jacobi

        # The Gauss-Jacobi weight takes up the Jacobian of the collapse.
        rules[axis] = roots_jacobi(count, collapsed - 1 - axis, 0)
    axes = [(nodes + 1) / 2 for nodes, _ in rules]
    X = np.array(np.meshgrid(*axes, indexing="ij")).reshape(dim, -1)
    X[1:collapsed] *= np.cumprod(1 - X[: collapsed - 1], axis=0)
    weights = reduce(np.multiply.outer, (w / w.sum() for _, w in rules)).ravel()
    return X, weights / math.factorial(collapsed)


@dataclass(frozen=True, eq=False)
class Points:
    """The same q reference points in each of n cells.

    Arrays end in the axes (n, q), or in (n, 1) for what is constant in a cell.
    """

    mesh: Any
    cells: Array
    X: Array  # (dim, q)
    weights: Array  # (q,)
    side: int | None = None  # the facet of the reference cell that the points are on
    axisymmetric: bool = False  # the measure is that of the body of revolution about x = 0

    @classmethod
    def at(cls, mesh: Any, cells: Array, X: Array) -> Points:
        """Points without weights, at which values are wanted but no integral."""
        return cls(mesh, cells, X, np.zeros(X.shape[1]))

    def subset(self, chosen: Array) -> Points:
        return replace(self, cells=self.cells[chosen])

    def copies(self, point: int, count: int) -> Points:
        """One of the q points, `count` times in each cell."""
        return replace(self, X=self.X[..., [point] * count], weights=np.zeros(count))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), self.X.shape[-1]

    @cached_property
    def x(self) -> Array:
        return geometry.Geometry(self.mesh).positions(self.cells, self.X)

    @cached_property
    def jacobian(self) -> Array:
        """∂xᵢ/∂Xⱼ. Differences of nodes keep it accurate far from the origin."""
        return geometry.Geometry(self.mesh).jacobians(self.cells, self.X)

    @cached_property
    def determinant(self) -> Array:
        return geometry.determinant(self.jacobian)

    @cached_property
    def inverse(self) -> Array:
        """∂Xᵢ/∂xⱼ."""
        return geometry.inverse(self.jacobian)

    @cached_property
    def _conormal(self) -> Array:
        # The length of a reference normal is the area of its facet over that of the rule's domain.
        return np.tensordot(self.mesh.refdom.normals[self.side], self.inverse, axes=1)

    @property
    def normal(self) -> Array:
        """The unit normal that points out of the cell."""
        return self._conormal / np.linalg.norm(self._conormal, axis=0)

    @cached_property
    def measure(self) -> Array:
        """Volume, or area on a facet, for each unit of weight."""
        stretch = 1 if self.side is None else np.linalg.norm(self._conormal, axis=0)
        measure = np.abs(self.determinant) * stretch
        return 2 * np.pi * self.x[0] * measure if self.axisymmetric else measure

    @property
    def dx(self) -> Array:
        """The weight of each point in an integral."""
        return self.measure * self.weights

    def describe(self, where: Array) -> str:
        """The first point at which `where` holds, for messages."""
        cell, point = np.argwhere(np.broadcast_to(where, self.shape))[0]
        return f"x = {format_point(self.x[:, cell, point])}"


@dataclass(frozen=True, eq=False)
class ScatteredPoints(Points):
    """One point of its own on a side of each of n cells. X is (dim, n, q), with q equal columns."""

    sides: Array = field(kw_only=True)  # for each row, the facet of the reference cell

    @classmethod
    def on(cls, mesh: Any, sides: Array, X: Array) -> ScatteredPoints:
        """From sides of the mesh, and a reference point (dim, n) on each."""
        local, cells = np.divmod(sides, mesh.nelements)
        return cls(mesh, cells, X[..., None], np.ones(1), side=-1, sides=local)

    def subset(self, chosen: Array) -> Points:
        return replace(
            self, cells=self.cells[chosen], X=self.X[:, chosen], sides=self.sides[chosen]
        )

    @cached_property
    def x(self) -> Array:
        maps = geometry.Geometry(self.mesh)
        return maps.position(maps.nodes(self.cells)[..., None], self.X)

    @cached_property
    def jacobian(self) -> Array:
        maps = geometry.Geometry(self.mesh)
        return maps.linearised(maps.nodes(self.cells), self.X[..., 0])[1][..., None]

    @cached_property
    def _conormal(self) -> Array:
        return np.einsum("ni,ijnq->jnq", self.mesh.refdom.normals[self.sides], self.inverse)

    @property
    def heights(self) -> Array:
        """The thickness of each cell across its side."""
        return 1 / np.linalg.norm(self._conormal[..., 0], axis=0)


def cell_batches(mesh: Any, order: int, least_points: int = 1) -> Iterator[Points]:
    """A quadrature of the whole mesh. A cell counts as at least `least_points` in a batch."""
    X, weights = rule(mesh.refdom, order)
    cells = nearby_order(mesh)
    for batch in batches(len(cells), POINTS_PER_BATCH // max(len(weights), least_points)):
        yield Points(mesh, cells[batch], X, weights)


def nearby_order(mesh: Any) -> Array:
    """The cells, with those that share dofs close together, which spares most cache misses."""
    return np.argsort(mesh.t.min(axis=0), kind="stable")


def side_rule(refdom: Any, side: int, order: int) -> tuple[Array, Array]:
    """A rule on one facet of the reference cell, so that no mapping has to be inverted."""
    corners = side_corners(refdom, side)
    if corners.shape[1] == 1:
        return corners, np.ones(1)
    X, weights = rule({2: RefLine, 3: RefTri, 4: RefQuad}[corners.shape[1]], order)
    # The edges from the first corner to its two neighbours span the facet.
    neighbours = [1, -1][: len(X)]
    spanning = corners[:, neighbours] - corners[:, :1]
    return corners[:, :1] + spanning @ X, weights
