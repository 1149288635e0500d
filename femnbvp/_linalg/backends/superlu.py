"""SciPy's sparse direct solver."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import spilu, splu

from ..._base.checks import Array
from ..matrices import Matrices, with_values
from .base import Backend, BreakdownError, DirectBackend, Factor, TwoWayFactor, ZeroPivotError
from .cost import Cost

# Keeping to the diagonal preserves the symmetric ordering, and with it about half the fill.
# Narrow panels suit the small supernodes of a mesh.
ON_THE_DIAGONAL: dict[str, Any] = {
    "diag_pivot_thresh": 1e-4,
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
# SuperLU counts the entries of a factor in 32 bits.
MAX_ENTRIES = 2**31


class SuperLU(DirectBackend):
    """LU in a minimum-degree order, with pivots on the diagonal where they are large enough."""

    name = "SuperLU"

    def __init__(self, matrices: Matrices, cost: Cost, ordering: str = "MMD_AT_PLUS_A") -> None:
        super().__init__(matrices, cost)
        self._ordering = ordering

    def factorize(self, shift: complex) -> Factor:
        try:
            return self._eliminate(shift, permc_spec=self._ordering, **ON_THE_DIAGONAL)
        except ZeroPivotError:
            raise BreakdownError("a pivot is zero") from None

    def _eliminate(self, shift: complex, **options: Any) -> Factor:
        if self.factor_entries() / 2 > MAX_ENTRIES:
            raise MemoryError
        sizes = self.matrices.row_sizes(shift)
        matrix = self.matrices.shifted(shift)
        matrix.data /= np.repeat(sizes, np.diff(matrix.indptr))
        try:
            # The CSR arrays are those of the transpose in CSC, whose solves are quicker too.
            factors = splu(matrix.T, **options)
        except RuntimeError as error:
            if "singular" in str(error):
                raise ZeroPivotError from None
            if "alloc" in str(error).lower():
                raise MemoryError from None
            raise

        def solve(block: Array, adjoint: bool) -> Array:
            if adjoint:
                return np.asarray(factors.solve(block.conj().T).T.conj() / sizes)
            return np.asarray(factors.solve((block / sizes).T, "T").T)

        return TwoWayFactor(solve)

    def fallback(self) -> Backend | None:
        return PivotingSuperLU(self.matrices, self.cost)

    def ordered(self) -> "SuperLU":
        # SciPy gives the order only with a factor, so make one that drops everything.
        graph = with_values(self.matrices.stiffness, np.zeros(self.matrices.stiffness.nnz))
        graph.setdiag(1)
        places = spilu(
            graph.T, drop_tol=1, fill_factor=1, permc_spec=self._ordering, **ON_THE_DIAGONAL
        ).perm_c
        return SuperLU(self.matrices.renumbered(np.argsort(places)), self.cost, "NATURAL")

    def factor_entries(self) -> float:
        # In 3D minimum degree leaves more fill than nested dissection.
        return self.cost.entries * (3.5 if self.cost.solid else 2.1)

    def timing(self) -> tuple[float, float]:
        entries = self.factor_entries()
        work = self.cost.operations * (1.2e-9 if self.cost.solid else 2.5e-10)
        return 1e-4 + 5e-8 * entries + work, 2e-5 + 2e-9 * entries


class PivotingSuperLU(SuperLU):
    """LU with partial pivoting, in an order that bounds the fill whichever rows are exchanged."""

    def factorize(self, shift: complex) -> Factor:
        return self._eliminate(shift, permc_spec="COLAMD")

    def fallback(self) -> None:
        return None

    def factor_entries(self) -> float:
        return 2 * super().factor_entries()
