"""A field's gradient in cells where it is singular or has a kink, from its values alone.

Integration by parts turns the moments of the gradient into those of the field, over the cell and
over its sides. These are bounded, so subdivision converges quickly. The gradient's projection on
polynomials then gives ∫ ∇f · ∇v, as the Ritz projection needs it.

Errors are relative to the field's variation in each cell, since the solution amplifies them the
more the smaller the cell is.
"""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._mesh.quadrature import Points, side_rule
from ..fields import Field
from .estimate import QuadratureError, cell_powers, differentiation, from_means, monomials
from .simplices import decomposition, shrunk
from .survey import UnresolvedCells, subdivision_of

_BUDGET = 400_000  # of samples, for the cells and again for their sides
_INSIDE = 1e-12  # This margin keeps a side's points from being rounded across a branch cut.


class Projections(NamedTuple):
    """A field and its gradient, projected on polynomials, at the points of some cells."""

    values: Array  # (n, q)
    gradients: Array  # (dim, n, q), in the reference coordinates
    accurate: Array  # (n,)


def most_cells(points: Points) -> int:
    """How many cells the budget can serve, at 200 samples for each of their first simplices."""
    return _BUDGET // (200 * len(decomposition(points.mesh.refdom, None)))


def projections(field: Field, points: Points, degree: int, variation: Array) -> Projections:
    """Project a field and its gradient on the polynomials of a degree, cell by cell."""
    mesh = points.mesh
    refdom = mesh.refdom
    centre = refdom.p.mean(axis=1)
    # Subtracting the value at the centre keeps a large offset from swamping the variation.
    level = field.at(Points.at(mesh, points.cells, centre[:, None]))
    level = np.broadcast_to(level, (len(points.cells), 1))

    (in_cells,), errors = _moments(field, [points], degree, level, variation)
    rules = [side_rule(refdom, side, 0) for side in range(len(refdom.facets))]
    if refdom.dim() == 1:
        ends = shrunk(np.hstack([X for X, _ in rules]), centre, _INSIDE)
        changes = field.at(Points.at(mesh, points.cells, ends)) - level
        on_sides = changes.T[..., None] * monomials(ends.T, cell_powers(refdom, degree))[:, None]
    else:
        sides = [Points(mesh, points.cells, *rule, side) for side, rule in enumerate(rules)]
        on_sides, side_errors = _moments(field, sides, degree, level, variation)
        errors = errors + side_errors

    # ∫ ∇f m = ∮ f m n − ∫ f ∇m for each monomial m. The length of a reference normal is the area
    # of its side over that of the rule's domain.
    areas = np.array([weights.sum() for _, weights in rules]) / points.weights.sum()
    boundary_term = np.einsum("s,sa,snm->anm", areas, refdom.normals, on_sides)
    gradients = boundary_term - in_cells @ differentiation(refdom, degree)
    to_values = from_means(refdom, None, degree, points.X)
    return Projections(level + in_cells @ to_values, gradients @ to_values, errors <= 1e-4)


def _moments(
    field: Field, places: list[Points], degree: int, level: Array, variation: Array
) -> tuple[Array, Array]:
    """The means of (f − level) · monomial on some places of each cell, and each cell's error."""
    count = len(level)
    zeros = np.zeros(count)
    unseen = QuadratureError(zeros, zeros, zeros, np.zeros(count, bool))
    # In place of the volumes, 1 / variation weighs the errors.
    groups = [
        UnresolvedCells(0, np.arange(count), place, 1 / variation, variation, unseen)
        for place in places
    ]
    subdivision = subdivision_of(field, groups, 2 * degree, _INSIDE)
    subdivision.refine(1e-7 * count, _BUDGET)
    rows = subdivision.leaves.root % count
    kernels = subdivision.kernels(cell_powers(places[0].mesh.refdom, degree))
    moments = subdivision.moments(subdivision.values - level[rows], kernels)
    squared_errors = np.bincount(rows, subdivision.likely_errors() ** 2, count)
    return moments.reshape(len(places), count, -1), np.sqrt(squared_errors)
