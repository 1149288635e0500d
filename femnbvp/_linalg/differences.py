"""K u as Σⱼ Kᵢⱼ (uⱼ − uᵢ) + sᵢ uᵢ, where s holds the row sums of K.

Conduction does nothing to a constant, but its rounded matrix does. A plain product therefore errs
by ε |K| |u|, which is large in kelvin, in a good conductor and in small cells. This one errs by
ε |K| times the differences between neighbours. Keeping the row sums apart from the entries is
the idea of Alfa, Xue and Ye (Math. Comp. 71, 2002).
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .matrices import ASSEMBLY_ROUNDING


class DifferenceForm:
    """A CSR matrix, and the part of its row sums that is `known` without cancellation."""

    def __init__(self, matrix: Any, known: Array) -> None:
        self._matrix = matrix
        self._known = known
        self._lengths = np.diff(matrix.indptr)

    def _summed(self, entries: Array) -> Array:
        """The sum along each row of values that are stored like those of the matrix."""
        filled = self._lengths > 0
        sums = np.zeros(len(filled), entries.dtype)
        sums[filled] = np.add.reduceat(entries, self._matrix.indptr[:-1][filled])
        return sums

    @cached_property
    def _row_sums(self) -> tuple[Array, Array]:
        """The row sums s, and the size of the terms that cancelled in each."""
        others = self._summed(self._matrix.data) - self._known
        sizes = self._summed(np.abs(self._matrix.data))
        # A remainder as small as the rounding of assembly is taken to be exactly zero.
        genuine = np.abs(others) > ASSEMBLY_ROUNDING * sizes
        return self._known + genuine * others, np.abs(self._known) + genuine * sizes

    def times(self, vector: Array, level: complex = 0.0) -> tuple[Array, Array]:
        """K (level + vector), and the size of the terms in each entry of that."""
        sums, sum_sizes = self._row_sums
        product = sums * (level + vector)
        sizes = sum_sizes * np.abs(level + vector)
        if not vector.any():
            return product, sizes
        terms = vector.take(self._matrix.indices).astype(product.dtype, copy=False)
        terms -= vector.repeat(self._lengths)
        terms *= self._matrix.data
        return product + self._summed(terms), sizes + self._summed(np.abs(terms))
