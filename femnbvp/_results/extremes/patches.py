"""A function on a region as polynomial patches in the Bernstein basis.

A polynomial lies within the range of its Bernstein coefficients, and takes those of the corners
(Farouki, Comput. Aided Geom. Design 29, 2012). So most cells are ruled out at a glance, and
Newton's method finds the stationary points of the rest, on each edge and face and inside.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.linalg import block_diag
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri, RefWedge

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._coefficients.regions import Region
from ..._fem.elements import degree_of, parts
from ..._fem.evaluation import sampling_matrix
from ..._fem.space import Space
from ..._mesh.mapping import Geometry, inverse
from ..._mesh.reference import LAGRANGE, side_corners


class Bernstein:
    """The basis on a product of simplices of the dimensions `factors`: a prism's are (2, 1)."""

    def __init__(self, factors: tuple[int, ...], degree: int) -> None:
        self.factors = factors
        self.degree = degree
        self.dim = sum(factors)
        # Each row holds one function's powers of the barycentric coordinates, factor after factor.
        products = itertools.product(*(_partitions(degree, dim + 1) for dim in factors))
        self._powers = np.array([sum(product, ()) for product in products], int)
        self.size = len(self._powers)
        numerator = math.factorial(degree) ** len(factors)
        denominators = [math.prod(map(math.factorial, row)) for row in self._powers]
        self._multinomials = np.array([numerator / denominator for denominator in denominators])
        # Without the first barycentric coordinate of each factor, the Cartesian ones remain.
        firsts = np.cumsum([0, *(dim + 1 for dim in factors)])[:-1]
        self.points: Array = np.delete(self._powers, firsts, axis=1) / degree  # (size, dim)
        self.corners = np.flatnonzero((self._powers % degree == 0).all(axis=1))
        self.from_values = np.linalg.inv(self.at(self.points))

    def _barycentric(self, X: Array) -> list[Array]:
        """The barycentric coordinates of points (..., dim) in each factor."""
        ends = itertools.accumulate(self.factors, initial=0)
        parts = (X[..., first:last] for first, last in itertools.pairwise(ends))
        return [np.concatenate([1 - x.sum(axis=-1, keepdims=True), x], axis=-1) for x in parts]

    def at(self, X: Array) -> Array:
        """The basis at points (..., dim), of shape (..., size)."""
        values = np.broadcast_to(self._multinomials, (*X.shape[:-1], self.size))
        coordinates = np.concatenate([X[..., :0], *self._barycentric(X)], axis=-1)
        table = np.vander(coordinates.ravel(), self.degree + 1, increasing=True)
        table = table.reshape(*coordinates.shape, self.degree + 1)
        for index, powers in enumerate(self._powers.T):
            values = values * table[..., index, powers]
        return values

    @cached_property
    def _derivatives(self) -> Array:
        """The matrices from coefficients to those of the first and second partial derivatives."""
        step = 1e-30  # A complex step differentiates without cancellation.
        moved = self.points + 1j * step * np.eye(self.dim)[:, None]
        first = self.from_values @ self.at(moved).imag / step
        return np.concatenate([first, *(matrix @ first for matrix in first)])

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        """Starts for Newton's method in each edge, face and the cell, and projectors onto those."""
        starts = []
        projectors = []
        for face in itertools.product(*map(_faces, self.factors)):
            dims = [len(corners) - 1 for corners in face]
            if not any(dims):
                continue
            edges = block_diag(*((corners[1:] - corners[0]).T for corners in face))
            # A quadratic needs only one start, since one step solves it from anywhere.
            is_quadratic = self.degree == 2 and np.count_nonzero(dims) == 1
            inside = [
                _inner_lattice(corners, 0 if is_quadratic else self.degree) for corners in face
            ]
            for start in itertools.product(*inside):
                starts.append(np.concatenate(start))
                projectors.append(edges @ np.linalg.pinv(edges))
        return np.array(starts), np.array(projectors)

    def peaks(self, coefficients: Array) -> Array:
        """For n polynomials, the basis (n, size) at the highest point of each, corners aside."""
        width = 2**20 // (len(self._starts[0]) * self.size)
        parts = [self._peaks(coefficients[some]) for some in batches(len(coefficients), width)]
        return np.concatenate(parts)

    def _peaks(self, coefficients: Array) -> Array:
        starts, projectors = self._starts
        low = coefficients.min(axis=1, keepdims=True)
        scaled = (coefficients - low) / np.ptp(coefficients, axis=1, keepdims=True)
        derivatives = np.einsum("dij,nj->nid", self._derivatives, scaled)
        X = np.broadcast_to(starts, (len(scaled), *starts.shape))
        is_quadratic = self.degree == 2 and len(self.factors) == 1
        # Twelve steps reach rounding in all cases of tests/results/test_extremes.py.
        for _ in range(1 if is_quadratic else 12):
            previous = X
            X = self._into_cell(X - self._newton_step(X, derivatives, projectors))
            if np.abs(X - previous).max() < 1e-9:  # The value errs by the square of that.
                break
        basis = self.at(X)
        highest = (basis @ scaled[:, :, None])[..., 0].argmax(axis=1)
        return basis[np.arange(len(X)), highest]

    def _newton_step(self, X: Array, derivatives: Array, projectors: Array) -> Array:
        """The step from each point (polynomials, starts, dim), within the face of its start."""
        dim = self.dim
        at_points = self.at(X) @ derivatives
        slope = (projectors @ at_points[..., :dim, None])[..., 0]
        hessian = projectors @ at_points[..., dim:].reshape(*X.shape, dim) @ projectors
        # Across the face, the Hessian becomes −1, so that it can be inverted. Along the face it
        # gains a curvature of −1e-13, which keeps the step finite on a ridge.
        hessian -= np.eye(dim) - (1 - 1e-13) * projectors
        with np.errstate(all="ignore"):
            step = np.einsum("ijns,nsj->nsi", inverse(hessian.transpose(2, 3, 0, 1)), slope)
        return np.where(np.isfinite(step), step, 0.0)

    def _into_cell(self, X: Array) -> Array:
        """Points that left the cell are brought back, so that every value is a true one."""
        parts = [np.maximum(part, 0) for part in self._barycentric(X)]
        return np.concatenate([p[..., 1:] / p.sum(-1, keepdims=True) for p in parts], axis=-1)


bernstein = cache(Bernstein)


def _inner_lattice(corners: Array, degree: int) -> Array:
    """The lattice of that degree in a simplex, drawn in so that no point lies on its boundary."""
    weights = np.array(_partitions(degree, len(corners))) + 0.25
    return weights @ corners / (degree + 0.25 * len(corners))


def _partitions(total: int, count: int) -> list[tuple[int, ...]]:
    """All ways to write `total` as an ordered sum of `count` whole numbers from 0."""
    return [p for p in itertools.product(range(total + 1), repeat=count) if sum(p) == total]


def _faces(dim: int) -> list[Array]:
    """The corners (n, dim) of each vertex, edge and face of a simplex, and of itself."""
    corners = np.eye(dim + 1, dim, -1)
    subsets = (itertools.combinations(range(dim + 1), n) for n in range(1, dim + 2))
    return [corners[list(subset)] for subset in itertools.chain(*subsets)]


# Each cell, and each facet by its number of corners, as a product of simplices.
CELLS = {
    RefLine: (1,),
    RefTri: (2,),
    RefTet: (3,),
    RefQuad: (1, 1),
    RefWedge: (2, 1),
    RefHex: (1, 1, 1),
}
FACETS = {1: (), 2: (1,), 3: (2,), 4: (1, 1)}


@dataclass(frozen=True, eq=False)
class Patches:
    """Polynomials of one kind. The matrix takes dofs to their coefficients, patch after patch."""

    basis: Bernstein
    matrix: Any


def patches_of(region: Region, component: int, *, clustered: bool) -> Iterator[Patches]:
    """The patches of one component. If `clustered`, runs of them lie close together."""
    space = region.space
    mesh = space.mesh
    degree = _degree(space)
    for side, cells, _ in region.parts():
        if type(space.element) is LAGRANGE[mesh.refdom][0]:
            yield _vertex_patches(space, side, cells, clustered)
            continue
        basis, X = _reference(mesh.refdom, side, degree)
        if clustered:
            cells = cells[_clusters(Geometry(mesh).nodes(cells).mean(axis=1))]
        yield Patches(basis, _coefficient_matrix(space, component, cells, basis, X))


def _vertex_patches(space: Space, side: int | None, cells: Array, clustered: bool) -> Patches:
    """One point for each dof, since a function of degree 1 has its extremes at vertices."""
    local = slice(None) if side is None else space.mesh.refdom.facets[side]
    dofs = np.flatnonzero(np.bincount(space.dofs.element_dofs[local][:, cells].ravel()))
    if clustered:
        dofs = dofs[_clusters(space.doflocs[:, dofs])]
    entries = (np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1))
    return Patches(bernstein((), 1), sparse.csr_matrix(entries, (len(dofs), space.size)))


def _coefficient_matrix(
    space: Space, component: int, cells: Array, basis: Bernstein, X: Array
) -> Any:
    """The matrix from dofs to the coefficients on the cells. `X` are the points of the basis."""
    count = len(cells) * basis.size
    if type(space.element).gbasis is not skfem.ElementH1.gbasis:
        values = sampling_matrix(space.dofs, cells.repeat(basis.size), np.tile(X, len(cells)))
        change = sparse.kron(sparse.identity(len(cells)), basis.from_values, format="csr")
        return change @ values[component * count : (component + 1) * count]
    # For an element that is mapped plainly, one small matrix serves every cell.
    dofs = space.dofs.element_dofs[:, cells].T
    table = [space.element.lbasis(X, i)[0] + np.zeros(basis.size) for i in range(dofs.shape[1])]
    local = basis.from_values @ np.transpose(table)
    rows, columns = np.nonzero(np.abs(local) > 1e3 * EPS)  # The other entries are rounding.
    row_lengths = np.tile(np.bincount(rows, minlength=basis.size), len(cells))
    row_starts = np.append(0, row_lengths.cumsum())
    entries = (np.tile(local[rows, columns], len(cells)), dofs[:, columns].ravel(), row_starts)
    return sparse.csr_matrix(entries, (count, space.size))


def _degree(space: Space) -> int:
    """A degree in each factor of the cell that holds the element's functions."""
    refdom = space.mesh.refdom
    # The total degree that other elements declare may all lie in one direction.
    degrees = [
        degree_of(part) if type(part) in LAGRANGE[refdom] else getattr(part, "p", part.maxdeg)
        for part in parts(space.element)
    ]
    return min(int(max(1, *degrees)), space.degree + 3)


def _reference(refdom: Any, side: int | None, degree: int) -> tuple[Bernstein, Array]:
    """The basis on a cell or on one of its sides, and its points in the reference cell."""
    if side is None:
        basis = bernstein(CELLS[refdom], degree)
        return basis, basis.points.T
    corners = side_corners(refdom, side)
    basis = bernstein(FACETS[corners.shape[1]], degree)
    # The edges from the first corner to its two neighbours span the side.
    spanning = corners[:, [1, -1][: basis.dim]] - corners[:, :1]
    return basis, corners[:, :1] + spanning @ basis.points.T


def _clusters(points: Array) -> Array:
    """An order of points (dim, n) in which neighbours are close."""
    from scipy.spatial import cKDTree

    return cKDTree(points.T, balanced_tree=False).indices
