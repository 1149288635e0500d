"""Basis functions at fixed points, as sparse matrices, for integrals that are taken many times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import format_point
from ..._coefficients.fields import Field
from ..._fem.basis import ShapeFunctions, mass_order
from ..._fem.components import AllDerivatives
from ..._fem.facets import Surface
from ..._fem.space import Space
from ..._mesh.quadrature import Points, rule

# Up to so many values, a law is called once for all times. Beyond, the copies cost more than calls.
REPEATED_POINTS = 200_000


class Table:
    """A linear map from dofs to values (n, components, q), where q is 1 if they are constant."""

    def __init__(self, array: Array, cells: Array, size: int) -> None:
        self.array = np.ascontiguousarray(array)  # (n, components, q, local)
        self.shape = self.array.shape[:3]
        columns = np.broadcast_to(cells[:, None, None], self.array.shape).flatten()
        starts = np.arange(0, self.array.size + 1, self.array.shape[3])
        self.matrix = sparse.csr_matrix(
            (self.array.ravel(), columns, starts), (len(starts) - 1, size)
        )
        self.transpose = self.matrix.T

    def __call__(self, columns: Array) -> Array:
        return np.asarray(self.matrix @ columns).reshape(*self.shape, -1)


class Quadrature:
    """Points in n groups of q. The points of a group see the same dofs, its row of `cells`.

    In cells, a group is a cell. On a surface each point is a group of its own.
    """

    def __init__(
        self, space: Space, batches: Sequence[Points], weights: Array, grouped: bool
    ) -> None:
        self.space = space
        self.batches = batches
        self._grouped = grouped
        self.shapes = [ShapeFunctions(space, points) for points in batches]
        self.weights = weights.reshape(len(weights), 1, -1, 1)
        self._repeated: dict[int, list[Points]] = {}

    @classmethod
    def in_cells(cls, space: Space, cells: Array, extra_order: int) -> Quadrature:
        """With a rule `extra_order` degrees above the mass matrix's."""
        X, weights = rule(space.mesh.refdom, mass_order(space) + extra_order)
        points = ShapeFunctions(space, Points(space.mesh, cells, X, weights)).points
        return cls(space, [points], np.broadcast_to(points.dx, points.shape), grouped=True)

    @classmethod
    def on(cls, surface: Surface, weights: Array) -> Quadrature:
        return cls(surface.space, surface.batches, weights, grouped=False)

    @cached_property
    def _numbering(self) -> tuple[Array, Array]:
        groups = [
            shapes.dofs if self._grouped else shapes.dofs.repeat(shapes.points.shape[1], 0)
            for shapes in self.shapes
        ]
        dofs, numbers = np.unique(np.vstack(groups), return_inverse=True)
        return dofs, numbers.reshape(-1, groups[0].shape[1])

    @property
    def dofs(self) -> Array:
        """The dofs of the space that some point sees."""
        return self._numbering[0]

    @property
    def cells(self) -> Array:
        """For each group, the places of its dofs in `dofs`."""
        return self._numbering[1]

    def table(self, arrays: Sequence[Array]) -> Table:
        """From one array (components, local, n, q) for each batch."""
        if not self._grouped:
            rows = [a.transpose(2, 3, 0, 1).reshape(-1, len(a), 1, a.shape[1]) for a in arrays]
            return Table(np.concatenate(rows), self.cells, len(self.dofs))
        (array,) = arrays
        linear = self.space.degree == 1 and self.space.mesh.affine
        if linear and (array == array[..., :1]).all():
            array = array[..., :1]
        return Table(array.transpose(2, 0, 3, 1), self.cells, len(self.dofs))

    @cached_property
    def values(self) -> Table:
        return self.table([shapes.table(0)[0] for shapes in self.shapes])

    @cached_property
    def gradients(self) -> Table:
        return self.table([shapes.table(1)[0] for shapes in self.shapes])

    def derivative(self, order: int, axis: int | None = None) -> Table:
        """The values, the whole gradient, its part along one axis, or an entry of the Hessian."""
        if order == 0:
            return self.values
        if order == 2:
            tables = (AllDerivatives(self.space, points).table(2)[0] for points in self.batches)
            return self.table([table[axis, None] for table in tables])
        if axis is None:
            return self.gradients
        return Table(self.gradients.array[:, axis : axis + 1], self.cells, len(self.dofs))

    def sampled(self, field: Field, t: float | None = None, u: Array | None = None) -> Array:
        """A field at all points, where u is flat as the result is."""
        return _sampled(self.batches, field, t, u)

    def at_states(self, field: Field, times: Array, u: Array) -> Array:
        """A field at the states (points, times)."""
        count = len(times)
        if field.time_dependent or u.size > REPEATED_POINTS:
            columns = [self.sampled(field, t, u[:, k]) for k, t in enumerate(times.tolist())]
            return np.stack(columns, axis=1)
        if count not in self._repeated:
            self._repeated[count] = [replace(p, X=p.X.repeat(count, axis=-1)) for p in self.batches]
        return _sampled(self._repeated[count], field, None, u.ravel()).reshape(u.shape)

    def copies_of(self, point: int, count: int) -> Points:
        """One of the points, `count` times in a row."""
        for points in self.batches:
            n, q = points.shape
            if point < n * q:
                return points.subset(np.array([point // q])).copies(point % q, count)
            point -= n * q
        raise IndexError(point)

    def place(self, point: int) -> str:
        """Where one of the points is, for messages."""
        return f"x = {format_point(self.copies_of(point, 1).x[:, 0, 0])}"


def _sampled(batches: Sequence[Points], field: Field, t: float | None, u: Array | None) -> Array:
    parts = []
    first = 0
    for points in batches:
        shape = points.shape
        last = first + shape[0] * shape[1]
        if u is None:
            values = field.at(points, t)
        else:
            values = field.at_state(points, t, u[first:last].reshape(shape))
        if values.shape != shape:
            values = np.broadcast_to(values, shape)
        parts.append(values.ravel())
        first = last
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def weighted_product(tests: Any, weights: Array, trials: Any) -> Any:
    """The sparse matrix tests @ diag(weights) @ trials."""
    return sparse.csr_matrix(tests @ sparse.diags(weights) @ trials)
