"""M and K with all that is found from them alone, which the pencils of an equation share."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .backends.base import Backend
from .backends.choice import choose_backend, choose_mass_backend, mesh_mass_backend
from .dissection import MeshTopology
from .matrices import as_csr, as_dense, is_hermitian, magnitudes

# Tuned by benchmarks/targets.py. Up to this size a dense product is quicker than the call of a
# sparse one, and from the next on the analysis is worth a thread of its own.
DENSE_PRODUCT_SIZE = 150
LARGE_SIZE = 1 << 14


class AnalysedMatrices:
    """A `mass` of None is the identity. `like` has other values, perhaps on the same pattern."""

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        linear_solver: Any,
        dimension: int | None,
        cells: MeshTopology | None,
        like: Backend | None = None,
    ) -> None:
        self.size = int(stiffness.shape[0])
        self.mass = _floating(sparse.identity(self.size) if mass is None else mass)
        self.stiffness = _floating(stiffness)
        self.hermitian = is_hermitian(self.stiffness)
        self._choices, self._like = (linear_solver, dimension, cells), like
        self._backend: Backend | None = None
        self._lock = threading.Lock()

    def with_matrices(self, mass: Any, stiffness: Any) -> "AnalysedMatrices":
        return AnalysedMatrices(mass, stiffness, *self._choices, self.backend().ordered())

    @property
    def analysed(self) -> bool:
        return self._backend is not None

    def backend(self) -> Backend:
        """It is chosen, and the unknowns are ordered, at the first call."""
        with self._lock:
            if self._backend is None:
                given = self.mass, self.stiffness, self.hermitian
                if self._like and (same := self._like.matrices.revalued(*given)):
                    self._backend = self._like.on(same)
                else:
                    self._backend = choose_backend(*given, *self._choices)
                self._like = None
            return self._backend

    @cached_property
    def mass_backend(self) -> Backend:
        dimension = self._choices[1] or 0
        if dimension > 1 and self.size > LARGE_SIZE:
            return mesh_mass_backend(self.mass, dimension)
        return choose_mass_backend(self.backend(), dimension)

    @cached_property
    def for_products(self) -> tuple[Any, Any]:
        """M and K in the form that multiplies soonest."""
        if self.size <= DENSE_PRODUCT_SIZE:
            return as_dense(self.mass), as_dense(self.stiffness)
        return self.mass, self.stiffness

    @cached_property
    def row_scales(self) -> tuple[Array, Array]:
        diagonal = np.array(self.mass.diagonal().real)
        units = np.sqrt(diagonal)
        return diagonal, units * (magnitudes(self.stiffness) @ (1 / units))


def _floating(matrix: Any) -> Any:
    """The matrix in double precision, as CSR or an array, copied only if need be."""
    matrix = as_csr(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    dtype = complex if matrix.dtype.kind == "c" else float
    return matrix if matrix.dtype == dtype else matrix.astype(dtype)
