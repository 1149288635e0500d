"""Linear functionals of a function in space: rows that act on its dofs."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.regions import select_facets, select_region
from .._fem.assembly import assembled_vector
from .._fem.basis import ShapeFunctions, mass_order
from .._fem.space import Space
from .._mesh.quadrature import POINTS_PER_BATCH, Points, rule, side_rule
from .separated import SeparatedSolution


def integrals(space: Space, where: Any, *, average: bool) -> Array:
    """The rows that integrate or average each component."""
    mesh, order = space.mesh, mass_order(space) + space.axisymmetric
    rows, measure = np.zeros((space.components, space.size)), 0.0
    for side, cells, share in select_region(space, where).parts():
        X, weights = (
            rule(mesh.refdom, order) if side is None else side_rule(mesh.refdom, side, order)
        )
        step = max(POINTS_PER_BATCH // len(weights), 1)
        for start in range(0, len(cells), step):
            points = Points(mesh, cells[start : start + step], X, share * weights, side)
            shapes = ShapeFunctions(space, points)
            measure += shapes.points.dx.sum()
            for component, row in enumerate(rows):
                local = shapes.element_vectors(np.ones((1, *points.shape)), 0, component)
                row += assembled_vector(space.size, [(shapes.dofs, local)])
    if average and measure <= 0:
        raise InputError(
            f"where={reprlib.repr(where)} lies on the axis, which has no area to average over. "
            "Ask for the values at points there."
        )
    return rows / measure if average else rows


def component_shape(space: Space) -> tuple[int, ...]:
    """The shape of a result that has one number for each component."""
    return (space.components,) if space.components > 1 else ()


def inflow(separated: SeparatedSolution, where: Any) -> tuple[Array, Array]:
    """The factors of c(t) and of c'(t) in the total inflow through a boundary."""
    space, table = separated.space, separated.fluxes
    if space is None:
        raise InputError("A MatrixEquation has no boundaries, and so no flux. Use u.values(times).")
    if table is None:
        raise InputError(
            f"flux needs a scalar unknown, but this space has {space.components} components. "
            "Integrate u(t) with a scikit-fem form."
        )
    facets = select_facets(space, where, interior="fallback")
    if not np.isin(facets, table.facets).all():
        raise InputError(
            f"flux is the inflow through a boundary or from a condition, but "
            f"{reprlib.repr(where)} has interior facets without a condition. Choose a boundary."
        )
    chosen = np.isin(table.facets, facets)
    return chosen @ table.of_values, chosen @ table.of_rates


def require_real(real: bool, call: str, remedy: str) -> None:
    if not real:
        raise InputError(f"{call} needs real values, and these are complex. {remedy}")
