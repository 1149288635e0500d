"""The state that stands still: one solve with K, and what rounding leaves of it."""

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import IllPosedError, warn
from .._linalg.pencil import Pencil, SingularShiftError
from .._numerics.sequences import fixed_noise
from .system import FULL_ACCURACY, Info
from .wellposedness import HOPELESS, accepting


def singular() -> IllPosedError:
    """The error for a steady problem whose operator is singular."""
    return IllPosedError(
        "The steady problem has no unique solution: its operator is singular, as that of an "
        "insulated body is, which can be at any level. If a body is insulated, give it a "
        "DirichletBC or RobinBC. If the form itself leaves modes free, as curl-curl does "
        "gradients, add a small term u · v. Or check the reaction, or solve in time from an "
        "InitialValue."
    )


def steady_state(pencil: Pencil, load: Array, tol: float) -> tuple[Array, Info]:
    """The solution of K u = load. A step of iterative refinement measures its error."""
    if not pencil.size:
        return load, Info("steady", 0.0, 0, 0)
    try:
        state = pencil.solve([0.0], [load[None]], FULL_ACCURACY)[0]
        peak = pencil.largest(float(np.abs(state).max(initial=0.0)))
        # Without a load the state is zero even if K is singular, so judge by a state of ones.
        typical = state if peak else np.ones_like(state)
        # The residual cannot show the rounding in K itself, so solve for noise of that size too.
        _, row_sizes = pencil.row_scales()
        rounding = EPS * fixed_noise(pencil.local_size, pencil.offset) * row_sizes * np.abs(typical)
        residual = load - pencil.stiffness(state)
        changes = pencil.solve([0.0], [np.vstack([residual, rounding])], 1e-3)[0]
    except SingularShiftError:
        raise singular() from None
    size, *errors = pencil.norms(np.vstack([typical, changes]) / (peak or 1.0))
    error = float(max(errors) / size + EPS)
    if not error < HOPELESS:
        raise singular()
    if not peak:
        error = 0.0
    if error > tol:
        warn(
            f"Rounding limits the relative error of the steady state to about {error:.0e}, above "
            f"tol = {tol:g}: the operator is nearly singular, as for a body that is hardly cooled. "
            + accepting(error),
            cause="rounding",
        )
    return state[0] + changes[0], Info("steady", error, pencil.factorizations, pencil.solves)
