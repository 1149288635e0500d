"""Any component or derivative of the basis functions, at the points of a quadrature."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._fem.components import AllDerivatives, ComponentFunctions, Slot
from ..._fem.evaluation import rows_of_equal_length
from ..._fem.facets import Surface
from ..._fem.interfaces import Interface
from ..._fem.space import Space
from ..._mesh.quadrature import Points
from ..crossing import crossing_rows
from ..defect import DifferentiatedData
from ..inflow import FacetRows
from .boundaries.surfaces import SurfacePlace


class SlotTables:
    """The tables of slots at points in cells or on a surface, in the groups of a `Quadrature`."""

    def __init__(
        self, space: Space, surface: Surface | None, batches: Sequence[Points] = ()
    ) -> None:
        self.space = space
        self.surface = surface
        self._batches = surface.batches if surface else batches
        self._functions: dict[tuple[int, Points], ComponentFunctions] = {}
        self._traces: dict[Slot, Any] = {}

    def values(self, slot: Slot) -> Array:
        """The basis functions of its component, of shape (groups, q, local)."""
        row = slot.row(self.space.mesh.dim())
        return self._gathered(slot, lambda p: self._of(slot, p).table(slot.order)[0, row])

    def dofs(self, slot: Slot) -> Array:
        """The dofs of those functions, of shape (groups, local)."""
        return self._gathered(slot, lambda p: self._of(slot, p).dofs.T[:, :, None])[:, 0]

    def trace(self, slot: Slot) -> Any:
        """On a surface, the sparse matrix from the dofs to the values at the points."""
        if slot not in self._traces:
            entries = self.values(slot)[:, 0]
            self._traces[slot] = rows_of_equal_length(entries, self.dofs(slot), self.space.size)
            self._traces[slot].eliminate_zeros()
        return self._traces[slot]

    def of_data(self, slot: Slot, data: DifferentiatedData) -> Array:
        """On a surface, the slot of the data themselves."""

        def derivative(points: Points) -> Array:
            by_order = data.derivatives(AllDerivatives(self.space, points), max(slot.order, 1))
            return by_order[slot.order][slot.component, slot.row(len(points.X)), None]

        return self._gathered(slot, derivative).ravel()

    def carries_inflow(self, test: Slot) -> bool:
        """Whether a density against this slot of v passes through the boundary or a cut."""
        if self.surface is None or test.axes:
            return False
        return not isinstance(self.surface, Interface) or len(self._on_cut) > 0

    def inflow_rows(self, test: Slot, facets: FacetRows) -> Any:
        """The matrix from such a density at each point to the inflow through each facet."""
        assert self.surface is not None
        points = self.surface.facet_of_point
        if not isinstance(self.surface, Interface):
            return -facets.sums(points, test.component)
        # What crosses a cut is the mean of what leaves its first side and what enters its second.
        chosen = np.flatnonzero(np.isin(points, self._on_cut))
        rows = crossing_rows(self.space, facets, points[chosen], test.component)
        return (0.5 - test.side) * rows @ sparse.identity(len(points), format="csr")[chosen]

    @property
    def _on_cut(self) -> Array:
        assert self.surface is not None
        return np.intersect1d(self.surface.facets, self.space.cut)

    def _of(self, slot: Slot, points: Points) -> ComponentFunctions:
        if slot.side:
            return ComponentFunctions(self.space, points, slot.component)
        key = slot.component, points
        if key not in self._functions:
            self._functions[key] = ComponentFunctions(self.space, points, slot.component)
        return self._functions[key]

    def _gathered(self, slot: Slot, evaluate: Any) -> Array:
        """From arrays (local, n, q) at the points of each batch, on the slot's side."""
        if slot.side:
            assert isinstance(self.surface, Interface)
            evaluate = partial(self.surface.across, evaluate=evaluate)
        parts = []
        for points in self._batches:
            array = evaluate(points)
            array = np.broadcast_to(array, (len(array), *points.shape)).transpose(1, 2, 0)
            parts.append(array.reshape(-1, 1, array.shape[2]) if self.surface else array)
        return np.concatenate(parts)


class SlotPlace(SurfacePlace):
    """A place on a surface between a slot of the test function and one of u."""

    def __init__(self, tables: SlotTables, test: Slot, trial: Slot) -> None:
        surface = tables.surface
        assert surface is not None
        super().__init__(surface, tables.trace(test), surface.weights, test.component)
        self.trial = tables.trace(trial)
        self.couples_cells = isinstance(surface, Interface)
        self.carries_inflow = tables.carries_inflow(test)
        self.test = test
        self._tables = tables
        self._slot = trial

    def inflow_rows(self, facets: FacetRows) -> Any:
        return self._tables.inflow_rows(self.test, facets)

    def of_data(self, data: DifferentiatedData) -> Array:
        if self._slot.component not in data.fields:
            return self.trial @ data.nodal
        if self.trial is self.trace and not (self.test.axes or self.couples_cells):
            return super().of_data(data)
        return self._tables.of_data(self._slot, data)
