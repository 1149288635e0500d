"""M and K with all that is found from them alone, which the pencils of an equation share."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .backends.base import Backend
from .backends.choice import choose_backend, choose_mass_backend, installed, mesh_mass_backend
from .dissection import MeshTopology
from .matrices import as_csr, as_dense, is_hermitian, magnitudes

# From this size on, the analysis and the products are worth threads of their own. It is tuned on
# benchmarks/speed/targets.py.
LARGE_SIZE = 1 << 14


class AnalysedMatrices:
    """M and K, and the back ends that solve with them. A `mass` of None is the identity.

    `like` is the back end of other matrices, whose analysis serves if they have the same pattern.
    `gram` is the matrix of the inner product, if M is not Hermitian and positive definite.
    """

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        linear_solver: Any,
        dimension: int | None,
        cells: MeshTopology | None,
        like: Backend | None = None,
        gram: Any = None,
    ) -> None:
        self.size = int(stiffness.shape[0])
        self.mass = _floating(sparse.identity(self.size) if mass is None else mass)
        self.stiffness = _floating(stiffness)
        self.gram = self.mass if gram is None else _floating(gram)
        self.hermitian = is_hermitian(self.stiffness) and (gram is None or is_hermitian(self.mass))
        if gram is not None and linear_solver is None and self.size > LARGE_SIZE // 4:
            # Iterations and fronts need pivots on the diagonal, which a constraint lacks.
            linear_solver = "pardiso" if installed("pypardiso") else "superlu"
        self._linear_solver = linear_solver
        self._dimension = dimension
        self._cells = cells
        self._like = like
        self._backend: Backend | None = None
        self._lock = threading.Lock()

    def with_matrices(self, mass: Any, stiffness: Any) -> "AnalysedMatrices":
        """Other matrices on the same mesh, which share the order of these where they can."""
        like = self.backend().ordered()
        gram = None if self.gram is self.mass else self.gram
        return AnalysedMatrices(
            mass, stiffness, self._linear_solver, self._dimension, self._cells, like, gram
        )

    @property
    def analysed(self) -> bool:
        return self._backend is not None

    def backend(self) -> Backend:
        """The back end, which is chosen and orders the unknowns at the first call."""
        with self._lock:
            if self._backend is None:
                self._backend = self._new_backend()
                self._like = None
            return self._backend

    def _new_backend(self) -> Backend:
        if self._like is not None:
            renumbered = self._like.matrices.revalued(self.mass, self.stiffness, self.hermitian)
            if renumbered is not None:
                return self._like.on(renumbered)
        return choose_backend(
            self.mass,
            self.stiffness,
            self.hermitian,
            self._linear_solver,
            self._dimension,
            self._cells,
        )

    @cached_property
    def mass_backend(self) -> Backend:
        dimension = self._dimension or 0
        if dimension > 1 and self.size > LARGE_SIZE:
            return mesh_mass_backend(self.mass, dimension)
        return choose_mass_backend(self.backend(), dimension)

    @cached_property
    def for_products(self) -> tuple[Any, Any]:
        """M and K in the form that multiplies quickest."""
        # A small dense product takes less time than the mere call of a sparse one.
        if self.size <= 150:
            return as_dense(self.mass), as_dense(self.stiffness)
        return self.mass, self.stiffness

    @cached_property
    def row_scales(self) -> tuple[Array, Array]:
        diagonal = np.array(self.gram.diagonal().real)
        units = np.sqrt(diagonal)
        return diagonal, units * (magnitudes(self.stiffness) @ (1 / units))


def _floating(matrix: Any) -> Any:
    """The matrix in double precision, as CSR or an array, copied only if need be."""
    matrix = as_csr(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    dtype = complex if matrix.dtype.kind == "c" else float
    return matrix if matrix.dtype == dtype else matrix.astype(dtype)
