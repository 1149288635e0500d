"""M and K on one sparsity pattern, so that only values change from shift to shift."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.checks import EPS, Array

# Assembly leaves this much asymmetry, relative to the size of a row.
SYMMETRY_TOLERANCE = 32 * EPS
# Longer vectors are multiplied one at a time, which is quicker than transposing them.
LONG_VECTOR = 5000


@dataclass(frozen=True, eq=False)
class Renumbering:
    """The caller's sparsity pattern, and the place in it of each renumbered entry."""

    pattern: Any
    places: Array


@dataclass(frozen=True, eq=False)
class Matrices:
    """Two dense arrays, or two CSR matrices that share their sorted index arrays."""

    mass: Any
    stiffness: Any
    hermitian: bool
    order: Array | None = None  # the caller's number for each row, if they are renumbered
    renumbering: Renumbering | None = None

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

    def product(self, shift: complex) -> Callable[[Array], Array]:
        """The function that multiplies each row of a block by K + σM."""
        return partial(times, self.shifted(shift))

    def term_sizes(self, shift: complex, block: Array) -> Array:
        """The same product without cancellation, (|K| + |σ||M|) |x|."""
        mass, stiffness = (times(magnitudes(m), np.abs(block)) for m in (self.mass, self.stiffness))
        return np.asarray(stiffness + abs(shift) * mass)

    def peaks(self, block: Array) -> Array:
        """The largest magnitude in each vector."""
        return np.asarray(np.abs(block).max(axis=-1, initial=0.0))

    def renumbered(self, order: Array) -> Matrices:
        """The sparse matrices with row and column order[i] in place i."""
        places = with_values(self.stiffness, np.arange(self.stiffness.nnz))[order]
        places.indices = np.argsort(order).astype(places.indices.dtype)[places.indices]
        places.has_sorted_indices = False
        places.sort_indices()
        before = self.renumbering
        return Matrices(
            with_values(places, self.mass.data[places.data]),
            with_values(places, self.stiffness.data[places.data]),
            self.hermitian,
            order if self.order is None else self.order[order],
            Renumbering(before.pattern, before.places[places.data])
            if before
            else Renumbering(self.stiffness, places.data),
        )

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
            with_values(self.stiffness, matrix.data[known.places])
            for matrix in (given.mass, given.stiffness)
        )
        return Matrices(mass, stiffness, hermitian, self.order, known)

    @cached_property
    def adjoint(self) -> Matrices:
        """M and Kᴴ, in the same numbering."""
        mass, stiffness = self.mass.conj().T, self.stiffness.conj().T
        if sparse.issparse(stiffness):
            mass, stiffness = mass.tocsr(), stiffness.tocsr()
        return Matrices(mass, stiffness, self.hermitian, self.order)

    def bandwidth_reduced(self) -> Matrices:
        """Renumbered to a narrow band, which also helps the cache and minimum-degree orderings."""
        graph = with_values(self.stiffness, np.ones(self.stiffness.nnz, bool))
        return self.renumbered(reverse_cuthill_mckee(graph, symmetric_mode=self.hermitian))

    def row_bandwidths(self) -> tuple[Array, Array]:
        """How far each sparse row extends to the left and to the right of the diagonal."""
        rows, starts, columns = np.arange(self.size), self.stiffness.indptr, self.stiffness.indices
        return rows - columns[starts[:-1]], columns[starts[1:] - 1] - rows

    def permute(self, block: Array) -> Array:
        """Vectors in the caller's numbering, brought to that of these matrices."""
        return block if self.order is None else block.take(self.order, axis=-1)

    def unpermute(self, block: Array) -> Array:
        """The inverse of `permute`."""
        return block if self.order is None else block.take(self._places, axis=-1)

    @cached_property
    def _places(self) -> Array:
        return np.argsort(np.asarray(self.order))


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
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def _canonical(matrix: Any) -> Any:
    matrix = sparse.csr_matrix(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def with_values(pattern: Any, values: Array) -> Any:
    """A CSR matrix that shares the index arrays of `pattern`."""
    return sparse.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def magnitudes(matrix: Any) -> Any:
    """|matrix|. SciPy's `abs` would sort the indices of its argument in place."""
    return with_values(matrix, np.abs(matrix.data)) if sparse.issparse(matrix) else np.abs(matrix)


def row_sums(matrix: Any) -> Array:
    """The sum of the magnitudes along each row."""
    return np.asarray(magnitudes(matrix) @ np.ones(matrix.shape[1]))


def is_hermitian(matrix: Any) -> bool:
    """Whether the matrix and its adjoint do the same to an irregular vector, to rounding."""
    probe = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    difference = matrix @ probe - (matrix.T @ probe).conj()
    return bool((np.abs(difference) <= SYMMETRY_TOLERANCE * row_sums(matrix)).all())


def times(matrix: Any, block: Array) -> Array:
    """The matrix times each row of `block`."""
    if np.iscomplexobj(block) and matrix.dtype.kind != "c":
        # Part by part, or the matrix would be copied to complex for every product.
        result = np.empty(block.shape, complex)
        result.real, result.imag = times(matrix, block.real), times(matrix, block.imag)
        return result
    if sparse.issparse(matrix) and len(block) > 1 and block.shape[1] > LONG_VECTOR:
        return np.array([matrix @ row for row in block])
    return np.ascontiguousarray((matrix @ np.ascontiguousarray(block.T)).T)
