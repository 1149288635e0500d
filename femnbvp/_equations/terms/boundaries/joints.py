"""Places on an interface, whose test and trial functions combine what both its sides see."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import Array
from ...._fem.components import Slot
from ...._fem.evaluation import rows_of_equal_length
from ...._fem.interfaces import Interface, Overlap
from ...assembly import Assembly
from ...crossing import crossing_rows
from ...inflow import FacetRows
from ..laws import Law, with_sign
from ..nonlinear import Integral
from ..quadrature import Quadrature, Table
from ..slots import SlotTables
from .surfaces import SurfacePlace, SurfaceValue, Transfer

#: A sum of slots of either side, each times a number or a value at each point.
Combination = Sequence[tuple[Slot, Any]]


class Joint:
    """One component of the basis functions on both sides of an interface."""

    def __init__(self, interface: Interface, component: int) -> None:
        self.interface = interface
        self.component = component
        self._tables = SlotTables(interface.space, interface)
        self.dofs = np.hstack([self._tables.dofs(self.slot(side)) for side in (0, 1)])
        self.jump = self.values(1.0, -1.0)

    def slot(self, side: int, *axes: int) -> Slot:
        return Slot(self.component, axes, side)

    def values(self, first: Any, second: Any) -> Combination:
        """The sum of the values on both sides, times these factors."""
        return [(self.slot(0), first), (self.slot(1), second)]

    def entries(self, combination: Combination) -> Array:
        """The factor of each of its `dofs` at each point."""
        entries = np.zeros((len(self.dofs), 2, self.dofs.shape[1] // 2))
        for slot, factor in combination:
            table = self._tables.values(slot)[:, 0]
            # Functions that vanish on the facet would otherwise fill the matrix with rounding.
            table = table * (np.abs(table) > 1e-14 * np.abs(table).max(axis=1, keepdims=True))
            entries[:, slot.side] += np.reshape(factor, (-1, 1)) * table
        return entries.reshape(self.dofs.shape)

    def trace(self, combination: Combination) -> Any:
        """The sparse matrix from the dofs to the combination at the points."""
        entries = self.entries(combination)
        matrix = rows_of_equal_length(entries, self.dofs.copy(), self.interface.space.size)
        matrix.eliminate_zeros()
        return matrix

    def inflow_rows(self, facets: FacetRows) -> Any:
        """The matrix from what leaves the first side at each point to the rows of the facets."""
        interface = self.interface
        first = interface.facet_of_point
        if not isinstance(interface, Overlap):
            return crossing_rows(interface.space, facets, first, self.component)
        second = interface.second.facet_of_point
        return facets.sums(second, self.component) - facets.sums(first, self.component)


class JointQuadrature(Quadrature):
    """The points of a joint as one side has them. Its laws see the `state` as their u."""

    def __init__(self, joint: Joint, side: SurfaceValue, state: Combination) -> None:
        super().__init__(side.surface.space, side.surface.batches, joint.interface.weights, False)
        self._joint = joint
        self._state = state

    @cached_property
    def _numbering(self) -> tuple[Array, Array]:
        dofs, numbers = np.unique(self._joint.dofs, return_inverse=True)
        return dofs, numbers.reshape(self._joint.dofs.shape)

    @cached_property
    def values(self) -> Table:
        return self.combined(self._state)

    def combined(self, combination: Combination) -> Table:
        return Table(self._joint.entries(combination)[:, None, None], self.cells, len(self.dofs))


class Coupling(NamedTuple):
    """∫ law(state) · trial(u) · test(v) over a joint. Without a `trial`, the law is all."""

    test: Combination
    trial: Combination | None
    state: Combination


class JointPlace(SurfacePlace):
    """Where a coupling acts. What is tested with the jump of v is the heat that crosses."""

    couples_cells = True

    def __init__(self, joint: Joint, coupling: Coupling, value: SurfaceValue) -> None:
        interface = joint.interface
        super().__init__(interface, joint.trace(coupling.test), interface.weights, joint.component)
        if coupling.trial is not coupling.test:
            self.trial = joint.trace(coupling.trial or coupling.state)
        self.carries_inflow = coupling.test is joint.jump
        self.joint = joint
        self._coupling = coupling
        self._value = value

    @cached_property
    def quadrature(self) -> JointQuadrature:
        return JointQuadrature(self.joint, self._value, self._coupling.state)

    def inflow_rows(self, facets: FacetRows) -> Any:
        return self.joint.inflow_rows(facets)

    def add_outflow(self, assembly: Assembly, law: Law) -> None:
        quadrature = self.quadrature
        test = quadrature.combined(self._coupling.test)
        trial = quadrature.combined(self._coupling.trial) if self._coupling.trial else None
        assembly.balance.add_nonlinear(Integral(quadrature, law, test, trial))

        def add_inflow(facets: FacetRows) -> None:
            rows = self.inflow_rows(facets)
            facets.add_nonlinear(Integral(quadrature, law, test, trial, rows=rows), on_dofs=False)

        if self.carries_inflow:
            assembly.on_facets(add_inflow)


class Exchange(Transfer):
    """∫ h · trial(u) · test(v) on a `JointPlace`, where h may depend on its state."""

    def _add_law(self, assembly: Assembly) -> None:
        quadrature = self.place.quadrature
        h = self.h.law(quadrature, assembly)
        if self._sign:
            h = with_sign(h, self._sign, self.h.value.name, quadrature)
        self.place.add_outflow(assembly, h)
