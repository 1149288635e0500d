"""The conductive flux −diffusion ∇u, as a function that may jump from cell to cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import skfem

from .._base.batches import batches
from .._base.checks import Array
from .._coefficients.fields import Field
from .._equations.terms.preserved import PreservedField
from .._fem.basis import ShapeFunctions, transformed
from .._fem.space import Space
from .._mesh.mapping import reference_table
from .._mesh.quadrature import POINTS_PER_BATCH, Points, rule
from .._mesh.reference import LAGRANGE
from .._spaces import space_from


class FluxDensity:
    """Projects the flux, cell by cell, onto polynomials of the degree of u.

    The points of the rule lie inside the cells, so each cell has its own material. `diffusion`
    holds one field, or the rows of the tensor one after another.
    """

    def __init__(
        self,
        space: Space,
        diffusion: Sequence[Field],
        quadrature: tuple[Array, Array] | None = None,
    ) -> None:
        self.space = space
        self.diffusion = diffusion
        self._quadrature = quadrature

    @property
    def _degree(self) -> int:
        return min(self.space.degree, len(LAGRANGE[self.space.mesh.refdom]))

    def _lagrange_element(self) -> skfem.Element:
        return LAGRANGE[self.space.mesh.refdom][self._degree - 1]()

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """The reference points at which the diffusion is asked for, and their weights."""
        return self._quadrature or rule(self.space.mesh.refdom, 2 * self._degree + 2)

    @cached_property
    def target(self) -> Space:
        """The space of the flux."""
        space = self.space
        element = skfem.ElementDG(self._lagrange_element())
        element = skfem.ElementVector(element) if space.mesh.dim() > 1 else element
        return space_from(space.mesh, element, np.zeros(0, int), space.axisymmetric)

    @cached_property
    def projection(self) -> Array:
        """The matrix from values at the points of the rule to a cell's dofs."""
        element = self._lagrange_element()
        X, weights = self.quadrature
        table = reference_table(element, X, len(element.doflocs))[0]
        return np.linalg.solve(table * weights @ table.T, table * weights)

    def warn_if_changed(self) -> None:
        """Warn if a user's callable no longer gives the diffusion of the solve."""
        for field in self.diffusion:
            if isinstance(field, PreservedField):
                field.warn_if_changed()

    def __call__(self, t: float, values: Array) -> Array:
        """The dofs of the flux, for the state with the dofs `values` at the time t."""
        local = self.in_cells(t, values, np.arange(self.space.mesh.nelements))
        dofs = np.empty(self.target.size, local.dtype)
        dofs[self.target.dofs.element_dofs.T] = local
        return dofs

    def in_cells(self, t: float, values: Array, cells: Array) -> Array:
        """The dofs of the flux in some cells, with a row for each."""
        mesh = self.space.mesh
        X, weights = self.quadrature
        size = math.isqrt(len(self.diffusion))
        parts = []
        for some in batches(len(cells), POINTS_PER_BATCH // len(weights)):
            points = Points(mesh, cells[some], X, weights)
            shapes = ShapeFunctions(self.space, points)
            u = shapes.combined(values, 0)[0, 0]
            gradient = shapes.combined(values, 1)[0]
            entries = [np.broadcast_to(f.at(points, t, u), points.shape) for f in self.diffusion]
            flux = -transformed(np.reshape(entries, (size, size, *points.shape)), gradient)
            by_cell = (flux @ self.projection.T).transpose(1, 2, 0)  # (cells, nodes, axes)
            parts.append(by_cell.reshape(len(by_cell), -1))
        return np.concatenate(parts)
