"""Assembly: the sums of the cells' contributions, as sparse matrices and as vectors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._linalg.matrices import with_values
from .._mesh.quadrature import Points, nearby_order
from .basis import shape_batches
from .facets import Evaluable
from .space import Space


class Assembler:
    """`count` CSR matrices with an entry for every two dofs of a cell, filled in batches.

    The matrices share one sparsity pattern, which is found once.
    """

    def __init__(self, space: Space, count: int) -> None:
        pattern = _sparsity_pattern(space)
        # Positions count from 1, because an entry outside the pattern reads as 0.
        positions = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        self._positions = with_values(pattern, positions)
        self._data: list[Array] = [np.zeros(pattern.nnz) for _ in range(count)]

    def add_cells(self, dofs: Array, matrices: Sequence[Array]) -> None:
        """Add cell matrices (n, local, local) to each matrix. `dofs` has shape (n, local)."""
        local = dofs.shape[1]
        rows = np.repeat(dofs.ravel(), local)
        columns = np.tile(dofs, local).ravel()
        self.add_entries(rows, columns, matrices)

    def add_entries(self, rows: Array, columns: Array, entries: Sequence[Array]) -> None:
        """Add one array of `entries` to each of the first matrices, at the rows and columns."""
        if not len(rows):
            return
        positions = np.asarray(self._positions[rows, columns]).ravel() - 1
        if positions.min() < 0:
            raise IndexError("An entry lies outside the pattern of the matrices.")
        for index, values in enumerate(entries):
            self._data[index] = _add_at(self._data[index], positions, values)

    def matrices(self) -> list[Any]:
        return [with_values(self._positions, data) for data in self._data]


def assemble_matrix(space: Space, parts: Iterable[tuple[Array, Array]]) -> Any:
    """The CSR sum of parts (dofs, cell matrices), of shapes (n, local) and (n, local, local)."""
    assembler = Assembler(space, 1)
    for dofs, matrices in parts:
        assembler.add_cells(dofs, [matrices])
    return assembler.matrices()[0]


def assemble_vector(size: int, parts: Iterable[tuple[Array, Array]]) -> Array:
    """The sum of parts (dofs, cell vectors), both of shape (n, local)."""
    total: Array = np.zeros(size)
    for dofs, values in parts:
        total = _add_at(total, dofs.ravel(), values)
    return total


def mass_matrix(space: Space, weight: Evaluable | None = None, *, extra_order: int = 0) -> Any:
    """The matrix of ∫ weight u · v, by a rule `extra_order` degrees above what u · v needs."""
    return _product_matrix(space, weight, 0, extra_order)


def stiffness_matrix(space: Space) -> Any:
    """The matrix of ∫ ∇u : ∇v."""
    return _product_matrix(space, None, 1, 0)


def load_vector(
    space: Space, density: Callable[[Points], Array], *, extra_order: int = 0, component: int = 0
) -> Array:
    """The vector of ∫ density v, for one component of v. `density` gives values (n, q)."""
    parts = (
        (shapes.dofs, shapes.element_vectors(density(shapes.points)[None], 0, component))
        for shapes in shape_batches(space, extra_order)
    )
    return assemble_vector(space.size, parts)


def _product_matrix(space: Space, weight: Evaluable | None, order: int, extra_order: int) -> Any:
    """The matrix of ∫ weight ∇ᵏu · ∇ᵏv, where k is `order`."""

    def coefficient(points: Points) -> Array:
        values = np.ones((1, 1)) if weight is None else weight.at(points)
        return values[None, None]

    parts = (
        (shapes.dofs, shapes.element_matrices(coefficient(shapes.points), order, order))
        for shapes in shape_batches(space, extra_order)
    )
    return assemble_matrix(space, parts)


def _sparsity_pattern(space: Space) -> Any:
    """A CSR matrix with sorted indices and an entry for every two dofs that share a cell."""
    local, cell_count = space.dofs.element_dofs.shape
    dofs = space.dofs.element_dofs.take(nearby_order(space.mesh), axis=1).T.ravel()
    row_starts = local * np.arange(cell_count + 1)
    incidence = sparse.csr_matrix(
        (np.ones(len(dofs), bool), dofs, row_starts), shape=(cell_count, space.size)
    )
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    return pattern


def _add_at(total: Array, positions: Array, values: Array) -> Array:
    """`total` with the values added in place, or a complex copy once they need one."""
    if np.iscomplexobj(values) and not np.iscomplexobj(total):
        if values.imag.any():
            total = total + 0j
        else:
            values = values.real
    np.add.at(total, positions, values.ravel().astype(total.dtype, copy=False))
    return total
