"""The tolerance of a solve."""

from .._base.checks import positive_number
from .._base.errors import InputError

LINEAR_TOL = 1e-8  # tuned: far below the error of any mesh, at little cost
NONLINEAR_TOL, LATENT_TOL = 1e-5, 1e-3  # tuned: likewise, where each digit costs more
SMALLEST_TOL = 1e-14  # derived: some fifty roundings


def checked_tol(tol: float) -> float:
    if not SMALLEST_TOL <= (number := positive_number(tol, "tol")) < 1:
        raise InputError(
            f"tol is a relative error, from {SMALLEST_TOL:g} (rounding) to below 1; got {tol!r}."
        )
    return number
