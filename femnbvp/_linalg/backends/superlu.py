"""SciPy's sparse direct solver."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..._base.checks import Array
from ..ordering import MINIMUM_DEGREE, ON_THE_DIAGONAL, minimum_degree
from .base import Backend, BreakdownError, DirectBackend, Factor, TwoWayFactor, ZeroPivotError

# Tuned on the meshes of benchmarks/orderings.py: columns eliminated at once, in 2D and in a solid.
PANEL_SIZE = {False: 4, True: 16}
# Derived: SuperLU counts the entries of a factor in 32 bits.
MAX_ENTRIES = 2**31


class SuperLU(DirectBackend):
    """LU with pivots on the diagonal where they are large enough.

    The method is that of Demmel et al., SIAM J. Matrix Anal. Appl. 20 (1999). Matrices that come
    in no fill-reducing order get minimum degree.
    """

    name = "SuperLU"

    def factorize(self, shift: complex) -> Factor:
        ordering = "NATURAL" if self.matrices.fill_reduced else MINIMUM_DEGREE
        panel = PANEL_SIZE[self.cost.solid]
        try:
            return self._eliminate(shift, permc_spec=ordering, panel_size=panel, **ON_THE_DIAGONAL)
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

    def with_order(self) -> DirectBackend:
        order = minimum_degree(self.matrices.stiffness)
        return self.on(self.matrices.renumbered(order, reduces_fill=True))

    def factor_entries(self) -> float:
        # In 3D minimum degree leaves more fill than nested dissection.
        return self.cost.entries * (3.5 if self._filling else 2.1)

    def timing(self) -> tuple[float, float]:
        # Tuned, like those of the other back ends, on the meshes of benchmarks/orderings.py.
        entries = self.factor_entries()
        work = self.cost.operations * (1.2e-9 if self._filling else 2.5e-10)
        return 1e-4 + 5e-8 * entries + work, 2e-5 + 2e-9 * entries

    @property
    def _filling(self) -> bool:
        return self.cost.solid and not self.matrices.fill_reduced


class PivotingSuperLU(SuperLU):
    """LU with partial pivoting, in an order that bounds the fill whichever rows are exchanged."""

    def factorize(self, shift: complex) -> Factor:
        return self._eliminate(shift, permc_spec="COLAMD")

    def fallback(self) -> None:
        return None

    def factor_entries(self) -> float:
        return 2 * super().factor_entries()
