"""Basis functions at fixed points, as sparse matrices, for integrals that are taken many times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._coefficients.fields import Field
from ..._fem.basis import ShapeFunctions, mass_order
from ..._fem.facets import Surface
from ..._fem.space import Space
from ..._mesh.quadrature import Points, rule

REPEATED_POINTS = 200_000  # tuned: up to so many values, a law is called once for all times


class Table:
    """A linear map from dofs to values (n, components, q), where q is 1 if they are constant."""

    def __init__(self, array: Array, cells: Array, size: int) -> None:
        self.array = np.ascontiguousarray(array)  # (n, components, q, local)
        self.shape, local = self.array.shape[:3], self.array.shape[3]
        columns = np.broadcast_to(cells[:, None, None], self.array.shape).flatten()
        starts = np.arange(0, self.array.size + 1, local)
        self.matrix = sparse.csr_matrix(
            (self.array.ravel(), columns, starts), (len(starts) - 1, size)
        )
        self.transpose = self.matrix.T

    def __call__(self, columns: Array) -> Array:
        return np.asarray(self.matrix @ columns).reshape(*self.shape, -1)


class Quadrature:
    """Points in n groups of q. The points of a group see the same dofs, its row of `cells`."""

    def __init__(
        self, space: Space, batches: Sequence[Points], weights: Array, grouped: bool
    ) -> None:
        self.space, self.batches, self._grouped = space, batches, grouped
        self._shapes = [ShapeFunctions(space, points) for points in batches]
        cells = [s.dofs if grouped else s.dofs.repeat(s.points.shape[1], 0) for s in self._shapes]
        self.dofs, numbers = np.unique(np.vstack(cells), return_inverse=True)
        self.cells = numbers.reshape(-1, cells[0].shape[1])
        self.weights = weights.reshape(len(self.cells), 1, -1, 1)
        self._repeated: dict[int, list[Points]] = {}

    @classmethod
    def in_cells(cls, space: Space, cells: Array) -> Quadrature:
        """Two degrees above the mass matrix's rule, as for sources."""
        X, weights = rule(space.mesh.refdom, mass_order(space) + 2)
        points = ShapeFunctions(space, Points(space.mesh, cells, X, weights)).points
        return cls(space, [points], np.broadcast_to(points.dx, points.shape), grouped=True)

    @classmethod
    def on(cls, surface: Surface, weights: Array) -> Quadrature:
        return cls(surface.space, surface.batches, weights, grouped=False)

    def table(self, arrays: Sequence[Array]) -> Table:
        """From one array (components, local, n, q) for each batch."""
        if self._grouped:
            (array,) = arrays
            array = array[..., :1] if (array == array[..., :1]).all() and self._plain else array
            return Table(array.transpose(2, 0, 3, 1), self.cells, len(self.dofs))
        rows = [a.transpose(2, 3, 0, 1).reshape(-1, len(a), 1, a.shape[1]) for a in arrays]
        return Table(np.concatenate(rows), self.cells, len(self.dofs))

    @property
    def _plain(self) -> bool:
        return self.space.degree == 1 and bool(self.space.mesh.affine)

    @cached_property
    def values(self) -> Table:
        return self.table([shapes.table(0)[0] for shapes in self._shapes])

    @cached_property
    def gradients(self) -> Table:
        return self.table([shapes.table(1)[0] for shapes in self._shapes])

    def derivative(self, axis: int) -> Table:
        return Table(self.gradients.array[:, axis : axis + 1], self.cells, len(self.dofs))

    def sampled(self, field: Field, t: float | None = None, u: Array | None = None) -> Array:
        """A field at all points, where u is flat as the result is."""
        return self._sampled(self.batches, field, t, u)

    def at_states(self, field: Field, times: Array, u: Array) -> Array:
        """A field at the states (points, times)."""
        count = len(times)
        if field.time_dependent or u.size > REPEATED_POINTS:
            columns = [self.sampled(field, t, u[:, k]) for k, t in enumerate(times.tolist())]
            return np.stack(columns, axis=1)
        if count not in self._repeated:
            self._repeated[count] = [replace(p, X=p.X.repeat(count, axis=1)) for p in self.batches]
        return self._sampled(self._repeated[count], field, None, u.ravel()).reshape(u.shape)

    @staticmethod
    def _sampled(
        batches: Sequence[Points], field: Field, t: float | None, u: Array | None
    ) -> Array:
        parts, first = [], 0
        for points in batches:
            n, q = shape = points.shape
            if u is None:
                values = field.at(points, t)
            else:
                values = field.at_state(points, t, u[first : first + n * q].reshape(shape))
            parts.append(
                (values if values.shape == shape else np.broadcast_to(values, shape)).ravel()
            )
            first += n * q
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def place(self, point: int) -> str:
        return place_among(self.batches, point)


def place_among(batches: Sequence[Points], point: int) -> str:
    """Where one of all the batches' points is, for messages."""
    x = np.hstack([points.x.reshape(len(points.x), -1) for points in batches])[:, point]
    return f"x = ({', '.join(f'{c:.6g}' for c in x)})"


def weighted_product(tests: Any, weights: Array, trials: Any) -> Any:
    return sparse.csr_matrix(tests @ sparse.diags(weights) @ trials)
