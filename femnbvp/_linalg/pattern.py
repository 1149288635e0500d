"""Matrices whose values change all the time while their pattern stays, and solves with them.

Such a matrix is held as the flat array of its values. Small and narrow ones go straight to LAPACK,
because a pencil takes longer to set up than they take to factorize.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.checks import Array
from . import make_pencil
from .backends.lapack import dense_lu, small_banded_lu
from .matrices import as_dense, inverse_order
from .pencil import Pencil, SingularShiftError

# An iterative back end may stop at this relative residual when it solves for a correction, since
# the next correction mends what is left.
CORRECTION_ACCURACY = 1e-6
# A wide band beats a sparse factor up to this size times its half width squared. The limit is
# higher for coupled stages, whose factors are dearer to set up and serve only a few solves.
BAND_WORK = 2e7
BAND_WORK_OF_STAGES = 1e8


@dataclass
class SolverContext:
    """How the linear algebra is to be done, and how much of it has been."""

    make_pencil: Callable[[Any, Any], Pencil] = make_pencil
    direct: bool = True  # whether LAPACK may replace a pencil, because no solver was asked for
    factorizations: int = 0
    solves: int = 0


@dataclass(frozen=True)
class Factors:
    """The solver for some factorized matrices, and the call that frees their memory."""

    solve: Callable[[Array], Array]
    release: Callable[[], None] = lambda: None


class _BandLayout(NamedTuple):
    order: Array  # of the unknowns, in which the band is narrow
    inverse_order: Array
    half_width: int
    places: Array  # of the values, in LAPACK's flat storage of the band


class Pattern:
    """The places of a square matrix's entries. Without a `graph` it is dense, row after row."""

    def __init__(self, size: int, graph: Any, work: SolverContext) -> None:
        self.size = size
        self.count = size * size if graph is None else int(graph.nnz)  # of the values
        self._graph = graph
        self._dense = graph is None
        self._work = work
        self._band_work = BAND_WORK
        self._first_pencil: Pencil | None = None
        self._stage_patterns: dict[int, tuple[Pattern, Array]] = {}

    @classmethod
    def of(cls, size: int, rows: Array, columns: Array, work: SolverContext) -> Pattern:
        """The pattern that has these entries, their mirror images and the diagonal."""
        graph = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))
        graph = graph + graph.T + sparse.identity(size, bool, format="csr")
        graph.sort_indices()
        return cls(size, graph, work)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The row and the column of each value."""
        if self._dense:
            return np.divmod(np.arange(self.count), self.size)
        rows = np.repeat(np.arange(self.size), np.diff(self._graph.indptr))
        return rows, self._graph.indices.astype(np.intp)

    def places(self, rows: Array, columns: Array) -> Array:
        """Where the entries with these rows and columns lie among the values."""
        own_rows, own_columns = self._entries
        keys = rows.astype(np.int64) * self.size + columns
        return np.searchsorted(own_rows.astype(np.int64) * self.size + own_columns, keys)

    @cached_property
    def diagonal(self) -> Array:
        """The places of the diagonal entries."""
        rows, columns = self._entries
        return np.flatnonzero(rows == columns)

    def scaled(self, values: Array, factors: Array) -> Array:
        """The values of D A D, where D is the diagonal matrix of the `factors`."""
        rows, columns = self._entries
        return factors[rows] * values * factors[columns]

    def values(self, matrix: Any) -> Array:
        """The values of a matrix that fits the pattern."""
        if self._dense:
            return as_dense(matrix).ravel()
        entries = sparse.coo_matrix(matrix)
        values = np.zeros(self.count, matrix.dtype)
        np.add.at(values, self.places(entries.row, entries.col), entries.data)
        return values

    def matrix(self, values: Array) -> Any:
        """The dense or sparse matrix with these values, which it does not copy."""
        if self._dense:
            return values.reshape(self.size, self.size)
        graph = self._graph
        return sparse.csr_matrix((values, graph.indices, graph.indptr), graph.shape)

    def pencil(self, mass: Array, stiffness: Array) -> Pencil:
        """The pencil of two sets of values. All pencils of a pattern share the first's ordering."""
        if self._first_pencil is not None:
            return self._first_pencil.with_matrices(self.matrix(mass), self.matrix(stiffness))
        self._first_pencil = self._work.make_pencil(self.matrix(mass), self.matrix(stiffness))
        return self._first_pencil

    @contextmanager
    def open_pencil(self, mass: Array, stiffness: Array) -> Iterator[Pencil]:
        """A pencil that keeps its factors until the end of the block, when its work is counted."""
        with self.pencil(mass, stiffness) as pencil:
            try:
                yield pencil
            finally:
                self._work.factorizations += pencil.factorizations
                self._work.solves += pencil.solves

    @property
    def uses_lapack(self) -> bool:
        """Whether `factor` calls LAPACK itself, which makes it cheap."""
        return self._work.direct and (self._dense or self._band is not None)

    def factor(self, mass: Array, stiffness: Array, shifts: Sequence[complex]) -> Factors:
        """Factors of K + σM. Their `solve` takes a block with one row for each shift σ.

        This call or the first solve raises a `SingularShiftError` for a singular matrix.
        """
        work = self._work
        work.factorizations += len(shifts)
        if not self.uses_lapack:
            pencil = self.pencil(mass, stiffness)

            def by_pencil(block: Array) -> Array:
                work.solves += len(block)
                rows = [row[None] if row.imag.any() else row.real[None] for row in block]
                return np.vstack(pencil.solve(shifts, rows, CORRECTION_ACCURACY))

            return Factors(by_pencil, pencil.release)
        solvers = [self._lu(stiffness + shift * mass if shift else stiffness) for shift in shifts]

        def by_lapack(block: Array) -> Array:
            work.solves += len(block)
            return np.array([solve(row) for solve, row in zip(solvers, block, strict=True)])

        return Factors(by_lapack)

    def factor_stages(self, blocks: Array) -> Factors:
        """Factors of a matrix of blocks (s, s, values). Their `solve` takes an array (size, s)."""
        stages = len(blocks)
        if stages not in self._stage_patterns:
            self._stage_patterns[stages] = self._interleaved(stages)
        pattern, order = self._stage_patterns[stages]
        values = blocks.ravel()[order]
        # At the shift 0 the mass matrix is not used, but a pencil must be given a valid one.
        mass = values
        if not pattern.uses_lapack:
            mass = np.zeros(pattern.count)
            mass[pattern.diagonal] = 1
        factors = pattern.factor(mass, values, [0.0])

        def solve(right: Array) -> Array:
            return factors.solve(right.reshape(1, -1)).reshape(-1, stages)

        return Factors(solve, factors.release)

    def _interleaved(self, stages: int) -> tuple[Pattern, Array]:
        """The pattern of a matrix of blocks, and the order that takes their flat values to it.

        The stages of each unknown lie side by side, so that a narrow band stays narrow.
        """
        rows, columns = self._entries
        block_rows, block_columns = np.indices((stages, stages))[..., None]
        rows = (rows * stages + block_rows).ravel()
        columns = (columns * stages + block_columns).ravel()
        size = self.size * stages
        if self._dense:
            pattern = Pattern(size, None, self._work)
        else:
            pattern = Pattern.of(size, rows, columns, self._work)
        pattern._band_work = BAND_WORK_OF_STAGES
        return pattern, np.argsort(pattern.places(rows, columns))

    @cached_property
    def _band(self) -> _BandLayout | None:
        """The layout as a band, or None if a pencil would factorize the matrix sooner."""
        order = reverse_cuthill_mckee(self._graph, symmetric_mode=True).astype(np.intp)
        inverse = inverse_order(order)
        rows, columns = (inverse[indices] for indices in self._entries)
        half_width = int((rows - columns).max())
        # A very narrow band beats any sparse factor.
        if half_width > 24 and self.size * half_width**2 > self._band_work:
            return None
        places = columns * (3 * half_width + 1) + 2 * half_width + rows - columns
        return _BandLayout(order, inverse, half_width, places)

    def _lu(self, values: Array) -> Callable[[Array], Array]:
        """The solver for one right side, from LAPACK's dense or banded factors."""
        band = None if self._dense else self._band
        if band is None:
            solve_rows, singular = dense_lu(np.array(self.matrix(values), order="F"))
        else:
            storage = np.zeros((self.size, 3 * band.half_width + 1), values.dtype)
            storage.ravel()[band.places] = values
            solve_rows, singular = small_banded_lu(storage, band.half_width, band.half_width)
        if singular:
            raise SingularShiftError(0.0)

        def solve(right: Array) -> Array:
            if band is None:
                return solve_rows(right[None])[0]
            return solve_rows(right[band.order][None])[0][band.inverse_order]

        def solve_by_parts(right: Array) -> Array:
            # Real factors would drop the imaginary part of a right side.
            if right.dtype.kind == "c" and right.imag.any():
                return solve(right.real) + 1j * solve(right.imag)
            return solve(right.real)

        return solve if values.dtype.kind == "c" else solve_by_parts
