"""Whether M is Hermitian and positive definite, and how any regular M can be made so."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.checks import EPS, Array
from .._base.errors import warn
from .._numerics.conjugate_gradients import conjugate_gradients
from .._numerics.sequences import fixed_noise
from .matrices import is_hermitian, row_sums

# A matrix counts as singular once rounding leaves fewer than two digits of a solution.
GREATEST_LOSS = 0.01


def definite_form(M: Any) -> tuple[Any, Callable[[Any], Any]] | None:
    """A Hermitian positive definite P M, and the product with P for the rest of the equation.

    For a dense M, P is its inverse, and None stands for the identity P M. For a sparse M, P is
    its adjoint with scaled rows, which keeps P M sparse but squares the condition number.
    The result is None for a singular M.
    """
    if is_definite(M):
        return M, lambda other: other
    sizes = row_sums(M)
    if not sizes.all():
        return None
    scaling = sparse.diags(1 / sizes)
    scaled = scaling @ M
    solve = _solver(scaled)
    if solve is None:
        return None
    condition = _rough_condition(solve, M.shape[0])
    loss = EPS * (condition**2 if sparse.issparse(M) else condition)
    if not loss < GREATEST_LOSS:
        return None
    if loss > 1e-8:  # This is the default of `tol`.
        warn(
            f"M has a condition number of about {condition:.0e} and is not Hermitian positive "
            f"definite, so the result may have a relative error of {loss:.0e}."
        )
    if not sparse.issparse(M):
        return None, lambda other: solve(scaling @ other)
    P = (scaled.conj().T @ scaling).tocsr()
    product = P @ M
    exactly_hermitian = (product + product.conj().T) / 2
    return exactly_hermitian.tocsr(), lambda other: P @ other


def is_definite(M: Any) -> bool:
    """Whether M is Hermitian, positive definite and regular to working precision."""
    diagonal = M.diagonal().real
    if (diagonal <= 0).any() or not is_hermitian(M):
        return False
    scaling = sparse.diags(1 / np.sqrt(diagonal))
    scaled = scaling @ M @ scaling
    # Elimination on a matrix with a unit diagonal leaves about n ε of rounding in a pivot.
    least_pivot = len(diagonal) * 10 * EPS
    if not sparse.issparse(M):
        try:
            pivots = np.linalg.cholesky(scaled).diagonal().real ** 2
        except np.linalg.LinAlgError:
            return False
        return bool(pivots.min() > least_pivot)
    verdict = _definite_by_iteration(scaled)
    if verdict is not None:
        return verdict
    try:
        factors = splu(scaled.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    stayed_on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return stayed_on_diagonal and factors.U.diagonal().real.min() > least_pivot


def _definite_by_iteration(M: Any) -> bool | None:
    """Whether M is definite, as far as conjugate gradients tell with no factorization.

    Their convergence for a random load shows every eigenvalue to be positive.
    """
    load = _unit_noise(M.shape[0]).astype(np.result_type(M.dtype, float))
    # The mass matrix of a mesh needs a fraction of these steps.
    steps = islice(conjugate_gradients(M.__matmul__, load), 300)
    with np.errstate(all="ignore"):  # A step divides by its curvature, which may be zero.
        for step in steps:
            if step.curvature.real <= 100 * EPS * np.vdot(step.direction, step.direction).real:
                return False
            if np.linalg.norm(step.residual) < 1e-11:
                return True
    return None


def _solver(M: Any) -> Callable[[Array], Array] | None:
    """The function that solves with M by its LU factors, or None at a zero pivot."""
    if sparse.issparse(M):
        with suppress(RuntimeError):
            return splu(M.tocsc()).solve
    else:
        # SciPy's `lu_factor` would report a zero pivot only by a warning.
        getrf = scipy.linalg.get_lapack_funcs("getrf", (M,))
        factors, pivots, zero_pivot = getrf(M)
        if not zero_pivot:
            return partial(scipy.linalg.lu_solve, (factors, pivots))
    return None


def _rough_condition(solve: Callable[[Array], Array], size: int) -> float:
    """The condition number of a matrix with rows of unit size, from two inverse iterations."""
    first = solve(_unit_noise(size))
    growth = float(np.abs(first).max())
    if not EPS * growth < GREATEST_LOSS:  # A second iteration might overflow.
        return growth
    second = solve(first / np.linalg.norm(first))
    return max(growth, float(np.abs(second).max()))


def _unit_noise(size: int) -> Array:
    vector = fixed_noise(size)
    return vector / np.linalg.norm(vector)
