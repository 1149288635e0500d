"""Solves at one shift or many, checked by their residuals whichever back end made them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import ConvergenceError
from .backends.base import Backend, BreakdownError, Factor, TwoWayFactor, ZeroPivotError
from .matrices import times
from .pencil import SingularShiftError

# Tuned, and held by tests/linalg/test_backends.py.
# A solution is accepted if it solves a system this close to the given one, row by row.
BACKWARD_ERROR = 16 * EPS
# Long rows may not get there, and are accepted at this once refinement has stopped helping.
STAGNANT_BACKWARD_ERROR = 1e-13
MAX_REFINEMENTS = 8
# A direct factor that has needed no refinement this many times running is no longer checked.
TRUSTED_AFTER = 4
# A solution that the matrix shrinks by this much is a null vector, to rounding.
SINGULAR_RATIO = 4 * EPS
# Tuned to fit in the cache: entries of the solutions that are made and checked at once in a sweep.
CHUNK_ENTRIES = 2**15
# Derived: numbers below this have lost digits, so no residual can be asked of them.
UNDERFLOW = float(np.finfo(float).tiny) / EPS


class _Transposed(Backend):
    """Solves with Kᴴ + σ̄M by the factor of K + σM, and by `own` factors if that fails."""

    def __init__(self, own: Backend, factor: TwoWayFactor) -> None:
        super().__init__(own.matrices)
        self.name, self._own, self._factor = own.name, own, factor

    def factor(self, shift: complex) -> Factor:
        return partial(self._factor, adjoint=True)

    def seconds(self) -> float:
        return 0.0

    def fallback(self) -> Backend:
        return self._own


class ShiftedSystem:
    """K + σM with its factor, which is made, used and dropped in one thread."""

    def __init__(self, backend: Backend, shift: complex) -> None:
        self.backend = backend
        self.shift = complex(shift) if shift.imag else float(shift.real)
        self._factor: Factor | None = None
        self._product: Callable[[Array], Array] | None = None
        self._clean_solves = 0
        self._adjoint: ShiftedSystem | None = None
        self.factorizations = 0  # a back end that gives way to a safer one is not counted

    @property
    def factored(self) -> bool:
        return self._factor is not None

    def solve(self, block: Array, accuracy: float, adjoint: bool = False) -> Array:
        """The solution for each row of `block`, by the first back end that succeeds."""
        if adjoint and len(block) and (self.shift.imag or not self.backend.matrices.hermitian):
            return self._solve_adjoint(block, accuracy)
        real = self.backend.matrices.real and not self.shift.imag
        if real and np.iscomplexobj(block):
            parts = self.solve(np.concatenate([block.real, block.imag]), accuracy)
            return parts[: len(block)] + 1j * parts[len(block) :]
        block = np.ascontiguousarray(block, float if real else complex)
        if not len(block):
            return block
        self.factorizations += not self.factored
        while True:
            matrices = self.backend.matrices
            try:
                return matrices.unpermute(self._checked(matrices.permute(block), accuracy))
            except ZeroPivotError:
                break
            except BreakdownError as error:
                reason = str(error)
            self._factor = None
            safer = self.backend.fallback()
            if safer is None:
                raise ConvergenceError(
                    f"{self.backend.name} failed on K + σM at σ = {self.shift:.6g}: {reason}. "
                    "The system may be indefinite, strongly convective or nearly singular. "
                    "Leave linear_solver out, so that a direct solver can take over."
                )
            self.backend = safer
        self._factor = None
        raise SingularShiftError(self.shift)

    def _solve_adjoint(self, block: Array, accuracy: float) -> Array:
        if self.backend.matrices.hermitian and self.backend.matrices.real:
            return self.solve(block.conj(), accuracy).conj()
        if self._adjoint is None:
            if not self.factored:  # a solve settles which back end serves this shift
                self.solve(block[:1], accuracy)
            backend = self.backend.on(self.backend.matrices.adjoint)
            if isinstance(self._factor, TwoWayFactor):
                backend = _Transposed(backend, self._factor)
            else:
                self.factorizations += 1
            self._adjoint = ShiftedSystem(backend, self.shift.conjugate())
        try:
            return self._adjoint.solve(block, accuracy)
        except SingularShiftError:
            raise SingularShiftError(self.shift) from None

    def _checked(self, block: Array, accuracy: float) -> Array:
        matrices = self.backend.matrices
        if self._factor is None:
            self._sizes = matrices.row_sizes(self.shift)
            if matrices.peaks((self._sizes == 0).astype(float)[None]).any():
                raise ZeroPivotError
            self._factor = self.backend.factor(self.shift)
            self._product, self._clean_solves = None, 0
        if self.backend.exact and self._clean_solves >= TRUSTED_AFTER:
            self._product = None  # it holds a copy of the matrix
            return self._factor(block, accuracy)
        load = self._scaled_peaks(block)
        if not np.isfinite(load).all():  # the caller's overflow, and no fault of this matrix
            return np.full_like(block, np.nan)
        with np.errstate(all="ignore"):
            solution, peaks = self._refined(self._factor, block, load, accuracy)
        # Unknowns in very different units can be as large, but do not cancel in the product.
        if (load < SINGULAR_RATIO * peaks).any():
            terms = self._scaled_peaks(matrices.term_sizes(self.shift, solution))
            if (load < SINGULAR_RATIO * terms).any():
                raise ZeroPivotError
        return solution

    def _refined(
        self, factor: Factor, block: Array, load: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """The solutions after iterative refinement, and their largest entries.

        It stops once a step no longer halves the backward error, as in Arioli, Demmel and Duff,
        SIAM J. Matrix Anal. Appl. 10 (1989).
        """
        slack = UNDERFLOW + (0 if self.backend.exact else accuracy * load)
        product = self._product = self._product or self.backend.matrices.product(self.shift)
        solution, previous, steps = factor(block, accuracy), np.inf, 0
        while True:
            peaks = self.backend.matrices.peaks(solution)
            if not np.isfinite(peaks).all():
                if self.backend.exact and self.backend.fallback() is None:
                    raise ZeroPivotError
                raise BreakdownError("the solution is not finite")
            residual = block - product(solution)
            misfit, allowed = self._scaled_peaks(residual), BACKWARD_ERROR * (peaks + load) + slack
            unmet = ~(misfit <= allowed)
            if not unmet.any():
                self._clean_solves = 0 if steps else self._clean_solves + bool(load.any())
                return solution, peaks
            error = (misfit / (peaks + load))[unmet].max()
            if not error < previous / 2 or steps == MAX_REFINEMENTS:
                if error <= STAGNANT_BACKWARD_ERROR:
                    return solution, peaks
                raise BreakdownError(f"the relative residual stays at {error:.1e}")
            solution[unmet] += factor(residual[unmet], (allowed / misfit)[unmet].min() / 4)
            previous, steps = error, steps + 1

    def _scaled_peaks(self, block: Array) -> Array:
        return self.backend.matrices.peaks(block / self._sizes)


def empty_solutions(backend: Backend, shifts: Array, block: Array) -> Array:
    """Room for the solutions for one block at every shift."""
    real = backend.matrices.real and np.isrealobj(shifts) and np.isrealobj(block)
    return np.empty((len(shifts), *block.shape), float if real else complex)


def solve_each(backend: Backend, shifts: Array, block: Array) -> Array:
    """The solutions for one block at every shift, keeping no factor."""
    solutions = empty_solutions(backend, shifts, block)
    backend = backend.recycling()
    step = max(16, CHUNK_ENTRIES // max(block.size, 1))
    for start in range(0, len(shifts), step):
        some, into = shifts[start : start + step], solutions[start : start + step]
        for index in _try_at_once(backend, some, block, into):
            into[index] = ShiftedSystem(backend, some[index]).solve(block, BACKWARD_ERROR)
    return solutions


def _try_at_once(backend: Backend, shifts: Array, block: Array, into: Array) -> Array:
    """Fill `into` the back end's quick way, and return the indices of the shifts still to do."""
    matrices = backend.matrices
    block = matrices.permute(block)
    with np.errstate(all="ignore"):  # a singular shift fails the check, and is then tried alone
        solutions = backend.solve_all(shifts, block)
        if solutions is None:
            return np.arange(len(shifts))
        rows = solutions.reshape(-1, matrices.size)
        residual = times(matrices.mass, rows).reshape(solutions.shape) * shifts[:, None, None]
        residual += times(matrices.stiffness, rows).reshape(solutions.shape)
        residual -= block
        weights = 1 / matrices.row_sizes(shifts)[:, None]
        load = matrices.peaks(np.abs(block) * weights)
        scale = matrices.peaks(solutions) + load
        sound = matrices.peaks(np.abs(residual) * weights) <= BACKWARD_ERROR * scale
        sound &= load >= SINGULAR_RATIO * scale
    into[:] = matrices.unpermute(solutions if np.iscomplexobj(into) else solutions.real)
    return np.flatnonzero(~sound.all(axis=1))
