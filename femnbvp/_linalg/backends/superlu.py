"""SciPy's sparse direct solver, and a user's own solver that is called like it."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..._base.checks import Array
from ..._base.errors import InputError
from ..matrices import Matrices, per_entry
from ..ordering import MINIMUM_DEGREE, ON_THE_DIAGONAL, minimum_degree
from .base import Backend, BreakdownError, Cost, DirectBackend, Factor, TwoWayFactor, ZeroPivotError

# How many columns are eliminated at once, by whether the mesh is a solid. These sizes, and the
# seconds below, are measured by benchmarks/speed/orderings.py.
PANEL_SIZE = {False: 4, True: 16}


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
            # Without full row exchanges, a zero pivot does not prove the matrix singular.
            raise BreakdownError("a pivot is zero") from None

    def _eliminate(self, shift: complex, **options: Any) -> Factor:
        # SuperLU counts the entries of each of its two triangles in 32 bits.
        if self.factor_entries() / 2 > 2**31:
            raise MemoryError
        sizes = self.matrices.row_sizes(shift)
        matrix = self.matrices.shifted(shift)
        matrix.data /= per_entry(matrix, sizes)
        try:
            # The CSR arrays are those of the transpose in CSC, whose solves are quicker too.
            factors = splu(matrix.T, **options)
        except RuntimeError as error:
            # SciPy tells its failures apart only by their text.
            if "singular" in str(error):
                raise ZeroPivotError from None
            if "alloc" in str(error).lower():
                raise MemoryError from None
            raise

        def solve(block: Array, adjoint: bool) -> Array:
            if adjoint:
                return factors.solve(block.conj().T).T.conj() / sizes
            return factors.solve((block / sizes).T, "T").T

        return TwoWayFactor(solve)

    def fallback(self) -> Backend | None:
        return PivotingSuperLU(self.matrices, self.cost)

    def with_order(self) -> DirectBackend:
        order = minimum_degree(self.matrices.stiffness)
        return self.on(self.matrices.renumbered(order, reduces_fill=True))

    def factor_entries(self) -> float:
        return self.cost.entries * (3.5 if self._fills_heavily else 2.1)

    def timing(self) -> tuple[float, float]:
        entries = self.factor_entries()
        arithmetic = self.cost.operations * (1.2e-9 if self._fills_heavily else 2.5e-10)
        setup = 1e-4 + 5e-8 * entries + arithmetic
        return setup, 2e-5 + 2e-9 * entries

    @property
    def _fills_heavily(self) -> bool:
        """Whether a solid gets minimum degree, which fills far more than nested dissection."""
        return self.cost.solid and not self.matrices.fill_reduced


class PivotingSuperLU(SuperLU):
    """LU with partial pivoting, in an order that bounds the fill whichever rows are exchanged."""

    def factorize(self, shift: complex) -> Factor:
        return self._eliminate(shift, permc_spec="COLAMD")

    def fallback(self) -> None:
        return None

    def factor_entries(self) -> float:
        return 2 * super().factor_entries()


class Custom(Backend):
    """A user's `factorize`, which gets K + σM in CSC form and in the user's numbering."""

    name = "Your linear_solver"
    exact = False
    most_threads = 1  # The user's solver may not be safe on threads.

    def __init__(self, matrices: Matrices, cost: Cost, factorize: Callable[[Any], Any]) -> None:
        super().__init__(matrices)
        self._cost = cost
        self._factorize = factorize

    def factor(self, shift: complex) -> Factor:
        matrix = self.matrices.shifted(shift).tocsc()
        made = self._factorize(matrix)
        solve = getattr(made, "solve", made)
        if not callable(solve):
            raise InputError(
                "linear_solver(matrix) must return a function b -> x, or an object with a "
                f"`solve` method, as scipy.sparse.linalg.splu does; got {reprlib.repr(made)}."
            )

        def solve_one(load: Array) -> Array:
            result = solve(load.copy())
            fits = isinstance(result, np.ndarray) and result.size == load.size
            if not fits or result.dtype.kind != load.dtype.kind:
                raise InputError(
                    f"The solver that linear_solver made must return an array of shape "
                    f"{load.shape} and type {load.dtype}, like its argument; got "
                    f"{reprlib.repr(result)}. Return the solution alone."
                )
            return np.array(result, load.dtype).ravel()

        return lambda block, _: np.array([solve_one(load) for load in block])

    def seconds(self) -> float:
        return SuperLU(self.matrices, self._cost).seconds()
