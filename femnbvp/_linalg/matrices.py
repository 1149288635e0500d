"""M and K on one sparsity pattern, so that only values change from shift to shift."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.checks import EPS, Array
from .._numerics.sequences import fixed_noise

# Assembly leaves up to this much rounding in a row, relative to the row's size: as an asymmetry,
# or as a row sum that should be zero. It is tuned on benchmarks/surveys/linear.py.
ASSEMBLY_ROUNDING = 32 * EPS


@dataclass(frozen=True, eq=False)
class Renumbering:
    """From the caller's numbering to that of a back end."""

    order: Array  # the caller's number for each row
    pattern: Any  # the caller's CSR pattern
    places: Array  # where each renumbered entry is stored in that pattern
    reduces_fill: bool  # whether a factorization can do without an ordering of its own

    @cached_property
    def inverse(self) -> Array:
        return inverse_order(self.order)


@dataclass(frozen=True, eq=False)
class Matrices:
    """Two dense arrays, or two CSR matrices that share their sorted index arrays."""

    mass: Any
    stiffness: Any
    hermitian: bool
    renumbering: Renumbering | None = None

    @property
    def fill_reduced(self) -> bool:
        return bool(self.renumbering and self.renumbering.reduces_fill)

    @property
    def size(self) -> int:
        return int(self.stiffness.shape[0])

    @property
    def real(self) -> bool:
        return "c" not in (self.mass.dtype.kind, self.stiffness.dtype.kind)

    @cached_property
    def _row_sums(self) -> tuple[Array, Array]:
        return row_sums(self.mass), row_sums(self.stiffness)

    def row_sizes(self, shifts: Any) -> Array:
        """The sums of |K| + |σ||M| along the rows, on a new last axis."""
        mass, stiffness = self._row_sums
        return stiffness + np.multiply.outer(np.abs(shifts), mass)

    def shifted(self, shift: complex) -> Any:
        """K + σM."""
        if not sparse.issparse(self.stiffness):
            return self.stiffness + shift * self.mass
        return with_values(self.stiffness, self.stiffness.data + shift * self.mass.data)

    def shifted_view(self, shift: complex) -> Any:
        """K + σM, which is not to be modified."""
        return self.shifted(shift) if shift else self.stiffness

    def product(self, shift: complex) -> Callable[[Array], Array]:
        """The function that multiplies each row of a block by K + σM."""
        return partial(times, self.shifted_view(shift))

    def term_sizes(self, shift: complex, block: Array) -> Array:
        """(|K| + |σ||M|) |x| for each row x: the product with K + σM, had nothing cancelled."""
        sizes = np.abs(block)
        of_mass = times(magnitudes(self.mass), sizes)
        return times(magnitudes(self.stiffness), sizes) + abs(shift) * of_mass

    def peaks(self, block: Array) -> Array:
        """The largest magnitude in each vector."""
        return np.abs(block).max(axis=-1, initial=0.0)

    def renumbered(self, order: Array, reduces_fill: bool = False) -> Matrices:
        """The sparse matrices with row and column order[i] in place i."""
        # A matrix whose values number its entries is renumbered, and then tells where each was.
        entries = np.arange(self.stiffness.nnz, dtype=self.stiffness.indptr.dtype)
        moved = with_values(self.stiffness, entries)[order]
        moved.indices = inverse_order(order).astype(moved.indices.dtype).take(moved.indices)
        moved.has_sorted_indices = False
        moved.sort_indices()
        places = moved.data
        mass = with_values(moved, self.mass.data.take(places))
        stiffness = with_values(moved, self.stiffness.data.take(places))
        earlier = self.renumbering
        if earlier is None:
            renumbering = Renumbering(order, self.stiffness, places, reduces_fill)
        else:
            renumbering = Renumbering(
                earlier.order[order], earlier.pattern, earlier.places[places], reduces_fill
            )
        return Matrices(mass, stiffness, self.hermitian, renumbering)

    def revalued(self, mass: Any, stiffness: Any, hermitian: bool) -> Matrices | None:
        """Other matrices in this numbering, if they have the pattern that these were made from."""
        if not (sparse.issparse(self.stiffness) and sparse.issparse(stiffness)):
            return None
        given = on_one_pattern(mass, stiffness, hermitian)
        renumbering = self.renumbering
        original = renumbering.pattern if renumbering else self.stiffness
        if not _same_pattern(given.stiffness, original):
            return None
        if renumbering is None:
            return given
        mass = with_values(self.stiffness, given.mass.data.take(renumbering.places))
        stiffness = with_values(self.stiffness, given.stiffness.data.take(renumbering.places))
        return Matrices(mass, stiffness, hermitian, renumbering)

    @cached_property
    def adjoint(self) -> Matrices:
        """M and Kᴴ, in the same numbering."""
        mass = self.mass.conj().T
        stiffness = self.stiffness.conj().T
        if sparse.issparse(stiffness):
            mass = mass.tocsr()
            stiffness = stiffness.tocsr()
        return Matrices(mass, stiffness, self.hermitian, self.renumbering)

    def narrow_order(self) -> Array:
        """The reverse Cuthill–McKee order, which also helps the cache and minimum degree.

        Cuthill and McKee, Proc. 24th ACM National Conference (1969).
        """
        pattern = self.stiffness
        if not self.hermitian:
            pattern = with_values(pattern, np.ones(pattern.nnz, bool))
        return np.asarray(reverse_cuthill_mckee(pattern, symmetric_mode=self.hermitian), np.intp)

    def row_bandwidths(self, order: Array) -> tuple[Array, Array]:
        """How far each sparse row would extend to the left and to the right of the diagonal."""
        rows = inverse_order(order)
        starts = self.stiffness.indptr[:-1]
        columns = rows.take(self.stiffness.indices)
        first = np.minimum.reduceat(columns, starts)
        last = np.maximum.reduceat(columns, starts)
        return rows - first, last - rows

    def permute(self, block: Array) -> Array:
        """Vectors in the caller's numbering, brought to that of these matrices."""
        return block.take(self.renumbering.order, axis=-1) if self.renumbering else block

    def unpermute(self, block: Array) -> Array:
        """The inverse of `permute`."""
        return block.take(self.renumbering.inverse, axis=-1) if self.renumbering else block


def inverse_order(order: Array) -> Array:
    """The place of each number in a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def on_one_pattern(mass: Any, stiffness: Any, hermitian: bool) -> Matrices:
    """Both matrices as sparse ones, each with zeros where only the other has an entry."""
    mass = _canonical(mass)
    stiffness = _canonical(stiffness)
    if _same_pattern(mass, stiffness):
        return Matrices(with_values(stiffness, mass.data), stiffness, hermitian)
    # In the sum, the real part numbers the entries of M from 1 and the imaginary part those of K.
    # A 0 marks an entry that the matrix lacks.
    mass_numbers = with_values(mass, np.arange(1.0, mass.nnz + 1))
    stiffness_numbers = with_values(stiffness, 1j * np.arange(1, stiffness.nnz + 1))
    union = mass_numbers + stiffness_numbers
    mass_values = np.append(0.0, mass.data)[union.data.real.astype(np.intp)]
    stiffness_values = np.append(0.0, stiffness.data)[union.data.imag.astype(np.intp)]
    return Matrices(
        with_values(union, mass_values), with_values(union, stiffness_values), hermitian
    )


def _same_pattern(one: Any, other: Any) -> bool:
    pairs = (one.indptr, other.indptr), (one.indices, other.indices)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def as_csr(matrix: Any) -> Any:
    return matrix if type(matrix) is sparse.csr_matrix else sparse.csr_matrix(matrix)


def _canonical(matrix: Any) -> Any:
    matrix = as_csr(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def with_values(pattern: Any, values: Array) -> Any:
    """A CSR matrix that shares the index arrays of `pattern`."""
    if type(pattern) is not sparse.csr_matrix or len(values) != len(pattern.indices):
        return sparse.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)
    matrix = copy.copy(pattern)  # The constructor's checks take longer than a small product.
    matrix.data = values
    return matrix


def magnitudes(matrix: Any) -> Any:
    """|matrix|. SciPy's `abs` would sort the indices of its argument in place."""
    return with_values(matrix, np.abs(matrix.data)) if sparse.issparse(matrix) else np.abs(matrix)


def per_entry(matrix: Any, of_rows: Array) -> Array:
    """A value for each row of a CSR matrix, repeated for each entry that the row stores."""
    return np.repeat(of_rows, np.diff(matrix.indptr))


def entry_rows(matrix: Any) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return per_entry(matrix, np.arange(matrix.shape[0], dtype=matrix.indices.dtype))


def row_sums(matrix: Any) -> Array:
    """The sum of the magnitudes along each row."""
    return np.asarray(magnitudes(matrix) @ np.ones(matrix.shape[1]))


def is_hermitian(matrix: Any) -> bool:
    """Whether the matrix and its adjoint do the same to an irregular vector, to rounding."""
    probe = fixed_noise(matrix.shape[0])
    difference = matrix @ probe - (matrix.T @ probe).conj()
    return bool((np.abs(difference) <= ASSEMBLY_ROUNDING * row_sums(matrix)).all())


def times(matrix: Any, block: Array) -> Array:
    """The matrix times each row of `block`."""
    if block.dtype.kind == "c" and matrix.dtype.kind != "c":
        # SciPy would copy the real matrix to a complex one for every product.
        result = np.empty(block.shape, complex)
        result.real = times(matrix, block.real)
        result.imag = times(matrix, block.imag)
        return result
    if isinstance(matrix, np.ndarray):
        return block @ matrix.T
    if len(block) == 1:
        return (matrix @ block[0])[None]
    # Long vectors are quicker to multiply one at a time than to transpose.
    if len(block) and block.shape[1] > 5000:
        return np.array([matrix @ row for row in block])
    return np.ascontiguousarray((matrix @ np.ascontiguousarray(block.T)).T)
