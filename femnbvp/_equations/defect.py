"""Data that the solution differentiates, with derivatives from the data themselves.

Differentiating an interpolant twice does not converge on an irregular mesh.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .._coefficients.derivatives import Known, derivatives
from .._coefficients.dofs import LocalDofs
from .._coefficients.fields import Constant, Discrete, Field
from .._coefficients.interpolation import holds_dofs, steady_fields
from .._fem.basis import ShapeFunctions
from .._fem.space import Space

# Misfits of a polynomial in a cell, relative to the variation of the data there.
ROUGH = 1e-4
NOISY = 1e-6
FEW_CELLS = 16  # so many may hold the kinks and jumps of ordinary data, on any mesh


class Data:
    """The dofs of f, and a field for each component that is known better than by its dofs."""

    def __init__(self, fields: dict[int, Field], nodal: Array, space: Space) -> None:
        self.fields, self.nodal, self._local = fields, nodal, LocalDofs(space)
        self._sizes: dict[int, float] = {}
        self._noisy = dict.fromkeys(fields, 0)

    @classmethod
    def of(cls, value: Any, nodal: Array, space: Space) -> Data | None:
        """None if the dofs are all there is to know."""
        if holds_dofs(value, space):
            return None
        fields = enumerate(steady_fields(value, space, "f"))
        better = {k: field for k, field in fields if not isinstance(field, Constant | Discrete)}
        return cls(better, nodal, space) if better else None

    def derivatives(self, shapes: ShapeFunctions, highest: int) -> list[Array]:
        """The derivatives (components, dimᵏ, n, q) of orders 0 to `highest`.

        In a cell with a kink or a jump, which no quadrature can integrate, the interpolant counts.
        """
        columns = []
        for component in range(shapes.space.components):
            column, rough = [np.zeros(1)] * (highest + 1), np.ones(len(shapes.dofs), bool)
            if component in self.fields:
                known = self._known(shapes, component)
                field = self.fields[component]
                column, misfits = derivatives(field, shapes.points, highest, known=known)
                rough = misfits > ROUGH
                self._count_noise(component, int((misfits > NOISY).sum()))
            if rough.any():
                column = [
                    np.where(rough[:, None], shapes.combined(self.nodal, order)[component], smooth)
                    for order, smooth in enumerate(column)
                ]
            columns.append(column)
        return [np.array(row) for row in zip(*columns, strict=True)]

    def _count_noise(self, component: int, cells: int) -> None:
        """Warn once, when most cells have turned out not to be smooth."""
        most, before = max(self._local.space.mesh.nelements / 2, FEW_CELLS), self._noisy[component]
        self._noisy[component] += cells
        if before <= most < self._noisy[component]:
            warn(
                "A callable that is differentiated twice, as a time average or a snapshot, is not "
                "smooth within most cells. Compute it in double precision and without table "
                "look-ups, or refine the mesh. A measured average needs TimeAverage(f, noise=...)."
            )

    def _known(self, shapes: ShapeFunctions, component: int) -> Known | None:
        numbers = [k for k, meaning in enumerate(self._local.meanings) if meaning == (component, 0)]
        if not numbers:
            return None
        if component not in self._sizes:
            dofs = shapes.space.dofs.element_dofs[numbers]
            self._sizes[component] = float(np.abs(self.nodal[dofs]).max())
        places = np.hstack([*map(self._local.place, numbers)])
        return Known(self._sizes[component], places, self.nodal[shapes.dofs[:, numbers]])
