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

# Tuned: assembly leaves this much asymmetry, relative to the size of a row.
SYMMETRY_TOLERANCE = 32 * EPS
# Tuned: longer vectors are multiplied one at a time, which is quicker than transposing them.
LONG_VECTOR = 5000


@dataclass(frozen=True, eq=False)
class Renumbering:
    """From the caller's numbering to that of a back end."""

    order: Array  # the caller's number for each row
    pattern: Any  # the caller's
    places: Array  # in that pattern, of each renumbered entry
    reduces_fill: bool  # so that a factorization needs no ordering of its own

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
        return np.asarray(stiffness + np.multiply.outer(np.abs(shifts), mass))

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
        """The same product without cancellation, (|K| + |σ||M|) |x|."""
        mass, stiffness = (times(magnitudes(m), np.abs(block)) for m in (self.mass, self.stiffness))
        return np.asarray(stiffness + abs(shift) * mass)

    def peaks(self, block: Array) -> Array:
        """The largest magnitude in each vector."""
        return np.asarray(np.abs(block).max(axis=-1, initial=0.0))

    def renumbered(self, order: Array, reduces_fill: bool = False) -> Matrices:
        """The sparse matrices with row and column order[i] in place i."""
        pattern, before = self.stiffness, self.renumbering
        places = with_values(pattern, np.arange(pattern.nnz, dtype=pattern.indptr.dtype))[order]
        places.indices = inverse_order(order).astype(places.indices.dtype).take(places.indices)
        places.has_sorted_indices = False
        places.sort_indices()
        mass, stiffness = (
            with_values(places, matrix.data.take(places.data)) for matrix in (self.mass, pattern)
        )
        if before:
            known = before.order[order], before.pattern, before.places[places.data]
        else:
            known = order, pattern, places.data
        return Matrices(mass, stiffness, self.hermitian, Renumbering(*known, reduces_fill))

    def revalued(self, mass: Any, stiffness: Any, hermitian: bool) -> Matrices | None:
        """Other matrices in this numbering, if they have the pattern that these were made from."""
        if not (sparse.issparse(self.stiffness) and sparse.issparse(stiffness)):
            return None
        given, known = on_one_pattern(mass, stiffness, hermitian), self.renumbering
        if not _same_pattern(given.stiffness, known.pattern if known else self.stiffness):
            return None
        if known is None:
            return given
        mass, stiffness = (
            with_values(self.stiffness, matrix.data.take(known.places))
            for matrix in (given.mass, given.stiffness)
        )
        return Matrices(mass, stiffness, hermitian, known)

    @cached_property
    def adjoint(self) -> Matrices:
        """M and Kᴴ, in the same numbering."""
        mass, stiffness = self.mass.conj().T, self.stiffness.conj().T
        if sparse.issparse(stiffness):
            mass, stiffness = mass.tocsr(), stiffness.tocsr()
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
        rows, starts = inverse_order(order), self.stiffness.indptr[:-1]
        columns = rows.take(self.stiffness.indices)
        first, last = np.minimum.reduceat(columns, starts), np.maximum.reduceat(columns, starts)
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
    mass, stiffness = _canonical(mass), _canonical(stiffness)
    if _same_pattern(mass, stiffness):
        return Matrices(with_values(stiffness, mass.data), stiffness, hermitian)
    # The real and imaginary parts number the entries of the two, with 0 for none.
    union = with_values(mass, np.arange(1.0, mass.nnz + 1)) + with_values(
        stiffness, 1j * np.arange(1, stiffness.nnz + 1)
    )
    return Matrices(
        with_values(union, np.append(0.0, mass.data)[union.data.real.astype(np.intp)]),
        with_values(union, np.append(0.0, stiffness.data)[union.data.imag.astype(np.intp)]),
        hermitian,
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
    matrix = copy.copy(pattern)  # the constructor's checks take longer than a small product
    matrix.data = values
    return matrix


def magnitudes(matrix: Any) -> Any:
    """|matrix|. SciPy's `abs` would sort the indices of its argument in place."""
    return with_values(matrix, np.abs(matrix.data)) if sparse.issparse(matrix) else np.abs(matrix)


def row_sums(matrix: Any) -> Array:
    """The sum of the magnitudes along each row."""
    return np.asarray(magnitudes(matrix) @ np.ones(matrix.shape[1]))


def is_hermitian(matrix: Any) -> bool:
    """Whether the matrix and its adjoint do the same to an irregular vector, to rounding."""
    probe = np.sin(np.arange(1.0, matrix.shape[0] + 1) ** 2)
    difference = matrix @ probe - (matrix.T @ probe).conj()
    return bool((np.abs(difference) <= SYMMETRY_TOLERANCE * row_sums(matrix)).all())


def times(matrix: Any, block: Array) -> Array:
    """The matrix times each row of `block`."""
    if block.dtype.kind == "c" and matrix.dtype.kind != "c":
        # Part by part, or the matrix would be copied to complex for every product.
        result = np.empty(block.shape, complex)
        result.real, result.imag = times(matrix, block.real), times(matrix, block.imag)
        return result
    if isinstance(matrix, np.ndarray):
        return np.asarray(block @ matrix.T)
    if len(block) == 1:
        return np.asarray(matrix @ block[0])[None]
    if len(block) and block.shape[1] > LONG_VECTOR:
        return np.array([matrix @ row for row in block])
    return np.ascontiguousarray((matrix @ np.ascontiguousarray(block.T)).T)
