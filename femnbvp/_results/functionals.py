"""Linear functionals of a function in space: rows that act on its dofs."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from .._base.batches import batches
from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.regions import select_region
from .._fem.assembly import assemble_vector
from .._fem.basis import ShapeFunctions, mass_order
from .._fem.space import Space
from .._mesh.quadrature import POINTS_PER_BATCH, Points, rule, side_rule


def integrals(space: Space, where: Any, *, average: bool) -> Array:
    """The rows that integrate or average each component."""
    mesh = space.mesh
    order = mass_order(space) + space.axisymmetric
    rows = np.zeros((space.components, space.size))
    measure = 0.0
    for side, cells, share in select_region(space, where).parts():
        if side is None:
            X, weights = rule(mesh.refdom, order)
        else:
            X, weights = side_rule(mesh.refdom, side, order)
        for some in batches(len(cells), POINTS_PER_BATCH // len(weights)):
            points = Points(mesh, cells[some], X, share * weights, side)
            shapes = ShapeFunctions(space, points)
            measure += shapes.points.dx.sum()
            for component, row in enumerate(rows):
                local = shapes.element_vectors(np.ones((1, *points.shape)), 0, component)
                row += assemble_vector(space.size, [(shapes.dofs, local)])
    if average and measure <= 0:
        raise InputError(
            f"where={reprlib.repr(where)} lies on the axis, which has no area to average over. "
            "Ask for the values at points there."
        )
    return rows / measure if average else rows


def component_shape(space: Space) -> tuple[int, ...]:
    """The shape of a result that has one number for each component."""
    return (space.components,) if space.components > 1 else ()


def require_real(real: bool, call: str, remedy: str) -> None:
    if not real:
        raise InputError(f"{call} needs real values, and these are complex. {remedy}")
