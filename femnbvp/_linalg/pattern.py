"""Matrices whose values change all the time while their pattern stays, and solves with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.checks import Array
from . import make_pencil
from .pencil import Pencil, SingularShiftError

# Tuned (benchmarks/varying.py). A pencil takes a millisecond to set up, which is more than LAPACK
# needs for a band with up to this many operations, or of up to this width.
BAND_OPERATIONS = 2e7
NARROW_BAND = 24
# An iterative back end may stop here, since Newton's method corrects what is left. Tuned.
NEWTON_ACCURACY = 1e-6


@dataclass
class SolverContext:
    """How the linear algebra is to be done, and how much of it has been."""

    make_pencil: Callable[[Any, Any], Pencil] = make_pencil
    direct: bool = True  # whether LAPACK may stand in for that, as no solver was asked for
    factorizations: int = 0
    solves: int = 0


@dataclass(frozen=True)
class Factors:
    """Solves with K + σM for a few shifts, one row of the block for each."""

    solve: Callable[[Array], Array]
    release: Callable[[], None] = lambda: None


class Pattern:
    """The places of a square matrix's entries. Without a `graph` it is dense, row after row."""

    def __init__(self, size: int, graph: Any, work: SolverContext) -> None:
        self.size, self.work, self._graph = size, work, graph
        self.dense = graph is None
        self.count = size * size if graph is None else int(graph.nnz)
        self._pencil: Pencil | None = None
        self._coupled: dict[int, tuple[Pattern, Array]] = {}

    @classmethod
    def of(cls, size: int, rows: Array, columns: Array, work: SolverContext) -> Pattern:
        """The pattern that has these entries, their mirror images and the diagonal."""
        graph = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))
        graph = graph + graph.T + sparse.identity(size, bool, format="csr")
        graph.sort_indices()
        return cls(size, graph, work)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        if self.dense:
            return np.divmod(np.arange(self.count), self.size)
        rows = np.repeat(np.arange(self.size), np.diff(self._graph.indptr))
        return rows, self._graph.indices.astype(np.intp)

    def places(self, rows: Array, columns: Array) -> Array:
        """Where entries are among the values."""
        own_rows, own_columns = self._entries
        keys = rows.astype(np.int64) * self.size + columns
        return np.searchsorted(own_rows * self.size + own_columns, keys)

    @cached_property
    def diagonal(self) -> Array:
        """The places of the diagonal."""
        return np.flatnonzero(np.equal(*self._entries))

    def scaled(self, values: Array, factors: Array) -> Array:
        """With both the rows and the columns multiplied."""
        rows, columns = self._entries
        return np.asarray(factors[rows] * values * factors[columns])

    def values(self, matrix: Any) -> Array:
        """The values of a matrix that fits the pattern."""
        if self.dense:
            return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix).ravel()
        entries, values = sparse.coo_matrix(matrix), np.zeros(self.count, matrix.dtype)
        np.add.at(values, self.places(entries.row, entries.col), entries.data)
        return values

    def matrix(self, values: Array) -> Any:
        if self.dense:
            return values.reshape(self.size, self.size)
        graph = self._graph
        return sparse.csr_matrix((values, graph.indices, graph.indptr), graph.shape)

    def pencil(self, mass: Array, stiffness: Array) -> Pencil:
        """The pencil of two sets of values. All pencils of a pattern share its ordering."""
        matrices = self.matrix(mass), self.matrix(stiffness)
        if self._pencil is not None:
            return self._pencil.with_matrices(*matrices)
        self._pencil = self.work.make_pencil(*matrices)
        return self._pencil

    @property
    def quick(self) -> bool:
        """Whether LAPACK is called directly."""
        return self.work.direct and (self.dense or self._band is not None)

    def factor(self, mass: Array, stiffness: Array, shifts: Sequence[complex]) -> Factors:
        """Factors of K + σM. They, or their first solve, may raise a `SingularShiftError`."""
        work = self.work
        work.factorizations += len(shifts)
        if not self.quick:
            pencil = self.pencil(mass, stiffness)

            def by_pencil(block: Array) -> Array:
                work.solves += len(block)
                rows = [row[None] if row.imag.any() else row.real[None] for row in block]
                return np.vstack(pencil.solve(shifts, rows, NEWTON_ACCURACY))

            return Factors(by_pencil, pencil.release)
        factorize = self._dense_lu if self.dense else self._banded_lu
        solvers = [factorize(stiffness + shift * mass if shift else stiffness) for shift in shifts]

        def by_lapack(block: Array) -> Array:
            work.solves += len(block)
            return np.array([solve(row) for solve, row in zip(solvers, block, strict=True)])

        return Factors(by_lapack)

    def factor_stages(self, blocks: Array) -> Factors:
        """Factors of the matrix of (s, s) such blocks, to solve for one array (size, s)."""
        stages = len(blocks)
        if stages not in self._coupled:
            self._coupled[stages] = self._interleaved(stages)
        pattern, order = self._coupled[stages]
        values = blocks.ravel()[order]
        identity = values if pattern.quick else pattern.values(sparse.identity(pattern.size))
        factors = pattern.factor(identity, values, [0.0])
        return Factors(
            lambda right: factors.solve(right.reshape(1, -1)).reshape(-1, stages), factors.release
        )

    def _interleaved(self, stages: int) -> tuple[Pattern, Array]:
        """With the stages of an unknown side by side, a narrow band stays narrow."""
        (rows, columns), (i, j) = self._entries, np.indices((stages, stages))[..., None]
        rows, columns = (rows * stages + i).ravel(), (columns * stages + j).ravel()
        size = self.size * stages
        if self.dense:
            return Pattern(size, None, self.work), np.argsort(rows * size + columns)
        pattern = Pattern.of(size, rows, columns, self.work)
        return pattern, np.argsort(pattern.places(rows, columns))

    def _dense_lu(self, values: Array) -> Callable[[Array], Array]:
        getrf, getrs = linalg.get_lapack_funcs(("getrf", "getrs"), (values,))
        factors, pivots, info = getrf(self.matrix(values))
        if info:
            raise SingularShiftError(0.0)
        return _for_any_type(lambda right: getrs(factors, pivots, right)[0], values)

    @cached_property
    def _band(self) -> tuple[Array, Array, int, Array] | None:
        """An order and its inverse, the bandwidth, and each entry's place in LAPACK's layout."""
        order = reverse_cuthill_mckee(self._graph, symmetric_mode=True).astype(np.intp)
        inverse = np.argsort(order)
        rows, columns = (inverse[index] for index in self._entries)
        width = int((rows - columns).max())
        if width > NARROW_BAND and self.size * width**2 > BAND_OPERATIONS:
            return None
        return order, inverse, width, columns * (3 * width + 1) + 2 * width + rows - columns

    def _banded_lu(self, values: Array) -> Callable[[Array], Array]:
        assert self._band is not None
        order, inverse, width, places = self._band
        band = np.zeros((self.size, 3 * width + 1), values.dtype)
        band.ravel()[places] = values
        gbtrf, gbtrs = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (values,))
        factors, pivots, info = gbtrf(band.T, width, width, overwrite_ab=True)
        if info:
            raise SingularShiftError(0.0)
        return _for_any_type(
            lambda right: gbtrs(factors, width, width, right[order], pivots)[0][inverse], values
        )


def _for_any_type(solve: Callable[[Array], Array], values: Array) -> Callable[[Array], Array]:
    """LAPACK's real routines would drop an imaginary part."""
    if np.iscomplexobj(values):
        return solve

    def by_parts(right: Array) -> Array:
        if right.dtype.kind == "c" and right.imag.any():
            return np.asarray(solve(right.real) + 1j * solve(right.imag))
        return solve(right.real)

    return by_parts
