"""Preconditioned iterations, which give way to a safer back end when they do not pay."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array
from ..matrices import Matrices
from ..threads import serial_blas
from .base import BreakdownError, Factor, SparseBackend

Preconditioner = Callable[[Array], Array]
# Tuned: a kept factor usually serves about this many solves.
EXPECTED_SOLVES = 25
# Derived: steps of conjugate gradients for seven digits, ½ ln(2e7), over the root of the condition
# number.
STEPS_PER_ROOT = 8


class Jacobi(SparseBackend):
    """Iteration on the diagonal, which is quick for a mass matrix or a large shift."""

    name = "Jacobi iteration"
    exact = False
    # Tuned, like the timings, on the cubes of benchmarks/run.py.
    max_steps = 20_000
    steps_between_checks = 4
    products_per_step = 1.0
    usual_steps = 200

    def __init__(
        self, matrices: Matrices, safer: SparseBackend | None, solves: int = EXPECTED_SOLVES
    ) -> None:
        super().__init__(matrices)
        self._safer = safer
        self._expected_solves = solves

    def preconditioner(self, matrix: Any) -> Preconditioner:
        weights = 1 / matrix.diagonal()
        return lambda residual: weights * residual

    def factor(self, shift: complex) -> Factor:
        matrix = self.matrices.shifted_view(shift)
        weights = 1 / self.matrices.row_sizes(shift)
        with serial_blas(), np.errstate(all="ignore"):
            precondition = self.preconditioner(matrix)
        symmetric = self.matrices.hermitian and (self.matrices.real or not shift.imag)
        # Real symmetric K and M give a complex symmetric matrix, which needs the plain product.
        product = np.dot if self.matrices.real else np.vdot
        step_seconds = self._step_seconds() * (1 if symmetric else 2)
        setup, each = self._safer_timing()
        limit = min(self.max_steps, (2 * setup / self._expected_solves + each) / step_seconds)
        credit = 2 * setup  # once this is spent, the safer back end would have been quicker

        def solve_one(load: Array, accuracy: float) -> Array:
            nonlocal credit
            unit = np.abs(load * weights).max()
            if not unit:
                return np.zeros_like(load)
            iterate = _conjugate_gradients if symmetric else _stabilised_biconjugate_gradients
            iterates = iterate(matrix, precondition, load / unit, product)
            for step, (solution, residual) in enumerate(iterates, 1):
                if step % self.steps_between_checks and residual.any():
                    continue
                misfit = np.abs(residual * weights).max()
                if misfit <= accuracy / 2 + 4 * EPS * np.abs(solution).max():
                    credit -= step * step_seconds - each
                    return np.asarray(unit * solution)
                if step >= limit or credit < 0 or not np.isfinite(misfit):
                    break
            raise BreakdownError(f"the relative residual is {misfit:.1e} after {step} steps")

        def solve(block: Array, accuracy: float) -> Array:
            with serial_blas(), np.errstate(all="ignore"):
                return np.array([solve_one(load, accuracy) for load in block])

        return solve

    def _safer_timing(self) -> tuple[float, float]:
        return self._safer.timing() if self._safer and self._safer.fits() else (math.inf, 0.0)

    def _step_seconds(self) -> float:
        return self.products_per_step * (2e-5 + 1.7e-9 * int(self.matrices.stiffness.nnz))

    def timing(self) -> tuple[float, float]:
        return 0.0, self.usual_steps * self._step_seconds()

    def on(self, matrices: Matrices) -> SparseBackend:
        safer = self._safer and self._safer.on(matrices)
        return type(self)(matrices, safer, self._expected_solves)

    def fallback(self) -> SparseBackend | None:
        return self._safer

    def for_shifts(self, count: int) -> SparseBackend:
        return type(self)(self.matrices, self._safer and self._safer.for_shifts(count), solves=1)


class JacobiForLargeShifts(Jacobi):
    """For 2D, where iteration beats a factorization only if σM nearly outweighs K."""

    def factor(self, shift: complex) -> Factor:
        matrices, (setup, each) = self.matrices, self._safer_timing()
        fastest = np.abs(matrices.stiffness.diagonal() / matrices.mass.diagonal()).max()
        if matrices.hermitian and shift.real > 0:
            steps = STEPS_PER_ROOT * math.sqrt(4 + fastest / shift.real)
            if steps * self._step_seconds() < setup / self._expected_solves + each:
                return super().factor(shift)
        raise BreakdownError("the shift is too small")

    def timing(self) -> tuple[float, float]:
        return self._safer_timing()

    def for_shifts(self, count: int) -> SparseBackend:
        return self._safer.for_shifts(count) if self._safer else self


def _conjugate_gradients(
    matrix: Any, precondition: Preconditioner, residual: Array, product: Any
) -> Iterator[tuple[Array, Array]]:
    """Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49 (1952).

    For a complex symmetric matrix: van der Vorst and Melissen, IEEE Trans. Magn. 26 (1990).
    """
    solution = np.zeros_like(residual)
    direction = precondition(residual)
    size = product(residual, direction)
    while True:
        image = matrix @ direction
        length = size / product(direction, image)
        solution += length * direction
        image *= length
        residual -= image
        yield solution, residual
        improved = precondition(residual)
        size, previous = product(residual, improved), size
        direction *= size / previous
        direction += improved


def _stabilised_biconjugate_gradients(
    matrix: Any, precondition: Preconditioner, residual: Array, product: Any
) -> Iterator[tuple[Array, Array]]:
    """Bi-CGSTAB (van der Vorst, SIAM J. Sci. Stat. Comput. 13, 1992)."""
    solution, direction = np.zeros_like(residual), residual.copy()
    # The usual choice, the first residual, breaks down on a point load.
    shadow = np.random.default_rng(0).random(len(residual)).astype(residual.dtype)
    size = product(shadow, residual)
    while True:
        step = precondition(direction)
        image = matrix @ step
        length = size / product(shadow, image)
        solution += length * step
        residual -= length * image
        step = precondition(residual)
        smoothed = matrix @ step
        damping = np.vdot(smoothed, residual) / (np.vdot(smoothed, smoothed) or 1)
        solution += damping * step
        residual -= damping * smoothed
        yield solution, residual
        size, previous = product(shadow, residual), size
        direction = residual + size / previous * length / damping * (direction - damping * image)
