"""Preconditioned iterations, which give way to a safer back end when they do not pay.

The counts of steps and the seconds are measured on the cubes of the speed benchmarks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.extras import require
from ..._numerics.conjugate_gradients import conjugate_gradients
from ..._numerics.sequences import fixed_noise
from ..matrices import Matrices, per_entry, row_sums, with_values
from ..threads import serial_blas
from .base import BreakdownError, Factor, SparseBackend

Preconditioner = Callable[[Array], Array]
# A kept factor serves about this many solves in a Krylov method.
EXPECTED_SOLVES = 25
# For seven digits, conjugate gradients take ½ ln(2e7) steps times the root of the condition number.
STEPS_PER_ROOT = 8


class Jacobi(SparseBackend):
    """Iteration on the diagonal, which is quick for a mass matrix or a large shift.

    `safer` takes over where it would be quicker for so many `solves` at one shift.
    """

    name = "Jacobi iteration"
    exact = False
    max_steps = 20_000
    steps_between_checks = 4
    products_per_step = 1.0
    usual_steps = 200

    def __init__(
        self, matrices: Matrices, safer: SparseBackend | None, solves: int = EXPECTED_SOLVES
    ) -> None:
        super().__init__(matrices)
        self._safer = safer
        self.expected_solves = solves

    def preconditioner(self, matrix: Any) -> Preconditioner:
        weights = 1 / matrix.diagonal()
        return lambda residual: weights * residual

    def factor(self, shift: complex) -> Factor:
        return _Iteration(self, shift)

    def safer_timing(self) -> tuple[float, float]:
        """The timing of the back end that could take over. Without one, iteration always pays."""
        if self._safer and self._safer.fits():
            return self._safer.timing()
        return math.inf, 0.0

    def step_seconds(self) -> float:
        return self.products_per_step * (2e-5 + 1.7e-9 * int(self.matrices.stiffness.nnz))

    def timing(self) -> tuple[float, float]:
        return 0.0, self.usual_steps * self.step_seconds()

    def on(self, matrices: Matrices) -> SparseBackend:
        safer = self._safer.on(matrices) if self._safer else None
        return type(self)(matrices, safer, self.expected_solves)

    def fallback(self) -> SparseBackend | None:
        return self._safer

    def for_shifts(self, count: int) -> SparseBackend:
        safer = self._safer.for_shifts(count) if self._safer else None
        return type(self)(self.matrices, safer, solves=1)


class JacobiForLargeShifts(Jacobi):
    """Jacobi iteration in 2D, where it beats a factorization only if σM nearly outweighs K."""

    def factor(self, shift: complex) -> Factor:
        matrices = self.matrices
        if matrices.hermitian and shift.real > 0:
            fastest_rate = np.abs(matrices.stiffness.diagonal() / matrices.mass.diagonal()).max()
            # The mass matrix alone has a condition number of about 4 after scaling.
            steps = STEPS_PER_ROOT * math.sqrt(4 + fastest_rate / shift.real)
            setup, per_solve = self.safer_timing()
            if steps * self.step_seconds() < setup / self.expected_solves + per_solve:
                return super().factor(shift)
        raise BreakdownError("the shift is too small")

    def timing(self) -> tuple[float, float]:
        return self.safer_timing()

    def for_shifts(self, count: int) -> SparseBackend:
        return self._safer.for_shifts(count) if self._safer else self


class _Iteration:
    """Solves at one shift, for as long as they cost less than the safer back end would."""

    def __init__(self, backend: Jacobi, shift: complex) -> None:
        matrices = backend.matrices
        self._matrix = matrices.shifted_view(shift)
        self._row_weights = 1 / matrices.row_sizes(shift)
        with serial_blas(), np.errstate(all="ignore"):
            self._precondition = backend.preconditioner(self._matrix)
        self._symmetric = matrices.hermitian and (matrices.real or not shift.imag)
        # Real symmetric K and M give a complex symmetric matrix, which needs the plain product.
        self._product: Callable[[Array, Array], Any] = np.dot if matrices.real else np.vdot
        self._steps_between_checks = backend.steps_between_checks

        # A step of Bi-CGSTAB has two products.
        self._step_seconds = backend.step_seconds() * (1 if self._symmetric else 2)
        safer_setup, self._safer_solve_seconds = backend.safer_timing()
        # Once the solves have lost this many seconds, the safer back end is the better choice.
        self._credit = 2 * safer_setup
        allowed_seconds = self._credit / backend.expected_solves + self._safer_solve_seconds
        self._most_steps = min(backend.max_steps, allowed_seconds / self._step_seconds)

    def __call__(self, block: Array, accuracy: float) -> Array:
        with serial_blas(), np.errstate(all="ignore"):
            return np.array([self._solve(load, accuracy) for load in block])

    def _solve(self, load: Array, accuracy: float) -> Array:
        scale = np.abs(load * self._row_weights).max()
        if not scale:
            return np.zeros_like(load)
        for step, (solution, residual) in enumerate(self._iterates(load / scale), 1):
            if step % self._steps_between_checks and residual.any():
                continue
            misfit = np.abs(residual * self._row_weights).max()
            if misfit <= accuracy / 2 + 4 * EPS * np.abs(solution).max():
                self._credit -= step * self._step_seconds - self._safer_solve_seconds
                return scale * solution
            if step >= self._most_steps or self._credit < 0 or not np.isfinite(misfit):
                break
        raise BreakdownError(f"the relative residual is {misfit:.1e} after {step} steps")

    def _iterates(self, load: Array) -> Iterator[tuple[Array, Array]]:
        """The solution and the residual after each step."""
        if not self._symmetric:
            return _bicgstab(self._matrix, self._precondition, load, self._product)
        steps = conjugate_gradients(
            self._matrix.__matmul__, load, precondition=self._precondition, product=self._product
        )
        return ((step.solution, step.residual) for step in steps)


def _bicgstab(
    matrix: Any, precondition: Preconditioner, load: Array, product: Callable[[Array, Array], Any]
) -> Iterator[tuple[Array, Array]]:
    """The iterates of Bi-CGSTAB (van der Vorst, SIAM J. Sci. Stat. Comput. 13, 1992)."""
    solution = np.zeros_like(load)
    residual = load.copy()
    direction = load.copy()
    # The usual shadow residual, the load itself, breaks down on a point load.
    shadow = ((1 + fixed_noise(len(load))) / 2).astype(load.dtype)
    overlap = product(shadow, residual)
    while True:
        # The first half is a step of biconjugate gradients.
        step = precondition(direction)
        image = matrix @ step
        length = overlap / product(shadow, image)
        solution += length * step
        residual -= length * image
        # The second half minimises the residual along one more direction.
        step = precondition(residual)
        smoothed = matrix @ step
        damping = np.vdot(smoothed, residual) / (np.vdot(smoothed, smoothed) or 1)
        solution += damping * step
        residual -= damping * smoothed
        yield solution, residual
        previous_overlap = overlap
        overlap = product(shadow, residual)
        momentum = overlap / previous_overlap * length / damping
        direction = residual + momentum * (direction - damping * image)


def load_pyamg() -> Any:
    return require("pyamg", "amg", 'linear_solver="amg"')


class Multigrid(Jacobi):
    """Iteration with one V-cycle of algebraic multigrid as the preconditioner.

    The cycle is ours, because PyAMG's holds the interpreter lock and keeps shifts from running
    side by side. PyAMG's classical coarsening (Ruge and Stüben, in Multigrid Methods, SIAM, 1987)
    takes only real matrices, and draws no random numbers.
    """

    name = "Multigrid"
    max_steps = 500
    steps_between_checks = 1
    products_per_step = 9.0
    usual_steps = 12

    def preconditioner(self, matrix: Any) -> Preconditioner:
        levels = []
        for interpolation in _interpolations(matrix):
            restriction = interpolation.T.tocsr()
            levels.append(_Level(matrix, _smoothing_weights(matrix), interpolation, restriction))
            matrix = restriction @ (matrix @ interpolation)
        return partial(_v_cycle, levels, _coarsest_solver(matrix))

    def timing(self) -> tuple[float, float]:
        # The coarsening costs about as much as 50 steps.
        return 50 * self.step_seconds(), self.usual_steps * self.step_seconds()


class _Level(NamedTuple):
    """The matrix on one grid, its smoother, and the transfers from and to the next coarser grid."""

    matrix: Any
    smoothing_weights: list[Array]
    interpolation: Any
    restriction: Any


def _v_cycle(levels: list[_Level], solve_coarsest: Preconditioner, load: Array) -> Array:
    if not levels:
        return solve_coarsest(load)
    matrix, weights, interpolation, restriction = levels[0]
    solution: Array = weights[0] * load
    for weight in weights[1:]:
        solution += weight * (load - matrix @ solution)
    coarse_load = restriction @ (load - matrix @ solution)
    solution += interpolation @ _v_cycle(levels[1:], solve_coarsest, coarse_load)
    for weight in weights:
        solution += weight * (load - matrix @ solution)
    return solution


def _phases(matrix: Any) -> Array:
    """The factors that turn the diagonal entries positive."""
    diagonal = matrix.diagonal()
    return np.where(diagonal == 0, 1, np.abs(diagonal) / diagonal)


def _smoothing_weights(matrix: Any) -> list[Array]:
    """The weights of two Jacobi sweeps that together are a Chebyshev smoother.

    With rows scaled to sum 1, the polynomial that damps [0.15, 1] has the roots below (Baker,
    Falgout, Kolev and Yang, SIAM J. Sci. Comput. 33, 2011).
    """
    weights = _phases(matrix) / row_sums(matrix)
    return [weights / root for root in (0.875, 0.275)]


def _interpolations(matrix: Any) -> list[Any]:
    """PyAMG's interpolation to each grid from the next coarser one, the finest first."""
    with_positive_diagonal = matrix.data * per_entry(matrix, _phases(matrix))
    hierarchy = load_pyamg().ruge_stuben_solver(
        with_values(matrix, with_positive_diagonal.real).copy(),
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        interpolation="direct",
        max_coarse=300,
    )
    return [level.P for level in hierarchy.levels[:-1]]


def _coarsest_solver(matrix: Any) -> Preconditioner:
    if not np.isfinite(matrix.data).all():
        raise BreakdownError("the coarse matrices are not finite")
    if matrix.shape[0] > 1500:
        # This is too large to invert. Coarsening has stopped early for want of strong couplings,
        # and without those, smoothing alone converges.
        weights = _smoothing_weights(matrix)[0]
        return lambda load: weights * load
    scales = row_sums(matrix) ** -0.5
    try:
        inverse = np.linalg.inv(scales[:, None] * matrix.toarray() * scales)
    except np.linalg.LinAlgError:
        raise BreakdownError("the coarsest matrix is singular") from None
    return lambda load: scales * (inverse @ (scales * load))
