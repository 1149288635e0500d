"""Dense matrices, by LAPACK."""

import numpy as np
from scipy import linalg

from ..._base.checks import Array
from ..matrices import Matrices
from .base import Backend, Factor, TwoWayFactor, ZeroPivotError
from .lapack import dense_lu

# Tuned: a Schur form costs about as much as this many eliminations.
SCHUR_SHIFTS = 40


class Dense(Backend):
    """Gaussian elimination at each shift."""

    name = "LAPACK"
    most_threads = 1  # BLAS has its own

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        self._schur: Schur | None = None
        self._swept = 0

    def factor(self, shift: complex) -> Factor:
        sizes = self.matrices.row_sizes(shift)
        matrix = np.asfortranarray(self.matrices.shifted(shift) / sizes[:, None])
        solve, singular = dense_lu(matrix)
        if singular:
            raise ZeroPivotError
        return TwoWayFactor(
            lambda block, adjoint: solve(block, True) / sizes if adjoint else solve(block / sizes)
        )

    def on(self, matrices: Matrices) -> Backend:
        return Dense(matrices)

    def seconds(self) -> float:
        # With the Schur form spread over a few hundred shifts.
        size = self.matrices.size
        return 2e-6 + 2e-9 * size**2 + 1e-11 * size**3

    def for_shifts(self, count: int) -> Backend:
        self._swept += count
        if self._schur is None and self._swept >= SCHUR_SHIFTS:
            try:
                self._schur = Schur(self.matrices)
            except linalg.LinAlgError:
                return self
        return self._schur or self


class Schur(Dense):
    """One reduction to triangular form, after which a shift costs O(n²).

    With M = LLᴴ and L⁻¹KL⁻ᴴ = QTQᴴ, the basis W = L⁻ᴴQ gives (K + σM)⁻¹ = W (T + σ)⁻¹ Wᴴ.
    """

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        if matrices.hermitian:
            values, self._basis = linalg.eigh(matrices.stiffness, matrices.mass)
            self._triangle = np.diag(values)
            return
        lower = linalg.cholesky(matrices.mass, lower=True)
        half = linalg.solve_triangular(lower, matrices.stiffness.conj().T, lower=True)
        triangle, unitary = linalg.schur(linalg.solve_triangular(lower, half.conj().T, lower=True))
        if matrices.real:
            triangle, unitary = linalg.rsf2csf(triangle, unitary)
        self._triangle = np.ascontiguousarray(triangle)
        self._basis = linalg.solve_triangular(lower, unitary, lower=True, trans="C")

    def solve_all(self, shifts: Array, block: Array) -> Array:
        matrices = self.matrices
        each = np.repeat(shifts, len(block))
        loads = np.tile(block.T, len(shifts))
        columns = self._substitute(each, loads)
        # The reduction is accurate only in norm; one refinement makes it so row by row.
        residual = loads - matrices.stiffness @ columns - each * (matrices.mass @ columns)
        columns += self._substitute(each, residual)
        return columns.T.reshape(len(shifts), *block.shape)

    def _substitute(self, shifts: Array, loads: Array) -> Array:
        """Back substitution for all columns at once, each with its own shift."""
        columns = (self._basis.T @ loads.conj()).conj().astype(complex)
        pivots = np.add.outer(self._triangle.diagonal(), shifts)
        if self.matrices.hermitian:
            columns /= pivots
        else:
            for row in reversed(range(len(columns))):
                columns[row] -= self._triangle[row, row + 1 :] @ columns[row + 1 :]
                columns[row] /= pivots[row]
        return np.asarray(self._basis @ columns)
