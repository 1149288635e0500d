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

from ..._base.checks import Array
from ..._mesh.mapping import inverse

NEWTON_STEPS = 12  # tuned, held by tests/results/test_extremes.py
DAMPING = 1e-13  # of a polynomial's range: keeps the step finite along a ridge
NUMBERS_AT_ONCE = 1 << 20  # bounds the temporary arrays


class Bernstein:
    """The basis on a product of simplices of the dimensions `factors`: a prism's are (2, 1)."""

    def __init__(self, factors: tuple[int, ...], degree: int) -> None:
        self.factors, self.degree, self.dim = factors, degree, sum(factors)
        # The powers of the barycentric coordinates, factor after factor: (size, coordinates).
        products = itertools.product(*(_partitions(degree, dim + 1) for dim in factors))
        self._powers = np.array([sum(product, ()) for product in products], int)
        self.size = len(self._powers)
        first = np.cumsum([0, *(dim + 1 for dim in factors)])[:-1]
        self._own = np.setdiff1d(np.arange(self._powers.shape[1]), first)
        self._multinomials = np.array(
            [
                math.factorial(degree) ** len(factors) / math.prod(map(math.factorial, row))
                for row in self._powers
            ]
        )
        self.points: Array = self._powers[:, self._own] / degree  # (size, dim)
        self.corners = np.flatnonzero((self._powers % degree == 0).all(axis=1))
        self.from_values = np.linalg.inv(self.at(self.points))

    def _barycentric(self, X: Array) -> list[Array]:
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
        step = 1e-30  # a complex step differentiates without cancellation
        moved = self.points + 1j * step * np.eye(self.dim)[:, None]
        first = self.from_values @ self.at(moved).imag / step
        return np.concatenate([first, *(matrix @ first for matrix in first)])

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        """Points inside each edge and face and inside the cell, with the projectors onto those."""
        starts, projectors = [], []
        for face in itertools.product(*map(_faces, self.factors)):
            dims = [len(corners) - 1 for corners in face]
            if not any(dims):
                continue
            edges = block_diag(*((corners[1:] - corners[0]).T for corners in face))
            # One step solves a quadratic, from anywhere.
            spread = 0 if self.degree == 2 and np.count_nonzero(dims) == 1 else self.degree
            inside = [
                (np.array(_partitions(spread, len(corners))) + 0.25)
                @ corners
                / (spread + 0.25 * len(corners))
                for corners in face
            ]
            for start in itertools.product(*inside):
                starts.append(np.concatenate(start))
                projectors.append(edges @ np.linalg.pinv(edges))
        return np.array(starts), np.array(projectors)

    def peaks(self, coefficients: Array) -> Array:
        """For polynomials (n, size), the basis (n, size) where each is highest, corners aside."""
        step = max(NUMBERS_AT_ONCE // (len(self._starts[0]) * self.size), 1)
        some = (coefficients[i : i + step] for i in range(0, len(coefficients), step))
        return np.concatenate([self._peaks(part) for part in some])

    def _peaks(self, coefficients: Array) -> Array:
        dim, (starts, projectors) = self.dim, self._starts
        low = coefficients.min(axis=1, keepdims=True)
        scaled = (coefficients - low) / np.ptp(coefficients, axis=1, keepdims=True)
        derivatives = np.einsum("dij,nj->nid", self._derivatives, scaled)
        X = np.broadcast_to(starts, (len(scaled), *starts.shape))
        for _ in range(1 if self.degree == 2 and len(self.factors) == 1 else NEWTON_STEPS):
            known = self.at(X) @ derivatives
            slope = projectors @ known[..., :dim, None]
            hessian = projectors @ known[..., dim:].reshape(*X.shape, dim) @ projectors
            hessian -= np.eye(dim) - (1 - DAMPING) * projectors
            with np.errstate(all="ignore"):
                move = np.einsum(
                    "ijns,nsj->nsi", inverse(hessian.transpose(2, 3, 0, 1)), slope[..., 0]
                )
            # A point that leaves the cell is brought back, so that every value is a true one.
            outside = self._barycentric(X - np.nan_to_num(move, posinf=0, neginf=0))
            inside = [np.maximum(part, 0) for part in outside]
            X = np.concatenate([p[..., 1:] / p.sum(-1, keepdims=True) for p in inside], axis=-1)
        basis = self.at(X)
        return np.asarray(basis[np.arange(len(X)), (basis @ scaled[:, :, None])[..., 0].argmax(1)])


bernstein = cache(Bernstein)


def _partitions(total: int, count: int) -> list[tuple[int, ...]]:
    return [p for p in itertools.product(range(total + 1), repeat=count) if sum(p) == total]


def _faces(dim: int) -> list[Array]:
    """The corners (n, dim) of each vertex, edge and face of a simplex, and of itself."""
    corners = np.eye(dim + 1, dim, -1)
    subsets = (itertools.combinations(range(dim + 1), n) for n in range(1, dim + 2))
    return [corners[list(subset)] for subset in itertools.chain(*subsets)]
