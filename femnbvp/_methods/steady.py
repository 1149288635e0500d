"""The state that stands still: one solve with K, and what rounding leaves of it."""

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import IllPosedError, warn
from .._linalg.pencil import Pencil, SingularShiftError
from .system import Info
from .wellposedness import HOPELESS

ACCURACY = 1e-13  # tuned: about what an iterative back end can reach


def singular() -> IllPosedError:
    return IllPosedError(
        "The steady problem has no unique solution: its operator is singular, as that of an "
        "insulated body is, which can be at any level. Add a DirichletBC or RobinBC on each body, "
        "check the reaction, or solve in time from an InitialValue."
    )


def steady_state(pencil: Pencil, load: Array, tol: float) -> tuple[Array, Info]:
    """The solution of K u = load. A step of iterative refinement measures its error."""
    if not pencil.size:
        return load, Info("steady", 0.0, 0, 0)
    try:
        state = pencil.solve([0.0], [load[None]], ACCURACY)[0]
        # Without a load the state is zero even if K is singular, so judge by a state of ones.
        unit = pencil.largest(float(np.abs(state).max(initial=0.0)))
        typical, unit = (state, unit) if unit else (np.ones_like(state), 1.0)
        # The residual cannot show the rounding in K itself, so add some of that size.
        signs = np.random.default_rng(pencil.offset).uniform(-1, 1, pencil.local_size)
        rounding = EPS * signs * pencil.row_scales()[1] * np.abs(typical)
        changes = pencil.solve(
            [0.0], [np.vstack([load - pencil.stiffness(state), rounding])], 1e-3
        )[0]
    except SingularShiftError:
        raise singular() from None
    size, *errors = pencil.norms(np.vstack([typical, changes]) / unit)
    error = float(max(errors) / size + EPS)
    if not error < HOPELESS:
        raise singular()
    if typical is not state:
        error = 0.0
    if error > tol:
        warn(
            f"Rounding limits the relative error of the steady state to about {error:.0e}, above "
            f"tol = {tol:g}: the operator is nearly singular, as for a body that is hardly cooled. "
            f"Pass tol={10 ** np.ceil(np.log10(error)):g} to accept that.",
            cause="rounding",
        )
    return state[0] + changes[0], Info("steady", error, pencil.factorizations, pencil.solves)
