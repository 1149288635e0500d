"""Data that the solution differentiates, with derivatives from the data themselves.

Differentiating an interpolant twice does not converge on an irregular mesh. With a(f, ·) from f
itself, the discrete average is the Ritz projection of f (Thomée, Galerkin Finite Element Methods
for Parabolic Problems, 2nd ed., 2006, chapter 1).
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import warn
from .._coefficients.derivatives import Known, derivatives, physical
from .._coefficients.dofs import LocalDofs
from .._coefficients.fields import ConstantField, Discrete, Field
from .._coefficients.interpolation import holds_dofs, steady_fields
from .._coefficients.quadrature.gradients import most_cells, projections
from .._coefficients.quadrature.simplices import shrunk
from .._coefficients.quadrature.subdivision import PROBING_ERRORS
from .._fem.basis import ShapeFunctions
from .._fem.space import Space
from .._mesh.quadrature import Points
from .._time.piecewise import PiecewisePolynomial

# How far a polynomial may miss the data in a cell, relative to their variation there, before they
# count as unresolved, as noisy, or as too rough to differentiate. These and the next are tuned on
# tests/coefficients/test_singular_averages.py.
UNRESOLVED = 1e-7
NOISY = 1e-6
ROUGH = 1e-4
# Continuous data close in on the value at a dof between these two distances, as parts of a cell.
NEAR = 1e-3
NEARER = 1e-9
FEW_CELLS = 16  # So many cells may hold the kinks and jumps of ordinary data, on any mesh.


@dataclass(frozen=True, eq=False)
class Differentiated:
    """Data f that the solution differentiates, so that a(f, ·) must come from f itself.

    The defect K nodal − a(f, ·) joins the loads, times the one-component `profile`.
    """

    value: Any
    nodal: Array
    profile: PiecewisePolynomial


class DifferentiatedData:
    """The dofs of f, and a field for each component that is known better than by its dofs."""

    def __init__(self, fields: dict[int, Field], nodal: Array, space: Space) -> None:
        self.fields = fields
        self.nodal = nodal
        self._local = LocalDofs(space)
        self._sizes: dict[int, float] = {}
        self._noisy = dict.fromkeys(fields, 0)

    @classmethod
    def of(cls, value: Any, nodal: Array, space: Space) -> DifferentiatedData | None:
        """None if the dofs are all there is to know."""
        if holds_dofs(value, space):
            return None
        fields = enumerate(steady_fields(value, space, "f"))
        better = {
            k: field for k, field in fields if not isinstance(field, ConstantField | Discrete)
        }
        return cls(better, nodal, space) if better else None

    def derivatives(self, shapes: ShapeFunctions, highest: int) -> list[Array]:
        """The derivatives (components, dimᵏ, n, q) of orders 0 to `highest`.

        Where they are singular, their projections stand in. In a cell with noise or a jump on its
        boundary, and for higher derivatives of singular data, the interpolant counts.
        """
        columns = []
        for component in range(shapes.space.components):
            column = [np.zeros(1)] * (highest + 1)
            rough = np.ones(len(shapes.dofs), bool)
            if component in self.fields:
                column, rough = self._of_field(shapes, component, highest)
            if rough.any():
                column = [
                    np.where(rough[:, None], shapes.combined(self.nodal, order)[component], smooth)
                    for order, smooth in enumerate(column)
                ]
            columns.append(column)
        return [np.array(row) for row in zip(*columns, strict=True)]

    def _of_field(
        self, shapes: ShapeFunctions, component: int, highest: int
    ) -> tuple[list[Array], Array]:
        """The derivatives of one component, and the cells in which they could not be found."""
        field = self.fields[component]
        points = shapes.points
        known = self._known(shapes, component)
        degree = shapes.space.degree + 1 if highest == 1 else None
        column, misfits = derivatives(field, points, highest, known=known, degree=degree)
        self._count_noise(component, int((misfits > NOISY).sum()))
        rough = misfits > ROUGH
        if known is None or degree is None:
            return column, rough
        steep = field.excursion(Points.at(points.mesh, points.cells, points.mesh.refdom.p))
        if steep is not None:
            misfits = np.maximum(misfits, ROUGH * np.minimum(steep / (known.size or 1), 1))
        rows = np.flatnonzero(misfits > UNRESOLVED)
        if not len(rows):
            return column, rough
        rows = rows[np.argsort(-misfits[rows])[: most_cells(points)]]
        with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
            variation, jumps = _variation(field, points.subset(rows), known, rows)
            if steep is not None:
                variation = np.maximum(variation, steep[rows])
            rows = rows[~jumps]
            if len(rows):
                singular = points.subset(rows)
                values, slopes, good = projections(field, singular, degree, variation[~jumps])
                projected = [values[None], *physical(singular, [slopes])]
                column = [np.array(array) for array in column]
                for array, better in zip(column, projected, strict=True):
                    array[:, rows[good]] = better[:, good]
                rough[rows[good]] = False
        return column, rough

    def _count_noise(self, component: int, cells: int) -> None:
        """Warn once, when most cells have turned out not to be smooth."""
        most = max(self._local.space.mesh.nelements / 2, FEW_CELLS)
        before = self._noisy[component]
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


def _variation(field: Field, points: Points, known: Known, rows: Array) -> tuple[Array, Array]:
    """How much the data vary in each cell, and whether they jump at one of its dofs."""
    centre = points.mesh.refdom.p.mean(axis=1, keepdims=True)
    at_dofs = known.values[rows]
    near, nearer = (
        np.abs(field.at(Points.at(points.mesh, points.cells, shrunk(known.X, centre, m))) - at_dofs)
        for m in (NEAR, NEARER)
    )
    samples = np.hstack([at_dofs, np.broadcast_to(field.at(points), points.shape)])
    variation = np.abs(samples - samples[:, :1]).max(axis=1) + EPS * known.size + 1e-300
    return variation, (nearer > np.maximum(0.9 * near, ROUGH * variation[:, None])).any(axis=1)
