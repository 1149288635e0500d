"""Polynomials on a reference cell, in the Bernstein basis.

A polynomial lies within the range of its Bernstein coefficients, and takes those of the corners
(Farouki, Comput. Aided Geom. Design 29, 2012). So most cells are ruled out at a glance, and
Newton's method finds the stationary points of the rest, on each edge and face and inside.
"""

from __future__ import annotations

import itertools
import math
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from ..._base.batches import batches
from ..._base.checks import Array
from ..._mesh.mapping import inverse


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
        parts = np.split(X, np.cumsum(self.factors), axis=-1)[: len(self.factors)]
        return [np.concatenate([1 - x.sum(axis=-1, keepdims=True), x], axis=-1) for x in parts]

    def at(self, X: Array) -> Array:
        """The basis at points (..., dim), of shape (..., size)."""
        values = np.broadcast_to(self._multinomials, (*X.shape[:-1], self.size))
        coordinates = np.concatenate([X[..., :0], *self._barycentric(X)], axis=-1)
        for index, powers in enumerate(self._powers.T):
            table = np.vander(coordinates[..., index].ravel(), self.degree + 1, increasing=True)
            values = values * table[:, powers].reshape(values.shape)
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
            X = self._into_cell(X - self._newton_step(X, derivatives, projectors))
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
        return np.nan_to_num(step, posinf=0, neginf=0)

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
