"""A space's basis functions at a batch of points, and the integrals of their products."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem

from .._base.checks import Array
from .._mesh.mapping import reference_table
from .._mesh.quadrature import Points, cell_batches

if TYPE_CHECKING:
    from .space import Space

DERIVATIVES = "grad", "hess", "grad3"  # their names in a scikit-fem field


class ShapeFunctions:
    """Basis functions at `points`. A derivative of order k has one axis of length dimᵏ."""

    def __init__(self, space: Space, points: Points) -> None:
        if space.axisymmetric and not points.axisymmetric:
            points = replace(points, axisymmetric=True)
        self.space, self.points = space, points
        self.dofs: Array = space.dofs.element_dofs.take(points.cells, axis=1).T  # (n, local)
        # Such functions are the same in every cell, so integrals are plain matrix products.
        self._on_reference = type(space.element).gbasis is skfem.ElementH1.gbasis

    @cached_property
    def fields(self) -> list[tuple[Any, ...]]:
        return [self.field(local) for local in range(self.dofs.shape[1])]

    def field(self, local: int) -> tuple[Any, ...]:
        """One basis function, as scikit-fem's forms take it."""
        points = self.points

        def spread(array: Array) -> Array:
            return np.broadcast_to(array, array.shape[:-2] + points.shape)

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
        values, gradients = reference_table(self.space.element, self.points.X, self.dofs.shape[1])
        return values[None], gradients

    def table(self, order: int) -> Array:
        """The derivatives, of shape (components, dimᵏ, local, n, q)."""
        if self._on_reference and order == 0:
            values = self._reference[0][None, :, :, None]
            return np.broadcast_to(values, values.shape[:3] + self.points.shape)
        return np.stack([self.derivative(field, order) for field in self.fields], axis=2)

    def derivative(self, field: tuple[Any, ...], order: int) -> Array:
        """That of one basis function, of shape (components, dimᵏ, n, q); zero if it has none."""
        shape, parts = (len(self.points.X) ** order, *self.points.shape), []
        for part in field:
            array = getattr(part, DERIVATIVES[order - 1]) if order else np.asarray(part)
            count = math.prod(part.shape[:-2])
            parts.append(np.zeros((count, *shape)) if array is None else array.reshape(-1, *shape))
        return np.concatenate(parts)

    def combined(self, values: Array, order: int) -> Array:
        """A derivative of the function with the dofs `values`: (components, dimᵏ, n, q)."""
        if not self._on_reference or order > 1:
            return np.asarray(np.einsum("cainq,ni->canq", self.table(order), values[self.dofs]))
        local: Array = values[self.dofs] @ self._reference[order]
        return (transformed(self.points.inverse.swapaxes(0, 1), local) if order else local)[None]

    def element_vectors(self, density: Array, order: int = 0, component: int = 0) -> Array:
        """∫ density · ∇ᵏφᵢ over each cell: from (dimᵏ, n, q) to (n, local)."""
        points = self.points
        if not self._on_reference:
            table = self.table(order)[component]
            return np.asarray(np.einsum("anq,ainq->ni", density * points.dx, table))
        density = transformed(points.inverse, density) if order else density
        density = np.broadcast_to(density * points.measure, (len(density), *points.shape))
        table = (self._reference[order] * points.weights).transpose(0, 2, 1)
        return np.asarray((density @ table).sum(axis=0))

    def element_matrices(self, coefficient: Array, test: int, trial: int) -> Array:
        """∫ ∇ᵃφᵢ · coefficient ∇ᵇφⱼ over each cell, of shape (n, local, local).

        The orders a and b are `test` and `trial`, and the coefficient has shape (dimᵃ, dimᵇ, n, q),
        or (1, 1, n, q) for a multiple of the identity.
        """
        points, (n, local) = self.points, self.dofs.shape
        isotropic = test and trial and len(coefficient) == 1
        if not self._on_reference:
            weighted, table = coefficient * points.dx, self.table(trial)
            if isotropic:
                right = weighted[0, 0] * table
            else:
                right = np.einsum("abnq,cbjnq->cajnq", weighted, table)
            return np.asarray(np.einsum("cainq,cajnq->nij", self.table(test), right, optimize=True))
        geometry = coefficient * points.measure
        if isotropic:
            geometry = geometry * points.inverse.swapaxes(0, 1)
        elif trial:
            geometry = transformed(points.inverse, geometry.swapaxes(0, 1)).swapaxes(0, 1)
        if test:
            geometry = transformed(points.inverse, geometry)
        left, right = self._reference[test] * points.weights, self._reference[trial]
        products = "aiq,bjq->abij" if geometry.shape[-1] == 1 else "aiq,bjq->abqij"
        reference = np.einsum(products, left, right).reshape(-1, local * local)
        flat = geometry.swapaxes(2, 3).reshape(-1, n).T
        return np.asarray(flat @ reference).reshape(n, local, local)


def transformed(matrix: Array, vectors: Array) -> Array:
    """The product at each point of matrices (a, b, n, q) and vectors (b, ..., n, q).

    A matrix with one entry stands for a multiple of the identity.
    """
    if len(matrix) == 1:
        return np.asarray(matrix[0, 0] * vectors)
    rows = [reduce(np.add, map(np.multiply, row, vectors)) for row in matrix]
    return np.array(rows)


def shape_batches(space: Space, extra_order: int) -> Iterator[ShapeFunctions]:
    """The whole mesh, with a rule `extra_order` degrees above what the mass matrix needs."""
    order = mass_order(space) + extra_order
    for points in cell_batches(space.mesh, order, len(space.dofs.element_dofs) ** 2 // 4):
        yield ShapeFunctions(space, points)


def mass_order(space: Space) -> int:
    """The order of quadrature that products of two basis functions need."""
    return int(2 * space.degree + space.axisymmetric + (0 if space.mesh.affine else 2))
