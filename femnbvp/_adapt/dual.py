"""How strongly an error made in each cell pollutes the rest of the body.

The smooth part s of the error e obeys ‖s‖² ≈ a(e, z − z_h), where z solves the adjoint problem with
the source s (Becker and Rannacher, Acta Numer. 10, 2001). So a cell pollutes by the product of its
errors in u and in z. At a re-entrant corner both are large. At a point source or a jump in the data
z is smooth, and however large the energy of the error there, it does not spread.
"""

import numpy as np

from .._base.checks import Array
from .._solve.pencils import pencil_on
from .difference import Difference
from .runs import Run

_STEADY_SHIFT = 1e-8  # tuned, times the slowest rate of a cell: only keeps the matrix regular
_ACCURACY = 1e-6  # tuned: ample for weights


def influences(coarse: Run, d: Difference, sizes: Array) -> Array:
    """(cells, times): the norm of z's variation in each cell, times that cell's rate of decay.

    Where the equation is not known, or has no scalar nodal values, u stands in for z.
    """
    space, model = coarse.space, coarse.model
    stand_in = np.asarray(np.sqrt(d.variation + d.oscillation) / sizes[:, None] ** 2)
    if model is None or space.components > 1 or not space.lagrange:
        return stand_in
    constraints, dofs, (_, mass) = model.constraints, space.dofs.element_dofs, model.matrices
    stiffness = coarse.stiffness()
    rates = np.abs(stiffness.diagonal() / mass.diagonal())
    smooth = np.zeros((space.size, len(d.times)), d.means.dtype)
    np.add.at(smooth, dofs, d.means[:, 0])
    loads = constraints.restrict_loads((mass @ (smooth / np.bincount(dofs.ravel())[:, None])).T)
    if not (loads.any() and rates.min() > 0):
        return stand_in
    shift = 1 / coarse.T if coarse.T else _STEADY_SHIFT * rates.min()
    mass, stiffness = map(constraints.restrict_matrix, (mass, stiffness))
    try:
        with pencil_on(space, constraints, mass, stiffness, None) as pencil:
            (z,) = pencil.solve([shift], [loads], _ACCURACY, adjoint=True)
    except (ArithmeticError, RuntimeError):  # the shift met an eigenvalue
        return stand_in
    variation = constraints.prolong(z).T[dofs].std(axis=0)
    return np.asarray(variation * (np.sqrt(d.masses) * rates[dofs].min(axis=0))[:, None])
