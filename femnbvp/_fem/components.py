"""The basis functions of one component of a space, with derivatives of any order."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._mesh.quadrature import Points
from .basis import DERIVATIVES, ShapeFunctions
from .space import Space

# The weights of a central difference that is exact for quartics, by the number of steps.
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
# On a curved cell, this step in the reference cell balances truncation and rounding.
STEP = 2.0**-8


class Slot(NamedTuple):
    """One component of a function, differentiated along some axes, on one side of a facet."""

    component: int
    axes: tuple[int, ...] = ()
    side: int = 0  # 1 for the second cell of an inner facet

    @property
    def order(self) -> int:
        return len(self.axes)

    def row(self, dim: int) -> int:
        """Its place among the dimᵏ derivatives of its order."""
        return sum(axis * dim**power for power, axis in enumerate(reversed(self.axes)))


class AllDerivatives(ShapeFunctions):
    """Basis functions with the derivatives that scikit-fem lacks, as differences of lower ones."""

    def table(self, order: int) -> Array:
        if not order or all(getattr(f, DERIVATIVES[order - 1]) is not None for f in self.field(0)):
            return super().table(order)
        points = self.points

        def lower(shift: Array) -> Array:
            moved = replace(points, X=points.X + shift[:, None])
            return AllDerivatives(self.space, moved).table(order - 1)

        slopes = [
            sum(weight / STEP * lower(steps * STEP * axis) for steps, weight in STENCIL.items())
            for axis in np.eye(len(points.X))
        ]
        table = np.einsum("kcainq,kbnq->cabinq", np.array(slopes), points.inverse)
        return table.reshape(len(table), -1, *table.shape[3:])


class ComponentFunctions(AllDerivatives):
    """The functions that have one component. `local` are their numbers within a cell."""

    def __init__(self, space: Space, points: Points, component: int) -> None:
        part = next(leaf for leaf in space.itself.leaves if component in leaf.components)
        super().__init__(part.space, points)
        self.local = part.local
        if part.space is not space:
            self.dofs = space.dofs.element_dofs[part.local].take(points.cells, axis=1).T
        self._row = component - part.components.start
        self._tables: dict[int, Array] = {}

    def table(self, order: int) -> Array:
        if order not in self._tables:
            self._tables[order] = super().table(order)[self._row, None]
        return self._tables[order]
