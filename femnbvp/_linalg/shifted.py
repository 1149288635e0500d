"""Solves at one shift or many, checked by their residuals whichever back end made them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.batches import batches
from .._base.checks import EPS, Array
from .._base.errors import ConvergenceError
from .backends.base import Backend, BreakdownError, Factor, TwoWayFactor, ZeroPivotError
from .matrices import times
from .pencil import SingularShiftError

# A solution is accepted if it solves a system this close to the given one, row by row. That is a
# few roundings, as a stable elimination leaves them.
BACKWARD_ERROR = 16 * EPS
# A solution that the matrix shrinks by this much is a null vector, to rounding.
SINGULAR_RATIO = 4 * EPS
# Numbers below this have lost digits to underflow, so no residual can be asked of them.
UNDERFLOW = float(np.finfo(float).tiny) / EPS


class _Transposed(Backend):
    """Solves with Kᴴ + σ̄M by the factor of K + σM, and by `own` factors if that fails."""

    def __init__(self, own: Backend, factor: TwoWayFactor) -> None:
        super().__init__(own.matrices)
        self.name = own.name
        self._own = own
        self._factor = factor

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
        self._clean_solves = 0  # how many solves running have needed no refinement
        self._adjoint: ShiftedSystem | None = None
        self.factorizations = 0  # A back end that gives way to a safer one does not count twice.

    @property
    def factored(self) -> bool:
        return self._factor is not None

    def solve(self, block: Array, accuracy: float, adjoint: bool = False) -> Array:
        """The solution for each row of `block`, by the first back end that succeeds."""
        self_adjoint = self.backend.matrices.hermitian and not self.shift.imag
        if adjoint and len(block) and not self_adjoint:
            return self._solve_adjoint(block, accuracy)
        real = self.backend.matrices.real and not self.shift.imag
        if real and np.iscomplexobj(block):
            parts = self.solve(np.concatenate([block.real, block.imag]), accuracy)
            return parts[: len(block)] + 1j * parts[len(block) :]
        block = np.ascontiguousarray(block, float if real else complex)
        if not len(block):
            return block
        if not self.factored:
            self.factorizations += 1
        return self._solve_or_fall_back(block, accuracy)

    def _solve_or_fall_back(self, block: Array, accuracy: float) -> Array:
        # Errors are raised outside the `except` clauses, whose tracebacks would hold the factor.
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
            if not self.factored:  # Only a solve settles which back end serves this shift.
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
        """The solutions by the present back end, or an error if they are not sound."""
        if self._factor is None:
            self._factor = self._new_factor()
        # A direct factor that has needed no refinement four times running is trusted.
        if self.backend.exact and self._clean_solves >= 4:
            self._product = None  # The product holds a copy of the matrix.
            return self._factor(block, accuracy)
        load_sizes = self._scaled_peaks(block)
        if not np.isfinite(load_sizes).all():  # The overflow is the caller's, not this matrix's.
            return np.full_like(block, np.nan)
        with np.errstate(all="ignore"):
            solution, peaks = self._refined(self._factor, block, load_sizes, accuracy)
        # A solution far larger than its load suggests a singular matrix. Unknowns in very
        # different units can be as large, but then the terms of the product do not cancel.
        if (load_sizes < SINGULAR_RATIO * peaks).any():
            terms = self._scaled_peaks(self.backend.matrices.term_sizes(self.shift, solution))
            if (load_sizes < SINGULAR_RATIO * terms).any():
                raise ZeroPivotError
        return solution

    def _new_factor(self) -> Factor:
        matrices = self.backend.matrices
        self._row_sizes = matrices.row_sizes(self.shift)
        # `peaks` looks at the rows of all MPI processes, so that all of them raise together.
        zero_rows = (self._row_sizes == 0).astype(float)
        if matrices.peaks(zero_rows[None]).any():
            raise ZeroPivotError
        self._product = None
        self._clean_solves = 0
        return self.backend.factor(self.shift)

    def _refined(
        self, factor: Factor, block: Array, load_sizes: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """The solutions after iterative refinement, and their largest entries.

        Refinement ends once a step fails to halve the backward error, as in Arioli, Demmel and
        Duff, SIAM J. Matrix Anal. Appl. 10 (1989), or after eight steps.
        """
        slack = UNDERFLOW + (0 if self.backend.exact else accuracy * load_sizes)
        if self._product is None:
            self._product = self.backend.matrices.product(self.shift)
        solution = factor(block, accuracy)
        previous_error = np.inf
        steps = 0
        while True:
            peaks = self._finite_peaks(solution)
            residual = block - self._product(solution)
            misfit = self._scaled_peaks(residual)
            allowed = BACKWARD_ERROR * (peaks + load_sizes) + slack
            unmet = ~(misfit <= allowed)
            if not unmet.any():
                if steps:
                    self._clean_solves = 0
                elif load_sizes.any():
                    self._clean_solves += 1
                return solution, peaks
            error = (misfit / (peaks + load_sizes))[unmet].max()
            if not error < previous_error / 2 or steps == 8:
                # The residual of a long row has more rounding than BACKWARD_ERROR allows.
                if error <= 1e-13:
                    return solution, peaks
                raise BreakdownError(f"the relative residual stays at {error:.1e}")
            needed_gain = (allowed / misfit)[unmet].min()
            solution[unmet] += factor(residual[unmet], needed_gain / 4)
            previous_error = error
            steps += 1

    def _finite_peaks(self, solution: Array) -> Array:
        peaks = self.backend.matrices.peaks(solution)
        if np.isfinite(peaks).all():
            return peaks
        if self.backend.exact and self.backend.fallback() is None:
            raise ZeroPivotError
        raise BreakdownError("the solution is not finite")

    def _scaled_peaks(self, block: Array) -> Array:
        """The largest entry of each load or residual, with the matrix's rows scaled to size 1."""
        return self.backend.matrices.peaks(block / self._row_sizes)


def empty_solutions(backend: Backend, shifts: Array, block: Array) -> Array:
    """Room for the solutions for one block at every shift."""
    real = backend.matrices.real and np.isrealobj(shifts) and np.isrealobj(block)
    return np.empty((len(shifts), *block.shape), float if real else complex)


def solve_each(backend: Backend, shifts: Array, block: Array) -> Array:
    """The solutions for one block at every shift, keeping no factor."""
    solutions = empty_solutions(backend, shifts, block)
    backend = backend.recycling()
    # The solutions that are made and checked at once should fit in the cache.
    width = max(16, 2**15 // max(block.size, 1))
    for batch in batches(len(shifts), width):
        unsolved = _try_at_once(backend, shifts[batch], block, solutions[batch])
        for index in batch.start + unsolved:
            solutions[index] = ShiftedSystem(backend, shifts[index]).solve(block, BACKWARD_ERROR)
    return solutions


def _try_at_once(backend: Backend, shifts: Array, block: Array, into: Array) -> Array:
    """Fill `into` by the back end's `solve_all`. Return the indices of the shifts still to do."""
    matrices = backend.matrices
    block = matrices.permute(block)
    with np.errstate(all="ignore"):  # A singular shift fails the check, and is then tried alone.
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
