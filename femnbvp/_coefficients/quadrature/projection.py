"""L² projections on the polynomials of a reference cell, or of one of its sides."""

from functools import cache
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._mesh.quadrature import rule, side_rule
from .estimate import cell_powers, monomials


def from_means(refdom: Any, side: int | None, degree: int, X: Array) -> Array:
    """From the means of f · monomial to the values of its projection at X: shape (count, q)."""
    inverse = _pseudo_inverse(refdom, side, degree)
    return np.asarray(inverse @ (monomials(X.T, cell_powers(refdom, degree)) @ inverse).T)


@cache
def _pseudo_inverse(refdom: Any, side: int | None, degree: int) -> Array:
    X, weights = rule(refdom, 2 * degree) if side is None else side_rule(refdom, side, 2 * degree)
    table = monomials(X.T, cell_powers(refdom, degree))
    # On a side the monomials of the cell are not independent.
    return np.linalg.pinv(np.sqrt(weights / weights.sum())[:, None] * table, 1e-11)


@cache
def differentiation(refdom: Any, degree: int) -> Array:
    """D of shape (dim, count, count), with ∂ monomialⱼ / ∂Xₐ = Σᵢ monomialᵢ · D[a, i, j]."""
    powers = cell_powers(refdom, degree)
    steps = np.eye(refdom.dim(), dtype=int)
    lower = (powers[:, None] + steps[:, None, None] == powers).all(axis=-1)
    return np.asarray(2.0 * lower * powers.T[:, None])
