"""Intel's sparse direct solver, which stores one triangle of a symmetric factorization."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..matrices import Matrices, entry_rows, with_values
from . import mkl
from .base import BreakdownError, Cost, DirectBackend, Factor, TwoWayFactor
from .superlu import SuperLU


class Pardiso(DirectBackend):
    """Cholesky, LDLᵀ or LU. Small pivots are perturbed without notice, which the residual shows.

    The method is that of Schenk and Gärtner, Future Gener. Comput. Syst. 20 (2004).
    """

    name = "PARDISO"

    def __init__(self, matrices: Matrices, cost: Cost, permutation: Array | None = None) -> None:
        super().__init__(matrices, cost)
        self._symmetric = matrices.hermitian and matrices.real
        self._permutation = np.arange(matrices.size) if matrices.fill_reduced else permutation
        # In 2D PARDISO's nested dissection takes longer than the factorization, and saves no fill.
        self._ordering = mkl.NESTED_DISSECTION if cost.solid else mkl.MINIMUM_DEGREE
        # The handles whose analysis may be used again, by the type of matrix. See `recycling`.
        self._analysed: dict[int, mkl.Handle] | None = None

    def factorize(self, shift: complex) -> Factor:
        try:
            mkl.load_mkl()
        except ImportError as error:
            raise BreakdownError(str(error)) from None
        # PARDISO judges pivots against the norm of the whole matrix, so bring all rows to size 1.
        scales = self.matrices.row_sizes(shift) ** -0.5
        matrix = self.matrices.shifted(shift)
        if self._symmetric:
            matrix = _upper_triangle(matrix)
        matrix.data *= scales[entry_rows(matrix)] * scales[matrix.indices]
        handle = self._factorized(matrix)
        return TwoWayFactor(lambda block, adjoint: scales * handle.solve(scales * block, adjoint))

    def on(self, matrices: Matrices) -> Pardiso:
        permutation = None if self.matrices.fill_reduced else self._permutation
        return Pardiso(matrices, self.cost, permutation)

    def _factorized(self, matrix: Any) -> mkl.Handle:
        """The factors, by the cheapest method that this matrix allows."""
        if matrix.dtype.kind == "c":
            kind = mkl.COMPLEX_SYMMETRIC if self._symmetric else mkl.COMPLEX_GENERAL
            return self._factorized_as(kind, matrix)
        if not self._symmetric:
            return self._factorized_as(mkl.GENERAL, matrix)
        with suppress(BreakdownError):
            return self._factorized_as(mkl.DEFINITE, matrix)
        return self._factorized_as(mkl.SYMMETRIC, matrix)

    def _factorized_as(self, kind: int, matrix: Any) -> mkl.Handle:
        analysed = {} if self._analysed is None else self._analysed
        # The handle is put back only if the factorization succeeds.
        handle = analysed.pop(kind, None)
        if handle is None:
            ordering = self._ordering if self._permutation is None else self._permutation
            handle = mkl.Handle(matrix, kind, ordering)
            handle.run(mkl.ANALYSE)
        handle.factorize(matrix.data)
        analysed[kind] = handle
        return handle

    def recycling(self) -> Pardiso:
        # An analysis cannot be copied, so it serves only one factor after another.
        other = self.on(self.matrices)
        other._analysed = {}
        return other

    def with_order(self) -> Pardiso:
        if self._permutation is not None:
            return self
        graph = with_values(self.matrices.stiffness, np.ones(self.matrices.stiffness.nnz))
        triangle = sparse.triu(graph + graph.T, format="csr")
        try:
            handle = mkl.Handle(triangle, mkl.DEFINITE, self._ordering)
            handle.run(mkl.ANALYSE)
        except (BreakdownError, ImportError):
            return self
        return Pardiso(self.matrices, self.cost, handle.permutation)

    def fallback(self) -> SuperLU:
        return SuperLU(self.matrices, self.cost)

    def factor_entries(self) -> float:
        return self.cost.entries * (1.2 if self._symmetric else 2.2)

    def timing(self) -> tuple[float, float]:
        triangles = 1 if self._symmetric else 2
        numeric = 5e-8 * self.cost.entries + 8e-11 * self.cost.operations
        return 1e-3 + triangles * numeric, 5e-5 + 3e-9 * self.cost.entries


def _upper_triangle(matrix: Any) -> Any:
    """The upper triangle of a CSR matrix, with its stored zeros."""
    upper = np.flatnonzero(matrix.indices >= entry_rows(matrix))
    starts = np.searchsorted(upper, matrix.indptr)
    return sparse.csr_matrix((matrix.data[upper], matrix.indices[upper], starts), matrix.shape)
