"""How a field or a history enters a linear equation at a solution u, wherever it stands.

A change of it adds the load δs − δK u − δM u'. The changes δs, δK and δM come from declaring the
equation with other values, so that no term needs a rule of its own. Dofs of a field that are far
apart change different rows, and share one declaration (Curtis, Powell and Reid, J. Inst. Maths
Applics 13, 1974).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._equations.assembly import Discretisation
from ..._fem.assembly import mass_matrix
from ..._fem.space import Space
from ..._semidiscrete import ONE
from ..._solve.variants import Path
from ..._time.piecewise import PiecewisePolynomial
from ..bayes.responses import Input

# The relative change of a field. An equation that is affine in it keeps eleven digits of the
# derivative, and any other five.
STEP = 1e-5


def field_input(
    at: Callable[[Array], Discretisation], values: Array, space: Space, u: Path, name: str
) -> Input:
    """The input of a field. `at` gives the equation for its dofs, which are now `values`."""
    steps = STEP * (values if (values > 0).all() else np.abs(values).max() or 1 / STEP)
    steps = np.broadcast_to(steps, values.shape)
    values = values + 3 * steps * (
        not values.any()
    )  # A load of zero would lose its factor of time.
    base = at(values)
    pattern = (abs(mass_matrix(space)) + abs(base.stiffness)).tocsr()
    pattern.data[:] = 1
    colours = _colours(pattern)
    changes = [
        _changes(base, at(values + steps * (colours == colour)), name, u)
        for colour in range(colours.max() + 1)
    ]
    # The entry (i, j) is what the colour of dof i does to row j.
    dofs, rows = pattern.nonzero()
    entries = np.array(changes)[colours[dofs], :, rows].T / steps[dofs]
    lifts, *loads = (sparse.csr_matrix((part, (dofs, rows)), pattern.shape) for part in entries)
    lifts.eliminate_zeros()
    signal = PiecewisePolynomial.stack(u.course.T, [base.signal, u.course, u.course.derivative()])
    return _input(lifts, loads, signal, PiecewisePolynomial.constant(signal.T))


def history_input(
    at: Callable[[float], Discretisation], profiles: PiecewisePolynomial, name: str
) -> Input:
    """The input of a history. `at` gives the equation for a constant in its place."""
    base = at(1.0)
    once, twice = (_changes(base, at(value), name) for value in (2.0, 3.0))
    if np.abs(twice - 2 * once).max() > 1e-4 * np.abs(once).max():
        raise InputError(f"The unknown {name} is a history, and must enter the form linearly.")
    lifts, *loads = (sparse.csr_matrix(row) for row in once)
    return _input(lifts, loads, base.signal, profiles)


def _changes(
    base: Discretisation, other: Discretisation, name: str, u: Path | None = None
) -> Array:
    """The change of the steady Dirichlet values, and of the loads for the signal, u and u'."""
    same_signal = np.array_equal(base.signal.coefficients, other.signal.coefficients)
    if not same_signal or np.delete(other.lifts - base.lifts, ONE, axis=0).any():
        raise InputError(
            f"The unknown {name} has a factor that depends on time, which it may have only in a "
            "source, a flux or an ambient, as a product of a value of x and a value of t."
        )
    parts = [(other.lifts - base.lifts)[[ONE]], other.loads - base.loads]
    for change in other.stiffness - base.stiffness, other.mass - base.mass:
        if u:
            parts.append(-(change @ u.vectors.T).T)
        elif change.count_nonzero():
            raise InputError(
                f"The unknown {name} is a history, and cannot multiply u. Describe it by a few "
                "numbers, as in a + b * t with a = Unknown(guess=...)."
            )
    return np.vstack(parts)


def _input(
    lifts: Any, loads: list[Any], signal: PiecewisePolynomial, profiles: PiecewisePolynomial
) -> Input:
    """The input whose `loads` each act through one component of the signal."""
    factors = np.eye(signal.count)[:, :, None]
    modulated = [
        (load, profiles.times(signal.combined(factor)))
        for load, factor in zip(loads, factors, strict=True)
        if load.count_nonzero()
    ]
    nothing = sparse.csr_matrix(lifts.shape)
    return Input(nothing, lifts, nothing, profiles, modulated)


def _colours(pattern: Any) -> Array:
    """A number for each dof, such that no two dofs with the same number share a neighbour."""
    near = (pattern @ pattern.T).tocsr()
    colours = np.full(near.shape[0], -1)
    for dof, others in enumerate(np.split(near.indices, near.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[dof] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours
