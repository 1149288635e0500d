"""The unknowns that are left once Dirichlet and periodic conditions have taken their dofs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._linalg.matrices import with_values


@dataclass(frozen=True, eq=False)
class Constraints:
    """u = P y + lift, where P copies each unknown yᵢ to the dofs that have the number i.

    Vectors are on the last axis. Without `numbers`, every dof is an unknown.
    """

    numbers: Array | None = None  # (dofs,), with −1 for a dof that has a Dirichlet value
    periodic_facets: Array = field(default_factory=lambda: np.zeros((2, 0), int))  # (2, pairs)

    @cached_property
    def free(self) -> Array | slice:
        """One dof for each unknown."""
        if self.numbers is None:
            return slice(None)
        if self._prolongation is None:
            return np.flatnonzero(self.numbers >= 0)
        distinct, first = np.unique(self.numbers, return_index=True)
        return first[distinct >= 0]

    @cached_property
    def fixed(self) -> Array:
        """The dofs that have a Dirichlet value."""
        return np.zeros(0, int) if self.numbers is None else np.flatnonzero(self.numbers < 0)

    @cached_property
    def _prolongation(self) -> Any:
        """P, or None if it only leaves out the fixed dofs."""
        if self.numbers is None:
            return None
        dofs = np.flatnonzero(self.numbers >= 0)
        count = self.numbers.max() + 1
        if np.array_equal(self.numbers[dofs], np.arange(count)):
            return None
        positions = (dofs, self.numbers[dofs])
        return sparse.csr_matrix((np.ones(len(dofs)), positions), shape=(len(self.numbers), count))

    def restrict(self, values: Array) -> Array:
        """The unknowns of functions. An unknown that several dofs share is their mean."""
        if self.numbers is None:
            return np.ascontiguousarray(values)
        if self._prolongation is None:
            return values.take(np.asarray(self.free), axis=-1)
        return self.restrict_loads(values) / self._prolongation.getnnz(axis=0)

    def restrict_loads(self, loads: Array) -> Array:
        """Pᵀ times loads, or any other linear functionals of the dofs."""
        if self._prolongation is None:
            return self.restrict(loads)
        return np.ascontiguousarray(loads @ self._prolongation)

    def restrict_columns(self, matrix: Any) -> Any:
        """The matrix times P."""
        if self.numbers is None:
            return matrix
        return matrix[:, self.free] if self._prolongation is None else matrix @ self._prolongation

    def restrict_matrix(self, matrix: Any) -> Any:
        """Pᵀ A P."""
        if self.numbers is None:
            return matrix
        if self._prolongation is None:
            return matrix[self.free][:, self.free]
        return (self._prolongation.T @ matrix @ self._prolongation).tocsr()

    def restrict_pair(self, one: Any, other: Any) -> tuple[Any, Any]:
        """Pᵀ A P for two matrices. If they share a CSR pattern, so do the results."""
        numbers = self.numbers
        if numbers is None or self._prolongation is not None or not _share_pattern(one, other):
            return self.restrict_matrix(one), self.restrict_matrix(other)
        # An entry is kept if both its row and its column are free.
        columns = numbers.astype(one.indices.dtype)[one.indices]
        in_free_row = np.repeat(numbers >= 0, np.diff(one.indptr))
        kept = (columns >= 0) & in_free_row
        # Each free row starts earlier by the number of entries that are dropped before it.
        free = np.asarray(self.free)
        starts = one.indptr[np.append(free, len(numbers))]
        starts -= np.flatnonzero(~kept).searchsorted(starts).astype(starts.dtype)
        first = sparse.csr_matrix((one.data[kept], columns[kept], starts), shape=(len(free),) * 2)
        return first, with_values(first, other.data[kept])

    def prolong(self, unknowns: Array) -> Array:
        """P times unknowns: functions on all dofs, which are zero on the fixed ones."""
        if self.numbers is None:
            return unknowns
        if not unknowns.shape[-1]:
            return np.zeros((*unknowns.shape[:-1], len(self.numbers)), unknowns.dtype)
        values = unknowns.take(self.numbers, axis=-1)
        values[..., self.fixed] = 0
        return values


def _share_pattern(one: Any, other: Any) -> bool:
    return bool(one.indices is other.indices and one.indptr is other.indptr)
