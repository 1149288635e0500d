"""A space's basis functions at a batch of points, and the integrals of their products."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .._mesh.mapping import reference_table
from .._mesh.quadrature import Points, cell_batches
from .space import Space

DERIVATIVES = "grad", "hess", "grad3"  # their names in a scikit-fem field


class ShapeFunctions:
    """Basis functions at `points`. A derivative of order k has one axis of length dimᵏ."""

    def __init__(self, space: Space, points: Points) -> None:
        if space.axisymmetric and not points.axisymmetric:
            points = replace(points, axisymmetric=True)
        self.space = space
        self.points = points
        self.dofs: Array = space.dofs.element_dofs.take(points.cells, axis=1).T  # (n, local)
        # An H1 element's functions are those of the reference cell, mapped. Integrals of them are
        # then plain matrix products with one table for all cells.
        mapped = type(space.element).gbasis is skfem.ElementH1.gbasis
        self._on_reference = mapped and points.X.ndim == 2

    @cached_property
    def fields(self) -> list[tuple[Any, ...]]:
        return [self.field(local) for local in range(self.dofs.shape[1])]

    def field(self, local: int) -> tuple[Any, ...]:
        """One basis function, as scikit-fem's forms take it."""
        points = self.points

        def spread(array: Array) -> Array:
            return np.broadcast_to(array, array.shape[:-2] + points.shape)

        # The element asks a mapping for the geometry, which the points already have.
        mapping = SimpleNamespace(
            mesh=points.mesh,
            F=lambda X, tind: points.x,
            DF=lambda X, tind: spread(points.jacobian),
            invDF=lambda X, tind: spread(points.inverse),
            detDF=lambda X, tind: spread(points.determinant),
        )
        return tuple(self.space.element.gbasis(mapping, points.X, local, points.cells))

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        """The derivatives of orders 0 and 1 in the reference cell: (dimᵏ, local, q) each."""
        values, gradients = reference_table(self.space.element, self.points.X, self.dofs.shape[1])
        return values[None], gradients

    def table(self, order: int) -> Array:
        """The derivatives, of shape (components, dimᵏ, local, n, q)."""
        if self._on_reference and order == 0:
            values = self._reference[0][None, :, :, None]
            return np.broadcast_to(values, values.shape[:3] + self.points.shape)
        return np.stack([self.derivative(field, order) for field in self.fields], axis=2)

    def derivative(self, field: tuple[Any, ...], order: int) -> Array:
        """A derivative of one basis function, (components, dimᵏ, n, q), or 0 if it has none."""
        shape = (len(self.points.X) ** order, *self.points.shape)
        parts = []
        for part in field:
            array = getattr(part, DERIVATIVES[order - 1]) if order else np.asarray(part)
            if array is None:
                components = math.prod(part.shape[:-2])
                parts.append(np.zeros((components, *shape)))
            else:
                parts.append(array.reshape(-1, *shape))
        return np.concatenate(parts)

    def combined(self, values: Array, order: int) -> Array:
        """A derivative of the function with the dofs `values`: (components, dimᵏ, n, q)."""
        if not self._on_reference or order > 1:
            return np.einsum("cainq,ni->canq", self.table(order), values[self.dofs])
        derivative = values[self.dofs] @ self._reference[order]
        if order:
            derivative = transformed(self.points.inverse.swapaxes(0, 1), derivative)
        return derivative[None]

    def element_vectors(self, density: Array, order: int = 0, component: int = 0) -> Array:
        """∫ density · ∇ᵏφᵢ over each cell: from (dimᵏ, n, q) to (n, local)."""
        points = self.points
        if not self._on_reference or order > 1:
            return np.einsum("anq,ainq->ni", density * points.dx, self.table(order)[component])
        if order:
            density = transformed(points.inverse, density)
        density = np.broadcast_to(density * points.measure, (len(density), *points.shape))
        table = (self._reference[order] * points.weights).transpose(0, 2, 1)
        return (density @ table).sum(axis=0)

    def element_matrices(
        self, coefficient: Array, test: int, trial: int, trials: ShapeFunctions | None = None
    ) -> Array:
        """∫ ∇ᵃφᵢ · coefficient ∇ᵇφⱼ over each cell, of shape (n, local, local).

        The orders a and b are `test` and `trial`, and the coefficient has shape (dimᵃ, dimᵇ, n, q),
        or (1, 1, n, q) for a multiple of the identity. φⱼ may be other `trials` at the same points.
        """
        trials = trials or self
        isotropic = bool(test and trial and len(coefficient) == 1)
        if self._on_reference and trials._on_reference and max(test, trial) < 2:
            return self._matrices_on_reference(coefficient, test, trial, trials, isotropic)
        weighted = coefficient * self.points.dx
        if isotropic:
            right = weighted[0, 0] * trials.table(trial)
        else:
            right = np.einsum("abnq,cbjnq->cajnq", weighted, trials.table(trial))
        return np.einsum("cainq,cajnq->nij", self.table(test), right, optimize=True)

    def _matrices_on_reference(
        self, coefficient: Array, test: int, trial: int, trials: ShapeFunctions, isotropic: bool
    ) -> Array:
        """`element_matrices` as one product, of a factor for each cell and a table for all."""
        points = self.points
        n, local = self.dofs.shape
        # The coefficient is pulled back to the reference cell: J⁻¹ coefficient J⁻ᵀ |det J|.
        factor = coefficient * points.measure
        if isotropic:
            factor = factor * points.inverse.swapaxes(0, 1)
        elif trial:
            factor = transformed(points.inverse, factor.swapaxes(0, 1)).swapaxes(0, 1)
        if test:
            factor = transformed(points.inverse, factor)
        # If the factor is constant in each cell, the table is summed over the points beforehand.
        subscripts = "aiq,bjq->abij" if factor.shape[-1] == 1 else "aiq,bjq->abqij"
        weighted_tests = self._reference[test] * points.weights
        table = np.einsum(subscripts, weighted_tests, trials._reference[trial])
        by_cell = factor.swapaxes(2, 3).reshape(-1, n).T
        return (by_cell @ table.reshape(by_cell.shape[1], -1)).reshape(n, local, -1)


def transformed(matrix: Array, vectors: Array) -> Array:
    """The product at each point of matrices (a, b, n, q) and vectors (b, ..., n, q).

    A matrix with one entry stands for a multiple of the identity.
    """
    if len(matrix) == 1:
        return matrix[0, 0] * vectors
    rows = [reduce(np.add, map(np.multiply, row, vectors)) for row in matrix]
    return np.array(rows)


def shape_batches(space: Space, extra_order: int) -> Iterator[ShapeFunctions]:
    """The whole mesh, with a rule `extra_order` degrees above what the mass matrix needs."""
    order = mass_order(space) + extra_order
    # Large cell matrices take more memory than the cell's points, and then set the batch size.
    matrix_entries = len(space.dofs.element_dofs) ** 2
    for points in cell_batches(space.mesh, order, matrix_entries // 4):
        yield ShapeFunctions(space, points)


def mass_order(space: Space) -> int:
    """The order of quadrature that products of two basis functions need."""
    return int(2 * space.degree + space.axisymmetric + (0 if space.mesh.affine else 2))
