"""The tolerance of a solve."""

from .._base.checks import positive_number
from .._base.errors import InputError
from .._equations.base import Model

# The defaults are far below the error of a usual mesh. Each digit costs more for a nonlinear
# problem than for a linear one, and most with latent heat.
LINEAR_TOL = 1e-8
NONLINEAR_TOL = 1e-5
LATENT_TOL = 1e-3
SMALLEST_TOL = 1e-14  # This is some fifty roundings.


def checked_tol(tol: float) -> float:
    number = positive_number(tol, "tol")
    if not SMALLEST_TOL <= number < 1:
        raise InputError(
            f"tol is a relative error, from {SMALLEST_TOL:g} (rounding) to below 1; got {tol!r}."
        )
    return number


def tol_for(model: Model, tol: float | None) -> float:
    """A user's tolerance, or for None the default that suits the model."""
    if tol is not None:
        return checked_tol(tol)
    if model.variation.has_plateau:
        return LATENT_TOL
    return NONLINEAR_TOL if model.variation.of_state else LINEAR_TOL
