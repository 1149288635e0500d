"""A field's gradient in cells where it is singular or has a kink, from its values alone.

Integration by parts turns the moments of the gradient into those of the field, over the cell and
over its sides. These are bounded, so subdivision converges quickly. The gradient's projection on
polynomials then gives ∫ ∇f · ∇v, as the Ritz projection needs it.
"""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._mesh.quadrature import Points, side_rule
from ..fields import Field
from .estimate import QuadratureError, cell_powers, monomials
from .projection import differentiation, from_means
from .simplices import decomposition, shrunk
from .survey import UnresolvedCells, subdivision_of

# All tuned; tests/coefficients/test_singular_averages.py holds them. Errors are relative to the
# variation in each cell, as the solution amplifies them the more the smaller the cell is.
TOLERANCE, ACCEPTABLE = 1e-7, 1e-4
SAMPLES, SAMPLES_PER_SIMPLEX = 400_000, 200
INSIDE = 1e-12  # keeps a side's points from being rounded across a branch cut


class Projections(NamedTuple):
    """At the points of some cells."""

    values: Array  # (n, q)
    gradients: Array  # (dim, n, q), in the reference coordinates
    accurate: Array  # (n,)


def most_cells(points: Points) -> int:
    """How many cells the budget of samples can serve."""
    return SAMPLES // (SAMPLES_PER_SIMPLEX * len(decomposition(points.mesh.refdom, None)))


def projections(field: Field, points: Points, degree: int, variation: Array) -> Projections:
    """Those of a field and its gradient on polynomials of a degree, cell by cell."""
    refdom, count = points.mesh.refdom, len(points.cells)
    powers, sides = cell_powers(refdom, degree), range(len(refdom.facets))
    centre = refdom.p.mean(axis=1)
    level = np.broadcast_to(
        field.at(Points.at(points.mesh, points.cells, centre[:, None])), (count, 1)
    )

    def means(places: list[Points]) -> tuple[Array, Array]:
        """Of (f − level) · monomial on each place, and their error in each cell."""
        unknown = QuadratureError(zeros := np.zeros(count), zeros, zeros, zeros > 0)
        groups = [
            UnresolvedCells(0, np.arange(count), p, 1 / variation, variation, unknown)
            for p in places
        ]
        subdivision = subdivision_of(field, groups, 2 * degree, INSIDE)
        subdivision.refine(TOLERANCE * count, SAMPLES)
        rows = subdivision.leaves.root % count
        moments = subdivision.moments(subdivision.values - level[rows], subdivision.kernels(powers))
        errors = np.bincount(rows, subdivision.likely_errors() ** 2, count)
        return moments.reshape(len(places), count, -1), np.sqrt(errors)

    rules = [side_rule(refdom, side, 0) for side in sides]
    (inner,), errors = means([points])
    if refdom.dim() == 1:
        ends = shrunk(np.hstack([X for X, _ in rules]), centre, INSIDE)
        changes = field.at(Points.at(points.mesh, points.cells, ends)) - level
        outer = changes.T[..., None] * monomials(ends.T, powers)[:, None]
    else:
        outer, more = means([Points(points.mesh, points.cells, *rules[s], s) for s in sides])
        errors = errors + more
    # The length of a reference normal is the area of its side over that of the rule's domain.
    areas = np.array([weights.sum() for _, weights in rules]) / points.weights.sum()
    slopes = np.einsum("s,sa,snm->anm", areas, refdom.normals, outer)
    slopes = slopes - inner @ differentiation(refdom, degree)
    to_values = from_means(refdom, None, degree, points.X)
    return Projections(level + inner @ to_values, slopes @ to_values, errors <= ACCEPTABLE)
