"""The methods need a Hermitian positive definite M. Any regular M can be made one."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from .._base.checks import EPS, Array
from .._base.errors import InputError, warn
from .matrices import is_hermitian, row_sums

# Chosen: the condition number, after scaling, at which under two digits are left, and the relative
# loss that is worth a warning, which is the default `tol`.
SINGULAR = 0.01 / EPS
DOUBTFUL_LOSS = 1e-8
_CG_STEPS = 300  # tuned: several times what the mass matrix of a mesh needs


def definite_form(M: Any) -> tuple[Any, Callable[[Any], Any]]:
    """P M, or None for the identity, and the product with P for the rest of the equation."""
    if is_definite(M):
        return M, lambda other: other
    sizes = row_sums(M)
    if not sizes.all():
        raise _singular(f"row {sizes.argmin()} is zero")
    scaling = sparse.diags(1 / sizes)
    scaled = scaling @ M
    solve, condition = _factorized(scaled)
    loss = EPS * (condition**2 if sparse.issparse(M) else condition)
    if not condition < SINGULAR or loss > 0.01:
        raise _singular(f"its condition number is about {condition:.0e}")
    if loss > DOUBTFUL_LOSS:
        warn(
            f"M has a condition number of about {condition:.0e} and is not Hermitian positive "
            f"definite, so the result may have a relative error of {loss:.0e}."
        )
    if not sparse.issparse(M):
        return None, lambda other: solve(scaling @ other)
    P = (scaled.conj().T @ scaling).tocsr()
    product = P @ M
    return ((product + product.conj().T) / 2).tocsr(), lambda other: P @ other


def is_definite(M: Any) -> bool:
    """Whether M is Hermitian, positive definite and regular to working precision."""
    diagonal = M.diagonal().real
    if (diagonal <= 0).any() or not is_hermitian(M):
        return False
    scaling = sparse.diags(1 / np.sqrt(diagonal))
    scaled = scaling @ M @ scaling
    if not sparse.issparse(M):
        try:
            return bool(np.linalg.cholesky(scaled).diagonal().real.min() ** 2 > len(M) * 10 * EPS)
        except np.linalg.LinAlgError:
            return False
    if (verdict := _by_conjugate_gradients(scaled)) is not None:
        return verdict
    try:
        factors = _sparse_lu(scaled, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    pivots = factors.U.diagonal().real
    return np.array_equal(factors.perm_r, factors.perm_c) and pivots.min() > len(pivots) * 10 * EPS


def _by_conjugate_gradients(M: Any) -> bool | None:
    """Convergence from a random start shows every eigenvalue positive, with no factorization."""
    residual = direction = _irregular(M.shape[0])
    size = 1.0
    for _ in range(_CG_STEPS):
        image = M @ direction
        curvature = np.vdot(direction, image).real
        if curvature <= 100 * EPS * np.vdot(direction, direction).real:
            return False
        residual = residual - size / curvature * image
        size, previous = np.vdot(residual, residual).real, size
        if size < 1e-22:
            return True
        direction = residual + size / previous * direction
    return None


def _factorized(M: Any) -> tuple[Callable[[Array], Array], float]:
    """A solver for M, whose rows have unit size, and a rough condition number."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
            factors = _sparse_lu(M) if sparse.issparse(M) else scipy.linalg.lu_factor(M)
    except (RuntimeError, scipy.linalg.LinAlgWarning):
        raise _singular("its rows are linearly dependent") from None

    def solve(right: Array) -> Array:
        if sparse.issparse(M):
            return np.asarray(factors.solve(right))
        return np.asarray(scipy.linalg.lu_solve(factors, right))

    vector, growth = _irregular(M.shape[0]), []
    for _ in range(2):
        vector = solve(vector)
        growth.append(float(np.abs(vector).max()))
        if not growth[-1] < SINGULAR:
            break
        vector = vector / np.linalg.norm(vector)
    return solve, max(growth)


def _sparse_lu(M: Any, **options: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(M.tocsc(), **options)


def _irregular(size: int) -> Array:
    vector = np.random.default_rng(0).standard_normal(size)
    return np.asarray(vector / np.linalg.norm(vector))


def _singular(reason: str) -> InputError:
    return InputError(
        f"M must be regular, but is singular: {reason}. Eliminate the algebraic equations, such "
        "as the rows of Dirichlet conditions, from A and M first."
    )
