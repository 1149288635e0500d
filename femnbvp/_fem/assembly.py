"""Sums of the cells' contributions: matrices on one shared pattern, and vectors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._linalg.matrices import with_values
from .._mesh.quadrature import nearby_order

if TYPE_CHECKING:
    from .space import Space


class Assembler:
    """`count` CSR matrices with an entry for every two dofs of a cell, filled in batches."""

    def __init__(self, space: Space, count: int) -> None:
        local, cells = space.dofs.element_dofs.shape
        dofs = space.dofs.element_dofs.take(nearby_order(space.mesh), axis=1).T.ravel()
        incidence = sparse.csr_matrix(
            (np.ones(len(dofs), bool), dofs, local * np.arange(cells + 1)), (cells, space.size)
        )
        pattern = incidence.T.tocsr() @ incidence
        pattern.sort_indices()
        # Numbered from 1, since an entry outside the pattern reads as 0.
        numbers = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        self._positions = with_values(pattern, numbers)
        self._data: list[Array] = [np.zeros(pattern.nnz) for _ in range(count)]

    def add_cells(self, dofs: Array, matrices: Sequence[Array]) -> None:
        """Add cell matrices (n, local, local) to each matrix. `dofs` has shape (n, local)."""
        local = dofs.shape[1]
        self.add_entries(np.repeat(dofs.ravel(), local), np.tile(dofs, local).ravel(), matrices)

    def add_entries(self, rows: Array, columns: Array, entries: Sequence[Array]) -> None:
        if not len(rows):
            return
        positions = np.asarray(self._positions[rows, columns]).ravel() - 1
        if positions.min() < 0:
            raise IndexError("An entry lies outside the pattern of the matrices.")
        for k, values in enumerate(entries):
            self._data[k] = _added(self._data[k], positions, values)

    def matrices(self) -> list[Any]:
        return [with_values(self._positions, data) for data in self._data]


def assembled_vector(size: int, parts: Iterable[tuple[Array, Array]]) -> Array:
    """The sum of parts (dofs, values), both of shape (n, local)."""
    total: Array = np.zeros(size)
    for dofs, values in parts:
        total = _added(total, dofs.ravel(), values)
    return total


def _added(total: Array, positions: Array, values: Array) -> Array:
    """`total` with the values added in place, or a complex copy once they need one."""
    if np.iscomplexobj(values) and not np.iscomplexobj(total):
        total, values = (total + 0j, values) if values.imag.any() else (total, values.real)
    np.add.at(total, positions, values.ravel().astype(total.dtype, copy=False))
    return total
